//! `lookup`: where a value came from, keys with no value, and `reload_if`.

use std::sync::Arc;

use eldest_redis::Source;
use futures_util::future::join_all;

use crate::support::fleet::*;
use crate::support::*;

scenarios!(
    a_lookup_says_where_its_value_came_from,
    not_found_is_shared_but_neither_cached_nor_a_failure,
    a_reload_replaces_the_value_everywhere_and_others_keep_it_meanwhile,
    a_failed_reload_leaves_the_value_and_an_empty_one_removes_it,
    processes_that_reject_one_value_reload_it_once,
);

pub fn tests() -> Vec<libtest_mimic::Trial> {
    on_one_server()
}

async fn a_lookup_says_where_its_value_came_from(fleet: Fleet) {
    let (a, b) = fleet.pair().await;
    assert_eq!(look_up(&a, "k", "v").await, loaded("v"));
    for cache in [&a, &b, &b] {
        assert_eq!(look_up(cache, "k", "again").await, cached("v"));
    }
    assert_eq!((a.stats().hit_ratio(), b.stats().hit_ratio()), (0.5, 1.0));

    let together = join_all((0..3).map(|_| look_up(&a, "new", "v"))).await;
    let shared = ("v".to_owned(), Source::Shared, false);
    assert_eq!(together, [loaded("v"), shared.clone(), shared.clone()]);

    let stalled = Stalled::on(&a, "slow").await;
    let end = async {
        // Its reply follows that of the waiter's read.
        b.get_async("slow").await;
        stalled.end("v").await
    };
    assert_eq!(
        tokio::join!(biased; look_up(&b, "slow", "own"), end).0,
        shared
    );
}

async fn not_found_is_shared_but_neither_cached_nor_a_failure(fleet: Fleet) {
    let cache = fleet.cache().await;
    let query = |row: Result<Option<&'static str>, u8>| {
        let load = async move { row.map(|row| row.map(str::to_owned)) };
        cache.lookup("k").or_try_load_optional_async(load)
    };
    // The last needs a value, so it loads for itself.
    let answers = tokio::join!(biased; query(Ok(None)), query(Err(1)), fail(&cache, "k"));
    assert_eq!(answers, (Ok(None), Ok(None), Err(Arc::new("down"))));
    assert_eq!(cache.stats().load_failures, 1);
    assert_eq!(query(Err(2)).await, Err(Arc::new(2)));
    assert_eq!(
        query(Ok(Some("v"))).await.unwrap().map(seen),
        Some(loaded("v"))
    );
    let stats = cache.stats();
    assert_eq!((stats.loads, stats.load_failures), (1, 2));
}

async fn reload(cache: Cache, loader: Loader) -> String {
    let lookup = cache.lookup("k").reload_if(|value| value == "1");
    lookup.or_load_async(loader).await.value
}

async fn a_reload_replaces_the_value_everywhere_and_others_keep_it_meanwhile(fleet: Fleet) {
    let (a, b) = fleet.pair().await;
    load(&a, "k", "1").await;
    let stalled = Stalled::begin(|loader| reload(a.clone(), loader)).await;
    for cache in [&a, &b] {
        assert_eq!(look_up(cache, "k", "own").await, cached("1"));
    }
    assert_eq!(stalled.end("2").await, "2");
    for cache in [&a, &b] {
        eventually_serves(cache, "k", Some("2")).await;
    }
    assert_eq!(reload(b, Box::pin(async { "3".into() })).await, "2");
}

async fn a_failed_reload_leaves_the_value_and_an_empty_one_removes_it(fleet: Fleet) {
    let (a, b) = fleet.pair().await;
    put(&a, "k", "old").await;
    let reload = || a.lookup("k").reload_if(|_| true);
    let failed = reload().or_try_load_async(async { Err("down") }).await;
    assert_eq!(failed, Err(Arc::new("down")));
    eventually_serves(&b, "k", Some("old")).await;

    assert_eq!(reload().or_load_optional_async(async { None }).await, None);
    assert_eq!(a.get_async("k").await, None);
    eventually_serves(&b, "k", None).await;
}

async fn processes_that_reject_one_value_reload_it_once(fleet: Fleet) {
    let (a, b) = fleet.pair().await;
    put(&a, "k", "1").await;
    let calls = [&a, &b].into_iter().cycle().take(20);
    let values = calls.map(|cache| reload(cache.clone(), Box::pin(async { "2".into() })));
    assert_eq!(join_all(values).await, ["2"; 20]);
    assert_eq!(a.stats().loads + b.stats().loads, 1);
}
