//! Read-only inspection.

use std::io::ErrorKind;

use eldest_disk::{Error, Finding, inspect};

use crate::support::*;

#[test]
fn an_open_cache_can_be_inspected() {
    let dir = Dir::with("CLEAN a 2 2\n", &["a"]);
    let cache = dir.open();
    put(&cache, "b", "123", "");
    get(&cache, "a");
    cache.flush().unwrap();
    let found = inspect(&dir.path).unwrap();
    assert_eq!(
        (found.app_version, found.value_count, found.size),
        (Some(100), Some(2), 7)
    );
    let entries: Vec<_> = found
        .entries
        .iter()
        .map(|entry| (&*entry.key, &*entry.lengths, entry.size()))
        .collect();
    assert_eq!(entries, [("b", &[3, 0][..], 3), ("a", &[2, 2], 4)]);
    assert_eq!(found.report.findings(), []);
}

#[test]
fn everything_amiss_is_reported_and_nothing_is_changed() {
    let records = "CLEAN a 2 2\nCLEAN b 2 3\nCLEAN c 2 2\nDIRTY d\n?\nREA";
    let dir = Dir::with(records, &["a", "b", "d"]);
    dir.write("e.0", "");
    std::fs::rename(dir.path.join("journal"), dir.path.join("journal.bkp")).unwrap();
    let before = dir.contents();
    let found = inspect(&dir.path).unwrap();
    let codes: Vec<_> = found
        .report
        .findings()
        .iter()
        .map(|finding| (finding.code(), finding.is_damage()))
        .collect();
    assert_eq!(
        codes,
        [
            ("backup_journal", false),
            ("bad_line", true),
            ("torn_line", false),
            ("unfinished_edit", false),
            ("wrong_length", true),
            ("missing_value", true),
            ("stray_file", false),
        ]
    );
    assert_eq!((found.entries.len(), found.size), (1, 4));
    assert_eq!(dir.contents(), before);
    assert_eq!(dir.open().recovery().findings(), found.report.findings());
}

#[test]
fn a_wrong_length_is_found_under_a_sound_journal() {
    let dir = Dir::with("CLEAN a 2 3\n", &["a"]);
    assert!(inspect(&dir.path).unwrap().report.is_damaged());
}

#[test]
fn a_directory_without_a_readable_journal_says_why() {
    let dir = Dir::new();
    assert_eq!(
        inspect(dir.path.join("absent")).unwrap_err().kind(),
        ErrorKind::NotFound
    );
    assert!(!dir.path.join("absent").exists());
    assert!(matches!(inspect(&dir.path), Err(Error::Io { path, .. }) if path.ends_with("journal")));
    dir.write("journal", "text");
    assert!(matches!(inspect(&dir.path), Err(Error::NotAJournal { .. })));
    dir.write("journal", "");
    let found = inspect(&dir.path).unwrap();
    assert_eq!(
        (found.app_version, found.report.findings()),
        (None, &[Finding::BadHeader][..])
    );
}
