//! The async calls: where their I/O runs, and dropping them at every point.

use std::future::{pending, ready};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Waker};

use parking_lot::Mutex;
use tokio::runtime::Runtime;

use super::*;
use crate::Error;

/// One blocking thread, so that its tasks run in order.
fn runtime() -> Runtime {
    let mut builder = tokio::runtime::Builder::new_current_thread();
    builder.max_blocking_threads(1).build().unwrap()
}

fn finish_blocking_tasks(runtime: &Runtime) {
    runtime.block_on(runtime.spawn_blocking(|| ())).unwrap();
}

/// Keeps later blocking tasks from starting.
fn occupy(runtime: &Runtime) -> Pause {
    let (pause, wait) = Pause::new();
    runtime.spawn_blocking(wait);
    pause.wait_until_reached();
    pause
}

/// Polls once, with the blocking thread held, so that the future stops at its next disk step.
fn step(runtime: &Runtime, future: Pin<&mut (impl Future + ?Sized)>) -> bool {
    let (_context, _pause) = (runtime.enter(), occupy(runtime));
    (future.poll(&mut Context::from_waker(Waker::noop()))).is_ready()
}

#[test]
fn every_call_can_be_spawned_and_does_no_io_on_the_executor() {
    let (machine, runtime) = (Machine::default(), runtime());
    let cache = machine.open_with_old_on_disk();
    let threads = Arc::new(Mutex::new(Vec::new()));
    let seen = threads.clone();
    machine.fs.inject(move |_, _| {
        seen.lock().push(thread::current().id());
        None
    });
    let (handle, clock) = (cache.clone(), machine.clock.clone());
    let calls = runtime.spawn(async move {
        let cache = handle;
        assert_eq!(cache.get_async("k").await.unwrap(), "old");
        cache.evict_all_async().await.unwrap();
        assert_eq!(cache.get_async("k").await, None);
        assert_eq!(cache.get_with_async("a", ready("1".into())).await, "1");
        forget(&cache, "a");
        assert_eq!(cache.get_with_async("a", pending()).await, "1");
        let failed = cache.try_get_with_async("b", ready(Err("no"))).await;
        assert_eq!(*failed.unwrap_err(), "no");

        forget(&cache, "a");
        let load = |missing| async { capitals(missing) };
        let found = cache.get_all_with_async(["a", "b"], load).await;
        assert_eq!([&found["a"], &found["b"]], ["1", "B"]);
        let fail = |_| ready(Err::<Vec<_>, _>("no"));
        let failed = cache.try_get_all_with_async(vec!["c".to_owned()], fail);
        assert_eq!(*failed.await.unwrap_err(), "no");

        cache.put_async("k", "new").await.unwrap();
        let second = Duration::from_secs(1);
        cache.put_with_ttl_async("c", "v", second).await.unwrap();
        assert_eq!(cache.get_async("c").await.unwrap(), "v");
        clock.advance(second);
        cache.remove_async("a").await.unwrap();
        cache.flush_async().await.unwrap();
    });
    runtime.block_on(calls).unwrap();
    let threads = std::mem::take(&mut *threads.lock());
    assert!(!threads.is_empty() && !threads.contains(&thread::current().id()));
    for (key, expected) in [
        ("a", None),
        ("b", Some("B")),
        ("c", None),
        ("k", Some("new")),
    ] {
        machine.assert_both_tiers(&cache, key, expected);
    }
}

type Call = for<'a> fn(&'a TieredCache) -> Pin<Box<dyn Future<Output = ()> + 'a>>;

const LOADS: [Call; 2] = [
    |cache| Box::pin(async { drop(cache.get_with_async("k", ready("K".into())).await) }),
    |cache| {
        let load = |missing| ready(capitals(missing));
        Box::pin(async move { drop(cache.get_all_with_async(["k"], load).await) })
    },
];

/// Returns whether the call finished within `steps`.
fn advance(
    runtime: &Runtime,
    call: &mut Pin<Box<dyn Future<Output = ()> + '_>>,
    steps: u8,
) -> bool {
    let is_finished = (0..steps).any(|_| step(runtime, call.as_mut()));
    finish_blocking_tasks(runtime);
    is_finished
}

#[test]
fn a_load_dropped_at_any_point_fills_both_tiers_or_neither() {
    let runtime = runtime();
    for load in LOADS {
        for steps in 0.. {
            let machine = Machine::default();
            let cache = machine.open();
            let is_finished = advance(&runtime, &mut load(&cache), steps);
            let expected = (cache.stats().loads == 1).then_some("K");
            machine.assert_both_tiers(&cache, "k", expected);
            assert_eq!(cache.get_with("k", || "K".into()), "K");
            if is_finished {
                assert!(steps > 2 && expected.is_some());
                break;
            }
        }
    }
}

#[test]
fn a_load_overtaken_at_any_point_brings_back_nothing() {
    let runtime = runtime();
    for (write, expected) in WRITES {
        for load in LOADS {
            for steps in 1..5 {
                let machine = Machine::default();
                let cache = machine.open_with_old_on_disk();
                let mut call = load(&cache);
                let is_finished = advance(&runtime, &mut call, steps);
                write(&cache).unwrap();
                if !is_finished {
                    runtime.block_on(call);
                }
                // A loader that starts after a removal is not stale.
                let fresh = (cache.stats().loads == 1).then_some("K");
                machine.assert_both_tiers(&cache, "k", expected.or(fresh));
            }
        }
    }
}

#[test]
fn a_write_dropped_before_its_disk_step_still_reaches_the_disk() {
    let writes: [Call; 3] = [
        |cache| Box::pin(async { cache.put_async("k", "new").await.unwrap() }),
        |cache| Box::pin(async { cache.remove_async("k").await.unwrap() }),
        |cache| Box::pin(async { cache.evict_all_async().await.unwrap() }),
    ];
    let runtime = runtime();
    let _context = runtime.enter();
    for (write, (_, expected)) in writes.into_iter().zip(WRITES) {
        let machine = Machine::default();
        let cache = machine.open_with_old_on_disk();
        let pause = occupy(&runtime);
        let polled = (write(&cache).as_mut()).poll(&mut Context::from_waker(Waker::noop()));
        assert!(polled.is_pending());
        forget(&cache, "k");
        assert_eq!(text(&cache, "k").as_deref(), expected);
        drop(pause);
        finish_blocking_tasks(&runtime);
        machine.assert_both_tiers(&cache, "k", expected);
    }
}

#[test]
fn a_blocking_caller_takes_over_from_a_dropped_loader() {
    let (machine, runtime) = (Machine::default(), runtime());
    let cache = machine.open();
    thread::scope(|scope| {
        let mut stuck = pin!(cache.get_with_async("k", pending()));
        assert!(!step(&runtime, stuck.as_mut()) && !step(&runtime, stuck.as_mut()));
        scope.spawn(|| cache.get_with("k", || "second".into()));
        wait_for_loading_calls(&cache, 2);
        assert_eq!(cache.stats().loads, 0);
    });
    machine.assert_both_tiers(&cache, "k", Some("second"));
}

#[test]
fn a_waiter_that_takes_over_after_a_removal_fills_both_tiers() {
    let runtime = runtime();
    for load in LOADS {
        let machine = Machine::default();
        let cache = machine.open();
        let mut stuck = Box::pin(cache.get_with_async("k", pending()));
        assert!(!step(&runtime, stuck.as_mut()));
        let mut waiter = load(&cache);
        assert!(!advance(&runtime, &mut waiter, 3));
        cache.remove("k").unwrap();
        drop(stuck);
        runtime.block_on(waiter);
        machine.assert_both_tiers(&cache, "k", Some("K"));
    }
}

#[test]
fn a_write_that_the_runtime_never_runs_is_an_error_and_hides_the_old_copy() {
    let machine = Machine::default();
    let cache = machine.open_with_old_on_disk();
    let shut_down = runtime().handle().clone();
    let removed = shut_down.block_on(cache.remove_async("k"));
    assert!(matches!(removed, Err(Error::Closed)));
    assert_eq!(cache.get("k"), None);
    assert_eq!(cache.stats().pending_removals, 1);
    cache.flush().unwrap();
    machine.assert_both_tiers(&cache, "k", None);
}
