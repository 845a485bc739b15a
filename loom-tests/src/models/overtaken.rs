//! A load or refresh that a write overtakes must never put stale data back.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use eldest::{Cause, ManualClock, Op, Refresh};
use loom::sync::atomic::AtomicU64;

use crate::support::Preemptions::{Any, AtMost};
use crate::support::{CheckedCache, Seeded, Setup, Value, explore, in_each_policy};

pub(super) const STALE: Value = 10;
pub(super) const FRESH: Value = 20;
const REFRESH_AFTER: Duration = Duration::from_secs(1);

/// The database behind the cache. `Relaxed`, so that only the cache orders its readers and writer.
#[derive(Clone)]
pub(super) struct Source(Arc<AtomicU64>);

impl Source {
    pub(super) fn new() -> Self {
        Self(Arc::new(AtomicU64::new(STALE)))
    }

    pub(super) fn read(&self) -> Value {
        self.0.load(Relaxed)
    }

    pub(super) fn update(&self) {
        self.0.store(FRESH, Relaxed);
    }
}

/// One thread loads `a`, while another updates the source and then calls `invalidate`.
fn load_against(invalidate: fn(&CheckedCache), cause: &str) {
    let stored_first = format!("got 10: [], a=10 {cause}");
    let outcomes = [
        &stored_first,
        "got 10: [], a=10 Conflict",
        &format!("got 20: [], a=20 {cause}"),
        "got 20: [], a=20 Conflict",
        "got 20: [a=20]",
    ];
    explore(Any.or_under_frecency(4), &outcomes, move || {
        let (cache, source) = (Setup::new(2).empty(), Source::new());
        let writer = source.clone();
        let (got, ()) = cache.race(
            |cache| cache.get_with('a', || cache.make(source.read())),
            move |cache| {
                writer.update();
                invalidate(cache);
            },
        );
        format!("got {got}: {}", cache.finish())
    });
}

in_each_policy!(a_load_against_remove);
fn a_load_against_remove() {
    load_against(|cache| _ = cache.remove(&'a'), "Removed");
}

in_each_policy!(a_load_against_evict_all);
fn a_load_against_evict_all() {
    load_against(|cache| cache.evict_all(), "Evicted");
}

in_each_policy!(a_load_against_retain);
fn a_load_against_retain() {
    load_against(|cache| cache.retain(|_, _| false), "Removed");
}

in_each_policy!(a_load_against_retain_keys);
fn a_load_against_retain_keys() {
    load_against(|cache| cache.retain_keys(|_| false), "Removed");
}

in_each_policy!(a_load_against_compute);
fn a_load_against_compute() {
    load_against(|cache| _ = cache.compute('a', |_| Op::Remove), "Removed");
}

in_each_policy!(a_load_against_an_atomic_section);
fn a_load_against_an_atomic_section() {
    load_against(
        |cache| _ = cache.atomically(|entries| entries.remove(&'a')),
        "Removed",
    );
}

in_each_policy!(a_load_against_put);
fn a_load_against_put() {
    let outcomes = [
        "got 2: [a=2]",
        "got 1: [a=2], a=1 Conflict by 2",
        "got 1: [a=2], a=1 Replaced by 2",
    ];
    explore(Any, &outcomes, || {
        let cache = Setup::new(2).empty();
        let (got, _) = cache.race(|cache| cache.load('a', 1), |cache| cache.put('a', 2));
        format!("got {got}: {}", cache.finish())
    });
}

in_each_policy!(a_caller_after_the_remove_loads_afresh);
/// The later caller must not join the overtaken load, nor lose its own when that one ends.
fn a_caller_after_the_remove_loads_afresh() {
    let outcomes = ["stale load refused", "stale load removed", "no stale load"];
    explore(Any.or_under_frecency(3), &outcomes, || {
        let (cache, source) = (Setup::new(2).empty(), Source::new());
        let writer = source.clone();
        let (_, later) = cache.race(
            |cache| cache.get_with('a', || cache.make(source.read())),
            move |cache| {
                writer.update();
                cache.remove(&'a');
                cache.load('a', FRESH + 1)
            },
        );
        let end = cache.finish();
        assert!(
            later >= FRESH && end.held == [('a', later)],
            "got {later}: {end}"
        );
        match end.reports.iter().find(|report| report.old == STALE) {
            Some(report) if report.cause == Cause::Conflict => "stale load refused",
            Some(_) => "stale load removed",
            None => "no stale load",
        }
    });
}

in_each_policy!(a_waiter_receives_an_overtaken_load);
fn a_waiter_receives_an_overtaken_load() {
    let outcomes = ["shared and refused", "shared and stored", "not shared"];
    explore(AtMost(3).or_under_frecency(2), &outcomes, || {
        let cache = Setup::new(2).empty();
        let (first, second, _) = cache.race3(
            |cache| cache.load('a', 1),
            |cache| cache.load('a', 2),
            |cache| cache.remove(&'a'),
        );
        let end = cache.finish();
        if end.stats.shared_loads == 0 {
            return "not shared";
        }
        assert_eq!((first, end.stats.loads), (second, 1));
        if end.count(Cause::Conflict) == 0 {
            return "shared and stored";
        }
        assert_eq!(end.held, []);
        "shared and refused"
    });
}

/// A cache in which `a=1` is due for a refresh.
fn due_for_refresh(setup: Setup) -> CheckedCache {
    let clock = ManualClock::new();
    let setup = setup.with(|settings| settings.refresh_after(REFRESH_AFTER).clock(clock.clone()));
    let cache = setup.holding(&[('a', 1)]);
    clock.advance(REFRESH_AFTER);
    cache
}

in_each_policy!(one_caller_refreshes_while_the_other_gets_the_old_value);
fn one_caller_refreshes_while_the_other_gets_the_old_value() {
    let outcomes = ["got 2, 1", "got 2, 2", "got 1, 3", "got 3, 3"];
    explore(Any.or_under_frecency(3), &outcomes, || {
        let cache = due_for_refresh(Setup::new(2));
        let (first, second) = cache.race(|cache| cache.load('a', 2), |cache| cache.load('a', 3));
        let stats = cache.finish().stats;
        assert_eq!((stats.refreshes, stats.hits, stats.shared_loads), (1, 2, 0));
        format!("got {first}, {second}")
    });
}

in_each_policy!(a_refresh_against_remove);
fn a_refresh_against_remove() {
    let outcomes = [
        "1 refreshed: [], a=1 Replaced by 2, a=2 Removed",
        "1 refreshed: [], a=1 Removed, a=2 Conflict",
        "0 refreshed: [a=2], a=1 Removed",
    ];
    explore(Any, &outcomes, || {
        let cache = due_for_refresh(Setup::new(2));
        let (got, _) = cache.race(|cache| cache.load('a', 2), |cache| cache.remove(&'a'));
        assert_eq!(got, 2);
        let end = cache.finish();
        format!("{} refreshed: {end}", end.stats.refreshes)
    });
}

pub(super) fn with_a_refresh_handed_off(
    setup: Setup,
) -> (CheckedCache, Refresh<char, Value, Seeded>) {
    let queue = Arc::new(Mutex::new(Vec::new()));
    let sender = Arc::clone(&queue);
    let hand_off = move |refresh| sender.lock().unwrap().push(refresh);
    let cache = due_for_refresh(setup.with(|settings| settings.refresher(hand_off)));
    assert_eq!(cache.get(&'a'), Some(1));
    let refresh = queue.lock().unwrap().pop().expect("the hit handed one off");
    (cache, refresh)
}

in_each_policy!(a_handed_off_refresh_against_remove_and_a_load);
fn a_handed_off_refresh_against_remove_and_a_load() {
    let outcomes = [
        "[a=3], a=1 Replaced by 2, a=2 Removed",
        "[a=3], a=1 Removed, a=2 Conflict",
        "[a=3], a=1 Removed, a=2 Conflict by 3",
    ];
    explore(Any, &outcomes, || {
        let (cache, refresh) = with_a_refresh_handed_off(Setup::new(2));
        cache.race(
            |cache| refresh.complete(cache.make(2)),
            |cache| (cache.remove(&'a'), cache.load('a', 3)),
        );
        cache.finish().to_string()
    });
}

in_each_policy!(a_refresher_that_removes_against_a_put);
fn a_refresher_that_removes_against_a_put() {
    let outcomes = ["[a=2], a=1 Removed", "[a=2], a=1 Replaced by 2"];
    explore(Any, &outcomes, || {
        let (cache, refresh) = with_a_refresh_handed_off(Setup::new(2));
        cache.race(|_| refresh.remove(), |cache| cache.put('a', 2));
        cache.finish().to_string()
    });
}
