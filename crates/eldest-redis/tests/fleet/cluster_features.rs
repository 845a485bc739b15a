//! Refresh, tags and lookups on Cluster, where a key and its tags are on different nodes.

use crate::support::cluster::Cluster;
use crate::support::fleet::*;
use crate::support::*;
use crate::{lookup, refresh, tags, unshareable};

harness::list!(tests:
    every_scenario_of_one_server_holds,
    every_script_runs_where_its_key_is_while_the_slot_migrates,
);

harness::list!(slow_tests: tags_hold_while_their_slot_moves_and_their_node_fails);

async fn every_scenario_of_one_server_holds() {
    let cluster = Cluster::start().await;
    let url = cluster.url();
    tokio::join!(
        lookup::all(&url),
        refresh::all(&url),
        tags::all(&url),
        unshareable::all(&url),
    );
}

async fn every_script_runs_where_its_key_is_while_the_slot_migrates() {
    let cluster = Cluster::start().await;
    let cache = Fleet::at(cluster.url()).cache().await;
    put(&cache, "k", "first").await;
    let slot = cluster.slot(&record("k")).await;
    let owner = cluster.owner(slot).await;
    let moving = cluster.begin_move(slot, (owner + 1) % 3).await;

    put(&cache, "k", "old").await;
    assert_eq!(fail(&cache, "k").await, Ok(stale("old")));
    assert_eq!(look_up(&cache, "k", "old again").await, loaded("old again"));
    let source = &cluster.nodes[owner].server;
    assert_eq!(
        source
            .ask::<u64>(&["CLUSTER", "COUNTKEYSINSLOT", &slot.to_string()])
            .await,
        1
    );
    assert_eq!(
        cache
            .lookup("k")
            .or_load_optional_async(async { None })
            .await,
        None
    );
    for command in ["hset", "hdel", "pexpireat"] {
        let calls = source.info(&format!("cmdstat_{command}")).await.unwrap();
        assert!(calls.contains("rejected_calls=0"), "{command}: {calls}");
    }

    assert_eq!(look_up(&cache, "k", "last").await, loaded("last"));
    moving.finish().await;
    eventually_serves(&cache, "k", Some("last")).await;
    assert_eq!(cache.stats().unshared_loads, 0);
}

async fn tags_hold_while_their_slot_moves_and_their_node_fails() {
    let mut cluster = Cluster::start().await;
    let fleet = Fleet::at(cluster.url());
    let start = async || {
        fleet
            .builder()
            .max_staleness(SLACK)
            .connect()
            .await
            .unwrap()
    };
    let (a, b) = (start().await, start().await);
    // The slot of the tag `t`, and keys on the node that it will never visit.
    let slot = cluster.slot("{3}").await;
    let owner = cluster.owner(slot).await;
    let (target, bystander) = ((owner + 1) % 3, (owner + 2) % 3);
    let mut keys = Vec::new();
    while keys.len() < 3 {
        let key: &'static str = format!("key{}", fastrand::u32(..)).leak();
        if cluster.owner(cluster.slot(&record(key)).await).await == bystander {
            keys.push(key);
        }
    }
    let [stored, loading, untagged] = keys[..] else {
        unreachable!()
    };
    let prepare = async || {
        eventually("it is shared", async || {
            load(&a, stored, "before #t").await;
            b.get_async(stored).await.is_some()
        })
        .await;
        eventually_serves(&a, stored, Some("before #t")).await;
        Stalled::on(&a, loading).await
    };
    let remove = async |stalled: Stalled| {
        eventually("it is removed", async || {
            b.remove_tagged_async("t").await.is_ok()
        })
        .await;
        assert_eq!(b.get_async(stored).await, None);
        eventually_serves(&a, stored, None).await;
        stalled.end("before #t").await;
        assert_eq!(b.get_async(loading).await, None);
    };

    let stalled = prepare().await;
    let count = ["CLUSTER", "COUNTKEYSINSLOT", &slot.to_string()];
    assert_eq!(cluster.nodes[owner].server.ask::<u64>(&count).await, 2);
    let moving = cluster.begin_move(slot, target).await;
    moving.migrate().await;
    remove(stalled).await;
    let stalled = prepare().await;
    moving.finish().await;
    remove(stalled).await;

    let stalled = prepare().await;
    load(&a, untagged, "v").await;
    cluster.settle().await;
    cluster.sync().await;
    let replica = cluster.replica_of(target).await.unwrap();
    for node in cluster.up() {
        node.server
            .run("CONFIG SET cluster-require-full-coverage no")
            .await;
    }
    cluster.kill(target);
    // Nothing would report a removal of its tag.
    eventually_serves(&a, stored, None).await;
    eventually_serves(&a, untagged, Some("v")).await;
    cluster.elect(replica).await;
    remove(stalled).await;
}
