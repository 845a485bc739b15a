//! Loads that are older than `max_wait`. Loom has no timers, so the next caller is what takes over.

use std::future::pending;
use std::pin::Pin;
use std::time::Duration;

use eldest::ManualClock;

use crate::support::Preemptions::{Any, AtMost};
use crate::support::{
    CheckedCache, Setup, Value, block_on, explore, in_each_policy, poll_once, yield_once,
};

const MAX_WAIT: Duration = Duration::from_secs(1);

type Call = Pin<Box<dyn Future<Output = Value> + Send>>;

fn impatient() -> (CheckedCache, ManualClock) {
    let clock = ManualClock::new();
    let setup = Setup::new(2).with(|settings| settings.max_wait(MAX_WAIT).clock(clock.clone()));
    (setup.empty(), clock)
}

/// A call for `a` that has been polled once.
fn begun(cache: &CheckedCache, load: impl Future<Output = Value> + Send + 'static) -> Call {
    let cache = cache.clone();
    let mut call: Call =
        Box::pin(
            async move { (cache.get_with_async('a', async { cache.make(load.await) })).await },
        );
    assert!(poll_once(&mut call).is_pending());
    call
}

async fn slowly(value: Value) -> Value {
    yield_once().await;
    value
}

in_each_policy!(a_waiter_of_a_hung_load_is_answered_by_the_next);
fn a_waiter_of_a_hung_load_is_answered_by_the_next() {
    explore(Any, &["got 2, 2: [a=2]"], || {
        let (cache, clock) = impatient();
        let (hung, waiter) = (begun(&cache, pending()), begun(&cache, pending()));
        clock.advance(MAX_WAIT);
        let (waited, next) = cache.race(|_| block_on(waiter), |cache| cache.load('a', 2));
        drop(hung);
        format!("got {waited}, {next}: {}", cache.finish())
    });
}

in_each_policy!(an_overdue_load_ends_as_the_next_caller_takes_over);
fn an_overdue_load_ends_as_the_next_caller_takes_over() {
    let outcomes = [
        "waiter got 1: [a=1]",
        "waiter got 1: [a=1], a=2 Conflict by 1",
        "waiter got 2: [a=2], a=1 Conflict by 2",
    ];
    explore(AtMost(4).or_under_frecency(3), &outcomes, || {
        let (cache, clock) = impatient();
        let (slow, waiter) = (begun(&cache, slowly(1)), begun(&cache, pending()));
        clock.advance(MAX_WAIT);
        cache.race(|_| block_on(slow), |cache| cache.load('a', 2));
        format!("waiter got {}: {}", block_on(waiter), cache.finish())
    });
}

in_each_policy!(an_overdue_load_against_a_removal_and_two_later_callers);
fn an_overdue_load_against_a_removal_and_two_later_callers() {
    let outcomes = [
        "[a=2], a=1 Removed",
        "[a=2], a=1 Conflict",
        "[a=2], a=1 Conflict by 2",
    ];
    explore(AtMost(3).or_under_frecency(2), &outcomes, || {
        let (cache, clock) = impatient();
        let slow = begun(&cache, slowly(1));
        clock.advance(MAX_WAIT);
        cache.race(
            |_| block_on(slow),
            |cache| {
                cache.remove(&'a');
                let calls = [begun(cache, slowly(2)), begun(cache, pending())];
                assert_eq!(calls.map(block_on), [2, 2]);
            },
        );
        cache.finish().to_string()
    });
}
