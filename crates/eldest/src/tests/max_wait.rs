//! Loads that are older than `max_wait`.

use std::future::pending;
use std::sync::mpsc;
use std::task::Poll;
use std::time::Duration;

use super::support::{
    Cache, at_once, builder, in_each_policy, later, on_a_small_stack, poll, seconds, started,
};
use crate::{ConfigError, Found, ManualClock, Source};

fn impatient() -> (Cache, ManualClock) {
    let clock = ManualClock::new();
    let builder = builder(9).max_wait(seconds(5)).clock(clock.clone());
    (
        builder.tags_of(|_, value| [value.to_string()]).build(),
        clock,
    )
}

fn parts(found: Poll<Found<u64>>) -> Poll<(u64, Source)> {
    found.map(|found| (found.value, found.source))
}

in_each_policy!(the_next_caller_loads_and_answers_those_still_waiting);
fn the_next_caller_loads_and_answers_those_still_waiting() {
    let (cache, clock) = impatient();
    let mut slow = started(cache.get_with_async(1, later(10)));
    clock.advance(seconds(4));
    let mut waiter = started(cache.lookup(&1).or_load_async(pending()));
    let mut bulk = started(cache.get_all_with_async([1], |_| pending::<[_; 0]>()));
    clock.advance(seconds(1));

    assert_eq!(cache.get_with(1, || 11), 11);
    assert_eq!(parts(poll(&mut waiter)), Poll::Ready((11, Source::Shared)));
    assert_eq!(poll(&mut bulk).map(|found| found[&1]), Poll::Ready(11));
    assert_eq!(
        (poll(&mut slow), cache.peek(&1)),
        (Poll::Ready(10), Some(11))
    );
    cache.validate();
}

#[test]
fn an_origin_that_is_always_slower_than_max_wait_still_fills_the_cache() {
    let (cache, clock) = impatient();
    let mut first = started(cache.get_with_async(1, later(10)));
    clock.advance(seconds(5));
    let _second = started(cache.get_with_async(1, pending()));
    let mut waiter = started(cache.get_with_async(1, pending()));
    assert_eq!(
        (poll(&mut first), poll(&mut waiter)),
        (10.into(), 10.into())
    );
    assert_eq!(cache.peek(&1), Some(10));
}

#[test]
fn an_overdue_load_that_was_removed_answers_nobody_who_came_since() {
    let removals: [fn(&Cache); 3] = [
        |cache| _ = cache.remove(&1),
        |cache| _ = cache.remove_tagged("10"),
        |cache| cache.retain_keys(|_| false),
    ];
    for remove in removals {
        let (cache, clock) = impatient();
        let mut first = started(cache.get_with_async(1, later(10)));
        clock.advance(seconds(5));
        remove(&cache);
        let mut second = started(cache.get_with_async(1, later(11)));
        let mut waiter = started(cache.get_with_async(1, pending()));
        assert_eq!(
            (poll(&mut first), poll(&mut waiter)),
            (10.into(), Poll::Pending)
        );
        assert_eq!(
            (poll(&mut second), poll(&mut waiter)),
            (11.into(), 11.into())
        );
    }
}

#[test]
fn those_who_wait_for_a_hung_load_share_the_next_one_even_after_a_removal_or_a_failure() {
    let (cache, clock) = impatient();
    let _hung = started(cache.get_with_async(1, pending()));
    let mut waiter = started(cache.try_get_with_async(1, pending::<Result<_, &str>>()));
    cache.remove(&1);
    clock.advance(seconds(5));
    assert!(cache.try_get_with(1, || Err("down")).is_err());
    assert_eq!(poll(&mut waiter), Poll::Ready(Err("down".into())));
}

#[test]
fn those_who_wait_for_a_hung_load_begin_again_if_the_next_one_is_not_stored() {
    let writes: [fn(&Cache); 3] = [
        |cache| _ = cache.put(1, 12),
        |cache| _ = cache.remove(&1),
        |cache| _ = cache.remove_tagged("11"),
    ];
    for (write, expected) in writes.into_iter().zip([12, 13, 13]) {
        let (cache, clock) = impatient();
        let _hung = started(cache.get_with_async(1, pending()));
        let mut waiter = started(cache.get_with_async(1, async { 13 }));
        clock.advance(seconds(5));
        let mut next = started(cache.get_with_async(1, later(11)));
        write(&cache);
        assert_eq!(
            (poll(&mut next), poll(&mut waiter)),
            (11.into(), expected.into())
        );
    }
}

#[test]
fn a_blocking_waiter_wakes_by_itself() {
    on_a_small_stack(|| {
        let cache = builder(9).max_wait(Duration::from_millis(20)).build();
        let _hung = [1, 2].map(|key| started(cache.get_with_async(key, pending())));
        assert_eq!(cache.get_with(1, || 10), 10);
        assert_eq!(cache.get_all_with([2], |_| [(2, 20)])[&2], 20);
    });
}

#[test]
fn a_hung_refresh_is_begun_again() {
    let clock = ManualClock::new();
    let refreshing =
        || (builder(9).clock(clock.clone()).max_wait(seconds(5))).refresh_after(seconds(1));
    let (queue, refreshes) = mpsc::channel();
    let (inline, handing_off) = (
        refreshing().build(),
        (refreshing().refresher(move |refresh| queue.send(refresh).unwrap())).build(),
    );
    inline.put(1, 10);
    handing_off.put(1, 10);
    clock.advance(seconds(1));
    let _hung = (
        started(inline.get_with_async(1, pending())),
        handing_off.get(&1),
    );
    let _hung_too = refreshes.try_recv().unwrap();

    clock.advance(seconds(4));
    assert_eq!(
        (
            at_once(inline.get_with_async(1, pending())),
            handing_off.get(&1)
        ),
        (10, Some(10))
    );
    assert!(refreshes.try_recv().is_err());
    clock.advance(seconds(1));
    assert_eq!(
        (inline.get_with(1, || 11), handing_off.get(&1)),
        (11, Some(10))
    );
    refreshes.try_recv().unwrap().complete(11);
    assert_eq!(handing_off.peek(&1), Some(11));
}

#[test]
fn zero_is_refused() {
    let error = builder(9).max_wait(Duration::ZERO).try_build().unwrap_err();
    assert_eq!(error, ConfigError::ZeroMaxWait);
}
