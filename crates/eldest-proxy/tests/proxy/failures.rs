//! Origins that are dead, slow or broken.

use std::net::TcpListener;
use std::thread;
use std::time::Duration;

use crate::support::{Proxy, Site, eventually};

#[test]
fn a_dead_origin_gives_502() {
    // Bound and not listening, so that no other test can be given the port.
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let origin = format!("http://{}", socket.local_addr().unwrap());
    let proxy = Proxy::start(&["--origin", &origin]);
    for request in ["GET /", "POST /"] {
        let response = proxy.send(request, "").read();
        assert_eq!(response.status(), 502);
        assert!(response.body.contains("refused"), "{response:?}");
    }
    assert_eq!(proxy.metric("memory_entries"), 0);
    assert_eq!(proxy.metric("responses_total{outcome=\"error\"}"), 2);
}

#[test]
fn an_origin_that_stalls_gives_504() {
    let site = Site::start(&["--timeout", "1s"]);
    let stalled = ["", "HTTP/1.1 200 OK\nContent-Length: 9\n\nhalf"].map(|sent| {
        let client = site.get(&format!("/{}", sent.len()));
        let mut call = site.origin.call();
        call.send(sent);
        (client, call)
    });
    for (mut client, mut call) in stalled {
        assert_eq!(client.read().status(), 504);
        call.expect_close();
    }
    site.assert_miss("/0", "back");
    assert_eq!(site.metric("memory_entries"), 1);
}

#[test]
fn a_broken_response_gives_502_and_is_not_cached() {
    let site = Site::start(&[]);
    for sent in [
        "not HTTP\n\n",
        "HTTP/1.1 200 OK\nContent-",
        "HTTP/1.1 200 OK\nContent-Length: 9\n\nhalf",
        "HTTP/1.1 200 OK\nTransfer-Encoding: chunked\n\n4\nhalf\n",
        "HTTP/1.1 200 OK\nTransfer-Encoding: gzip, chunked\n\n0\n\n",
    ] {
        let mut client = site.get("/");
        site.origin.call().send(sent);
        assert_eq!(client.read().status(), 502, "{sent}");
    }
    site.assert_miss("/", "whole");
}

#[test]
fn a_body_that_only_a_hang_up_ends_is_not_cached() {
    let site = Site::start(&[]);
    let mut client = site.get("/");
    site.origin.call().send("HTTP/1.0 200 OK\n\nperhaps half");
    assert_eq!(client.read().summary(), "200 MISS perhaps half");
    site.assert_miss("/", "whole");
}

#[test]
fn a_stream_that_stalls_or_is_cut_does_not_look_whole() {
    let site = Site::start(&["--max-body", "1", "--timeout", "1s"]);
    for is_cut in [true, false] {
        let mut client = site.get("/");
        let mut call = site.origin.call();
        call.start_chunks();
        call.send_chunk("half");
        let head = client.head();
        let _kept_open = (!is_cut).then_some(call);
        assert_eq!(head.status(), 200);
        assert_eq!(client.body(&head), None);
    }
}

#[test]
fn transfers_that_keep_moving_outlast_the_timeout() {
    let site = Site::start(&["--timeout", "2s"]);
    let mut download = site.get("/down");
    let mut call = site.origin.call();
    call.start_chunks();
    let mut upload = site.send("PUT /up", "Transfer-Encoding: chunked\n");
    for _ in 0..25 {
        call.send_chunk("x");
        upload.send_chunk("x");
        thread::sleep(Duration::from_millis(100));
    }
    let head = download.head();
    call.send_chunk("");
    upload.send_chunk("");
    let (seen, call) = site.origin.take();
    call.ok(&seen.body);
    assert_eq!(upload.read().body, "x".repeat(25));
    assert_eq!(download.body(&head).unwrap(), "x".repeat(25));
    assert_eq!(site.metric("memory_entries"), 0, "it took too long to keep");
}

#[test]
fn a_proxy_that_is_its_own_origin_says_so() {
    // Another test may be given the port between the two binds.
    let proxy = eventually(|| {
        let free = TcpListener::bind("127.0.0.1:0").unwrap().local_addr();
        let address = free.unwrap().to_string();
        Proxy::try_start(&address, &["--origin", &format!("http://{address}")])
    });
    for request in ["GET /", "POST /"] {
        assert_eq!(proxy.send(request, "").read().status(), 508);
    }
}
