//! Redis Cluster at rest: finding it, logging in to it, and every call on it.

use std::collections::HashMap;

use eldest_redis::{ErrorKind, FleetCache};

use crate::deployments::exercise;
use crate::support::cluster::{Cluster, PRIMARIES};
use crate::support::relay::Relay;
use crate::support::server::{Server, unused_port};
use crate::support::*;

harness::list!(tests:
    every_call_works_from_any_seed_with_the_documented_acl,
    evict_all_covers_a_cluster_that_is_yet_to_be_discovered,
    mistakes_with_a_cluster_are_named,
    braces_in_a_namespace_do_not_put_its_keys_in_one_slot,
    nodes_may_announce_host_names_or_nothing,
    #[cfg(feature = "tls")]
    tls_and_a_password_apply_to_every_node,
);

pub fn numbered(count: usize) -> Vec<String> {
    (0..count).map(|number| number.to_string()).collect()
}

pub async fn echo(keys: Vec<String>) -> HashMap<String, String> {
    keys.into_iter().map(|key| (key.clone(), key)).collect()
}

pub async fn sizes(cluster: &Cluster) -> Vec<usize> {
    let sizes = cluster.nodes[..PRIMARIES]
        .iter()
        .map(|node| node.server.ask(&["DBSIZE"]));
    futures_util::future::join_all(sizes).await
}

/// What docs/fleet.md adds to the ACL for one server.
const ACL: &str = "+evalsha +cluster|slots +cluster|nodes +asking";

async fn every_call_works_from_any_seed_with_the_documented_acl() {
    let acl = crate::deployments::ACL;
    let cluster = Cluster::with(&format!("user app on >secret {acl} {ACL} -role")).await;
    let logged_in = |url: String| url.replace("//", "//app:secret@");
    let (replica, dead) = (logged_in(cluster.nodes[3].url()), Relay::closed().await);
    exercise(|| builder(&replica)).await;
    exercise(|| builder(&logged_in(dead.url())).cluster_nodes([dead.url(), cluster.url()])).await;

    let (a, b) = (connect(&replica).await, connect(&replica).await);
    let expected = echo(numbered(900)).await;
    assert_eq!(a.get_all_with_async(numbered(900), echo).await, expected);
    assert!(
        sizes(&cluster)
            .await
            .iter()
            .all(|size| (250..350).contains(size))
    );
    for _ in 0..2 {
        assert_eq!(b.get_all_async(numbered(900)).await, expected);
    }
    let stats = b.stats();
    assert_eq!((stats.redis_hits, stats.memory_hits), (900, 900));
    assert_eq!(
        (
            stats.primaries,
            stats.reachable_primaries,
            stats.connections
        ),
        (3, 3, 3)
    );

    a.evict_all_async().await.unwrap();
    assert_eq!(sizes(&cluster).await, [0; 3]);
    eventually("b hears", async || {
        b.get_all_async(numbered(900)).await.is_empty()
    })
    .await;
    for node in &cluster.nodes {
        assert_eq!(
            node.server.ask::<Vec<redis::Value>>(&["ACL", "LOG"]).await,
            []
        );
    }
}

async fn evict_all_covers_a_cluster_that_is_yet_to_be_discovered() {
    let mut cluster = Cluster::with("cluster-node-timeout 15000").await;
    let filler = connect(&cluster.url()).await;
    filler.get_all_with_async(numbered(30), echo).await;
    // So the call begins before the seed has said what it is.
    cluster.freeze(0);
    let lazy = builder(&cluster.nodes[0].url()).connect_lazy().unwrap();
    let thaw = async {
        tokio::time::sleep(ms(200)).await;
        cluster.thaw(0);
    };
    tokio::join!(lazy.evict_all_async(), thaw).0.unwrap();
    let fresh = connect(&cluster.url()).await;
    assert_eq!(fresh.get_all_async(numbered(30)).await, HashMap::new());
}

async fn mistakes_with_a_cluster_are_named() {
    let config = &format!(
        "cluster-enabled yes\ncluster-port {}\nuser app on >secret ~* +@all -cluster",
        unused_port()
    );
    let (node, plain, dead) = (
        Server::with(config).await,
        Server::start().await,
        Relay::closed().await,
    );
    let fails = async |builder: &dyn Fn() -> eldest_redis::FleetBuilder<String>, expected: &str| {
        let error = builder().connect().await.unwrap_err();
        assert!(error.to_string().contains(expected), "{error}");
        if let Ok(cache) = builder().connect_lazy() {
            assert_eq!(load(&cache, "k", "loaded").await, "loaded");
            let said = cache.stats().last_error.unwrap_or_default();
            assert!(said.contains(expected), "{said}");
        }
        error.kind()
    };
    let url = node.url();
    fails(&|| builder(&url), "no primary for slot 0").await;
    node.run("CLUSTER ADDSLOTSRANGE 0 99").await;
    fails(&|| builder(&url), "no primary for slot 100").await;
    node.run("CLUSTER ADDSLOTSRANGE 100 16383").await;

    fails(
        &|| builder(&url.replace("//", "//app:secret@")),
        "cluster|slots",
    )
    .await;
    fails(
        &|| builder(&url.replace("//", "//app:wrong@")).cluster_nodes([dead.url()]),
        "WRONGPASS",
    )
    .await;
    let refusal = node.try_run::<()>(&["SELECT", "1"]).await.unwrap_err();
    fails(&|| builder(&format!("{url}/1")), refusal.detail().unwrap()).await;
    fails(
        &|| builder(&plain.url()).cluster_nodes([plain.url()]),
        "not a node of a cluster",
    )
    .await;
    fails(
        &|| builder(&dead.url()).cluster_nodes([dead.url()]),
        "no node of the cluster",
    )
    .await;
    let kind = fails(
        &|| builder(&url).cluster_nodes([&url]).sentinels([&url]),
        "together",
    )
    .await;
    assert_eq!(kind, ErrorKind::Config);
    fails(
        &|| builder(&url).cluster_nodes(["nonsense"]),
        "cluster_nodes",
    )
    .await;

    // As behind a NAT: the address that it gives leads nowhere.
    node.run(&format!("CONFIG SET cluster-announce-port {}", dead.port))
        .await;
    fails(
        &|| builder(&url),
        &format!("cannot use 127.0.0.1:{}", dead.port),
    )
    .await;
    node.run("CONFIG SET cluster-preferred-endpoint-type hostname")
        .await;
    fails(&|| builder(&url), "host names").await;
}

async fn braces_in_a_namespace_do_not_put_its_keys_in_one_slot() {
    let (cluster, server) = tokio::join!(Cluster::start(), Server::start());
    let connect = async |url: String| {
        untimed(FleetCache::builder(url, "{a}", 1000))
            .connect()
            .await
            .unwrap()
    };
    put(&connect(server.url()).await, "k", "v").await;
    assert!(server.ask::<bool>(&["EXISTS", "eldest:1:{a}:k"]).await);

    let (a, b) = (connect(cluster.url()).await, connect(cluster.url()).await);
    a.get_all_with_async(numbered(90), echo).await;
    assert!(sizes(&cluster).await.iter().all(|&size| size > 15));
    for key in ["k", "{k}", "}k{", "{}k", "{{k}}"] {
        put(&a, key, "old").await;
        eventually_serves(&b, key, Some("old")).await;
        a.remove_async(key).await.unwrap();
        eventually_serves(&b, key, None).await;
    }
    a.evict_all_async().await.unwrap();
    assert_eq!(sizes(&cluster).await, [0; 3]);
    for node in &cluster.nodes {
        assert!(
            !node
                .server
                .ask::<String>(&["INFO", "errorstats"])
                .await
                .contains("MOVED")
        );
    }
}

async fn nodes_may_announce_host_names_or_nothing() {
    let cluster = Cluster::with("cluster-announce-hostname localhost").await;
    for kind in ["hostname", "unknown-endpoint"] {
        for node in &cluster.nodes {
            (node.server)
                .run(&format!(
                    "CONFIG SET cluster-preferred-endpoint-type {kind}"
                ))
                .await;
        }
        exercise(|| builder(&cluster.url())).await;
        let cache = connect(&cluster.url()).await;
        put(&cache, "k", kind).await;
        let slot = cluster.slot(&record("k")).await;
        cluster
            .move_slot(slot, (cluster.owner(slot).await + 1) % 3)
            .await;
        assert_eq!(cache.get_async("k").await.unwrap(), kind);
        cache.remove_async("k").await.unwrap();
        cluster.settle().await;
    }
}

#[cfg(feature = "tls")]
async fn tls_and_a_password_apply_to_every_node() {
    let certified = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
    let (certificate, key) = (certified.cert.pem(), certified.signing_key.serialize_pem());
    let directory = tempfile::tempdir().unwrap();
    // On a busy machine, the nodes' own handshakes take longer than the usual timeout.
    let mut config =
        "cluster-node-timeout 15000\ntls-cluster yes\ntls-replication yes\n".to_owned();
    for (setting, pem) in [
        ("tls-cert-file", &certificate),
        ("tls-key-file", &key),
        ("tls-ca-cert-file", &certificate),
    ] {
        let path = directory.path().join(setting);
        std::fs::write(&path, pem).unwrap();
        config += &format!("{setting} {path:?}\n");
    }
    let cluster = Cluster::with(&(config + "tls-port {spare_port}")).await;
    let (_, port): (String, u16) = cluster.nodes[1]
        .server
        .ask(&["CONFIG", "GET", "tls-port"])
        .await;
    for node in &cluster.nodes {
        node.server.run("CONFIG SET requirepass secret").await;
    }
    let url = format!("rediss://:secret@127.0.0.1:{}", port);
    let secured = || {
        builder(&url)
            .root_certificates(&*certificate)
            .client_certificate(&*certificate, &*key)
    };
    exercise(secured).await;
    let cache = secured().connect().await.unwrap();
    cache.get_all_with_async(numbered(30), echo).await;
    assert_eq!(
        (
            cache.stats().unshared_loads,
            cache.stats().reachable_primaries
        ),
        (0, 3)
    );
}
