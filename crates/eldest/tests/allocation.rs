//! What the engine allocates. A binary of its own, because it replaces the global allocator.

use std::time::Duration;

use allocation_counter::measure;
use eldest::{LruCache, Recency};

#[test]
fn a_huge_limit_allocates_only_for_what_is_put() {
    for max_size in [1_000_000_000, u64::MAX] {
        let allocated = measure(|| _ = LruCache::new(max_size).put(1, 1));
        assert!(
            (1..1_000_000).contains(&allocated.bytes_total),
            "{allocated:?}"
        );
    }
}

#[test]
fn hits_and_steady_eviction_allocate_nothing() {
    for (len, shards) in [(100, 16), (20_000, 1), (20_000, 64)] {
        for recency in [Recency::Adaptive, Recency::Relaxed] {
            let plain = LruCache::<u64, u64>::builder(len);
            let everything = LruCache::builder(len * 3)
                .size_of(|_, _| 3)
                .time_to_live(Duration::from_secs(3600))
                .entry_removed(|_, _| ());
            for builder in [plain, everything] {
                let cache = builder.shards(shards).recency(recency).build();
                let churn = |keys: std::ops::Range<u64>| {
                    for key in keys.step_by(2) {
                        cache.put(key, key);
                        cache.get_with(key + 1, || key);
                        assert_eq!(cache.get(&key), Some(key));
                    }
                };
                churn(0..30_000);
                let allocated = measure(|| churn(30_000..70_000));
                assert_eq!(
                    allocated.count_total, 0,
                    "{len} in {shards} shards, {recency:?}"
                );
            }
        }
    }
}

#[test]
fn memory_comes_back_after_evict_all_or_a_large_shrink() {
    let shrinks: [fn(&LruCache<u64, u64>); 4] = [
        LruCache::evict_all,
        |cache| cache.resize(500),
        |cache| cache.trim_to_size(500),
        |cache| cache.retain(|key, _| key % 100 == 0),
    ];
    for shrink in shrinks {
        let cache = LruCache::builder(50_000).shards(16).build();
        let filled = measure(|| cache.extend((0..50_000).map(|key| (key, key)))).bytes_current;
        let freed = -measure(|| shrink(&cache)).bytes_current;
        assert!(freed > filled * 9 / 10, "{freed} of {filled}");
    }
}
