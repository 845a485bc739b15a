//! Lookups with options, limits on waiting, and what they count.

use eldest::Source;

use super::*;
use crate::tiered::item::Item;

/// A cache with "old" under "k": in memory, on disk only, and too large for memory.
fn for_each_place(test: impl Fn(&TestEnv, &TieredCache)) {
    for store in STORES {
        for (memory_size, is_evicted) in [(LARGE_SIZE, false), (LARGE_SIZE, true), (1, true)] {
            let env = TestEnv::default();
            let cache = env.open_with(store(builder(memory_size, LARGE_SIZE)));
            cache.put("k", "old").unwrap();
            if is_evicted {
                forget(&cache, "k");
            }
            test(&env, &cache);
        }
    }
}

#[test]
fn a_value_from_either_tier_is_from_the_cache() {
    for_each_place(|_, cache| {
        let found = (cache.lookup("k").reload_if(|_| false)).or_load(|| unreachable!());
        assert_eq!((found.source, found.is_stale), (Source::Cache, false));
        assert_eq!(cache.lookup("a").or_load(Bytes::new).source, Source::Loader);
        assert_eq!(cache.stats().hit_ratio(), 0.5);
    });
}

#[test]
fn a_rejected_value_is_replaced_in_both_tiers_and_others_get_it_meanwhile() {
    for_each_place(|env, cache| {
        let found = cache.lookup("k").reload_if(|old| old == "old").or_load(|| {
            cache.tiers.memory.trim_to_size(0);
            let cache = cache.clone();
            assert_eq!(
                without_hanging(move || cache.get_with("k", Bytes::new)),
                "old"
            );
            "new".into()
        });
        assert_eq!(
            (&found.value[..], found.source),
            (&b"new"[..], Source::Loader)
        );
        let stats = cache.stats();
        assert_eq!((stats.misses, stats.memory_hits + stats.disk_hits), (1, 1));
        env.assert_both_tiers(cache, "k", Some("new"));
    });
}

#[test]
fn a_failed_reload_leaves_the_value_and_one_that_finds_nothing_removes_it() {
    for_each_place(|env, cache| {
        let reload = || cache.lookup("k").reload_if(|_| true);
        assert_eq!(
            *reload().or_try_load_optional(|| Err("no")).unwrap_err(),
            "no"
        );
        assert_eq!(env.after_kill().get("k").unwrap(), "old");
        assert_eq!(reload().or_load_optional(|| None), None);
        env.assert_both_tiers(cache, "k", None);
        assert_eq!(cache.stats().load_failures, 1);
    });
}

#[test]
fn finding_nothing_is_shared_is_no_failure_and_does_not_touch_the_disk() {
    let env = TestEnv::default();
    let cache = env.open();
    env.fs.take_log();
    let load = || {
        wait_for_loading_calls(&cache, 3);
        Ok::<_, ()>(None)
    };
    thread::scope(|scope| {
        for _ in 0..3 {
            scope.spawn(|| assert_eq!(cache.lookup("k").or_try_load_optional(load), Ok(None)));
        }
    });
    let stats = cache.stats();
    assert_eq!((stats.misses, stats.shared_loads), (1, 2));
    assert_eq!((stats.loads, stats.load_failures), (0, 0));
    assert!(stats.load_time > Duration::ZERO);
    assert_eq!(env.fs.take_log(), []);
}

#[test]
fn a_blocking_waiter_wakes_by_itself_at_max_wait_even_if_the_disk_hangs() {
    let env = TestEnv::default();
    env.open().put("on disk", "v").unwrap();
    let options = builder(LARGE_SIZE, LARGE_SIZE).max_wait(Duration::from_millis(20));
    let cache = options.open_on(env.fs.clone()).unwrap();
    let meanwhile = |key: &'static str| {
        let cache = cache.clone();
        without_hanging(move || cache.get_with(key, || "second".into()))
    };
    cache.get_with("k", || {
        assert_eq!(meanwhile("k"), "second");
        "first".into()
    });
    env.assert_both_tiers(&cache, "k", Some("second"));
    thread::scope(|scope| {
        let stall = env.stall(Op::Read, "on disk");
        scope.spawn(|| cache.get_with("on disk", || unreachable!()));
        stall.wait_until_reached();
        assert_eq!(meanwhile("on disk"), "v");
    });
}

#[test]
#[cfg(feature = "tokio")]
fn the_caller_after_max_wait_loads_and_answers_those_still_waiting() {
    use std::future::{pending, ready};
    use std::pin::pin;

    use super::polling::{finish, poll_once};

    let env = TestEnv::default();
    let cache = env.open_with(builder(LARGE_SIZE, LARGE_SIZE).max_wait(seconds(5)));
    cache.workers.pause();
    let mut stuck = pin!(cache.get_with_async("k", pending()));
    let mut waiter = pin!(cache.lookup("k").or_load_optional_async(pending()));
    assert!(poll_once(&mut stuck).is_none());
    cache.workers.finish();
    assert!(poll_once(&mut stuck).is_none() && poll_once(&mut waiter).is_none());
    env.advance(5);
    let next = cache
        .lookup("k")
        .or_try_load_optional_async(ready(Ok::<_, ()>(Some("v".into()))));
    assert_eq!(
        finish(&cache, next).unwrap().unwrap().source,
        Source::Loader
    );
    let found = poll_once(&mut waiter).unwrap().unwrap();
    assert_eq!(
        (&found.value[..], found.source),
        (&b"v"[..], Source::Shared)
    );
    env.assert_both_tiers(&cache, "k", Some("v"));
}

#[test]
fn an_item_without_refresh_or_tags_is_its_bytes_a_deadline_and_a_flag() {
    assert_eq!(size_of::<Item>(), size_of::<(Bytes, u64, usize)>());
}
