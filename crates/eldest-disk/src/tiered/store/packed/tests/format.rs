//! Directories from past releases, which every later release must open, and inspecting them.

use std::fs;

use twox_hash::XxHash3_64;

use super::super::format::Queue;
use super::*;
use crate::files::Native;
use crate::files::portable::Portable;
use crate::recovery::Finding;
use crate::tiered::store;

const DEADLINE: Deadline = Deadline(1_700_003_600_000_000_000);

fn copy_of(fixture: &str) -> tempfile::TempDir {
    let fixtures = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures");
    let copy = tempfile::tempdir().unwrap();
    for file in fixtures
        .join(fixture)
        .read_dir()
        .unwrap()
        .map(Result::unwrap)
    {
        fs::copy(file.path(), copy.path().join(file.file_name())).unwrap();
    }
    copy
}

fn real(dir: &Path, packed: bool) -> Options {
    Options {
        fs: Arc::new(Native),
        path: dir.into(),
        packed,
        ..options(&FakeFs::default(), MIB)
    }
}

/// What the fixture holds. `summarize` is called half-way.
fn fill(store: &dyn Store, summarize: impl FnOnce()) {
    put(store, "abc", "replaced");
    put(store, "removed", "x");
    let entry = Entry {
        value: b"\0\xff for an hour",
        deadline: DEADLINE,
        meta: b"\0meta",
        hit: &HitFlag::default(),
    };
    store.put("/café?q=1 2", entry, &At(0)).unwrap();
    summarize();
    put(store, "abc", "replaced again");
    put(store, "abc", "for ever");
    put(store, "", "");
    store.remove("removed", &At(0)).unwrap();
}

#[track_caller]
fn assert_is_filled(store: &dyn Store) {
    let found = store.get("/café?q=1 2").unwrap().unwrap();
    assert_eq!(
        (&*found.value, &*found.meta),
        (&b"\0\xff for an hour"[..], &b"\0meta"[..])
    );
    assert_eq!(found.deadline.0, DEADLINE.0);
    assert_eq!(get(store, "abc").unwrap(), "for ever");
    assert_eq!(
        (get(store, "").unwrap().len(), get(store, "removed")),
        (0, None)
    );
    assert_eq!(store.usage().len, 3);
    assert_eq!(store.recovery().findings(), []);
}

/// Never change a fixture.
#[test]
fn the_fixtures_open_as_they_are_and_as_packed() {
    let dir = copy_of("packed-v1");
    for packed in [false, true] {
        assert_eq!(crate::verify(&dir).unwrap().verified, Some(3));
        assert_is_filled(&*store::open(real(dir.path(), packed)).unwrap());
    }
    for fixture in ["tiered-0.1.0", "tiered-v2"] {
        let dir = copy_of(fixture);
        let store = store::open(real(dir.path(), true)).unwrap();
        assert_eq!(
            store.get("/café?q=1 2").unwrap().unwrap().deadline.0,
            DEADLINE.0
        );
        assert_eq!(
            (get(&*store, "abc").unwrap(), store.usage().len),
            ("for ever".into(), 3)
        );
    }
}

/// A store that was cleared, has a segment in each queue, and was killed with zeros at a file's end.
#[test]
fn the_fixture_of_a_killed_store_opens_whole() {
    let dir = copy_of("packed-v1-killed");
    let found = crate::verify(&dir).unwrap();
    assert_eq!(found.verified, Some(5));
    assert!(matches!(
        found.report.findings(),
        [Finding::StrayFile { .. }]
    ));
    let store = store::open(real(dir.path(), false)).unwrap();
    assert_eq!(get(&*store, "cleared"), None);
    assert_eq!(get(&*store, "ends in zeros").unwrap(), [0; 2000][..]);
    assert_eq!(get(&*store, "protected").unwrap(), "v");
    ["ends in zeros", "protected"]
        .iter()
        .for_each(|key| store.remove(key, &At(0)).unwrap());
    assert_is_filled(&*store);
}

#[test]
fn this_release_writes_the_same_files() {
    let open_with_the_fixtures_seed = || {
        let control = fs::read(copy_of("packed-v1").path().join("journal")).unwrap();
        let fs = FakeFs::with_contents([("journal".into(), control)]);
        (open(&fs, 40 * MIB), fs)
    };
    let assert_is = |fixture: &str, written: &FakeFs| {
        let fixture = copy_of(fixture);
        let written = written.contents();
        assert_eq!(fixture.path().read_dir().unwrap().count(), written.len());
        for (name, bytes) in written {
            assert!(
                bytes == fs::read(fixture.path().join(&name)).unwrap(),
                "{name}"
            );
        }
    };
    let (store, fs) = open_with_the_fixtures_seed();
    fill(&store, || store.lock().summarize(0).unwrap());
    drop(store);
    assert_is("packed-v1", &fs);

    let (store, fs) = open_with_the_fixtures_seed();
    put(&store, "cleared", "v");
    store.clear(&At(0)).unwrap();
    fill(&store, || store.lock().summarize(1).unwrap());
    put(&store, "ends in zeros", [0; 2000]);
    let entry = Entry {
        value: b"v",
        deadline: NEVER,
        meta: &[],
        hit: &HitFlag::default(),
    };
    let (mut copy, _) = store.encode("protected", entry);
    store
        .lock()
        .append(Queue::Protected, &mut copy, &[], 1)
        .unwrap();
    assert!(fs.contents()["0000000000000001.seg"].ends_with(&[0; 60_000]));
    assert_is("packed-v1-killed", &fs);
}

#[test]
fn a_later_format_is_refused_and_left_alone() {
    let dir = copy_of("packed-v1");
    let mut control = fs::read(dir.path().join("journal")).unwrap();
    control[14] = b'2';
    let sum = XxHash3_64::oneshot(&control[..36]);
    control[36..].copy_from_slice(&sum.to_le_bytes());
    fs::write(dir.path().join("journal"), &control).unwrap();
    for packed in [false, true] {
        let error = store::open(real(dir.path(), packed)).err().unwrap();
        assert!(error.to_string().contains("later release"), "{error}");
    }
    assert_eq!(fs::read(dir.path().join("journal")).unwrap(), control);
}

#[test]
fn inspecting_lists_the_keys_and_verifying_checks_the_values() {
    let dir = copy_of("packed-v1");
    let (store, long_key) = (
        store::open(real(dir.path(), true)).unwrap(),
        "k".repeat(1000),
    );
    put(&*store, &long_key, "value");
    let found = crate::inspect(&dir).unwrap();
    let entries: Vec<_> = found
        .entries
        .iter()
        .map(|it| (&*it.key, it.size()))
        .collect();
    assert_eq!(
        entries,
        [("/café?q=1 2", 14), ("abc", 8), ("", 0), (&*long_key, 5)]
    );
    assert_eq!(
        (found.size, found.app_version, found.verified),
        (27, Some(1), None)
    );

    let segment = dir.path().join("0000000000000000.seg");
    let mut bytes = fs::read(&segment).unwrap();
    *bytes.last_mut().unwrap() ^= 1;
    fs::write(&segment, &bytes).unwrap();
    assert_eq!(crate::inspect(&dir).unwrap().report.findings(), []);
    let found = crate::verify(&dir).unwrap();
    assert!(matches!(
        found.report.findings(),
        [Finding::BadRecord { .. }]
    ));
    assert_eq!(found.verified, Some(3));
    assert_eq!(
        store.get(&long_key).err().unwrap().kind(),
        io::ErrorKind::InvalidData
    );

    fs::write(&segment, &bytes[..bytes.len() - 1]).unwrap();
    let report = crate::verify(&dir).unwrap().report;
    assert!(matches!(report.findings(), [Finding::TornRecord { .. }]) && !report.is_damaged());
}

#[test]
fn it_works_through_std_alone() {
    let dir = tempfile::tempdir().unwrap();
    let portable = || Options {
        fs: Arc::new(Portable),
        ..real(dir.path(), true)
    };
    let store = PackedStore::open(portable()).unwrap();
    (0..100).for_each(|key| put(&store, key, [1; 20_000]));
    assert_eq!(get(&store, 99).unwrap().len(), 20_000);
    store.clear(&At(0)).unwrap();
    fill(&store, || ());
    drop(store);
    assert_is_filled(&PackedStore::open(portable()).unwrap());
}
