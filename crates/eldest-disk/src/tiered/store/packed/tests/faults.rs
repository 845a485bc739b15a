//! Failing each call to the file system in turn, and disks that are full, replaced or taken.

use std::sync::atomic::AtomicUsize;

use super::model::{LARGE, Model, ROOMY, Setup, TIGHT};
use super::*;

/// Enough to evict and copy a few segments.
const STEPS: usize = 30;

/// A store that is full, as a kill left it.
fn filled(setup: Setup, seed: u64) -> (FakeFs, Model) {
    let (fs, mut model) = (FakeFs::default(), Model::new(setup, seed));
    let store = setup.open(&fs);
    (0..150).for_each(|_| assert!(model.step(&store)));
    (fs.after_kill(), model)
}

/// Fails `count` calls from the `first`. Returns the number of calls so far.
fn fail(fs: &FakeFs, first: usize, count: usize, fault: Fault) -> Arc<AtomicUsize> {
    let calls = Arc::new(AtomicUsize::new(0));
    let counter = calls.clone();
    fs.inject(move |_, _| {
        let call = counter.fetch_add(1, Relaxed);
        (call >= first && call - first < count).then_some(fault)
    });
    calls
}

#[test]
fn a_crash_before_any_call_loses_nothing_that_returned_and_brings_nothing_back() {
    let limited = Setup {
        max_entries: 9,
        ..TIGHT
    };
    for (seed, setup) in (0..).zip([ROOMY, TIGHT, limited, ROOMY.durable(), TIGHT.durable()]) {
        let (start, model) = filled(setup, seed);
        for first in 0.. {
            let (fs, mut model) = (start.after_kill(), model.clone());
            fail(&fs, first, usize::MAX, Fault::Io);
            let store = setup.try_open(&fs);
            if store
                .as_ref()
                .is_ok_and(|it| (0..2 * STEPS).all(|_| model.step(it)))
            {
                assert!(first > 2 * STEPS);
                break;
            }
            model.check_recovery(&fs.after_kill());
            if setup.durable {
                for seed in [0, 1 + first as u64, 1000 + first as u64] {
                    model.check_recovery(&fs.after_power_loss(seed));
                }
                // The next process may rely on what it sees, although it was never synced.
                drop(store);
                fs.heal();
                model.check_recovery(&fs);
            }
        }
    }
}

#[test]
fn an_entry_that_is_being_copied_survives_a_loss_of_power() {
    let (setup, start) = (TIGHT.durable(), FakeFs::default());
    let store = setup.open(&start);
    put(&store, "k", "v");
    (0..8).for_each(|key| put(&store, key, [1; 3000]));
    for first in 0.. {
        let fs = start.after_kill();
        let store = setup.open(&fs);
        let segment = || store.shared.index.get(store.hash("k")).unwrap().segment;
        let original = segment();
        get(&store, "k");
        fail(&fs, first, usize::MAX, Fault::Io);
        if (8..14).all(|key| put_until(&store, &key.to_string(), &[1; 3000], NEVER).is_ok()) {
            assert_ne!(segment(), original);
            break;
        }
        for seed in 0..8 {
            assert_eq!(
                get(&setup.open(&fs.after_power_loss(seed)), "k").unwrap(),
                "v"
            );
        }
    }
}

#[test]
fn any_call_may_fail_in_any_way_and_nothing_comes_back() {
    let faults = [
        (Fault::Io, 1),
        (Fault::Io, 4),
        (Fault::DiskFull, 2),
        (Fault::ShortWrite, 1),
        (Fault::TornWrite, 1),
        (Fault::UnconfirmedWrite, 1),
    ];
    for (seed, (fault, count)) in (0..).zip(faults) {
        for setup in [TIGHT, TIGHT.durable()] {
            let (start, model) = filled(setup, seed);
            for first in 0.. {
                let (fs, mut model) = (start.after_kill(), model.clone());
                let calls = fail(&fs, first, count, fault);
                let Ok(store) = setup.try_open(&fs) else {
                    model.check_recovery(&fs.after_kill());
                    continue;
                };
                let mut steps = 0..STEPS;
                while calls.load(Relaxed) <= first && steps.next().is_some() {
                    model.step(&store);
                }
                if calls.load(Relaxed) <= first {
                    assert!(first > STEPS);
                    break;
                }
                for _ in 0..2 {
                    let crashed = match setup.durable {
                        true => fs.after_power_loss(first as u64 % 3),
                        false => fs.after_kill(),
                    };
                    model.check(&setup.open(&crashed));
                    model.step(&store);
                }
                fs.heal();
                model.retry_removals(&store);
                store.flush(&At(0)).unwrap();
                validate(&store, &fs);
                assert_eq!(model.check(&store), 0);
            }
        }
    }
}

#[test]
fn writes_that_fail_in_files_extended_ahead_bring_nothing_back() {
    let (fs, mut model) = (
        FakeFs::default(),
        Model::new(
            Setup {
                keeps_all: false,
                ..LARGE
            },
            0,
        ),
    );
    let (store, mut rng) = (LARGE.open(&fs), fastrand::Rng::with_seed(0));
    let faults = [
        Fault::Io,
        Fault::ShortWrite,
        Fault::TornWrite,
        Fault::UnconfirmedWrite,
    ];
    fs.inject(move |_, _| faults.get(rng.usize(..30)).copied());
    for _ in 0..100 {
        model.step(&store);
        model.check(&LARGE.open(&fs.after_kill()));
    }
}

#[test]
fn a_disk_that_takes_no_writes_keeps_its_entries() {
    let fs = FakeFs::default();
    let store = open(&fs, MIB);
    (0..10).for_each(|key| put(&store, key, "old"));
    fs.inject(|op, _| (!matches!(op, Op::Read | Op::Stat | Op::Open)).then_some(Fault::Io));
    put_until(&store, "new", b"v", NEVER).unwrap_err();
    put_until(&store, "0", b"new", NEVER).unwrap_err();
    store.remove("1", &At(0)).unwrap_err();
    store.clear(&At(0)).unwrap_err();
    assert!((2..10).all(|key| get(&store, key).unwrap() == "old"));
    fs.heal();
    store.remove("1", &At(0)).unwrap();
    assert_eq!(count(&open(&fs.after_kill(), MIB), 0..10), 9);
}

#[test]
fn a_segment_that_could_not_be_read_or_deleted_on_opening_does_not_outlast_a_removal() {
    let removals: [fn(&PackedStore) -> Result<()>; 2] =
        [|it| it.remove("k", &At(0)), |it| it.clear(&At(0))];
    for removal in removals {
        let fs = FakeFs::default();
        put(&open(&fs, MIB), "k", "old");
        fs.inject(|op, name| {
            (op != Op::Stat && op != Op::Open && name.ends_with(".seg")).then_some(Fault::Io)
        });
        let store = open(&fs, MIB);
        assert!(!store.contains("k"));
        fs.heal();
        removal(&store).unwrap();
        assert_eq!(get(&open(&fs.after_kill(), MIB), "k"), None);
    }
}

#[test]
fn a_full_file_system_evicts_and_takes_the_write() {
    let fs = FakeFs::default();
    fs.set_capacity(Some(200));
    let store = open(&fs, u64::MAX);
    for key in 0..3000 {
        let len = if key % 100 == 99 { 40_000 } else { 200 };
        put(&store, key, vec![1; len]);
        assert_eq!(get(&store, key).unwrap().len(), len);
        assert!(key < 1500 || fs.blocks() > 150, "it keeps what it can");
    }
    let len = store.usage().len;
    put_until(&store, "large", &vec![1; 201 * BLOCK as usize], NEVER).unwrap_err();
    assert_eq!(store.usage().len, len, "what can never fit evicts nothing");
    fs.set_capacity(Some(0));
    store.remove("2999", &At(0)).unwrap();
    store.clear(&At(0)).unwrap();
    store.sweep().unwrap();
    assert_eq!((fs.blocks(), store.shared.index.measure().0), (1, 0));
}

#[test]
fn files_that_cannot_be_deleted_are_emptied() {
    let fs = FakeFs::default();
    let store = open(&fs, MIB);
    fs.inject(|op, _| (op == Op::Remove).then_some(Fault::Denied));
    (0..1000).for_each(|key| put(&store, key, [1; 4000]));
    validate(&store, &fs);
    let next = open(&fs.after_kill(), MIB);
    assert_eq!(next.usage().len, store.usage().len);
    assert!(!next.recovery().is_damaged());
}

#[test]
fn a_second_opener_is_refused_and_a_disk_lru_cache_changes_nothing() {
    let fs = FakeFs::default();
    let store = open(&fs, MIB);
    put(&store, "k", "v");
    let second = PackedStore::open(options(&fs, MIB));
    assert!(matches!(second, Err(Error::Locked { .. })));
    drop(store);
    let before = fs.contents();
    let plain = crate::DiskLruCache::builder("/cache", 1, 2, MIB).file_system(fs.clone());
    assert!(matches!(plain.open(), Err(Error::NotAJournal { .. })));
    assert_eq!(fs.contents(), before);
}

#[test]
fn another_programs_journal_is_left_alone() {
    let fs = FakeFs::with_contents([("journal".into(), b"Dear diary".to_vec())]);
    let before = fs.contents();
    let opened = PackedStore::open(options(&fs, MIB));
    assert!(matches!(opened, Err(Error::NotAJournal { .. })));
    assert_eq!(fs.contents(), before);
}

#[test]
fn a_directory_that_is_moved_away_is_emptied_and_one_that_is_blocked_hears_of_removals() {
    let fs = FakeFs::default();
    let store = open(&fs, MIB);
    (0..3).for_each(|key| put(&store, key, "old"));
    fs.block_path();
    store.remove("0", &At(0)).unwrap_err();
    put_until(&store, "3", b"new", NEVER).unwrap_err();
    fs.move_back();
    assert_eq!(count(&open(&fs.after_kill(), MIB), 0..4), 2);

    fs.move_away();
    put(&store, 1, "new");
    assert_eq!(
        (get(&store, 1).unwrap(), get(&store, 2)),
        ("new".into(), None)
    );
    assert_eq!(open(&fs.after_kill(), MIB).usage().len, 0);
    fs.move_back();
    put(&store, 4, "new");
    assert_eq!(count(&store, 0..5), 1);
    validate(&store, &fs);
}

#[test]
fn a_real_directory_may_be_deleted_or_replaced_by_a_copy_of_either_layout() {
    for replacement in [None, Some(false), Some(true)] {
        let temp = tempfile::tempdir().unwrap();
        let (dir, copy) = (temp.path().join("cache"), temp.path().join("copy"));
        let builder = |dir| crate::TieredCache::builder(dir, MIB, MIB);
        let cache = builder(&dir).packed().open().unwrap();
        cache.put("k", "old").unwrap();
        if replacement == Some(true) {
            std::fs::create_dir(&copy).unwrap();
            for file in dir.read_dir().unwrap().map(Result::unwrap) {
                std::fs::copy(file.path(), copy.join(file.file_name())).unwrap();
            }
        } else {
            builder(&copy).open().unwrap().put("k", "old").unwrap();
        }
        cache.remove("k").unwrap();
        std::fs::remove_dir_all(&dir).unwrap();
        if replacement.is_some() {
            std::fs::rename(&copy, &dir).unwrap();
        }
        cache.put("other", "v").unwrap();
        assert!(matches!(builder(&dir).open(), Err(Error::Locked { .. })));
        drop(cache);
        let cache = builder(&dir).open().unwrap();
        assert_eq!(
            (cache.get("k"), cache.get("other")),
            (None, Some("v".into()))
        );
        assert_eq!(
            dir.read_dir().unwrap().count(),
            3,
            "a segment, the control file and its mark"
        );
    }
}

#[test]
fn a_disk_that_turns_read_only_serves_the_segments_that_are_not_open_too() {
    let fs = FakeFs::default();
    let (store, keys) = (open(&fs, 2 * MIB), 0..segment::MAX_OPEN_FILES as u32 + 10);
    for key in keys.clone() {
        put(&store, key, "v");
        store.lock().close_segment(key).unwrap();
    }
    fs.inject(|_, _| Some(Fault::ReadOnly));
    store.remove("0", &At(0)).unwrap_err();
    keys.for_each(|key| assert_eq!(get(&store, key).unwrap(), "v"));
}

#[test]
fn an_old_file_that_could_not_be_deleted_does_not_take_a_new_segment_with_it() {
    let fs = FakeFs::default();
    put(&open(&fs, MIB), "k", "old");
    let old = segment_names(&fs).remove(0);
    fs.lose("journal");
    fs.inject(|_, name| name.ends_with(".seg").then_some(Fault::Io));
    let store = open(&fs, MIB);
    fs.heal();
    fs.lose(&old);
    put(&store, "k", "new");
    store.flush(&At(0)).unwrap();
    assert_eq!(get(&open(&fs.after_kill(), MIB), "k").unwrap(), "new");
}

#[test]
fn a_kill_during_a_change_of_app_version_is_no_damage() {
    let start = FakeFs::default();
    put(&open(&start, MIB), "k", "old");
    let open_next = |fs: &FakeFs| {
        PackedStore::open(Options {
            app_version: 2,
            ..options(fs, MIB)
        })
    };
    for first in 0.. {
        let fs = start.after_kill();
        let calls = fail(&fs, first, usize::MAX, Fault::Io);
        drop(open_next(&fs));
        let store = open_next(&fs.after_kill()).unwrap();
        let is_bad = |it: &_| matches!(it, crate::recovery::Finding::BadSegment { .. });
        assert!(!store.recovery().findings().iter().any(is_bad), "{first}");
        assert_eq!((store.usage().size, get(&store, "k")), (0, None));
        if calls.load(Relaxed) <= first {
            break;
        }
    }
}

/// Each file that awaits a sync is also kept open.
#[test]
fn a_durable_put_does_not_sync_every_segment_that_changes_queues() {
    let fs = FakeFs::default();
    let store = PackedStore::open(Options {
        durable: true,
        ..options(&fs, 2 * MIB)
    })
    .unwrap();
    for key in 0..600 {
        fs.take_log();
        put(&store, key, [1; 4000]);
        let syncs = fs
            .take_log()
            .into_iter()
            .filter(|&op| op == Op::Sync)
            .count();
        assert!(syncs <= 12, "{syncs} syncs");
        get(&store, key);
    }
    assert!(
        store
            .lock()
            .accounts
            .totals(super::super::format::Queue::Protected)
            .room
            > MIB / 2
    );
}

#[test]
fn a_segment_that_cannot_be_opened_is_dropped_unless_the_system_is_only_short_of_something() {
    let fs = FakeFs::default();
    let store = open(&fs, MIB);
    (0..2).for_each(|key| put(&store, key, [1; 30_000]));
    drop(store);
    let fail_with = |fault| {
        let name = segment_names(&fs).remove(0);
        fs.inject(move |op, other| (op == Op::Open && other == name).then_some(fault));
    };
    fail_with(Fault::Shortage);
    assert!(PackedStore::open(options(&fs, MIB)).is_err());
    assert_eq!(segment_names(&fs).len(), 2);
    fail_with(Fault::Io);
    let store = open(&fs, MIB);
    assert!(store.recovery().is_damaged() && !store.contains("0") && store.contains("1"));
    assert_eq!(segment_names(&fs).len(), 1);
}
