//! Stores requests in the form that the replay wants, and notices when they look misread.

use std::hash::Hash;
use std::sync::Arc;

use ahash::{AHashMap, AHashSet};
use anyhow::{Context, Result};

use crate::text::{counted, grouped, quoted};

/// The size of an entry whose line gives none.
const DEFAULT_SIZE: u64 = 1;

/// What one line asks of the cache.
pub(super) struct Request<'a> {
    pub key: &'a str,
    pub size: Option<u64>,
}

/// The key of each request, in the type that a program with such keys would use.
#[derive(Debug)]
pub enum Keys {
    Numbers(Vec<u64>),
    /// Equal keys share their text.
    Text(Vec<Arc<str>>),
}

#[derive(Debug)]
pub struct Trace {
    pub keys: Keys,
    /// One for each request, unless no request has a size.
    pub sizes: Option<Vec<u64>>,
    pub distinct_keys: u64,
    /// The size of a cache that would never evict, or `u64::MAX` if none is that large.
    pub footprint: u64,
    /// How the trace was read or made.
    pub origin: String,
    /// Signs that the trace does not mean what it was read as.
    pub warnings: Vec<String>,
}

impl Trace {
    pub(super) fn new(keys: Keys, sizes: Option<Vec<u64>>, origin: String) -> Self {
        let census = match &keys {
            Keys::Numbers(keys) => Census::of(keys, sizes.as_deref()),
            Keys::Text(keys) => Census::of(keys, sizes.as_deref()),
        };
        let mut warnings = Vec::new();
        if census.repeats == 0 {
            warnings.push("no key repeats, so nothing can hit; is this the right column?".into());
        } else if census.resized * 2 > census.repeats {
            warnings.push(
                "most requests change their key's size; if those numbers are not sizes, pass \
                 --key-column or --delimiter none"
                    .into(),
            );
        }
        Self {
            keys,
            sizes,
            distinct_keys: census.distinct,
            footprint: census.footprint,
            origin,
            warnings,
        }
    }

    pub fn requests(&self) -> u64 {
        self.keys.len() as u64
    }
}

impl Keys {
    fn len(&self) -> usize {
        match self {
            Self::Numbers(keys) => keys.len(),
            Self::Text(keys) => keys.len(),
        }
    }
}

impl Default for Keys {
    fn default() -> Self {
        Self::Numbers(Vec::new())
    }
}

#[derive(Default)]
struct Census {
    distinct: u64,
    footprint: u64,
    repeats: u64,
    /// Repeats whose size differs from the key's last.
    resized: u64,
}

impl Census {
    fn of<K: Hash + Eq>(keys: &[K], sizes: Option<&[u64]>) -> Self {
        let mut census = Self::default();
        let mut last_sizes = AHashMap::new();
        for (index, key) in keys.iter().enumerate() {
            let size = sizes.map_or(DEFAULT_SIZE, |sizes| sizes[index]);
            if let Some(last) = last_sizes.insert(key, size) {
                census.repeats += 1;
                census.resized += u64::from(last != size);
            } else {
                census.distinct += 1;
                census.footprint = census.footprint.saturating_add(size);
            }
        }
        census
    }
}

/// Builds a [`Trace`] one request at a time.
#[derive(Default)]
pub(super) struct Collector {
    keys: Keys,
    texts: AHashSet<Arc<str>>,
    /// Ends at the last request that had a size, so that a trace without sizes stores none.
    sizes: Vec<u64>,
    unsized_lines: u64,
    first_unsized: Option<u64>,
    rounded_key: Option<(u64, String)>,
}

impl Collector {
    pub fn is_empty(&self) -> bool {
        self.keys.len() == 0
    }

    pub fn push(&mut self, request: &Request<'_>, line: u64) -> Result<()> {
        match request.size {
            Some(size) => {
                self.sizes.resize(self.keys.len(), DEFAULT_SIZE);
                push(&mut self.sizes, size)?;
            }
            None => {
                self.unsized_lines += 1;
                self.first_unsized.get_or_insert(line);
            }
        }
        if let Keys::Numbers(numbers) = &mut self.keys {
            if let Some(number) = as_number(request.key) {
                return push(numbers, number);
            }
            let texts = numbers
                .iter()
                .map(|number| intern(&mut self.texts, &number.to_string()));
            self.keys = Keys::Text(texts.collect());
        }
        if self.rounded_key.is_none() && is_rounded_number(request.key) {
            self.rounded_key = Some((line, request.key.to_owned()));
        }
        if let Keys::Text(keys) = &mut self.keys {
            push(keys, intern(&mut self.texts, request.key))?;
        }
        Ok(())
    }

    pub fn finish(mut self, layout: String) -> Trace {
        drop(self.texts);
        let sized = !self.sizes.is_empty();
        if sized {
            self.sizes.resize(self.keys.len(), DEFAULT_SIZE);
        }
        let mut trace = Trace::new(self.keys, sized.then_some(self.sizes), layout);
        if let Some(line) = self.first_unsized.filter(|_| sized) {
            trace.warnings.push(format!(
                "size {DEFAULT_SIZE} was taken for {} without a size, first on line {line}",
                counted(self.unsized_lines, "request")
            ));
        }
        if let Some((line, key)) = self.rounded_key {
            trace.warnings.push(format!(
                "line {line}: key {} looks rounded by a spreadsheet, which merges different keys",
                quoted(&key)
            ));
        }
        trace
    }
}

fn push<T>(items: &mut Vec<T>, item: T) -> Result<()> {
    let count = items.len() as u64;
    items.try_reserve(1).with_context(|| {
        format!(
            "out of memory after {} requests; replay a part of the trace",
            grouped(count)
        )
    })?;
    items.push(item);
    Ok(())
}

fn intern(texts: &mut AHashSet<Arc<str>>, text: &str) -> Arc<str> {
    if let Some(shared) = texts.get(text) {
        return Arc::clone(shared);
    }
    let shared = Arc::<str>::from(text);
    texts.insert(Arc::clone(&shared));
    shared
}

/// Only a number's one plain spelling counts: `7`, `07` and `+7` are three keys.
fn as_number(key: &str) -> Option<u64> {
    let plain = key == "0" || !key.starts_with(['0', '+']);
    key.parse().ok().filter(|_| plain)
}

/// Recognises `1.84467E+19`.
fn is_rounded_number(key: &str) -> bool {
    matches!(key.as_bytes(), [b'1'..=b'9', b'.' | b',', digits @ .., b'E', b'+', _, _]
        if digits.iter().all(u8::is_ascii_digit))
}
