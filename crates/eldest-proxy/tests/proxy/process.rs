//! Starting and stopping.

use crate::support::{Origin, Proxy, command};

#[test]
fn bad_arguments_are_refused_with_their_cause() {
    let taken = Origin::new();
    let (address, https) = (taken.authority(), format!("https://{}", taken.authority()));
    for (args, cause) in [
        (&[][..], "--origin"),
        (&["--origin", &https], "no TLS"),
        (&["--demo", "--origin", &taken.url()], "cannot be used with"),
        (&["--demo", "--max-size", "0"], "at least 1 byte"),
        (&["--demo", "--policy", "fifo"], "lru or frecency"),
        (&["--demo", "--ttl", "60"], "a number and a unit"),
        (&["--demo", "--disk", "unused"], "--disk-size"),
        (&["--demo", "--disk-size", "1M"], "--disk <DIR>"),
        (&["--demo"], "cannot listen on"),
    ] {
        // With the port taken, a wrongly accepted argument cannot leave a server running.
        let output = command().args(["--listen", &address]).args(args).output();
        let output = output.unwrap();
        let error = String::from_utf8(output.stderr).unwrap();
        assert!(!output.status.success() && error.contains(cause), "{error}");
    }
}

#[test]
fn the_default_address_is_loopback() {
    let help = command().arg("--help").output().unwrap().stdout;
    let help = String::from_utf8(help).unwrap();
    assert!(help.contains("[default: 127.0.0.1:8080]"), "{help}");
}

#[test]
fn the_demo_suggests_a_page_that_is_then_cached() {
    let forever = "500000000000years";
    let mut proxy = Proxy::start(&["--demo", "--ttl", forever, "--timeout", forever]);
    let advice: String = (0..3).map(|_| proxy.printed_line()).collect();
    assert!(advice.contains(&format!("curl -i http://{}/hello", proxy.address)));
    let page = "The origin took a second to make page number 1.\n";
    for label in ["MISS", "HIT"] {
        let response = proxy.get("/hello").read();
        assert_eq!(response.summary(), format!("200 {label} {page}"));
    }
}

#[cfg(unix)]
mod signals {
    use std::process::{Command, ExitStatus};

    use crate::support::{Site, disk_args, eventually};

    fn signal(site: &Site, name: &str) {
        let script = format!("kill -{name} {}", site.child.id());
        let status = Command::new("sh").args(["-c", &script]).status();
        assert!(status.unwrap().success());
    }

    fn exit_status(site: &mut Site) -> ExitStatus {
        eventually(|| site.proxy.child.try_wait().unwrap())
    }

    #[test]
    fn a_signal_closes_idle_connections_and_lets_requests_finish() {
        for name in ["INT", "TERM"] {
            let mut site = Site::start(&[]);
            let mut idle = site.get("/_eldest/metrics");
            idle.read();
            let mut client = site.get("/");
            let call = site.origin.call();
            signal(&site, name);
            idle.expect_close();
            call.ok("last");
            assert_eq!(client.read().summary(), "200 MISS last");
            assert_eq!(exit_status(&mut site).code(), Some(0));
        }
    }

    #[test]
    fn a_shutdown_waits_for_the_purge_of_an_abandoned_write() {
        let directory = tempfile::tempdir().unwrap();
        let mut site = Site::start(&disk_args(&directory));
        site.assert_miss("/", "old");
        let mut client = site.send("POST /", "");
        let call = site.origin.call();
        client.hang_up();
        signal(&site, "TERM");
        assert!(site.proxy.printed_line().starts_with("Stopping"));
        // Time for a proxy that does not wait to be gone.
        std::thread::sleep(std::time::Duration::from_millis(200));
        call.ok("done");
        assert_eq!(exit_status(&mut site).code(), Some(0));
        Site::before(site.origin, &disk_args(&directory)).assert_miss("/", "new");
    }

    #[test]
    fn a_second_signal_stops_at_once() {
        let mut site = Site::start(&["--timeout", "1h"]);
        let (_client, _call) = (site.get("/"), site.origin.call());
        signal(&site, "TERM");
        assert!(site.proxy.printed_line().starts_with("Stopping"));
        signal(&site, "INT");
        assert_eq!(exit_status(&mut site).code(), Some(1));
    }

    #[test]
    fn an_endless_response_does_not_hold_up_a_shutdown() {
        let mut site = Site::start(&["--timeout", "1s", "--max-body", "1"]);
        let _client = site.get("/");
        let mut call = site.origin.call();
        call.start_chunks();
        signal(&site, "TERM");
        let status = eventually(|| {
            let _ = call.try_send("1\nx\n");
            site.proxy.child.try_wait().unwrap()
        });
        assert_eq!(status.code(), Some(1));
    }
}
