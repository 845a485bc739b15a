//! Many keys in one call.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::support::relay::Relay;
use crate::support::server::Server;
use crate::support::*;

harness::list!(tests:
    a_hundred_keys_take_one_round_trip,
    the_loader_gets_only_what_no_tier_or_process_has,
    a_removal_overtakes_one_key_of_a_bulk_load,
    a_failed_bulk_load_releases_its_keys,
    overlapping_bulk_loads_load_each_key_once,
    a_bulk_load_works_through_an_outage,
    a_key_does_not_wait_for_the_rest_of_another_caller_s_bulk,
    bulk_callers_share_their_loads_when_redis_is_down_or_full,
);

fn numbered(count: usize) -> Vec<String> {
    (0..count).map(|number| number.to_string()).collect()
}

async fn echo(keys: Vec<String>) -> HashMap<String, String> {
    keys.into_iter().map(|key| (key.clone(), key)).collect()
}

async fn a_hundred_keys_take_one_round_trip() {
    let server = Server::start().await;
    let relay = Relay::to(&server).await;
    let expected = echo(numbered(100)).await;
    let [loader, reader, getter] = [(); 3].map(|()| builder(&relay.url()).connect_lazy().unwrap());
    for cache in [&loader, &reader, &getter] {
        reachable(cache, true).await;
    }
    assert_eq!(
        loader.get_all_with_async(numbered(100), echo).await,
        expected
    );
    assert_eq!(loader.stats().memory_len, 100);

    let before = relay.round_trips();
    for _ in 0..2 {
        assert_eq!(
            reader.get_all_with_async(numbered(100), echo).await,
            expected
        );
        assert_eq!(getter.get_all_async(numbered(100)).await, expected);
    }
    assert_eq!(relay.round_trips() - before, 2);
    assert_eq!(
        (reader.stats().redis_hits, reader.stats().memory_hits),
        (100, 100)
    );
}

async fn the_loader_gets_only_what_no_tier_or_process_has() {
    let server = Server::start().await;
    let (a, b) = (connect(&server.url()).await, connect(&server.url()).await);
    load(&a, "memory", "m").await;
    load(&b, "redis", "r").await;
    let mut stalled = Some(Stalled::on(&b, "elsewhere").await);

    let keys = ["memory", "redis", "elsewhere", "new", "new", "absent"];
    let found = a.get_all_with_async(keys, |missing| {
        assert_eq!(missing, ["new", "absent"]);
        let stalled = stalled.take().unwrap();
        async {
            stalled.end("e").await;
            [("new", "n"), ("new", "second"), ("unasked", "u")].map(|(k, v)| (k.into(), v.into()))
        }
    });
    let expected = [
        ("memory", "m"),
        ("redis", "r"),
        ("elsewhere", "e"),
        ("new", "n"),
    ];
    assert_eq!(
        found.await,
        expected.map(|(k, v)| (k.into(), v.into())).into()
    );
    assert_eq!(server.ask::<usize>(&["DBSIZE"]).await, 4);
}

async fn a_removal_overtakes_one_key_of_a_bulk_load() {
    let server = Server::start().await;
    let (a, b) = (connect(&server.url()).await, connect(&server.url()).await);
    let found = a.get_all_with_async(["kept", "removed"], |keys| async {
        b.remove_async("removed").await.unwrap();
        echo(keys).await
    });
    assert_eq!(found.await.len(), 2);
    for cache in [&a, &b] {
        assert_eq!(
            Vec::from_iter(cache.get_all_async(["kept", "removed"]).await.keys()),
            ["kept"]
        );
    }
}

async fn a_failed_bulk_load_releases_its_keys() {
    let server = Server::start().await;
    let (a, b) = (connect(&server.url()).await, connect(&server.url()).await);
    let failed = a.try_get_all_with_async(numbered(3), |_| async { Err::<Vec<_>, _>("down") });
    assert_eq!(failed.await, Err(Arc::new("down")));
    assert_eq!(b.get_all_with_async(numbered(3), echo).await.len(), 3);
}

async fn overlapping_bulk_loads_load_each_key_once() {
    let server = Server::start().await;
    let loaded = Arc::new(Mutex::new(Vec::new()));
    let mut caches = Vec::new();
    for _ in 0..3 {
        caches.push(connect(&server.url()).await);
    }
    let mut tasks = Vec::new();
    for (seed, cache) in (0..6).zip(caches.into_iter().cycle()) {
        let (mut keys, loaded) = (numbered(600), Arc::clone(&loaded));
        fastrand::Rng::with_seed(seed).shuffle(&mut keys);
        tasks.push(tokio::spawn(async move {
            let load = move |keys: Vec<String>| {
                loaded.lock().extend(keys.clone());
                echo(keys)
            };
            cache.get_all_with_async(keys, load).await
        }));
    }
    for task in tasks {
        assert_eq!(task.await.unwrap(), echo(numbered(600)).await);
    }
    assert_eq!(loaded.lock().len(), 600);
}

async fn a_bulk_load_works_through_an_outage() {
    let relay = Relay::closed().await;
    let cache = builder(&relay.url()).connect_lazy().unwrap();
    for _ in 0..2 {
        assert_eq!(cache.get_all_with_async(numbered(10), echo).await.len(), 10);
    }
    assert_eq!(
        (cache.stats().loads, cache.stats().unshared_loads),
        (10, 10)
    );
}

async fn a_key_does_not_wait_for_the_rest_of_another_caller_s_bulk() {
    let server = Server::start().await;
    let relay = Relay::to(&server).await;
    let (a, b) = (connect(&relay.url()).await, connect(&server.url()).await);
    put(&b, "stored", "stored").await;
    let _stalled = Stalled::on(&b, "slow").await;

    // So that the others miss while the first call is reading.
    relay.delay(ms(50));
    let others = async {
        tokio::join!(
            load(&a, "stored", "loaded"),
            load(&a, "cold", "cold"),
            a.get_all_with_async(["other"], echo),
        )
    };
    let (stored, cold, other) = tokio::select! {
        biased;
        _ = a.get_all_with_async(["slow", "stored", "cold", "other"], echo) => unreachable!(),
        found = tokio::time::timeout(3 * SLACK, others) => found.expect("they do not wait for `slow`"),
    };
    assert_eq!([stored, cold], ["stored", "cold"]);
    assert_eq!((&*other["other"], a.stats().loads), ("other", 2));
}

async fn bulk_callers_share_their_loads_when_redis_is_down_or_full() {
    let full = Server::with("maxmemory 1\nmaxmemory-policy noeviction").await;
    for relay in [Relay::closed().await, Relay::to(&full).await] {
        let cache = builder(&relay.url()).connect_lazy().unwrap();
        let slow = |keys| async {
            tokio::time::sleep(ms(100)).await;
            echo(keys).await
        };
        let calls = (0..5).map(|_| cache.get_all_with_async(numbered(10), slow));
        let found = futures_util::future::join_all(calls).await;
        assert_eq!(found, vec![echo(numbered(10)).await; 5]);
        let stats = cache.stats();
        assert_eq!((stats.loads, stats.unshared_loads), (10, 10));
    }
}
