//! The counters, as the cache keeps them and as users see them.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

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
    /// Values that loaders returned in this process, after a miss.
    pub loads: u64,
    /// Of those, the ones that were not stored in Redis.
    pub unshared_loads: u64,
    /// Values that refreshes returned in this process.
    pub refreshes: u64,
    /// Loads and refreshes that ended in an error, a panic, or a dropped future or
    /// [`Refresh`](crate::Refresh). Finding that a key has no value is not a failure.
    pub load_failures: u64,
    /// The time spent in loaders and refreshers. It serialises as whole nanoseconds.
    #[serde(with = "eldest::tier::as_nanos")]
    pub load_time: Duration,
    /// Values that were served past their refresh time, from memory or Redis.
    pub stale_hits: u64,
    /// Entries that left this process's memory because of a tag.
    pub bulk_removals: u64,
    /// Values that were not stored because their tags passed a limit.
    pub tag_errors: u64,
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

impl FleetStats {
    /// The share of lookups that memory or Redis answered, from 0 to 1. It is 0 before the first.
    #[must_use]
    pub fn hit_ratio(&self) -> f64 {
        let (hits, misses) = self.hits_and_misses();
        hits as f64 / (hits as f64 + misses as f64).max(1.0)
    }

    fn hits_and_misses(&self) -> (u64, u64) {
        let misses = self.memory_misses.saturating_sub(self.redis_hits);
        (self.memory_hits + self.redis_hits, misses)
    }

    /// `common` is memory's stats, for what these lack.
    #[cfg(feature = "metrics")]
    pub(crate) fn publish(&self, name: &str, mut common: eldest::Stats) {
        use eldest::tier::{publish_counter, publish_gauge, publish_stats};

        (common.hits, common.misses) = self.hits_and_misses();
        common.stale_hits = self.stale_hits;
        common.loads = self.loads;
        common.refreshes = self.refreshes;
        common.load_failures = self.load_failures;
        common.shared_loads = self.shared_loads;
        common.tag_errors = self.tag_errors;
        publish_stats(name, &common);
        #[rustfmt::skip]
        let counters = [
            ("eldest_redis_hits_total", "Lookups that Redis answered.", self.redis_hits),
            ("eldest_redis_unshared_loads_total", "Loads that were not stored in Redis.", self.unshared_loads),
            ("eldest_redis_invalidations_total", "Changes that Redis reported.", self.invalidations),
            ("eldest_redis_decode_failures_total", "Values that did not decode.", self.decode_failures),
            ("eldest_redis_connections_total", "Connections that were set up.", self.connections),
            ("eldest_redis_repeated_writes_total", "Writes that Redis may have lost.", self.repeated_writes),
            ("eldest_redis_errors_total", "Failures to connect, to run a command or to share a value.", self.errors),
        ];
        for (metric, help, value) in counters {
            publish_counter(name, metric, help, value);
        }
        #[rustfmt::skip]
        let gauges = [
            ("eldest_redis_up", "1 if lookups are using Redis for every key.", self.is_reachable.into()),
            ("eldest_redis_primaries", "The primaries that hold the keys.", self.primaries),
            ("eldest_redis_reachable_primaries", "The primaries that lookups are using.", self.reachable_primaries),
            ("eldest_redis_pending_removals", "Failed writes that wait to be replayed.", self.pending_removals),
        ];
        for (metric, help, value) in gauges {
            publish_gauge(name, metric, help, value as f64);
        }
    }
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
