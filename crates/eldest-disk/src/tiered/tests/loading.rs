//! One caller at a time: the order of the tiers, their limits, and bulk loads.

use std::panic::{AssertUnwindSafe, catch_unwind};

use super::*;
use crate::Error;

#[test]
fn a_lookup_tries_memory_then_disk_then_the_loader() {
    let env = TestEnv::default();
    let cache = env.open();
    assert_eq!(cache.get("k"), None);
    assert_eq!(cache.get_with("k", || "v".into()), "v");
    env.fs.take_log();
    assert_eq!(cache.get_with("k", || unreachable!()), "v");
    assert_eq!(env.fs.take_log(), []);
    forget(&cache, "k");
    assert_eq!(cache.get_with("k", || unreachable!()), "v");
    assert_eq!(cache.get("k").unwrap(), "v");

    let stats = cache.stats();
    assert_eq!((stats.memory_hits, stats.disk_hits), (2, 1));
    assert_eq!((stats.misses, stats.loads, stats.disk_writes), (2, 1, 1));
    assert_eq!((stats.memory_size, stats.memory_len), (2 + 128, 1));
    assert_eq!((stats.disk_size, stats.disk_len), (2 + 17, 1));
    env.assert_both_tiers(&cache, "k", Some("v"));
}

#[test]
fn writes_reach_both_tiers() {
    for (write, expected) in WRITES {
        let env = TestEnv::default();
        let cache = env.open();
        cache.put("k", "old").unwrap();
        write(&cache).unwrap();
        env.assert_both_tiers(&cache, "k", expected);
        cache.put("k", "last").unwrap();
        env.assert_both_tiers(&cache, "k", Some("last"));
    }
}

#[test]
fn any_string_is_a_key() {
    let env = TestEnv::default();
    let cache = env.open();
    for key in [
        "",
        "../journal",
        "a b\r\n\0",
        "É/日本",
        &"k".repeat(100_000),
    ] {
        cache.put(key, key.to_owned()).unwrap();
        env.assert_both_tiers(&cache, key, Some(key));
    }
}

#[test]
fn errors_and_panics_are_not_cached() {
    let env = TestEnv::default();
    let cache = env.open();
    assert_eq!(*cache.try_get_with("k", || Err("no")).unwrap_err(), "no");
    let own_key = || cache.get_with("k", || cache.get_with("k", || unreachable!()));
    let panic = catch_unwind(AssertUnwindSafe(own_key)).unwrap_err();
    assert!(panic.downcast_ref::<&str>().unwrap().contains("own key"));
    env.assert_both_tiers(&cache, "k", None);
    assert_eq!(cache.get_with("k", || "v".into()), "v");
}

#[test]
fn a_loader_may_call_the_cache() {
    let env = TestEnv::default();
    let cache = env.open();
    let loaded = cache.get_with("k", || {
        assert_eq!(cache.get("k"), None);
        cache.put("k", "put").unwrap();
        cache.get_with("other", || "loaded".into())
    });
    assert_eq!(loaded, "loaded");
    env.assert_both_tiers(&cache, "k", Some("put"));
    env.assert_both_tiers(&cache, "other", Some("loaded"));
}

#[test]
fn a_value_too_large_for_a_tier_displaces_only_its_own_old_value() {
    let large = "x".repeat(1000);
    for (memory_size, disk_size, lens) in [(500, LARGE_SIZE, (1, 2)), (LARGE_SIZE, 500, (2, 1))] {
        let env = TestEnv::default();
        let cache = env.open_with(builder(memory_size, disk_size));
        cache.put("small", "s").unwrap();
        cache.put("k", "old").unwrap();
        cache.put("k", large.clone()).unwrap();
        assert_eq!(cache.get("k").unwrap(), large);
        let stats = cache.stats();
        assert_eq!((stats.memory_len, stats.disk_len), lens);
        env.assert_both_tiers(&cache, "small", Some("s"));
    }
}

#[test]
fn the_options_reach_the_disk() {
    let env = TestEnv::default();
    let cache = env.open_with(
        builder(LARGE_SIZE, LARGE_SIZE)
            .max_disk_entries(1)
            .durable(true),
    );
    cache.put("a", "1").unwrap();
    cache.put("b", "2").unwrap();
    let (fs, clock) = (env.fs.after_power_loss(0), ManualClock::new());
    let env = TestEnv {
        fs,
        clock,
        ..TestEnv::default()
    };
    assert_eq!(env.open().get("a"), None);
    assert_eq!(env.open().get("b").unwrap(), "2");
    let upgraded = env.open_with(builder(LARGE_SIZE, LARGE_SIZE).app_version(2));
    assert_eq!(upgraded.get("b"), None);
}

#[test]
fn a_size_of_zero_is_refused_before_anything_is_created() {
    let temp = tempfile::tempdir().unwrap();
    let dir = temp.path().join("cache");
    for (memory_size, disk_size) in [(0, 1), (1, 0)] {
        let opened = TieredCache::open(&dir, memory_size, disk_size);
        assert!(matches!(opened, Err(Error::ZeroLimit)));
    }
    assert!(!dir.exists());
}

#[test]
fn a_bulk_loader_supplies_only_the_missing_keys() {
    let env = TestEnv::default();
    let cache = env.open_with_old_on_disk();
    cache.put("memory", "m").unwrap();
    let found = cache.get_all_with(["a", "k", "memory", "a", "absent"], |missing| {
        assert_eq!(missing, ["a", "absent"]);
        let pairs = [("a", "1"), ("a", "2"), ("k", "no"), ("unasked", "no")];
        pairs.map(|(key, value)| (key.to_owned(), value.into()))
    });
    let expected = [("a", "1"), ("k", "old"), ("memory", "m")];
    let expected = expected.map(|(key, value)| (key.to_owned(), Bytes::from(value)));
    assert_eq!(found, expected.into());
    let stats = cache.stats();
    assert_eq!((stats.memory_hits, stats.disk_hits), (1, 1));
    assert_eq!((stats.misses, stats.loads), (2, 1));
    env.assert_both_tiers(&cache, "a", Some("1"));
    env.assert_both_tiers(&cache, "k", Some("old"));
    env.assert_both_tiers(&cache, "unasked", None);
}

#[test]
fn a_failed_bulk_load_keeps_what_the_disk_had() {
    let cache = TestEnv::default().open_with_old_on_disk();
    let failed = cache.try_get_all_with(["k", "a"], |_| Err::<Vec<_>, _>("no"));
    assert_eq!(*failed.unwrap_err(), "no");
    assert_eq!(cache.stats().memory_len, 1);
    let found = cache.get_all_with(["k"], |_| -> Vec<_> { unreachable!() });
    assert_eq!(found["k"], "old");
}

#[test]
fn pending_writes_shrink_after_a_large_batch() {
    let cache = TestEnv::default().open();
    let keys = (0..10_000).map(|number| number.to_string());
    assert!(cache.get_all_with(keys, |_| []).is_empty());
    assert!(cache.tiers.disk.pending.capacity() < 2_000);
}
