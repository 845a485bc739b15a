//! `make fleet` and `make fleet-cluster`: three web servers share one cache, through a Redis or a
//! Redis Cluster that this starts and stops.
//!
//! `service.rs` is the part to copy, and is the same for both. The rest starts the processes, tells
//! what they do, and fails if they do anything else.

#[allow(dead_code, reason = "the tests use the rest")]
#[path = "../../tests/fleet/support/cluster.rs"]
mod cluster;
#[allow(dead_code, reason = "the tests use the rest")]
#[path = "../../tests/fleet/support/relay.rs"]
mod relay;
#[allow(dead_code, reason = "the tests use the rest")]
#[path = "../../tests/fleet/support/server.rs"]
mod server;

mod failover;
mod service;
mod web_servers;

use std::error::Error;

use web_servers::{Source, WebServers};

type Outcome<T = ()> = Result<T, Box<dyn Error>>;

#[tokio::main]
async fn main() -> Outcome {
    let arguments = Vec::from_iter(std::env::args().skip(1));
    match &Vec::from_iter(arguments.iter().map(String::as_str))[..] {
        [] => until_interrupted(demo()).await,
        ["--cluster"] => until_interrupted(failover::demo()).await,
        [redis_url, database] => service::run(redis_url, database.as_ref()).await,
        _ => Err("usage: fleet [--cluster]".into()),
    }
}

/// However this ends, dropping the demo stops its processes and deletes its files.
async fn until_interrupted(demo: impl Future<Output = Outcome>) -> Outcome {
    tokio::select! {
        biased;
        _ = tokio::signal::ctrl_c() => Err("interrupted".into()),
        outcome = demo => outcome.map(|()| println!("\nThe servers and Redis have stopped.")),
    }
}

async fn demo() -> Outcome {
    let redis = server::Server::start().await;
    println!("Redis is at {}", redis.url());
    let servers = WebServers::start([(); 3].map(|()| redis.url())).await?;
    servers.add_user(42, "Ada Byron")?;

    println!("\n1. All three get user 42 at once. One queries the database, and two wait for it.");
    servers.get(42, "Ada Byron", Source::ONE_QUERY).await?;

    println!("\n2. They get it again. Each has it in memory.");
    servers.get(42, "Ada Byron", [Source::Memory; 3]).await?;

    println!("\n3. A changes the name in the database, and removes the key once.");
    servers.rename(42, "Ada Lovelace").await?;
    let is_empty = |stats: &serde_json::Value| stats["memory_len"] == 0;
    servers.wait_until("has dropped its copy", is_empty).await?;

    println!("\n4. All three get it again. One more query serves them all.");
    servers.get(42, "Ada Lovelace", Source::ONE_QUERY).await
}
