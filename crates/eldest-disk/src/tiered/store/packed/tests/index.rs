//! The index, beside a `HashMap`.

use std::collections::HashMap;

use super::super::format::Slot;
use super::super::index::{Index, Loader, Location};
use super::*;

fn location(hash: u64, segment: u32) -> Location {
    Location::new(
        segment,
        Slot {
            hash,
            offset: 35,
            len: 40,
        },
        0,
    )
}

#[test]
fn it_agrees_with_a_map_when_hashes_crowd_and_wrap_round() {
    // All in one shard; and all at the start or the end of their table.
    for (and, or) in [(!63, 0), (0xffff_ffc0, 0), (0xffff_ffc0, u64::MAX << 32)] {
        let (index, mut map) = (Index::new(), HashMap::new());
        let mut rng = fastrand::Rng::with_seed(and);
        let len = if and == !63 { 20_000 } else { 50 };
        let hashes: Vec<_> = (0..len).map(|_| rng.u64(..) & and | or).collect();
        for step in 0..6 * len {
            let hash = *rng.choice(&hashes).unwrap();
            let new = location(hash, step);
            match rng.u32(..6 * len) > step {
                true => assert_eq!(index.insert(new), map.insert(hash, new)),
                false => assert_eq!(index.remove(hash), map.remove(&hash)),
            }
        }
        let mut next = Some(Cursor::default());
        while let Some(at) = next {
            next = index.retain_some(at, |it| it.segment % 2 == 0);
        }
        map.retain(|_, it| it.segment % 2 == 0);
        assert!(
            hashes
                .iter()
                .all(|hash| index.get(*hash) == map.get(hash).copied())
        );
    }
}

#[test]
fn an_entry_takes_at_most_40_bytes_and_no_table_grows_large() {
    let (index, mut rng) = (Index::new(), fastrand::Rng::with_seed(1));
    // One shard's part of five million.
    let hashes: Vec<_> = (0..80_000).map(|_| rng.u64(..) << 6).collect();
    let (_, empty, _) = index.measure();
    let check = |step: usize| {
        if step.is_multiple_of(100) {
            let (len, bytes, largest) = index.measure();
            assert!(bytes <= empty + 40 * len, "{bytes} for {len}");
            assert!(largest < 5200);
        }
    };
    for (step, &hash) in hashes.iter().enumerate() {
        index.insert(location(hash, 0));
        check(step);
    }
    for (step, &hash) in hashes[..70_000].iter().enumerate() {
        index.remove(hash).unwrap();
        check(step);
    }
}

#[test]
fn a_loaded_index_finds_its_entries_reports_repeats_and_goes_on_growing() {
    let (index, mut loader) = (Index::new(), Loader::new());
    let mut rng = fastrand::Rng::with_seed(2);
    let hashes: Vec<_> = (0..25_000).map(|_| rng.u64(..) << 6).collect();
    let (loaded, added) = hashes.split_at(10_000);
    loaded
        .iter()
        .for_each(|&hash| loader.push(location(hash, 0)));
    loader.push(location(hashes[5], 1));
    assert_eq!(index.load(loader), [location(hashes[5], 0)]);
    added
        .iter()
        .for_each(|&hash| assert_eq!(index.insert(location(hash, 0)), None));
    assert!(hashes.iter().all(|&hash| index.get(hash).is_some()));
}
