//! Refresh-ahead, on the caller's thread and handed off.

use std::sync::mpsc::{self, Receiver};
use std::task::Poll::Ready;

use super::support::{
    Cache, Hashing, Log, at_once, builder, in_each_policy, later, logged, poll, seconds, started,
};
use crate::{Builder, Cause, ConfigError, ManualClock, Refresh, Source};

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

in_each_policy!(one_caller_renews_while_the_others_get_the_old_value);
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

in_each_policy!(a_failed_refresh_keeps_the_old_value_until_it_expires);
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

in_each_policy!(a_bulk_load_refreshes_too);
fn a_bulk_load_refreshes_too() {
    let (cache, ..) = due(builder(9));
    let found = cache.get_all_with([1, 2], |missing| missing.into_iter().map(|key| (key, 5)));
    assert_eq!(
        (found[&1], cache.stats().refreshes, cache.stats().loads),
        (5, 1, 1)
    );
}

in_each_policy!(an_overtaken_refresh_is_not_stored);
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

in_each_policy!(a_caller_that_misses_during_a_refresh_shares_it);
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

in_each_policy!(with_a_refresher_even_the_triggering_caller_does_not_wait);
fn with_a_refresher_even_the_triggering_caller_does_not_wait() {
    let triggers: [fn(&Cache) -> u64; 7] = [
        |cache| cache.read(&1, |value| *value).unwrap(),
        |cache| *cache.pin(&1).unwrap(),
        |cache| cache.lookup(&1).or_load(|| unreachable!()).value,
        |cache| {
            cache
                .lookup(&1)
                .reload_if(|_| false)
                .or_load(|| unreachable!())
                .value
        },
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

in_each_policy!(a_miss_does_not_wait_for_a_refresh_that_is_still_queued);
fn a_miss_does_not_wait_for_a_refresh_that_is_still_queued() {
    let (cache, clock, queue) = handing_off();
    cache.get(&1);
    clock.advance(seconds(90));
    assert_eq!(cache.get_with(1, || 12), 12);
    queue.try_recv().unwrap().complete(11);
    assert_eq!(cache.get(&1), Some(12));
    cache.validate();
}

in_each_policy!(after_a_failed_refresh_the_origin_is_left_alone_for_the_pause);
fn after_a_failed_refresh_the_origin_is_left_alone_for_the_pause() {
    let failures: [fn(&Cache); 4] = [
        |cache| _ = cache.try_get_with(1, || Err(())),
        |cache| _ = cache.try_get_all_with([1], |_| Err::<Vec<_>, _>(())),
        |cache| drop(started(cache.get_with_async(1, later(0)))),
        |cache| {
            let found = cache.lookup(&1).or_try_load(|| Err(())).unwrap();
            assert_eq!((found.value, found.source), (10, Source::Cache));
        },
    ];
    for fail in failures {
        let (cache, _, clock) = due(builder(9).refresh_retry_after(seconds(50)));
        fail(&cache);
        clock.advance(seconds(49));
        assert_eq!(cache.get_with(1, || unreachable!()), 10);
        clock.advance(seconds(1));
        fail(&cache);
        assert_eq!(cache.stats().load_failures, 2);
        // The time to live ends within the second pause.
        clock.advance(seconds(40));
        assert_eq!(cache.get_with(1, || 11), 11);
    }
}

in_each_policy!(a_dropped_refresh_is_handed_off_again_after_the_pause);
fn a_dropped_refresh_is_handed_off_again_after_the_pause() {
    let (cache, _, clock) = due(builder(9).refresher(drop).refresh_retry_after(seconds(5)));
    for (wait, tries) in [(0, 1), (4, 1), (1, 2)] {
        clock.advance(seconds(wait));
        assert_eq!(
            (cache.get(&1), cache.stats().load_failures),
            (Some(10), tries)
        );
    }
}

#[test]
fn a_pause_without_a_refresh_is_refused() {
    let error = builder(9).refresh_retry_after(seconds(1)).try_build();
    assert_eq!(error.unwrap_err(), ConfigError::RetryWithoutInterval);
}

in_each_policy!(a_value_is_marked_stale_from_its_refresh_time_until_it_is_renewed);
fn a_value_is_marked_stale_from_its_refresh_time_until_it_is_renewed() {
    let clock = ManualClock::new();
    let cache = (builder(9).clock(clock.clone()).time_to_live(seconds(10)))
        .refresh_after_of(|_, &value| (value > 0).then(|| seconds(value)))
        .refresh_retry_after(seconds(3))
        .build();
    let look_up = |key, loaded: Result<Option<u64>, ()>| {
        let found = cache.lookup(&key).or_try_load_optional(|| loaded);
        found.map(|found| found.map(|found| (found.value, found.is_stale)))
    };
    cache.extend([(1, 2), (2, 0), (3, 2)]);
    assert_eq!(look_up(1, Err(())), Ok(Some((2, false))));
    clock.advance(seconds(2));
    assert_eq!(look_up(1, Err(())), Ok(Some((2, true))));
    assert_eq!(look_up(1, Ok(Some(9))), Ok(Some((2, true))), "in the pause");
    assert_eq!(look_up(2, Ok(Some(9))), Ok(Some((0, false))), "never due");
    assert_eq!((look_up(3, Ok(None)), cache.peek(&3)), (Ok(None), None));
    clock.advance(seconds(3));
    assert_eq!(look_up(1, Ok(Some(1))), Ok(Some((1, false))));
    clock.advance(seconds(1));
    assert_eq!(
        look_up(1, Err(())),
        Ok(Some((1, true))),
        "no pause is left over"
    );
    clock.advance(seconds(9));
    assert!(look_up(1, Err(())).is_err());
    let absent = cache
        .lookup(&4)
        .or_try_load_optional_async(async { Ok::<_, ()>(None) });
    assert_eq!(at_once(absent), Ok(None));
    assert_eq!(
        (cache.stats().stale_hits, cache.stats().load_failures),
        (3, 3)
    );
}

#[test]
fn a_refresher_sees_the_old_value_and_its_removal_yields_to_a_later_write() {
    for is_written in [false, true] {
        let (queue, refreshes) = std::sync::mpsc::channel();
        let cache = (builder(9).refresh_after(seconds(0)))
            .refresher(move |refresh| queue.send(refresh).unwrap())
            .build();
        cache.put(1, 10);
        assert!(cache.lookup(&1).or_load(|| unreachable!()).is_stale);
        let refresh = refreshes.try_recv().unwrap();
        is_written.then(|| cache.put(1, 11));
        assert_eq!(*refresh.old_value(), 10);
        refresh.remove();
        assert_eq!(cache.peek(&1), is_written.then_some(11));
        assert_eq!(cache.stats().load_failures, 0);
    }
}

#[test]
fn reloads_that_fail_during_a_pause_do_not_lengthen_it() {
    let (cache, _, clock) = due(builder(9).refresh_retry_after(seconds(5)));
    assert_eq!(cache.try_get_with(1, || Err(())), Ok(10));
    clock.advance(seconds(4));
    let reload = cache.lookup(&1).reload_if(|_| true);
    drop(started(reload.or_load_async(later(11))));
    clock.advance(seconds(1));
    assert_eq!(cache.get_with(1, || 12), 12);
}
