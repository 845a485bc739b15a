//! Tests of the packed store, most of them on the fake file system.

mod damage;
mod eviction;
mod faults;
mod format;
mod index;
mod migration;
mod model;
mod threads;

use std::collections::BTreeSet;

use super::format::{State, segment_number};
use super::scan::read_segment;
use super::*;
use crate::files::fake::{BLOCK, FakeFs, Fault, Op};

const NEVER: Deadline = Deadline(u64::MAX);
const MIB: u64 = 1 << 20;

/// A clock that stands at this time.
struct At(u64);

impl Context for At {
    fn now(&self) -> u64 {
        self.0
    }

    fn count_error(&self, _: &Error) {}
}

fn options(fs: &FakeFs, max_size: u64) -> Options {
    Options {
        fs: Arc::new(fs.clone()),
        path: "/cache".into(),
        max_size,
        max_entries: usize::MAX,
        app_version: 1,
        count_blocks: false,
        packed: true,
        durable: false,
    }
}

fn open(fs: &FakeFs, max_size: u64) -> PackedStore {
    PackedStore::open(options(fs, max_size)).unwrap()
}

fn put_until(store: &dyn Store, key: &str, value: &[u8], deadline: Deadline) -> Result<bool> {
    let entry = Entry {
        value,
        deadline,
        meta: &[],
        hit: &HitFlag::default(),
    };
    assert!(store.can_hold(key, entry));
    store.put(key, entry, &At(0))
}

#[track_caller]
fn put(store: &dyn Store, key: impl ToString, value: impl AsRef<[u8]>) {
    assert!(put_until(store, &key.to_string(), value.as_ref(), NEVER).unwrap());
}

#[track_caller]
fn get(store: &dyn Store, key: impl ToString) -> Option<Bytes> {
    store.get(&key.to_string()).unwrap().map(|it| it.value)
}

/// How many of the keys it has. Counts no hit.
fn count<K: ToString>(store: &dyn Store, keys: impl IntoIterator<Item = K>) -> usize {
    let keys = keys.into_iter();
    keys.filter(|key| store.contains(&key.to_string())).count()
}

fn segment_names(fs: &FakeFs) -> Vec<String> {
    let names = fs.contents().into_keys();
    names.filter(|it| segment_number(it).is_some()).collect()
}

/// Checks that the index knows exactly the live records in the files, and that the totals are true.
#[track_caller]
fn validate(store: &PackedStore, fs: &FakeFs) {
    let log = store.lock();
    assert!(log.repairs.is_empty());
    let mut numbers: BTreeSet<_> = log.leftovers.keys().copied().collect();
    let (mut len, mut room) = (0, log.leftovers.values().sum());
    for (id, account) in log.accounts.iter() {
        let segment = &account.segment;
        let contents = read_segment(
            &&*segment.existing_file().unwrap(),
            store.shared.seed,
            segment.salt,
        )
        .unwrap();
        assert_eq!(
            (contents.len, contents.end),
            (account.len, scan::End::Clean)
        );
        let live = contents.records.iter().filter(|it| it.state == State::Live);
        let (mut live_count, mut live_bytes) = (0, 0);
        for found in live {
            let location = store.shared.index.get(found.slot.hash);
            let location = location.expect("a live record that the index does not know");
            assert!(location.is_at(id, found.slot), "a second live record");
            assert_eq!(log.mark_offset(&location), found.mark_offset);
            live_count += 1;
            live_bytes += segment::weight(found.slot);
        }
        assert_eq!(
            (live_count, live_bytes),
            (account.live_count, account.live_bytes)
        );
        numbers.insert(segment.number);
        len += live_count;
        room += log.accounts.room_of(account);
    }
    assert_eq!((log.live_count(), log.room()), (len, room));
    assert!(len <= log.options.max_entries as u64);
    assert!(room <= log.budget);
    for (name, bytes) in fs.contents() {
        let is_known = segment_number(&name).is_none_or(|number| numbers.contains(&number));
        assert!(is_known || bytes.is_empty(), "{name} is not accounted for");
    }
    assert!(fs.blocks() * BLOCK <= room + BLOCK);
}
