//! Moving a directory from the file store.

use super::*;
use crate::recovery::Finding;
use crate::tiered::store::{self, files::format::Digest};

const KEYS: u64 = 8;

fn open_as_it_is(fs: &FakeFs) -> Box<dyn Store> {
    store::open(Options {
        packed: false,
        ..options(fs, MIB)
    })
    .unwrap()
}

/// Each key has its own deadline, and the odd ones have `meta`.
fn unpacked() -> FakeFs {
    let fs = FakeFs::with_contents([("removed-tags".into(), Vec::new())]);
    let store = open_as_it_is(&fs);
    for key in 0..KEYS {
        let entry = Entry {
            value: &[key as u8; 3000],
            deadline: Deadline(key),
            meta: &b"meta"[..4 * (key as usize % 2)],
            hit: &HitFlag::default(),
        };
        assert!(store.put(&key.to_string(), entry, &At(0)).unwrap());
    }
    put(&*store, "removed", "old");
    store.remove("removed", &At(0)).unwrap();
    drop(store);
    fs.after_kill()
}

#[track_caller]
fn assert_has_all(store: &dyn Store) {
    for key in 0..KEYS {
        let found = store
            .get(&key.to_string())
            .unwrap()
            .expect("an entry was lost");
        assert_eq!(
            (found.deadline.0, &*found.value),
            (key, &[key as u8; 3000][..])
        );
        assert_eq!(found.meta, b"meta"[..4 * (key as usize % 2)]);
    }
    assert_eq!(store.usage().len, KEYS);
}

fn other_names(fs: &FakeFs) -> Vec<String> {
    let names = fs.contents().into_keys();
    names.filter(|it| segment_number(it).is_none()).collect()
}

#[test]
fn entries_move_with_their_deadlines_and_meta_and_the_directory_stays_packed() {
    let fs = unpacked();
    assert_has_all(&*open_as_it_is(&fs));
    assert_eq!(segment_names(&fs).len(), 0);
    assert_has_all(&open(&fs, MIB));
    assert_eq!(
        other_names(&fs),
        ["journal", "journal.packed", "removed-tags"]
    );
    let store = open_as_it_is(&fs);
    assert_has_all(&*store);
    assert_eq!(store.recovery().findings(), []);
}

#[test]
fn a_crash_before_any_call_loses_no_entry_and_a_removal_after_it_holds() {
    for durable in [false, true] {
        let start = unpacked();
        for first in 0.. {
            let (fs, mut calls) = (start.after_kill(), 0..);
            fs.inject(move |_, _| (calls.next() >= Some(first)).then_some(Fault::Io));
            if PackedStore::open(Options {
                durable,
                ..options(&fs, MIB)
            })
            .is_ok()
            {
                assert!(first > 50);
                break;
            }
            let crashes = (0..4).map(|seed| match durable {
                true => fs.after_power_loss(seed * first),
                false => fs.after_kill(),
            });
            for fs in crashes.take(if durable { 4 } else { 1 }) {
                let dir = Arc::new(Directory::open(&fs, "/cache".as_ref()).unwrap());
                let found = inspect(&dir, true).unwrap();
                assert!(
                    durable || found.is_none_or(|it| !it.report.is_damaged()),
                    "{first}"
                );
                let store = open_as_it_is(&fs);
                assert_has_all(&*store);
                store.remove("0", &At(0)).unwrap();
                drop(store);
                let store = open(&fs, MIB);
                assert_eq!((get(&store, 0), store.usage().len), (None, KEYS - 1));
                assert_eq!(
                    other_names(&fs),
                    ["journal", "journal.packed", "removed-tags"]
                );
            }
        }
    }
}

#[test]
fn a_file_system_with_little_room_is_enough() {
    let fs = unpacked();
    fs.set_capacity(Some(fs.blocks()));
    assert!(PackedStore::open(options(&fs, MIB)).is_err());
    assert_has_all(&*open_as_it_is(&fs));
    fs.set_capacity(Some(fs.blocks() + 3));
    assert_has_all(&open(&fs, MIB));
}

#[test]
fn a_damaged_entry_is_reported_and_not_moved() {
    let (fs, key) = (unpacked(), Digest::of("3").disk_key());
    fs.damage(&format!("{key}.1"), |bytes| bytes[0] ^= 1);
    let store = open(&fs, MIB);
    assert_eq!(store.recovery().findings(), [Finding::BadChecksum { key }]);
    assert_eq!((get(&store, 3), store.usage().len), (None, KEYS - 1));
}

#[test]
fn entries_of_another_app_version_are_deleted() {
    let fs = unpacked();
    let store = PackedStore::open(Options {
        app_version: 2,
        ..options(&fs, MIB)
    })
    .unwrap();
    assert_eq!((store.usage().len, fs.contents().len()), (0, 3));
}

#[test]
fn an_unreadable_entry_without_a_checksum_is_dropped() {
    for (failing, fault) in [
        (Op::Read, Fault::Io),
        (Op::Open, Fault::Denied),
        (Op::Open, Fault::Io),
    ] {
        let fs = FakeFs::default();
        let disk = crate::DiskLruCache::builder("/cache", 1, 2, MIB).file_system(fs.clone());
        let mut editor = disk
            .open()
            .unwrap()
            .edit(&Digest::of("k").disk_key())
            .unwrap()
            .unwrap();
        editor
            .set(0, [&[1][..], &[0xff; 8], b"k"].concat())
            .unwrap();
        editor.set(1, "body").unwrap();
        editor.commit().unwrap();
        fs.inject(move |op, name| (op == failing && name.ends_with(".1")).then_some(fault));
        assert_eq!(get(&open(&fs, MIB), "k"), None);
    }
}

#[test]
fn a_shortage_loses_no_entry() {
    let fs = unpacked();
    fs.inject(|op, name| (op == Op::Open && name.ends_with(".1")).then_some(Fault::Shortage));
    assert!(PackedStore::open(options(&fs, MIB)).is_err());
    fs.heal();
    assert_has_all(&open(&fs, MIB));
}

#[test]
fn two_kills_in_a_row_lose_no_entry() {
    // Returns whether it came before the end.
    let kill = |fs: &mut FakeFs, first: u64| {
        let mut calls = 0..;
        fs.inject(move |_, _| (calls.next() >= Some(first)).then_some(Fault::Io));
        let is_killed = PackedStore::open(options(fs, MIB)).is_err();
        *fs = fs.after_kill();
        is_killed
    };
    let start = unpacked();
    for first in 0.. {
        let mut once = start.after_kill();
        if !kill(&mut once, first) {
            break;
        }
        for second in (first % 11..).step_by(11) {
            let mut twice = once.after_kill();
            let is_killed = kill(&mut twice, second);
            assert_has_all(&open(&twice, MIB));
            if !is_killed {
                break;
            }
        }
    }
}
