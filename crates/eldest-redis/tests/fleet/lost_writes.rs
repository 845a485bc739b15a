//! A Redis that goes back in time, and the removals that it had confirmed.

use eldest_redis::FleetBuilder;

use crate::cluster::{echo, numbered};
use crate::support::relay::Relay;
use crate::support::server::Server;
use crate::support::*;

harness::list!(tests:
    every_kind_of_removal_survives_restarts_from_a_snapshot,
    evict_all_survives_a_restart_from_a_snapshot,
    a_put_is_repeated_even_if_the_snapshot_has_an_equal_value,
    more_lost_writes_than_are_remembered_empty_the_namespace,
    a_restart_that_lost_nothing_costs_nothing,
    a_reconnection_leaves_recent_puts_alone,
    a_server_that_is_slow_to_load_is_checked_when_it_has,
);

/// Each value is its own tag.
pub fn tagged(url: &str) -> FleetBuilder<String> {
    builder(url).tags_of(|_, value| [value.clone()])
}

pub async fn reconnected(cache: &Cache, connections: u64) {
    eventually("it reconnects", async || {
        let stats = cache.stats();
        stats.connections >= connections && stats.is_reachable
    })
    .await;
}

/// Waits until the server has a marker that was stored after this call.
async fn marked(server: &Server, cache: &Cache) {
    let mut first = None;
    eventually("the marker is stored twice", async || {
        put(cache, "latest", "v").await;
        let script = "local name = redis.call('KEYS', '*writer:*')[1] \
                      return name and redis.call('HGET', name, 'number')";
        let number: Option<u64> = server.ask(&["EVAL", script, "0"]).await;
        first = first.or(number);
        number > first
    })
    .await;
}

async fn every_kind_of_removal_survives_restarts_from_a_snapshot() {
    let mut server = Server::start().await;
    let writer = tagged(&server.url())
        .max_staleness(SLACK)
        .connect()
        .await
        .unwrap();
    let reader = tagged(&server.url()).connect().await.unwrap();
    for key in ["removed", "replaced", "tagged", "untouched"] {
        put(&writer, key, key).await;
    }
    marked(&server, &writer).await;
    let stalled = Stalled::on(&reader, "loading").await;
    server.run("SAVE").await;

    for key in ["removed", "loading"] {
        writer.remove_async(key).await.unwrap();
    }
    put(&writer, "replaced", "new").await;
    writer.remove_tagged_async("tagged").await.unwrap();
    marked(&server, &writer).await;

    let gone = ["removed", "replaced", "tagged", "loading"];
    for _ in 0..2 {
        let connections = writer.stats().connections;
        server.restart().await;
        eventually("the writer reconnects", async || {
            let found = writer.get_all_async(gone).await;
            assert!(found.values().all(|value| value == "new"), "{found:?}");
            writer.stats().connections > connections && writer.stats().is_reachable
        })
        .await;
        eventually_serves(&reader, "untouched", Some("untouched")).await;
        eventually("the reader has none", async || {
            reader.get_all_async(gone).await.is_empty()
        })
        .await;
    }
    stalled.end("old").await;
    assert!(writer.get_all_async(gone).await.is_empty());
}

async fn evict_all_survives_a_restart_from_a_snapshot() {
    let mut server = Server::start().await;
    let cache = connect(&server.url()).await;
    load(&cache, "k", "old").await;
    server.run("SAVE").await;
    cache.evict_all_async().await.unwrap();
    server.restart().await;
    reconnected(&cache, 2).await;
    assert_eq!(cache.get_async("k").await, None);
}

/// Another app version's value is in the snapshot too, and only the second put removed it.
async fn a_put_is_repeated_even_if_the_snapshot_has_an_equal_value() {
    let mut server = Server::start().await;
    let cache = connect(&server.url()).await;
    let other = || builder(&server.url()).app_version(2).connect();
    cache
        .put_with_ttl_async("k", "v".into(), 2 * LONG_TIME)
        .await
        .unwrap();
    let other = other().await.unwrap();
    load(&other, "k", "old").await;
    server.run("SAVE").await;
    put(&cache, "k", "v").await;
    server.restart().await;
    for cache in [&cache, &other] {
        reconnected(cache, 2).await;
    }
    eventually_serves(&other, "k", None).await;
}

/// More than the megabyte of names that a cache remembers.
async fn remove_many(cache: &Cache) {
    for number in 0..300 {
        cache.remove_async(&format!("{number:4000}")).await.unwrap();
    }
}

async fn more_lost_writes_than_are_remembered_empty_the_namespace() {
    let mut server = Server::start().await;
    let cache = connect(&server.url()).await;
    load(&cache, "k", "old").await;
    server.run("SET another's v").await;
    server.run("SAVE").await;
    cache.remove_async("k").await.unwrap();
    remove_many(&cache).await;
    server.restart().await;
    reconnected(&cache, 2).await;
    assert_eq!(cache.get_async("k").await, None);
    assert!(server.ask::<bool>(&["EXISTS", "another's"]).await);
}

async fn a_restart_that_lost_nothing_costs_nothing() {
    let mut server = Server::start().await;
    let cache = builder(&server.url())
        .max_staleness(SLACK)
        .connect()
        .await
        .unwrap();
    cache.evict_all_async().await.unwrap();
    remove_many(&cache).await;
    cache.remove_async("0").await.unwrap();
    marked(&server, &cache).await;
    cache.get_all_with_async(numbered(50), echo).await;
    put(&cache, "put", "v").await;
    server.run("SAVE").await;

    for connections in 2..=3 {
        server.restart().await;
        reconnected(&cache, connections).await;
        assert_eq!(cache.get_all_async(numbered(50)).await.len(), 50);
        assert_eq!(cache.get_async("put").await.unwrap(), "v");
    }
    assert_eq!(cache.stats().repeated_writes, 0);
}

async fn a_reconnection_leaves_recent_puts_alone() {
    let server = Server::start().await;
    let relay = Relay::to(&server).await;
    let cache = connect(&relay.url()).await;
    for key in numbered(100) {
        cache.remove_async(&key).await.unwrap();
        put(&cache, &key, &key).await;
    }
    relay.cut();
    reconnected(&cache, 2).await;
    assert_eq!(
        cache.get_all_async(numbered(100)).await,
        echo(numbered(100)).await
    );
}

async fn a_server_that_is_slow_to_load_is_checked_when_it_has() {
    let config =
        "key-load-delay 5000\nloading-process-events-interval-bytes 1024\nrdbcompression no";
    let mut server = Server::with(config).await;
    let cache = builder(&server.url())
        .max_staleness(SLACK)
        .connect()
        .await
        .unwrap();
    for key in numbered(100) {
        put(&cache, &key, &"v".repeat(1024)).await;
    }
    marked(&server, &cache).await;
    server.run("SAVE").await;
    cache.remove_async("0").await.unwrap();
    server.restart().await;
    reconnected(&cache, 2).await;
    let found = cache.get_all_async(numbered(100)).await;
    assert_eq!((found.len(), found.get("0")), (99, None));
}
