//! What the engine allocates. A binary of its own, because it replaces the global allocator.

use std::time::Duration;

use allocation_counter::measure;
use eldest::{Builder, LruCache, Policy, Recency};
use futures_executor::block_on;

const POLICIES: [Policy; 2] = [Policy::Lru, Policy::Frecency];

#[test]
fn a_huge_limit_allocates_only_for_what_is_put() {
    for (max_size, policy) in [1_000_000_000, u64::MAX]
        .into_iter()
        .flat_map(|max| POLICIES.map(|policy| (max, policy)))
    {
        let allocated =
            measure(|| _ = LruCache::builder(max_size).policy(policy).build().put(1, 1));
        assert!(
            (1..1_000_000).contains(&allocated.bytes_total),
            "{allocated:?}"
        );
    }
}

#[test]
fn hits_and_steady_eviction_allocate_nothing() {
    for (len, shards) in [(100, 16), (20_000, 1), (20_000, 64)] {
        for recency in [Some(Recency::Adaptive), Some(Recency::Relaxed), None] {
            let plain = LruCache::<u64, u64>::builder(len);
            let everything = LruCache::builder(len * 3)
                .size_of(|_, _| 3)
                .time_to_live(Duration::from_secs(3600))
                .entry_removed(|_, _| ());
            for builder in [plain, everything] {
                let builder = match recency {
                    Some(recency) => builder.recency(recency),
                    None => builder.policy(Policy::Frecency),
                };
                let cache = builder.shards(shards).build();
                let churn = |keys: std::ops::Range<u64>| {
                    for key in keys.step_by(2) {
                        cache.put(key, key);
                        assert_eq!(cache.get(&key), Some(key));
                        cache.get_with(key + 1, || key);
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
    let shrinks: [fn(&LruCache<u64, u64>); 5] = [
        LruCache::evict_all,
        |cache| cache.resize(500),
        |cache| cache.trim_to_size(500),
        |cache| cache.retain(|key, _| key % 100 == 0),
        |cache| cache.retain_keys(|key| key % 100 == 0),
    ];
    for (shrink, policy) in shrinks
        .into_iter()
        .flat_map(|shrink| POLICIES.map(|policy| (shrink, policy)))
    {
        let cache = LruCache::builder(30_000).policy(policy).shards(16).build();
        let filled = measure(|| cache.extend((0..33_000).map(|key| (key, key)))).bytes_current;
        let freed = -measure(|| shrink(&cache)).bytes_current;
        assert!(
            freed > filled * 9 / 10,
            "{freed} of {filled} under {policy:?}"
        );
    }
}

#[test]
fn a_hit_by_a_borrowed_key_allocates_nothing_in_any_form() {
    for policy in POLICIES {
        let cache = LruCache::<String, u64>::builder(9).policy(policy).build();
        cache.put("key".to_owned(), 1);
        let hit = |owned: String| {
            let lookup = || cache.lookup("key");
            let hits = [
                lookup().or_load(|| 0).value,
                lookup().reload_if(|_| false).or_load(|| 0).value,
                block_on(lookup().or_load_async(async { 0 })).value,
                block_on(lookup().or_load_optional_async(async { None }))
                    .unwrap()
                    .value,
                block_on(lookup().or_try_load_async(async { Err(()) }))
                    .unwrap()
                    .value,
                block_on(cache.get_with_async(owned, async { 0 })),
                cache.read("key", |value| *value).unwrap(),
                cache.update("key", |value| *value).unwrap(),
            ];
            assert_eq!(hits, [1; 8]);
        };
        // The executor allocates on its first use.
        hit("key".to_owned());
        let owned = "key".to_owned();
        assert_eq!(measure(|| hit(owned)).count_total, 0, "{policy:?}");
    }
}

#[test]
fn memory_comes_back_after_a_bulk_load_far_larger_than_the_cache() {
    type Loader = fn(Vec<u64>) -> Result<Vec<(u64, u64)>, ()>;
    let loaders: [Loader; 3] = [
        |keys| Ok(keys.into_iter().map(|key| (key, key)).collect()),
        |_| Ok(Vec::new()),
        |_| Err(()),
    ];
    for (load, policy) in loaders
        .into_iter()
        .flat_map(|load| POLICIES.map(|policy| (load, policy)))
    {
        let cache = LruCache::builder(1000).policy(policy).shards(4).build();
        let filled = measure(|| cache.extend((0..2000).map(|key| (key, key)))).bytes_current;
        let kept = measure(|| _ = cache.try_get_all_with(2000..22_000, load)).bytes_current;
        assert!(
            kept < filled / 2,
            "{kept} more than {filled} under {policy:?}"
        );
    }
}

#[test]
fn memory_comes_back_as_the_pins_that_held_up_a_shrink_are_dropped() {
    for policy in POLICIES {
        let cache = LruCache::builder(10_000).policy(policy).shards(4).build();
        let filled = measure(|| cache.extend((0..10_000).map(|key| (key, key)))).bytes_current;
        let shrink = || {
            let _guards = Vec::from_iter((0..10_000).map(|key| cache.pin(&key)));
            cache.resize(100);
        };
        let freed = -measure(shrink).bytes_current;
        assert!(
            freed > filled * 9 / 10,
            "{freed} of {filled} under {policy:?}"
        );
    }
}

#[test]
fn frecency_has_no_ghosts_before_its_first_eviction() {
    let cache = LruCache::builder(10_000)
        .policy(Policy::Frecency)
        .shards(1)
        .build();
    cache.extend((0..10_000).map(|key| (key, key)));
    let turn_over = || {
        for key in 0..10_000 {
            cache.remove(&key);
            cache.put(key + 10_000, 0);
        }
    };
    assert_eq!(measure(turn_over).count_total, 0);
    let ghosts = measure(|| _ = cache.put(0, 0)).bytes_current;
    assert!((80_000..90_000).contains(&ghosts), "{ghosts}");
}

/// An empty cache's size shows how many shards it has.
#[test]
fn frecency_keeps_64_entries_to_a_shard() {
    let bytes = |builder: Builder<u64, u64>, shards| {
        measure(|| _ = builder.policy(Policy::Frecency).shards(shards).build()).bytes_total
    };
    // The hasher allocates on its first use.
    let roomy = |shards| bytes(LruCache::builder(1 << 20), shards);
    assert!(roomy(2) < roomy(1024));
    for (entries, shards) in [(1, 1), (127, 1), (128, 2), (256, 4), (511, 4), (4096, 64)] {
        assert_eq!(bytes(LruCache::builder(entries), 1024), roomy(shards));
        let by_count = LruCache::builder(1 << 20).max_entries(entries);
        assert_eq!(bytes(by_count, 1024), roomy(shards));
    }
}
