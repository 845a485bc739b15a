//! Names and the time in loaders. `crates/doc-examples` tests metrics and traces, so that the many builds of
//! these tests need no exporter or subscriber.

use std::future::pending;
use std::sync::mpsc;
use std::thread::sleep;
use std::time::Duration;

use super::support::{Cache, at_once, builder, seconds, started};

#[test]
fn a_named_cache_counts_the_time_of_every_kind_of_load_however_it_ends() {
    const SLOW: Duration = Duration::from_millis(3);
    let slow = || (sleep(SLOW), 0).1;
    let (queue, refreshes) = mpsc::channel();
    let cache = (builder(9).name("users").refresh_after(seconds(0)))
        .refresher(move |refresh| queue.send(refresh).unwrap())
        .build();
    let loads: [&dyn Fn(&Cache); 6] = [
        &|cache| _ = cache.get_with(1, slow),
        &|cache| drop(cache.try_get_with(2, || Err(slow()))),
        &|cache| drop((started(cache.get_with_async(3, pending())), slow())),
        &|cache| drop(cache.get_all_with([4], |_| [(4, slow())])),
        &|cache| {
            drop(at_once(
                cache.get_all_with_async([5], |_| async { [(5, slow())] }),
            ))
        },
        &|cache| {
            _ = cache
                .get(&1)
                .map(|_| refreshes.recv().unwrap().complete(slow()))
        },
    ];
    for load in loads {
        let before = cache.stats().load_time;
        load(&cache);
        assert!(cache.stats().load_time >= before + SLOW);
    }
    assert_eq!(
        (cache.name(), builder(9).build().name()),
        (Some("users"), None)
    );
}

#[cfg(feature = "serde")]
#[test]
fn stats_serialise_as_one_flat_row_of_integers() {
    let cache = builder(9).name("users").build();
    cache.get_with(1, || (sleep(Duration::from_millis(1)), 0).1);
    let json = serde_json::to_string(&cache.stats()).unwrap();
    let row: std::collections::HashMap<String, u64> = serde_json::from_str(&json).unwrap();
    assert!(row["load_time"] >= 1_000_000);
    assert_eq!(
        serde_json::from_str::<crate::Stats>(&json).unwrap(),
        cache.stats()
    );
}
