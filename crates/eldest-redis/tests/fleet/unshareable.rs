//! Values that Redis cannot hold: too large, or not to be written as JSON.

use std::collections::BTreeMap;
use std::fmt::Debug;

use eldest_redis::{Codec, ErrorKind, FleetCache, Json};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::support::fleet::*;
use crate::support::server::Server;
use crate::support::*;

scenarios!(
    every_kind_of_removal_reaches_a_large_value,
    nobody_queues_for_a_large_value,
    a_removal_overtakes_the_load_of_a_large_value,
    a_large_value_is_refreshed_in_each_process,
);

harness::list!(own_server_tests:
    a_large_value_outlasts_max_staleness_however_slowly_it_loads,
    a_brief_large_value_hears_of_removals_with_no_record,
    a_float_that_json_lacks_is_an_error_and_stays_in_this_process,
    json_refuses_such_a_float_wherever_it_is,
);

pub fn tests() -> Vec<libtest_mimic::Trial> {
    on_one_server()
        .into_iter()
        .chain(own_server_tests())
        .collect()
}

const LARGE: &str = "too large to share #t";

async fn limited(fleet: &Fleet) -> Cache {
    fleet.builder().max_value_len(10).connect().await.unwrap()
}

async fn every_kind_of_removal_reaches_a_large_value(fleet: Fleet) {
    let (a, b) = (limited(&fleet).await, limited(&fleet).await);
    for round in 0..4 {
        // Nor does the second load end the first one's copy.
        for expected in [loaded(LARGE), cached(LARGE)] {
            for cache in [&a, &b] {
                assert_eq!(look_up(cache, "k", LARGE).await, expected);
            }
        }
        match round {
            0 => b.remove_async("k").await.unwrap(),
            1 => b.remove_tagged_async("t").await.unwrap(),
            2 => b.evict_all_async().await.unwrap(),
            _ => drop(b.put_async("k", LARGE.into()).await.unwrap_err()),
        }
        assert_eq!(b.get_async("k").await, None);
        eventually_serves(&a, "k", None).await;
    }
}

async fn nobody_queues_for_a_large_value(fleet: Fleet) {
    let first = Stalled::on(&limited(&fleet).await, "k").await;
    let (b, c, d) = tokio::join!(limited(&fleet), limited(&fleet), limited(&fleet));
    let end_first = async {
        tokio::join!(missed(&b, 1), missed(&c, 1), missed(&d, 1));
        first.end(LARGE).await
    };
    // All three loaders are running at once.
    let stall = |cache| Stalled::on(cache, "k");
    let (large, small, _stalled, _) = tokio::join!(stall(&b), stall(&c), stall(&d), end_first);
    large.end(LARGE).await;
    assert_eq!(look_up(&b, "k", "own").await, cached(LARGE));

    small.end("small").await;
    eventually_serves(&b, "k", Some("small")).await;
}

async fn a_removal_overtakes_the_load_of_a_large_value(fleet: Fleet) {
    let (a, b) = (limited(&fleet).await, limited(&fleet).await);
    for (key, is_joint) in [("1", false), ("2", true), ("tag 1", false), ("tag 2", true)] {
        if is_joint {
            load(&b, key, "large, but with no tag").await;
        }
        let stalled = Stalled::on(&a, key).await;
        match key.starts_with("tag") {
            true => b.remove_tagged_async("t").await.unwrap(),
            false => b.remove_async(key).await.unwrap(),
        }
        // Otherwise the load would create the tag, and hear of that.
        put(&b, "other", "#t").await;
        let misses = a.stats().memory_misses;
        let later = tokio::spawn({
            let a = a.clone();
            async move {
                // Its reply follows the report of the key's removal.
                a.get_async(key).await;
                fail(&a, key).await
            }
        });
        missed(&a, misses + 2).await;
        stalled.end(LARGE).await;
        later.await.unwrap().unwrap_err();
        assert_eq!(a.get_async(key).await, None);
    }
}

async fn a_large_value_is_refreshed_in_each_process(fleet: Fleet) {
    let (old, new) = ("old and too large", "new and too large");
    let (a, b) = (limited(&fleet).await, limited(&fleet).await);
    put(&a, "k", "old").await;
    eventually_serves(&b, "k", Some("old")).await;
    assert_eq!(look_up(&a, "k", old).await, loaded(old));
    eventually_serves(&b, "k", None).await;
    assert_eq!(fail(&a, "k").await, Ok(stale(old)));
    assert_eq!(look_up(&a, "k", new).await, loaded(new));
    assert_eq!(look_up(&a, "k", "own").await, cached(new));

    let ([c], mut refreshes) = with_refresher([fleet.builder().max_value_len(10)]).await;
    load(&c, "k", old).await;
    assert_eq!(look_up(&c, "k", "own").await, stale(old));
    refreshes
        .recv()
        .await
        .unwrap()
        .complete_async(new.into())
        .await;
    assert_eq!(look_up(&c, "k", "own").await, cached(new));
}

async fn a_large_value_outlasts_max_staleness_however_slowly_it_loads() {
    let server = Server::start().await;
    let builder = builder(&server.url()).max_value_len(10);
    let cache = builder.max_staleness(STALENESS).connect().await.unwrap();
    load(&cache, "quick", LARGE).await;
    let stalled = Stalled::on(&cache, "slow").await;
    tokio::time::sleep(STALENESS).await;
    stalled.end(LARGE).await;
    for key in ["quick", "slow"] {
        assert_eq!(look_up(&cache, key, "again").await, cached(LARGE));
        // As the first release, or any program, removes a key.
        server.run(&format!("DEL {}", record(key))).await;
        eventually_serves(&cache, key, None).await;
    }
}

async fn a_brief_large_value_hears_of_removals_with_no_record() {
    let server = Server::start().await;
    let cache = builder(&server.url())
        .max_value_len(10)
        .connect()
        .await
        .unwrap();
    load(&cache, "k", LARGE).await;
    eventually_serves(&cache, "k", Some(LARGE)).await;
    connect(&server.url())
        .await
        .remove_async("k")
        .await
        .unwrap();
    eventually_serves(&cache, "k", None).await;
}

async fn a_float_that_json_lacks_is_an_error_and_stays_in_this_process() {
    let server = Server::start().await;
    let start = async || {
        let builder = FleetCache::<Option<f64>>::builder(server.url(), "test", 10);
        untimed(builder).connect().await.unwrap()
    };
    for float in [f64::INFINITY, f64::NEG_INFINITY, f64::NAN] {
        let cache = start().await;
        cache.put_async("k", Some(1.0)).await.unwrap();
        let error = cache.put_async("k", Some(float)).await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Codec);
        assert!(error.to_string().contains("infinity or a NaN"), "{error}");
        for loaded in [float, 2.0] {
            let value = cache.get_with_async("k", async { Some(loaded) }).await;
            assert_eq!(value.map(f64::to_bits), Some(float.to_bits()));
        }
        assert_eq!(start().await.get_async("k").await, None);
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
enum Shape {
    Unit,
    Leaf(Option<f32>),
    Tuple(u128, Box<Shape>),
    Struct { inner: Box<Shape> },
    Nested(Nested),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Nested {
    list: Vec<(char, Pair)>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Pair(bool, BTreeMap<String, Wrapper>);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Wrapper(Shape);

async fn json_refuses_such_a_float_wherever_it_is() {
    fn holds<V: Serialize + DeserializeOwned + PartialEq + Debug>(value: V) -> bool {
        let decode = |bytes| assert_eq!(Codec::<V>::decode(&Json, bytes).unwrap(), value);
        Json.encode(&value).map(decode).is_ok()
    }
    let bury = |float| {
        let inner = Box::new(Shape::Tuple(u128::MAX, Box::new(Shape::Leaf(float))));
        let map = [("k".to_owned(), Wrapper(Shape::Struct { inner }))].into();
        Shape::Nested(Nested {
            list: vec![('c', Pair(true, map))],
        })
    };
    assert!(holds(bury(Some(f32::MAX))) && holds(bury(None)));
    assert!(!holds(bury(Some(f32::INFINITY))) && !holds(bury(Some(f32::NAN))));

    let nest = |depth| (0..depth).fold(Shape::Unit, |it, _| Shape::Tuple(0, Box::new(it)));
    assert!(holds(nest(60)) && !holds(nest(70)));
}
