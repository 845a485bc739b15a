//! Loading many keys at once.

use std::collections::HashMap;
use std::task::Poll::{Pending, Ready};

use super::support::{
    Hashing, at_once, builder, builder_with, in_each_policy, keys, later, logged, poll, seconds,
    sorted, started,
};
use crate::{Cause, ManualClock};

fn tenfold(keys: Vec<u64>) -> Vec<(u64, u64)> {
    keys.into_iter().map(|key| (key, key * 10)).collect()
}

in_each_policy!(the_loader_gets_each_missing_key_once_and_is_skipped_if_there_are_none);
fn the_loader_gets_each_missing_key_once_and_is_skipped_if_there_are_none() {
    let cache = builder_with(9, Hashing::Colliding).build();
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

in_each_policy!(omitted_keys_are_absent_and_unasked_pairs_are_reported);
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

in_each_policy!(more_keys_than_fit_are_all_returned);
fn more_keys_than_fit_are_all_returned() {
    let cache = builder(3).build();
    assert_eq!(cache.get_all_with(0..100, tenfold).len(), 100);
    assert_eq!(cache.len(), 3);
    cache.validate();
}

in_each_policy!(a_key_that_someone_else_abandons_is_loaded_in_a_second_round);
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

in_each_policy!(an_error_reaches_single_waiters_and_a_dropped_bulk_load_frees_its_keys);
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

in_each_policy!(only_the_overtaken_key_is_dropped);
fn only_the_overtaken_key_is_dropped() {
    let cache = builder(9).build();
    let found = cache.get_all_with([1, 2], |missing| (cache.remove(&1), tenfold(missing)).1);
    assert_eq!((found.len(), keys(&cache)), (2, vec![2]));
}

in_each_policy!(a_listener_can_load_a_later_key_of_the_same_batch);
fn a_listener_can_load_a_later_key_of_the_same_batch() {
    let cache = builder(2)
        .shards(1)
        .entry_removed(|cache, _| assert_eq!(cache.get_with(2, || 0), 20))
        .build();
    cache.extend([(8, 0), (9, 0)]);
    cache.get_all_with([1, 2], tenfold);
    assert_eq!(cache.hit_count(), 2);
}

in_each_policy!(bulk_and_optional_waiters_share_an_absence);
fn bulk_and_optional_waiters_share_an_absence() {
    let cache = builder(9).build();
    let load_all = || started(cache.get_all_with_async([1, 404], |_| later([(1, 10)])));
    let mut tasks = Vec::from_iter((0..50).map(|_| load_all()));
    let mut optional = started(cache.lookup(&404).or_load_optional_async(later(Some(0))));
    for task in &mut tasks {
        assert_eq!(poll(task), Ready(HashMap::from([(1, 10)])));
    }
    assert_eq!(poll(&mut optional), Ready(None));
    let stats = cache.stats();
    assert_eq!(
        (stats.loads, stats.load_failures, stats.shared_loads),
        (1, 1, 99)
    );
    assert_eq!(
        at_once(cache.get_all_with_async([404], |_| async { [(404, 4)] }))[&404],
        4
    );
    cache.validate();
}

in_each_policy!(a_due_key_that_the_loader_leaves_out_is_removed_unless_it_was_put_meanwhile);
fn a_due_key_that_the_loader_leaves_out_is_removed_unless_it_was_put_meanwhile() {
    let clock = ManualClock::new();
    let (cache, log) = logged(builder(9).refresh_after(seconds(1)).clock(clock.clone()));
    cache.extend([(1, 10), (2, 20), (3, 30)]);
    clock.advance(seconds(1));
    let found = cache.get_all_with([1, 2, 3], |_| (cache.put(2, 21), [(3, 31)]).1);
    assert_eq!(
        (found, sorted(&cache)),
        ([(3, 31)].into(), vec![(2, 21), (3, 31)])
    );
    assert!(log.take().contains(&(Cause::Removed, 1, 10, None)));
    cache.validate();
}
