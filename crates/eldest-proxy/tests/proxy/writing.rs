//! Unsafe methods, and what they purge.

use crate::support::{Site, eventually, with_each_store};
use crate::wire::{Message, Wire};

#[test]
fn unsafe_methods_pass_through_and_purge() {
    with_each_store(|site| {
        site.assert_miss("/", "first");
        for method in ["POST", "PUT", "PATCH", "DELETE", "MOVE"] {
            let mut client = site.send(&format!("{method} /"), "Content-Length: 4\n");
            client.send("data");
            let (seen, call) = site.origin.take();
            assert_eq!(seen.first_line, format!("{method} / HTTP/1.1"));
            assert_eq!(seen.body, "data");
            call.ok("done");
            assert_eq!(client.read().summary(), "200 MISS done");
            site.assert_miss("/", method);
        }
    });
}

#[test]
fn a_write_purges_even_if_its_client_hangs_up() {
    let site = Site::start(&[]);
    site.assert_miss("/", "old");
    let mut client = site.send("POST /", "");
    let call = site.origin.call();
    client.hang_up();
    call.ok("done");
    eventually(|| (site.metric("memory_entries") == 0).then_some(()));
    site.assert_miss("/", "new");
}

#[test]
fn a_write_purges_the_locations_that_its_response_names() {
    with_each_store(|site| {
        let origin = site.origin.authority();
        for (location, path) in [
            ("/a?b", "/a?b"),
            ("new", "/list/new"),
            ("../up/./here#part", "/up/here"),
            ("?page=2", "/list/add?page=2"),
            ("/a,b|c?ids[]=1&q='%2f'", "/a,b|c?ids[]=1&q='%2f'"),
            (&format!("http://{origin}/full"), "/full"),
            (&format!("//{origin}?bare"), "/?bare"),
            ("HTTP://Proxy.Test:80/public", "/public"),
        ] {
            site.assert_miss(path, "old");
            for (method, status, header) in [
                ("POST", 303, "Location:"),
                ("PUT", 200, "Content-Location:"),
                ("DELETE", 201, "Connection: location\nLocation:"),
                ("PATCH", 200, "Location: /other\nContent-Location:"),
            ] {
                let mut client = site.send(&format!("{method} /list/add?x[]=1"), "");
                let headers = format!("{header} {location}\n");
                site.origin.call().reply(status, &headers, "");
                assert_eq!(client.read().status(), status);
                site.assert_miss(path, method);
            }
        }
    });
}

#[test]
fn another_sites_location_or_a_safe_method_purges_nothing() {
    let site = Site::start(&[]);
    site.assert_miss("/kept", "kept");
    for (request, location) in [
        ("POST /", "http://other.test/kept"),
        ("POST /", "//proxy.test:81/kept"),
        ("POST /", "https://proxy.test/kept"),
        ("POST /", "http://proxy.test@other.test/kept"),
        ("POST /", "mailto:/kept"),
        ("POST /", "http://[/kept"),
        ("GET /", "/kept"),
        ("OPTIONS /", "/kept"),
    ] {
        let mut client = site.send(request, "");
        let header = format!("Location: {location}\n");
        site.origin.call().reply(303, &header, "");
        assert_eq!(client.read().header("location"), Some(location));
        site.assert_hit("/kept", "kept");
    }
}

const CHUNKED: &str = "Transfer-Encoding: chunked\n\n1\na\n";
const DECLARED: &str = "Content-Length: 2\n\na";

/// Starts the response to a write, and refills both of its URLs. Returns the client's end, the
/// head that it read, and the origin's end.
fn refill_during_a_write(site: &Site, framing: &str) -> (Wire, Message, Wire) {
    let mut client = site.send("POST /", "");
    let mut call = site.origin.call();
    call.send(&format!(
        "HTTP/1.1 200 OK\nConnection: close\nLocation: /named\n{framing}"
    ));
    let head = client.head();
    for path in ["/", "/named"] {
        site.assert_miss(path, "old");
    }
    (client, head, call)
}

#[test]
fn a_write_purges_again_before_its_client_sees_the_end() {
    with_each_store(|site| {
        for (framing, end, body) in [
            (CHUNKED, "0\n\n", Some("a")),
            (DECLARED, "b", Some("ab")),
            ("\na", "b", Some("ab")),
            (CHUNKED, "", None),
            (DECLARED, "", None),
        ] {
            let (mut client, head, mut call) = refill_during_a_write(&site, framing);
            call.send(end);
            drop(call);
            assert_eq!(client.body(&head).as_deref(), body);
            for path in ["/named", "/"] {
                site.assert_miss(path, "new");
            }
        }
    });
}

#[test]
fn a_write_purges_again_at_its_end_though_the_client_has_gone() {
    let site = Site::start(&[]);
    let (mut client, _, mut call) = refill_during_a_write(&site, CHUNKED);
    client.chunk();
    client.hang_up();
    call.send_chunk("b");
    site.assert_hit("/", "old");
    call.send_chunk("");
    eventually(|| (site.metric("memory_entries") == 0).then_some(()));
}

#[test]
fn an_endless_response_to_an_abandoned_write_is_dropped_and_purges() {
    let site = Site::start(&["--timeout", "2s"]);
    let (client, _, mut call) = refill_during_a_write(&site, CHUNKED);
    drop(client);
    eventually(|| call.try_send("1\nx\n").err());
    eventually(|| (site.metric("memory_entries") == 0).then_some(()));
}
