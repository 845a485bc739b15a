//! `read`, `update` and `peek_eldest`.

use std::task::Poll::Ready;

use super::support::{
    Hashing, builder, builder_with, in_each_policy, keys, later, logged, panic_message, poll,
    request, seconds, started, zipf,
};
use crate::{Cause, ManualClock};

in_each_policy!(read_and_update_clone_nothing);
fn read_and_update_clone_nothing() {
    struct Unique(u64);
    impl Clone for Unique {
        fn clone(&self) -> Self {
            unreachable!()
        }
    }
    let cache = builder_with(9, Hashing::Spread).build();
    cache.put(1, Unique(10));
    assert_eq!(cache.update(&1, |value| value.0 += 1), Some(()));
    assert_eq!(cache.update(&2, |value| value.0 += 1), None);
    assert_eq!(
        [1, 2].map(|key| cache.read(&key, |value| value.0)),
        [Some(11), None]
    );
    let stats = cache.stats();
    assert_eq!((stats.hits, stats.misses, stats.puts), (1, 1, 1));
}

in_each_policy!(update_measures_again_and_trims_with_no_notification_of_its_own);
fn update_measures_again_and_trims_with_no_notification_of_its_own() {
    let (cache, log) = logged(builder(10).size_of(|_, &size| size));
    cache.extend([(1, 2), (2, 2)]);
    cache.update(&1, |size| *size = 8);
    assert_eq!((cache.size(), log.take()), (10, vec![]));
    cache.update(&1, |size| *size = 9);
    assert_eq!(
        (cache.size(), log.take()),
        (9, vec![(Cause::Evicted, 2, 2, None)])
    );
}

in_each_policy!(an_update_that_panics_is_measured_as_it_was_left);
fn an_update_that_panics_is_measured_as_it_was_left() {
    let cache = builder(10).size_of(|_, &size| size).build();
    cache.extend([(1, 2), (2, 2)]);
    let change = |size: &mut u64| {
        *size = 9;
        panic!("halfway")
    };
    assert_eq!(panic_message(|| cache.update(&1, change)), "halfway");
    assert_eq!((cache.size(), cache.snapshot()), (9, vec![(1, 9)]));
}

in_each_policy!(update_keeps_the_time_to_live_and_restarts_the_time_to_idle);
fn update_keeps_the_time_to_live_and_restarts_the_time_to_idle() {
    let clock = ManualClock::new();
    let cache = builder(9)
        .time_to_live(seconds(10))
        .time_to_idle(seconds(3));
    let cache = cache.clock(clock.clone()).build();
    cache.put(1, 0);
    let updates = (0..9).map_while(|_| {
        clock.advance(seconds(2));
        cache.update(&1, |count| *count += 1)
    });
    assert_eq!(updates.count(), 4);
}

in_each_policy!(update_overtakes_a_reload);
fn update_overtakes_a_reload() {
    let cache = builder(9).build();
    cache.put(1, 10);
    let mut reload = started(cache.lookup(&1).reload_if(|_| true).or_load_async(later(0)));
    cache.update(&1, |value| *value += 1);
    assert_eq!(
        (poll(&mut reload).map(|found| found.value), cache.peek(&1)),
        (Ready(0), Some(11))
    );
}

in_each_policy!(peek_eldest_names_the_next_victim_and_changes_nothing);
fn peek_eldest_names_the_next_victim_and_changes_nothing() {
    let [cache, twin] = [(); 2].map(|()| builder(200).build());
    for key in zipf(1000, 1).take(3000) {
        let _ = cache.peek_eldest();
        request(&cache, key);
        request(&twin, key);
    }
    assert_eq!(
        (cache.snapshot(), cache.stats()),
        (twin.snapshot(), twin.stats())
    );
    while let Some(eldest) = cache.peek_eldest() {
        match cache.len() % 2 {
            0 => assert_eq!(cache.pop_eldest(), Some(eldest)),
            _ => cache.trim_to_size(cache.size() - 1),
        }
        assert!(!cache.contains_key(&eldest.0));
    }
    assert!(cache.is_empty());
}

in_each_policy!(peek_eldest_passes_over_what_has_expired);
fn peek_eldest_passes_over_what_has_expired() {
    let clock = ManualClock::new();
    let (cache, log) = logged(builder(99).clock(clock.clone()));
    (0..50).for_each(|key| _ = cache.put_with_ttl(key, 0, seconds(1)));
    cache.put(50, 5);
    clock.advance(seconds(1));
    assert_eq!((cache.peek_eldest(), log.take()), (Some((50, 5)), vec![]));
    assert_eq!((cache.pop_eldest(), keys(&cache)), (Some((50, 5)), vec![]));
    cache.validate();
}
