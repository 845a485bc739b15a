//! `iter` and `retain_keys`.

use std::cell::Cell;
use std::task::Poll::Ready;

use super::support::{
    Hashing, builder, builder_with, in_each_policy, keys, later, logged, poll, seconds, sorted,
    started,
};
use crate::{Cause, ManualClock};

in_each_policy!(iter_yields_the_live_entries_and_changes_no_order_or_counter);
fn iter_yields_the_live_entries_and_changes_no_order_or_counter() {
    for (hashing, len) in [(Hashing::Spread, 3000), (Hashing::Colliding, 200)] {
        let clock = ManualClock::new();
        let cache = builder_with::<u64, u64>(9999, hashing)
            .clock(clock.clone())
            .build();
        assert_eq!(cache.iter().next(), None);
        cache.extend((0..len).map(|key| (key, key)));
        cache.put_with_ttl(len, 0, seconds(1));
        let _pinned = cache.pin(&0);
        clock.advance(seconds(1));
        let before = (cache.snapshot(), cache.stats());
        assert_eq!(sorted(&cache), Vec::from_iter((0..len).zip(0..)));
        assert_eq!((cache.snapshot(), cache.stats()), before);
    }
}

in_each_policy!(an_entry_that_stays_comes_once_however_the_cache_changes);
fn an_entry_that_stays_comes_once_however_the_cache_changes() {
    let cache = builder(99_999).shards(2).build();
    cache.extend((0..1000).map(|key| (key, 0)));
    let (mut seen, mut random) = (Vec::new(), fastrand::Rng::with_seed(1));
    for (key, _) in cache.iter().filter(|&(key, _)| key < 1000) {
        seen.push(key);
        cache.put(key, 1);
        cache.get(&random.u64(..1000));
        match seen.len() % 200 {
            30 => cache.extend((1000..5000).map(|key| (key, 0))),
            130 => cache.retain_keys(|&key| key < 1000),
            _ => {}
        }
    }
    assert_eq!(sorted(seen), Vec::from_iter(0..1000));
}

in_each_policy!(iter_copies_a_bounded_batch_at_a_time);
fn iter_copies_a_bounded_batch_at_a_time() {
    thread_local!(static CLONES: Cell<u64> = const { Cell::new(0) });
    struct Counted;
    impl Clone for Counted {
        fn clone(&self) -> Self {
            CLONES.set(CLONES.get() + 1);
            Self
        }
    }
    let cache = builder_with(5000, Hashing::Spread).shards(1).build();
    cache.extend((0..5000).map(|key| (key, Counted)));
    let most = cache.iter().map(|_| CLONES.take()).max().unwrap();
    assert!((1..128).contains(&most), "{most}");
}

in_each_policy!(retain_keys_overtakes_only_the_loads_that_it_rejects);
fn retain_keys_overtakes_only_the_loads_that_it_rejects() {
    let (cache, log) = logged(builder(9));
    cache.extend([(1, 10), (2, 20)]);
    let mut loads = [3, 4].map(|key| started(cache.get_with_async(key, later(key * 10))));
    cache.retain_keys(|key| !cache.is_locked() && key % 2 == 0);
    assert_eq!(loads.each_mut().map(poll), [Ready(30), Ready(40)]);
    assert_eq!(sorted(keys(&cache)), [2, 4]);
    assert_eq!(
        log.take(),
        [
            (Cause::Removed, 1, 10, None),
            (Cause::Conflict, 3, 30, None)
        ]
    );
    cache.validate();
}

in_each_policy!(retain_keys_removes_a_load_that_lands_while_its_key_is_judged);
fn retain_keys_removes_a_load_that_lands_while_its_key_is_judged() {
    let cache = builder(9).build();
    let mut load = started(cache.get_with_async(1, later(10)));
    cache.retain_keys(|_| poll(&mut load).is_pending());
    assert_eq!((cache.stats().loads, cache.len()), (1, 0));
}
