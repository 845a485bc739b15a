//! Seeded runs in which listeners, loaders and `create` make random calls on their own cache, while
//! thousands of entries expire, on a small stack.

use std::cell::{Cell, RefCell};

use fastrand::{bool, u32, u64};

use super::support::{Cache, at_once, builder, in_each_policy, on_a_small_stack, seconds};
use crate::{ManualClock, Op, Pinned};

const KEYS: u64 = 3000;

thread_local! {
    /// For each value, whether it has left the cache.
    static GONE: RefCell<Vec<bool>> = RefCell::default();
    static GUARDS: RefCell<Vec<Pinned<u64, u64>>> = RefCell::default();
    /// How many more calls may be made from callbacks.
    static FUEL: Cell<u32> = const { Cell::new(0) };
    static DEPTH: Cell<u32> = const { Cell::new(0) };
    static DEEPEST: Cell<u32> = const { Cell::new(0) };
}

fn new_value() -> u64 {
    GONE.with_borrow_mut(|gone| (gone.len() as u64, gone.push(false)).0)
}

fn account(value: u64) {
    let was_gone = GONE.with_borrow_mut(|gone| std::mem::replace(&mut gone[value as usize], true));
    assert!(!was_gone, "{value} left twice");
}

fn check_resident(value: &u64) {
    assert!(
        !GONE.with_borrow(|gone| gone[*value as usize]),
        "{value} had left"
    );
}

/// Often the same key or the next, which is what a call further out is working on.
fn near(key: u64) -> u64 {
    [key, (key + 1) % KEYS, u64(..KEYS)][fastrand::usize(..3)]
}

fn call_from_a_callback(cache: &Cache, key: u64, may_load: bool) {
    if let Some(left) = FUEL.get().checked_sub(1) {
        FUEL.set(left);
        call(cache, near(key), may_load);
    }
}

fn call(cache: &Cache, key: u64, may_load: bool) {
    // A loader must not load its own key itself, but the listeners that it sets off may.
    let load = || (call_from_a_callback(cache, key, false), new_value()).1;
    let lookup = || cache.lookup(&key).reload_if(|_| bool());
    match u32(if may_load { 0..1000 } else { 300..1000 }) {
        0..50 => _ = cache.get(&key),
        50..100 => _ = cache.get_with(key, load),
        100..150 => _ = at_once(lookup().or_load_async(async { load() })),
        150..200 => _ = lookup().or_load_optional(|| bool().then(load)),
        200..250 => _ = lookup().or_try_load(|| bool().then(load).ok_or(())),
        250..300 => {
            cache.get_all_with([key, near(key), near(key)], |missing| {
                let answered = missing.into_iter().filter(|_| u32(..4) > 0);
                answered.map(|key| (key, load()))
            });
        }
        300..520 => _ = cache.put(key, new_value()),
        520..560 => _ = cache.put_with_ttl(key, new_value(), seconds(u64(..3))),
        560..600 => _ = cache.put_if_absent(key, new_value()),
        600..700 => _ = cache.remove(&key),
        700..740 => _ = cache.read(&key, check_resident),
        740..780 => _ = cache.update(&key, |value| account(std::mem::replace(value, new_value()))),
        780..820 => {
            _ = cache.compute(key, |_| {
                if bool() {
                    Op::Put(new_value())
                } else {
                    Op::Remove
                }
            })
        }
        820..850 => cache.atomically(|entries| {
            entries.remove(&key);
            entries.put(near(key), new_value());
        }),
        850..910 => {
            let guard = cache.pin(&key);
            GUARDS.with_borrow_mut(|guards| guards.extend(guard));
        }
        910..960 => drop(GUARDS.with_borrow_mut(Vec::pop)),
        960..980 => {
            _ = cache
                .iter()
                .next()
                .inspect(|(_, value)| check_resident(value))
        }
        980..990 => _ = cache.pop_eldest(),
        _ => match u32(..60) {
            0 => cache.evict_all(),
            1 => cache.resize(u64(..KEYS)),
            2 => cache.trim_to_size(u64(..KEYS)),
            3 => cache.retain(|_, _| u32(..9) > 0),
            4 => cache.retain_keys(|_| u32(..9) > 0),
            5 => _ = cache.remove_expired(),
            _ => _ = cache.get_if_present(&key),
        },
    }
}

fn run(seed: u64) {
    fastrand::seed(seed);
    let clock = ManualClock::new();
    let cache = builder(KEYS)
        .shards([1, 8][seed as usize % 2])
        .allow_zero()
        .max_entries(KEYS * 2 / 3)
        .size_of(|_, value| value % 4)
        .time_to_live(seconds(9))
        .time_to_idle(seconds(6))
        .refresh_after(seconds(2))
        .refresh_retry_after(seconds(1))
        .clock(clock.clone())
        .create(|cache, &key| (call_from_a_callback(cache, key, false), Some(new_value())).1)
        .entry_removed(|cache, removal| {
            account(*removal.old_value);
            DEEPEST.set(DEEPEST.get().max(DEPTH.replace(DEPTH.get() + 1) + 1));
            for _ in 0..u32(1..4) {
                call_from_a_callback(cache, *removal.key, true);
            }
            DEPTH.set(DEPTH.get() - 1);
        })
        .build();

    for _ in 0..4 {
        FUEL.set(0);
        cache.resize(KEYS);
        cache.extend((0..KEYS).map(|key| (key, new_value())));
        for _ in 0..6 {
            clock.advance(seconds(u64(..5)));
            FUEL.set(1000);
            (0..100).for_each(|_| call(&cache, u64(..KEYS), true));
            cache.validate();
        }
    }
    FUEL.set(0);
    cache.evict_all();
    assert_eq!(
        GONE.with_borrow(|gone| gone.iter().position(|gone| !gone)),
        None
    );
    assert_eq!(DEEPEST.get(), 17, "seed {seed}");
}

in_each_policy!(every_value_is_accounted_for_whatever_the_callbacks_do);
fn every_value_is_accounted_for_whatever_the_callbacks_do() {
    for seed in 0..4 {
        on_a_small_stack(move || run(seed));
    }
}
