//! Responses whose headers are easy to misjudge.

use std::time::{Duration, SystemTime};

use crate::support::{Site, with_each_store};

/// Checks, for each set of headers, whether the response is kept for the next client.
#[track_caller]
fn assert_shared(is_shared: bool, cases: &[&str]) {
    let site = Site::start(&[]);
    for headers in cases {
        site.purge("");
        let mut client = site.get("/");
        site.origin.call().reply(200, &format!("{headers}\n"), "it");
        assert_eq!(client.read().summary(), "200 MISS it");
        assert_eq!(site.metric("memory_entries") == 1, is_shared, "{headers}");
    }
}

fn hours_ago(hours: u64) -> String {
    httpdate::fmt_http_date(SystemTime::now() - Duration::from_secs(hours * 3600))
}

#[test]
fn a_header_that_connection_names_still_counts() {
    let cases = [
        "Connection: cache-control\nCache-Control: private",
        "Connection: Cache-Control\nCache-Control: max-age=0",
        "Connection: set-cookie\nSet-Cookie: id=1",
        "Connection: vary\nVary: Accept-Language",
        "Connection: content-encoding\nContent-Encoding: gzip",
        "Connection: content-type\nContent-Type: text/event-stream",
        "Connection: expires\nExpires: 0",
        "Connection: age\nAge: 60\nCache-Control: max-age=60",
    ];
    assert_shared(false, &cases);
}

#[test]
fn a_client_cannot_strip_the_request_for_no_compression() {
    let site = Site::start(&[]);
    let _client = site.send("GET /", "Connection: accept-encoding\n");
    let (seen, _call) = site.origin.take();
    assert_eq!(seen.header("accept-encoding"), Some("identity"));
}

#[test]
fn a_response_that_its_date_makes_stale_is_not_kept() {
    let date = format!("Date: {}", hours_ago(2));
    let cases = [
        &*format!("{date}\nCache-Control: max-age=3600"),
        &format!("{date}\nCache-Control: s-maxage=3600\nAge: 0"),
        &format!("{date}\nExpires: {}", hours_ago(1)),
        "Date: Sun Nov  6 08:49:37 1994\nCache-Control: max-age=3600",
    ];
    assert_shared(false, &cases);
}

#[test]
fn the_age_of_a_hit_counts_from_its_date() {
    let site = Site::start(&[]);
    let mut client = site.get("/");
    let headers = format!("Date: {}\nCache-Control: max-age=7200\n", hours_ago(1));
    site.origin.call().reply(200, &headers, "");
    client.read();
    let hit = site.get("/").read();
    assert!((3600..3660).contains(&hit.header("age").unwrap().parse().unwrap()));
}

#[test]
fn an_age_too_large_for_an_integer_is_stale() {
    let cases = [
        "Cache-Control: max-age=3600\nAge: 18446744073709551616",
        "Cache-Control: max-age=3600\nAge: 99999999999999999999999, 0",
    ];
    assert_shared(false, &cases);
}

#[test]
fn quoted_strings_are_not_directives() {
    let stale = [
        r#"Cache-Control: ext="a, max-age=3600", max-age=0"#,
        r#"Cache-Control: ext="a\", s-maxage=3600, b", max-age=0"#,
    ];
    assert_shared(false, &stale);
    let fresh = r#"Cache-Control: ext="a, private, max-age=0, b", max-age=3600"#;
    assert_shared(true, &[fresh]);

    let site = Site::start(&[]);
    site.assert_miss("/", "kept");
    let mut client = site.send("GET /", "Cache-Control: ext=\"a, no-store, b\"\n");
    assert_eq!(client.read().summary(), "200 HIT kept");
}

#[test]
fn an_uncompressed_body_that_varies_only_by_encoding_is_shared() {
    with_each_store(|site| {
        let mut client = site.send("GET /", "Accept-Encoding: gzip\n");
        let call = site.origin.call();
        call.reply(200, "Vary: Accept-Encoding\n", "plain");
        assert_eq!(client.read().summary(), "200 MISS plain");
        for headers in ["", "Accept-Encoding: br\n"] {
            assert_eq!(site.metric("memory_entries"), 1);
            let hit = site.send("GET /", headers).read();
            assert_eq!(hit.summary(), "200 HIT plain");
            assert_eq!(hit.header("vary"), Some("Accept-Encoding"));
        }
    });
    let shared = [
        "Vary: accept-encoding,\nVary: ACCEPT-ENCODING",
        "Vary: Accept-Encoding\nContent-Encoding: identity",
    ];
    assert_shared(true, &shared);
    let tailored = [
        "Vary: Accept-Encoding\nContent-Encoding: gzip",
        "Vary: Accept-Encoding\nContent-Encoding: identity, br",
        "Vary: Accept-Encoding, Cookie",
        "Vary: Accept-Encoding\nVary: *",
    ];
    assert_shared(false, &tailored);
}

#[test]
fn public_does_not_make_a_cookie_shareable() {
    assert_shared(
        false,
        &["Cache-Control: public, max-age=60\nSet-Cookie: a=1"],
    );
}
