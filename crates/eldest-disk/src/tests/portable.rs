//! The backend that Windows uses, on whatever platform runs the tests.

use super::*;
use crate::Error;
use crate::files::portable::Portable;

#[test]
fn the_portable_backend_runs_a_cache() {
    let temp = tempfile::tempdir().unwrap();
    let dir = temp.path().join("nested/cache");
    let open = || {
        DiskLruCache::builder(&dir, 1, 2, 8)
            .durable(true)
            .file_system(Portable)
            .open()
    };
    let cache = open().unwrap();
    assert!(matches!(open(), Err(Error::Locked { .. })));
    put(&cache, "con", "c0", "c1").unwrap();
    let mut snapshot = cache.get("con").unwrap().unwrap();
    put(&cache, "con", "C0", "C1").unwrap();
    make_compaction_due(&cache);
    put(&cache, "a", "a0", "a1").unwrap();
    put(&cache, "b", "b0", "b1").unwrap();
    assert_eq!(snapshot.read(1).unwrap(), b"c1");
    drop((cache, snapshot));

    let cache = open().unwrap();
    assert_eq!(cache.recovery().findings(), []);
    assert_eq!(get(&cache, "con").unwrap(), None);
    assert_entry(&cache, "a", "a0", "a1");

    std::fs::remove_dir_all(&dir).unwrap();
    put(&cache, "d", "d0", "d1").unwrap();
    drop(cache);
    assert_entry(&open().unwrap(), "d", "d0", "d1");
}
