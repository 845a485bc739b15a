//! Races, made certain by holding up one file operation.

use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use super::*;
use crate::files::fake::Op;

/// Runs `slow` on another thread until it reaches `op` on `prefix`, then `meanwhile`, then the
/// rest of `slow`.
fn interleave<T: Send>(
    fs: &FakeFs,
    (op, prefix): (Op, &'static str),
    slow: impl FnOnce() -> T + Send,
    meanwhile: impl FnOnce() + Send,
) -> T {
    thread::scope(|scope| {
        let stall = fs.stall(op, prefix);
        let slow = scope.spawn(slow);
        stall.wait_until_reached();
        let (done, finished) = mpsc::channel();
        scope.spawn(move || {
            meanwhile();
            done.send(())
        });
        // The timeout only turns a hang into a failure.
        finished
            .recv_timeout(Duration::from_secs(60))
            .expect("held up, or failed");
        drop(stall);
        slow.join().unwrap()
    })
}

fn cache_with_a(durable: bool) -> (FakeFs, DiskLruCache) {
    let fs = FakeFs::default();
    let cache = builder(&fs, 100).durable(durable).open().unwrap();
    put(&cache, "a", "old0", "old1").unwrap();
    (fs, cache)
}

#[test]
fn slow_io_on_one_key_does_not_hold_up_another() {
    let update = |cache: &DiskLruCache| assert!(put(cache, "a", "new0", "new1").unwrap());
    let read = |cache: &DiskLruCache| assert_entry(cache, "a", "old0", "old1");
    let remove = |cache: &DiskLruCache| assert!(cache.remove("a").unwrap());
    let evict = |cache: &DiskLruCache| assert!(put(cache, "big", &"x".repeat(93), "").unwrap());
    type Call = fn(&DiskLruCache);
    let cases: [(Call, &[Op]); 4] = [
        (
            update,
            &[Op::Create, Op::Write, Op::Sync, Op::Remove, Op::Rename],
        ),
        (read, &[Op::Open, Op::Stat, Op::Read]),
        (remove, &[Op::Remove]),
        (evict, &[Op::Remove]),
    ];
    for (slow, ops) in cases {
        for &op in ops {
            let (fs, cache) = cache_with_a(true);
            interleave(
                &fs,
                (op, "a.1"),
                || slow(&cache),
                || {
                    assert!(put(&cache, "b", "b0", "b1").unwrap());
                    assert_entry(&cache, "b", "b0", "b1");
                    assert!(cache.remove("b").unwrap());
                },
            );
            assert_files_match(&cache, &fs);
        }
    }
}

#[test]
fn a_slow_journal_sync_does_not_hold_up_reads() {
    let (fs, cache) = cache_with_a(true);
    let slow = || put(&cache, "b", "b0", "b1").unwrap();
    assert!(interleave(&fs, (Op::Sync, "journal"), slow, || {
        assert_entry(&cache, "a", "old0", "old1")
    }));
}

#[test]
fn a_read_overtaken_by_a_commit_does_not_mix_values() {
    let (fs, cache) = cache_with_a(false);
    let commit = || assert!(put(&cache, "a", "new0", "new1").unwrap());
    interleave(
        &fs,
        (Op::Open, "a.1"),
        || assert_entry(&cache, "a", "new0", "new1"),
        commit,
    );
}

#[test]
fn a_read_overtaken_by_a_commit_of_other_lengths_does_not_drop_it() {
    let (fs, cache) = cache_with_a(false);
    let commit = || assert!(put(&cache, "a", "0", "1").unwrap());
    interleave(
        &fs,
        (Op::Open, "a.0"),
        || assert_entry(&cache, "a", "0", "1"),
        commit,
    );
}

#[test]
fn a_commit_evicted_while_it_renames_leaves_nothing() {
    let (fs, cache) = cache_with_a(false);
    let slow = || put(&cache, "a", "new0", "new1").unwrap();
    assert!(!interleave(&fs, (Op::Rename, "a.1"), slow, || cache
        .evict_all()
        .unwrap()));
    assert!(cache.is_empty());
    assert_files_match(&cache, &fs);
}

#[test]
fn a_slow_deletion_spares_the_next_entry_of_its_key() {
    let (fs, cache) = cache_with_a(false);
    thread::scope(|scope| {
        let stall = fs.stall(Op::Remove, "a.1");
        scope.spawn(|| assert!(cache.remove("a").unwrap()));
        stall.wait_until_reached();
        assert_eq!(get(&cache, "a").unwrap(), None);
        let mut editor = cache.edit("a").unwrap().unwrap();
        editor.set(0, "new0").unwrap();
        editor.set(1, "new1").unwrap();
        // A commit looks for the journal under the lock, and keeps the lock until it waits.
        let looking = fs.stall(Op::Stat, "journal");
        scope.spawn(|| assert!(editor.commit().unwrap()));
        looking.wait_until_reached();
        drop(looking);
        assert!(cache.is_empty());
    });
    assert_entry(&cache, "a", "new0", "new1");
    assert_files_match(&cache, &fs);
}

#[test]
fn close_waits_for_a_commit_that_is_renaming() {
    let (fs, cache) = cache_with_a(false);
    thread::scope(|scope| {
        let stall = fs.stall(Op::Rename, "a.1");
        scope.spawn(|| assert!(put(&cache, "a", "new0", "new1").unwrap()));
        stall.wait_until_reached();
        scope.spawn(|| cache.close().unwrap());
        while cache.get("other").is_ok() {
            thread::yield_now();
        }
    });
    assert_entry(&open(&fs, 100), "a", "new0", "new1");
}

#[test]
fn a_slow_deletion_does_not_hold_up_the_keys_evicted_with_it() {
    let (fs, cache) = cache_with_a(false);
    put(&cache, "b", "old0", "old1").unwrap();
    let recommit = || assert!(put(&cache, "b", "new0", "new1").unwrap());
    interleave(
        &fs,
        (Op::Remove, "a.0"),
        || cache.evict_all().unwrap(),
        recommit,
    );
    assert_entry(&cache, "b", "new0", "new1");
    assert_files_match(&cache, &fs);
}
