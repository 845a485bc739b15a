//! The settings that all contenders in a comparison share.

use std::time::Duration;

use ahash::RandomState;

/// What a cache is built for.
#[derive(Clone, Copy, Debug)]
pub struct Config {
    /// The number of entries; only an estimate if there is a `max_size`.
    pub capacity: usize,
    /// The budget of a cache that weighs its entries.
    pub max_size: Option<u64>,
    /// The time to live or to idle, in a cache that has one.
    pub lifetime: Duration,
    /// Whether the caches that can allocate their table up front should.
    pub preallocate: bool,
}

impl Config {
    /// A cache of `capacity` entries, set up for speed.
    pub fn new(capacity: usize) -> Self {
        Self {
            capacity,
            max_size: None,
            // Nothing expires in a run: how much did would depend on speed, and so would the work.
            lifetime: Duration::from_secs(3_600),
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

    pub(super) fn budget(&self) -> u64 {
        self.max_size.unwrap_or(self.capacity as u64)
    }
}

/// Every cache's hasher. The seed is fixed, so that hot keys share a shard in every run or in none.
pub(super) fn hasher() -> RandomState {
    RandomState::with_seeds(1, 2, 3, 4)
}
