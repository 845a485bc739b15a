//! The counters, as the cache keeps them and as users see them.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// One process's view of a [`FleetCache`](crate::FleetCache). The fields are read one after
/// another, not at one instant. A bulk call counts once for each key.
#[derive(Clone, Debug, Default, PartialEq, Eq, serde::Serialize)]
#[non_exhaustive]
pub struct FleetStats {
    /// The sum of the sizes of the entries in memory.
    pub memory_size: u64,
    /// The limit on `memory_size`.
    pub memory_max_size: u64,
    /// The number of entries in memory.
    pub memory_len: u64,
    /// Lookups that memory answered.
    pub memory_hits: u64,
    /// Lookups that it did not.
    pub memory_misses: u64,
    /// Of those, the ones that Redis answered, perhaps after a wait for another process's load.
    pub redis_hits: u64,
    /// Of those, the ones that another caller in this process answered.
    pub shared_loads: u64,
    /// Values that loaders returned in this process.
    pub loads: u64,
    /// Of those, the ones that were not stored in Redis.
    pub unshared_loads: u64,
    /// Changes to keys that Redis told this process of, its own changes included.
    pub invalidations: u64,
    /// Values in Redis that did not decode.
    pub decode_failures: u64,
    /// Whether lookups are using Redis now, for every key.
    pub is_reachable: bool,
    /// The primaries that hold the keys: one, except on Cluster.
    pub primaries: u64,
    /// Of those, the ones that lookups are using now.
    pub reachable_primaries: u64,
    /// Confirmed writes that were repeated as removals, since Redis may have lost them.
    pub repeated_writes: u64,
    /// Connections that were set up. Each after the first to a primary follows an outage.
    pub connections: u64,
    /// Keys whose failed writes wait to be replayed as removals.
    pub pending_removals: u64,
    /// Whether the whole namespace waits to be removed instead.
    pub is_evict_all_pending: bool,
    /// Failures to connect, lost connections, refused commands and values that could not be shared.
    pub errors: u64,
    /// The latest of them.
    pub last_error: Option<String>,
}

/// `Relaxed`: nothing is decided by a count.
#[derive(Default)]
pub(crate) struct Counter(AtomicU64);

impl Counter {
    pub(crate) fn add(&self, count: usize) {
        self.0.fetch_add(count as u64, Relaxed);
    }

    pub(crate) fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}
