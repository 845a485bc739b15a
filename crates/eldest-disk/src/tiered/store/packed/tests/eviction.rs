//! What the store gives up and when, and how much one call may do.

use super::*;
use crate::TieredCache;

const VALUE: [u8; 4000] = [7; 4000];

/// The share of hits among 600 keys that are read once in each round of 2,500 new ones.
fn hit_ratio_under_scans(memory_size: u64) -> f64 {
    let builder = TieredCache::builder("/cache", memory_size, 8 * MIB).packed();
    let cache = builder.open_on(FakeFs::default()).unwrap();
    let is_hit = |key: String| {
        let mut is_hit = true;
        cache.get_with(&key, || {
            is_hit = false;
            Bytes::from_static(&VALUE)
        });
        is_hit
    };
    let read_hot_keys = || (0..600).filter(|key| is_hit(format!("hot {key}"))).count();
    (0..3).for_each(|_| _ = read_hot_keys());
    let rounds = (0..5).map(|round| {
        (0..2500).for_each(|key| _ = is_hit(format!("{round} {key}")));
        read_hot_keys()
    });
    rounds.sum::<usize>() as f64 / 3000.0
}

#[test]
fn scans_do_not_flush_keys_that_were_hit_on_disk_or_in_memory() {
    for memory_size in [64 << 10, 4 * MIB] {
        let ratio = hit_ratio_under_scans(memory_size);
        assert!(ratio >= 0.9, "{ratio}");
    }
}

#[test]
fn a_key_that_is_only_ever_hit_in_memory_stays_on_disk() {
    let fs = FakeFs::default();
    let store = open(&fs, MIB);
    let flags: Vec<_> = (0..20).map(|_| HitFlag::default()).collect();
    for key in 0..3000 {
        put(&store, key, VALUE);
        // They are spread among others, so that they have to be copied.
        if key >= 100 {
            fs.take_log();
            store.record_hit(&(key % 20 * 5).to_string(), &flags[key % 20]);
            assert_eq!(fs.take_log(), []);
        }
    }
    assert_eq!(
        (count(&store, (0..100).step_by(5)), count(&store, 0..100)),
        (20, 20)
    );
}

#[test]
fn what_was_just_put_stays_although_all_else_is_hit() {
    let store = open(&FakeFs::default(), 2 * MIB);
    for key in 0..1000 {
        put(&store, key, VALUE);
        get(&store, key);
    }
    // Two fifths of the store.
    for batch in 1..4 {
        let keys = 1000 * batch..1000 * batch + 200;
        keys.clone().for_each(|key| put(&store, key, VALUE));
        assert!(keys.into_iter().all(|key| get(&store, key).is_some()));
    }
}

#[test]
fn entries_that_were_hit_long_ago_give_way_to_a_loop_that_needs_their_room() {
    let store = open(&FakeFs::default(), MIB);
    for key in 1000..1100 {
        put(&store, key, VALUE);
        get(&store, key);
    }
    let pass = || {
        let missing = (0..180).filter(|key| get(&store, key).is_none());
        missing.map(|key| put(&store, key, VALUE)).count()
    };
    assert!((0..20).any(|_| pass() == 0));
}

#[test]
fn rewriting_a_few_keys_evicts_no_others_from_a_store_that_has_room() {
    let fs = FakeFs::default();
    let store = open(&fs, MIB);
    for key in 0..2000 {
        put(&store, "busy", VALUE);
        if key % 20 == 0 {
            put(&store, key, VALUE);
        }
    }
    assert_eq!(count(&store, 0..2000), 100);
    validate(&store, &fs);
}

#[test]
fn expired_entries_go_first_and_are_not_copied() {
    let fs = FakeFs::default();
    let store = open(&fs, MIB);
    (0..50).for_each(|key| put(&store, key, VALUE));
    (50..200).for_each(|key| _ = put_until(&store, &key.to_string(), &VALUE, Deadline(5)).unwrap());
    let store = open(&fs.after_kill(), MIB);
    (50..200).for_each(|key| _ = get(&store, key));
    let entry = Entry {
        value: &VALUE,
        deadline: NEVER,
        meta: &[],
        hit: &HitFlag::default(),
    };
    (200..350).for_each(|key| _ = store.put(&key.to_string(), entry, &At(5)).unwrap());
    assert_eq!(count(&store, (0..50).chain(200..350)), 200);
}

#[test]
fn the_limit_on_entries_is_exact_and_spares_those_that_were_hit() {
    let fs = FakeFs::default();
    let limited = |max_entries| Options {
        max_entries,
        ..options(&fs, MIB)
    };
    let store = PackedStore::open(limited(100)).unwrap();
    for key in 0..1000 {
        put(&store, key, "v");
        get(&store, key % 10).unwrap();
        assert_eq!(store.usage().len, (key + 1).min(100));
    }
    assert_eq!(count(&store, 910..1000), 90);
    drop(store);
    let store = PackedStore::open(limited(1)).unwrap();
    assert_eq!(store.usage().len, 1);
    (0..5).for_each(|key| put(&store, key, "v"));
    assert_eq!((count(&store, 4..5), store.usage().len), (1, 1));
    validate(&store, &fs);
}

#[test]
fn a_lower_size_evicts_on_opening_and_another_app_version_everything() {
    let fs = FakeFs::default();
    let store = open(&fs, 8 * MIB);
    (0..1500).for_each(|key| put(&store, key, VALUE));
    drop(store);
    let store = open(&fs, MIB);
    assert_eq!(count(&store, 1350..1500), 150);
    validate(&store, &fs);
    drop(store);
    let store = PackedStore::open(Options {
        app_version: 2,
        ..options(&fs, MIB)
    })
    .unwrap();
    assert_eq!((store.usage().len, fs.blocks()), (0, 1));
    drop(store);
    assert_eq!(open(&fs, MIB).usage().len, 0);
}

#[cfg(unix)]
#[test]
fn real_blocks_stay_within_the_size_for_values_from_nothing_to_an_eighth_of_it() {
    use std::os::unix::fs::MetadataExt;
    let dir = tempfile::tempdir().unwrap();
    let cache = TieredCache::builder(&dir, 1, MIB).packed().open().unwrap();
    let (mut rng, mut most) = (fastrand::Rng::with_seed(1), 0);
    for key in 0..1000 {
        let len = [0, MIB as usize / 8].get(key).copied();
        let len = len.unwrap_or_else(|| (MIB as usize / 8) >> rng.u32(..18));
        cache.put(&key.to_string(), vec![1; len]).unwrap();
        assert_eq!(cache.get(&key.to_string()).unwrap().len(), len);
        cache.get(&rng.usize(..=key).to_string());
        let files = dir.path().read_dir().unwrap().map(|it| it.unwrap().path());
        let files = files.chain([dir.path().to_owned()]);
        most = most.max(files.map(|it| 512 * it.metadata().unwrap().blocks()).sum());
    }
    assert!((MIB * 8 / 10..=MIB).contains(&most), "{most}");
}

#[test]
fn a_put_is_one_write_a_get_one_read_and_a_clear_one_write() {
    let fs = FakeFs::default();
    let store = open(&fs, 1 << 40);
    let calls = |call: &dyn Fn()| {
        fs.take_log();
        call();
        let calls = fs.take_log().into_iter().filter(|&op| op != Op::Stat);
        calls.collect::<Vec<_>>()
    };
    (0..5000).for_each(|key| put(&store, key, "v"));
    for len in [0, 200, 1 << 20] {
        let key = format!("of {len}");
        assert_eq!(calls(&|| put(&store, &key, vec![1; len])), [Op::Write]);
        assert_eq!(calls(&|| drop(get(&store, &key))), [Op::Read]);
        assert_eq!(calls(&|| put(&store, &key, "new")), [Op::Write; 2]);
        assert_eq!(calls(&|| store.remove(&key, &At(0)).unwrap()), [Op::Write]);
        assert_eq!(calls(&|| drop(get(&store, &key))), []);
    }
    assert_eq!(calls(&|| store.clear(&At(0)).unwrap()), [Op::Write]);
    assert_eq!((count(&store, 0..5000), store.usage().len), (0, 0));
}

#[test]
fn opening_reads_summaries_and_not_values() {
    let fs = FakeFs::default();
    let store = open(&fs, 1 << 40);
    (0..3000).for_each(|key| put(&store, key, [1; 5000]));
    let reads_to_open = |fs: &FakeFs| {
        fs.take_log();
        assert_eq!(open(fs, 1 << 40).usage().len, 3000);
        fs.take_log()
            .into_iter()
            .filter(|&op| op == Op::Read)
            .count()
    };
    assert!(
        reads_to_open(&fs.after_kill()) < 530,
        "one for each record in the tail"
    );
    drop(store);
    assert!(reads_to_open(&fs) < 12);
}

#[test]
fn evicting_a_large_segment_is_spread_over_many_puts() {
    let fs = FakeFs::default();
    let store = open(&fs, 1 << 40);
    (0..20_000).for_each(|key| put(&store, key, [1; 100]));
    (0..20_000).step_by(2).for_each(|key| _ = get(&store, key));
    let mut log = store.lock();
    (log.segment_len, log.budget) = (log.room(), 2 * log.room());
    log.accounts.close(0);
    drop(log);
    for key in 20_000..20_200 {
        fs.take_log();
        put(&store, key, [1; 100]);
        assert!(fs.take_log().len() < 1000);
    }
    assert_eq!(count(&store, (0..20_000).step_by(2)), 10_000);
    assert!(count(&store, 0..20_000) < 20_000);
}

#[test]
fn few_files_are_open_however_many_segments_there_are() {
    let fs = FakeFs::default();
    let store = open(&fs, 1 << 40);
    for key in 0..300 {
        put(&store, key, "v");
        store.lock().accounts.close(key);
    }
    let store = open(&fs.after_kill(), 1 << 40);
    assert!((0..300).all(|key| get(&store, key).is_some()));
    let segments = store.shared.segments.read();
    let open = segments.values().filter(|it| it.is_file_open()).count();
    assert_eq!((segments.len(), open), (300, segment::MAX_OPEN_FILES));
}

#[test]
fn writes_alone_free_the_memory_of_cleared_entries() {
    let store = open(&FakeFs::default(), MIB);
    (0..1000).for_each(|key| put(&store, key, "v"));
    store.clear(&At(0)).unwrap();
    (0..1200).for_each(|_| put(&store, "k", "v"));
    assert_eq!(store.shared.index.measure().0, 1);
}
