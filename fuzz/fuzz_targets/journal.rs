//! Opens any bytes as a journal, beside a few real values. From the repository's root:
//!
//! `cargo +nightly fuzz run -s none journal -- -dict=fuzz/journal.dict -max_total_time=180`

#![no_main]

use std::fs;
use std::path::Path;

use eldest_disk::{DiskLruCache, Error, inspect};

const HEADER: &[u8] = b"libcore.io.DiskLruCache\n1\n1\n2\n\n";
const OUTSIDE: [&str; 2] = ["outside.0", "outside.1"];

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    // The first byte chooses whether the rest follows a sound header.
    let Some((first, rest)) = input.split_first() else {
        return;
    };
    let journal = [if first % 2 == 0 { HEADER } else { b"" }, rest].concat();

    let parent = tempfile::tempdir().unwrap();
    let dir = parent.path().join("cache");
    fs::create_dir(&dir).unwrap();
    fs::write(dir.join("journal"), &journal).unwrap();
    for key in ["a", "b", "A.b", "../outside"] {
        for index in 0..2 {
            fs::write(dir.join(format!("{key}.{index}")), format!("{key}{index}")).unwrap();
        }
    }

    check(&dir, &journal);
    assert!(OUTSIDE.iter().all(|name| parent.path().join(name).exists()));
});

fn check(dir: &Path, journal: &[u8]) {
    let inspected = inspect(dir);
    assert_eq!(fs::read(dir.join("journal")).unwrap(), journal);
    let cache = match DiskLruCache::open(dir, 1, 2, 1000) {
        Err(Error::NotAJournal { .. }) => {
            assert!(inspected.is_err());
            return assert_eq!(fs::read(dir.join("journal")).unwrap(), journal);
        }
        opened => opened.unwrap(),
    };

    // Only real values are served, and exactly those that inspection listed.
    let (mut keys, mut size) = (Vec::new(), 0);
    for mut snapshot in cache.iter().map(Result::unwrap) {
        let key = snapshot.key().to_owned();
        assert!(!key.contains('/'));
        for index in 0..2 {
            assert_eq!(
                snapshot.read(index).unwrap(),
                format!("{key}{index}").as_bytes()
            );
            size += snapshot.length(index);
        }
        keys.push(key);
    }
    assert_eq!(cache.size(), size);
    let inspected = inspected.unwrap();
    if (inspected.app_version, inspected.value_count) == (Some(1), Some(2)) {
        assert!(inspected.entries.iter().map(|entry| &entry.key).eq(&keys));
    } else {
        assert!(keys.is_empty());
    }

    // One open repairs everything, and what is appended afterwards can be read.
    let mut editor = cache.edit("new").unwrap().unwrap();
    (0..2).for_each(|index| editor.set(index, "").unwrap());
    assert!(editor.commit().unwrap());
    keys.push("new".to_owned());
    let repaired = inspect(dir).unwrap();
    assert_eq!(repaired.report.findings(), []);
    assert!(repaired.entries.iter().map(|entry| &entry.key).eq(&keys));
}
