//! An origin that closes idle connections just as they are reused.

use crate::support::{Site, eventually};
use crate::wire::Wire;

const KEEP_ALIVE: &str = "HTTP/1.1 204 No Content\n\n";

/// Leaves `count` idle connections in the proxy's pool, and returns the origin's ends.
fn idle_connections(site: &Site, count: usize) -> Vec<Wire> {
    let clients: Vec<_> = (0..count).map(|_| site.send("OPTIONS /", "")).collect();
    let mut calls: Vec<_> = (0..count).map(|_| site.origin.call()).collect();
    calls.iter_mut().for_each(|call| call.send(KEEP_ALIVE));
    for mut client in clients {
        assert_eq!(client.read().status(), 204);
    }
    calls
}

/// Sends a request, and returns its client and the idle connection on which it arrived.
fn reuse(site: &Site, idle: &mut Vec<Wire>, request: &str, headers: &str) -> (Wire, Wire) {
    let client = site.send(request, headers);
    let index = eventually(|| idle.iter().position(Wire::has_input));
    (client, idle.remove(index))
}

#[test]
fn an_idempotent_request_without_a_body_is_sent_again_on_a_new_connection() {
    for (request, headers) in [
        ("GET /a?b", ""),
        ("GET /", "Cookie: id=1\n"),
        ("HEAD /", ""),
        ("DELETE /", ""),
        ("PUT /", "Content-Length: 0\n"),
    ] {
        // Closing with the request unread sends a reset.
        for is_reset in [false, true] {
            let site = Site::start(&[]);
            let mut idle = idle_connections(&site, 2);
            let headers = format!("X-Mine: 1\n{headers}");
            let (mut client, mut call) = reuse(&site, &mut idle, request, &headers);
            if !is_reset {
                call.read();
            }
            drop(call);
            let (seen, call) = site.origin.take();
            assert_eq!(seen.first_line, format!("{request} HTTP/1.1"));
            assert_eq!(seen.header("x-mine"), Some("1"));
            call.ok("");
            assert_eq!(client.read().status(), 200);
        }
    }
}

#[test]
fn a_request_is_sent_again_only_once() {
    let site = Site::start(&[]);
    let (mut client, call) = reuse(&site, &mut idle_connections(&site, 1), "GET /", "");
    drop(call);
    drop(site.origin.call());
    assert_eq!(client.read().status(), 502);
    site.origin.assert_not_called();
}

#[test]
fn nothing_else_is_sent_again() {
    for (request, body, sent) in [
        ("POST /", "", ""),
        ("PATCH /", "", ""),
        ("PUT /", "data", ""),
        ("GET /", "data", ""),
        ("GET /", "", "not HTTP\n\n"),
        ("GET /", "", "HTTP/1.1 200 OK\nContent-Length: 9\n\nhalf"),
    ] {
        let site = Site::start(&[]);
        let length = format!("Content-Length: {}\n", body.len());
        let mut idle = idle_connections(&site, 1);
        let mut client = site.send(request, &length);
        client.send(body);
        assert_eq!(idle[0].read().body, body);
        idle.remove(0).send(sent);
        assert_eq!(client.read().status(), 502, "{request} {sent}");
        site.origin.assert_not_called();
    }
}
