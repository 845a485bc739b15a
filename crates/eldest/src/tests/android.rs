//! The parts of the Android contract that scripts cannot express.

use std::hash::{BuildHasherDefault, Hasher};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread;

use super::support::{
    Hashing, builder, builder_with, in_each_policy, keys, logged, panic_message, sorted,
};
use crate::{Cause, ConfigError, LruCache, Op, Recency};

#[test]
fn bad_settings_are_refused_by_name() {
    assert_eq!(
        builder(0).try_build().unwrap_err(),
        ConfigError::ZeroMaxSize
    );
    for shards in [0, 1025, usize::MAX] {
        let error = builder(1).shards(shards).try_build().unwrap_err();
        assert_eq!(
            error.to_string(),
            format!("shards must be from 1 to 1024, not {shards}")
        );
    }
    let error = builder(1).refresher(drop).try_build().unwrap_err();
    assert_eq!(error, ConfigError::RefresherWithoutInterval);
    assert!(panic_message(|| LruCache::<u8, u8>::new(0)).contains("max_size"));

    let cache = builder(5).shards(3).build();
    assert!(panic_message(|| cache.resize(0)).contains("max_size"));
    assert_eq!(cache.try_resize(0), Err(ConfigError::ZeroMaxSize));
    assert_eq!(cache.max_size(), 5);
}

#[test]
fn borrowed_keys_find_and_create() {
    let strings = LruCache::<String, usize>::builder(9)
        .create(|_, key| Some(key.len()))
        .build();
    assert_eq!(strings.get_if_present("four"), None);
    assert_eq!(strings.get("four"), Some(4));
    assert_eq!(strings.remove("four"), Some(4));

    let shared = LruCache::<Arc<str>, usize>::builder(9)
        .create(|_, key| Some(key.len()))
        .build();
    assert_eq!(shared.get("abc"), Some(3));
    assert!(shared.contains_key("abc"));
}

#[test]
fn insertion_order_ignores_hits_and_replacements() {
    let order = |recency| {
        let cache = builder(99).recency(recency).build();
        cache.extend((0..10).map(|key| (key, key)));
        cache.get(&3);
        cache.extend([(4, 0), (10, 0)]);
        keys(&cache)
    };
    assert_eq!(order(Recency::Insertion), Vec::from_iter(0..=10));
    assert_eq!(order(Recency::Adaptive), [0, 1, 2, 5, 6, 7, 8, 9, 3, 4, 10]);
}

in_each_policy!(sizes_whose_sum_passes_u64_max_are_still_exact);
fn sizes_whose_sum_passes_u64_max_are_still_exact() {
    for shards in [1, 8] {
        let (cache, log) = logged(builder(u64::MAX).shards(shards).size_of(|_, &size| size));
        cache.extend([(1, u64::MAX - 1), (2, 1)]);
        assert_eq!((cache.size(), log.take()), (u64::MAX, vec![]));
        cache.put(3, u64::MAX);
        assert_eq!(keys(&cache), [3]);
        cache.put(4, 5);
        assert_eq!((cache.size(), log.take().len()), (5, 3));
        cache.validate();
    }
}

in_each_policy!(size_of_runs_once_for_each_value);
fn size_of_runs_once_for_each_value() {
    let calls = Arc::new(AtomicU64::new(0));
    let counter = calls.clone();
    let cache = builder(20)
        .size_of(move |_, _| counter.fetch_add(1, Relaxed) % 3)
        .build();
    cache.extend((0..100).map(|n| (n % 40, n)));
    cache.evict_all();
    assert_eq!((calls.load(Relaxed), cache.size()), (100, 0));
}

in_each_policy!(calling_the_handle_under_its_own_lock_panics_instead_of_hanging);
fn calling_the_handle_under_its_own_lock_panics_instead_of_hanging() {
    let cache = builder(9).build();
    let other = builder(9).build();
    cache.put(1, 1);
    let calls: [&dyn Fn(); 16] = [
        &|| _ = cache.get(&1),
        &|| _ = cache.put(2, 2),
        &|| _ = cache.size(),
        &|| _ = cache.stats(),
        &|| cache.resize(1),
        &|| cache.trim_to_size(99),
        &|| cache.evict_all(),
        &|| cache.atomically(|_| ()),
        &|| _ = cache.get_with(3, || 3),
        &|| _ = cache.lookup(&1).or_load(|| 1),
        &|| _ = cache.read(&1, |_| ()),
        &|| _ = cache.update(&1, |_| ()),
        &|| _ = cache.pin(&1),
        &|| _ = cache.peek_eldest(),
        &|| _ = cache.iter().next(),
        &|| cache.retain_keys(|_| true),
    ];
    for call in calls {
        assert!(panic_message(|| cache.atomically(|_| call())).contains("inside its own"));
        let decide = |_: Option<&u64>| {
            call();
            Op::Keep
        };
        assert!(panic_message(|| cache.compute(7, decide)).contains("inside its own"));
        assert!(panic_message(|| cache.read(&1, |_| call())).contains("inside its own"));
        assert!(panic_message(|| cache.update(&1, |_| call())).contains("inside its own"));
    }
    cache.atomically(|_| other.put(1, 1));
    assert_eq!((cache.max_size(), cache.len(), other.len()), (9, 1, 1));
}

in_each_policy!(atomically_notifies_after_it_has_unlocked);
fn atomically_notifies_after_it_has_unlocked() {
    let seen = Arc::new(AtomicU64::new(0));
    let note = seen.clone();
    let cache = builder(1)
        .entry_removed(move |cache, _| note.store(cache.peek(&3).unwrap(), Relaxed))
        .build();
    cache.atomically(|entries| {
        (1..=3).for_each(|key| _ = entries.put(key, key * 10));
        assert_eq!(
            (entries.size(), entries.get(&2), seen.load(Relaxed)),
            (1, None, 0)
        );
    });
    assert_eq!(seen.load(Relaxed), 30);
}

in_each_policy!(evict_all_ends_while_another_thread_keeps_putting_and_hitting);
/// The other thread always has a newer entry to offer, and always hits the one that is left.
fn evict_all_ends_while_another_thread_keeps_putting_and_hitting() {
    let next = AtomicU64::new(100);
    let cache = builder(99)
        .entry_removed(move |cache, removal| {
            if *removal.key < 1_000_000 {
                cache.put(removal.key + 1_000_000, 0);
            }
            let other_thread = || {
                cache.put(next.fetch_add(1, Relaxed), 0);
                cache.get(&9);
            };
            thread::scope(|scope| drop(scope.spawn(other_thread)));
        })
        .build();
    cache.extend((0..10).map(|key| (key, 0)));
    cache.evict_all();
    let survivors = keys(&cache);
    assert!(
        survivors.iter().all(|key| (100..1_000_000).contains(key)),
        "{survivors:?}"
    );
    cache.validate();
}

in_each_policy!(evict_all_finds_its_listeners_put_among_keys_of_the_same_hash);
fn evict_all_finds_its_listeners_put_among_keys_of_the_same_hash() {
    let cache = builder_with::<u64, u64>(99, Hashing::Colliding)
        .entry_removed(|cache, removal| {
            if *removal.key < 2 {
                thread::scope(|scope| drop(scope.spawn(|| cache.put(removal.key + 10, 0))));
                cache.put(removal.key + 20, 0);
            }
        })
        .build();
    cache.extend([(0, 0), (1, 0)]);
    cache.evict_all();
    assert!(keys(&cache).iter().all(|key| (10..20).contains(key)));
}

#[test]
fn trim_to_size_does_not_chase_another_threads_puts() {
    let cache = builder(99)
        .entry_removed(|cache, removal| {
            thread::scope(|scope| drop(scope.spawn(|| cache.put(removal.key + 10, 0))));
        })
        .build();
    cache.extend((0..10).map(|key| (key, 0)));
    cache.trim_to_size(4);
    assert_eq!(keys(&cache), Vec::from_iter(6..16));
}

#[test]
fn a_put_does_not_take_over_another_threads_resize() {
    let resizer = thread::current().id();
    let by_the_put = Arc::new(AtomicU64::new(0));
    let count = by_the_put.clone();
    let cache = builder(100)
        .entry_removed(move |cache, removal| {
            if thread::current().id() != resizer {
                count.fetch_add(1, Relaxed);
            } else if *removal.key == 0 {
                thread::scope(|scope| drop(scope.spawn(|| cache.put(500, 0))));
            }
        })
        .build();
    cache.extend((0..100).map(|key| (key, 0)));
    cache.resize(2);
    assert_eq!((by_the_put.load(Relaxed), keys(&cache)), (1, vec![99, 500]));
}

in_each_policy!(retain_spares_a_value_that_replaced_the_one_it_judged);
fn retain_spares_a_value_that_replaced_the_one_it_judged() {
    let (cache, log) = logged(builder(9));
    cache.extend([(1, 10), (2, 20), (3, 30)]);
    cache.retain(|&key, _| {
        if key == 1 {
            cache.put(1, 11);
        }
        key == 3
    });
    assert_eq!(sorted(&cache), [(1, 11), (3, 30)]);
    assert!(log.take().contains(&(Cause::Removed, 2, 20, None)));
    cache.validate();
}

#[test]
fn a_hasher_that_returns_the_key_still_spreads_over_the_shards() {
    #[derive(Default)]
    struct Identity(u64);
    impl Hasher for Identity {
        fn write(&mut self, bytes: &[u8]) {
            self.0 = u64::from_ne_bytes(bytes.try_into().unwrap());
        }
        fn finish(&self) -> u64 {
            self.0
        }
    }
    let cache =
        LruCache::<u64, (), _>::builder_with_hasher(9, BuildHasherDefault::<Identity>::default());
    let cache = cache.shards(16).build();
    for step in [1, 1 << 10, 1 << 40] {
        let mut counts = [0; 16];
        (0..1600).for_each(|n| counts[cache.shard_of(&(n * step))] += 1);
        assert!(
            counts.iter().all(|count| (50..150).contains(count)),
            "{counts:?}"
        );
    }
}

#[test]
fn a_cache_can_be_used_from_a_thread_locals_destructor() {
    struct Farewell(LruCache<u8, u8>);
    impl Drop for Farewell {
        fn drop(&mut self) {
            self.0.get_with(2, || 2);
            self.0.atomically(|entries| entries.put(3, 3));
        }
    }
    thread_local!(static LAST: std::cell::OnceCell<Farewell> = const { std::cell::OnceCell::new() });
    let cache = LruCache::new(9);
    let handle = cache.clone();
    let work = move || LAST.with(|last| last.get_or_init(|| Farewell(handle)).0.get_with(1, || 1));
    thread::spawn(work).join().unwrap();
    assert_eq!(keys(&cache), [1, 2, 3]);
}
