//! Where requests go, and which headers go with them.

use crate::support::{Origin, Proxy, Site};

#[test]
fn no_request_target_leads_off_the_origin() {
    let (site, other) = (Site::start(&[]), Origin::new());
    let host = other.authority();
    for (target, expected) in [
        (format!("http://{host}/a?b"), "/a?b".to_owned()),
        (format!("http://{host}?b"), "/?b".to_owned()),
        (format!("https://{host}"), "/".to_owned()),
        (format!("//{host}/a"), format!("//{host}/a")),
        (format!("/@{host}/../a"), format!("/@{host}/../a")),
    ] {
        let mut client = site.get(&target);
        let (seen, call) = site.origin.take();
        assert_eq!(seen.first_line, format!("GET {expected} HTTP/1.1"));
        assert_eq!(seen.header("host"), Some(&*site.origin.authority()));
        call.ok("ours");
        assert_eq!(client.read().summary(), "200 MISS ours");
        site.assert_hit(&expected, "ours");
    }
    for request in [
        format!("CONNECT {host}"),
        format!("GET {host}"),
        "OPTIONS *".to_owned(),
    ] {
        assert_eq!(site.send(&request, "").read().status(), 400, "{request}");
    }
    site.origin.assert_not_called();
    other.assert_not_called();
}

#[test]
fn a_redirect_is_relayed_and_not_followed() {
    let (site, other) = (Site::start(&[]), Origin::new());
    let mut client = site.get("/");
    let location = format!("Location: {}\n", other.url());
    site.origin.call().reply(302, &location, "");
    let response = client.read();
    assert_eq!(response.status(), 302);
    assert_eq!(response.header("location"), Some(&*other.url()));
    other.assert_not_called();
}

#[test]
fn hop_by_hop_headers_stop_at_the_proxy_in_both_directions() {
    let site = Site::start(&[]);
    let headers = "Connection: X-Hop, not a name\nX-Hop: 1\nKeep-Alive: timeout=5\nTE: trailers\n\
                   Upgrade: websocket\nProxy-Authorization: Basic YQ==\nX-End: 1\n";
    for request in ["GET /", "POST /"] {
        let mut client = site.send(request, headers);
        let (seen, call) = site.origin.take();
        call.reply(200, headers, "");
        for message in [seen, client.read()] {
            assert_eq!(message.header("x-end"), Some("1"));
            for name in "connection x-hop keep-alive te upgrade proxy-authorization".split(' ') {
                assert_eq!(message.header(name), None, "{message:?}");
            }
        }
    }
}

#[test]
fn a_client_cannot_claim_to_have_been_forwarded() {
    let site = Site::start(&[]);
    let headers = "X-Forwarded-Host: other.test\nForwarded: host=other.test\n";
    let _client = site.send("GET /", headers);
    let (seen, _call) = site.origin.take();
    assert_eq!(seen.header("x-forwarded-host"), None);
    assert_eq!(seen.header("forwarded"), None);
}

#[test]
fn a_length_beside_chunks_is_ignored() {
    let site = Site::start(&[]);
    let framing = "Content-Length: 1\nTransfer-Encoding: chunked\n";
    let mut client = site.send("GET /", framing);
    client.send("5\nquery\n0\n\n");
    let (seen, mut call) = site.origin.take();
    assert_eq!(seen.body, "query");
    assert_eq!(seen.header("content-length"), None);
    call.send(&format!("HTTP/1.1 200 OK\n{framing}\n5\nreply\n0\n\n"));
    assert_eq!(client.read().summary(), "200 MISS reply");
    assert_eq!(site.metric("memory_entries"), 0, "the GET had a body");
}

#[test]
fn head_passes_through_with_its_length_and_leaves_the_entry() {
    let site = Site::start(&[]);
    site.assert_miss("/", "whole");
    for (header, length) in [("Content-Length: 5\n", Some("5")), ("", None)] {
        let mut client = site.send("HEAD /", "");
        let response = format!("HTTP/1.1 200 OK\nConnection: close\n{header}\n");
        site.origin.call().send(&response);
        assert_eq!(client.head().header("content-length"), length);
    }
    site.assert_hit("/", "whole");
}

#[test]
fn one_proxy_can_stand_behind_another() {
    let site = Site::start(&[]);
    let front = Proxy::start(&["--origin", &format!("http://{}", site.address)]);
    let mut client = front.get("/");
    site.origin.call().ok("far");
    assert_eq!(client.read().summary(), "200 MISS far");
}
