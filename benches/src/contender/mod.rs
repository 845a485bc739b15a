//! The caches that are compared: their names, and how each is built.

mod eldest;
#[cfg(feature = "full")]
mod foyer;
mod lru;
#[cfg(feature = "full")]
mod moka;
mod quick_cache;
mod read_only;
mod scc;

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use ::eldest::Recency;
use ahash::RandomState;

use crate::entries::{Entries, Numbers};
use crate::options::UpTo;
use crate::subject::{GetThenPut, GetWith, Subject};

/// A cache implementation. Eldest's variants carry a shard count, if it is not the default.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Contender {
    /// Eldest with `Recency::Adaptive`, its default.
    Adaptive(Option<usize>),
    /// Eldest with `Recency::Strict`.
    Strict(Option<usize>),
    /// Eldest with `Recency::Relaxed`.
    Relaxed(Option<usize>),
    /// `quick_cache::sync::Cache`.
    QuickCache,
    /// `moka::sync::Cache`.
    #[cfg(feature = "full")]
    Moka,
    /// `foyer_memory::Cache` with its LRU policy.
    #[cfg(feature = "full")]
    Foyer,
    /// `scc::HashCache`.
    Scc,
    /// `std::sync::Mutex<lru::LruCache>`.
    MutexLru,
    /// `lru::LruCache` split over 16 locks.
    ShardedLru,
    /// A hash table that nobody writes to: the ceiling.
    ReadOnly,
}

/// What a cache is built for.
#[derive(Clone, Copy, Debug)]
pub struct Config {
    /// The number of entries; only an estimate if there is a `max_size`.
    pub capacity: usize,
    /// The budget of a cache that weighs its entries.
    pub max_size: Option<u64>,
    /// How long an entry lives.
    pub time_to_live: Option<Duration>,
    /// Whether the caches that can allocate their table up front should.
    pub preallocate: bool,
}

impl Config {
    /// A cache of `capacity` entries, set up for speed.
    pub fn new(capacity: usize) -> Self {
        Self {
            capacity,
            max_size: None,
            time_to_live: None,
            preallocate: true,
        }
    }

    /// A cache of `capacity` entries that allocates as it fills.
    pub fn growing(capacity: usize) -> Self {
        Self {
            preallocate: false,
            ..Self::new(capacity)
        }
    }

    fn budget(&self) -> u64 {
        self.max_size.unwrap_or(self.capacity as u64)
    }
}

/// Every cache's hasher. The seed is fixed, so that hot keys share a shard in every run or in none.
fn hasher() -> RandomState {
    RandomState::with_seeds(1, 2, 3, 4)
}

impl Contender {
    /// Eldest with default settings.
    pub const ELDEST: Self = Self::Adaptive(None);

    /// The usual field, in the order in which it is reported.
    pub const ALL: &[Self] = &[
        Self::ELDEST,
        Self::Strict(None),
        Self::QuickCache,
        #[cfg(feature = "full")]
        Self::Moka,
        #[cfg(feature = "full")]
        Self::Foyer,
        Self::Scc,
        Self::MutexLru,
        Self::ShardedLru,
        Self::ReadOnly,
    ];

    /// The usual field without the ceiling, which cannot be filled.
    pub fn caches() -> Vec<Self> {
        let caches = Self::ALL.iter().copied();
        caches.filter(|&cache| cache != Self::ReadOnly).collect()
    }

    /// Whether this is eldest, with any settings.
    pub fn is_eldest(self) -> bool {
        self.eldest_settings().is_some()
    }

    fn eldest_settings(self) -> Option<(Recency, Option<usize>)> {
        match self {
            Self::Adaptive(shards) => Some((Recency::Adaptive, shards)),
            Self::Strict(shards) => Some((Recency::Strict, shards)),
            Self::Relaxed(shards) => Some((Recency::Relaxed, shards)),
            _ => None,
        }
    }

    /// Whether its budget can be a sum of sizes.
    pub fn can_weigh(self) -> bool {
        use Contender::{MutexLru, ReadOnly, Scc, ShardedLru};
        !matches!(self, Scc | MutexLru | ShardedLru | ReadOnly)
    }

    /// Whether it has a time to live.
    pub fn can_expire(self) -> bool {
        #[cfg(feature = "full")]
        if self == Self::Moka {
            return true;
        }
        self.is_eldest()
    }

    /// Whether it has blocking single-flight loading.
    pub fn can_load(self) -> bool {
        self.can_expire() || self == Self::QuickCache
    }

    /// Builds a cache that weighs `entries`, to be served by `get` and `put`.
    ///
    /// # Panics
    ///
    /// Unless it [can weigh](Self::can_weigh).
    pub fn build_weighing<E: Entries>(self, config: &Config, entries: E) -> Box<dyn Subject> {
        if let Some(settings) = self.eldest_settings() {
            return Box::new(GetThenPut(eldest::build(config, settings), entries));
        }
        match self {
            Self::QuickCache => Box::new(GetThenPut(quick_cache::weighing(config), entries)),
            #[cfg(feature = "full")]
            Self::Moka => Box::new(GetThenPut(moka::build(config), entries)),
            #[cfg(feature = "full")]
            Self::Foyer => Box::new(GetThenPut(foyer::build(config), entries)),
            _ => panic!("{self} cannot weigh entries"),
        }
    }

    /// Builds a `u64 → u64` cache that counts its entries, to be served by `get` and `put`.
    pub fn build(self, config: &Config) -> Box<dyn Subject> {
        match self {
            Self::QuickCache => Box::new(GetThenPut(quick_cache::counting(config), Numbers)),
            Self::Scc => Box::new(GetThenPut(scc::build(config), Numbers)),
            Self::MutexLru => Box::new(GetThenPut(lru::Locked::new(config), Numbers)),
            Self::ShardedLru => Box::new(GetThenPut(lru::Sharded::new(config), Numbers)),
            Self::ReadOnly => Box::new(GetThenPut(read_only::Table::new(config), Numbers)),
            // These have one type whether they weigh or count.
            _ => self.build_weighing(config, Numbers),
        }
    }

    /// Builds a `u64 → u64` cache to be served by `get_with`.
    ///
    /// # Panics
    ///
    /// Unless it [can load](Self::can_load).
    pub fn build_loading(self, config: &Config) -> Box<dyn Subject> {
        if let Some(settings) = self.eldest_settings() {
            return Box::new(GetWith(eldest::build(config, settings), Numbers));
        }
        match self {
            Self::QuickCache => Box::new(GetWith(quick_cache::counting(config), Numbers)),
            #[cfg(feature = "full")]
            Self::Moka => Box::new(GetWith(moka::build(config), Numbers)),
            _ => panic!("{self} has no get_with"),
        }
    }
}

impl fmt::Display for Contender {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Adaptive(_) => "eldest",
            Self::Strict(_) => "eldest-strict",
            Self::Relaxed(_) => "eldest-relaxed",
            Self::QuickCache => "quick_cache",
            #[cfg(feature = "full")]
            Self::Moka => "moka",
            #[cfg(feature = "full")]
            Self::Foyer => "foyer",
            Self::Scc => "scc",
            Self::MutexLru => "mutex-lru",
            Self::ShardedLru => "sharded-lru",
            Self::ReadOnly => "read-only",
        })?;
        match self.eldest_settings() {
            Some((_, Some(shards))) => write!(f, "@{shards}"),
            _ => Ok(()),
        }
    }
}

impl FromStr for Contender {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (name, shards) = match text.split_once('@') {
            Some((name, shards)) => (name, Some(shards.parse::<UpTo<1024>>()?.0)),
            None => (text, None),
        };
        match name {
            "eldest" => Ok(Self::Adaptive(shards)),
            "eldest-strict" | "strict" => Ok(Self::Strict(shards)),
            "eldest-relaxed" | "relaxed" => Ok(Self::Relaxed(shards)),
            _ => {
                let names: Vec<_> = Self::ALL.iter().map(Self::to_string).collect();
                let found = names.iter().position(|name| name == text);
                found
                    .map(|index| Self::ALL[index])
                    .ok_or_else(|| format!("this build has eldest-relaxed, {}", names.join(", ")))
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::entries::Strings;

    #[test]
    fn names_parse_back() {
        for &contender in Contender::ALL.iter().chain(&[Contender::Relaxed(Some(64))]) {
            assert_eq!(contender.to_string().parse(), Ok(contender));
        }
        for bad in ["", "scc@4", "eldest@0", "eldest@1025"] {
            assert!(bad.parse::<Contender>().is_err(), "{bad}");
        }
    }

    #[test]
    fn every_cache_fills_to_the_same_capacity() {
        let ids: Vec<u32> = (0..10_000).collect();
        for contender in Contender::caches() {
            for config in [Config::new(1_024), Config::growing(1_024)] {
                let subject = contender.build(&config);
                assert_eq!(subject.serve(&ids), 0, "{contender}");
                let entries = subject.cache().entries();
                assert!((1_000..=1_024).contains(&entries), "{contender}: {entries}");
                subject.cache().evict_all();
                assert_eq!(subject.cache().entries(), 0, "{contender}");
            }
        }
    }

    #[test]
    fn a_weighing_cache_is_bounded_by_bytes() {
        let ids: Vec<u32> = (0..10_000).collect();
        let config = Config {
            max_size: Some(1_000 * Strings::MEAN_SIZE),
            ..Config::new(5_000)
        };
        for contender in Contender::ALL.iter().filter(|c| c.can_weigh()) {
            let subject = contender.build_weighing(&config, Strings::new(ids.len()));
            subject.serve(&ids);
            let entries = subject.cache().entries();
            assert!((800..1_600).contains(&entries), "{contender}: {entries}");
        }
    }

    #[test]
    fn a_load_counts_as_a_miss() {
        for contender in Contender::ALL.iter().filter(|c| c.can_load()) {
            let subject = contender.build_loading(&Config::new(100));
            assert_eq!(subject.serve(&[1, 2, 1, 1, 2]), 3, "{contender}");
        }
    }
}
