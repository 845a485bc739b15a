//! Hits in memory, beside those of a plain `LruCache` with a time to live.
//!
//! `get_with_async` beside `get`, both holding `Arc<str>`, over 10,000 keys picked uniformly. Figures
//! are medians of 15 alternating rounds, and the ratio is taken within each round. The
//! `LruCache` has no tags in any case.

use std::hint::black_box;
use std::sync::{Arc, Barrier};
use std::time::Instant;

use eldest::{LruCache, Policy};
use eldest_redis::{FleetBuilder, FleetCache};
use futures_util::FutureExt;

use crate::deployment::Deployment;
use crate::{Scale, TIME_TO_LIVE, begin_table, builder, fill, keys, median, tags_of, value};

pub async fn report(deployments: &[Deployment], scale: Scale) {
    let keys = keys(scale.pick(10_000, 100));
    let max_size = 2 * keys.len() as u64;
    let (rounds, hits) = scale.pick((15, 1_000_000), (1, 1_000));
    let cases = deployments.iter().flat_map(|it| [(it, false), (it, true)]);
    begin_table(&[
        "Memory hits",
        "Threads",
        "`LruCache`, M/s",
        "`FleetCache`, M/s",
        "Ratio",
        "Target",
    ]);
    for policy in [Policy::Lru, Policy::Frecency] {
        let plain = LruCache::<Arc<str>, Arc<str>>::builder(max_size).policy(policy);
        let plain = plain.time_to_live(TIME_TO_LIVE).build();
        for key in &keys {
            plain.put(key.as_str().into(), value().into());
        }
        for case in cases.clone() {
            let fleet = configure(case, max_size).policy(policy);
            let fleet = fleet.connect().await.unwrap();
            fill(&fleet, &keys).await;

            for threads in [1, 2] {
                let round = |_| {
                    (
                        rate(&keys, threads, hits, |key| plain.get(key).unwrap()),
                        rate(&keys, threads, hits, |key| hit(&fleet, key)),
                    )
                };
                let rates = Vec::from_iter((0..rounds).map(round));
                println!(
                    "| {}, {policy:?} | {threads} | {:.1} | {:.1} | {:.2} | 0.9 |",
                    describe(case),
                    median(rates.iter().map(|(plain, _)| *plain)),
                    median(rates.iter().map(|(_, fleet)| *fleet)),
                    median(rates.iter().map(|(plain, fleet)| fleet / plain)),
                );
            }
        }
    }
    let heading = format!("{} memory hits", keys.len());
    begin_table(&[&heading, "Allocations", "Commands"]);
    for case in cases {
        report_side_effects(case, &keys).await;
    }
}

/// Where the cache is, and whether its values have tags.
type Case<'a> = (&'a Deployment, bool);

fn describe((deployment, has_tags): Case<'_>) -> String {
    let tags = if has_tags { " with tags" } else { "" };
    format!("{}{tags}", deployment.name())
}

fn configure((deployment, has_tags): Case<'_>, max_size: u64) -> FleetBuilder<Arc<str>> {
    match has_tags {
        true => builder(&deployment.url(), "tagged-memory", max_size).tags_of(tags_of),
        false => builder(&deployment.url(), "memory", max_size),
    }
}

fn hit(cache: &FleetCache<Arc<str>>, key: &str) -> Arc<str> {
    let lookup = cache.get_with_async(key, std::future::pending());
    lookup.now_or_never().expect("memory has the key")
}

/// In millions a second, over all the threads.
fn rate(keys: &[String], threads: u64, hits: u64, hit: impl Fn(&str) -> Arc<str> + Sync) -> f64 {
    let start = Barrier::new(threads as usize + 1);
    let began = std::thread::scope(|scope| {
        for seed in 0..threads {
            let (start, hit) = (&start, &hit);
            scope.spawn(move || {
                let mut random = fastrand::Rng::with_seed(seed);
                start.wait();
                for _ in 0..hits {
                    black_box(hit(&keys[random.usize(..keys.len())]));
                }
            });
        }
        let began = Instant::now();
        start.wait();
        began
    });
    (threads * hits) as f64 / began.elapsed().as_secs_f64() / 1e6
}

async fn report_side_effects(case: Case<'_>, keys: &[String]) {
    // No heartbeat comes within the run, so any command is the hits'.
    let cache = configure(case, keys.len() as u64).max_staleness(TIME_TO_LIVE);
    let cache = cache.connect().await.unwrap();
    fill(&cache, keys).await;
    let [before, _] = case.0.commands().await;
    let allocations = allocation_counter::measure(|| {
        for key in keys {
            black_box(hit(&cache, key));
        }
    });
    let [after, _] = case.0.commands().await;
    let (name, allocations) = (describe(case), allocations.count_total);
    println!("| {name} | {allocations} | {} |", after - before);
}
