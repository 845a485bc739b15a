//! A panic from each kind of user code, at each point where each call runs it.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::hash::{Hash, Hasher};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::time::Duration;

use futures_executor::block_on;

use super::support::{
    Hashing, builder, builder_with, in_each_policy, keys, panic_message, seconds,
};
use crate::{Clock, LruCache, ManualClock, Op};

type Cache = LruCache<Key, Value, Hashing>;

thread_local! {
    /// How many more times user code runs before it panics.
    static FUSE: Cell<Option<u32>> = const { Cell::new(None) };
    static BLOWN_BY: Cell<&'static str> = const { Cell::new("") };
    /// For each value that the cache must account for, how often it was reported.
    static REPORTS: RefCell<HashMap<u64, u32>> = RefCell::default();
    static WATCHED: RefCell<Option<Cache>> = const { RefCell::new(None) };
}

fn user_code(kind: &'static str) {
    let fuse = FUSE.get();
    FUSE.set(fuse.and_then(|left| left.checked_sub(1)));
    if fuse == Some(0) {
        BLOWN_BY.set(kind);
        // Unlike `panic!`, this prints nothing.
        resume_unwind(Box::new(kind));
    }
}

fn unlocked_user_code(kind: &'static str) {
    WATCHED.with_borrow(|cache| {
        assert!(
            cache.as_ref().is_none_or(|cache| !cache.is_locked()),
            "{kind} under a lock"
        );
    });
    user_code(kind);
}

/// Only the original counts as the user's: the cache may drop a clone of its own making anywhere.
struct Key(u64, bool);
struct Value(u64, bool);

fn key(number: u64) -> Key {
    Key(number, true)
}

fn value(number: u64) -> Value {
    Value(number, true)
}

/// A value that the cache itself asked for, and so must account for whatever happens.
fn made(number: u64) -> Value {
    REPORTS.with_borrow_mut(|reports| reports.insert(number, 0));
    value(number)
}

impl Hash for Key {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        user_code("hash");
        self.0.hash(hasher);
    }
}

impl Eq for Key {}
impl PartialEq for Key {
    fn eq(&self, other: &Self) -> bool {
        user_code("eq");
        self.0 == other.0
    }
}

macro_rules! clone_and_drop {
    ($($name:ident),*) => {$(
        impl Clone for $name {
            fn clone(&self) -> Self {
                user_code("clone");
                Self(self.0, false)
            }
        }

        impl Drop for $name {
            fn drop(&mut self) {
                if self.1 {
                    unlocked_user_code("drop");
                }
            }
        }
    )*};
}
clone_and_drop!(Key, Value);

struct Watch(ManualClock);

impl Clock for Watch {
    fn now(&self) -> Duration {
        unlocked_user_code("clock");
        self.0.now()
    }
}

/// Full, with 1 expired and 2 due for a refresh. Values from 100 up have size 3.
fn prepared(hashing: Hashing, shards: usize) -> Cache {
    let clock = ManualClock::new();
    let cache = builder_with::<Key, Value>(5, hashing)
        .max_entries(5)
        .allow_zero()
        .shards(shards)
        .clock(Watch(clock.clone()))
        .refresh_after(seconds(10))
        .refresh_retry_after(seconds(1))
        .size_of(|_, value| (user_code("size_of"), if value.0 < 100 { 1 } else { 3 }).1)
        .time_to_live_of(|key, _| {
            (
                user_code("time_to_live_of"),
                (key.0 == 1).then(|| seconds(10)),
            )
                .1
        })
        .create(|cache, created| {
            unlocked_user_code("create");
            if created.0 == 8 {
                cache.put(key(8), value(80));
            }
            Some(made(100))
        })
        .entry_removed(|_, removal| {
            REPORTS
                .with_borrow_mut(|reports| *reports.entry(removal.old_value.0).or_default() += 1);
            unlocked_user_code("entry_removed");
        })
        .build();
    for number in 1..=5 {
        cache.put(key(number), made(number));
        clock.advance(seconds(if number == 2 { 10 } else { 0 }));
    }
    cache.put_with_ttl(key(6), made(6), seconds(1));
    clock.advance(seconds(1));
    cache
}

fn load() -> Value {
    unlocked_user_code("loader");
    made(100)
}

fn load_all(missing: Vec<Key>) -> Vec<(Key, Value)> {
    unlocked_user_code("loader");
    missing
        .into_iter()
        .chain([Key(50, false)])
        .zip(100..)
        .map(|(key, n)| (key, made(n)))
        .collect()
}

fn stale(_: &Value) -> bool {
    unlocked_user_code("reload_if");
    true
}

fn fresh(value: &Value) -> bool {
    !stale(value)
}

/// Turns 3 into 103.
fn grow(value: &mut Value) {
    REPORTS.with_borrow_mut(|reports| (reports.remove(&value.0), reports.insert(103, 0)));
    value.0 = 103;
    user_code("update");
}

const CALLS: &[fn(&Cache)] = &[
    |cache| _ = cache.get(&key(3)),
    |cache| _ = cache.get(&key(6)),
    |cache| _ = cache.get(&key(7)),
    |cache| _ = cache.get(&key(8)),
    |cache| _ = cache.put(key(3), value(100)),
    |cache| _ = cache.put(key(6), value(100)),
    |cache| _ = cache.put(key(7), value(100)),
    |cache| _ = cache.put_if_absent(key(3), value(100)),
    |cache| _ = cache.put_if_absent(key(7), value(100)),
    |cache| _ = cache.remove(&key(3)),
    |cache| _ = cache.pop_eldest(),
    |cache| cache.resize(2),
    |cache| cache.trim_to_size(1),
    |cache| cache.evict_all(),
    |cache| _ = cache.remove_expired(),
    |cache| _ = cache.snapshot(),
    |cache| cache.retain(|key, _| (unlocked_user_code("retain"), key.0 == 4).1),
    |cache| _ = cache.compute(key(3), |_| (user_code("compute"), Op::Put(value(100))).1),
    |cache| _ = cache.compute(key(3), |_| Op::Remove),
    |cache| _ = cache.compute(key(3), |_| Op::Keep),
    |cache| {
        cache.atomically(|entries| {
            entries.put(key(3), value(100));
            user_code("atomically");
            entries.remove(&Key(5, false));
        });
    },
    |cache| _ = cache.get_with(key(2), load),
    |cache| _ = cache.get_with(key(3), load),
    |cache| _ = cache.get_with(key(7), load),
    |cache| _ = cache.get_with(key(7), || (cache.put(key(7), value(70)), load()).1),
    |cache| _ = cache.try_get_with(key(2), || Err(())),
    |cache| _ = block_on(cache.get_with_async(key(7), async { load() })),
    |cache| _ = cache.get_all_with([2, 3, 7, 9].map(key), load_all),
    |cache| _ = cache.try_get_all_with([2, 7].map(key), |_| Err::<Vec<_>, _>(())),
    |cache| _ = cache.get_all_with([2, 7].map(key), |_| []),
    |cache| _ = cache.lookup(&key(3)).or_load(load),
    |cache| _ = cache.lookup(&key(7)).or_load(load),
    |cache| _ = cache.lookup(&key(2)).or_load_optional(|| None),
    |cache| _ = cache.lookup(&key(3)).reload_if(stale).or_load(load),
    |cache| {
        _ = cache
            .lookup(&key(2))
            .reload_if(fresh)
            .or_try_load(|| Err(()))
    },
    |cache| {
        _ = block_on(
            cache
                .lookup(&key(3))
                .reload_if(stale)
                .or_load_async(async { load() }),
        )
    },
    |cache| _ = cache.read(&key(3), |_| user_code("read")),
    |cache| _ = cache.read(&key(6), |_| ()),
    |cache| _ = cache.update(&key(3), grow),
    |cache| _ = cache.update(&key(6), grow),
    |cache| _ = cache.peek_eldest(),
    |cache| _ = cache.iter().count(),
    |cache| cache.retain_keys(|key| (unlocked_user_code("retain_keys"), key.0 == 4).1),
    |cache| _ = cache.get_with(key(7), || (cache.retain_keys(|_| false), load()).1),
    |cache| cache.resize(0),
    |cache| {
        // With nothing left to expire, Frecency's later hits take no lock.
        cache.remove_expired();
        (0..4).for_each(|_| _ = cache.get(&key(3)));
        cache.get_with(key(3), load);
    },
    |cache| _ = cache.pin(&Key(6, false)),
    |cache| {
        let _pinned = cache.pin(&Key(3, false));
        cache.put(key(3), value(100));
    },
    |cache| {
        let _pinned = [3, 4].map(|number| cache.pin(&Key(number, false)));
        cache.resize(1);
    },
];

/// Returns the kind of user code that panicked, or `None` if the call ended first.
fn run_with_fuse(cache: Cache, call: fn(&Cache), fuse: u32) -> Option<&'static str> {
    WATCHED.set(Some(cache.clone()));
    FUSE.set(Some(fuse));
    let outcome = catch_unwind(AssertUnwindSafe(|| call(&cache)));
    let blown = FUSE.take().is_none().then(|| BLOWN_BY.get());
    let resumed = outcome
        .err()
        .map(|panic| *panic.downcast::<&str>().expect("our own panic"));
    assert_eq!(resumed, blown);

    cache.validate();
    cache.evict_all();
    WATCHED.take();
    let reports = REPORTS.take();
    assert!(
        reports.values().all(|&count| count == 1),
        "after {blown:?}: {reports:?}"
    );
    blown
}

in_each_policy!(any_single_panic_leaves_the_cache_whole_and_every_value_accounted_for);
fn any_single_panic_leaves_the_cache_whole_and_every_value_accounted_for() {
    let mut kinds = std::collections::BTreeSet::new();
    for (hashing, shards) in [
        (Hashing::Spread, 1),
        (Hashing::Spread, 4),
        (Hashing::Colliding, 4),
    ] {
        for (number, &call) in CALLS.iter().enumerate() {
            println!("call {number} with {hashing:?} at {shards} shards");
            kinds.extend(
                (0..).map_while(|fuse| run_with_fuse(prepared(hashing, shards), call, fuse)),
            );
        }
    }
    let all = "atomically clock clone compute create drop entry_removed eq hash loader read \
               reload_if retain retain_keys size_of time_to_live_of update";
    assert_eq!(Vec::from_iter(kinds).join(" "), all);
}

#[test]
fn the_trim_finishes_and_the_first_of_several_panics_is_resumed() {
    let cache = builder(9)
        .entry_removed(|_, removal| panic!("evicting {}", removal.key))
        .build();
    cache.extend((0..9).map(|key| (key, 0)));
    assert_eq!(panic_message(|| cache.resize(2)), "evicting 0");
    assert_eq!((keys(&cache), cache.eviction_count()), (vec![7, 8], 7));
}

in_each_policy!(a_panicking_refresher_leaves_the_refresh_to_the_next_hit);
fn a_panicking_refresher_leaves_the_refresh_to_the_next_hit() {
    let cache = builder(9)
        .refresh_after(seconds(0))
        .refresher(|_| panic!("queue is gone"))
        .build();
    cache.put(1, 1);
    assert_eq!(panic_message(|| cache.get(&1)), "queue is gone");
    assert_eq!(panic_message(|| cache.get_with(1, || 2)), "queue is gone");
    cache.validate();
}

#[test]
fn a_dropped_refresh_survives_panics_in_the_destructors_of_both_its_key_and_its_old_value() {
    thread_local!(static IS_ARMED: Cell<bool> = const { Cell::new(false) });
    #[derive(Clone, PartialEq, Eq, Hash)]
    struct Fragile;
    impl Drop for Fragile {
        fn drop(&mut self) {
            assert!(!IS_ARMED.get(), "fragile");
        }
    }

    let (queue, refreshes) = std::sync::mpsc::channel();
    let cache = (LruCache::builder(9).refresh_after(seconds(0)))
        .refresher(move |refresh| drop(queue.send(refresh)))
        .build();
    cache.put(Fragile, Fragile);
    cache.get(&Fragile);
    let refresh = refreshes.try_recv().unwrap();
    IS_ARMED.set(true);
    let message = panic_message(|| drop(refresh));
    IS_ARMED.set(false);
    assert_eq!((&*message, cache.stats().load_failures), ("fragile", 1));
    cache.validate();
}
