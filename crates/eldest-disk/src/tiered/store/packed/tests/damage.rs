//! Files that change behind the store's back.

use super::model::{Model, Setup, TIGHT};
use super::*;

fn harm(fs: &FakeFs, rng: &mut fastrand::Rng) {
    let mut files: Vec<_> = fs.contents().into_iter().collect();
    files.retain(|(_, bytes)| !bytes.is_empty());
    let (Some((name, bytes)), Some((_, other))) = (rng.choice(&files), rng.choice(&files)) else {
        return;
    };
    let start = rng.usize(..bytes.len());
    // Summaries are at the ends of files, and are small.
    let start = if rng.bool() {
        start
    } else {
        bytes.len() - 1 - start % 200
    };
    let range = start..(start + (1 << rng.u32(..13))).min(bytes.len());
    match rng.u8(..8) {
        0 => fs.lose(name),
        1 => fs.damage(name, |bytes| bytes.truncate(start)),
        2 => fs.damage(name, |bytes| bytes[range].fill(0)),
        3 => fs.damage(name, |bytes| rng.fill(&mut bytes[range])),
        4 => fs.damage(name, |bytes| bytes.copy_within(..range.len(), start)),
        5 => fs.damage(name, |bytes| bytes.clone_from(other)),
        6 => fs.damage(name, |bytes| bytes.extend(other)),
        _ => fs.damage(name, |bytes| bytes[start] ^= 1 << rng.u8(..8)),
    }
}

#[test]
fn no_damage_keeps_it_shut_or_brings_anything_back() {
    let mut survivors = 0;
    for seed in 0..150 {
        let setup = Setup {
            max_len: [20, 300, 3000][seed as usize % 3],
            ..TIGHT
        };
        let (mut fs, mut model) = (FakeFs::default(), Model::new(setup, seed));
        let rng = &mut fastrand::Rng::with_seed(seed);
        for _ in 0..3 {
            let store = setup.open(&fs);
            model.check(&store);
            survivors += store.usage().len;
            for step in 0..80 {
                model.step(&store);
                if step == 40 && rng.bool() {
                    harm(&fs, rng);
                }
            }
            fs = fs.after_kill();
            (0..rng.u8(1..4)).for_each(|_| harm(&fs, rng));
        }
    }
    assert!(
        survivors > 2000,
        "damage to one file spares the others: {survivors}"
    );
}

/// One segment, with replaced and removed records both in a summary and in the tail.
fn small_store() -> (FakeFs, String) {
    let fs = FakeFs::default();
    let store = open(&fs, MIB);
    ["a", "b", "c"]
        .iter()
        .for_each(|key| put(&store, key, "old"));
    store.lock().summarize(0).unwrap();
    ["d", "e"].iter().for_each(|key| put(&store, key, "old"));
    for (replaced, removed) in [("a", "b"), ("d", "e")] {
        put(&store, replaced, "new");
        store.remove(removed, &At(0)).unwrap();
    }
    (fs.after_kill(), segment_names(&fs).remove(0))
}

/// Returns whether all the entries are there.
#[track_caller]
fn check_small_store(fs: &FakeFs) -> bool {
    let store = crate::tiered::store::open(Options {
        packed: false,
        ..options(fs, MIB)
    })
    .unwrap();
    let read = |key| store.get(key).ok().flatten().map(|it| it.value);
    assert_eq!((read("b"), read("e")), (None, None));
    let found = [("a", "new"), ("c", "old"), ("d", "new")].map(|(key, value)| {
        read(key)
            .inspect(|found| assert_eq!(found, value))
            .is_some()
    });
    put(&*store, "c", "newer");
    assert_eq!(get(&open(&fs.after_kill(), MIB), "c").unwrap(), "newer");
    found == [true; 3]
}

#[test]
fn every_flipped_bit_that_costs_an_entry_is_reported() {
    let (sound, segment) = small_store();
    assert!(check_small_store(&sound.after_kill()));
    for name in [&segment, "journal"] {
        for bit in 0..8 * sound.contents()[name].len() {
            let fs = sound.after_kill();
            fs.damage(name, |bytes| bytes[bit / 8] ^= 1 << (bit % 8));
            let dir = Arc::new(Directory::open(&fs, "/cache".as_ref()).unwrap());
            let report = inspect(&dir, true).unwrap().unwrap().report;
            assert!(
                check_small_store(&fs) || report.is_damaged(),
                "bit {bit} of {name}"
            );
        }
    }
}

#[test]
fn a_file_cut_or_zeroed_from_any_byte_uncovers_nothing() {
    let (sound, segment) = small_store();
    for name in [&segment, "journal"] {
        for len in 0..sound.contents()[name].len() {
            for is_cut in [true, false] {
                let fs = sound.after_kill();
                fs.damage(name, |it| {
                    if is_cut {
                        it.truncate(len)
                    } else {
                        it[len..].fill(0)
                    }
                });
                check_small_store(&fs);
            }
        }
    }
}

#[test]
fn a_lost_control_file_does_not_undo_a_clear() {
    let fs = FakeFs::default();
    let store = open(&fs, MIB);
    put(&store, "k", "old");
    store.clear(&At(0)).unwrap();
    let fs = fs.after_kill();
    assert_eq!(segment_names(&fs).len(), 1);
    fs.lose("journal");
    let store = open(&fs, MIB);
    assert!(get(&store, "k").is_none() && store.recovery().is_damaged());
    assert_eq!(segment_names(&fs).len(), 0);
}

#[test]
fn a_value_that_holds_the_stores_own_records_is_only_a_value() {
    let fs = FakeFs::default();
    let store = open(&fs, MIB);
    put(&store, "k", "old");
    let name = &segment_names(&fs)[0];
    let image = fs.contents()[name].clone();
    store.remove("k", &At(0)).unwrap();
    put(&store, "carrier", image.repeat(2));
    put(&store, "last", "v");
    for at in image.len()..fs.contents()[name].len() {
        for is_shifted in [false, true] {
            let fs = fs.after_kill();
            fs.damage(name, |bytes| match is_shifted {
                true => drop(bytes.drain(image.len()..at)),
                false => bytes[at] ^= 0xff,
            });
            assert!(!open(&fs, MIB).contains("k"));
        }
    }
}

#[test]
fn a_mark_that_was_half_overwritten_is_dead_and_costs_no_other_record() {
    let fs = FakeFs::default();
    let store = open(&fs, MIB);
    (0..3).for_each(|key| put(&store, key, "v"));
    fs.inject(|op, _| (op == Op::Write).then_some(Fault::TornWrite));
    store.remove("0", &At(0)).unwrap_err();
    let next = open(&fs.after_kill(), MIB);
    assert_eq!((count(&next, 0..1), count(&next, 1..3)), (0, 2));
}

#[test]
fn damage_is_repaired_and_so_reported_once() {
    let (sound, segment) = small_store();
    for at in 0..sound.contents()[&segment].len() {
        let fs = sound.after_kill();
        fs.damage(&segment, |bytes| bytes[at] ^= 0x40);
        drop(open(&fs, MIB));
        assert_eq!(open(&fs, MIB).recovery().findings(), []);
    }
}

#[test]
fn a_write_that_is_cut_off_in_a_file_extended_ahead_is_no_damage() {
    for len in [2000, 40_000] {
        let fs = FakeFs::default();
        let store = open(&fs, 40 * MIB);
        put(&store, "first", vec![0; len]);
        let (name, start) = (
            &segment_names(&fs)[0],
            store.lock().accounts[0].len as usize,
        );
        put(&store, "second", vec![1; len]);
        let end = store.lock().accounts[0].len as usize;
        assert!(fs.contents()[name].len() > end);
        for cut in (start..start + 50).chain([end - 1, end]) {
            let fs = fs.after_kill();
            fs.damage(name, |bytes| bytes[cut..].fill(0));
            let store = open(&fs, 40 * MIB);
            assert!(!store.recovery().is_damaged(), "{cut}");
            assert_eq!(store.usage().len, 1 + u64::from(cut == end));
            validate(&store, &fs);
        }
        drop(store);
        assert_eq!(fs.contents()[name].len(), end);
    }
}

#[test]
fn records_behind_zeros_stay_lost_when_new_ones_fill_the_gap() {
    let fs = FakeFs::default();
    let store = open(&fs, 30 * MIB);
    put(&store, "a", vec![1; 70_000]);
    let (name, end) = (
        &segment_names(&fs)[0],
        store.lock().accounts[0].len as usize,
    );
    put(&store, "k", "old");
    let fs = fs.after_kill();
    fs.damage(name, |bytes| {
        bytes[super::super::format::HEADER_LEN as usize..end].fill(0)
    });
    let store = open(&fs, 30 * MIB);
    store.remove("k", &At(0)).unwrap();
    put(&store, "a", vec![1; 70_000]);
    assert_eq!(get(&open(&fs.after_kill(), 30 * MIB), "k"), None);
}

#[test]
fn a_tail_that_is_cut_or_zeroed_after_closing_is_reported_once() {
    let (sound, segment) = small_store();
    drop(open(&sound, MIB));
    for len in super::super::format::HEADER_LEN as usize..sound.contents()[&segment].len() {
        for is_cut in [true, false] {
            let fs = sound.after_kill();
            fs.damage(&segment, |bytes| match is_cut {
                true => bytes.truncate(len),
                false => bytes[len..].fill(0),
            });
            let dir = Arc::new(Directory::open(&fs, "/cache".as_ref()).unwrap());
            assert!(
                inspect(&dir, false).unwrap().unwrap().report.is_damaged(),
                "{len}"
            );
            let store = open(&fs, MIB);
            assert!(store.recovery().is_damaged());
            assert_eq!(open(&fs.after_kill(), MIB).recovery().findings(), []);
        }
    }
}
