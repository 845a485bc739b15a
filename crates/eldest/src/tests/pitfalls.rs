//! Faults that users of other caches have reported.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Barrier, Mutex, mpsc};
use std::thread;
use std::time::Duration;

use super::support::{
    Hashing, builder, builder_with, in_each_policy, keys, logged, seconds, wait_until,
};
use crate::{Cause, LruCache, ManualClock, Op};

in_each_policy!(large_entries_are_within_the_limit_after_every_put);
fn large_entries_are_within_the_limit_after_every_put() {
    let cache = builder(2048).size_of(|_, _| 1084).build();
    for key in 0..10 {
        cache.put(key, 0);
        assert_eq!(cache.size(), 1084);
    }
}

in_each_policy!(shards_never_round_the_limit_up);
fn shards_never_round_the_limit_up() {
    let cache = builder(1000).shards(16).build();
    for key in 0..20_000 {
        cache.put(key, 0);
        assert_eq!(cache.len() as u64, (key + 1).min(1000));
    }
}

#[test]
fn a_cache_holds_as_many_entries_as_its_limit() {
    let cache = LruCache::new(64);
    cache.extend((0..64).map(|key| (key, ())));
    assert!((0..64).all(|key| cache.contains_key(&key)));
}

#[test]
fn more_shards_than_entries_still_keep_the_newest() {
    let cache = LruCache::builder(2).shards(8).build();
    cache.extend([("a", ()), ("b", ()), ("c", ())]);
    assert_eq!(keys(&cache), ["b", "c"]);
}

in_each_policy!(an_entry_larger_than_a_shards_share_fits);
fn an_entry_larger_than_a_shards_share_fits() {
    let cache = builder(1000).shards(16).size_of(|_, &size| size).build();
    cache.put(1, 600);
    assert_eq!(cache.get(&1), Some(600));
}

in_each_policy!(a_rejected_oversized_value_does_not_leave_the_old_one);
fn a_rejected_oversized_value_does_not_leave_the_old_one() {
    let (cache, log) = logged(builder(100).size_of(|_, &size| size).reject_oversized());
    cache.extend([(1, 10), (2, 10), (1, 101)]);
    assert_eq!(cache.snapshot(), [(2, 10)]);
    assert_eq!(
        log.take(),
        [
            (Cause::Replaced, 1, 10, Some(101)),
            (Cause::Evicted, 1, 101, None)
        ]
    );
}

#[test]
fn a_value_that_changes_size_cannot_corrupt_the_total() {
    let cache = LruCache::<u8, Arc<AtomicU64>>::builder(100)
        .size_of(|_, size| size.load(Relaxed))
        .build();
    let value = Arc::new(AtomicU64::new(60));
    cache.put(1, value.clone());
    value.store(0, Relaxed);
    assert_eq!(cache.size(), 60);
    cache.evict_all();
    assert_eq!(cache.size(), 0);
}

in_each_policy!(a_listener_may_get_and_put);
fn a_listener_may_get_and_put() {
    let cache = builder(3)
        .entry_removed(|cache, removal| {
            if cache.get(removal.key).is_none() && *removal.key < 100 {
                cache.put(removal.key + 100, 0);
                assert!(cache.size() <= 3);
            }
        })
        .build();
    cache.extend((0..50).map(|key| (key, 0)));
    assert_eq!((cache.size(), cache.put_count() > 90), (3, true));
    cache.validate();
}

in_each_policy!(a_value_is_released_by_the_time_its_removal_returns);
fn a_value_is_released_by_the_time_its_removal_returns() {
    type Cache = LruCache<u8, Arc<()>, Hashing>;
    let removals: [fn(Cache) -> Option<Cache>; 4] = [
        |cache| cache.remove(&1).map(|_| cache),
        |cache| cache.put(2, Arc::default()).is_none().then_some(cache),
        |cache| Some(cache).inspect(LruCache::evict_all),
        |_| None,
    ];
    for remove in removals {
        let (cache, value) = (builder_with(1, Hashing::Spread).build(), Arc::new(()));
        cache.get_with(1, || value.clone());
        cache.get(&1);
        let _still_alive = remove(cache);
        assert_eq!(Arc::strong_count(&value), 1);
    }
}

in_each_policy!(a_load_overtaken_by_remove_does_not_bring_stale_data_back);
fn a_load_overtaken_by_remove_does_not_bring_stale_data_back() {
    let (cache, source) = (builder(9).build(), AtomicU64::new(1));
    let (has_read, may_finish) = (Barrier::new(2), Barrier::new(2));
    thread::scope(|scope| {
        let stalled = scope.spawn(|| {
            cache.get_with(7, || {
                let value = source.load(Relaxed);
                has_read.wait();
                may_finish.wait();
                value
            })
        });
        has_read.wait();
        source.store(2, Relaxed);
        cache.remove(&7);
        may_finish.wait();
        assert_eq!(stalled.join().unwrap(), 1);
    });
    assert_eq!(cache.get_with(7, || source.load(Relaxed)), 2);
    cache.validate();
}

in_each_policy!(a_put_during_a_load_stays);
fn a_put_during_a_load_stays() {
    let (cache, log) = logged(builder(9));
    assert_eq!(cache.get_with(7, || cache.put(7, 2).map_or(1, |_| 0)), 1);
    assert_eq!(cache.get(&7), Some(2));
    assert_eq!(log.take(), [(Cause::Conflict, 7, 1, Some(2))]);
}

in_each_policy!(overlapping_bulk_loads_load_each_key_once);
fn overlapping_bulk_loads_load_each_key_once() {
    let (cache, loaded) = (builder(9).build(), Mutex::new(Vec::new()));
    let load = |keys: [u64; 3]| {
        let found = cache.get_all_with(keys, |missing| {
            wait_until(|| cache.miss_count() == 6);
            loaded.lock().unwrap().extend(missing.clone());
            missing.into_iter().map(|key| (key, key * 10))
        });
        assert_eq!(found, keys.map(|key| (key, key * 10)).into());
    };
    thread::scope(|scope| {
        scope.spawn(|| load([1, 2, 3]));
        scope.spawn(|| load([2, 3, 4]));
    });
    let mut loaded = loaded.into_inner().unwrap();
    loaded.sort_unstable();
    assert_eq!(loaded, [1, 2, 3, 4]);
    cache.validate();
}

in_each_policy!(computes_from_ten_threads_all_count);
fn computes_from_ten_threads_all_count() {
    let (cache, start) = (builder(9).build(), Barrier::new(10));
    let add_one = |old: Option<&u64>| {
        thread::yield_now();
        Op::Put(old.unwrap_or(&0) + 1)
    };
    thread::scope(|scope| {
        for _ in 0..10 {
            scope.spawn(|| (start.wait(), cache.compute(1, add_one)));
        }
    });
    assert_eq!(cache.get(&1), Some(10));
}

in_each_policy!(loaders_can_nest_in_one_shard);
fn loaders_can_nest_in_one_shard() {
    fn depth(cache: &LruCache<u64, u64, Hashing>, n: u64) -> u64 {
        cache.get_with(n, || if n == 0 { 0 } else { depth(cache, n - 1) + 1 })
    }
    let cache = builder(100).shards(1).build();
    assert_eq!((depth(&cache, 50), cache.len()), (50, 51));
}

in_each_policy!(a_stuck_loader_delays_no_other_key);
fn a_stuck_loader_delays_no_other_key() {
    let cache = builder(20_000).shards(1).build();
    let (release, released) = mpsc::channel();
    thread::scope(|scope| {
        let cache = &cache;
        scope.spawn(move || cache.get_with(0, || released.recv().unwrap()));
        wait_until(|| cache.miss_count() == 1);
        for key in 1..=10_000 {
            cache.put(key, key);
            assert_eq!(cache.get_with(key, || unreachable!()), key);
        }
        release.send(0).unwrap();
    });
}

#[tokio::test(flavor = "multi_thread")]
async fn a_key_loads_again_after_its_task_is_aborted() {
    let cache = builder(9).build();
    let handle = cache.clone();
    let task = tokio::spawn(async move { handle.get_with_async(1, std::future::pending()).await });
    wait_until(|| cache.miss_count() == 1);
    task.abort();
    assert_eq!(cache.get_with_async(1, async { 5 }).await, 5);
    cache.validate();
}

in_each_policy!(the_longest_duration_means_never);
fn the_longest_duration_means_never() {
    let clock = ManualClock::new();
    clock.advance(seconds(1));
    let forever = Duration::MAX;
    let cache = builder(9)
        .time_to_live(forever)
        .time_to_idle(forever)
        .refresh_after(forever);
    let cache = cache.clock(clock.clone()).build();
    cache.put(1, 1);
    cache.put_with_ttl(2, 2, forever);
    clock.advance(forever);
    assert_eq!((cache.get_with(1, || 0), cache.get(&2)), (1, Some(2)));
}
