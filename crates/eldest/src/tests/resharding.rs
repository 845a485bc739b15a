//! Merging and splitting Frecency's shards. In these tests a shard is too short under one entry.

use std::task::Poll::Ready;

use super::support::{Cache, builder, later, poll, seconds, sorted, started};
use crate::{ManualClock, Policy};

/// Sixteen shards that will be merged at the first eviction. Each value is its own size.
fn sparse(clock: &ManualClock) -> Cache {
    let builder = builder(1_000).policy(Policy::Frecency).shards(16);
    builder
        .size_of(|_, &size| size)
        .clock(clock.clone())
        .build()
}

fn merge(cache: &Cache) {
    cache.extend((100..105).map(|key| (key, 900)));
    assert!(cache.shards_in_use() <= 2);
    cache.retain_keys(|&key| key < 100);
}

fn split(cache: &Cache) {
    cache.extend((1_000..1_500).map(|key| (key, 1)));
    assert_eq!(cache.shards_in_use(), 16);
}

#[test]
fn pins_deadlines_and_loads_move_with_their_keys() {
    let clock = ManualClock::new();
    let cache = sparse(&clock);
    (0..6).for_each(|key| _ = cache.put_with_ttl(key, 1, seconds(key + 1)));
    let pins = Vec::from_iter((0..6).map(|key| cache.pin(&key)));
    let [mut stored, mut overtaken] =
        [50, 51].map(|key| started(cache.get_with_async(key, later(2))));
    cache.extend((100..105).map(|key| (key, 900)));
    assert!(cache.shards_in_use() <= 2);
    cache.remove(&104);
    split(&cache);

    let mut waiter = started(cache.get_with_async(50, later(3)));
    cache.remove(&51);
    assert_eq!(
        [poll(&mut stored), poll(&mut overtaken), poll(&mut waiter)],
        [Ready(2); 3]
    );
    assert_eq!((cache.peek(&50), cache.peek(&51)), (Some(2), None));
    cache.trim_to_size(0);
    clock.advance(seconds(3));
    assert_eq!(cache.remove_expired(), 3);
    assert_eq!(sorted(cache.snapshot()), [(3, 1), (4, 1), (5, 1)]);
    drop(pins);
    cache.trim_to_size(0);
    assert!(cache.is_empty());
    cache.validate();
}

#[test]
fn a_walk_meets_each_entry_once_across_a_merge_and_a_split() {
    let cache = sparse(&ManualClock::new());
    cache.extend((0..10).map(|key| (key, 1)));
    let _pins = Vec::from_iter((0..10).map(|key| cache.pin(&key)));
    let mut walk = cache.iter().map(|(key, _)| key).filter(|&key| key < 10);
    let mut seen = Vec::from_iter(walk.by_ref().take(3));
    merge(&cache);
    seen.extend(walk.by_ref().take(1));
    split(&cache);
    assert_eq!(sorted(seen.into_iter().chain(walk)), Vec::from_iter(0..10));
}

#[test]
fn a_guard_whose_entry_has_gone_unpins_no_other_after_a_merge() {
    let cache = sparse(&ManualClock::new());
    let pin = |key| (cache.put(key, 1), cache.pin(&key)).1;
    let old_guards = Vec::from_iter((0..8).map(pin));
    cache.evict_all();
    merge(&cache);
    let _guards = Vec::from_iter((0..8).map(pin));
    drop(old_guards);
    cache.trim_to_size(0);
    assert_eq!(cache.len(), 8);
}

#[test]
fn only_an_eviction_merges_and_atomically_splits_too() {
    let cache = sparse(&ManualClock::new());
    cache.resize(1_001);
    assert_eq!(cache.shards_in_use(), 16);
    merge(&cache);
    cache.atomically(|entries| (1_000..1_500).for_each(|key| _ = entries.put(key, 1)));
    assert_eq!(cache.shards_in_use(), 16);
}

#[test]
fn warm_hits_take_no_lock_after_a_merge_in_a_later_epoch() {
    let cache = sparse(&ManualClock::new());
    cache.extend((0..8).map(|key| (key, 100)));
    cache.skip_ahead(3, false);
    cache.resize(700);
    let locked_hits = || {
        (0..8).for_each(|key| _ = cache.get(&key));
        cache.counted_under_locks(&[crate::shard::Event::Hit])
    };
    let counts = [(); 4].map(|()| locked_hits());
    assert_eq!((cache.shards_in_use(), counts[3]), (1, counts[2]));
}

#[test]
fn the_pause_after_a_failed_refresh_moves_with_its_key() {
    let clock = ManualClock::new();
    let cache = (builder(1_000).policy(Policy::Frecency).shards(16))
        .size_of(|_, &size| size)
        .refresh_after(seconds(1))
        .refresh_retry_after(seconds(5))
        .clock(clock.clone())
        .build();
    cache.put(1, 1);
    let _pin = cache.pin(&1);
    clock.advance(seconds(1));
    assert_eq!(cache.try_get_with(1, || Err(())), Ok(1));
    clock.advance(seconds(2));
    merge(&cache);
    split(&cache);

    clock.advance(seconds(2));
    assert_eq!(cache.get_with(1, || 2), 1);
    clock.advance(seconds(1));
    assert_eq!(cache.get_with(1, || 2), 2);
}
