//! What is on disk, and directories from past releases, which every later release must open.

use std::fs;
use std::path::Path;
use std::time::SystemTime;

use super::*;
use crate::{DiskLruCache, Finding, verify};

/// 2023-11-14 22:13:20 UTC.
const WRITTEN_AT: Duration = Duration::from_secs(1_700_000_000);
const HOUR: Duration = Duration::from_secs(3600);

fn open_at(dir: &Path, now: Duration) -> TieredCache {
    let clock = ManualClock::new();
    clock.advance(now);
    let options = TieredCache::builder(dir, LARGE_SIZE, LARGE_SIZE).clock(clock);
    options.open().unwrap()
}

/// The same entries in each version of the format. Never change a fixture.
const FIXTURES: [&str; 2] = ["tiered-0.1.0", "tiered-v2"];

fn copy_of(fixture: &str) -> tempfile::TempDir {
    let fixtures = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures");
    let copy = tempfile::tempdir().unwrap();
    for file in fs::read_dir(fixtures.join(fixture)).unwrap() {
        let file = file.unwrap();
        fs::copy(file.path(), copy.path().join(file.file_name())).unwrap();
    }
    copy
}

#[test]
fn the_directory_of_every_version_opens() {
    for dir in FIXTURES.map(copy_of) {
        let cache = open_at(dir.path(), WRITTEN_AT + HOUR - Duration::from_nanos(1));
        assert_eq!(cache.get("abc").unwrap(), "for ever");
        assert_eq!(
            cache.get("/café?q=1 2").unwrap(),
            &b"\0\xff for an hour"[..]
        );
        assert_eq!(cache.get("").unwrap(), "");
        assert_eq!(cache.get("removed"), None);
        drop(cache);
        let cache = open_at(dir.path(), WRITTEN_AT + HOUR);
        assert_eq!(cache.get("/café?q=1 2"), None);
        assert_eq!(cache.get("abc").unwrap(), "for ever");
        assert_eq!(cache.stats().disk_errors, 0);
    }
}

#[test]
fn only_entries_with_checksums_count_as_verified() {
    for (dir, with_checksums) in FIXTURES.map(copy_of).into_iter().zip([1, 4]) {
        open_at(dir.path(), WRITTEN_AT).put("new", "v").unwrap();
        let found = verify(&dir).unwrap();
        assert_eq!(found.report.findings(), []);
        assert_eq!(
            (found.entries.len(), found.verified),
            (4, Some(with_checksums))
        );
    }
}

#[test]
fn verifying_finds_any_flipped_bit_even_in_the_only_entry() {
    let dir = tempfile::tempdir().unwrap();
    open_at(dir.path(), WRITTEN_AT).put("k", "value").unwrap();
    for index in 0..2 {
        let file = dir.path().join(format!("{}.{index}", disk_key("k")));
        let sound = fs::read(&file).unwrap();
        for bit in 0..8 * sound.len() {
            let mut bytes = sound.clone();
            bytes[bit / 8] ^= 1 << (bit % 8);
            fs::write(&file, bytes).unwrap();
            let found = verify(&dir).unwrap();
            let key = disk_key("k");
            assert_eq!(found.report.findings(), [Finding::BadChecksum { key }]);
            assert_eq!((found.entries.len(), found.verified), (0, Some(0)));
        }
        fs::write(&file, sound).unwrap();
    }
}

#[test]
fn this_release_writes_the_same_files() {
    let dir = tempfile::tempdir().unwrap();
    let cache = open_at(dir.path(), WRITTEN_AT);
    cache.put("abc", "for ever").unwrap();
    (cache.put_with_ttl("/café?q=1 2", &b"\0\xff for an hour"[..], HOUR)).unwrap();
    cache.put("removed", "x").unwrap();
    cache.get_with("", Bytes::new);
    cache.remove("removed").unwrap();
    drop(cache);
    let fixture = copy_of("tiered-v2");
    for file in fs::read_dir(&fixture).unwrap().map(Result::unwrap) {
        let written = fs::read(dir.path().join(file.file_name())).unwrap();
        assert_eq!(written, fs::read(file.path()).unwrap(), "{file:?}");
    }
}

#[test]
fn an_entry_is_named_by_sha_256_and_has_a_wall_clock_deadline() {
    let dir = tempfile::tempdir().unwrap();
    let cache = TieredCache::open(dir.path(), LARGE_SIZE, LARGE_SIZE).unwrap();
    let in_an_hour = || (SystemTime::UNIX_EPOCH.elapsed().unwrap() + HOUR).as_nanos();
    let earliest = in_an_hour();
    cache.put_with_ttl("abc", "bytes", HOUR).unwrap();
    let latest = in_an_hour();

    // The digest of "abc" in FIPS 180.
    let name = "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad";
    let value = |index| fs::read(dir.path().join(format!("{name}.{index}"))).unwrap();
    let header = value(0);
    assert_eq!((header[0], &header[17..]), (2, &b"abc"[..]));
    let deadline = u64::from_le_bytes(header[1..9].try_into().unwrap());
    assert!((earliest..=latest).contains(&deadline.into()));
    assert_eq!(value(1), b"bytes");
}

#[test]
fn an_entry_of_another_format_or_key_is_a_miss_and_is_removed() {
    let header = |version: u8, key: &str| [&[version][..], &[0xff; 8], key.as_bytes()].concat();
    let cases = [
        (header(1, "k"), Some("body")),
        (header(2, "k"), None),
        (header(2, "checksumk"), None),
        (header(3, "k"), None),
        (header(1, "j"), None),
        (header(1, "kk"), None),
        (vec![0; 10], None),
        (Vec::new(), None),
    ];
    for (header, expected) in cases {
        let env = TestEnv::default();
        let disk = DiskLruCache::builder("/cache", 1, 2, LARGE_SIZE).file_system(env.fs.clone());
        let mut editor = disk.open().unwrap().edit(&disk_key("k")).unwrap().unwrap();
        editor.set(0, header).unwrap();
        editor.set(1, "body").unwrap();
        editor.commit().unwrap();

        let cache = env.open();
        assert_eq!(text(&cache, "k").as_deref(), expected);
        let stats = cache.stats();
        assert_eq!(stats.disk_len, u64::from(expected.is_some()));
        assert_eq!(stats.disk_errors, u64::from(expected.is_none()));
    }
}

/// The entries of the fixture "tiered-v3" have the tags "all" and their key's first letter.
fn open_tagged_at(dir: &Path, now: Duration) -> TieredCache {
    let clock = ManualClock::new();
    clock.advance(now);
    let options = TieredCache::builder(dir, LARGE_SIZE, LARGE_SIZE).clock(clock);
    let options = options.tags_of(|key, _| ["all".to_owned(), key[..1].to_owned()]);
    options.refresh_after(HOUR).open().unwrap()
}

#[test]
fn ages_and_removed_tags_of_every_version_open() {
    for (age, is_stale) in [(HOUR - Duration::from_nanos(1), false), (HOUR, true)] {
        // Each copy of the log will do.
        for lost in [None, Some("removed-tags"), Some("removed-tags.bak")] {
            let dir = copy_of("tiered-v3");
            lost.inspect(|name| fs::remove_file(dir.path().join(name)).unwrap());
            assert_eq!(verify(&dir).unwrap().verified, Some(4));
            let cache = open_tagged_at(dir.path(), WRITTEN_AT + age);
            assert_eq!(cache.get("removed by its tag"), None);
            // It is older than the log, so any removal by an earlier process may have meant it.
            assert_eq!(cache.get("without tags"), None);
            for key in ["kept", "rewritten after the removal"] {
                let found = cache.lookup(key).or_try_load(|| Err(())).unwrap();
                assert_eq!((found.value, found.is_stale), (key.into(), is_stale));
            }
            assert_eq!(cache.stats().disk_errors, 0);
        }
    }
}

#[test]
fn an_entry_with_an_age_alone_opens() {
    let dir = copy_of("tiered-v3-age");
    for (age, is_stale) in [(HOUR - Duration::from_nanos(1), false), (HOUR, true)] {
        let found = open_tagged_at(dir.path(), WRITTEN_AT + age)
            .lookup("k")
            .or_try_load(|| Err(()));
        assert_eq!(
            found.map(|it| (it.value, it.is_stale)),
            Ok(("v".into(), is_stale))
        );
    }
}

#[test]
fn every_version_moves_to_the_packed_store_with_its_deadlines_ages_and_removed_tags() {
    let migrated = |fixture| {
        let dir = copy_of(fixture);
        let len = verify(&dir).unwrap().entries.len();
        // By a cache that has neither refresh nor tags.
        let options = TieredCache::builder(dir.path(), LARGE_SIZE, LARGE_SIZE);
        assert_eq!(options.packed().open().unwrap().stats().disk_errors, 0);
        assert_eq!(verify(&dir).unwrap().verified, Some(len as u64));
        assert!(dir.path().join("journal.packed").exists());
        dir
    };
    for (age, is_due) in [(HOUR - Duration::from_nanos(1), false), (HOUR, true)] {
        for dir in FIXTURES.map(migrated) {
            let cache = open_at(dir.path(), WRITTEN_AT + age);
            assert_eq!(cache.get("/café?q=1 2").is_none(), is_due);
            let found = ["abc", "", "removed"].map(|key| cache.get(key));
            assert_eq!(found, [Some("for ever".into()), Some("".into()), None]);
        }
        let dirs = ["tiered-v3", "tiered-v3-age"].map(migrated);
        let [tagged, aged] = dirs
            .each_ref()
            .map(|dir| open_tagged_at(dir.path(), WRITTEN_AT + age));
        assert_eq!(tagged.get("removed by its tag"), None);
        for (cache, key) in [
            (&tagged, "kept"),
            (&tagged, "rewritten after the removal"),
            (&aged, "k"),
        ] {
            let found = cache.lookup(key).or_try_load(|| Err(())).unwrap();
            assert_eq!(found.is_stale, is_due);
        }
    }
}
