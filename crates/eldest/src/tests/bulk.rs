//! Loading many keys at once.

use std::collections::HashMap;
use std::task::Poll::{Pending, Ready};

use super::support::{Hashing, builder, keys, later, logged, poll, started};
use crate::{Cause, LruCache};

fn tenfold(keys: Vec<u64>) -> Vec<(u64, u64)> {
    keys.into_iter().map(|key| (key, key * 10)).collect()
}

#[test]
fn the_loader_gets_each_missing_key_once_and_is_skipped_if_there_are_none() {
    let cache = LruCache::builder_with_hasher(9, Hashing::Colliding).build();
    cache.put(2, 2);
    let found = cache.get_all_with([3, 2, 1, 3], |missing| {
        assert_eq!(missing, [3, 1]);
        tenfold(missing)
    });
    assert_eq!(found, HashMap::from([(1, 10), (2, 2), (3, 30)]));
    assert_eq!(
        cache.get_all_with([1, 2, 3], |_| -> Vec<_> { unreachable!() }),
        found
    );
    assert_eq!((cache.hit_count(), cache.miss_count()), (4, 2));
    cache.validate();
}

#[test]
fn omitted_keys_are_absent_and_unasked_pairs_are_reported() {
    let (cache, log) = logged(builder(9));
    let found = cache.get_all_with([1, 2], |_| [(1, 10), (1, 11), (7, 70)]);
    assert_eq!((found, keys(&cache)), (HashMap::from([(1, 10)]), vec![1]));
    assert_eq!(
        log.take(),
        [
            (Cause::Conflict, 1, 11, Some(10)),
            (Cause::Conflict, 7, 70, None)
        ]
    );
    cache.validate();
}

#[test]
fn more_keys_than_fit_are_all_returned() {
    let cache = builder(3).build();
    assert_eq!(cache.get_all_with(0..100, tenfold).len(), 100);
    assert_eq!(keys(&cache), [97, 98, 99]);
}

#[test]
fn a_key_that_someone_else_abandons_is_loaded_in_a_second_round() {
    let cache = builder(9).build();
    let single = started(cache.get_with_async(2, later(0)));
    let mut rounds = Vec::new();
    let mut bulk = started(cache.get_all_with_async([1, 2], |missing| {
        rounds.push(missing.clone());
        async { tenfold(missing) }
    }));
    drop(single);
    assert_eq!(poll(&mut bulk), Ready(HashMap::from([(1, 10), (2, 20)])));
    drop(bulk);
    assert_eq!(rounds, [[1], [2]]);
    cache.validate();
}

#[test]
fn an_error_reaches_single_waiters_and_a_dropped_bulk_load_frees_its_keys() {
    let cache = builder(9).build();
    let mut bulk =
        started(cache.try_get_all_with_async([1, 2], |_| later(Err::<Vec<_>, _>("down"))));
    let mut waiter = started(cache.try_get_with_async(2, async { Err("unused") }));
    assert_eq!(poll(&mut waiter), Pending);
    assert_eq!(poll(&mut bulk), Ready(Err("down".into())));
    assert_eq!(poll(&mut waiter), Ready(Err("down".into())));

    drop(started(cache.get_all_with_async([1, 2], |missing| {
        later(tenfold(missing))
    })));
    cache.validate();
}

#[test]
fn only_the_overtaken_key_is_dropped() {
    let cache = builder(9).build();
    let found = cache.get_all_with([1, 2], |missing| (cache.remove(&1), tenfold(missing)).1);
    assert_eq!((found.len(), keys(&cache)), (2, vec![2]));
}

#[test]
fn a_listener_can_load_a_later_key_of_the_same_batch() {
    let cache = builder(2)
        .entry_removed(|cache, _| assert_eq!(cache.get_with(2, || 0), 20))
        .build();
    cache.extend([(8, 0), (9, 0)]);
    cache.get_all_with([1, 2], tenfold);
    assert_eq!(cache.hit_count(), 2);
}
