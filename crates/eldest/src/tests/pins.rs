//! Pinned entries.

use std::thread;

use super::support::{Cache, builder, in_each_policy, keys, logged, seconds, sorted};
use crate::{Cause, ManualClock};

in_each_policy!(a_pinned_entry_counts_but_stays_until_its_last_guard_is_dropped);
fn a_pinned_entry_counts_but_stays_until_its_last_guard_is_dropped() {
    let cache = builder(3).build();
    cache.put(1, 10);
    let [first, second] = [(); 2].map(|()| cache.pin(&1).unwrap());
    assert!(cache.pin(&2).is_none());
    assert_eq!((cache.hit_count(), cache.miss_count()), (2, 1));
    thread::spawn(move || assert_eq!(*first, 10))
        .join()
        .unwrap();

    cache.extend((2..100).map(|key| (key, 0)));
    assert_eq!((cache.size(), cache.peek(&1)), (3, Some(10)));
    cache.trim_to_size(0);
    assert_eq!(
        (cache.peek_eldest(), cache.pop_eldest(), keys(&cache)),
        (None, None, vec![1])
    );
    drop(second);
    assert_eq!(cache.pop_eldest(), Some((1, 10)));
    cache.validate();
}

#[test]
fn an_unpinned_entry_becomes_the_newest() {
    let cache = builder(9).build();
    cache.put(1, 0);
    let pinned = cache.pin(&1);
    cache.extend([(2, 0), (3, 0)]);
    drop(pinned);
    assert_eq!(keys(&cache), [2, 3, 1]);
}

in_each_policy!(a_guard_outlives_its_entry_and_has_no_hold_on_the_next);
fn a_guard_outlives_its_entry_and_has_no_hold_on_the_next() {
    type Removal = fn(&Cache, &ManualClock);
    let removals: [(Removal, Cause); 5] = [
        (|cache, _| _ = cache.remove(&1), Cause::Removed),
        (|cache, _| cache.retain_keys(|_| false), Cause::Removed),
        (|cache, _| _ = cache.put(1, 11), Cause::Replaced),
        (|cache, _| cache.evict_all(), Cause::Evicted),
        (|_, clock| clock.advance(seconds(1)), Cause::Expired),
    ];
    for (remove, cause) in removals {
        let clock = ManualClock::new();
        let (cache, log) = logged(builder(9).time_to_live(seconds(1)).clock(clock.clone()));
        cache.put(1, 10);
        let old = cache.pin(&1).unwrap();
        remove(&cache, &clock);
        cache.put(1, 12);
        assert_eq!((log.take()[0].0, *old), (cause, 10));
        assert_eq!(cache.peek_eldest(), Some((1, 12)));
        let new = cache.pin(&1).unwrap();
        drop(old);
        assert_eq!(cache.peek_eldest(), None);
        cache.validate();
        drop(cache);
        assert_eq!(*new, 12);
    }
}

in_each_policy!(evict_all_chases_what_its_listener_puts_and_pins);
fn evict_all_chases_what_its_listener_puts_and_pins() {
    let cache = builder(99)
        .entry_removed(|cache, removal| {
            if *removal.key < 30 {
                cache.put(removal.key + 10, 0);
                std::mem::forget(cache.pin(&(removal.key + 10)));
            }
        })
        .build();
    cache.extend((0..10).map(|key| (key, 0)));
    cache.evict_all();
    assert_eq!((cache.len(), cache.eviction_count()), (0, 40));
    cache.validate();
}

in_each_policy!(if_pins_leave_no_room_only_the_new_entry_is_evicted);
fn if_pins_leave_no_room_only_the_new_entry_is_evicted() {
    // A deadline that has passed might have made room, so the new entry is turned away later.
    for expired in [0, 20] {
        let writes: [fn(&Cache); 4] = [
            |cache| _ = cache.put(3, 5),
            |cache| _ = cache.get_with(3, || 5),
            |cache| _ = cache.atomically(|entries| entries.put(3, 5)),
            |cache| _ = cache.update(&3, |size| *size = 5),
        ];
        for (number, write) in writes.into_iter().enumerate() {
            let clock = ManualClock::new();
            let (cache, log) = logged(builder(10).size_of(|_, &size| size).clock(clock.clone()));
            cache.extend(
                [(1, 6), (2, 2)]
                    .into_iter()
                    .chain((number == 3).then_some((3, 1))),
            );
            (10..10 + expired).for_each(|key| _ = cache.put_with_ttl(key, 0, seconds(1)));
            let _pinned = cache.pin(&1);
            clock.advance(seconds(1));
            write(&cache);
            let mut events = log.take();
            events.retain(|event| event.0 != Cause::Expired);
            assert_eq!(events, [(Cause::Evicted, 3, 5, None)]);
            cache.validate();
        }
    }
}

in_each_policy!(pins_can_use_up_max_entries);
fn pins_can_use_up_max_entries() {
    let cache = builder(10).size_of(|_, _| 0).max_entries(2).build();
    cache.extend([(1, 0), (2, 0)]);
    let _pinned = [1, 2].map(|key| cache.pin(&key));
    cache.put(3, 0);
    assert_eq!(sorted(keys(&cache)), [1, 2]);
}

in_each_policy!(a_pin_that_has_expired_keeps_no_new_entry_out);
fn a_pin_that_has_expired_keeps_no_new_entry_out() {
    let writes: [fn(&Cache); 4] = [
        |cache| _ = cache.put(3, 5),
        |cache| _ = cache.put(2, 5),
        |cache| _ = cache.atomically(|entries| entries.put(3, 5)),
        |cache| _ = cache.update(&2, |size| *size = 5),
    ];
    for write in writes {
        let clock = ManualClock::new();
        let cache = builder(10)
            .size_of(|_, &size| size)
            .clock(clock.clone())
            .build();
        cache.put_with_ttl(1, 9, seconds(1));
        cache.put(2, 1);
        let _pinned = cache.pin(&1);
        clock.advance(seconds(1));
        write(&cache);
        assert_eq!((cache.eviction_count(), cache.stats().expirations), (0, 1));
        cache.validate();
    }
}

in_each_policy!(dropping_a_guard_trims_what_resize_or_update_could_not);
fn dropping_a_guard_trims_what_resize_or_update_could_not() {
    let squeezes: [fn(&Cache); 2] = [
        |cache| cache.resize(5),
        |cache| _ = cache.update(&1, |size| *size = 8),
    ];
    for squeeze in squeezes {
        let cache = builder(10).size_of(|_, &size| size).build();
        cache.extend([(1, 4), (2, 4), (3, 1)]);
        let [_first, second] = [1, 2].map(|key| cache.pin(&key));
        squeeze(&cache);
        cache.put(4, 1);
        assert!(cache.size() > cache.max_size() && sorted(keys(&cache)) == [1, 2]);
        drop(second);
        assert!(cache.size() <= cache.max_size() && keys(&cache) == [1]);
        cache.validate();
    }
}

in_each_policy!(the_trim_after_a_guard_takes_what_has_expired_first);
fn the_trim_after_a_guard_takes_what_has_expired_first() {
    let clock = ManualClock::new();
    let (cache, log) = logged(builder(2).clock(clock.clone()));
    cache.put_with_ttl(1, 10, seconds(1));
    cache.put(2, 20);
    let [_first, second] = [1, 2].map(|key| cache.pin(&key));
    cache.resize(1);
    clock.advance(seconds(1));
    drop(second);
    assert_eq!(
        (log.take(), keys(&cache)),
        (vec![(Cause::Expired, 1, 10, None)], vec![2])
    );
}

in_each_policy!(a_guard_can_be_dropped_under_the_caches_own_lock);
fn a_guard_can_be_dropped_under_the_caches_own_lock() {
    for way in 0..3 {
        let cache = builder(2).build();
        cache.extend([(1, 0), (2, 0)]);
        let [_first, second] = [1, 2].map(|key| cache.pin(&key));
        cache.resize(1);
        match way {
            0 => cache.atomically(|_| drop(second)),
            1 => cache.read(&1, |_| drop(second)).unwrap(),
            _ => cache.update(&1, |_| drop(second)).unwrap(),
        }
        assert_eq!(keys(&cache), [1]);
    }
}

in_each_policy!(pins_survive_a_shard_that_grows_and_shrinks);
fn pins_survive_a_shard_that_grows_and_shrinks() {
    let cache = builder(5000).shards(2).build();
    let pin = |key: u64| {
        (
            cache.put(key, key),
            key.is_multiple_of(100).then(|| cache.pin(&key)),
        )
            .1
    };
    let guards = Vec::from_iter((0..5000).map(pin));
    cache.resize(50);
    assert_eq!(sorted(keys(&cache)), Vec::from_iter((0..5000).step_by(100)));
    cache.validate();
    drop(guards);
    cache.trim_to_size(0);
    assert!(cache.is_empty());
}
