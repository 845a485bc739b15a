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
    let too_large: Write = |cache| cache.put("k", vec![b'x'; LARGE_SIZE as usize]);
    let expired: Write = |cache| cache.put_with_ttl("k", "new", Duration::ZERO);
    for write in WRITES
        .map(|(write, _)| write)
        .into_iter()
        .chain([reload, too_large, expired])
    {
        let env = TestEnv::default();
        let cache = env.open_with_old_on_disk();
        env.fs.move_away();
        write(&cache).unwrap();
        env.fs.move_back();
        assert_eq!(env.after_kill().get("k"), None);
        cache.put("other", "v").unwrap();
        forget(&cache, "k");
        assert_eq!(cache.get("k"), None);
    }
}

#[test]
fn a_directory_that_cannot_be_emptied_is_not_left_behind() {
    let env = TestEnv::default();
    let cache = env.open_with_old_on_disk();
    env.fs.move_away();
    (env.fs).inject(|op, _| matches!(op, Op::Write | Op::Remove).then_some(Fault::Io));
    cache.remove("k").unwrap_err();
    cache.remove("k").unwrap_err();
    env.fs.heal();
    cache.remove("k").unwrap();
    assert_eq!(env.after_kill().get("k"), None);
}

#[test]
fn a_copy_of_the_directory_that_takes_its_place_is_not_served() {
    let temp = tempfile::tempdir().unwrap();
    let (dir, copy) = (temp.path().join("cache"), temp.path().join("copy"));
    for dir in [&dir, &copy] {
        TieredCache::open(dir, LARGE_SIZE, LARGE_SIZE)
            .unwrap()
            .put("k", "old")
            .unwrap();
    }
    let cache = TieredCache::open(&dir, LARGE_SIZE, LARGE_SIZE).unwrap();
    cache.remove("k").unwrap();
    std::fs::remove_dir_all(&dir).unwrap();
    std::fs::rename(&copy, &dir).unwrap();
    drop(cache);
    assert_eq!(
        TieredCache::open(&dir, LARGE_SIZE, LARGE_SIZE)
            .unwrap()
            .get("k"),
        None
    );
}

#[test]
fn a_directory_that_was_only_read_while_it_was_away_keeps_its_entries() {
    let env = TestEnv::default();
    let cache = env.open_with_old_on_disk();
    env.fs.move_away();
    env.clock.advance(PAUSE);
    assert_eq!(cache.get("k").unwrap(), "old");
    drop(cache);
    env.fs.move_back();
    assert_eq!(env.open().get("k").unwrap(), "old");
}

#[test]
fn reads_alone_resume_the_disk_and_hold_its_lock() {
    let outages = [FakeFs::block_path, FakeFs::move_away];
    for ((write, _), outage) in WRITES
        .into_iter()
        .flat_map(|write| outages.map(|it| (write, it)))
    {
        let env = TestEnv::default();
        env.open().put("kept", "v").unwrap();
        let cache = env.open_with_old_on_disk();
        outage(&env.fs);
        let _ = write(&cache);
        env.fs.move_back();
        env.clock.advance(PAUSE);
        forget(&cache, "k");
        assert_eq!(cache.get("k"), None);

        let stats = cache.stats();
        assert_eq!((stats.is_degraded, stats.pending_removals), (false, 0));
        let second = builder(LARGE_SIZE, LARGE_SIZE).open_on(env.fs.clone());
        assert!(matches!(second, Err(Error::Locked { .. })));
    }
}

#[test]
fn a_blocked_path_costs_only_the_key_that_was_written() {
    let env = TestEnv::default();
    let cache = env.open_with_old_on_disk();
    env.fs.block_path();
    cache.put("other", "v").unwrap_err();
    env.fs.move_back();
    assert_eq!(cache.get("k").unwrap(), "old");
}
