//! Handing a cache's counters to the `metrics` crate, under the names that all three caches share.

use metrics::Label;

use crate::Stats;

/// An empty name gives no label, which to Prometheus is the same.
fn labels(cache: &str) -> Vec<Label> {
    Vec::from_iter((!cache.is_empty()).then(|| Label::new("cache", cache.to_owned())))
}

/// Sets a counter of the cache with this name.
pub fn publish_counter(cache: &str, metric: &'static str, help: &'static str, value: u64) {
    metrics::describe_counter!(metric, help);
    metrics::counter!(metric, labels(cache)).absolute(value);
}

/// Sets a gauge of the cache with this name.
pub fn publish_gauge(cache: &str, metric: &'static str, help: &'static str, value: f64) {
    metrics::describe_gauge!(metric, help);
    metrics::gauge!(metric, labels(cache)).set(value);
}

/// Sets the metrics that every cache has.
pub fn publish_stats(cache: &str, stats: &Stats) {
    let load_time = u64::try_from(stats.load_time.as_micros()).unwrap_or(u64::MAX);
    #[rustfmt::skip]
    let counters = [
        ("eldest_hits_total", "Lookups that found a value, in any tier.", stats.hits),
        ("eldest_misses_total", "Lookups that found none.", stats.misses),
        ("eldest_stale_hits_total", "Values served past their refresh time.", stats.stale_hits),
        ("eldest_loads_total", "Values that loaders returned after a miss.", stats.loads),
        ("eldest_refreshes_total", "Values that refreshes returned.", stats.refreshes),
        ("eldest_load_failures_total", "Loads and refreshes that failed.", stats.load_failures),
        ("eldest_shared_loads_total", "Lookups that another caller's load answered.", stats.shared_loads),
        ("eldest_load_microseconds_total", "Time spent in loaders.", load_time),
        ("eldest_memory_evictions_total", "Entries evicted from memory.", stats.evictions),
        ("eldest_bulk_removals_total", "Entries removed by tag or by retain.", stats.bulk_removals),
        ("eldest_tag_errors_total", "Values whose tags were refused.", stats.tag_errors),
    ];
    for (metric, help, value) in counters {
        publish_counter(cache, metric, help, value);
    }
    #[rustfmt::skip]
    let gauges = [
        ("eldest_memory_size", "The total size of the entries in memory.", stats.size),
        ("eldest_memory_max_size", "The limit on that size.", stats.max_size),
        ("eldest_memory_entries", "The number of entries in memory.", stats.len),
    ];
    for (metric, help, value) in gauges {
        publish_gauge(cache, metric, help, value as f64);
    }
}
