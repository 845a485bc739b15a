//! Measures `FleetCache` against a server and a cluster of its own, for the figures in docs/fleet.md.
//!
//! Under `cargo test` it is a smoke run: every case is tiny, and the figures mean nothing.

mod deployment;
mod heartbeats;
mod invalidation;
mod memory_hits;
mod origin_loads;
mod outage;
mod redis_hits;
mod remove_tagged;
mod worker;

#[allow(dead_code, reason = "the tests use the rest")]
#[path = "../../tests/fleet/support/cluster.rs"]
mod cluster;
#[allow(dead_code, reason = "the tests use the rest")]
#[path = "../../tests/fleet/support/relay.rs"]
mod relay;
#[allow(dead_code, reason = "the tests use the rest")]
#[path = "../../tests/fleet/support/server.rs"]
mod server;

use std::time::Duration;

use eldest_redis::{FleetBuilder, FleetCache};
use serde::Serialize;
use serde::de::DeserializeOwned;

use deployment::Deployment;
use server::Server;

/// Naming some of them as arguments runs only those.
const CASES: &[&str] = &[
    "heartbeats",
    "memory_hits",
    "redis_hits",
    "invalidation",
    "origin_loads",
    "outage",
    "remove_tagged",
];

/// Longer than the run.
const TIME_TO_LIVE: Duration = Duration::from_secs(600);

#[derive(Clone, Copy, PartialEq)]
enum Scale {
    Full,
    Smoke,
}

impl Scale {
    fn pick<T>(self, full: T, smoke: T) -> T {
        if self == Self::Full { full } else { smoke }
    }
}

#[tokio::main]
async fn main() {
    let arguments = Vec::from_iter(std::env::args().skip(1));
    let arguments = Vec::from_iter(arguments.iter().map(String::as_str));
    let scale = match arguments[..] {
        [invalidation::ROLE, url] => return invalidation::work(url).await,
        [origin_loads::ROLE, job] => return origin_loads::work(job).await,
        [.., "--bench"] => Scale::Full,
        _ => Scale::Smoke,
    };
    let wanted = Vec::from_iter(arguments.into_iter().filter(|it| !it.starts_with('-')));

    let deployments = Deployment::start_both().await;
    let server = deployments[0].primaries()[0];
    if scale == Scale::Smoke {
        println!("A smoke run: these figures mean nothing.\n");
    }
    let cores = std::thread::available_parallelism().unwrap();
    println!(
        "Measured on {cores} cores, with {}. The cluster has three primaries and three replicas.",
        version(server).await
    );
    for case in if wanted.is_empty() { CASES } else { &wanted } {
        match *case {
            "heartbeats" => heartbeats::report(&deployments, scale).await,
            "memory_hits" => memory_hits::report(&deployments, scale).await,
            "redis_hits" => redis_hits::report(&deployments, scale).await,
            "invalidation" => invalidation::report(server, scale).await,
            "origin_loads" => origin_loads::report(server, scale).await,
            "outage" => outage::report(server, scale).await,
            "remove_tagged" => remove_tagged::report(&deployments, scale).await,
            _ => panic!("there is no case {case}; they are {CASES:?}"),
        }
    }
}

async fn version(server: &Server) -> String {
    match server.info("valkey_version").await {
        Some(version) => format!("Valkey {version}"),
        None => format!("Redis {}", server.info("redis_version").await.unwrap()),
    }
}

fn builder<V>(url: &str, namespace: &str, max_size: u64) -> FleetBuilder<V>
where
    V: Serialize + DeserializeOwned + Clone + Send + Sync + 'static,
{
    FleetCache::builder(url, namespace, max_size).time_to_live(TIME_TO_LIVE)
}

fn keys(count: usize) -> Vec<String> {
    Vec::from_iter((0..count).map(|number| format!("user:{number}")))
}

fn value() -> String {
    "v".repeat(100)
}

/// One of a hundred teams, and one of ten regions.
fn tags_of<V>(key: &str, _: &V) -> [String; 2] {
    let number: usize = key["user:".len()..].parse().unwrap();
    [
        format!("team:{}", number % 100),
        format!("region:{}", number % 10),
    ]
}

/// Loads every key into Redis, and as many as fit into memory.
async fn fill<V: From<String> + Clone + Send + Sync + 'static>(
    cache: &FleetCache<V>,
    keys: &[String],
) {
    let load = |keys: Vec<String>| async { keys.into_iter().map(|key| (key, value().into())) };
    for keys in keys.chunks(500) {
        cache.get_all_with_async(keys, load).await;
    }
}

fn percentile(mut samples: Vec<f64>, percent: usize) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples[(samples.len() * percent).div_ceil(100) - 1]
}

fn median(samples: impl IntoIterator<Item = f64>) -> f64 {
    percentile(Vec::from_iter(samples), 50)
}

fn begin_table(headings: &[&str]) {
    println!("\n| {} |", headings.join(" | "));
    println!("|---|{}", "--:|".repeat(headings.len() - 1));
}
