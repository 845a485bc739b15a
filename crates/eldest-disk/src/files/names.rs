//! Which keys are allowed, and how the cache's files are named.

use std::fmt::Write;
use std::hash::{BuildHasher, RandomState};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering};

use crate::bounds::MAX_KEY_LEN;

pub(crate) const JOURNAL: &str = "journal";
pub(crate) const JOURNAL_TEMP: &str = "journal.tmp";
pub(crate) const JOURNAL_BACKUP: &str = "journal.bkp";
/// Windows cannot lock a directory. Java ignores the extra file.
pub(crate) const LOCK: &str = "journal.lock";
/// An empty file, which says that the directory holds files of others that are named like values.
pub(crate) const SHARED_MARK: &str = "journal.shared";
/// How the names start of the files in which a tiered cache keeps the tags that were removed.
pub(crate) const REMOVED_TAGS: &str = "removed-tags";

/// 255 UTF-16 units, the longest file name on common file systems, at three bytes each.
const MAX_FOREIGN_KEY_LEN: usize = 765;

/// Names one edit, and then the version of the entry that it committed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct EditId(u64);

impl EditId {
    const HEX_DIGITS: usize = 16;

    /// An editor can outlive its cache, so ids are unique in the process, and start at random to
    /// differ from those of other processes.
    pub(crate) fn next() -> Self {
        static NEXT: LazyLock<AtomicU64> =
            LazyLock::new(|| AtomicU64::new(RandomState::new().hash_one(0)));
        // Relaxed: only uniqueness matters.
        Self(NEXT.fetch_add(1, Ordering::Relaxed))
    }
}

/// Whether a caller may create an entry with this key.
pub(crate) fn is_valid_key(key: &str) -> bool {
    (1..=MAX_KEY_LEN).contains(&key.len())
        && key
            .bytes()
            .all(|b| matches!(b, b'a'..=b'z' | b'0'..=b'9' | b'_' | b'-'))
}

/// Whether a key looks like a hash of 128 bits or more, as those of the known applications do.
pub(crate) fn is_digest(key: &str) -> bool {
    key.len() >= 32 && key.bytes().all(|b| b.is_ascii_hexdigit())
}

/// Whether a key from a journal names only files inside the directory. AOSP and Glide allow far
/// more than [`is_valid_key`] does.
pub(crate) fn is_safe_key(key: &str) -> bool {
    let forbidden = |b: u8| {
        matches!(b, b'/' | b'\0' | b' ' | b'\r' | b'\n')
            | (cfg!(windows) & matches!(b, b'\\' | b':'))
    };
    // A fold, unlike `any`, is vectorised, and this runs for every line of a journal.
    (1..=MAX_FOREIGN_KEY_LEN).contains(&key.len())
        && !key.bytes().fold(false, |found, b| found | forbidden(b))
}

/// `<key>.<index>`
pub(crate) fn value_name(key: &str, index: usize) -> String {
    // Room for the longest suffix of `temp_name` too.
    let mut name = String::with_capacity(key.len() + 26);
    name.push_str(key);
    write!(name, ".{index}").expect("a String takes any write");
    name
}

/// `<key>.<index>.<edit>.tmp`
pub(crate) fn temp_name(key: &str, index: usize, edit: EditId) -> String {
    let mut name = value_name(key, index);
    write!(name, ".{:016x}.tmp", edit.0).expect("a String takes any write");
    name
}

/// A file named like a value, or like a temporary file of ours or of Java's.
#[derive(Debug, PartialEq)]
pub(crate) struct ValueFile<'a> {
    pub(crate) key: &'a str,
    pub(crate) index: usize,
    pub(crate) stage: Stage,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Stage {
    Committed,
    OurTemp,
    JavaTemp,
}

impl<'a> ValueFile<'a> {
    pub(crate) fn parse(name: &'a str) -> Option<Self> {
        let temp_stem = name.strip_suffix(".tmp");
        let mut stage = temp_stem.map_or(Stage::Committed, |_| Stage::JavaTemp);
        let (mut key, mut last) = temp_stem.unwrap_or(name).rsplit_once('.')?;
        if temp_stem.is_some()
            && last.len() == EditId::HEX_DIGITS
            && last.bytes().all(|b| b.is_ascii_hexdigit())
        {
            (key, last) = key.rsplit_once('.')?;
            stage = Stage::OurTemp;
        }
        // One spelling for each index, so that counting files is enough to know that none is missing.
        let canonical = last == "0" || !last.starts_with(['0', '+']);
        let index = last.parse().ok().filter(|_| canonical)?;
        Some(Self { key, index, stage })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_parse_back() {
        let file = |key, index, stage| Some(ValueFile { key, index, stage });
        assert_eq!(
            ValueFile::parse(&value_name("a.b", 10)),
            file("a.b", 10, Stage::Committed)
        );
        assert_eq!(
            ValueFile::parse(&temp_name("a", 1, EditId(7))),
            file("a", 1, Stage::OurTemp)
        );
        assert_eq!(ValueFile::parse("a.0.tmp"), file("a", 0, Stage::JavaTemp));
    }

    #[test]
    fn other_names_are_not_values() {
        for name in [
            JOURNAL,
            JOURNAL_TEMP,
            JOURNAL_BACKUP,
            "a.",
            "a.01",
            "a.+1",
            "a.-1",
            "a.tmp",
            "0",
        ] {
            assert_eq!(ValueFile::parse(name), None, "{name}");
        }
    }
}
