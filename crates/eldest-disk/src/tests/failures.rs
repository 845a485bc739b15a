//! What each kind of failure must leave behind.

use std::io::{ErrorKind, Write};

use super::*;
use crate::files::fake::{Fault, Op};

fn cache_with_a() -> (FakeFs, DiskLruCache) {
    let fs = FakeFs::default();
    let cache = open(&fs, 100);
    put(&cache, "a", "old0", "old1").unwrap();
    (fs, cache)
}

fn fail(fs: &FakeFs, fault: Fault, op: Op, prefix: &'static str) {
    fs.inject(move |o, name| (o == op && name.starts_with(prefix)).then_some(fault));
}

#[test]
fn an_ignored_write_error_poisons_the_editor() {
    let (fs, cache) = cache_with_a();
    let mut editor = cache.edit("a").unwrap().unwrap();
    fail(&fs, Fault::DiskFull, Op::Write, "a.0");
    assert_eq!(
        editor
            .writer(0)
            .unwrap()
            .write_all(b"new0")
            .unwrap_err()
            .kind(),
        ErrorKind::StorageFull
    );
    fs.heal();
    editor.set(0, "new0").unwrap();
    let error = editor.commit().unwrap_err();
    assert_eq!(error.kind(), ErrorKind::StorageFull);
    assert!(
        error.to_string().starts_with("cannot write") && error.to_string().contains("a.0."),
        "{error}"
    );
    assert!(cache.is_empty());
    assert_files_match(&cache, &fs);
}

#[test]
fn aborting_a_poisoned_editor_keeps_the_entry() {
    let (fs, cache) = cache_with_a();
    fail(&fs, Fault::Io, Op::Create, "a.1");
    put(&cache, "a", "new0", "new1").unwrap_err();
    assert_entry(&cache, "a", "old0", "old1");
    assert_files_match(&cache, &fs);
}

#[test]
fn a_failed_rename_drops_the_entry() {
    let (fs, cache) = cache_with_a();
    fail(&fs, Fault::Io, Op::Rename, "a.1");
    assert!(
        put(&cache, "a", "new0", "new1")
            .unwrap_err()
            .to_string()
            .starts_with("cannot rename")
    );
    assert!(cache.is_empty());
    assert!(fs.contents()["journal"].ends_with(b"DIRTY a\nREMOVE a\n"));
    assert_files_match(&cache, &fs);
}

#[test]
fn a_commit_that_cannot_be_journaled_evicts_nothing() {
    let (fs, cache) = cache_with_a();
    let mut editor = cache.edit("b").unwrap().unwrap();
    editor.set(0, [0; 99]).unwrap();
    editor.set(1, "").unwrap();
    fail(&fs, Fault::DiskFull, Op::Write, "journal");
    assert_eq!(editor.commit().unwrap_err().kind(), ErrorKind::StorageFull);
    assert_entry(&cache, "a", "old0", "old1");
    assert_files_match(&cache, &fs);
}

#[test]
fn a_disk_that_fills_during_compaction_keeps_the_old_journal_and_retries() {
    let (fs, cache) = cache_with_a();
    let before = fs.contents()["journal"].clone();
    fail(&fs, Fault::DiskFull, Op::Write, "journal.tmp");
    (0..7000).for_each(|_| assert_entry(&cache, "a", "old0", "old1"));
    let attempts = fs.take_log().iter().filter(|&&op| op == Op::Create).count() - 3;
    assert_eq!(attempts, 3, "one for every 2,000 hits");
    let journal = fs.contents()["journal"].clone();
    assert!(journal.starts_with(&before) && journal.len() < 2010 * "READ a\n".len());
    assert_eq!(cache.edit("b").unwrap_err().kind(), ErrorKind::StorageFull);
    assert_eq!(cache.flush().unwrap_err().kind(), ErrorKind::StorageFull);
    assert_files_match(&cache, &fs);

    fs.heal();
    put(&cache, "b", "", "").unwrap();
    assert!(fs.contents()["journal"].ends_with(b"\n\nCLEAN a 4 4\nDIRTY b\nCLEAN b 0 0\n"));
}

#[test]
fn a_torn_journal_on_a_full_disk_opens_for_reading() {
    let (fs, _cache) = cache_with_a();
    let mut files = fs.contents();
    files.get_mut("journal").unwrap().extend(b"REA");
    let fs = FakeFs::with_contents(files);
    fs.inject(|_, _| Some(Fault::DiskFull));
    let cache = open(&fs, 100);
    assert_entry(&cache, "a", "old0", "old1");
    assert_eq!(cache.edit("b").unwrap_err().kind(), ErrorKind::StorageFull);
    fs.heal();
    put(&cache, "b", "b0", "b1").unwrap();
    assert_eq!(open(&fs.after_kill(), 100).len(), 2);
}

#[test]
fn a_file_that_cannot_be_opened_is_an_error_and_stays() {
    let (fs, cache) = cache_with_a();
    fail(&fs, Fault::Io, Op::Open, "a.1");
    let message = cache.get("a").unwrap_err().to_string();
    assert!(
        message.contains("a.1") && message.ends_with("injected I/O error"),
        "{message}"
    );
    fs.heal();
    assert_entry(&cache, "a", "old0", "old1");
}

#[test]
fn a_failed_deletion_is_retried_but_spares_a_new_entry_of_the_key() {
    let (fs, cache) = cache_with_a();
    put(&cache, "b", "b0", "b1").unwrap();
    fail(&fs, Fault::Io, Op::Remove, "");
    cache.evict_all().unwrap_err();
    assert!(cache.is_empty());
    fs.heal();
    put(&cache, "a", "new0", "new1").unwrap();
    put(&cache, "c", "c0", "c1").unwrap();
    assert_entry(&cache, "a", "new0", "new1");
    assert_files_match(&cache, &fs);
}

#[test]
fn removing_again_fails_until_the_first_removal_is_on_disk() {
    let (fs, cache) = cache_with_a();
    fs.inject(|op, _| matches!(op, Op::Write | Op::Remove).then_some(Fault::Io));
    cache.remove("a").unwrap_err();
    cache.remove("a").unwrap_err();
    fs.heal();
    assert!(!cache.remove("a").unwrap());
    assert!(open(&fs.after_kill(), 100).is_empty());
}

#[test]
fn files_that_cannot_be_deleted_stop_edits_before_they_fill_the_disk() {
    let fs = FakeFs::default();
    let cache = open(&fs, 4);
    fail(&fs, Fault::Io, Op::Remove, "key");
    let put_new = |n: usize| put(&cache, &format!("key{n}"), "v0", "v1");
    let error = (0..100).find_map(|n| put_new(n).err()).expect("a refusal");
    assert!(error.to_string().contains("key"), "{error}");
    assert_eq!(fs.contents().len(), 1 + 2 * (1 + 64));
    fs.heal();
    assert!(put_new(100).unwrap());
    cache.flush().unwrap();
    assert_files_match(&cache, &fs);
}

#[test]
fn one_undeletable_key_is_remembered_once() {
    let (fs, cache) = cache_with_a();
    fail(&fs, Fault::Io, Op::Remove, "a.0");
    for _ in 0..100 {
        cache.edit("a").unwrap().unwrap().commit().ok();
        cache.remove("a").ok();
    }
    assert_eq!(cache.shared.lock().catalog().undeleted.len(), 1);
}

#[test]
fn a_journal_that_may_be_replaced_but_not_written_opens_with_its_entries() {
    for durable in [false, true] {
        let fs = cache_with_a().0.after_kill();
        fail(&fs, Fault::Denied, Op::OpenToAppend, "journal");
        let cache = builder(&fs, 100).durable(durable).open().unwrap();
        assert_entry(&cache, "a", "old0", "old1");
        put(&cache, "b", "b0", "b1").unwrap();
        assert_eq!(open(&fs.after_kill(), 100).len(), 2);
    }
}

#[test]
fn a_directory_that_may_not_be_written_at_all_is_refused() {
    let fs = cache_with_a().0.after_kill();
    fs.inject(|op, _| matches!(op, Op::OpenToAppend | Op::Create).then_some(Fault::Denied));
    let error = builder(&fs, 100).open().unwrap_err();
    assert_eq!(error.kind(), ErrorKind::PermissionDenied);
}
