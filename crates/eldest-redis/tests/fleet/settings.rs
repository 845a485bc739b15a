//! Settings that are refused before anything connects.

use std::time::Duration;

use eldest_redis::{ErrorKind, FleetCache};

use crate::support::relay::Relay;
use crate::support::*;

harness::list!(tests: a_bad_setting_is_named, connecting_needs_a_runtime);

async fn a_bad_setting_is_named() {
    let relay = Relay::closed().await;
    let url = relay.url();
    let with_password = url.replace("//", "//:hunter2@");
    let good = || builder(&with_password);
    let cases = [
        (
            FleetCache::builder(&url, "n", 1),
            "time_to_live must be set",
        ),
        (good().time_to_live(Duration::MAX), "time_to_live"),
        (good().time_to_live(Duration::from_nanos(1)), "time_to_live"),
        (
            good().max_staleness(Duration::ZERO),
            "max_staleness must be from 50 ms",
        ),
        (good().max_staleness(Duration::MAX), "max_staleness"),
        (good().lease(Duration::ZERO), "lease"),
        (good().max_wait(Duration::MAX), "max_wait"),
        (good().max_value_len(0), "max_value_len"),
        (good().max_value_len(usize::MAX), "max_value_len"),
        (
            untimed(FleetCache::builder(&url, "n", 0)),
            "max_size, which limits this process's memory, must be at least 1",
        ),
        (good().refresher(drop), "a refresher needs refresh_after"),
        (
            good().refresh_retry_after(LONG_TIME),
            "refresh_retry_after needs refresh_after",
        ),
        (
            untimed(FleetCache::builder(&url, "n".repeat(257), 1)),
            "namespace",
        ),
        (builder(""), "URL"),
        (builder(&with_password.replace("redis", "http")), "URL"),
        (builder(&format!("{with_password}/first")), "database"),
        (builder(&format!("{with_password}99999")), "URL"),
        (good().sentinels([""; 0]), "at least one"),
        (good().sentinels([":hunter2@"]), "sentinels: the URL"),
        #[cfg(not(feature = "tls"))]
        (builder(&url.replace("redis", "rediss")), "`tls` feature"),
        #[cfg(feature = "tls")]
        (good().root_certificates("text"), "rediss://"),
        #[cfg(feature = "tls")]
        (
            builder(&url.replace("redis", "rediss")).root_certificates("ca.pem"),
            "no PEM certificate",
        ),
    ];
    for (builder, expected) in cases {
        let settings = format!("{builder:?}");
        let error = builder.connect_lazy().unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Config);
        assert!(error.to_string().contains(expected), "{error}");
        assert!(
            !format!("{settings} {error:?}").contains("hunter2"),
            "{error}"
        );
    }
}

async fn connecting_needs_a_runtime() {
    let relay = Relay::closed().await;
    let builder = builder(&relay.url());
    let error = std::thread::spawn(|| builder.connect_lazy())
        .join()
        .unwrap()
        .unwrap_err();
    assert!(error.to_string().contains("tokio runtime"), "{error}");
}
