//! The stored format. The fixtures never change: running fleets hold records, and run scripts, like them.

use std::collections::BTreeMap;
use std::time::Duration;

use eldest_redis::{FleetBuilder, FleetCache};
use serde_json::{Value, json};

use crate::support::fleet::*;
use crate::support::server::Server;
use crate::support::*;

harness::list!(tests:
    version_1_records_are_read_whole,
    records_are_written_as_version_1,
    version_2_records_are_read_whole,
    records_with_refresh_and_tags_are_written_as_version_2,
    the_scripts_of_version_1_neither_lose_nor_lend_version_2_s_fields,
    damaged_fields_of_version_2_are_misses,
);

const VERSION_1: &str = include_str!("../fixtures/records-1.json");
const VERSION_2: &str = include_str!("../fixtures/records-2.json");

type Fields = BTreeMap<String, String>;

#[derive(serde::Deserialize)]
struct Fixture {
    /// The server's time in milliseconds, from which the deadlines are moved on to the present.
    written_at: u64,
    records: BTreeMap<String, Fields>,
}

/// A word of a field that is a moment.
fn moment(word: &str) -> Option<u64> {
    word.parse().ok().filter(|_| word.len() == 13)
}

async fn fixture_as_of_now(server: &Server, text: &str) -> BTreeMap<String, Fields> {
    let mut fixture: Fixture = serde_json::from_str(text).unwrap();
    let (seconds, _): (u64, u64) = server.ask(&["TIME"]).await;
    let move_on = |word: &str| match moment(word) {
        Some(moment) => (seconds * 1000 + moment - fixture.written_at).to_string(),
        None => word.to_owned(),
    };
    for (_, content) in fixture.records.values_mut().flatten() {
        *content = Vec::from_iter(content.split(' ').map(move_on)).join(" ");
    }
    fixture.records
}

/// Runs a command on a name from a fixture, in which U+00FF stands for the byte 0xFF.
async fn on_name<T: redis::FromRedisValue>(server: &Server, name: &str, words: &[&str]) -> T {
    let script = r"local name = ARGV[1]:gsub('\195\191', '\255')
        return redis.call(ARGV[2], name, unpack(ARGV, 3))";
    server
        .ask(&[&["EVAL", script, "0", name], words].concat())
        .await
}

async fn install(server: &Server, text: &str) {
    for (name, fields) in fixture_as_of_now(server, text).await {
        for (field, content) in fields {
            on_name::<()>(server, &name, &["HSET", &field, &content]).await;
        }
    }
}

/// Moments may be a little later, and tokens are random.
async fn assert_written(server: &Server, expected: BTreeMap<String, Fields>) {
    for (name, expected) in expected {
        let written: Fields = on_name(server, &name, &["HGETALL"]).await;
        assert!(written.keys().eq(expected.keys()), "{name}: {written:?}");
        for (field, expected) in expected {
            let written = &written[&field];
            assert_eq!(written.len(), expected.len(), "{name} {field}");
            for (written, expected) in written.split(' ').zip(expected.split(' ')) {
                let is_alike = match moment(expected) {
                    Some(from) => (from..from + 90_000).contains(&moment(written).unwrap()),
                    None if expected.len() >= 32 => written[32..] == expected[32..],
                    None => written == expected,
                };
                assert!(is_alike, "{name} {field}: {written}");
            }
        }
    }
}

fn releases(server: &Server) -> (FleetBuilder<String>, FleetBuilder<Value>) {
    let first = FleetCache::builder(server.url(), "shop:eu%", 10);
    let second = FleetCache::builder(server.url(), "shop:eu%", 10).app_version(2);
    (untimed(first), untimed(second))
}

async fn version_1_records_are_read_whole() {
    let server = Server::start().await;
    install(&server, VERSION_1).await;
    let (first, second) = releases(&server);
    let first = first.max_wait(ms(50)).connect().await.unwrap();
    assert_eq!(first.get_async("user:42").await.unwrap(), "Ada");
    assert_eq!(first.get_async("café").await.unwrap(), "put");
    let second = second.connect().await.unwrap();
    assert_eq!(
        second.get_async("user:42").await.unwrap(),
        json!({"name": "Ada"})
    );

    // The lease is honoured: this waits, gives up, and stores nothing.
    load(&first, "loading", "own").await;
    assert_eq!(first.get_async("loading").await, None);
}

async fn records_are_written_as_version_1() {
    let server = Server::start().await;
    let expected = fixture_as_of_now(&server, VERSION_1).await;
    let (first, second) = releases(&server);
    let (first, second) = (
        first.connect().await.unwrap(),
        second.connect().await.unwrap(),
    );
    load(&first, "user:42", "Ada").await;
    second
        .get_with_async("user:42", async { json!({"name": "Ada"}) })
        .await;
    first
        .put_with_ttl_async("café", "put".into(), Duration::from_secs(3600))
        .await
        .unwrap();
    let _stalled = Stalled::on(&first, "loading").await;

    assert_eq!(server.ask::<usize>(&["DBSIZE"]).await, expected.len());
    assert_written(&server, expected).await;
}

fn shop(server: &Server) -> Fleet {
    let (url, namespace) = (server.url(), "shop");
    Fleet { url, namespace }
}

async fn version_2_records_are_read_whole() {
    let server = Server::start().await;
    install(&server, VERSION_2).await;
    let cache = shop(&server).cache().await;
    let released = shop(&server).plain().connect().await.unwrap();
    assert_eq!(
        look_up(&cache, "tagged", "own").await,
        cached("Ada #team:7")
    );
    assert_eq!(released.get_async("tagged").await.unwrap(), "Ada #team:7");
    for key in ["paused", "handed off"] {
        assert_eq!(look_up(&cache, key, "own").await, stale("old"));
    }
    let _together = (
        Stalled::on(&cache, "large").await,
        Stalled::on(&released, "large").await,
    );
    cache.remove_tagged_async("team:7").await.unwrap();
    assert_eq!(cache.get_async("tagged").await, None);
}

async fn records_with_refresh_and_tags_are_written_as_version_2() {
    let server = Server::start().await;
    let expected = fixture_as_of_now(&server, VERSION_2).await;
    let builder = shop(&server).builder().refresh_retry_after(LONG_TIME / 2);
    let cache = builder.max_value_len(20).connect().await.unwrap();
    load(&cache, "large", "far too long to be shared").await;
    cache.remove_tagged_async("team:7").await.unwrap();
    load(&cache, "tagged", "Ada #team:7").await;
    put(&cache, "paused", "old").await;
    fail(&cache, "paused").await.unwrap();
    let ([other], mut refreshes) = with_refresher([shop(&server).builder()]).await;
    put(&other, "handed off", "old").await;
    other.get_async("handed off").await;
    let _refresh = refreshes.recv().await;

    let other_logs = 15;
    assert_eq!(
        server.ask::<usize>(&["DBSIZE"]).await,
        expected.len() + other_logs
    );
    assert_written(&server, expected).await;
}

/// Loads a value as the first release does, whatever the record holds.
async fn load_as_version_1(server: &Server, key: &str, app_version: &str, value: &str) {
    let (name, prelude) = (
        record(key),
        include_str!("../fixtures/scripts-1/prelude.lua"),
    );
    let seen = ["HGET", &name, &format!("deadline:{app_version}")];
    let seen = server
        .ask::<Option<String>>(&seen)
        .await
        .unwrap_or_default();
    let value = format!("{value:?}");
    for (script, arguments) in [
        (
            include_str!("../fixtures/scripts-1/acquire.lua"),
            &[&*seen, ""][..],
        ),
        (include_str!("../fixtures/scripts-1/store.lua"), &[&*value]),
    ] {
        let script = [prelude, script].concat();
        let start = ["EVAL", &script, "1", &name, app_version, "token", "100000"];
        assert!(server.ask::<bool>(&[&start, arguments].concat()).await);
    }
}

async fn the_scripts_of_version_1_neither_lose_nor_lend_version_2_s_fields() {
    let server = Server::start().await;
    let fleet = Fleet::at(server.url());
    let builder = fleet.builder().refresh_retry_after(LONG_TIME);
    let cache = builder.max_value_len(20).connect().await.unwrap();
    put(&cache, "k", "old #t").await;
    fail(&cache, "k").await.unwrap();
    load(&cache, "large", "far too long to be shared").await;
    for key in ["k", "large"] {
        load_as_version_1(&server, key, "7", "another version's").await;
        assert!(server.ask::<u64>(&["TTL", &record(key)]).await > 100);
    }
    assert_eq!(
        look_up(&fleet.cache().await, "k", "own").await,
        stale("old #t")
    );

    // The tokens that are left beside this value are not its own.
    put(&cache, "k", "v #t").await;
    load_as_version_1(&server, "k", "1", "unchecked #t").await;
    assert_eq!(fleet.cache().await.get_async("k").await, None);
}

async fn damaged_fields_of_version_2_are_misses() {
    let server = Server::start().await;
    let fleet = Fleet::at(server.url());
    let damage: [fn(&str) -> String; 5] = [
        |_| String::new(),
        |meta| meta.replacen('2', "3", 1),
        |meta| meta[..meta.len() - 1].to_owned(),
        |meta| format!("{} soon{}", &meta[..15], &meta[29..]),
        |meta| format!("{}0{}", &meta[..15], &meta[15..]),
    ];
    for damage in damage {
        let cache = fleet.cache().await;
        put(&cache, "k", "v #t").await;
        let meta: String = server.ask(&["HGET", &record("k"), "meta:1"]).await;
        (server.ask::<()>(&["HSET", &record("k"), "meta:1", &damage(&meta)])).await;
        assert_eq!(look_up(&cache, "k", "mended #t").await, loaded("mended #t"));
        assert_eq!(cache.stats().unshared_loads, 0);
    }
}
