//! The file operations of the common calls, which is where their time goes.

use super::*;
use crate::files::fake::Op::*;

#[test]
fn a_hit_only_opens_checks_and_reads_each_value_and_a_miss_does_nothing() {
    let fs = FakeFs::default();
    let cache = open(&fs, 100);
    put(&cache, "a", "a0", "a1").unwrap();
    fs.take_log();
    assert_entry(&cache, "a", "a0", "a1");
    assert_eq!(get(&cache, "b").unwrap(), None);
    assert_eq!(fs.take_log(), [Open, Stat, Open, Stat, Read, Read]);
}

#[test]
fn a_commit_journals_itself_and_its_evictions_in_one_write() {
    let fs = FakeFs::default();
    let cache = open(&fs, 4);
    put(&cache, "a", "a0", "a1").unwrap();
    fs.take_log();
    put(&cache, "b", "b0", "b1").unwrap();
    assert_eq!(
        fs.take_log(),
        [
            Stat, Write, Create, Write, Create, Write, Stat, Rename, Rename, Write, Remove, Remove
        ]
    );
}

#[test]
fn opening_does_nothing_for_each_entry() {
    let operations = |entries: usize| {
        let fs = FakeFs::default();
        let cache = open(&fs, 1000);
        (0..entries).for_each(|key| assert!(put(&cache, &key.to_string(), "0", "1").unwrap()));
        drop(cache);
        fs.take_log();
        assert_eq!(open(&fs, 1000).len(), entries);
        fs.take_log()
    };
    assert_eq!(operations(1), operations(100));
}
