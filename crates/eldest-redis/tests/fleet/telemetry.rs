//! Names, stats, metrics and traces.

use crate::support::fleet::*;
use crate::support::server::Server;
use crate::support::*;

harness::list!(tests:
    stats_serialise_as_one_flat_row,
    #[cfg(feature = "metrics")]
    metrics_count_both_tiers_under_the_cache_s_name,
    #[cfg(feature = "tracing")]
    traces_name_the_cache_and_never_a_key_or_value,
);

/// A Redis hit, a memory hit, a load, a failed refresh and a refresh.
async fn exercise(cache: &Cache) {
    put(cache, "private key", "old private value").await;
    for _ in 0..2 {
        cache.get_async("private key").await.unwrap();
    }
    load(cache, "other", "v").await;
    fail(cache, "private key").await.unwrap();
    load(cache, "private key", "new #private").await;
    cache.remove_tagged_async("private").await.unwrap();
}

async fn stats_serialise_as_one_flat_row() {
    let server = Server::start().await;
    let cache = Fleet::at(server.url()).cache().await;
    assert_eq!((cache.name(), cache.stats().hit_ratio()), ("test", 0.0));
    exercise(&cache).await;
    let row = serde_json::to_value(cache.stats()).unwrap();
    let names = [
        "loads",
        "refreshes",
        "load_failures",
        "stale_hits",
        "bulk_removals",
    ];
    assert_eq!(
        names.map(|name| row[name].as_u64().unwrap()),
        [1, 1, 1, 3, 1]
    );
    assert!(row["load_time"].as_u64() > Some(0));
    assert_eq!(cache.stats().hit_ratio(), 0.8);
}

#[cfg(feature = "metrics")]
async fn metrics_count_both_tiers_under_the_cache_s_name() {
    let server = Server::start().await;
    let builder = Fleet::at(server.url()).builder().name("users");
    let cache = builder.connect().await.unwrap();
    exercise(&cache).await;
    let recorder = metrics_exporter_prometheus::PrometheusBuilder::new().build_recorder();
    metrics::with_local_recorder(&recorder, || [&cache, &cache].map(Cache::publish_metrics));
    let page = recorder.handle().render();
    for (metric, value) in [
        ("hits_total", 4),
        ("misses_total", 1),
        ("stale_hits_total", 3),
        ("loads_total", 1),
        ("refreshes_total", 1),
        ("load_failures_total", 1),
        ("bulk_removals_total", 1),
        ("memory_entries", 1),
        ("redis_hits_total", 1),
        ("redis_up", 1),
    ] {
        let line = format!("eldest_{metric}{{cache=\"users\"}} {value}");
        assert!(page.lines().any(|it| it == line), "{line} is not in {page}");
    }
}

/// The subscriber is global, so this picks out the lines of its own cache.
#[cfg(feature = "tracing")]
async fn traces_name_the_cache_and_never_a_key_or_value() {
    use tracing_subscriber::fmt::format::FmtSpan;

    let log = tempfile::NamedTempFile::new().unwrap();
    let subscriber = tracing_subscriber::fmt().with_span_events(FmtSpan::NEW);
    let subscriber = subscriber.with_writer(std::sync::Mutex::new(log.reopen().unwrap()));
    tracing::subscriber::set_global_default(subscriber.finish()).unwrap();
    let count = |words: &str| {
        let text = std::fs::read_to_string(log.path()).unwrap();
        assert!(!text.contains("private"));
        let own = text.lines().filter(|line| line.contains("traced"));
        own.filter(|line| line.contains(words)).count()
    };

    let server = Server::start().await;
    let builder = || Fleet::at(server.url()).builder().name("traced");
    let inline = builder().connect().await.unwrap();
    exercise(&inline).await;
    assert_eq!((count("load{"), count("a refresh failed")), (3, 1));

    let ([cache], mut refreshes) = with_refresher([builder()]).await;
    put(&cache, "private key", "old private value").await;
    cache.get_async("private key").await;
    drop(refreshes.recv().await);
    assert_eq!((count("load{"), count("a refresh failed")), (4, 2));

    load(&cache, "bad tag", &format!("#{}", "private".repeat(40))).await;
    assert_eq!(count("a value was not stored"), 1);

    drop(server);
    eventually("both say so", async || count("has gone") == 2).await;
}
