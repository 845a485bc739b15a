//! The fourth promise: a Redis that is dead, silent, full or forgetful.

use std::time::Instant;

use eldest_redis::{Bytes, ErrorKind, FleetCache, Raw};
use futures_util::FutureExt;
use futures_util::future::join_all;
use tokio::time::sleep;

use crate::cluster::numbered;
use crate::support::relay::Relay;
use crate::support::server::Server;
use crate::support::*;

harness::list!(tests:
    a_restart_with_no_data_empties_memory,
    a_flush_empties_memory_and_revokes_leases,
    a_script_flush_changes_nothing,
    a_full_server_refuses_puts_but_not_lookups_or_removals,
    a_full_tracking_table_costs_only_hits,
    a_server_that_evicts_records_gives_right_values,
    every_call_returns_from_a_silent_server,
    a_waiter_and_a_loader_outlive_the_connection,
    a_lazy_cache_works_alone_and_joins_later,
    loads_in_an_outage_are_shared_and_kept_briefly,
    failed_writes_are_replayed_before_reads_resume,
    too_many_failed_writes_empty_the_namespace,
    a_dropped_write_still_removes_the_old_value,
    a_demoted_server_is_not_trusted,
    a_removal_that_redis_refuses_is_never_undone_here,
    large_replies_stay_within_the_output_buffer,
    stats_tell_of_a_runtime_that_stands_idle,
    a_cache_that_outlives_its_runtime_works_alone,
    futures_that_are_not_being_polled_hold_up_nobody,
    a_future_that_is_polled_late_does_not_end_the_connection,
);

async fn a_restart_with_no_data_empties_memory() {
    let server = Server::start().await;
    let relay = Relay::to(&server).await;
    let (a, b) = (connect(&relay.url()).await, connect(&relay.url()).await);
    load(&a, "k", "old").await;
    let stalled = Stalled::on(&a, "leased").await;

    let restarted = Server::start().await;
    relay.open(&restarted);
    drop(server);
    for cache in [&a, &b] {
        eventually("it reconnects", async || cache.stats().connections == 2).await;
        reachable(cache, true).await;
    }
    stalled.end("old").await;
    assert!(a.get_all_async(["k", "leased"]).await.is_empty());
    assert_eq!(load(&a, "k", "new").await, "new");
    put(&b, "k", "newer").await;
    eventually_serves(&a, "k", Some("newer")).await;
}

async fn a_flush_empties_memory_and_revokes_leases() {
    let server = Server::start().await;
    let (a, b) = (connect(&server.url()).await, connect(&server.url()).await);
    for flush in ["FLUSHALL", "FLUSHDB ASYNC"] {
        put(&b, "k", flush).await;
        eventually_serves(&a, "k", Some(flush)).await;
        let stalled = Stalled::on(&a, "leased").await;
        server.run(flush).await;
        eventually_serves(&a, "k", None).await;
        stalled.end("old").await;
        assert_eq!(a.get_async("leased").await, None);
    }
}

async fn a_script_flush_changes_nothing() {
    let server = Server::start().await;
    let cache = connect(&server.url()).await;
    let stalled = Stalled::on(&cache, "k").await;
    server.run("SCRIPT FLUSH").await;
    stalled.end("v").await;
    assert_eq!(
        connect(&server.url()).await.get_async("k").await.unwrap(),
        "v"
    );
    assert_eq!(cache.stats().errors, 0);
}

async fn a_full_server_refuses_puts_but_not_lookups_or_removals() {
    let server = Server::with("maxmemory-policy noeviction").await;
    let (a, b) = (connect(&server.url()).await, connect(&server.url()).await);
    for key in ["replaced", "removed"] {
        put(&a, key, "old").await;
        eventually_serves(&b, key, Some("old")).await;
    }
    let stalled = Stalled::on(&a, "leased").await;
    server.run("CONFIG SET maxmemory 1").await;

    let error = a.put_async("replaced", "new".into()).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Refused);
    assert!(error.to_string().contains("OOM"), "{error}");
    assert_eq!(a.get_async("replaced").await, None);
    a.remove_async("removed").await.unwrap();
    for key in ["replaced", "removed"] {
        eventually_serves(&b, key, None).await;
    }
    assert_eq!(stalled.end("v").await, "v");
    assert_eq!(load(&a, "cold", "v").await, "v");
    assert_eq!(a.get_all_async(["leased", "cold"]).await.len(), 2);
    assert_eq!(server.ask::<usize>(&["DBSIZE"]).await, 0);

    server.run("CONFIG SET maxmemory 0").await;
    put(&b, "cold", "new").await;
    eventually_serves(&a, "cold", Some("new")).await;
    assert_eq!(a.stats().connections, 1);
}

/// Overwrites many keys from one cache, and checks that another never keeps an old value.
async fn check_rounds_of_writes(server: &Server, padding: usize) {
    let (a, b) = (connect(&server.url()).await, connect(&server.url()).await);
    let keys = Vec::from_iter((0..100).map(|number| number.to_string()));
    for round in 0..3 {
        let value = format!("{round}{}", " ".repeat(padding));
        for key in &keys {
            if b.put_async(key, value.clone()).await.is_err() {
                b.remove_async(key).await.unwrap();
            }
        }
        for key in &keys {
            eventually("the new value is served", async || {
                load(&a, key, &value).await == value
            })
            .await;
        }
    }
}

async fn a_full_tracking_table_costs_only_hits() {
    let server = Server::with("tracking-table-max-keys 5").await;
    check_rounds_of_writes(&server, 0).await;
}

async fn a_server_that_evicts_records_gives_right_values() {
    let server = Server::with("maxmemory 2mb\nmaxmemory-policy allkeys-random").await;
    check_rounds_of_writes(&server, 15_000).await;
    assert!(
        !server
            .ask::<String>(&["INFO", "stats"])
            .await
            .contains("evicted_keys:0")
    );
}

async fn every_call_returns_from_a_silent_server() {
    let server = Server::start().await;
    let relay = Relay::to(&server).await;
    let cache = connect_with_heartbeat(&relay.url()).await;
    relay.swallow();

    // On a connection that seems open, and then with none.
    for round in ["first", "second"] {
        let began = Instant::now();
        let (found, loaded, put, removed, evicted, connected) = tokio::join!(
            cache.get_async("absent"),
            load(&cache, round, "v"),
            cache.put_async("a", "v".into()),
            cache.remove_async("b"),
            cache.evict_all_async(),
            builder(&relay.url()).max_staleness(STALENESS).connect(),
        );
        assert!(began.elapsed() < STALENESS + SLACK);
        assert_eq!((found, &*loaded), (None, "v"));
        for outcome in [put, removed, evicted, connected.map(drop)] {
            assert_eq!(outcome.unwrap_err().kind(), ErrorKind::Unreachable);
        }
    }
    assert!(cache.stats().last_error.unwrap().contains("did not answer"));
}

async fn a_waiter_and_a_loader_outlive_the_connection() {
    let server = Server::start().await;
    let relay = Relay::to(&server).await;
    let (a, b) = (
        connect_with_heartbeat(&relay.url()).await,
        connect_with_heartbeat(&relay.url()).await,
    );
    let stalled = Stalled::on(&a, "k").await;
    let waiter = spawn_load(&b, "k", "own");
    sleep(ms(100)).await;
    relay.swallow();
    assert_eq!(stalled.end("first").await, "first");
    assert_eq!(waiter.await.unwrap(), "own");
}

async fn a_lazy_cache_works_alone_and_joins_later() {
    let relay = Relay::closed().await;
    assert_eq!(
        builder(&relay.url()).connect().await.unwrap_err().kind(),
        ErrorKind::Unreachable
    );
    let cache = builder(&relay.url()).connect_lazy().unwrap();
    assert_eq!(load(&cache, "k", "alone").await, "alone");
    let stalled = Stalled::on(&cache, "slow").await;

    let server = Server::start().await;
    // Its first call waits for its connection.
    put(
        &builder(&server.url()).connect_lazy().unwrap(),
        "k",
        "shared",
    )
    .await;
    relay.open(&server);
    eventually_serves(&cache, "k", Some("shared")).await;
    stalled.end("alone").await;
    assert_eq!(cache.get_async("slow").await, None);
}

async fn loads_in_an_outage_are_shared_and_kept_briefly() {
    let relay = Relay::closed().await;
    let cache = builder(&relay.url()).connect_lazy().unwrap();
    let slow = async || sleep(ms(20)).map(|()| "v".to_owned()).await;
    join_all((0..20).map(|_| cache.get_with_async("k", slow()))).await;
    assert_eq!(
        (load(&cache, "k", "again").await, cache.stats().loads),
        ("v".into(), 1)
    );

    let stalled = Stalled::on(&cache, "overtaken").await;
    for key in ["k", "overtaken"] {
        cache.remove_async(key).await.unwrap_err();
    }
    stalled.end("old").await;
    assert!(cache.get_all_async(["k", "overtaken"]).await.is_empty());

    let brief = builder(&relay.url())
        .max_staleness(ms(100))
        .connect_lazy()
        .unwrap();
    load(&brief, "k", "first").await;
    sleep(ms(100)).await;
    assert_eq!(load(&brief, "k", "second").await, "second");
}

async fn failed_writes_are_replayed_before_reads_resume() {
    let server = Server::start().await;
    let relay = Relay::to(&server).await;
    let (a, b) = (connect(&relay.url()).await, connect(&server.url()).await);
    for key in ["put", "removed", "untouched"] {
        load(&b, key, "old").await;
    }
    relay.close();
    a.put_async("put", "new".into()).await.unwrap_err();
    a.remove_async("removed").await.unwrap_err();
    eventually("both are pending", async || a.stats().pending_removals == 2).await;

    // While Redis refuses the replay, reading would find the old values.
    server.run("CONFIG SET min-replicas-to-write 1").await;
    relay.open(&server);
    eventually("the replay has failed twice", async || {
        assert!(a.get_all_async(["put", "removed"]).await.is_empty());
        a.stats().connections >= 4
    })
    .await;
    server.run("CONFIG SET min-replicas-to-write 0").await;
    eventually_serves(&a, "untouched", Some("old")).await;
    for key in ["put", "removed"] {
        assert_eq!(a.get_async(key).await, None);
        eventually_serves(&b, key, None).await;
    }
    assert_eq!(a.stats().pending_removals, 0);
}

async fn too_many_failed_writes_empty_the_namespace() {
    let (server, relay) = (Server::start().await, Relay::closed().await);
    let (a, b) = (
        builder(&relay.url()).connect_lazy().unwrap(),
        connect(&server.url()).await,
    );
    load(&b, "0", "old").await;
    for key in 0..17_000 {
        let key = key.to_string();
        a.remove_async(&key).await.unwrap_err();
        if key.ends_with('0') {
            load(&a, &key, "v").await;
        }
    }
    let stats = a.stats();
    assert_eq!(
        (stats.pending_removals, stats.is_evict_all_pending),
        (0, true)
    );
    assert_eq!(stats.memory_len, 1000);
    relay.open(&server);
    eventually_serves(&b, "0", None).await;
}

async fn a_dropped_write_still_removes_the_old_value() {
    let server = Server::start().await;
    let relay = Relay::to(&server).await;
    let (a, b) = (connect(&relay.url()).await, connect(&server.url()).await);
    relay.delay(ms(50));
    for key in ["put", "removed"] {
        load(&b, key, "old").await;
    }
    assert!(a.put_async("put", "new".into()).now_or_never().is_none());
    assert!(a.remove_async("removed").now_or_never().is_none());
    for key in ["put", "removed"] {
        eventually_serves(&b, key, None).await;
    }
    assert_eq!(a.stats().connections, 1);
}

async fn a_demoted_server_is_not_trusted() {
    let (server, nowhere) = (Server::start().await, Relay::closed().await);
    let (writer, idle) = (
        connect(&server.url()).await,
        connect_with_heartbeat(&server.url()).await,
    );
    load(&writer, "k", "old").await;
    eventually_serves(&idle, "k", Some("old")).await;

    let port = nowhere.url().rsplit(':').next().unwrap().to_owned();
    server.run(&format!("REPLICAOF 127.0.0.1 {port}")).await;
    let error = writer.put_async("other", "v".into()).await.unwrap_err();
    assert!(error.to_string().contains("replica"), "{error}");
    for cache in [&writer, &idle] {
        eventually_serves(cache, "k", None).await;
    }
    server.run("REPLICAOF NO ONE").await;
    eventually_serves(&idle, "k", Some("old")).await;
}

async fn a_cache_that_outlives_its_runtime_works_alone() {
    let server = Server::start().await;
    let builder = builder(&server.url());
    let on_own_runtime = || {
        tokio::runtime::Runtime::new().unwrap().block_on(async {
            let cache = builder.connect().await.unwrap();
            load(&cache, "k", "old").await;
            cache
        })
    };
    let cache = std::thread::spawn(on_own_runtime).join().unwrap();
    assert_eq!(load(&cache, "k", "new").await, "new");
    assert!(
        cache
            .remove_async("k")
            .await
            .unwrap_err()
            .to_string()
            .contains("shut down")
    );
}

/// As those of a buffered stream are, while its consumer handles an item.
async fn futures_that_are_not_being_polled_hold_up_nobody() {
    let server = Server::start().await;
    let url = server.url();
    let check = async move {
        let cache = connect(&url).await;
        let mut parked = Vec::from_iter((0..200).map(|_| Box::pin(cache.get_async("absent"))));
        for lookup in &mut parked {
            assert!(tokio::task::unconstrained(lookup).now_or_never().is_none());
        }
        let put = tokio::time::timeout(3 * SLACK, put(&cache, "k", "v"));
        put.await.expect("the put goes past them");
        assert_eq!(join_all(parked).await, vec![None; 200]);
    };
    // With one thread, the connection takes nothing from its queue until they have all joined it.
    let on_one_thread = || {
        let mut runtime = tokio::runtime::Builder::new_current_thread();
        runtime.enable_all().build().unwrap().block_on(check);
    };
    tokio::task::spawn_blocking(on_one_thread).await.unwrap();
}

async fn a_future_that_is_polled_late_does_not_end_the_connection() {
    let server = Server::start().await;
    let cache = builder(&server.url()).max_staleness(SLACK);
    let cache = cache.connect().await.unwrap();
    // More than tokio lets a task start before it must yield.
    let mut parked = Vec::from_iter((0..200).map(|_| Box::pin(cache.get_async("absent"))));
    for lookup in &mut parked {
        // A quick reply may end it at once.
        if lookup.now_or_never().is_some() {
            *lookup = Box::pin(cache.get_async("absent"));
        }
    }
    sleep(SLACK + ms(100)).await;
    assert_eq!(join_all(parked).await, vec![None; 200]);
    put(&cache, "k", "v").await;
    assert_eq!(cache.stats().last_error, None);
}

/// The replay is slow, so the lookup comes before it fails and the connection ends.
async fn a_removal_that_redis_refuses_is_never_undone_here() {
    let server = Server::start().await;
    let relay = Relay::to(&server).await;
    let cache = builder(&relay.url()).tags_of(|key, _| [key.to_owned()]);
    let cache = cache.connect().await.unwrap();
    relay.delay(ms(5));
    for write in 0..12 {
        reachable(&cache, true).await;
        put(&cache, "k", "old").await;
        server.run("CONFIG SET min-replicas-to-write 1").await;
        let refusal = match write % 4 {
            0 => cache.remove_async("k").await,
            1 => cache.put_async("k", "new".into()).await,
            2 => cache.remove_tagged_async("k").await,
            _ => cache.evict_all_async().await,
        };
        assert_eq!(cache.get_async("k").await, None);
        let refusal = refusal.unwrap_err().to_string();
        assert!(refusal.contains("NOREPLICAS"), "{refusal}");
        server.run("CONFIG SET min-replicas-to-write 0").await;
        eventually("it is replayed", async || {
            let stats = cache.stats();
            stats.pending_removals == 0 && !stats.is_evict_all_pending
        })
        .await;
    }
}

async fn large_replies_stay_within_the_output_buffer() {
    let server = Server::with("client-output-buffer-limit normal 32mb 0 0").await;
    let connect = async || {
        let cache = FleetCache::<Bytes>::builder_with_codec(server.url(), "test", 1, Raw);
        untimed(cache).connect().await.unwrap()
    };
    let (writer, large) = (connect().await, numbered(100));
    let value = Bytes::from(vec![7; 500_000]);
    let small = Vec::from_iter((0..1500).map(|number| format!("small {number}")));
    let fill = async |keys: Vec<String>| keys.into_iter().map(|key| (key, Bytes::from("v")));
    writer.get_all_with_async(&small, fill).await;
    for key in &large {
        writer.put_async(key, value.clone()).await.unwrap();
    }

    let (bulk, concurrent) = (connect().await, connect().await);
    for _ in 0..2 {
        let found = bulk.get_all_async(large.iter().chain(&small)).await;
        assert_eq!((found.len(), &found["99"]), (1600, &value));
    }
    let found = join_all(large.iter().map(|key| concurrent.get_async(key))).await;
    assert_eq!(found.iter().flatten().count(), 100);
    for cache in [&bulk, &concurrent] {
        assert_eq!(cache.stats().last_error, None);
    }

    // One that has come to expect small values loses its connection, but only once.
    let surprised = connect().await;
    surprised.get_all_async(&small).await;
    for _ in 0..2 {
        assert_eq!(surprised.get_all_async(&large).await.len(), 100);
    }
    assert!(surprised.stats().connections <= 2);
}

async fn stats_tell_of_a_runtime_that_stands_idle() {
    let server = Server::start().await;
    for is_lazy in [false, true] {
        let builder = builder(&server.url()).max_staleness(STALENESS);
        let (sender, connected) = tokio::sync::oneshot::channel();
        let (resume, resumed) = std::sync::mpsc::channel();
        let (finish, finished) = tokio::sync::oneshot::channel::<()>();
        let owner = std::thread::spawn(move || {
            let mut runtime = tokio::runtime::Builder::new_current_thread();
            let runtime = runtime.enable_all().build().unwrap();
            let cache = match is_lazy {
                true => runtime.block_on(async { builder.connect_lazy() }),
                false => runtime.block_on(builder.connect()),
            };
            sender.send(cache.unwrap()).unwrap();
            if resumed.recv() == Ok(()) {
                let _ = runtime.block_on(finished);
            }
        });
        let cache = connected.await.unwrap();
        let says_so = || {
            let stats = cache.stats();
            !stats.is_reachable
                && stats
                    .last_error
                    .is_some_and(|error| error.contains("runtime"))
        };
        eventually("stats say so, with no call made", async || says_so()).await;
        assert_eq!(load(&cache, "first", "v").await, "v");
        // Only the first call waits.
        assert_eq!(cache.get_async("absent").now_or_never(), Some(None));
        assert!(says_so());

        resume.send(()).unwrap();
        reachable(&cache, true).await;
        put(&cache, "k", "v").await;
        drop(finish);
        owner.join().unwrap();
    }
}
