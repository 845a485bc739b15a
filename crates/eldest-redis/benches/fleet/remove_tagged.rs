//! Removing a tag that 100 entries have, among a thousand entries and among 250,000.
//!
//! Every entry is in Redis and in the remover's memory, and every tag has 100. Each size has servers
//! of its own. Figures are medians of 200 alternating rounds.

use std::collections::HashMap;
use std::time::Instant;

use eldest_redis::FleetCache;

use crate::deployment::Deployment;
use crate::{Scale, begin_table, builder, median};

const NAMESPACE: &str = "teams";
const TEAM_LEN: usize = 100;

/// Each value is its own tag.
type Cache = FleetCache<String>;

fn members(team: usize) -> Vec<String> {
    Vec::from_iter((0..TEAM_LEN).map(|member| format!("{team}:{member}")))
}

async fn load(cache: &Cache, keys: &[String]) {
    let team_of = |key: String| (key.clone(), key.split_once(':').unwrap().0.to_owned());
    let load = |keys: Vec<String>| async move { keys.into_iter().map(team_of) };
    cache.get_all_with_async(keys, load).await;
}

/// Loading them all would be slow, so one of each team is loaded, and its record copied.
async fn fill(deployment: &Deployment, entries: usize) -> Cache {
    let cache = builder(&deployment.url(), NAMESPACE, 2 * entries as u64);
    let cache = cache.tags_of(|_, team: &String| [team.clone()]);
    let (cache, mut bare) = (
        cache.connect().await.unwrap(),
        deployment.connect_bare().await,
    );
    for team in 0..entries / TEAM_LEN {
        let keys = members(team);
        load(&cache, &keys[..1]).await;
        let names = Vec::from_iter(keys.iter().map(|key| format!("eldest:1:{NAMESPACE}:{key}")));
        let record: Vec<HashMap<String, String>> =
            bare.send_all(&names[..1], "HGETALL", None::<u8>).await;
        bare.send_all::<()>(&names[1..], "HSET", &record[0]).await;
        assert_eq!(cache.get_all_async(&keys).await.len(), TEAM_LEN);
    }
    cache
}

/// In microseconds.
async fn time(cache: &Cache, entries: usize) -> f64 {
    let keys = members(0);
    load(cache, &keys).await;
    let (before, began) = (cache.stats().memory_len, Instant::now());
    cache.remove_tagged_async("0").await.unwrap();
    let took = began.elapsed();
    let lengths = [before, cache.stats().memory_len].map(|len| len as usize);
    assert_eq!(lengths, [entries, entries - TEAM_LEN], "{cache:?}");
    assert!(cache.get_all_async(&keys).await.is_empty());
    took.as_secs_f64() * 1e6
}

pub async fn report(deployments: &[Deployment], scale: Scale) {
    let (sizes, rounds) = scale.pick(([1_000, 250_000], 200), ([200, 400], 2));
    begin_table(&[
        "`remove_tagged_async` of 100",
        &format!("Among {}, µs", sizes[0]),
        &format!("Among {}, µs", sizes[1]),
        "Ratio",
        "Target",
    ]);
    let large = Deployment::start_both().await;
    for (small, large) in deployments.iter().zip(large) {
        for server in small.primaries() {
            server.run("FLUSHALL").await;
        }
        let caches = [fill(small, sizes[0]).await, fill(&large, sizes[1]).await];
        let mut samples = [Vec::new(), Vec::new()];
        for _ in 0..rounds {
            for ((cache, entries), samples) in caches.iter().zip(sizes).zip(&mut samples) {
                samples.push(time(cache, entries).await);
            }
        }
        let ([few, many], name) = (samples.map(median), small.name());
        println!(
            "| {name} | {few:.0} | {many:.0} | {:.2}× | About 1× |",
            many / few
        );
    }
}
