//! What a tiered cache tells `serde`, `metrics` and `tracing`. Apart, since a subscriber is global.
#![cfg(any(feature = "serde", feature = "metrics", feature = "tracing"))]

use std::path::Path;
use std::time::Duration;

use eldest::ManualClock;
use eldest_disk::TieredCache;

/// Has been through one of everything. Its memory holds nothing.
fn used_cache(dir: &Path, name: &str, clock: &ManualClock) -> TieredCache {
    let options = TieredCache::builder(dir, 1, 1 << 20).clock(clock.clone());
    let options = options.name(name).refresh_after(Duration::from_secs(1));
    let cache = options.open().unwrap();
    cache.get_with("secret key", || "secret value".into());
    clock.advance(Duration::from_secs(1));
    cache.try_get_with("secret key", || Err(())).unwrap();
    cache.get_with("secret key", || "secret value".into());
    cache
}

#[test]
#[cfg(feature = "serde")]
fn stats_serialise_as_a_flat_row_and_back() {
    let dir = tempfile::tempdir().unwrap();
    let stats = used_cache(dir.path(), "serde", &ManualClock::new()).stats();
    let row = serde_json::to_value(&stats).unwrap();
    assert_eq!([&row["refreshes"], &row["stale_hits"]], [1, 1]);
    assert!(row["load_time"].as_u64().unwrap() > 0);
    let parsed: eldest_disk::TieredStats = serde_json::from_value(row).unwrap();
    assert_eq!(parsed, stats);
}

#[test]
#[cfg(feature = "metrics")]
fn metrics_have_the_common_names_and_the_disks_own() {
    let dir = tempfile::tempdir().unwrap();
    let cache = used_cache(dir.path(), "pages", &ManualClock::new());
    assert_eq!(cache.name(), Some("pages"));
    let recorder = metrics_exporter_prometheus::PrometheusBuilder::new().build_recorder();
    metrics::with_local_recorder(&recorder, || cache.publish_metrics());
    let page = recorder.handle().render();
    for (metric, value) in [
        ("hits_total", 2),
        ("misses_total", 1),
        ("stale_hits_total", 1),
        ("loads_total", 1),
        ("refreshes_total", 1),
        ("load_failures_total", 1),
        ("disk_hits_total", 2),
        ("disk_writes_total", 2),
        ("disk_errors_total", 0),
        ("disk_entries", 1),
        ("disk_size_bytes", cache.stats().disk_size),
        ("disk_degraded", 0),
    ] {
        let line = format!("eldest_{metric}{{cache=\"pages\"}} {value}");
        assert!(page.lines().any(|it| it == line), "no {line} in {page}");
    }
}

#[test]
#[cfg(all(feature = "tracing", unix))]
fn traces_tell_of_loads_failed_refreshes_bad_tags_and_the_disk_but_of_no_key_or_value() {
    use std::fs;

    use tracing_subscriber::fmt::format::FmtSpan;

    let temp = tempfile::tempdir().unwrap();
    let [dir, away, log] = ["cache", "away", "log"].map(|name| temp.path().join(name));
    let writer = std::sync::Mutex::new(fs::File::create(&log).unwrap());
    let subscriber = tracing_subscriber::fmt().with_span_events(FmtSpan::NEW);
    subscriber.with_writer(writer).init();

    let clock = ManualClock::new();
    let cache = used_cache(&dir, "traced", &clock);
    fs::rename(&dir, &away).unwrap();
    fs::write(&dir, "in the way").unwrap();
    (0..10).for_each(|_| drop(cache.put("secret key", "secret value")));
    fs::remove_file(&dir).unwrap();
    clock.advance(Duration::from_secs(5));
    (0..10).for_each(|_| cache.put("secret key", "secret value").unwrap());

    let tagged = TieredCache::builder(temp.path().join("tagged"), 1 << 20, 1 << 20).name("traced");
    let tagged = tagged.tags_of(|_, _| ["secret".repeat(50)]).open().unwrap();
    tagged.put("secret key", "secret value").unwrap_err();

    let log = fs::read_to_string(&log).unwrap();
    let ours = || log.lines().filter(|line| line.contains("traced"));
    let count = |text| ours().filter(|line| line.contains(text)).count();
    let counts = ["load{", "refresh failed", "has gone", "has returned"].map(count);
    assert_eq!(counts, [3, 1, 1, 1], "{log}");
    assert_eq!(count("a tag has 300 bytes"), 1, "{log}");
    assert!(!log.contains("secret"), "{log}");
}
