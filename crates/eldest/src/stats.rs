//! The counters, as users see them.

use std::time::Duration;

/// A cache's sizes and counters, all exact and all from one instant.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
#[cfg_attr(feature = "serde", serde(default))]
#[non_exhaustive]
pub struct Stats {
    /// The sum of the entries' sizes.
    pub size: u64,
    /// The limit on `size`.
    pub max_size: u64,
    /// The number of entries.
    pub len: u64,
    /// Lookups that found a value.
    pub hits: u64,
    /// Lookups that found none, whether or not one was then created or loaded.
    pub misses: u64,
    /// Values that `create` returned.
    pub creates: u64,
    /// Values that callers put.
    pub puts: u64,
    /// Entries removed with [`Cause::Evicted`](crate::Cause::Evicted).
    pub evictions: u64,
    /// Entries removed with [`Cause::Expired`](crate::Cause::Expired).
    pub expirations: u64,
    /// Values that loaders returned after a miss, stored or not.
    pub loads: u64,
    /// Loads and refreshes that gave no value: an error, a panic, a dropped future or
    /// [`Refresh`](crate::Refresh), or a key that `or_load_optional` or a bulk loader left out.
    /// `None` from `or_try_load_optional`, which can tell absence from failure, is not counted.
    pub load_failures: u64,
    /// Misses that were answered by another caller's load.
    pub shared_loads: u64,
    /// Values that refreshes returned, stored or not.
    pub refreshes: u64,
    /// Hits that were given a value past its refresh time.
    pub stale_hits: u64,
    /// The time spent in loaders and refreshers, failed ones included. Only a cache with a
    /// [`name`](crate::Builder::name) measures it. It serialises as whole nanoseconds.
    #[cfg_attr(feature = "serde", serde(with = "as_nanos"))]
    pub load_time: Duration,
    /// Entries that `remove_tagged`, `retain` and `retain_keys` removed.
    pub bulk_removals: u64,
    /// Values that were not kept because their tags passed a limit. See
    /// [`last_tag_error`](crate::LruCache::last_tag_error).
    pub tag_errors: u64,
}

impl Stats {
    /// The share of lookups that hit, from 0 to 1. It is 0 before the first lookup.
    #[must_use]
    pub fn hit_ratio(&self) -> f64 {
        self.hits as f64 / (self.hits as f64 + self.misses as f64).max(1.0)
    }
}

/// For `serde(with)`: a duration as one integer, so that stats stay a flat row of numbers.
#[cfg(feature = "serde")]
pub mod as_nanos {
    use std::time::Duration;

    use serde::{Deserialize, Deserializer, Serializer};

    /// # Errors
    ///
    /// The serializer's.
    pub fn serialize<S: Serializer>(span: &Duration, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_u64(crate::time::nanos(*span))
    }

    /// # Errors
    ///
    /// The deserializer's.
    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Duration, D::Error> {
        u64::deserialize(deserializer).map(Duration::from_nanos)
    }
}
