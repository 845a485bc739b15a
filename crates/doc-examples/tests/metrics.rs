//! What `publish_metrics` gives to a real exporter.

type Cache = eldest::LruCache<u64, u64>;

#[test]
fn metrics_are_labelled_with_the_name_and_publishing_twice_counts_once() {
    let recorder = metrics_exporter_prometheus::PrometheusBuilder::new().build_recorder();
    let (users, other) = (
        Cache::builder(9).name("us\"ers").build(),
        Cache::builder(7).build(),
    );
    [1, 1, 1, 2]
        .into_iter()
        .for_each(|key| _ = users.get_with(key, || 0));
    metrics::with_local_recorder(&recorder, || {
        [&users, &users, &other].map(Cache::publish_metrics)
    });
    let page = recorder.handle().render();
    for line in [
        r#"eldest_hits_total{cache="us\"ers"} 2"#,
        r#"eldest_loads_total{cache="us\"ers"} 2"#,
        r#"eldest_memory_entries{cache="us\"ers"} 2"#,
        "eldest_memory_max_size 7",
        "# TYPE eldest_misses_total counter",
    ] {
        assert!(page.lines().any(|it| it == line), "{line} is not in {page}");
    }
}
