//! The counters of a tiered cache, as users see them.

use std::time::Duration;

/// The sizes and counters of a [`TieredCache`](crate::TieredCache), and its disk's health.
///
/// Each lookup of a key that runs to its end counts as one of `memory_hits`, `disk_hits`,
/// `shared_loads` and `misses`. While calls are under way, the fields may be from different instants.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
#[cfg_attr(feature = "serde", serde(default))]
#[non_exhaustive]
pub struct TieredStats {
    /// The bytes that the entries in memory count as.
    pub memory_size: u64,
    /// The limit on `memory_size`.
    pub memory_max_size: u64,
    /// The number of entries in memory.
    pub memory_len: u64,
    /// Entries evicted from memory.
    pub memory_evictions: u64,
    /// The bytes that the entries on disk count as.
    pub disk_size: u64,
    /// The limit on `disk_size`.
    pub disk_max_size: u64,
    /// The number of entries on disk, with those that have expired but not been read since.
    pub disk_len: u64,
    /// Lookups answered from memory.
    pub memory_hits: u64,
    /// Lookups answered from disk, or by a value on its way there.
    pub disk_hits: u64,
    /// Lookups answered by another caller's disk read or loader.
    pub shared_loads: u64,
    /// Lookups that neither tier answered, whether or not a loader then ran.
    pub misses: u64,
    /// Values that loaders returned after a miss, stored or not.
    pub loads: u64,
    /// Values that refreshes returned, stored or not.
    pub refreshes: u64,
    /// Loads and refreshes that ended in an error or a panic, or were dropped. To find that a key has
    /// no value is no failure.
    pub load_failures: u64,
    /// Lookups that were given a value past its refresh time, from either tier.
    pub stale_hits: u64,
    /// The time spent in loaders and refreshers, failed ones included. It serialises as whole
    /// nanoseconds.
    #[cfg_attr(feature = "serde", serde(with = "eldest::tier::as_nanos"))]
    pub load_time: Duration,
    /// Entries that `remove_tagged` took out of memory. It does not look at those on disk.
    pub bulk_removals: u64,
    /// Values that were not kept because their tags passed a limit.
    pub tag_errors: u64,
    /// Values written to disk.
    pub disk_writes: u64,
    /// Reads, writes and removals that the disk failed, and damage found by a read or on opening.
    pub disk_errors: u64,
    /// The message of the latest of those errors.
    pub last_disk_error: Option<String>,
    /// Keys and tags whose removal has yet to reach the disk. This cache does not serve their values.
    pub pending_removals: u64,
    /// Whether the cache is doing without the disk, for reading, writing or both.
    ///
    /// Three failed reads in a row stop reading, and three failed writes or removals stop writing.
    /// The failures of one entry's files count once, and damage does not count.
    /// One attempt is then made every five seconds, and the first success ends it. Reading also stops
    /// from the start of an `evict_all` until the disk's journal has been emptied.
    pub is_degraded: bool,
}

impl TieredStats {
    /// The share of lookups that memory or the disk answered, from 0 to 1. A shared load counts as a
    /// miss, as it does in [`eldest::Stats`]. It is 0 before the first lookup.
    #[must_use]
    pub fn hit_ratio(&self) -> f64 {
        let hits = self.memory_hits as f64 + self.disk_hits as f64;
        hits / (hits + self.misses as f64 + self.shared_loads as f64).max(1.0)
    }
}
