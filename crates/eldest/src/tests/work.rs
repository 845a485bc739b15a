//! No call's work grows with the entries. In tests the engine counts a step each time that it
//! follows a link or reads a mark or a deadline.

use std::cell::Cell;

use super::support::{Cache, builder, in_each_policy, request, seconds, zipf};
use crate::ManualClock;

thread_local!(static STEPS: Cell<u64> = const { Cell::new(0) });

pub(crate) fn step() {
    STEPS.set(STEPS.get() + 1);
}

const LEN: u64 = 20_000;

/// Some ten times fewer than a pass over one shard would take.
const FEW: std::ops::Range<u64> = 1..LEN / 8 / 10;

fn steps<R>(call: impl FnOnce() -> R) -> u64 {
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
