//! The demo on a cluster: a primary is killed, and takes a confirmed removal with it.

use serde_json::Value;

use crate::Outcome;
use crate::cluster::Cluster;
use crate::web_servers::{Source, WebServers};

pub async fn demo() -> Outcome {
    let mut cluster = Cluster::with("cluster-require-full-coverage no").await;
    println!("Redis Cluster has three primaries and three replicas. Each server is told of one.");
    let servers = WebServers::start([0, 1, 2].map(|node| cluster.nodes[node].url())).await?;

    let (ada, mut alan) = (42, 43);
    let primary = owner(&cluster, ada).await;
    while owner(&cluster, alan).await == primary {
        alan += 1;
    }
    servers.add_user(ada, "Ada Byron")?;
    servers.add_user(alan, "Alan Turing")?;
    println!("\n1. All three get users {ada} and {alan}, which are on different primaries.");
    servers.get(ada, "Ada Byron", Source::ONE_QUERY).await?;
    servers.get(alan, "Alan Turing", Source::ONE_QUERY).await?;

    println!(
        "\n2. The replica for user {ada} falls behind. A changes the name, and removes the key."
    );
    let replica = cluster.replica_of(primary).await.ok_or("no replica")?;
    cluster.sync().await;
    cluster.stop_replication(primary, replica).await;
    servers.rename(ada, "Ada Lovelace").await?;
    let is_dropped = |stats: &Value| stats["memory_len"] == 1;
    servers
        .wait_until("has dropped its copy", is_dropped)
        .await?;
    let keys = [
        "CLUSTER",
        "COUNTKEYSINSLOT",
        &cluster.slot(&record(ada)).await.to_string(),
    ];
    if cluster.nodes[replica].server.ask::<u64>(&keys).await == 0 {
        return Err("the replica has heard of the removal".into());
    }
    println!("   The replica still has the old name");

    println!("\n3. That primary is killed.");
    cluster.kill(primary);
    let has_noticed = |stats: &Value| stats["reachable_primaries"] == 2;
    servers
        .wait_until("reaches two primaries of three", has_noticed)
        .await?;

    println!("\n4. The database answers for its keys. The other keys are still in memory.");
    servers
        .get(ada, "Ada Lovelace", [Source::Database; 3])
        .await?;
    servers
        .get(alan, "Alan Turing", [Source::Memory; 3])
        .await?;

    println!("\n5. The cluster promotes the replica. A finds its removal lost, and repeats it.");
    cluster.elect(replica).await;
    let has_moved = |stats: &Value| stats["is_reachable"] == true && stats["pending_removals"] == 0;
    servers.wait_until("reaches all three", has_moved).await?;
    match servers.stats_of_first().await?["repeated_writes"].as_u64() {
        Some(1) => println!("   A has repeated one removal"),
        count => return Err(format!("A has repeated {count:?} removals").into()),
    }

    println!("\n6. The old name does not come back, and one query serves all three again.");
    servers.get(ada, "Ada Lovelace", Source::ONE_QUERY).await
}

fn record(user: u64) -> String {
    format!("eldest:1:names:{user}")
}

async fn owner(cluster: &Cluster, user: u64) -> usize {
    cluster.owner(cluster.slot(&record(user)).await).await
}
