//! A directory that is renamed away, or whose path is blocked, and that comes back.

use super::super::breaker::PAUSE;
use super::*;
use crate::Error;

#[test]
fn what_was_invalidated_while_the_directory_was_away_stays_gone() {
    let reload: Write = |cache| {
        forget(cache, "k");
        cache.remove("other")?;
        assert_eq!(cache.get_with("k", || "new".into()), "new");
        cache.flush()
    };
    let too_large: Write = |cache| cache.put("k", vec![b'x'; ROOMY as usize]);
    let expired: Write = |cache| cache.put_with_ttl("k", "new", Duration::ZERO);
    for write in WRITES
        .map(|(write, _)| write)
        .into_iter()
        .chain([reload, too_large, expired])
    {
        let machine = Machine::default();
        let cache = machine.open_with_old_on_disk();
        machine.fs.move_away();
        write(&cache).unwrap();
        machine.fs.move_back();
        assert_eq!(machine.after_kill().get("k"), None);
        cache.put("other", "v").unwrap();
        forget(&cache, "k");
        assert_eq!(cache.get("k"), None);
    }
}

#[test]
fn a_directory_that_cannot_be_emptied_is_not_left_behind() {
    let machine = Machine::default();
    let cache = machine.open_with_old_on_disk();
    machine.fs.move_away();
    (machine.fs).inject(|op, _| matches!(op, Op::Write | Op::Remove).then_some(Fault::Io));
    cache.remove("k").unwrap_err();
    cache.remove("k").unwrap_err();
    machine.fs.heal();
    cache.remove("k").unwrap();
    assert_eq!(machine.after_kill().get("k"), None);
}

#[test]
fn a_copy_of_the_directory_that_takes_its_place_is_not_believed() {
    let temp = tempfile::tempdir().unwrap();
    let (dir, copy) = (temp.path().join("cache"), temp.path().join("copy"));
    for dir in [&dir, &copy] {
        TieredCache::open(dir, ROOMY, ROOMY)
            .unwrap()
            .put("k", "old")
            .unwrap();
    }
    let cache = TieredCache::open(&dir, ROOMY, ROOMY).unwrap();
    cache.remove("k").unwrap();
    std::fs::remove_dir_all(&dir).unwrap();
    std::fs::rename(&copy, &dir).unwrap();
    drop(cache);
    assert_eq!(
        TieredCache::open(&dir, ROOMY, ROOMY).unwrap().get("k"),
        None
    );
}

#[test]
fn a_directory_that_was_only_read_while_it_was_away_keeps_its_entries() {
    let machine = Machine::default();
    let cache = machine.open_with_old_on_disk();
    machine.fs.move_away();
    machine.clock.advance(PAUSE);
    assert_eq!(cache.get("k").unwrap(), "old");
    drop(cache);
    machine.fs.move_back();
    assert_eq!(machine.open().get("k").unwrap(), "old");
}

#[test]
fn reads_alone_resume_the_disk_and_hold_its_lock() {
    let outages = [FakeFs::block_path, FakeFs::move_away];
    for ((write, _), outage) in WRITES
        .into_iter()
        .flat_map(|write| outages.map(|it| (write, it)))
    {
        let machine = Machine::default();
        machine.open().put("kept", "v").unwrap();
        let cache = machine.open_with_old_on_disk();
        outage(&machine.fs);
        let _ = write(&cache);
        machine.fs.move_back();
        machine.clock.advance(PAUSE);
        forget(&cache, "k");
        assert_eq!(cache.get("k"), None);

        let stats = cache.stats();
        assert_eq!((stats.is_degraded, stats.pending_removals), (false, 0));
        let second = builder(ROOMY, ROOMY).open_with(|disk| disk.file_system(machine.fs.clone()));
        assert!(matches!(second, Err(Error::Locked { .. })));
    }
}

#[test]
fn a_blocked_path_costs_only_the_key_that_was_written() {
    let machine = Machine::default();
    let cache = machine.open_with_old_on_disk();
    machine.fs.block_path();
    cache.put("other", "v").unwrap_err();
    machine.fs.move_back();
    assert_eq!(cache.get("k").unwrap(), "old");
}
