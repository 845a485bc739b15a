//! The third promise: one loader for the fleet, and what happens when it does not finish.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use futures_util::future::{join, join_all};
use tokio::time::sleep;

use crate::support::process::{Options, Process};
use crate::support::relay::Relay;
use crate::support::server::Server;
use crate::support::*;

harness::list!(tests:
    two_hundred_callers_in_four_processes_make_one_load,
    another_process_loads_when_the_holder_is_killed,
    another_process_loads_at_once_when_the_future_is_dropped,
    a_future_dropped_while_it_acquires_a_lease_leaves_none,
    a_loader_s_error_or_panic_releases_the_lease,
    callers_that_miss_together_share_an_error,
    a_load_of_five_leases_is_still_the_only_one,
    a_waiter_gives_up_on_a_loader_that_hangs,
    callers_give_up_on_a_loader_that_hangs_in_their_own_process,
    a_waiter_gives_up_after_two_revoked_leases,
    a_plain_get_does_not_wait_for_a_loader,
    a_lease_survives_a_reconnection,
    a_loader_may_use_the_cache,
    a_large_loader_fits_a_thread_s_stack,
);

async fn two_hundred_callers_in_four_processes_make_one_load() {
    let server = Server::start().await;
    let processes = join_all((0..4).map(|_| Process::on(server.url()))).await;
    let loads = AtomicUsize::new(0);
    let loader = async || {
        loads.fetch_add(1, SeqCst);
        for process in &processes {
            eventually("all have missed", async || {
                process.count("memory_misses").await == 50
            })
            .await;
        }
        "v".to_owned()
    };
    let callers = processes.iter().cycle().take(200);
    let values = join_all(callers.map(|process| process.get_with("k", loader()))).await;
    assert_eq!(values, ["v"; 200]);
    assert_eq!(loads.into_inner(), 1);
    for process in &processes {
        process.holds("k", "v").await;
    }
}

async fn another_process_loads_when_the_holder_is_killed() {
    let server = Server::start().await;
    let options = Options {
        lease: ms(500),
        ..Options::untimed(server.url())
    };
    let (a, b) = (
        Process::start(options).await,
        Process::on(server.url()).await,
    );
    let _stalled = a.stall("k").await;
    let killed = std::time::Instant::now();
    a.kill();
    assert_eq!(b.load("k", "second").await, "second");
    assert!(killed.elapsed() < ms(500) + SLACK);
    b.holds("k", "second").await;
}

/// Starts a lookup, and returns once it has had the time to find a lease.
async fn waiter(
    cache: &Cache,
    key: &'static str,
    value: &'static str,
) -> tokio::task::JoinHandle<String> {
    let task = spawn_load(cache, key, value);
    sleep(ms(100)).await;
    assert!(!task.is_finished());
    task
}

async fn another_process_loads_at_once_when_the_future_is_dropped() {
    let server = Server::start().await;
    let (a, b) = (connect(&server.url()).await, connect(&server.url()).await);
    let stalled = Stalled::on(&a, "k").await;
    let waiter = waiter(&b, "k", "second").await;
    stalled.task.abort();
    assert_eq!(waiter.await.unwrap(), "second");
    eventually_serves(&a, "k", Some("second")).await;
}

async fn a_future_dropped_while_it_acquires_a_lease_leaves_none() {
    let server = Server::start().await;
    let relay = Relay::to(&server).await;
    let a = connect(&relay.url()).await;
    relay.delay(ms(200));
    let task = tokio::spawn({
        let a = a.clone();
        async move { a.get_with_async("k", std::future::pending()).await }
    });
    eventually("the lease is acquired", async || {
        server.ask(&["EXISTS", &record("k")]).await
    })
    .await;
    task.abort();
    assert_eq!(
        load(&connect(&server.url()).await, "k", "second").await,
        "second"
    );
}

async fn a_loader_s_error_or_panic_releases_the_lease() {
    let server = Server::start().await;
    let (a, b) = (connect(&server.url()).await, connect(&server.url()).await);
    assert_eq!(
        a.try_get_with_async("k", async { Err("down") }).await,
        Err(Arc::new("down"))
    );
    assert_eq!(load(&b, "k", "v").await, "v");

    let panicking = async { std::panic::resume_unwind(Box::new(())) };
    let task = tokio::spawn({
        let a = a.clone();
        async move { a.get_with_async("p", panicking).await }
    });
    assert!(task.await.unwrap_err().is_panic());
    assert_eq!(load(&b, "p", "v").await, "v");
}

async fn callers_that_miss_together_share_an_error() {
    let server = Server::start().await;
    let relay = Relay::to(&server).await;
    let cache = connect(&relay.url()).await;
    relay.delay(ms(100));
    let call = |number| cache.try_get_with_async("k", async move { Err(number) });
    assert_eq!(
        join_all((0..10).map(call)).await,
        vec![Err(Arc::new(0)); 10]
    );
    assert_eq!(cache.stats().shared_loads, 9);
}

async fn a_load_of_five_leases_is_still_the_only_one() {
    let server = Server::start().await;
    let options = || Options {
        lease: ms(1000),
        ..Options::untimed(server.url())
    };
    let (a, b) = (
        Process::start(options()).await,
        Process::start(options()).await,
    );
    let stalled = a.stall("k").await;
    let end = async {
        sleep(ms(5000)).await;
        stalled.end("first").await
    };
    let values = tokio::join!(a.load("k", "second"), b.load("k", "third"), end);
    assert_eq!(<[String; 3]>::from(values), ["first"; 3]);
}

async fn a_waiter_gives_up_on_a_loader_that_hangs() {
    let server = Server::start().await;
    let impatient = || builder(&server.url()).max_wait(ms(200));
    let (a, b) = (
        connect(&server.url()).await,
        impatient().connect().await.unwrap(),
    );
    let stalled = Stalled::on(&a, "k").await;
    assert_eq!(load(&b, "k", "own").await, "own");
    assert_eq!(b.get_async("k").await, None);
    stalled.end("late").await;
    eventually_serves(&b, "k", Some("late")).await;

    // Nor does a loader that hangs keep its key from being cached for ever.
    let hanging = impatient().lease(ms(200)).connect().await.unwrap();
    let _stalled = Stalled::on(&hanging, "h").await;
    assert_eq!(load(&a, "h", "v").await, "v");
    eventually_serves(&b, "h", Some("v")).await;
}

async fn callers_give_up_on_a_loader_that_hangs_in_their_own_process() {
    let server = Server::start().await;
    for relay in [Relay::to(&server).await, Relay::closed().await] {
        let cache = builder(&relay.url()).max_wait(ms(200));
        let cache = cache.connect_lazy().unwrap();
        // So that the others have missed before the first has its lease.
        relay.delay(ms(50));
        let asked = parking_lot::Mutex::new(Vec::new());
        let load_all = |keys: Vec<String>| {
            asked.lock().extend(keys.clone());
            async { keys.into_iter().map(|key| (key, "bulk".to_owned())) }
        };
        let hang = |key| cache.get_with_async(key, std::future::pending());
        // Too long to be stored, so only the call itself can remember having loaded it.
        let own = "k".repeat(eldest_redis::MAX_KEY_LEN + 1);
        let (one, all) = tokio::select! {
            biased;
            _ = join(hang("a"), hang("b")) => unreachable!(),
            both = join(load(&cache, "a", "one"), cache.get_all_with_async(["b", &own], load_all)) => both,
        };
        assert_eq!([&one, &all["b"], &all[&own]], ["one", "bulk", "bulk"]);
        assert_eq!(asked.into_inner(), [&own, "b"]);
    }
}

async fn a_waiter_gives_up_after_two_revoked_leases() {
    let server = Server::start().await;
    let cache = connect(&server.url()).await;
    let lease = async |token| {
        let fields = format!("lease:1 {token} lease_deadline:1 99999999999999");
        server.run(&format!("HSET {} {fields}", record("k"))).await;
    };
    let reads = async || server.ask::<String>(&["INFO", "commandstats"]).await;
    lease(1).await;
    let waiter = spawn_load(&cache, "k", "own");
    for seen in 1..=2 {
        let calls = format!("hmget:calls={seen},");
        eventually("the waiter looks", async || reads().await.contains(&calls)).await;
        assert!(!waiter.is_finished());
        lease(seen + 1).await;
    }
    assert_eq!(waiter.await.unwrap(), "own");
    assert_eq!(cache.get_async("k").await, None);
}

async fn a_plain_get_does_not_wait_for_a_loader() {
    let server = Server::start().await;
    let cache = connect(&server.url()).await;
    let _stalled = Stalled::on(&cache, "k").await;
    assert_eq!(cache.get_async("k").await, None);
}

async fn a_lease_survives_a_reconnection() {
    let server = Server::start().await;
    let relay = Relay::to(&server).await;
    let (a, b) = (connect(&relay.url()).await, connect(&server.url()).await);
    let (kept, overtaken) = (
        Stalled::on(&a, "kept").await,
        Stalled::on(&a, "overtaken").await,
    );
    relay.close();
    reachable(&a, false).await;
    b.remove_async("overtaken").await.unwrap();
    relay.open(&server);
    reachable(&a, true).await;

    kept.end("v").await;
    overtaken.end("old").await;
    for cache in [&a, &b] {
        assert_eq!(cache.get_async("kept").await.unwrap(), "v");
        assert_eq!(cache.get_async("overtaken").await, None);
    }
}

async fn a_loader_may_use_the_cache() {
    let server = Server::start().await;
    let cache = connect(&server.url()).await;
    let outer = cache.get_with_async("outer", async {
        put(&cache, "outer", "put").await;
        load(&cache, "inner", "v").await
    });
    assert_eq!(outer.await, "v");
    assert_eq!(cache.get_async("outer").await.unwrap(), "put");
}

/// An SDK's futures are tens of kilobytes, and a debug build copies them at every step.
async fn a_large_loader_fits_a_thread_s_stack() {
    async fn large() -> String {
        let buffer = [1_u8; 48 << 10];
        tokio::task::yield_now().await;
        std::hint::black_box(&buffer).len().to_string()
    }
    let server = Server::start().await;
    let cache = connect(&server.url()).await;
    let [a, b, c] = [(); 3].map(|()| cache.clone());
    let bulk = |keys: Vec<String>| async { keys.into_iter().zip([large().await]) };
    let tasks = [
        tokio::spawn(async move { a.get_with_async("a", large()).await }),
        tokio::spawn(async move { b.lookup("b").or_load_async(large()).await.value }),
        tokio::spawn(async move { c.get_all_with_async(["c"], bulk).await["c"].clone() }),
    ];
    for task in tasks {
        assert_eq!(task.await.unwrap(), "49152");
    }
}
