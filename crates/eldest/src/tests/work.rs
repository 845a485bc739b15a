//! No call's work grows with the entries. In tests the engine counts a step each time that it
//! follows a link or reads a mark or a deadline.

use std::cell::Cell;

use super::support::{Cache, builder, in_each_policy, request, seconds, zipf};
use crate::ManualClock;

thread_local!(static STEPS: Cell<u64> = const { Cell::new(0) });

pub(crate) fn step() {
    STEPS.set(STEPS.get() + 1);
}

thread_local!(static MOST_IN_ONE_HOLD: Cell<u64> = const { Cell::new(0) });

/// The engine has let go of its locks in the middle of a long call.
pub(crate) fn pause() {
    MOST_IN_ONE_HOLD.set(MOST_IN_ONE_HOLD.get().max(STEPS.take()));
}

const LEN: u64 = 20_000;

/// Some ten times fewer than a pass over one shard would take.
const FEW: std::ops::Range<u64> = 1..LEN / 8 / 10;

pub(super) fn steps<R>(call: impl FnOnce() -> R) -> u64 {
    STEPS.set(0);
    call();
    STEPS.get()
}

fn filled(cache: Cache) -> Cache {
    cache.extend((0..LEN).map(|key| (key, 0)));
    cache
}

in_each_policy!(a_put_does_not_catch_up_on_postponed_deadlines);
fn a_put_does_not_catch_up_on_postponed_deadlines() {
    let clock = ManualClock::new();
    let cache = filled(
        builder(LEN)
            .time_to_idle(seconds(60))
            .clock(clock.clone())
            .build(),
    );
    clock.advance(seconds(50));
    assert!((0..LEN).all(|key| cache.get(&key).is_some()));
    // The second time, all have expired.
    for wait in [11, 60] {
        clock.advance(seconds(wait));
        let steps = steps(|| cache.put(LEN + wait, 0));
        assert!(FEW.contains(&steps), "{steps}");
    }
}

in_each_policy!(an_eviction_passes_over_no_pins);
fn an_eviction_passes_over_no_pins() {
    let cache = filled(builder(LEN).build());
    let _guards = Vec::from_iter((0..LEN - 3).map(|key| cache.pin(&key)));
    for key in LEN..LEN + 100 {
        let steps = [steps(|| cache.put(key, 0)), steps(|| cache.peek_eldest())];
        assert!(steps.iter().all(|steps| FEW.contains(steps)), "{steps:?}");
    }
    assert_eq!(cache.eviction_count(), 100);
}

in_each_policy!(no_call_on_a_full_cache_takes_more_than_a_few_steps);
fn no_call_on_a_full_cache_takes_more_than_a_few_steps() {
    let cache = filled(builder(LEN).build());
    // Lets each shard reach the length at which it stays.
    (LEN..2 * LEN).for_each(|key| request(&cache, key));
    // A clock hand would have to pass over all of these.
    (0..2 * LEN).for_each(|key| _ = cache.get(&key));
    let evicted = cache.eviction_count();
    let keys = (0..LEN).zip(zipf(4 * LEN as usize, 1));
    let costs = keys.map(|(call, key)| match call % 50 {
        0 => steps(|| cache.pop_eldest()),
        1 => steps(|| cache.remove(&key)),
        2 => steps(|| cache.pin(&key)),
        _ => steps(|| cache.get_with(key, || 0)),
    });
    let most = costs.max().unwrap();
    assert!(FEW.contains(&most), "{most}");
    assert!(cache.eviction_count() > evicted + 1000);
}

in_each_policy!(finding_the_eldest_behind_many_expired_entries_lets_go_of_the_locks);
fn finding_the_eldest_behind_many_expired_entries_lets_go_of_the_locks() {
    let clock = ManualClock::new();
    let cache = builder(4 * LEN).clock(clock.clone()).build();
    (0..3 * LEN).for_each(|key| _ = cache.put_with_ttl(key, 0, seconds(1)));
    cache.put(u64::MAX, 1);
    clock.advance(seconds(1));
    let last = steps(|| assert_eq!(cache.peek_eldest(), Some((u64::MAX, 1))));
    // Passing them all under one hold would take over 3 * LEN.
    assert!(MOST_IN_ONE_HOLD.get().max(last) < LEN);
    assert_eq!(cache.len() as u64, 3 * LEN + 1);
    assert_eq!((cache.pop_eldest(), cache.len()), (Some((u64::MAX, 1)), 0));
}
