//! `eldest disk`, run as a user would run it.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use eldest_disk::{DiskLruCache, TieredCache};
use serde_json::{Value, json};
use tempfile::TempDir;

const OKHTTP: &str = "libcore.io.DiskLruCache\n1\n201105\n2\n\n";
const GLIDE: &str = "libcore.io.DiskLruCache\n1\n1\n1\n\n";

fn directory(header: &str, records: &str, files: &[(&str, usize)]) -> TempDir {
    let dir = tempfile::tempdir().unwrap();
    fs::write(dir.path().join("journal"), [header, records].concat()).unwrap();
    for &(name, length) in files {
        fs::write(dir.path().join(name), vec![0; length]).unwrap();
    }
    dir
}

fn contents(dir: &Path) -> BTreeMap<PathBuf, Option<Vec<u8>>> {
    let paths = fs::read_dir(dir)
        .into_iter()
        .flatten()
        .map(|file| file.unwrap().path());
    paths
        .map(|path| (path.clone(), fs::read(path).ok()))
        .collect()
}

/// The exit status, standard output and standard error. Also checks that nothing was changed.
fn disk(args: &[&str], dir: impl AsRef<Path>) -> (i32, String, String) {
    let dir = dir.as_ref();
    let before = contents(dir);
    let output = Command::new(env!("CARGO_BIN_EXE_eldest"))
        .arg("disk")
        .args(args)
        .arg(dir)
        .output()
        .unwrap();
    assert_eq!(contents(dir), before);
    let [stdout, stderr] =
        [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    (output.status.code().unwrap(), stdout, stderr)
}

fn disk_json(subcommand: &str, dir: &TempDir) -> (i32, Value) {
    let (status, stdout, _) = disk(&[subcommand, "--json"], dir);
    (status, serde_json::from_str(&stdout).unwrap())
}

#[test]
fn ls_lists_the_least_recently_used_first() {
    let files = [("a.0", 1), ("a.1", 2000), ("b.0", 3), ("b.1", 0)];
    let dir = directory(OKHTTP, "CLEAN a 1 2000\nCLEAN b 3 0\nREAD a\n", &files);
    let summary = "2 entries, 2,004 bytes; app version 201105, value count 2\n";
    assert_eq!(
        disk(&["ls"], &dir),
        (0, "b\t3\t0\na\t1\t2000\n".into(), summary.into())
    );
    assert_eq!(
        disk(&["check"], &dir),
        (0, format!("ok: {summary}"), String::new())
    );
    let expected = json!({
        "app_version": 201105, "value_count": 2, "entry_count": 2, "size": 2004, "damaged": false,
        "entries": [{"key": "b", "lengths": [3, 0]}, {"key": "a", "lengths": [1, 2000]}],
    });
    assert_eq!(disk_json("ls", &dir), (0, expected));
}

#[test]
fn a_cache_in_use_is_not_damaged() {
    let dir = directory(GLIDE, "CLEAN a 1\n", &[("a.0", 1)]);
    let cache = DiskLruCache::open(&dir, 1, 1, 100).unwrap();
    let mut editor = cache.edit("b").unwrap().unwrap();
    editor.set(0, "under way").unwrap();
    let (status, stdout, _) = disk(&["check"], &dir);
    assert_eq!(
        stdout,
        "note: an edit of \"b\" is unfinished\nok: 1 entry, 1 byte; app version 1, value count 1\n"
    );
    assert_eq!(status, 0);
}

#[test]
fn check_reports_damage_and_ls_warns_of_it() {
    let dir = directory(
        GLIDE,
        "CLEAN a 1\n?\nCLEAN b 5\n",
        &[("a.0", 1), ("b.0", 4), ("c.0", 0)],
    );
    let (status, stdout, _) = disk(&["check"], &dir);
    let messages = [
        "line 7 of the journal is not a valid record",
        "value 0 of \"b\" has 4 bytes, but the journal says 5",
        "the file \"c.0\" belongs to no entry",
    ];
    let [line, length, stray] = messages;
    let verdict = "damaged: 1 entry, 1 byte; app version 1, value count 1";
    assert_eq!(
        (status, stdout),
        (
            3,
            format!("damage: {line}\ndamage: {length}\nnote: {stray}\n{verdict}\n")
        )
    );
    let expected = json!({
        "app_version": 1, "value_count": 1, "entry_count": 1, "size": 1, "damaged": true, "omitted": 0,
        "findings": [
            {"code": "bad_line", "damage": true, "message": line, "line": 7},
            {"code": "wrong_length", "damage": true, "message": length, "key": "b"},
            {"code": "stray_file", "damage": false, "message": stray, "file": "c.0"},
        ],
    });
    assert_eq!(disk_json("check", &dir), (3, expected));

    let (status, stdout, stderr) = disk(&["ls"], &dir);
    assert_eq!((status, &*stdout), (0, "a\t1\n"));
    assert!(stderr.contains("warning: the cache is damaged"), "{stderr}");
}

#[test]
fn check_verifies_the_checksums_of_a_tiered_cache() {
    let dir = tempfile::tempdir().unwrap();
    let cache = TieredCache::open(&dir, 1000, 1000).unwrap();
    cache.put("a", "first").unwrap();
    cache.put("b", "other").unwrap();
    let ok = "note: 2 checksums verified\nok: 2 entries, 46 bytes; app version 1, value count 2\n";
    assert_eq!(disk(&["check"], &dir), (0, ok.into(), String::new()));

    let key = &disk_json("ls", &dir).1["entries"][0]["key"];
    let value = dir.path().join(format!("{}.1", key.as_str().unwrap()));
    fs::write(value, "firsT").unwrap();
    let (status, report) = disk_json("check", &dir);
    assert_eq!((status, &report["verified"]), (3, &json!(1)));
    let message = format!("the entry {key} does not match its checksum");
    let finding = json!({"code": "bad_checksum", "damage": true, "message": message, "key": key});
    assert_eq!(report["findings"], json!([finding]));
}

#[test]
fn a_damaged_header_has_no_app_version() {
    let (status, report) = disk_json("check", &directory("libcore", "", &[]));
    assert_eq!((status, &report["app_version"]), (3, &Value::Null));
    assert_eq!(report["findings"][0]["code"], "bad_header");
}

#[test]
fn a_flood_of_findings_is_cut_short() {
    let (_, stdout, _) = disk(&["check"], directory(GLIDE, &"?\n".repeat(3000), &[]));
    assert_eq!(stdout.lines().nth(1000), Some("and 2,000 more findings"));
}

#[test]
#[cfg(unix)]
fn keys_stay_text() {
    let key = "\x1b[2J\u{9b}\t\u{202e}";
    let dir = directory(
        GLIDE,
        &format!("CLEAN {key} 0\nDIRTY x{key}\n"),
        &[(&format!("{key}.0"), 0)],
    );
    for args in [
        &["ls"][..],
        &["ls", "--json"],
        &["check"],
        &["check", "--json"],
    ] {
        let (_, stdout, _) = disk(args, &dir);
        assert!(
            stdout.contains("[2J") && stdout.is_ascii() && !stdout.contains('\x1b'),
            "{stdout:?}"
        );
    }
    assert_eq!(disk_json("ls", &dir).1["entries"][0]["key"], key);
}

#[test]
fn what_is_not_a_cache_is_an_error_that_names_the_path() {
    let (empty, diary) = (
        tempfile::tempdir().unwrap(),
        directory("Dear diary,\n", "", &[]),
    );
    let cases = [
        (empty.path().join("absent"), "absent\": "),
        (empty.path().to_owned(), "journal\": "),
        (
            diary.path().to_owned(),
            "journal\" is not a DiskLruCache journal",
        ),
    ];
    for (dir, cause) in &cases {
        for subcommand in ["ls", "check"] {
            let (status, stdout, stderr) = disk(&[subcommand], dir);
            assert_eq!((status, &*stdout), (1, ""));
            assert!(
                stderr.starts_with("error: ") && stderr.contains(cause),
                "{stderr}"
            );
        }
    }
}

#[test]
fn a_packed_store_is_listed_by_its_own_keys_and_checked() {
    let dir = tempfile::tempdir().unwrap();
    let builder = TieredCache::builder(&dir, 1 << 20, 1 << 20);
    let cache = builder.packed().open().unwrap();
    for (key, value) in [("removed", "x"), ("/a b", "first"), ("/c", "second")] {
        cache.put(key, value).unwrap();
    }
    cache.remove("removed").unwrap();
    assert_eq!(disk(&["ls"], &dir).1, "/a b\t5\n/c\t6\n");
    let (status, found) = disk_json("check", &dir);
    assert_eq!((status, &found["verified"]), (0, &json!(2)));

    let name = "0000000000000000.seg";
    let mut bytes = fs::read(dir.path().join(name)).unwrap();
    *bytes.last_mut().unwrap() ^= 1;
    fs::write(dir.path().join(name), bytes).unwrap();
    let (status, found) = disk_json("check", &dir);
    assert_eq!((status, &found["verified"]), (3, &json!(1)));
    assert_eq!(found["findings"][0]["code"], "bad_record");
    assert_eq!(found["findings"][0]["file"], name);
}
