//! Redis Cluster while its slots move and its primaries fail.

use std::collections::HashSet;
use std::time::Instant;

use futures_util::future::join_all;
use tokio::time::sleep;

use crate::cluster::{echo, numbered};
use crate::lost_writes::tagged;
use crate::support::cluster::Cluster;
use crate::support::*;

harness::list!(tests:
    every_call_works_while_a_slot_migrates,
    a_slot_that_is_taken_without_its_keys_costs_only_those,
    a_node_can_be_added_and_removed_without_a_failed_call,
    evict_all_finds_keys_on_a_node_that_has_no_slots_yet,
    a_manual_failover_fails_no_write_and_loses_no_value,
    removals_survive_an_election_that_lost_them,
    a_node_that_restarts_from_a_snapshot_costs_only_what_it_lost,
    a_removal_survives_the_restart_of_the_node_that_was_importing_its_key,
    a_marker_that_has_migrated_does_not_answer_for_its_old_node,
    a_removal_that_is_owed_to_an_importing_node_costs_the_source_nothing,
    evict_all_removes_what_an_interrupted_migration_stranded,
    a_silent_node_costs_only_its_own_keys,
    a_primary_that_does_not_know_of_its_replacement_is_not_believed,
    a_frozen_primary_that_thaws_serves_nothing,
    the_cache_outlives_its_seed_and_all_its_primaries,
);

/// Long enough for a busy machine, and short enough to wait out.
const HEARTBEATS: std::time::Duration = SLACK;

async fn beating(url: &str) -> Cache {
    tagged(url)
        .max_staleness(HEARTBEATS)
        .connect()
        .await
        .unwrap()
}

/// Keys that start on this primary.
async fn keys_on(cluster: &Cluster, node: usize, count: usize) -> Vec<String> {
    let (slots, mut keys) = (cluster.slots_of(node).await, Vec::new());
    for key in numbered(20 * count + 20) {
        let slot = cluster.slot(&record(&key)).await;
        if keys.len() == count {
            break;
        } else if slots.iter().any(|range| range.contains(&slot)) {
            keys.push(key);
        }
    }
    keys
}

/// From now on, its replica hears of nothing.
async fn stop_replication(cluster: &Cluster, primary: usize) {
    cluster.sync().await;
    let server = &cluster.nodes[primary].server;
    server.run("ACL SETUSER default -psync -sync").await;
    server.run("CLIENT KILL TYPE replica").await;
}

async fn is_in_memory(cache: &Cache, key: &str) -> bool {
    let hits = cache.stats().memory_hits;
    cache.get_async(key).await.is_some() && cache.stats().memory_hits > hits
}

async fn every_call_works_while_a_slot_migrates() {
    let cluster = Cluster::start().await;
    let (a, b) = (
        tagged(&cluster.url()).connect().await.unwrap(),
        tagged(&cluster.url()).connect().await.unwrap(),
    );
    let key = |name| format!("{{slot}}{name}");
    for name in ["put", "removed", "moved", "tagged"] {
        put(&a, &key(name), name).await;
        eventually_serves(&b, &key(name), Some(name)).await;
    }
    let stalled = Stalled::on(&a, "{slot}loading").await;
    let slot = cluster.slot("slot").await;
    let migration = cluster
        .begin_move(slot, (cluster.owner(slot).await + 1) % 3)
        .await;

    for (stage, value) in ["before", "after"].into_iter().enumerate() {
        put(&a, &key("put"), value).await;
        eventually("b hears", async || {
            b.get_async(&key("put")).await.unwrap() == value
        })
        .await;
        a.remove_async(&key("removed")).await.unwrap();
        eventually_serves(&b, &key("removed"), None).await;
        assert_eq!(load(&b, &key("removed"), value).await, value);
        assert_eq!(a.get_async(&key("removed")).await.unwrap(), value);
        if stage == 0 {
            migration.migrate().await;
        }
    }
    stalled.end("loaded").await;
    assert_eq!(b.get_async(&key("loading")).await.unwrap(), "loaded");
    migration.finish().await;

    // These have no heartbeats, so they go on being redirected.
    assert_eq!(b.get_async(&key("moved")).await.unwrap(), "moved");
    a.remove_async(&key("moved")).await.unwrap();
    a.remove_tagged_async("tagged").await.unwrap();
    for name in ["moved", "tagged"] {
        eventually_serves(&b, &key(name), None).await;
    }
    assert_eq!((a.stats().last_error, b.stats().last_error), (None, None));
}

/// Redis 7.0 then deletes them, and tells nobody.
async fn a_slot_that_is_taken_without_its_keys_costs_only_those() {
    let cluster = Cluster::start().await;
    let (a, b) = (
        connect(&cluster.url()).await,
        builder(&cluster.url())
            .max_staleness(HEARTBEATS)
            .connect()
            .await
            .unwrap(),
    );
    let keys = keys_on(&cluster, 0, 2).await;
    for key in &keys {
        put(&a, key, "old").await;
        eventually_serves(&b, key, Some("old")).await;
    }
    let (slot, taker) = (cluster.slot(&record(&keys[0])).await, &cluster.nodes[1]);
    (taker.server)
        .run(&format!("CLUSTER SETSLOT {slot} NODE {}", taker.id))
        .await;
    taker.server.run("CLUSTER BUMPEPOCH").await;
    cluster.settle().await;
    assert_eq!(cluster.owner(slot).await, 1);

    put(&a, &keys[0], "new").await;
    sleep(HEARTBEATS).await;
    assert_eq!(b.get_async(&keys[0]).await.unwrap(), "new");
    assert!(is_in_memory(&b, &keys[1]).await);
    eventually_serves(&b, &keys[0], Some("new")).await;
}

async fn a_node_can_be_added_and_removed_without_a_failed_call() {
    let mut cluster = Cluster::with("cluster-allow-replica-migration no").await;
    let (a, b) = (beating(&cluster.url()).await, beating(&cluster.url()).await);
    let (new, keys) = (cluster.add_node().await, numbered(12));
    let mut homes = Vec::new();
    for key in &keys {
        put(&a, key, "first").await;
        let slot = cluster.slot(&record(key)).await;
        homes.push((slot, cluster.owner(slot).await));
    }
    for (value, primaries) in [("added", 4), ("removed", 3)] {
        for (key, &(slot, home)) in keys.iter().zip(&homes) {
            let to = if primaries == 4 { new } else { home };
            tokio::join!(cluster.move_slot(slot, to), put(&a, key, value));
            assert_eq!(a.get_async(key).await.unwrap(), value);
        }
        for key in &keys {
            eventually_serves(&b, key, Some(value)).await;
        }
        eventually("b knows the primaries", async || {
            b.stats().primaries == primaries
        })
        .await;
        cluster.settle().await;
    }
    cluster.remove_node(new).await;
    for key in &keys {
        a.remove_async(key).await.unwrap();
        eventually_serves(&b, key, None).await;
    }
    assert!(a.stats().is_reachable && b.stats().is_reachable);
}

async fn evict_all_finds_keys_on_a_node_that_has_no_slots_yet() {
    let mut cluster = Cluster::start().await;
    let (a, b) = (connect(&cluster.url()).await, connect(&cluster.url()).await);
    let new = cluster.add_node().await;
    let keys = ["{open}", "{finished}", "{unmoved}"];
    b.get_all_with_async(keys, echo).await;
    let open = cluster.begin_move(cluster.slot("open").await, new).await;
    open.migrate().await;
    a.evict_all_async().await.unwrap();
    assert!(a.get_all_async(keys).await.is_empty());

    // `b` has yet to hear of this one.
    a.get_all_with_async(keys, echo).await;
    cluster.move_slot(cluster.slot("finished").await, new).await;
    b.evict_all_async().await.unwrap();
    assert!(b.get_all_async(keys).await.is_empty());
}

async fn a_manual_failover_fails_no_write_and_loses_no_value() {
    let cluster = Cluster::start().await;
    let a = builder(&cluster.url())
        .max_staleness(4 * HEARTBEATS)
        .connect()
        .await
        .unwrap();
    let idle = beating(&cluster.url()).await;
    let keys = keys_on(&cluster, 0, 3).await;
    for key in &keys {
        put(&idle, key, "old").await;
        eventually_serves(&idle, key, Some("old")).await;
    }
    let write = async {
        for round in 0.. {
            put(&a, &keys[0], &round.to_string()).await;
            assert_eq!(a.get_async(&keys[0]).await.unwrap(), round.to_string());
            sleep(ms(2)).await;
        }
    };
    tokio::select! {
        () = write => {}
        () = cluster.fail_over(3, "CLUSTER FAILOVER") => {}
    }
    // The old primary keeps its connections, and reports nothing.
    put(&a, &keys[1], "new").await;
    sleep(HEARTBEATS).await;
    assert_ne!(idle.get_async(&keys[1]).await.as_deref(), Some("old"));
    eventually_serves(&idle, &keys[2], Some("old")).await;
}

async fn removals_survive_an_election_that_lost_them() {
    let mut cluster = Cluster::start().await;
    let (a, b) = (beating(&cluster.url()).await, beating(&cluster.url()).await);
    let (keys, tags) = (keys_on(&cluster, 0, 3).await, numbered(20));
    for key in &keys {
        put(&b, key, "old").await;
    }
    // Some of these tags are on that node, and some of their records.
    let with_tags = Vec::from_iter(tags.iter().map(|tag| format!("tagged {tag}")));
    for (key, tag) in with_tags.iter().zip(&tags) {
        put(&b, key, tag).await;
    }
    stop_replication(&cluster, 0).await;
    a.remove_async(&keys[0]).await.unwrap();
    put(&a, &keys[1], "new").await;
    for tag in &tags {
        a.remove_tagged_async(tag).await.unwrap();
    }
    cluster.kill(0);
    cluster.elect(3).await;

    let gone = Vec::from_iter(keys[..2].iter().chain(&with_tags));
    eventually("the remover is back", async || {
        let is_back = a.stats().is_reachable;
        assert!(
            a.get_all_async(&gone)
                .await
                .values()
                .all(|value| value == "new")
        );
        is_back
    })
    .await;
    eventually_serves(&b, &keys[2], Some("old")).await;
    eventually("b has none", async || {
        b.get_all_async(&gone).await.is_empty()
    })
    .await;
}

async fn a_node_that_restarts_from_a_snapshot_costs_only_what_it_lost() {
    let mut cluster = Cluster::start().await;
    let (a, b) = (beating(&cluster.url()).await, beating(&cluster.url()).await);
    let (lost, elsewhere) = (
        keys_on(&cluster, 0, 10).await,
        keys_on(&cluster, 1, 10).await,
    );
    b.get_all_with_async(&lost, echo).await;
    cluster.nodes[0].server.run("SAVE").await;
    a.evict_all_async().await.unwrap();
    b.get_all_with_async(&elsewhere, echo).await;
    cluster.restart(0).await;
    cluster.settle().await;
    eventually("it is repeated", async || {
        a.stats().repeated_writes > 0 && a.stats().is_reachable
    })
    .await;
    assert!(a.get_all_async(&lost).await.is_empty());
    let names = Vec::from_iter(elsewhere.iter().map(|key| record(key)));
    for name in &names {
        assert!(cluster.nodes[1].server.ask::<bool>(&["EXISTS", name]).await);
    }
}

async fn a_removal_survives_the_restart_of_the_node_that_was_importing_its_key() {
    let mut cluster = Cluster::start().await;
    let cache = beating(&cluster.url()).await;
    let key = &keys_on(&cluster, 0, 1).await[0];
    let slot = cluster.slot(&record(key)).await;
    load(&cache, key, "old").await;
    cluster.begin_move(slot, 1).await.migrate().await;
    cluster.nodes[1].server.run("SAVE").await;
    cluster.nodes[1].server.run("CLUSTER SAVECONFIG").await;
    cache.remove_async(key).await.unwrap();
    cluster.restart(1).await;
    cluster.settle().await;
    eventually("it is repeated", async || {
        assert_eq!(cache.get_async(key).await, None);
        let stats = cache.stats();
        stats.repeated_writes > 0 && stats.is_reachable && stats.pending_removals == 0
    })
    .await;
    cluster.move_slot(slot, 1).await;
    assert_eq!(connect(&cluster.url()).await.get_async(key).await, None);
}

async fn a_marker_that_has_migrated_does_not_answer_for_its_old_node() {
    let mut cluster = Cluster::with("cluster-require-full-coverage no").await;
    let cache = connect(&cluster.url()).await;
    let key = &keys_on(&cluster, 0, 1).await[0];
    load(&cache, key, "old").await;
    let server = &cluster.nodes[0].server;
    server.run("SAVE").await;
    cache.remove_async(key).await.unwrap();
    // Enough to make a marker urgent, since this cache has no heartbeats.
    for number in 0..70 {
        let long = format!("{{{}}}{number:4000}", record(key));
        cache.remove_async(&long).await.unwrap();
    }
    let markers = async || server.ask::<Vec<Vec<u8>>>(&["KEYS", "*writer:*"]).await;
    eventually("there is a marker", async || !markers().await.is_empty()).await;
    let marker = String::from_utf8_lossy(&markers().await[0]).into_owned();
    cluster.move_slot(cluster.slot(&marker).await, 1).await;

    cluster.kill(0);
    // The marker's new node has its say first.
    sleep(ms(500)).await;
    cluster.restart(0).await;
    cluster.settle().await;
    eventually("it is back", async || {
        let stats = cache.stats();
        assert_eq!(cache.get_async(key).await, None);
        stats.is_reachable && stats.pending_removals == 0
    })
    .await;
    assert_eq!(connect(&cluster.url()).await.get_async(key).await, None);
}

async fn a_removal_that_is_owed_to_an_importing_node_costs_the_source_nothing() {
    let mut cluster = Cluster::with("cluster-require-full-coverage no").await;
    let cache = builder(&cluster.url()).max_staleness(HEARTBEATS);
    let cache = cache.connect().await.unwrap();
    let keys = keys_on(&cluster, 0, 2).await;
    cache.get_all_with_async(&keys, echo).await;
    let slot = cluster.slot(&record(&keys[0])).await;
    cluster.begin_move(slot, 1).await.migrate().await;
    cluster.kill(1);
    cache.remove_async(&keys[0]).await.unwrap_err();

    let connections = cache.stats().connections;
    (cluster.nodes[0].server)
        .run("CLIENT KILL TYPE normal")
        .await;
    eventually("the source is used again", async || {
        let stats = cache.stats();
        stats.connections > connections && stats.reachable_primaries == 2
    })
    .await;
    eventually_serves(&cache, &keys[1], Some(&keys[1])).await;
    assert_eq!(cache.get_async(&keys[0]).await, None);
    assert!(cache.stats().pending_removals > 0);
}

async fn evict_all_removes_what_an_interrupted_migration_stranded() {
    let cluster = Cluster::start().await;
    let cache = beating(&cluster.url()).await;
    let key = &keys_on(&cluster, 0, 1).await[0];
    let slot = cluster.slot(&record(key)).await;
    load(&cache, key, "old").await;
    cluster.begin_move(slot, 1).await.migrate().await;
    (cluster.nodes[0].server)
        .run(&format!("CLUSTER SETSLOT {slot} STABLE"))
        .await;
    cache.remove_async(key).await.unwrap();
    cluster.move_slot(slot, 1).await;
    cache.evict_all_async().await.unwrap();
    assert_eq!(connect(&cluster.url()).await.get_async(key).await, None);
}

async fn a_silent_node_costs_only_its_own_keys() {
    let cluster = Cluster::relayed("cluster-node-timeout 15000").await;
    let connect = async || {
        builder(&cluster.nodes[1].url())
            .max_staleness(HEARTBEATS)
            .connect()
            .await
            .unwrap()
    };
    let (a, b) = (connect().await, connect().await);
    let (silent, healthy) = (keys_on(&cluster, 0, 2).await, keys_on(&cluster, 1, 3).await);
    let all = Vec::from_iter(silent.iter().chain(&healthy));
    b.get_all_with_async(&all, echo).await;
    let relay = cluster.nodes[0].relay.as_ref().unwrap();
    relay.swallow();

    let began = Instant::now();
    let (found, removed, late) =
        tokio::join!(a.get_all_async(&all), a.remove_async(&silent[0]), connect());
    assert!(began.elapsed() < HEARTBEATS + SLACK);
    assert_eq!(
        HashSet::<_>::from_iter(found.keys()),
        healthy.iter().collect()
    );
    let error = removed.unwrap_err().to_string();
    assert!(error.contains(&relay.port.to_string()), "{error}");
    eventually("b gives it up", async || b.stats().reachable_primaries == 2).await;
    assert!(!b.stats().is_reachable && !is_in_memory(&b, &silent[0]).await);
    assert!(is_in_memory(&b, &healthy[0]).await);
    put(&late, &healthy[1], "new").await;
    eventually_serves(&b, &healthy[1], Some("new")).await;

    // More than can be listed, so their slots are emptied instead.
    let slot = cluster.slot(&record(&silent[1])).await;
    let many = (0..300).map(|number| format!("{{{}}}{number:3900}", record(&silent[1])));
    let many = Vec::from_iter(many);
    assert_eq!(cluster.slot(&record(&many[0])).await, slot);
    assert!(
        join_all(many.iter().map(|key| a.remove_async(key)))
            .await
            .iter()
            .all(Result::is_err)
    );
    assert!(a.stats().is_evict_all_pending);
    relay.open(&cluster.nodes[0].server);
    for cache in [&a, &b] {
        reachable(cache, true).await;
    }
    eventually("b hears", async || {
        b.get_all_async(&silent).await.is_empty()
    })
    .await;
    assert!(is_in_memory(&b, &healthy[2]).await);
}

async fn a_primary_that_does_not_know_of_its_replacement_is_not_believed() {
    let mut cluster = Cluster::relayed("").await;
    let (a, b) = (beating(&cluster.url()).await, beating(&cluster.url()).await);
    let keys = keys_on(&cluster, 0, 2).await;
    for key in &keys {
        put(&b, key, "old").await;
        eventually_serves(&b, key, Some("old")).await;
    }
    stop_replication(&cluster, 0).await;
    // So it goes on answering as a primary.
    (cluster.nodes[0].server)
        .run("CONFIG SET cluster-node-timeout 600000")
        .await;
    cluster.isolate(0);
    a.remove_async(&keys[0]).await.unwrap();
    cluster.elect(3).await;

    let deposed = &cluster.nodes[0];
    let late = beating(&deposed.url()).await;
    eventually("it writes", async || {
        late.put_async(&keys[1], "new".into()).await.is_ok()
    })
    .await;
    sleep(HEARTBEATS).await;
    assert_ne!(b.get_async(&keys[1]).await.as_deref(), Some("old"));
    let stale = ["HGET", &record(&keys[1]), "value:1"];
    assert_eq!(deposed.server.ask::<String>(&stale).await, "\"old\"");
    for cache in [&a, &b, &late] {
        reachable(cache, true).await;
        eventually_serves(cache, &keys[0], None).await;
    }
}

async fn a_frozen_primary_that_thaws_serves_nothing() {
    let mut cluster = Cluster::start().await;
    let (a, b) = (beating(&cluster.url()).await, beating(&cluster.url()).await);
    let key = &keys_on(&cluster, 0, 1).await[0];
    put(&a, key, "old").await;
    eventually_serves(&b, key, Some("old")).await;
    cluster.sync().await;
    cluster.freeze(0);
    cluster.elect(3).await;
    eventually("it is removed", async || a.remove_async(key).await.is_ok()).await;
    sleep(HEARTBEATS).await;

    // Its first connection is waiting when the node thaws.
    let late = builder(&cluster.nodes[0].url())
        .max_staleness(HEARTBEATS)
        .connect_lazy()
        .unwrap();
    sleep(ms(100)).await;
    cluster.thaw(0);
    let look = async {
        loop {
            for cache in [&late, &a, &b] {
                assert_eq!(cache.get_async(key).await, None);
            }
            sleep(ms(1)).await;
        }
    };
    tokio::select! {
        () = look => {}
        () = async { tokio::join!(cluster.settle(), reachable(&late, true)).0 } => {}
    }
}

async fn the_cache_outlives_its_seed_and_all_its_primaries() {
    let mut cluster = Cluster::start().await;
    let cache = beating(&cluster.url()).await;
    cache.get_all_with_async(numbered(30), echo).await;
    cluster.sync().await;
    (0..3).for_each(|primary| cluster.kill(primary));
    reachable(&cache, false).await;
    assert_eq!(load(&cache, "alone", "v").await, "v");
    cache.remove_async("0").await.unwrap_err();
    for replica in &cluster.nodes[3..] {
        replica.server.run("CLUSTER FAILOVER TAKEOVER").await;
    }
    cluster.settle().await;
    reachable(&cache, true).await;
    let found = cache.get_all_async(numbered(30)).await;
    assert_eq!((found.len(), found.get("0")), (29, None));
}
