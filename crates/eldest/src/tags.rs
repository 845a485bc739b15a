//! Tags: their limits, and a bounded record of which have been removed.

use std::collections::{BTreeSet, HashMap};
use std::fmt;

/// The most tags that one value may have.
pub const MAX_TAGS: usize = 64;

/// The longest tag, in bytes.
pub const MAX_TAG_LEN: usize = 256;

/// What a cache keeps of a tag. Two that share a hash are removed together, which costs only misses.
pub(crate) type TagHash = u64;

/// Why a value's tags, or a tag to remove, were refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum TagError {
    /// The value has more than [`MAX_TAGS`] tags.
    TooMany,
    /// A tag has this many bytes, which is more than [`MAX_TAG_LEN`].
    TooLong(usize),
}

impl fmt::Display for TagError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::TooMany => write!(f, "a value has more than {MAX_TAGS} tags"),
            Self::TooLong(len) => {
                write!(f, "a tag has {len} bytes, and the limit is {MAX_TAG_LEN}")
            }
        }
    }
}

impl std::error::Error for TagError {}

/// # Errors
///
/// If the tag is too long.
pub fn check_tag(tag: &str) -> Result<(), TagError> {
    match tag.len() {
        ..=MAX_TAG_LEN => Ok(()),
        len => Err(TagError::TooLong(len)),
    }
}

/// The tags, sorted and without repeats.
///
/// # Errors
///
/// As soon as they pass a limit, so even an endless iterator is refused.
pub fn collect_tags(tags: impl IntoIterator<Item: AsRef<str>>) -> Result<Vec<String>, TagError> {
    collect_tags_as(tags, str::to_owned)
}

pub(crate) fn collect_tags_as<T: Ord>(
    tags: impl IntoIterator<Item: AsRef<str>>,
    convert: impl Fn(&str) -> T,
) -> Result<Vec<T>, TagError> {
    let mut collected = Vec::new();
    for tag in tags {
        if collected.len() == MAX_TAGS {
            return Err(TagError::TooMany);
        }
        check_tag(tag.as_ref())?;
        collected.push(convert(tag.as_ref()));
    }
    collected.sort_unstable();
    collected.dedup();
    Ok(collected)
}

/// The number of each tag's latest removal, by the tag's hash.
///
/// Past its capacity it forgets the oldest, and raises a floor to their numbers: whatever dates from
/// below that counts as removed, if it has any tag at all.
#[derive(Clone, Debug)]
pub struct RemovedTags {
    numbers: HashMap<TagHash, u64>,
    oldest_first: BTreeSet<(u64, TagHash)>,
    capacity: usize,
    floor: u64,
}

impl RemovedTags {
    /// It allocates as it fills.
    #[must_use]
    pub fn new(capacity: usize) -> Self {
        Self {
            numbers: HashMap::new(),
            oldest_first: BTreeSet::new(),
            capacity,
            floor: 0,
        }
    }

    /// Notes a removal. Numbers start at 1, and may come in any order.
    pub fn record(&mut self, tag: u64, number: u64) {
        let latest = self.numbers.entry(tag).or_insert(number);
        self.oldest_first.remove(&(*latest, tag));
        *latest = number.max(*latest);
        self.oldest_first.insert((*latest, tag));
        if self.numbers.len() > self.capacity
            && let Some((number, tag)) = self.oldest_first.pop_first()
        {
            self.numbers.remove(&tag);
            self.raise_floor(number);
        }
    }

    /// Counts every tag as removed by this number.
    pub fn raise_floor(&mut self, number: u64) {
        self.floor = self.floor.max(number);
    }

    /// The latest number by which every tag counts as removed.
    #[must_use]
    pub fn floor(&self) -> u64 {
        self.floor
    }

    /// The highest number so far, or 0.
    #[must_use]
    pub fn latest(&self) -> u64 {
        let newest = self.oldest_first.last();
        newest.map_or(0, |&(number, _)| number).max(self.floor)
    }

    /// Whether any of the tags may have been removed after the removal with this number.
    #[must_use]
    pub fn is_removed_since(&self, tags: &[u64], number: u64) -> bool {
        let latest = |tag| self.numbers.get(tag).map_or(0, |&latest| latest);
        tags.iter().any(|tag| latest(tag).max(self.floor) > number)
    }

    /// Each tag that it remembers with its number, oldest first.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = (u64, u64)> {
        (self.oldest_first.iter()).map(|&(number, tag)| (tag, number))
    }
}
