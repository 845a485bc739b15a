//! What is cached, what is not, and what removes it.

use crate::support::{Site, with_each_store};

#[test]
fn a_hit_repeats_the_response_and_gives_its_age() {
    with_each_store(|site| {
        let mut client = site.get("/a?b");
        let headers = "ETag: \"1\"\nAge: 100\nX-Cache: theirs\n";
        site.origin.call().reply(200, headers, "one");
        assert_eq!(client.read().summary(), "200 MISS one");

        let hit = site.get("/a?b").read();
        assert_eq!(hit.summary(), "200 HIT one");
        assert_eq!(hit.header("etag"), Some("\"1\""));
        assert_eq!(hit.header("connection"), None);
        assert_eq!(hit.header("content-type"), None);
        assert!((100..160).contains(&hit.header("age").unwrap().parse().unwrap()));

        site.assert_miss("/a?c", "");
        site.assert_hit("/a?c", "");
        assert_eq!(site.metric("responses_total{outcome=\"hit\"}"), 2);
        assert_eq!(site.metric("responses_total{outcome=\"miss\"}"), 2);
    });
}

#[test]
fn an_entry_expires() {
    let site = Site::start(&["--ttl", "1ms"]);
    site.assert_miss("/", "old");
    std::thread::sleep(std::time::Duration::from_millis(2));
    site.assert_miss("/", "new");
}

#[test]
fn unshareable_responses_are_relayed_and_not_kept() {
    let site = Site::start(&[]);
    for (status, headers) in [
        (200, "Cache-Control: private\n"),
        (200, "Cache-Control: max-age=9, PRIVATE=\"a, b\"\n"),
        (200, "Cache-Control: public\nCache-Control: no-store\n"),
        (200, "Cache-Control: é,no-store\n"),
        (200, "Cache-Control: no-cache\n"),
        (200, "Cache-Control: max-age=0\n"),
        (200, "Set-Cookie: id=1\n"),
        (200, "Vary: Accept-Language\n"),
        (200, "Content-Encoding: gzip\n"),
        (200, "Content-Type: text/event-stream\n"),
        (206, ""),
        (404, ""),
        (500, ""),
    ] {
        let mut client = site.get("/");
        site.origin.call().reply(status, headers, "mine");
        assert_eq!(client.read().summary(), format!("{status} MISS mine"));
        assert_eq!(site.metric("memory_entries"), 0, "{status} {headers}");
    }
    assert_eq!(site.metric("responses_total{outcome=\"bypass\"}"), 13);
}

#[test]
fn personal_requests_neither_read_nor_fill_the_cache() {
    let site = Site::start(&[]);
    site.assert_miss("/warm", "public");
    for (name, value) in [
        ("authorization", "Bearer 1"),
        ("cookie", "id=1"),
        ("x-api-key", "1"),
        ("range", "bytes=0-1"),
        ("if-match", "\"1\""),
        ("cache-control", "no-store"),
    ] {
        for request in ["GET /warm", "GET /cold"] {
            let mut client = site.send(request, &format!("{name}: {value}\n"));
            let (seen, call) = site.origin.take();
            assert_eq!(seen.header(name), Some(value));
            call.reply(200, "Cache-Control: public\n", "mine");
            assert_eq!(client.read().summary(), "200 MISS mine");
        }
    }
    site.assert_hit("/warm", "public");
    site.assert_miss("/cold", "public");
}

#[test]
fn a_load_asks_for_the_whole_uncompressed_response() {
    let site = Site::start(&[]);
    let headers = "If-None-Match: \"1\"\nIf-Modified-Since: x\nAccept-Encoding: gzip\n";
    let mut client = site.send("GET /", headers);
    let (seen, call) = site.origin.take();
    assert_eq!(seen.header("if-none-match"), None);
    assert_eq!(seen.header("if-modified-since"), None);
    assert_eq!(seen.header("accept-encoding"), Some("identity"));
    call.ok("whole");
    assert_eq!(client.read().summary(), "200 MISS whole");
    site.assert_hit("/", "whole");
}

#[test]
fn a_body_at_the_limit_is_cached_and_a_larger_one_streams() {
    let site = Site::start(&["--max-body", "4"]);
    site.assert_miss("/declared", "1234");
    site.assert_hit("/declared", "1234");

    let mut client = site.get("/chunked");
    let mut call = site.origin.call();
    call.start_chunks();
    for chunk in ["12", "34", ""] {
        call.send_chunk(chunk);
    }
    assert_eq!(client.read().summary(), "200 MISS 1234");
    site.assert_hit("/chunked", "1234");

    // In both forms, the client has the head before the origin has finished.
    let mut client = site.get("/large");
    let mut call = site.origin.call();
    call.send("HTTP/1.1 200 OK\nConnection: close\nContent-Length: 5\n\n1");
    let head = client.head();
    call.send("2345");
    assert_eq!(client.body(&head).unwrap(), "12345");

    let mut client = site.get("/large");
    let mut call = site.origin.call();
    call.start_chunks();
    call.send_chunk("123");
    call.send_chunk("45");
    let head = client.head();
    call.send_chunk("6");
    call.send_chunk("");
    assert_eq!(client.body(&head).unwrap(), "123456");
    assert_eq!(site.metric("memory_entries"), 2);
}

#[test]
fn urls_and_headers_count_towards_the_size() {
    let site = Site::start(&["--max-size", "5000"]);
    let padding = "x".repeat(1000);
    for name in ["a", "b", "c"] {
        let mut client = site.get(&format!("/{name}{padding}"));
        let header = format!("X-Padding: {padding}\n");
        site.origin.call().reply(200, &header, "");
        assert_eq!(client.read().status(), 200);
    }
    assert_eq!(site.metric("memory_evictions_total"), 1);
    assert!((4000..=5000).contains(&site.metric("memory_size_bytes")));

    site.assert_miss("/larger-than-the-cache", &padding.repeat(6));
    site.assert_hit(&format!("/b{padding}"), "");
    site.assert_miss(&format!("/a{padding}"), "");
}

/// How many of 40 pages that were in use are hits after a scan of twice what memory holds.
fn pages_kept_through_a_scan(options: &[&str]) -> usize {
    let site = Site::start(&[&["--max-size", "50k"], options].concat());
    let is_hit = |page: &u32| site.get(&format!("/{page}")).read().header("x-cache") == Some("HIT");
    let serve_one = || {
        let (request, wire) = site.origin.take();
        wire.ok(&"x".repeat(200));
        !request.first_line.contains("/last")
    };
    std::thread::scope(|scope| {
        scope.spawn(|| while serve_one() {});
        let early_hits = (0..40).chain(0..40).chain(100..350).filter(is_hit).count();
        let kept = (0..40).filter(is_hit).count();
        site.get("/last").read();
        assert_eq!(early_hits, 40);
        kept
    })
}

#[test]
fn only_under_frecency_do_pages_in_use_outlast_a_scan() {
    let directory = tempfile::tempdir().unwrap();
    // Too small for any entry, so that only memory can answer.
    let disk = [
        "--disk",
        directory.path().to_str().unwrap(),
        "--disk-size",
        "1",
    ];
    for store in [&[][..], &disk] {
        assert_eq!(pages_kept_through_a_scan(store), 0);
        let kept = pages_kept_through_a_scan(&[store, &["--policy", "frecency"]].concat());
        assert!(kept > 0);
    }
}

#[test]
fn a_purge_removes_one_url_or_all() {
    with_each_store(|site| {
        let paths = ["/", "/?q", "/a%20b?c=%2F", "//twice", "/kept"];
        for path in paths {
            site.assert_miss(path, "old");
        }
        for path in &paths[..4] {
            site.purge(path);
            site.assert_miss(path, "new");
        }
        site.assert_hit("/kept", "old");
        site.purge("");
        for path in paths {
            site.assert_miss(path, "newest");
        }
    });
}

#[test]
fn the_reserved_prefix_never_reaches_the_origin() {
    let site = Site::start(&[]);
    site.assert_miss("/_eldest-son", "kept");
    for (request, status) in [
        ("GET /_eldest/", 404),
        ("POST /_eldest/other/thing", 404),
        ("GET /_eldest/cache", 405),
        ("POST /_eldest/metrics", 405),
        ("DELETE /_eldest/cache?path=/a", 400),
    ] {
        assert_eq!(site.send(request, "").read().status(), status, "{request}");
    }
    site.assert_hit("/_eldest-son", "kept");
}
