//! The threads of the async calls, and the work that dropped futures leave to them.

use std::collections::HashSet;
use std::pin::pin;
use std::sync::Arc;

use parking_lot::Mutex;

use super::polling::{finish, poll_once};
use super::*;

const VALUE_LEN: usize = 256 << 10;

#[test]
fn blocking_loads_that_fill_the_runtimes_pool_can_join_an_async_load() {
    without_hanging(|| {
        let mut runtime = tokio::runtime::Builder::new_current_thread();
        let runtime = runtime.max_blocking_threads(4).build().unwrap();
        let cache = TestEnv::default().open();
        let start = Arc::new(std::sync::Barrier::new(5));
        let joiners = [(); 4].map(|()| {
            let (cache, start) = (cache.clone(), start.clone());
            runtime.spawn_blocking(move || {
                start.wait();
                start.wait();
                cache.get_with("k", || unreachable!())
            })
        });
        start.wait();
        runtime.block_on(async {
            let (finish, finished) = tokio::sync::oneshot::channel();
            let mut load = pin!(cache.get_with_async("k", async { finished.await.unwrap() }));
            poll_once(&mut load);
            start.wait();
            wait_for_loading_calls(&cache, 5);
            finish.send("v".into()).unwrap();
            assert_eq!(load.await, "v");
            for joiner in joiners {
                assert_eq!(joiner.await.unwrap(), "v");
            }
        });
    });
}

#[test]
fn dropped_writes_hold_bounded_memory_and_threads_and_hide_their_old_copies() {
    let env = TestEnv::default();
    // The disk tier is too small for the new values, which spares the test from writing them.
    let cache = env.open_with(builder(1 << 20, 100_000));
    let keys: Vec<_> = (0..4000).map(|number| number.to_string()).collect();
    let with_old_copies = || keys.iter().step_by(40);
    cache.get_all_with(with_old_copies(), capitals);
    let threads = Arc::new(Mutex::new(HashSet::new()));
    let seen = threads.clone();
    env.fs.inject(move |_, _| {
        seen.lock().insert(thread::current().id());
        None
    });

    // Under the disk cache's lock, so that it holds up every write.
    let stall = env.fs.stall(Op::Stat, "journal");
    let (value, alive) = (Bytes::from(vec![1; VALUE_LEN]), Arc::new(()));
    for key in &keys {
        let alive = alive.clone();
        poll_once(cache.put_async(key, owned(value.clone(), || drop(alive))));
    }
    assert!(Arc::strong_count(&alive) * VALUE_LEN < 40 << 20);
    drop(stall);
    assert!(with_old_copies().all(|key| cache.get(key).is_none_or(|found| found == value)));

    drop(cache);
    assert_eq!(Arc::strong_count(&alive), 1);
    assert!(threads.lock().len() <= 1 + 8);
    assert_eq!(env.open().stats().disk_len, 0);
}

#[test]
fn writes_that_are_awaited_never_skip_the_disk() {
    let env = TestEnv::default();
    let cache = env.open();
    cache.workers.pause();
    let (value, alive) = (Bytes::from(vec![1; 2 * LARGE_SIZE as usize]), Arc::new(()));
    let keys: Vec<_> = (0..40).map(|number| number.to_string()).collect();
    let mut writes = Vec::new();
    for key in &keys {
        let alive = alive.clone();
        let mut write = Box::pin(cache.put_async(key, owned(value.clone(), || drop(alive))));
        poll_once(&mut write);
        writes.push(write);
    }
    assert_eq!(Arc::strong_count(&alive), 1 + keys.len());
    drop(writes);
    assert_eq!(Arc::strong_count(&alive), 1 + 11, "those within 24 MiB");
}

#[test]
fn a_write_that_skips_the_disk_spares_a_later_value_of_its_key() {
    let env = TestEnv::default();
    let cache = env.open();
    cache.workers.pause();
    poll_once(cache.put_async("filler", vec![0; (24 << 20) - 1024]));
    let mut earlier = Box::pin(cache.put_async("k", "earlier"));
    let mut later = Box::pin(cache.put_async("k", "later"));
    poll_once(&mut earlier);
    poll_once(&mut later);
    drop(earlier);
    cache.workers.finish();
    env.assert_both_tiers(&cache, "k", Some("later"));
}

#[test]
fn dropped_removals_are_bounded_too() {
    let env = TestEnv::default();
    let cache = env.open_with_old_on_disk();
    cache.workers.pause();
    poll_once(cache.put_async("filler", vec![0; (24 << 20) - 1024]));
    (0..20_000).for_each(|number| drop(poll_once(cache.remove_async(&number.to_string()))));
    poll_once(cache.remove_async("k"));
    assert!(tokens(&cache) < 16_400);
    assert_eq!(cache.get("k"), None);
    drop(cache);
    assert_eq!(env.open().get("k"), None);
}

#[test]
fn a_worker_may_drop_the_last_handle() {
    let env = TestEnv::default();
    let cache = env.open_with(builder(1, LARGE_SIZE));
    let (handle, (dropped, was_dropped)) = (cache.clone(), mpsc::channel());
    let stall = env.stall(Op::Write, "k");
    let value = owned("v".into(), move || {
        drop(handle);
        dropped.send(()).unwrap();
    });
    poll_once(cache.put_async("k", value));
    stall.wait_until_reached();
    drop((cache, stall));
    was_dropped.recv_timeout(TIMEOUT).unwrap();
}

#[test]
fn a_value_that_expires_between_its_read_and_the_next_poll_is_not_shared() {
    let env = TestEnv::default();
    (env.open().put_with_ttl("k", "old", Duration::from_secs(60))).unwrap();
    let cache = env.open();
    cache.workers.pause();
    let mut first = pin!(cache.get_with_async("k", async { "new".into() }));
    poll_once(&mut first);
    cache.workers.finish();
    env.advance(60);
    let mut late = pin!(cache.get_with_async("k", async { "new".into() }));
    poll_once(&mut late);
    poll_once(&mut first);
    assert_eq!(finish(&cache, late), "new");
}

#[test]
fn a_value_that_expires_during_a_bulk_load_is_not_shared() {
    for expires_in_the_loader in [false, true] {
        let env = TestEnv::default();
        (env.open().put_with_ttl("k", "old", Duration::from_secs(60))).unwrap();
        let cache = env.open();
        cache.workers.pause();
        let stall_point = tokio::sync::Semaphore::new(0);
        let mut bulk = pin!(cache.get_all_with_async(["k", "slow"], |keys| async {
            drop(stall_point.acquire().await);
            capitals(keys)
        }));
        // The first read fails, so the value is found only once its load is in flight.
        env.break_disk();
        poll_once(&mut bulk);
        cache.workers.finish();
        env.fs.heal();
        poll_once(&mut bulk);
        cache.workers.finish();
        if expires_in_the_loader {
            poll_once(&mut bulk);
        }
        env.advance(60);
        let mut late = pin!(cache.get_with_async("k", async { "K".into() }));
        poll_once(&mut late);
        stall_point.close();
        finish(&cache, bulk);
        assert_eq!(finish(&cache, late), "K");
    }
}
