//! The counters, as users see them.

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
    /// [`Refresh`](crate::Refresh), or a key that an optional or bulk loader left out.
    pub load_failures: u64,
    /// Misses that were answered by another caller's load.
    pub shared_loads: u64,
    /// Values that refreshes returned, stored or not.
    pub refreshes: u64,
}

impl Stats {
    /// The share of lookups that hit, from 0 to 1. It is 0 before the first lookup.
    #[must_use]
    pub fn hit_ratio(&self) -> f64 {
        self.hits as f64 / (self.hits as f64 + self.misses as f64).max(1.0)
    }
}
