//! Single flight: sharing, abandoning and overtaking a load. Most tests poll futures by hand, which
//! puts each step in a known order.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::task::Poll::{Pending, Ready};
use std::thread;

use futures_executor::block_on;

use super::support::{
    Hashing, builder, builder_with, in_each_policy, later, logged, panic_message, poll, seconds,
    started, wait_until,
};
use crate::{Cause, LruCache, Op};

in_each_policy!(threads_and_tasks_of_two_executors_share_one_load);
fn threads_and_tasks_of_two_executors_share_one_load() {
    let (cache, runs) = (builder(9).build(), Arc::new(AtomicU64::new(0)));
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let mut leader = started(cache.get_with_async(1, later(10)));
    let task = |_| {
        let (cache, runs) = (cache.clone(), runs.clone());
        runtime.spawn(async move {
            cache
                .get_with_async(1, async { runs.fetch_add(1, Relaxed) })
                .await
        })
    };
    let tasks: Vec<_> = (0..20).map(task).collect();
    thread::scope(|scope| {
        let blocking = scope.spawn(|| cache.get_with(1, || runs.fetch_add(1, Relaxed)));
        let other =
            scope.spawn(|| block_on(cache.get_with_async(1, async { runs.fetch_add(1, Relaxed) })));
        wait_until(|| cache.miss_count() == 23);
        assert_eq!(poll(&mut leader), Ready(10));
        assert_eq!((blocking.join().unwrap(), other.join().unwrap()), (10, 10));
    });
    assert!(tasks.into_iter().all(|task| block_on(task).unwrap() == 10));
    let stats = cache.stats();
    assert_eq!(
        (
            runs.load(Relaxed),
            stats.loads,
            stats.shared_loads,
            stats.puts
        ),
        (0, 1, 22, 0)
    );
    cache.validate();
}

#[test]
fn every_future_is_send() {
    fn ready<T>(future: impl Future<Output = T> + Send) -> T {
        block_on(future)
    }
    let cache = builder(9).build();
    assert_eq!(
        ready(cache.try_get_with_async(1, async { Ok::<_, ()>(1) })),
        Ok(1)
    );
    assert_eq!(
        ready(cache.get_all_with_async([1, 2], |_| async { [(2, 2)] })).len(),
        2
    );
    assert_eq!(ready(cache.lookup(&1).or_load_async(async { 0 })).value, 1);
    assert!(ready(cache.try_get_all_with_async([3], |_| async { Err::<Vec<_>, _>(()) })).is_err());
}

in_each_policy!(an_error_is_shared_with_its_own_type_only_and_is_not_cached);
fn an_error_is_shared_with_its_own_type_only_and_is_not_cached() {
    let cache = builder(9).build();
    let mut leader = started(cache.try_get_with_async(1, later(Err("down"))));
    let mut same = started(cache.try_get_with_async(1, async { Err("unused") }));
    let mut other = started(cache.try_get_with_async(1, async { Ok::<_, u8>(5) }));
    let (Ready(Err(first)), Ready(Err(second))) = (poll(&mut leader), poll(&mut same)) else {
        panic!("both should have failed");
    };
    assert!(Arc::ptr_eq(&first, &second) && cache.is_empty());
    assert_eq!(poll(&mut other), Ready(Ok(5)));
    let stats = cache.stats();
    assert_eq!(
        (
            stats.misses,
            stats.load_failures,
            stats.loads,
            stats.shared_loads
        ),
        (3, 1, 1, 1)
    );
    cache.validate();
}

in_each_policy!(one_waiter_takes_over_from_a_dropped_future);
fn one_waiter_takes_over_from_a_dropped_future() {
    let cache = builder(9).build();
    let leader = started(cache.get_with_async(1, later(1)));
    let gives_up = started(cache.get_with_async(1, later(2)));
    let mut heir = started(cache.get_with_async(1, later(3)));
    let mut last = started(cache.get_with_async(1, later(4)));
    drop((gives_up, leader));
    assert_eq!([poll(&mut heir), poll(&mut last)], [Pending, Pending]);
    assert_eq!([poll(&mut heir), poll(&mut last)], [Ready(3), Ready(3)]);
    cache.validate();
}

in_each_policy!(a_waiter_takes_over_from_a_panicking_loader);
fn a_waiter_takes_over_from_a_panicking_loader() {
    let cache = builder(9).build();
    thread::scope(|scope| {
        let mut waiter = None;
        let message = panic_message(|| {
            cache.get_with(1, || {
                waiter = Some(scope.spawn(|| cache.get_with(1, || 2)));
                wait_until(|| cache.miss_count() == 2);
                panic!("origin is down")
            })
        });
        assert_eq!(
            (&*message, waiter.unwrap().join().unwrap()),
            ("origin is down", 2)
        );
    });
    cache.validate();
}

in_each_policy!(every_write_or_removal_detaches_a_load);
fn every_write_or_removal_detaches_a_load() {
    type Write = fn(&LruCache<u64, u64, Hashing>);
    let writes: [(Write, Option<u64>); 12] = [
        (|cache| _ = cache.put(1, 2), Some(2)),
        (|cache| _ = cache.put_with_ttl(1, 2, seconds(999)), Some(2)),
        (|cache| _ = cache.put_if_absent(1, 2), Some(2)),
        (|cache| _ = cache.compute(1, |_| Op::Put(2)), Some(2)),
        (
            |cache| _ = cache.atomically(|entries| entries.put(1, 2)),
            Some(2),
        ),
        (|cache| _ = cache.remove(&1), None),
        (|cache| _ = cache.compute(1, |_| Op::Remove), None),
        (
            |cache| _ = cache.atomically(|entries| entries.remove(&1)),
            None,
        ),
        (|cache| cache.retain(|&key, _| key != 1), None),
        (|cache| cache.retain_keys(|&key| key != 1), None),
        (|cache| _ = cache.update(&1, |_| ()), None),
        (|cache| cache.evict_all(), None),
    ];
    for (write, resident) in writes {
        let (cache, log) = logged(builder(9));
        let mut leader = started(cache.get_with_async(1, later(1)));
        let mut waiter = started(cache.get_with_async(1, later(0)));
        write(&cache);
        assert_eq!([poll(&mut leader), poll(&mut waiter)], [Ready(1), Ready(1)]);
        assert_eq!(cache.peek(&1), resident);
        assert_eq!(log.take(), [(Cause::Conflict, 1, 1, resident)]);
        cache.validate();
    }
}

in_each_policy!(a_write_to_another_key_with_the_same_hash_does_not);
fn a_write_to_another_key_with_the_same_hash_does_not() {
    let cache = builder_with(9, Hashing::Colliding).build();
    let mut leader = started(cache.get_with_async(1, later(1)));
    cache.put(2, 2);
    cache.remove(&3);
    cache.compute(1, |_| Op::Keep);
    cache.update(&2, |_| ());
    cache.retain_keys(|&key| key == 1);
    assert_eq!((poll(&mut leader), cache.peek(&1)), (Ready(1), Some(1)));
}

in_each_policy!(a_later_caller_does_not_wait_for_a_detached_load);
fn a_later_caller_does_not_wait_for_a_detached_load() {
    let cache = builder(9).build();
    let mut stale = started(cache.get_with_async(1, later(1)));
    cache.remove(&1);
    let mut fresh = started(cache.get_with_async(1, later(2)));
    assert_eq!((poll(&mut stale), cache.peek(&1)), (Ready(1), None));
    assert_eq!((poll(&mut fresh), cache.peek(&1)), (Ready(2), Some(2)));
}

in_each_policy!(a_loader_that_loads_its_own_key_panics);
fn a_loader_that_loads_its_own_key_panics() {
    let cache = builder(9).build();
    let inner = || cache.get_with(1, || 0);
    let inner_async = || async { cache.get_with_async(later(1).await, async { 0 }).await };
    for message in [
        panic_message(|| cache.get_with(1, inner)),
        panic_message(|| cache.get_with(1, || cache.get_with(2, inner))),
        panic_message(|| block_on(cache.get_with_async(1, inner_async()))),
        panic_message(|| cache.get_all_with([1, 2], |_| [(1, inner())])),
        panic_message(|| cache.lookup(&1).or_load(inner)),
    ] {
        assert!(message.contains("its own key"), "{message}");
    }
    assert_eq!(inner(), 0);
    cache.validate();
}

in_each_policy!(a_listener_can_load_the_key_whose_load_evicted);
fn a_listener_can_load_the_key_whose_load_evicted() {
    let cache = builder(1)
        .entry_removed(|cache, _| assert_eq!(cache.get_with(2, || 0), 20))
        .build();
    cache.put(1, 10);
    assert_eq!((cache.get_with(2, || 20), cache.hit_count()), (20, 1));
}

in_each_policy!(a_size_of_that_loads_the_key_being_stored_panics_instead_of_hanging);
fn a_size_of_that_loads_the_key_being_stored_panics_instead_of_hanging() {
    let handle = Arc::new(std::sync::Mutex::new(None::<LruCache<u64, u64, Hashing>>));
    let captured = handle.clone();
    let size_of = move |_: &u64, _: &u64| {
        let cache = captured.lock().unwrap().take();
        cache.map_or(1, |cache| cache.get_with(2, || 1))
    };
    let cache = builder(9).size_of(size_of).build();
    *handle.lock().unwrap() = Some(cache.clone());
    assert!(panic_message(|| cache.get_with(2, || 0)).contains("its own key"));
    *handle.lock().unwrap() = Some(cache.clone());
    assert!(
        panic_message(|| cache.get_all_with([1, 2], |_| [(1, 0), (2, 0)])).contains("its own key")
    );
    cache.validate();
}

in_each_policy!(a_future_dropped_under_the_caches_own_lock_strands_nobody);
fn a_future_dropped_under_the_caches_own_lock_strands_nobody() {
    let cache = builder(9).build();
    for key in 0..5 {
        let mut leader = started(cache.get_with_async(key, later(1)));
        let mut waiter = started(cache.get_with_async(key, async { 2 }));
        match key {
            0 => cache.atomically(|_| drop(leader)),
            1 => _ = cache.compute(9, |_| (drop(leader), Op::Keep).1),
            2 => cache.read(&0, |_| drop(leader)).unwrap(),
            3 => cache.update(&0, |_| drop(leader)).unwrap(),
            _ => _ = panic_message(|| cache.atomically(move |_| poll(&mut leader))),
        }
        assert_eq!(poll(&mut waiter), Ready(2));
    }
    cache.validate();
}
