//! What an idle cache costs each primary, by the servers' own counts.
//!
//! Ten caches with the default `max_staleness` stand idle for five seconds.

use std::time::{Duration, Instant};

use futures_util::future::join_all;
use tokio::time::sleep;

use crate::deployment::Deployment;
use crate::{Scale, begin_table, builder};

const CACHES: usize = 10;

pub async fn report(deployments: &[Deployment], scale: Scale) {
    let period = Duration::from_millis(scale.pick(5_000, 50));
    begin_table(&[
        "For each idle cache and primary",
        "Connections",
        "Commands a second",
        "Server's µs a second",
    ]);
    let rows = join_all(deployments.iter().map(|it| measure(it, period))).await;
    for (deployment, [connections, commands, micros]) in deployments.iter().zip(rows) {
        let name = deployment.name();
        println!("| {name} | {connections:.1} | {commands:.1} | {micros:.0} |");
    }
}

async fn measure(deployment: &Deployment, period: Duration) -> [f64; 3] {
    let clients = deployment.total("connected_clients").await;
    let connect = |_| builder::<String>(&deployment.url(), "idle", 1).connect();
    let caches = Vec::from_iter(join_all((0..CACHES).map(connect)).await);
    assert!(caches.iter().all(Result::is_ok));
    // Past the setting up, and between two heartbeats.
    sleep(period / 10).await;

    let (before, began) = (deployment.commands().await, Instant::now());
    sleep(period).await;
    let (after, seconds) = (deployment.commands().await, began.elapsed().as_secs_f64());
    let connections = deployment.total("connected_clients").await - clients;
    let [commands, micros] = [0, 1].map(|at| (after[at] - before[at]) / seconds);
    let pairs = (CACHES * deployment.primaries().len()) as f64;
    [connections, commands, micros].map(|total| total / pairs)
}
