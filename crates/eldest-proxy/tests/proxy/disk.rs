//! `--disk`: what survives the process.

use std::thread;
use std::time::Duration;

use eldest_disk::TieredCache;
use tempfile::{TempDir, tempdir};

use crate::support::{Origin, Site, command, disk_args};

fn kill_and_restart(Site { proxy, origin }: Site, directory: &TempDir) -> Site {
    drop(proxy);
    Site::before(origin, &disk_args(directory))
}

#[test]
fn after_a_kill_it_serves_from_disk_without_asking_the_origin() {
    let directory = tempdir().unwrap();
    let site = Site::start(&disk_args(&directory));
    let mut client = site.get("/a?b");
    site.origin.call().reply(200, "ETag: \"1\"\n", "kept");
    assert_eq!(client.read().summary(), "200 MISS kept");

    let site = kill_and_restart(site, &directory);
    site.assert_hit("/a?b", "kept");
    assert_eq!(site.get("/a?b").read().header("etag"), Some("\"1\""));
    assert_eq!(site.metric("disk_hits_total"), 1);
}

#[test]
fn purged_private_and_overtaken_responses_do_not_come_back() {
    let directory = tempdir().unwrap();
    let site = Site::start(&disk_args(&directory));
    site.assert_miss("/purged", "old");
    site.purge("/purged");
    for (path, headers) in [("/private", "Set-Cookie: id=1\n"), ("/overtaken", "")] {
        let mut client = site.get(path);
        let call = site.origin.call();
        site.purge("/overtaken");
        call.reply(200, headers, "old");
        assert_eq!(client.read().summary(), "200 MISS old");
    }

    let site = kill_and_restart(site, &directory);
    for path in ["/purged", "/private", "/overtaken"] {
        site.assert_miss(path, "new");
    }
}

#[test]
fn a_restart_does_not_renew_an_entry() {
    let directory = tempdir().unwrap();
    let site = Site::start(&[&disk_args(&directory)[..], &["--ttl", "300ms"]].concat());
    site.assert_miss("/", "old");
    let site = kill_and_restart(site, &directory);
    thread::sleep(Duration::from_millis(300));
    site.assert_miss("/", "new");
}

#[test]
fn another_origin_does_not_inherit_the_entries() {
    let directory = tempdir().unwrap();
    let first = Site::start(&disk_args(&directory));
    first.assert_miss("/", "first");
    drop(first.proxy);
    Site::start(&disk_args(&directory)).assert_miss("/", "second");
}

#[test]
fn a_stored_version_1_is_served_and_an_unknown_one_is_replaced() {
    let (directory, origin) = (tempdir().unwrap(), Origin::new());
    let cache = TieredCache::open(directory.path(), 1 << 20, 1 << 20).unwrap();
    for version in [1, 2] {
        let entry = [&[version][..], &[0; 8], &[1; 8], b"etag:1\n\nstored"].concat();
        let key = format!("{}/v?{version}", origin.url());
        cache.put(&key, entry).unwrap();
    }
    drop(cache);

    let site = Site::before(origin, &disk_args(&directory));
    site.assert_hit("/v?1", "stored");
    site.assert_miss("/v?2", "relayed");
    site.assert_miss("/v?2", "cached");
    site.assert_hit("/v?2", "cached");
}

#[test]
fn a_new_directory_is_packed_and_an_existing_one_keeps_its_layout() {
    for exists in [false, true] {
        let directory = tempdir().unwrap();
        if exists {
            TieredCache::open(directory.path(), 1, 1).unwrap();
        }
        let site = Site::start(&disk_args(&directory));
        site.assert_miss("/", "kept");
        kill_and_restart(site, &directory).assert_hit("/", "kept");
        let found = eldest_disk::inspect(&directory).unwrap();
        assert_eq!(found.value_count, Some(if exists { 2 } else { 1 }));
    }
}

#[test]
fn a_directory_that_cannot_be_used_is_named() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let path = file.path().to_str().unwrap();
    let args = ["--demo", "--listen=127.0.0.1:0", "--disk-size=1M", "--disk"];
    let output = command().args(args).arg(path).output().unwrap();
    let error = String::from_utf8(output.stderr).unwrap();
    assert!(!output.status.success() && error.contains(path), "{error}");
}
