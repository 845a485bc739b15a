//! Expiry, beyond what the property tests compare with the reference.

use std::sync::Mutex;
use std::time::Duration;

use super::support::{builder, in_each_policy, keys, logged, seconds, sorted};
use crate::{Cause, Clock, ManualClock, Recency};

in_each_policy!(the_system_clock_expires_entries);
fn the_system_clock_expires_entries() {
    let cache = builder(9).time_to_live(seconds(3600)).build();
    cache.put(1, 1);
    cache.put_with_ttl(2, 2, Duration::from_nanos(1));
    let start = std::time::Instant::now();
    while start.elapsed().is_zero() {}
    assert_eq!((cache.get(&1), cache.get(&2)), (Some(1), None));
}

in_each_policy!(a_cache_without_lifetimes_never_reads_the_clock);
fn a_cache_without_lifetimes_never_reads_the_clock() {
    struct Broken;
    impl Clock for Broken {
        fn now(&self) -> Duration {
            unreachable!()
        }
    }
    let cache = builder(1).allow_zero().clock(Broken).build();
    cache.put(1, 1);
    let pinned = cache.pin(&1);
    cache.update(&1, |_| ());
    cache.read(&1, |_| ());
    cache.resize(0);
    drop(pinned);
    cache.resize(1);
    cache
        .lookup(&1)
        .reload_if(|_| true)
        .or_load_optional(|| None);
    cache.retain_keys(|_| true);
    assert_eq!((cache.iter().next(), cache.peek_eldest()), (None, None));
    assert_eq!(
        (
            cache.get_with(2, || 2),
            cache.get(&2),
            cache.remove_expired()
        ),
        (2, Some(2), 0)
    );
}

in_each_policy!(a_loaded_value_can_set_its_own_time_to_live_from_when_it_arrives);
fn a_loaded_value_can_set_its_own_time_to_live_from_when_it_arrives() {
    let clock = ManualClock::new();
    let cache = builder(9)
        .time_to_live(seconds(5))
        .time_to_live_of(|_, &value| (value > 0).then(|| seconds(value)))
        .clock(clock.clone())
        .build();
    cache.get_with(1, || (clock.advance(seconds(100)), 10).1);
    cache.get_with(2, || 0);
    cache.put_with_ttl(3, 1, seconds(11));
    for (wait, left) in [(4, &[1, 2, 3][..]), (1, &[1, 3]), (5, &[3]), (1, &[])] {
        clock.advance(seconds(wait));
        assert_eq!(sorted(keys(&cache)), left);
    }
}

in_each_policy!(each_call_cleans_up_a_bounded_amount_and_remove_expired_does_the_rest);
fn each_call_cleans_up_a_bounded_amount_and_remove_expired_does_the_rest() {
    let clock = ManualClock::new();
    let (cache, log) = logged(builder(1000).time_to_live(seconds(1)).clock(clock.clone()));
    cache.extend((0..1000).map(|key| (key, 0)));
    clock.advance(seconds(1));
    let calls: [&dyn Fn(); 9] = [
        &|| _ = cache.get(&5000),
        &|| _ = cache.put(5000, 0),
        &|| _ = cache.get_with(5000, || 0),
        &|| _ = cache.read(&5000, |_| ()),
        &|| _ = cache.update(&5000, |_| ()),
        &|| _ = cache.pin(&5000),
        &|| _ = cache.remove(&5000),
        &|| _ = cache.lookup(&5000).or_load_optional(|| None),
        &|| _ = cache.try_get_with(5000, || Err(())),
    ];
    for call in calls {
        call();
        let expired = log
            .take()
            .iter()
            .filter(|event| event.0 == Cause::Expired)
            .count();
        assert!((1..=5).contains(&expired), "{expired}");
    }
    let left = cache.len();
    assert_eq!((cache.remove_expired(), cache.len()), (left, 0));
    assert_eq!(
        (cache.stats().expirations, cache.eviction_count()),
        (1000, 0)
    );
}

#[test]
fn under_slack_an_expired_entry_in_any_shard_goes_before_a_live_one() {
    let clock = ManualClock::new();
    let (cache, log) = logged(builder(4000).recency(Recency::Relaxed).clock(clock.clone()));
    cache.extend((0..3999).map(|key| (key, 0)));
    for key in 5000..5020 {
        cache.put_with_ttl(key, 0, seconds(1));
        clock.advance(seconds(1));
        log.take();
        cache.put(key + 1000, 0);
        assert_eq!(log.take(), [(Cause::Expired, key, 0, None)]);
    }
}

#[test]
fn slack_never_shortens_the_time_to_idle() {
    let clock = ManualClock::new();
    let cache = builder(4000)
        .recency(Recency::Relaxed)
        .time_to_idle(seconds(10));
    let cache = cache.clock(clock.clone()).build();
    cache.extend((0..4000).map(|key| (key, 0)));
    clock.advance(seconds(9));
    cache.get(&3990);
    assert_ne!(keys(&cache).last(), Some(&3990), "too young to be relinked");
    clock.advance(seconds(9));
    assert_eq!(keys(&cache), [3990]);
}

in_each_policy!(a_clock_that_steps_back_does_not_revive_an_entry);
fn a_clock_that_steps_back_does_not_revive_an_entry() {
    struct Script(Mutex<std::array::IntoIter<u64, 3>>);
    impl Clock for Script {
        fn now(&self) -> Duration {
            seconds(self.0.lock().unwrap().next().unwrap())
        }
    }
    let cache = builder(9)
        .time_to_live(seconds(5))
        .clock(Script([0, 5, 1].into_iter().into()))
        .build();
    cache.put(1, 1);
    assert_eq!((cache.peek(&1), cache.peek(&1)), (None, None));
}

in_each_policy!(set_ttl_reaches_an_entry_that_is_read_without_the_lock_and_is_no_use);
fn set_ttl_reaches_an_entry_that_is_read_without_the_lock_and_is_no_use() {
    let clock = ManualClock::new();
    let cache = builder(9).clock(clock.clone()).build();
    clock.advance(seconds(100));
    cache.extend([(1, 10), (2, 20)]);
    [1, 1, 1, 2].into_iter().for_each(|key| _ = cache.get(&key));
    let before = (cache.snapshot(), cache.stats());
    assert_eq!(cache.expires_in(&1), Some(std::time::Duration::MAX));
    assert!(cache.set_ttl(&1, seconds(5)) && !cache.set_ttl(&3, seconds(5)));
    assert_eq!((cache.snapshot(), cache.stats()), before);
    clock.advance(seconds(5));
    assert_eq!((cache.peek(&1), cache.expires_in(&1)), (None, None));
    assert!(!cache.set_ttl(&1, seconds(5)));
    assert_eq!(cache.remove_expired(), 1);
}
