//! Listeners that call the cache: they neither nest without end nor wait for their own thread.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use super::support::{
    Cache, Hashing, at_once, builder, builder_with, in_each_policy, later, on_a_small_stack,
    seconds, started,
};
use crate::{Cause, LruCache, ManualClock, Op};

/// What a listener does, given the key after the one that it heard of.
type Reaction = fn(&Cache, u64);

/// A full cache, and a count of its notifications.
fn reacting(len: u64, clock: &ManualClock, reaction: Reaction) -> (Cache, Arc<AtomicU64>) {
    let heard = Arc::new(AtomicU64::new(0));
    let count = heard.clone();
    let cache = builder(len)
        .time_to_live(seconds(1))
        .clock(clock.clone())
        .entry_removed(move |cache, removal| {
            if count.fetch_add(1, Relaxed) < len {
                reaction(cache, removal.key + 1);
            }
        })
        .build();
    cache.extend((0..len).map(|key| (key, 0)));
    (cache, heard)
}

in_each_policy!(a_listener_that_hears_of_an_expiry_sets_off_no_more);
fn a_listener_that_hears_of_an_expiry_sets_off_no_more() {
    let reactions: [Reaction; 9] = [
        |cache, key| _ = cache.get(&key),
        |cache, key| _ = cache.remove(&key),
        |cache, key| _ = cache.read(&key, |_| ()),
        |cache, key| _ = cache.update(&key, |_| ()),
        |cache, key| _ = cache.pin(&key),
        |cache, key| _ = cache.compute(key, |_| Op::Remove),
        |cache, key| _ = cache.atomically(|entries| entries.remove(&key)),
        |cache, key| _ = cache.lookup(&key).or_load_optional(|| None),
        |cache, key| _ = cache.try_get_with(key, || Err(())),
    ];
    for (number, reaction) in reactions.into_iter().enumerate() {
        on_a_small_stack(move || {
            let (len, clock) = (if number < 2 { 20_000 } else { 1000 }, ManualClock::new());
            let (cache, heard) = reacting(len, &clock, reaction);
            clock.advance(seconds(1));
            assert_eq!(cache.get(&0), None);
            assert!((1..=5).contains(&heard.load(Relaxed)), "reaction {number}");
            cache.remove_expired();
            assert_eq!((cache.len(), heard.load(Relaxed)), (0, len));
            cache.validate();
        });
    }
}

in_each_policy!(a_chain_of_removals_as_long_as_the_cache_fits_a_small_stack);
fn a_chain_of_removals_as_long_as_the_cache_fits_a_small_stack() {
    const LEN: u64 = 2000;
    let reactions: [Reaction; 9] = [
        |cache, key| _ = cache.remove(&key),
        |cache, key| _ = cache.put(key, 1),
        |cache, key| _ = cache.put(key + LEN, 1),
        |cache, key| _ = cache.get_with(key + LEN, || 1),
        |cache, key| {
            _ = at_once(
                cache
                    .lookup(&key)
                    .reload_if(|_| true)
                    .or_load_async(async { 1 }),
            )
        },
        |cache, key| _ = cache.atomically(|entries| entries.remove(&key)),
        |cache, _| _ = cache.pop_eldest(),
        |cache, _| cache.trim_to_size(0),
        |cache, _| cache.evict_all(),
    ];
    for (number, reaction) in reactions.into_iter().enumerate() {
        for wait in [0, 1] {
            on_a_small_stack(move || {
                let clock = ManualClock::new();
                let (cache, heard) = reacting(LEN, &clock, reaction);
                clock.advance(seconds(wait));
                cache.put(0, 1);
                cache.remove_expired();
                let (stats, heard) = (cache.stats(), heard.load(Relaxed));
                assert!(heard >= LEN, "reaction {number}: {heard}");
                assert_eq!(heard + stats.len, stats.puts + stats.loads);
                cache.validate();
            });
        }
    }
}

in_each_policy!(a_chain_of_destructors_fits_a_small_stack);
fn a_chain_of_destructors_fits_a_small_stack() {
    struct RemovesNext(u64, LruCache<u64, Arc<RemovesNext>, Hashing>);
    impl Drop for RemovesNext {
        fn drop(&mut self) {
            self.1.compute(self.0 + 1, |_| Op::Remove);
        }
    }
    on_a_small_stack(|| {
        let cache = builder_with(3000, Hashing::Spread).build();
        cache.extend((0..3000).map(|key| (key, Arc::new(RemovesNext(key, cache.clone())))));
        cache.remove(&0);
        assert!(cache.is_empty());
    });
}

in_each_policy!(reports_nest_sixteen_deep_and_then_wait_their_turn);
fn reports_nest_sixteen_deep_and_then_wait_their_turn() {
    let returns = Arc::new(Mutex::new(Vec::new()));
    let log = returns.clone();
    let cache = builder(99)
        .entry_removed(move |cache, removal| {
            let next = removal.key + 1;
            assert_eq!(cache.remove(&next), (next < 20).then_some(next));
            log.lock().unwrap().push(*removal.key);
        })
        .build();
    cache.extend((0..20).map(|key| (key, key)));
    cache.remove(&0);
    let expected = Vec::from_iter((16..20).chain((0..16).rev()));
    assert_eq!(*returns.lock().unwrap(), expected);
}

in_each_policy!(a_listener_inside_a_loader_overtakes_that_load);
fn a_listener_inside_a_loader_overtakes_that_load() {
    let loads: [fn(&Cache) -> u64; 4] = [
        |cache| cache.get_with(1, || cache.remove(&9).unwrap()),
        |cache| cache.get_with(1, || cache.get_with(2, || cache.remove(&9).unwrap())),
        |cache| at_once(cache.get_with_async(1, async { cache.remove(&9).unwrap() })),
        |cache| cache.get_all_with([1], |_| [(1, cache.remove(&9).unwrap())])[&1],
    ];
    for load in loads {
        on_a_small_stack(move || {
            let cache = loading_on_removal(&ManualClock::new());
            assert_eq!((load(&cache), cache.peek(&1)), (90, Some(5)));
            cache.validate();
        });
    }
}

/// Holds 9 for a second. When that goes, its listener loads 1 as 5.
fn loading_on_removal(clock: &ManualClock) -> Cache {
    let cache = builder(9)
        .clock(clock.clone())
        .entry_removed(|cache, removal| {
            if removal.cause != Cause::Conflict {
                assert_eq!(at_once(cache.get_with_async(1, async { 5 })), 5);
            }
        });
    let cache = cache.build();
    cache.put_with_ttl(9, 90, seconds(1));
    cache
}

in_each_policy!(a_listener_does_not_wait_for_a_load_that_its_thread_is_dropping);
fn a_listener_does_not_wait_for_a_load_that_its_thread_is_dropping() {
    struct RemovesOnDrop<'a>(&'a Cache);
    impl Drop for RemovesOnDrop<'_> {
        fn drop(&mut self) {
            self.0.remove(&9);
        }
    }
    async fn load<T>(cache: &Cache, output: T) -> T {
        let _guard = RemovesOnDrop(cache);
        later(output).await
    }
    let drops: [fn(&Cache, &ManualClock); 3] = [
        |cache, _| drop(started(cache.get_with_async(1, load(cache, 0)))),
        |cache, _| drop(started(cache.get_all_with_async([1], |_| load(cache, [])))),
        |cache, clock| {
            cache.put(2, 0);
            let leader = started(cache.get_with_async(1, later(0)));
            clock.advance(seconds(1));
            cache.read(&2, |_| drop(leader));
        },
    ];
    for drop_a_load in drops {
        let clock = ManualClock::new();
        let cache = loading_on_removal(&clock);
        drop_a_load(&cache, &clock);
        assert_eq!(cache.peek(&1), Some(5));
        cache.validate();
    }
}
