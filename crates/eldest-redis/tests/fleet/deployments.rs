//! Logins, TLS, and servers that the cache cannot use as they are.

use eldest_redis::{ErrorKind, FleetBuilder};

use crate::support::server::Server;
use crate::support::*;

harness::list!(tests:
    no_part_of_an_unescaped_password_is_taken_for_the_host,
    a_password_and_a_database_work,
    a_wrong_password_is_reported_but_not_shown,
    the_documented_acl_is_enough,
    the_usual_application_acl_is_enough,
    scripts_go_by_hash_for_as_long_as_that_works,
    a_host_without_tracking_needs_the_opt_in,
    #[cfg(unix)]
    a_unix_socket_works,
    #[cfg(feature = "tls")]
    tls_works_and_checks_both_certificates,
);

/// Uses every command that the cache has.
pub async fn exercise(builder: impl Fn() -> FleetBuilder<String>) {
    let a = builder().lease(ms(1500)).connect().await.unwrap();
    let b = builder().connect().await.unwrap();
    let stalled = Stalled::on(&a, "k").await;
    let waiter = spawn_load(&b, "k", "second");
    tokio::time::sleep(ms(600)).await;
    stalled.end("first").await;
    assert_eq!(waiter.await.unwrap(), "first");

    put(&a, "k", "put").await;
    eventually_serves(&b, "k", Some("put")).await;
    a.remove_async("k").await.unwrap();
    eventually_serves(&b, "k", None).await;
    a.try_get_with_async("k", async { Err(()) })
        .await
        .unwrap_err();
    assert_eq!(load(&b, "k", "third").await, "third");
    a.evict_all_async().await.unwrap();
    eventually_serves(&b, "k", None).await;
    assert_eq!((a.stats().last_error, b.stats().last_error), (None, None));
}

fn logged_in(server: &Server, login: &str) -> String {
    server.url().replace("//", &format!("//{login}@"))
}

async fn a_password_and_a_database_work() {
    let server = Server::with("requirepass p@ss/word").await;
    let url = logged_in(&server, ":p%40ss%2Fword");
    exercise(|| builder(&format!("{url}/3"))).await;
    put(&connect(&format!("{url}/3")).await, "k", "v").await;
    assert_eq!(connect(&url).await.get_async("k").await, None);
}

async fn a_wrong_password_is_reported_but_not_shown() {
    let protected = Server::with("requirepass right").await;
    // Such a server quotes the arguments of the command that it does not know.
    let without_hello = Server::with("rename-command HELLO \"\"").await;
    let cases = [
        (logged_in(&protected, ":hunter2"), "WRONGPASS"),
        (logged_in(&protected, "nobody:hunter2"), "WRONGPASS"),
        (protected.url(), "NOAUTH"),
        (logged_in(&without_hello, ":hunter2"), "HELLO"),
    ];
    for (url, expected) in cases {
        let error = builder(&url).connect().await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Refused, "{error}");
        assert!(error.to_string().contains(expected), "{error}");

        let lazy = builder(&url).connect_lazy().unwrap();
        let write_error = lazy.remove_async("k").await.unwrap_err();
        let shown = format!("{error:?} {write_error:?} {lazy:?} {:?}", builder(&url));
        assert!(!shown.contains("hunter2"), "{shown}");
    }
}

/// As the released version's docs gave it.
pub const ACL: &str = "~eldest:1:test:* +client|tracking +role +time +select +eval +hmget +hget +hkeys +hset \
                   +hdel +pexpireat +del +scan +unlink";

async fn the_documented_acl_is_enough() {
    let server = Server::with(&format!("user app on >secret {ACL}")).await;
    exercise(|| builder(&format!("{}/1", logged_in(&server, "app:secret")))).await;
    assert_eq!(server.ask::<Vec<redis::Value>>(&["ACL", "LOG"]).await, []);
}

async fn a_host_without_tracking_needs_the_opt_in() {
    let forbidden = Server::with(&format!("user default on nopass {ACL} -client|tracking")).await;
    let absent = Server::with("rename-command CLIENT \"\"").await;
    for server in [&forbidden, &absent] {
        let error = builder(&server.url()).connect().await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Unsupported);
        assert!(error.to_string().contains("`without_tracking`"), "{error}");
    }

    let untracked = || {
        builder(&forbidden.url())
            .without_tracking()
            .max_staleness(STALENESS)
    };
    let (a, b) = (
        untracked().connect().await.unwrap(),
        untracked().connect().await.unwrap(),
    );
    let stalled = Stalled::on(&a, "k").await;
    let waiter = spawn_load(&b, "k", "second");
    tokio::time::sleep(ms(100)).await;
    stalled.end("old").await;
    assert_eq!(waiter.await.unwrap(), "old");
    eventually_serves(&b, "k", Some("old")).await;
    put(&a, "k", "new").await;
    tokio::time::sleep(STALENESS).await;
    assert_eq!(b.get_async("k").await.unwrap(), "new");
}

#[cfg(unix)]
async fn a_unix_socket_works() {
    let directory = tempfile::tempdir().unwrap();
    let socket = directory.path().join("socket").display().to_string();
    let _server = Server::with(&format!("unixsocket \"{socket}\"")).await;
    exercise(|| builder(&format!("redis+unix://{socket}"))).await;
}

#[cfg(feature = "tls")]
async fn tls_works_and_checks_both_certificates() {
    let certify = || rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
    let (ours, theirs) = (certify(), certify());
    let directory = tempfile::tempdir().unwrap();
    let mut config = "port 0\ntls-port {port}\ntls-auth-clients yes\n".to_owned();
    for (setting, pem) in [
        ("tls-cert-file", theirs.cert.pem()),
        ("tls-key-file", theirs.signing_key.serialize_pem()),
        ("tls-ca-cert-file", ours.cert.pem()),
    ] {
        let path = directory.path().join(setting);
        std::fs::write(&path, pem).unwrap();
        config += &format!("{setting} {path:?}\n");
    }
    let server = Server::with(&config).await;
    let url = server.url().replace("redis", "rediss");
    let identified =
        || builder(&url).client_certificate(ours.cert.pem(), ours.signing_key.serialize_pem());

    exercise(|| identified().root_certificates(theirs.cert.pem())).await;
    let error = identified().connect().await.unwrap_err();
    assert!(error.to_string().contains("certificate"), "{error}");
    builder(&url)
        .root_certificates(theirs.cert.pem())
        .connect()
        .await
        .unwrap_err();
}

async fn no_part_of_an_unescaped_password_is_taken_for_the_host() {
    let relay = crate::support::relay::Relay::closed().await;
    let address = relay.url().replace("redis://", "");
    for delimiter in ["#", "?", "/"] {
        let url = format!("redis://:first@{address}{delimiter}last@{address}");
        let error = builder(&url).connect().await.unwrap_err();
        let text = error.to_string();
        assert_eq!(error.kind(), ErrorKind::Config, "{text}");
        assert!(text.contains("percent-encode"), "{text}");
        assert!(!text.contains(&address) && !text.contains("last"), "{text}");
    }
}

async fn the_usual_application_acl_is_enough() {
    let server = Server::with("user app on >secret ~* +@all -@dangerous").await;
    exercise(|| builder(&logged_in(&server, "app:secret"))).await;
    assert_eq!(server.ask::<Vec<redis::Value>>(&["ACL", "LOG"]).await, []);
}

async fn scripts_go_by_hash_for_as_long_as_that_works() {
    let server = Server::with("user app on >secret ~* +@all").await;
    let cache = connect(&logged_in(&server, "app:secret")).await;
    put(&cache, "k", "first").await;
    for (change, whole_scripts) in [
        ("PING", 0),
        ("SCRIPT FLUSH", 1),
        ("ACL SETUSER app -evalsha", 3),
    ] {
        server.run(change).await;
        server.run("CONFIG RESETSTAT").await;
        for _ in 0..3 {
            put(&cache, "k", change).await;
        }
        let calls = server
            .info("cmdstat_eval")
            .await
            .unwrap_or("calls=0,".into());
        assert!(
            calls.starts_with(&format!("calls={whole_scripts},")),
            "{change}: {calls}"
        );
        assert_eq!(cache.get_async("k").await.unwrap(), change);
    }
    assert_eq!(cache.stats().last_error, None);

    let renamed = Server::with("rename-command EVALSHA \"\"\nrename-command ROLE \"\"").await;
    exercise(|| builder(&renamed.url())).await;
}
