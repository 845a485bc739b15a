//! Calls that overlap.

use std::sync::atomic::Ordering::SeqCst;
use std::thread;

use super::*;

#[test]
fn readers_see_no_error_and_nothing_stale_while_writers_evict_and_copy() {
    for durable in [false, true] {
        let fs = FakeFs::default();
        let store = &PackedStore::open(Options {
            durable,
            ..options(&fs, 128 << 10)
        })
        .unwrap();
        let versions = &[const { AtomicU64::new(0) }; 96];
        thread::scope(|scope| {
            for writer in 0..4 {
                scope.spawn(move || {
                    let mut rng = fastrand::Rng::with_seed(writer as u64);
                    for version in 1..1500_u64 {
                        let key = 4 * rng.usize(..24) + writer;
                        match rng.u8(..10) {
                            0 => store.remove(&key.to_string(), &At(0)).unwrap(),
                            _ => put(store, key, version.to_le_bytes().repeat(rng.usize(1..400))),
                        }
                        versions[key].store(version, SeqCst);
                        let key = rng.usize(..96);
                        let at_least = versions[key].load(SeqCst);
                        if let Some(mut value) = get(store, key) {
                            assert!(value.get_u64_le() >= at_least);
                        }
                    }
                });
            }
        });
        validate(store, &fs);
        let crashed = if durable {
            fs.after_power_loss(0)
        } else {
            fs.after_kill()
        };
        assert_eq!(open(&crashed, 128 << 10).usage().len, store.usage().len);
    }
}

#[test]
fn a_write_that_hangs_holds_up_no_read_hit_or_count() {
    let fs = FakeFs::default();
    let store = open(&fs, MIB);
    put(&store, "k", "v");
    let stall = fs.stall(Op::Write, "0");
    thread::scope(|scope| {
        scope.spawn(|| put(&store, "other", "v"));
        stall.wait_until_reached();
        store.record_hit("k", &HitFlag::default());
        assert_eq!(
            (get(&store, "k").unwrap(), store.usage().len),
            ("v".into(), 1)
        );
        drop(stall);
    });
}

#[test]
fn a_read_follows_a_record_that_eviction_moves_under_it() {
    let fs = FakeFs::default();
    let store = open(&fs, MIB);
    put(&store, "k", "v");
    let first = segment_names(&fs).remove(0);
    let stall = fs.stall(Op::Read, "0");
    thread::scope(|scope| {
        let reader = scope.spawn(|| get(&store, "k"));
        stall.wait_until_reached();
        // Such a file is emptied instead, which the reader sees.
        fs.inject(|op, _| (op == Op::Remove).then_some(Fault::Denied));
        (0..300).for_each(|key| put(&store, key, [1; 4000]));
        assert_eq!(fs.contents()[&first], []);
        drop(stall);
        assert_eq!(reader.join().unwrap().unwrap(), "v");
    });
}

#[test]
fn writers_share_a_sync_and_all_hear_if_it_fails() {
    let fs = FakeFs::default();
    let store = &PackedStore::open(Options {
        durable: true,
        ..options(&fs, MIB)
    })
    .unwrap();
    for fails in [false, true] {
        put(store, "first", "v");
        let len = store.usage().len;
        let stall = fs.stall(Op::Sync, "0");
        let successes = thread::scope(|scope| {
            let spawn =
                |key| scope.spawn(move || put_until(store, &format!("{fails} {key}"), b"v", NEVER));
            let mut writers = vec![spawn(0)];
            stall.wait_until_reached();
            writers.extend((1..5).map(spawn));
            while store.usage().len < len + 5 {
                thread::yield_now();
            }
            fs.take_log();
            let mut fault = fails.then_some(Fault::Io);
            fs.inject(move |op, _| fault.take_if(|_| op == Op::Sync));
            drop(stall);
            writers
                .into_iter()
                .filter_map(|it| it.join().unwrap().ok())
                .count()
        });
        assert_eq!(successes, if fails { 0 } else { 5 });
        assert_eq!(fs.take_log(), [Op::Sync; 2]);
    }
}
