//! Handing the stats to the `metrics` crate.

use eldest::tier::{publish_counter, publish_gauge, publish_stats};

use super::handle::TieredCache;

impl TieredCache {
    /// Sets this cache's metrics in the [`metrics`](https://docs.rs/metrics) crate's recorder, labelled
    /// with its [`name`](crate::TieredBuilder::name). Call it when they are scraped.
    ///
    /// They are those of [`eldest::LruCache::publish_metrics`], with the hits of both tiers, and the
    /// disk's own, whose names start with `eldest_disk_`. This needs the `metrics` feature.
    pub fn publish_metrics(&self) {
        let (name, tiered) = (self.tiers.memory.name().unwrap_or_default(), self.stats());
        let mut common = eldest::Stats::default();
        common.size = tiered.memory_size;
        common.max_size = tiered.memory_max_size;
        common.len = tiered.memory_len;
        common.evictions = tiered.memory_evictions;
        common.hits = tiered.memory_hits + tiered.disk_hits;
        common.misses = tiered.misses + tiered.shared_loads;
        common.shared_loads = tiered.shared_loads;
        common.stale_hits = tiered.stale_hits;
        common.loads = tiered.loads;
        common.refreshes = tiered.refreshes;
        common.load_failures = tiered.load_failures;
        common.load_time = tiered.load_time;
        common.bulk_removals = tiered.bulk_removals;
        common.tag_errors = tiered.tag_errors;
        publish_stats(name, &common);

        #[rustfmt::skip]
        let counters = [
            ("eldest_disk_hits_total", "Lookups answered from disk.", tiered.disk_hits),
            ("eldest_disk_writes_total", "Values written to disk.", tiered.disk_writes),
            ("eldest_disk_errors_total", "Failed disk operations, and damage.", tiered.disk_errors),
        ];
        for (metric, help, value) in counters {
            publish_counter(name, metric, help, value);
        }
        #[rustfmt::skip]
        let gauges = [
            ("eldest_disk_size_bytes", "The total size of the entries on disk.", tiered.disk_size),
            ("eldest_disk_max_size_bytes", "The limit on that size.", tiered.disk_max_size),
            ("eldest_disk_entries", "The number of entries on disk.", tiered.disk_len),
            ("eldest_disk_pending_removals", "Removals that the disk still owes.", tiered.pending_removals),
            ("eldest_disk_degraded", "1 while the cache does without the disk.", tiered.is_degraded.into()),
        ];
        for (metric, help, value) in gauges {
            publish_gauge(name, metric, help, value as f64);
        }
    }
}
