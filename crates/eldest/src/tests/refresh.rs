//! Refresh-ahead, on the caller's thread and handed off.

use std::sync::mpsc::{self, Receiver};
use std::task::Poll::Ready;

use super::support::{Hashing, Log, builder, later, logged, poll, seconds, started};
use crate::{Builder, Cause, LruCache, ManualClock, Refresh};

type Cache = LruCache<u64, u64, Hashing>;

/// Key 1 holds 10, is due for a refresh, and expires in 90 seconds.
fn due(builder: Builder<u64, u64, Hashing>) -> (Cache, Log, ManualClock) {
    let clock = ManualClock::new();
    let (cache, log) = logged(
        builder
            .refresh_after(seconds(10))
            .time_to_live(seconds(100))
            .clock(clock.clone()),
    );
    cache.put(1, 10);
    clock.advance(seconds(9));
    assert_eq!(cache.get_with(1, || unreachable!()), 10);
    clock.advance(seconds(1));
    (cache, log, clock)
}

fn handing_off() -> (Cache, ManualClock, Receiver<Refresh<u64, u64, Hashing>>) {
    let (send, queue) = mpsc::channel();
    let (cache, _, clock) = due(builder(9).refresher(move |refresh| send.send(refresh).unwrap()));
    (cache, clock, queue)
}

#[test]
fn one_caller_renews_while_the_others_get_the_old_value() {
    let (cache, log, clock) = due(builder(9));
    let mut renewer = started(cache.get_with_async(1, later(11)));
    assert_eq!(
        (cache.get_with(1, || unreachable!()), cache.get(&1)),
        (10, Some(10))
    );
    assert_eq!(poll(&mut renewer), Ready(11));
    assert_eq!(log.take(), [(Cause::Replaced, 1, 10, Some(11))]);
    assert_eq!(cache.get_with(1, || unreachable!()), 11);
    clock.advance(seconds(99));
    let stats = cache.stats();
    assert_eq!(
        (cache.peek(&1), stats.refreshes, stats.loads, stats.misses),
        (Some(11), 1, 0, 0)
    );
    cache.validate();
}

#[test]
fn a_failed_refresh_keeps_the_old_value_until_it_expires() {
    let (cache, _, clock) = due(builder(9));
    assert_eq!(cache.try_get_with(1, || Err(())), Ok(10));
    assert_eq!(
        cache.try_get_all_with([1], |_| Err::<Vec<_>, _>(())),
        Ok([(1, 10)].into())
    );
    assert_eq!(cache.stats().load_failures, 2);
    assert!(
        cache
            .try_get_with(1, || (clock.advance(seconds(90)), Err(())).1)
            .is_err()
    );
    cache.validate();
}

#[test]
fn a_bulk_load_refreshes_too() {
    let (cache, ..) = due(builder(9));
    let found = cache.get_all_with([1, 2], |missing| missing.into_iter().map(|key| (key, 5)));
    assert_eq!(
        (found[&1], cache.stats().refreshes, cache.stats().loads),
        (5, 1, 1)
    );
}

#[test]
fn an_overtaken_refresh_is_not_stored() {
    let removals: [fn(&Cache); 3] = [
        |cache| _ = cache.remove(&1),
        |cache| _ = cache.pop_eldest(),
        Cache::evict_all,
    ];
    for remove in removals {
        let (cache, log, _) = due(builder(9));
        assert_eq!(cache.get_with(1, || (remove(&cache), 11).1), 11);
        assert_eq!(
            (cache.peek(&1), log.take().pop()),
            (None, Some((Cause::Conflict, 1, 11, None)))
        );
    }
}

#[test]
fn a_caller_that_misses_during_a_refresh_shares_it() {
    let (cache, _, clock) = due(builder(9));
    let mut renewer = started(cache.get_with_async(1, later(11)));
    clock.advance(seconds(90));
    let mut waiter = started(cache.get_with_async(1, async { 0 }));
    assert_eq!(
        [poll(&mut renewer), poll(&mut waiter)],
        [Ready(11), Ready(11)]
    );
}

#[test]
fn with_a_refresher_even_the_triggering_caller_does_not_wait() {
    let triggers: [fn(&Cache) -> u64; 3] = [
        |cache| cache.get(&1).unwrap(),
        |cache| cache.get_with(1, || unreachable!()),
        |cache| cache.get_all_with([1], |_| -> Vec<_> { unreachable!() })[&1],
    ];
    for trigger in triggers {
        let (cache, _, queue) = handing_off();
        assert_eq!([trigger(&cache), trigger(&cache)], [10, 10]);
        let [dropped] = Vec::from_iter(queue.try_iter()).try_into().unwrap();
        assert_eq!(dropped.key(), &1);
        drop(dropped);
        assert_eq!((trigger(&cache), cache.stats().load_failures), (10, 1));
        queue.try_recv().unwrap().complete(11);
        assert_eq!((trigger(&cache), queue.try_iter().count()), (11, 0));
        cache.validate();
    }
}

#[test]
fn a_miss_does_not_wait_for_a_refresh_that_is_still_queued() {
    let (cache, clock, queue) = handing_off();
    cache.get(&1);
    clock.advance(seconds(90));
    assert_eq!(cache.get_with(1, || 12), 12);
    queue.try_recv().unwrap().complete(11);
    assert_eq!(cache.get(&1), Some(12));
    cache.validate();
}
