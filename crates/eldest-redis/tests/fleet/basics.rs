//! Each call on a healthy server.

use std::time::Duration;

use eldest_redis::{Bytes, ErrorKind, FleetCache, MAX_KEY_LEN, Policy, Raw};
use futures_util::FutureExt;

use crate::support::fleet::{Fleet, fail};
use crate::support::relay::Relay;
use crate::support::server::Server;
use crate::support::*;

harness::list!(tests:
    a_lookup_tries_memory_then_redis_then_the_loader,
    a_memory_hit_sends_and_allocates_nothing,
    a_redis_hit_takes_one_round_trip,
    a_process_sees_its_own_writes_at_once,
    namespaces_do_not_collide,
    evict_all_takes_only_its_own_namespace,
    two_releases_keep_their_own_values_and_share_removals,
    a_value_that_does_not_decode_is_a_counted_miss,
    damaged_records_are_misses,
    every_record_has_an_expiry,
    misses_leave_nothing_behind,
    values_have_their_own_times_to_live,
    a_value_over_the_limit_is_returned_but_not_shared,
    a_key_over_the_limit_is_never_stored,
    a_write_overtakes_the_load_of_a_key_over_the_limit,
    a_value_that_does_not_encode_is_returned_but_not_shared,
    raw_bytes_and_floats_come_back_exactly,
    memory_stays_within_its_size,
    frecency_keeps_memory_through_a_scan_and_hears_of_writes,
    dropping_the_last_handle_closes_the_connection,
);

async fn a_lookup_tries_memory_then_redis_then_the_loader() {
    let server = Server::start().await;
    let (a, b) = (connect(&server.url()).await, connect(&server.url()).await);
    assert_eq!(a.get_async("k").await, None);
    assert_eq!(load(&a, "k", "first").await, "first");
    for cache in [&a, &b, &b] {
        assert_eq!(load(cache, "k", "second").await, "first");
    }
    let tiers = |cache: &Cache| {
        let stats = cache.stats();
        (
            stats.memory_hits,
            stats.memory_misses,
            stats.redis_hits,
            stats.loads,
        )
    };
    assert_eq!((tiers(&a), tiers(&b)), ((1, 2, 0, 1), (1, 1, 1, 0)));

    a.remove_async("k").await.unwrap();
    eventually("the message arrives", async || b.stats().invalidations == 1).await;
    let stats = b.stats();
    assert_eq!(
        (stats.memory_len, stats.errors, stats.is_reachable),
        (0, 0, true)
    );
}

async fn a_memory_hit_sends_and_allocates_nothing() {
    let server = Server::start().await;
    let relay = Relay::to(&server).await;
    let cache = untimed(FleetCache::<u64>::builder(relay.url(), "test", 10));
    let cache = cache.connect().await.unwrap();
    cache.get_with_async("k", async { 7 }).await;

    let round_trips = relay.round_trips();
    let allocations = allocation_counter::measure(|| {
        for _ in 0..100 {
            assert_eq!(cache.get_async("k").now_or_never(), Some(Some(7)));
            assert_eq!(
                cache.get_with_async("k", async { 0 }).now_or_never(),
                Some(7)
            );
            let found = cache.try_get_with_async("k", async { Err(()) });
            assert_eq!(found.now_or_never(), Some(Ok(7)));
        }
    });
    assert_eq!(allocations.count_total, 0);
    tokio::time::sleep(ms(50)).await;
    assert_eq!(relay.round_trips(), round_trips);
}

async fn a_redis_hit_takes_one_round_trip() {
    let server = Server::start().await;
    let relay = Relay::to(&server).await;
    let cache = connect(&relay.url()).await;
    put(&cache, "a", "1").await;
    put(&cache, "b", "2").await;
    let before = relay.round_trips();
    assert_eq!(cache.get_async("a").await.unwrap(), "1");
    assert_eq!(load(&cache, "b", "loaded").await, "2");
    assert_eq!(relay.round_trips() - before, 2);
}

async fn a_process_sees_its_own_writes_at_once() {
    let server = Server::start().await;
    let untracked = builder(&server.url())
        .without_tracking()
        .connect()
        .await
        .unwrap();
    for cache in [connect(&server.url()).await, untracked] {
        for round in 0..30 {
            let value = round.to_string();
            put(&cache, "k", &value).await;
            assert_eq!(cache.get_async("k").await, Some(value));
            match round % 3 {
                0 => cache.remove_async("k").await.unwrap(),
                1 => cache.evict_all_async().await.unwrap(),
                _ => continue,
            }
            assert_eq!(load(&cache, "k", "loaded").await, "loaded");
        }
    }
}

async fn in_namespace(server: &Server, namespace: &str) -> Cache {
    let builder = untimed(FleetCache::builder(server.url(), namespace, 10_000));
    builder.connect().await.unwrap()
}

async fn namespaces_do_not_collide() {
    let server = Server::start().await;
    let pairs = [
        ("a", "b:c"),
        ("a:b", "c"),
        ("a%3Ab", "c"),
        ("", "a:b:c"),
        ("a:b:c", ""),
        ("é \n", "\0"),
    ];
    for (namespace, key) in pairs {
        put(&in_namespace(&server, namespace).await, key, namespace).await;
    }
    for (namespace, key) in pairs {
        let cache = in_namespace(&server, namespace).await;
        assert_eq!(cache.get_async(key).await.as_deref(), Some(namespace));
        cache.remove_async(key).await.unwrap();
    }
}

async fn evict_all_takes_only_its_own_namespace() {
    let server = Server::start().await;
    server.run("SET unrelated 1").await;
    let namespaces = ["*", "?", "[a-z]", "\\", "\\a", "a*", "a", "a:b", "ab"];
    let mut caches = Vec::new();
    for namespace in namespaces {
        caches.push(in_namespace(&server, namespace).await);
        put(caches.last().unwrap(), "b:k", namespace).await;
    }
    // More than one page of the scan.
    let keys = (0..2500).map(|number| number.to_string());
    let pairs = |keys: Vec<String>| async { keys.into_iter().map(|key| (key, String::new())) };
    caches[0].get_all_with_async(keys, pairs).await;
    let other = in_namespace(&server, "*").await;
    eventually_serves(&other, "b:k", Some("*")).await;

    for (done, cache) in caches.iter().enumerate() {
        cache.evict_all_async().await.unwrap();
        assert_eq!(cache.get_async("b:k").await, None);
        assert_eq!(
            server.ask::<usize>(&["DBSIZE"]).await,
            namespaces.len() - done
        );
    }
    eventually_serves(&other, "b:k", None).await;
}

async fn two_releases_keep_their_own_values_and_share_removals() {
    let server = Server::start().await;
    let old = connect(&server.url()).await;
    let new = untimed(FleetCache::<u64>::builder(server.url(), "test", 10)).app_version(2);
    let new = new.connect().await.unwrap();

    let stalled = Stalled::on(&old, "k").await;
    assert_eq!(new.get_with_async("k", async { 2 }).await, 2);
    stalled.end("one").await;
    eventually_serves(&old, "k", Some("one")).await;
    assert_eq!(new.get_async("k").await, Some(2));

    new.put_async("k", 3).await.unwrap();
    eventually_serves(&old, "k", None).await;
    old.remove_async("k").await.unwrap();
    eventually("it is gone", async || new.get_async("k").await.is_none()).await;
    assert_eq!(old.stats().decode_failures + new.stats().decode_failures, 0);
}

async fn a_value_that_does_not_decode_is_a_counted_miss() {
    let server = Server::start().await;
    let cache = connect(&server.url()).await;
    put(&cache, "k", "good").await;
    server
        .run(&format!("HSET {} value:1 {{", record("k")))
        .await;
    assert_eq!(cache.get_async("k").await, None);
    assert_eq!(cache.stats().decode_failures, 1);
    assert_eq!(load(&cache, "k", "mended").await, "mended");
    eventually_serves(&connect(&server.url()).await, "k", Some("mended")).await;
}

async fn damaged_records_are_misses() {
    let server = Server::start().await;
    let cache = connect(&server.url()).await;
    let damage = [
        "value:1 \"x\"",
        "deadline:1 9999999999999",
        "value:1 \"x\" deadline:1 soon",
        "value:1 \"x\" deadline:1 -1",
        "value:1 \"x\" deadline:1 1e99",
        "lease:1 token",
        "lease:1 token lease_deadline:1 nan",
        "deadline:2 inf other field",
    ];
    for (key, fields) in damage.into_iter().enumerate() {
        let key = key.to_string();
        server.run(&format!("HSET {} {fields}", record(&key))).await;
        assert_eq!(load(&cache, &key, "mended").await, "mended", "{fields}");
        assert!(
            server.ask::<i64>(&["PTTL", &record(&key)]).await > 0,
            "{fields}"
        );
    }
    assert_eq!(cache.stats().unshared_loads, 0);

    server.run(&format!("SET {} text", record("k"))).await;
    assert_eq!(load(&cache, "k", "loaded").await, "loaded");
    assert!(cache.stats().last_error.unwrap().contains("WRONGTYPE"));
    put(&cache, "k", "mended").await;
    eventually_serves(&cache, "k", Some("mended")).await;
}

async fn every_record_has_an_expiry() {
    let server = Server::start().await;
    let builder = builder(&server.url()).time_to_live(Duration::from_secs(100));
    let cache = builder.connect().await.unwrap();
    let seconds_left = async |key| server.ask::<u64>(&["TTL", &record(key)]).await;

    let stalled = Stalled::on(&cache, "loaded").await;
    assert!((500..=600).contains(&seconds_left("loaded").await));
    stalled.end("v").await;
    put(&cache, "put", "v").await;
    for key in ["loaded", "put"] {
        assert!((10..=100).contains(&seconds_left(key).await));
    }
    cache
        .put_with_ttl_async("put", "v".into(), Duration::MAX)
        .await
        .unwrap();
    assert_eq!(seconds_left("put").await.div_ceil(24 * 3600), 3650);
}

/// Redis remembers each key that a tracking client reads, even an absent one, until it is written.
async fn misses_leave_nothing_behind() {
    let server = Server::with("maxmemory-policy noeviction").await;
    let fleet = Fleet::at(server.url());
    let builder = fleet.builder().max_staleness(STALENESS);
    let (cache, other) = (builder.connect().await.unwrap(), fleet.cache().await);
    let tracked = async || {
        let stats: String = server.ask(&["INFO", "stats"]).await;
        let (_, rest) = stats.split_once("tracking_total_keys:").unwrap();
        rest.lines().next().unwrap().parse::<usize>().unwrap()
    };
    // The tags' logs and the link's own keys, and fewer than any one kind of miss would leave.
    let is_clean = async || tracked().await < 30;
    let keys = |kind: &'static str| (0..40).map(move |number| format!("{kind}{number}"));

    assert!(cache.get_all_async(keys("bulk")).await.is_empty());
    cache
        .get_all_with_async(keys("left out"), |_| async { [] })
        .await;
    for key in keys("") {
        assert_eq!(cache.get_async(&format!("get{key}")).await, None);
        fail(&cache, &format!("failed{key}")).await.unwrap_err();
        let dropped = format!("dropped{key}");
        cache
            .get_with_async(&dropped, std::future::pending())
            .now_or_never();
        let revoked = format!("revoked{key}");
        let load = other.remove_async(&revoked).map(|_| String::new());
        cache.get_with_async(&revoked, load).await;

        let tagged = format!("tagged{key}");
        put(&other, &tagged, &format!("#{key}")).await;
        other.remove_tagged_async(&key).await.unwrap();
        assert_eq!(cache.get_async(&tagged).await, None);
        other.remove_async(&tagged).await.unwrap();
    }
    eventually("nothing is tracked", is_clean).await;

    server.run("CONFIG SET maxmemory 1").await;
    let echo = |keys: Vec<String>| async { keys.into_iter().map(|key| (key.clone(), key)) };
    cache.get_all_with_async(keys("refused"), echo).await;
    eventually("nothing is tracked on a full server", is_clean).await;
}

async fn values_have_their_own_times_to_live() {
    let server = Server::start().await;
    let builder = builder(&server.url()).time_to_live_of(|_, value| value.parse().ok().map(ms));
    let cache = builder.connect().await.unwrap();
    load(&cache, "brief", "200").await;
    put(&cache, "put", "200").await;
    load(&cache, "lasting", "default").await;
    assert_eq!(load(&cache, "spent", "0").await, "0");
    assert_eq!(load(&cache, "spent", "again").await, "again");
    put(&cache, "spent", "0").await;

    tokio::time::sleep(ms(200)).await;
    let found = cache
        .get_all_async(["brief", "put", "spent", "lasting"])
        .await;
    assert_eq!(Vec::from_iter(found.keys()), ["lasting"]);
}

async fn a_value_over_the_limit_is_returned_but_not_shared() {
    let server = Server::start().await;
    let cache = builder(&server.url())
        .max_value_len(10)
        .connect()
        .await
        .unwrap();
    // JSON adds two quotes.
    put(&cache, "k", "12345678").await;
    let error = cache.put_async("k", "123456789".into()).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::TooLarge);
    assert_eq!(
        error.to_string(),
        "the encoded value has 11 bytes, and max_value_len is 10"
    );

    assert_eq!(load(&cache, "k", "123456789").await, "123456789");
    assert_eq!(server.ask::<usize>(&["DBSIZE"]).await, 0);
    assert_eq!(load(&cache, "k", "again").await, "123456789");
    assert_eq!(cache.stats().unshared_loads, 1);

    let stalled = Stalled::on(&cache, "overtaken").await;
    connect(&server.url())
        .await
        .remove_async("overtaken")
        .await
        .unwrap();
    stalled.end("123456789").await;
    assert_eq!(cache.get_async("overtaken").await, None);
}

async fn a_key_over_the_limit_is_never_stored() {
    let server = Server::start().await;
    let cache = connect(&server.url()).await;
    let key = "k".repeat(MAX_KEY_LEN + 1);
    let error = cache.put_async(&key, "v".into()).await.unwrap_err();
    assert_eq!(
        error.to_string(),
        "the key has 4097 bytes, and the limit is 4096"
    );
    assert_eq!(load(&cache, &key, "1").await, "1");
    assert_eq!(load(&cache, &key, "2").await, "2");
    assert_eq!(cache.get_async(&key).await, None);
    assert_eq!(server.ask::<usize>(&["DBSIZE"]).await, 0);
    cache.remove_async(&key).await.unwrap();

    put(&cache, &key[1..], "v").await;
    eventually_serves(&cache, &key[1..], Some("v")).await;
}

async fn a_value_that_does_not_encode_is_returned_but_not_shared() {
    let server = Server::start().await;
    // JSON's keys are strings.
    let value = std::collections::BTreeMap::from([((1, 2), 3)]);
    let cache = untimed(FleetCache::builder(server.url(), "test", 10))
        .connect()
        .await
        .unwrap();
    let error = cache.put_async("k", value.clone()).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Codec);
    assert_eq!(
        cache.get_with_async("k", async { value.clone() }).await,
        value
    );
    assert_eq!(server.ask::<usize>(&["DBSIZE"]).await, 0);
}

async fn raw_bytes_and_floats_come_back_exactly() {
    let server = Server::start().await;
    let raw = untimed(FleetCache::builder_with_codec(server.url(), "raw", 10, Raw));
    let raw = raw.connect().await.unwrap();
    for bytes in [Bytes::new(), (0..=255).collect(), vec![0; 1 << 20].into()] {
        raw.put_async("k", bytes.clone()).await.unwrap();
        assert_eq!(raw.get_async("k").await, Some(bytes));
    }

    let mut random = fastrand::Rng::with_seed(1);
    let floats = Vec::from_iter((0..1000).map(|_| random.f64() * 1e-7));
    let json = untimed(FleetCache::builder(server.url(), "json", 10))
        .connect()
        .await
        .unwrap();
    json.put_async("k", floats.clone()).await.unwrap();
    assert_eq!(json.get_async("k").await, Some(floats));
}

async fn memory_stays_within_its_size() {
    let server = Server::start().await;
    let builder = builder(&server.url()).size_of(|_, value| value.len() as u64);
    let cache = builder.connect().await.unwrap();
    for key in 0..20 {
        load(&cache, &key.to_string(), &"v".repeat(100)).await;
    }
    load(&cache, "huge", &"v".repeat(1001)).await;
    let stats = cache.stats();
    assert_eq!(
        (stats.memory_len, stats.memory_size, stats.memory_max_size),
        (10, 1000, 1000)
    );
    assert_eq!(load(&cache, "0", "again").await.len(), 100);
    assert_eq!(load(&cache, "huge", "again").await.len(), 1001);
}

async fn frecency_keeps_memory_through_a_scan_and_hears_of_writes() {
    let server = Server::start().await;
    let keys = |range: std::ops::Range<u32>| range.map(|number| number.to_string());
    let echo = |keys: Vec<String>| async { keys.into_iter().map(|key| (key.clone(), key)) };
    for (policy, survivors) in [(Policy::Lru, 0), (Policy::Frecency, 50)] {
        let cache = untimed(FleetCache::builder(server.url(), "test", 100)).policy(policy);
        let cache = cache.connect().await.unwrap();
        for range in [0..50, 0..50, 1000..1200] {
            cache.get_all_with_async(keys(range), echo).await;
        }
        let hits = cache.stats().memory_hits;
        assert_eq!(cache.get_all_async(keys(0..50)).await.len(), 50);
        assert_eq!(cache.stats().memory_hits - hits, survivors);

        put(&connect(&server.url()).await, "0", &format!("{policy:?}")).await;
        eventually_serves(&cache, "0", Some(&format!("{policy:?}"))).await;
    }
}

async fn dropping_the_last_handle_closes_the_connection() {
    let server = Server::start().await;
    let cache = connect(&server.url()).await;
    load(&cache, "k", "v").await;
    let is_connected = async || {
        server
            .ask::<String>(&["CLIENT", "LIST"])
            .await
            .contains("flags=t")
    };
    drop(cache.clone());
    assert!(is_connected().await);
    drop(cache);
    eventually("it closes", async || !is_connected().await).await;
}

async fn a_write_overtakes_the_load_of_a_key_over_the_limit() {
    let server = Server::start().await;
    let cache = connect(&server.url()).await;
    let key = &*"k".repeat(MAX_KEY_LEN + 1).leak();
    for is_put in [false, true] {
        let stalled = Stalled::on(&cache, key).await;
        match is_put {
            true => drop(cache.put_async(key, "new".into()).await.unwrap_err()),
            false => cache.remove_async(key).await.unwrap(),
        }
        let (after, _) = tokio::join!(biased; load(&cache, key, "new"), stalled.end("old"));
        assert_eq!(after, "new");
    }
}
