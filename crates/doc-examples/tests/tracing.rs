//! Spans and events. A program of its own, since `tracing` remembers across threads that nobody listens.

use std::fs::File;
use std::sync::Arc;
use std::time::Duration;

use eldest::LruCache;
use futures_executor::block_on;

#[test]
fn a_load_has_a_span_and_a_failed_refresh_an_event_and_neither_shows_a_key_or_value() {
    let path = format!(
        "{}/trace-{}",
        env!("CARGO_TARGET_TMPDIR"),
        std::process::id()
    );
    let log = Arc::new(File::create(&path).unwrap());
    (tracing_subscriber::fmt().with_writer(log).without_time()).init();
    let cache = LruCache::<&str, &str>::builder(9)
        .name("users")
        .refresh_after_of(|&key, _| (key == "secret-stale").then_some(Duration::ZERO))
        .build();
    let load = |kind: &str| {
        tracing::info!(target: "origin", "{kind}");
        "secret-value"
    };

    cache.get_with("secret-key", || load("blocking"));
    cache.get_with("secret-key", || load("hit"));
    block_on(cache.get_with_async("secret-stale", async { load("async") }));
    cache.get_all_with(["secret-bulk"], |keys| [(keys[0], load("bulk"))]);
    assert!(
        cache
            .try_get_with("secret-stale", || Err("secret-error"))
            .is_ok()
    );
    assert!(
        cache
            .try_get_with("secret-absent", || Err("secret-error"))
            .is_err()
    );

    let lines = std::fs::read_to_string(&path).unwrap();
    std::fs::remove_file(path).unwrap();
    let expected = [
        r#"INFO load{cache="users"}: origin: blocking"#,
        r#"INFO load{cache="users"}: origin: async"#,
        r#"INFO load{cache="users"}: origin: bulk"#,
        "WARN eldest: a refresh failed cache=users",
    ];
    assert_eq!(Vec::from_iter(lines.lines().map(str::trim)), expected);
}
