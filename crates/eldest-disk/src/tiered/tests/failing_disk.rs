//! Degrading to memory, reporting what may survive, and recovering.

use std::fs;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::super::breaker::{FAILURES_TO_TRIP, PAUSE};
use super::*;

#[test]
fn a_failing_disk_is_left_alone_and_then_used_again() {
    for env in TestEnv::both() {
        let cache = env.open();
        let load = |key: &str| assert_eq!(cache.get_with(key, || "v".into()), "v");
        env.break_disk();
        for number in 0..FAILURES_TO_TRIP {
            assert!(!cache.stats().is_degraded);
            load(&number.to_string());
        }
        let stats = cache.stats();
        assert!(stats.is_degraded);
        assert_eq!(stats.disk_errors, u64::from(FAILURES_TO_TRIP));
        assert!(stats.last_disk_error.unwrap().contains("injected"));

        env.fs.take_log();
        load("paused");
        assert_eq!(cache.get("paused").unwrap(), "v");
        assert_eq!(env.fs.take_log(), []);

        env.clock.advance(PAUSE);
        load("retried");
        load("paused again");
        assert_eq!(cache.stats().disk_errors, stats.disk_errors + 1);

        env.fs.heal();
        env.clock.advance(PAUSE);
        // A removal proves nothing, so it must leave the retry to the write that follows.
        cache.remove("recovered").unwrap();
        load("recovered");
        assert!(!cache.stats().is_degraded);
        env.assert_both_tiers(&cache, "recovered", Some("v"));
    }
}

#[test]
fn failing_reads_are_misses_until_the_disk_recovers() {
    for env in TestEnv::both() {
        let keys = ["a", "b", "c", "d", "e"];
        env.open().get_all_with(keys, capitals);
        let cache = env.open_with_old_on_disk();
        env.break_disk();
        for key in keys {
            assert_eq!(cache.get(key), None);
        }
        assert!(cache.stats().is_degraded);
        assert_eq!(cache.stats().disk_errors, u64::from(FAILURES_TO_TRIP));
        env.fs.heal();
        env.clock.advance(PAUSE);
        assert_eq!(cache.get("absent"), None);
        assert_eq!(cache.get("k").unwrap(), "old");
        assert!(!cache.stats().is_degraded);
    }
}

#[test]
fn a_disk_that_refuses_new_files_serves_what_it_has_and_gives_up_what_is_replaced() {
    let env = TestEnv::default();
    env.open().put("kept", "v").unwrap();
    let cache = env.open_with_old_on_disk();
    (env.fs).inject(|op, _| (op == Op::Create).then_some(Fault::Denied));
    for key in ["a", "b", "c", "k"] {
        cache.put(key, "new").unwrap();
    }
    assert!(cache.stats().is_degraded);
    assert_eq!(cache.get("k").unwrap(), "new");
    assert_eq!(env.after_kill().get("k"), None);
    assert_eq!(cache.get("kept").unwrap(), "v");
}

#[test]
fn a_value_loaded_past_an_unreadable_copy_is_not_followed_by_that_copy() {
    for env in TestEnv::both() {
        let cache = env.open_with_old_on_disk();
        env.break_disk();
        for key in ["a", "b", "c", "k"] {
            assert_eq!(cache.get_with(key, || "new".into()), "new");
        }
        env.fs.heal();
        cache.flush().unwrap();
        forget(&cache, "k");
        env.assert_both_tiers(&cache, "k", None);
    }
}

#[test]
fn a_copy_that_may_survive_is_reported_and_removed_later() {
    let retries: [fn(TieredCache) -> Option<TieredCache>; 3] = [
        |cache| cache.flush().ok().and(Some(cache)),
        |cache| cache.put("other", "v").ok().and(Some(cache)),
        |_dropped| None,
    ];
    for (write, expected) in WRITES {
        for retry in retries {
            for env in TestEnv::both() {
                let cache = env.open_with_old_on_disk();
                env.break_disk();
                write(&cache).unwrap_err();
                cache.flush().unwrap_err();
                assert_eq!(env.after_kill().get("k").unwrap(), "old");
                env.fs.heal();
                assert_eq!(text(&cache, "k").as_deref(), expected);
                forget(&cache, "k");
                assert_eq!(cache.get("k"), None);

                env.clock.advance(PAUSE);
                let cache = retry(cache);
                assert_eq!(env.after_kill().get("k"), None);
                assert!(cache.is_none_or(|cache| cache.stats().pending_removals == 0));
            }
        }
    }
}

#[test]
fn one_failed_removal_does_not_keep_the_others_from_the_disk() {
    let env = TestEnv::default();
    let cache = env.open();
    let keys = ["a", "b", "c"];
    cache.get_all_with(keys, capitals);
    for key in keys {
        // As if the runtime had shut down before the disk write.
        drop(cache.tiers.set(key, None));
    }
    (env.fs).inject(|op, _| (op == Op::Remove).then_some(Fault::Io));
    drop(cache);
    let cache = env.after_kill();
    assert_eq!(keys.map(|key| cache.get(key)), [None, None, None]);
}

#[test]
fn a_write_that_succeeds_leaves_no_old_copy_whichever_operations_fail() {
    for (is_packed, (write, expected)) in [false, true]
        .into_iter()
        .flat_map(|it| WRITES.map(|write| (it, write)))
    {
        for (fault, length) in [Fault::Io, Fault::DiskFull, Fault::TornWrite]
            .into_iter()
            .flat_map(|fault| [(fault, 1), (fault, 2), (fault, 1000)])
        {
            for first in 0.. {
                let env = TestEnv::new(is_packed);
                let cache = env.open_with_old_on_disk();
                let count = Arc::new(AtomicUsize::new(0));
                let (counter, failing) = (count.clone(), first..first + length);
                let is_failing = move || failing.contains(&counter.fetch_add(1, Relaxed));
                env.fs.inject(move |_, _| is_failing().then_some(fault));
                let outcome = write(&cache);
                env.fs.heal();

                let is_current = |found: Option<String>| found.is_none_or(|found| found == "new");
                assert!(outcome.is_err() || is_current(text(&env.after_kill(), "k")));
                assert_eq!(text(&cache, "k").as_deref(), expected);
                forget(&cache, "k");
                assert!(is_current(text(&cache, "k")));
                if count.load(Relaxed) <= first {
                    break;
                }
            }
        }
    }
}

#[test]
#[cfg(unix)]
fn a_directory_that_goes_away_and_returns_brings_back_nothing_removed() {
    for store in STORES {
        let temp = tempfile::tempdir().unwrap();
        let (dir, away) = (temp.path().join("cache"), temp.path().join("away"));
        let clock = ManualClock::new();
        let options = TieredCache::builder(&dir, LARGE_SIZE, LARGE_SIZE).clock(clock.clone());
        let cache = store(options).open().unwrap();
        let keys: Vec<_> = (0..20).map(|number| number.to_string()).collect();
        cache.get_all_with(&keys, capitals);
        cache.put("kept", "v").unwrap();

        fs::rename(&dir, &away).unwrap();
        fs::write(&dir, "in the way").unwrap();
        for key in &keys[1..] {
            cache.remove(key).unwrap_err();
        }
        // A fill that takes a removal's place must still remove, though the key seems not to be on disk.
        let removal = cache.tiers.set(&keys[0], None);
        cache.get_with(&keys[0], || "loaded".into());
        cache.tiers.disk.write(&{ removal }).unwrap_err();
        forget(&cache, &keys[0]);
        assert_eq!(cache.stats().pending_removals, 20);
        fs::remove_file(&dir).unwrap();
        fs::rename(&away, &dir).unwrap();

        clock.advance(PAUSE);
        cache.put("other", "v").unwrap();
        assert!(keys.iter().all(|key| cache.get(key).is_none()));
        drop(cache);
        let cache = TieredCache::open(&dir, LARGE_SIZE, LARGE_SIZE).unwrap();
        assert_eq!(cache.stats().disk_len, 2);
        assert_eq!(cache.get("kept").unwrap(), "v");
    }
}

#[test]
fn too_many_failed_removals_become_one_clear() {
    for env in TestEnv::both() {
        let cache = env.open_with_old_on_disk();
        // As if abandoned, so that the disk cache still lists the old copy.
        drop(cache.tiers.set("k", None));
        env.break_disk();
        for number in 0..16_384 + 10 {
            drop(cache.tiers.set(&number.to_string(), None));
        }
        let stats = cache.stats();
        assert_eq!((stats.pending_removals, stats.is_degraded), (10, true));
        env.fs.heal();
        assert_eq!(cache.get("k"), None);

        cache.put("other", "v").unwrap();
        assert!(!cache.stats().is_degraded);
        env.assert_both_tiers(&cache, "k", None);
        env.assert_both_tiers(&cache, "other", Some("v"));
    }
}

#[test]
fn keys_whose_own_files_fail_do_not_stop_the_others() {
    // Any error for one key, and refusals for any number.
    for (fault, bad_keys) in [
        (Fault::Io, &["k"][..]),
        (Fault::Denied, &["k", "l", "m", "n"]),
    ] {
        for op in [Op::Remove, Op::Open] {
            let env = TestEnv::default();
            (env.open()).get_all_with(["k", "l", "m", "n", "kept"], capitals);
            let cache = env.open();
            let names = bad_keys.iter().map(|key| format!("{}.1", disk_key(key)));
            let names: Vec<_> = names.collect();
            let is_bad = move |name: &str| names.iter().any(|bad| bad == name);
            (env.fs).inject(move |now, name| (now == op && is_bad(name)).then_some(fault));
            for key in bad_keys.iter().flat_map(|key| [key; 4]) {
                match op {
                    Op::Open => assert_eq!(cache.get(key), None),
                    _ => {
                        let _ = cache.put(key, "new");
                        let _ = cache.remove(key);
                    }
                }
            }
            assert!(cache.stats().disk_errors >= 3 && !cache.stats().is_degraded);
            assert_eq!(cache.get("kept").unwrap(), "KEPT");
            cache.put("other", "v").unwrap();
            assert_eq!(env.after_kill().get("other").unwrap(), "v");
        }
    }
}

#[test]
#[cfg(unix)]
fn a_key_whose_file_cannot_be_replaced_does_not_stop_the_others() {
    let dir = tempfile::tempdir().unwrap();
    let cache = TieredCache::open(&dir, LARGE_SIZE, LARGE_SIZE).unwrap();
    for key in ["a", "b", "c"] {
        cache.put(key, "old").unwrap();
        let file = dir.path().join(format!("{}.1", disk_key(key)));
        fs::remove_file(&file).unwrap();
        fs::create_dir_all(file.join("in the way")).unwrap();
    }
    for key in ["a", "a", "a", "b", "c"] {
        let _ = cache.put(key, "new");
        assert_eq!(cache.get(key).unwrap(), "new");
    }
    cache.put("other", "v").unwrap();
    drop(cache);
    let cache = TieredCache::open(&dir, LARGE_SIZE, LARGE_SIZE).unwrap();
    assert_eq!(
        (cache.get("a"), cache.get("other")),
        (None, Some("v".into()))
    );
}
