//! A primary, its replica and their Sentinels.

use eldest_redis::{ErrorKind, FleetBuilder};
use futures_util::future::join_all;
use redis::Value;

use crate::cluster::{echo, numbered};
use crate::support::relay::Relay;
use crate::support::server::Server;
use crate::support::*;

harness::list!(tests:
    the_cache_follows_a_failover_while_the_old_primary_answers,
    half_of_the_sentinels_must_name_the_primary,
    sentinels_and_servers_have_their_own_passwords,
    mistakes_with_sentinel_are_named,
    sentinels_that_are_evenly_split_name_no_primary,
    the_first_connection_is_not_a_failover,
    no_confirmed_removal_is_lost_in_a_planned_failover,
);

/// The name of the service: it is never looked up as a host.
const SERVICE: &str = "Main.invalid";

async fn watching(primary: &Server, config: &str) -> Server {
    Server::sentinel(&format!(
        "sentinel monitor {SERVICE} 127.0.0.1 {} 1\n{config}",
        primary.port
    ))
    .await
}

fn through(sentinels: impl IntoIterator<Item = String>) -> FleetBuilder<String> {
    builder(&format!("redis://{SERVICE}")).sentinels(sentinels)
}

async fn is_primary(server: &Server) -> bool {
    let role = server.try_run::<Vec<Value>>(&["ROLE"]).await;
    role.is_ok_and(|role| role[0] == Value::BulkString("master".into()))
}

async fn the_cache_follows_a_failover_while_the_old_primary_answers() {
    let old = Server::with("repl-diskless-sync-delay 0").await;
    let new = Server::with(&format!("replicaof 127.0.0.1 {}", old.port)).await;
    let sentinel = watching(
        &old,
        &format!("sentinel known-replica {SERVICE} 127.0.0.1 {}", new.port),
    )
    .await;
    let a = through([sentinel.url()])
        .max_staleness(STALENESS)
        .connect()
        .await
        .unwrap();
    // This one's heartbeat never comes, so it writes to the old primary until it is cut off.
    let late = through([sentinel.url()]).connect().await.unwrap();
    let direct = connect(&old.url()).await;
    for key in ["k", "lost"] {
        put(&direct, key, "old").await;
        eventually_serves(&a, key, Some("old")).await;
    }
    let has =
        async |server: &Server, key| server.try_run(&["EXISTS", &record(key)]).await == Ok(true);
    eventually("it replicates", async || has(&new, "lost").await).await;

    let fail_over = async || {
        sentinel
            .try_run::<()>(&["SENTINEL", "FAILOVER", SERVICE])
            .await
            .is_ok()
    };
    eventually("the failover begins", fail_over).await;
    eventually("the replica is promoted", async || is_primary(&new).await).await;
    late.remove_async("lost").await.unwrap();
    assert!(has(&new, "lost").await && is_primary(&old).await);

    eventually("writes reach the new primary", async || {
        let _ = a.put_async("probe", "v".into()).await;
        has(&new, "probe").await
    })
    .await;
    assert!(is_primary(&old).await);
    eventually_serves(&a, "k", Some("old")).await;
    put(&connect(&new.url()).await, "k", "new").await;
    eventually_serves(&a, "k", Some("new")).await;

    // The removal that only the old primary heard is repeated on the new one.
    old.run("CLIENT KILL TYPE normal").await;
    eventually("it is repeated", async || !has(&new, "lost").await).await;
    eventually_serves(&a, "lost", None).await;
}

async fn half_of_the_sentinels_must_name_the_primary() {
    let primary = Server::start().await;
    let sentinels = join_all((0..3).map(|_| watching(&primary, ""))).await;
    let relays = join_all(sentinels.iter().map(Relay::to)).await;
    relays[0].swallow();
    let cache = through(relays.iter().map(Relay::url)).max_staleness(STALENESS);
    let cache = cache.connect().await.unwrap();
    load(&cache, "k", "v").await;
    tokio::time::sleep(STALENESS).await;
    eventually_serves(&cache, "k", Some("v")).await;

    // The other two could now replace the primary without this process hearing of it.
    relays[1].swallow();
    tokio::time::sleep(STALENESS).await;
    assert_eq!(cache.stats().memory_hits, {
        let _ = cache.get_async("k").await;
        cache.stats().memory_hits
    });
    reachable(&cache, false).await;
    assert!(cache.stats().last_error.unwrap().contains("Sentinels"));
    relays[0].open(&sentinels[0]);
    eventually_serves(&cache, "k", Some("v")).await;
}

async fn sentinels_and_servers_have_their_own_passwords() {
    let primary = Server::with("requirepass data").await;
    let url = format!("redis://:data@{SERVICE}/2");
    let documented_acl = "user app on >watch +sentinel|get-master-addr-by-name";
    for (config, login) in [
        ("requirepass watch", ":watch"),
        (documented_acl, "app:watch"),
    ] {
        let sentinel = watching(&primary, config).await;
        let sentinel_url = sentinel.url().replace("//", &format!("//{login}@"));
        crate::deployments::exercise(|| builder(&url).sentinels([&sentinel_url])).await;
    }
}

async fn mistakes_with_sentinel_are_named() {
    let primary = Server::start().await;
    let sentinel = watching(&primary, "").await;
    let error = builder(&sentinel.url()).connect().await.unwrap_err();
    assert!(error.to_string().contains("this is a Sentinel"), "{error}");

    let error = builder("redis://other.invalid")
        .sentinels([sentinel.url()])
        .connect()
        .await
        .unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Config);
    assert!(
        error
            .to_string()
            .contains("no service named \"other.invalid\""),
        "{error}"
    );
}

/// Otherwise each process would follow whichever half answered it first.
async fn sentinels_that_are_evenly_split_name_no_primary() {
    let primaries = [Server::start().await, Server::start().await];
    let sentinels = join_all(primaries.iter().map(|primary| watching(primary, ""))).await;
    let split = through(sentinels.iter().map(Server::url));
    let error = split.connect().await.unwrap_err();
    assert!(error.to_string().contains("different servers"), "{error}");
}

async fn the_first_connection_is_not_a_failover() {
    let primary = Server::start().await;
    let sentinel = watching(&primary, "").await;
    let relay = Relay::to(&sentinel).await;
    relay.delay(ms(50));
    let cache = through([relay.url()]).connect_lazy().unwrap();
    tokio::join!(put(&cache, "put", "v"), load(&cache, "loaded", "v"));
    reachable(&cache, true).await;
    // The script of the put makes one.
    let calls: String = primary.ask(&["INFO", "commandstats"]).await;
    assert!(calls.contains("cmdstat_del:calls=1,"), "{calls}");
    assert_eq!(primary.ask::<usize>(&["DBSIZE"]).await, 2);
}

async fn no_confirmed_removal_is_lost_in_a_planned_failover() {
    let old = Server::with("repl-diskless-sync-delay 0").await;
    let new = Server::with(&format!("replicaof 127.0.0.1 {}", old.port)).await;
    let known = format!("sentinel known-replica {SERVICE} 127.0.0.1 {}", new.port);
    let sentinel = watching(&old, &known).await;
    let cache = through([sentinel.url()]).max_staleness(STALENESS);
    let cache = cache.connect().await.unwrap();
    let keys = numbered(3000);
    connect(&old.url())
        .await
        .get_all_with_async(&keys, echo)
        .await;
    let has_all = async || new.try_run(&["DBSIZE"]).await == Ok(keys.len());
    eventually("it replicates", has_all).await;

    let fail_over = ["SENTINEL", "FAILOVER", SERVICE];
    let (mut has_begun, mut removed) = (false, 0);
    while !has_begun || !is_primary(&new).await || cache.stats().connections < 2 {
        has_begun = has_begun || sentinel.try_run::<()>(&fail_over).await.is_ok();
        let _ = cache.remove_async(&keys[removed]).await;
        removed += 1;
        tokio::time::sleep(ms(10)).await;
    }
    reachable(&cache, true).await;
    let found = connect(&new.url()).await.get_all_async(&keys).await;
    let back = Vec::from_iter(
        keys[..removed]
            .iter()
            .filter(|key| found.contains_key(*key)),
    );
    assert!(back.is_empty(), "{back:?}");
    assert_eq!(found.len(), keys.len() - removed);
}
