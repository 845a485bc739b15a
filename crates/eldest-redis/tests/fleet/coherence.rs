//! The first two promises, between separate processes.

use std::time::{Duration, Instant};

use tokio::process::Command;
use tokio::time::{sleep, sleep_until};

use crate::support::fleet::Fleet;
use crate::support::process::{Options, Process};
use crate::support::relay::Relay;
use crate::support::server::Server;
use crate::support::*;

harness::list!(tests:
    every_write_reaches_the_process_that_loaded_or_put_the_key,
    a_stalled_load_is_served_by_nobody_after_a_write,
    a_caller_after_a_write_does_not_wait_for_the_overtaken_load,
    a_process_catches_up_after_its_connection_is_killed,
    a_process_whose_traffic_is_swallowed_stops_serving_in_time,
    #[cfg(unix)]
    a_process_that_was_frozen_serves_nothing_stale_on_waking,
    every_removal_is_heard_after_a_swap_of_databases,
    a_value_keeps_only_its_remaining_ttl,
    a_late_caller_does_not_take_the_value_of_a_load_that_redis_never_knew,
);

harness::list!(skewed_clock_tests: a_ttl_does_not_depend_on_the_machine_s_clock);

async fn every_write_reaches_the_process_that_loaded_or_put_the_key() {
    let server = Server::start().await;
    let (a, b) = (
        Process::on(server.url()).await,
        Process::on(server.url()).await,
    );
    a.load("k", "loaded").await;
    for (round, writer) in [&b, &a, &a, &b, &b].into_iter().enumerate() {
        let value = round.to_string();
        writer.put("k", &value).await.unwrap();
        a.holds("k", &value).await;
        b.holds("k", &value).await;
    }
    b.remove("k").await.unwrap();
    eventually("it is gone", async || a.get("k").await.is_none()).await;
}

async fn a_stalled_load_is_served_by_nobody_after_a_write() {
    let server = Server::start().await;
    let (a, b) = (
        Process::on(server.url()).await,
        Process::on(server.url()).await,
    );
    let cases = [
        ("1", &b, None),
        ("2", &a, None),
        ("3", &b, Some("new")),
        ("4", &a, Some("new")),
    ];
    for (key, writer, new) in cases {
        let stalled = a.stall(key).await;
        match new {
            Some(value) => writer.put(key, value).await.unwrap(),
            None => writer.remove(key).await.unwrap(),
        }
        assert_eq!(stalled.end("old").await, "old");
        for process in [&a, &b] {
            assert_eq!(process.get(key).await.as_deref(), new);
        }
    }

    let stalled = a.stall("5").await;
    connect(&server.url())
        .await
        .evict_all_async()
        .await
        .unwrap();
    stalled.end("old").await;
    assert_eq!((a.get("5").await, b.get("5").await), (None, None));
}

async fn a_caller_after_a_write_does_not_wait_for_the_overtaken_load() {
    let server = Server::start().await;
    let (a, b) = (
        Process::on(server.url()).await,
        Process::on(server.url()).await,
    );
    let stalled = a.stall("k").await;
    b.remove("k").await.unwrap();
    // The old load ends while the new one holds a lease, which is not the old one's to use.
    let newer = a.stall("k").await;
    stalled.end("old").await;
    assert_eq!(b.get("k").await, None);
    newer.end("new").await;
    a.holds("k", "new").await;
    b.holds("k", "new").await;
}

async fn a_process_catches_up_after_its_connection_is_killed() {
    let server = Server::start().await;
    let relay = Relay::to(&server).await;
    let (a, b) = (
        Process::on(relay.url()).await,
        Process::on(server.url()).await,
    );
    a.load("k", "first").await;
    a.holds("k", "first").await;

    relay.close();
    b.put("k", "second").await.unwrap();
    relay.open(&server);
    a.holds("k", "second").await;
    b.put("k", "third").await.unwrap();
    a.holds("k", "third").await;

    server.run("CLIENT KILL TYPE normal").await;
    eventually("b can write", async || b.put("k", "fourth").await.is_ok()).await;
    a.holds("k", "fourth").await;
    assert_eq!(a.count("connections").await, 3);
}

fn with_heartbeat(url: String) -> Options {
    Options {
        max_staleness: STALENESS,
        ..Options::untimed(url)
    }
}

async fn a_process_whose_traffic_is_swallowed_stops_serving_in_time() {
    let server = Server::start().await;
    let relay = Relay::to(&server).await;
    let (a, b) = (
        Process::start(with_heartbeat(relay.url())).await,
        Process::on(server.url()).await,
    );
    b.put("k", "old").await.unwrap();
    a.holds("k", "old").await;

    relay.swallow();
    b.remove("k").await.unwrap();
    sleep(STALENESS).await;
    assert_eq!(a.load("k", "alone").await, "alone");

    b.put("k", "new").await.unwrap();
    relay.open(&server);
    a.holds("k", "new").await;
}

/// No task of the process ran while it was frozen, so it is the lookup that must notice.
#[cfg(unix)]
async fn a_process_that_was_frozen_serves_nothing_stale_on_waking() {
    let server = Server::start().await;
    let relay = Relay::to(&server).await;
    let (a, b) = (
        Process::start(with_heartbeat(relay.url())).await,
        connect(&server.url()).await,
    );
    put(&b, "k", "old").await;
    a.holds("k", "old").await;

    let signal = async |name| {
        let script = format!("kill -{name} {}", a.id());
        assert!(
            Command::new("sh")
                .args(["-c", &script])
                .status()
                .await
                .unwrap()
                .success()
        );
    };
    signal("STOP").await;
    relay.swallow();
    b.remove_async("k").await.unwrap();
    sleep(STALENESS).await;
    assert_eq!(tokio::join!(a.get("k"), signal("CONT")).0, None);
}

/// Redis reports no swap, nor the deletion of a key that is absent.
async fn every_removal_is_heard_after_a_swap_of_databases() {
    let server = Server::start().await;
    let (a, b) = Fleet::at(server.url()).pair().await;
    for database in 1..=4 {
        load(&a, "k", "v #t").await;
        eventually_serves(&a, "k", Some("v #t")).await;
        server.run(&format!("SWAPDB 0 {database}")).await;
        let outcome = match database {
            1 => b.remove_async("k").await,
            2 => b.remove_tagged_async("t").await,
            3 => b.put_with_ttl_async("k", "v".into(), Duration::ZERO).await,
            _ => b.evict_all_async().await,
        };
        outcome.unwrap();
        eventually_serves(&a, "k", None).await;
        // The first load may begin at a position in a log that has been swapped away.
        load(&a, "other", "v #t").await;
    }
}

/// Redis's message about the expiry is swallowed, so the reader must count the TTL down itself.
async fn check_ttl_left(launch: Command) {
    let server = Server::start().await;
    let relay = Relay::to(&server).await;
    let writer = connect(&server.url()).await;
    let reader = Process::launch(launch, Options::untimed(relay.url())).await;
    writer
        .put_with_ttl_async("k", "v".into(), Duration::from_secs(60))
        .await
        .unwrap();

    // Move the record on to its last second, again if this machine was too slow to read it then.
    let mut ends = Instant::now();
    eventually("the reader has it", async || {
        let (seconds, micros): (u64, u64) = server.ask(&["TIME"]).await;
        ends = Instant::now() + ms(1000);
        let deadline = seconds * 1000 + micros / 1000 + 1000;
        server
            .run(&format!("HSET {} deadline:1 {deadline}", record("k")))
            .await;
        reader.get("k").await.is_some() && reader.count("memory_len").await == 1
    })
    .await;
    relay.swallow();

    let misses = reader.count("memory_misses").await;
    sleep_until(ends.into()).await;
    let lookup = tokio::spawn({
        let reader = reader.clone();
        async move { reader.get("k").await }
    });
    let has_missed = async || reader.count("memory_misses").await > misses;
    eventually("the lookup ends or misses", async || {
        lookup.is_finished() || has_missed().await
    })
    .await;
    relay.close();
    assert_eq!(lookup.await.unwrap(), None);
}

async fn a_value_keeps_only_its_remaining_ttl() {
    check_ttl_left(Command::new(std::env::current_exe().unwrap())).await;
}

async fn a_ttl_does_not_depend_on_the_machine_s_clock() {
    for offset in ["-1h", "+1h"] {
        let mut launch = Command::new("faketime");
        launch
            .args(["-m", "--exclude-monotonic", "-f", offset])
            .arg(std::env::current_exe().unwrap());
        check_ttl_left(launch).await;
    }
}

async fn a_late_caller_does_not_take_the_value_of_a_load_that_redis_never_knew() {
    let relay = Relay::closed().await;
    let cache = builder(&relay.url())
        .max_staleness(ms(100))
        .connect_lazy()
        .unwrap();
    let stalled = Stalled::on(&cache, "k").await;
    sleep(ms(100)).await;
    let late = spawn_load(&cache, "k", "new");
    let late_bulk = tokio::spawn({
        let (cache, load) = (cache.clone(), |_| async { [("k".into(), "new".into())] });
        async move { cache.get_all_with_async(["k"], load).await }
    });
    eventually("both have joined", async || {
        cache.stats().memory_misses == 3
    })
    .await;
    assert_eq!(stalled.end("old").await, "old");
    assert_eq!(late.await.unwrap(), "new");
    assert_eq!(late_bulk.await.unwrap()["k"], "new");
}
