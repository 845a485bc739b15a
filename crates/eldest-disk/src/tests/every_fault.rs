//! One script, run with a fault at each of its file operations in turn.

use std::collections::BTreeMap;

use super::*;
use crate::files::fake::Fault;

const KEYS: [&str; 5] = ["a", "b", "c", "d", "e"];
/// Every value has eight bytes, so three entries fit, and no length gives a mixed entry away.
const MAX_SIZE: u64 = 48;

#[derive(Clone, Copy, Debug)]
enum Step {
    Put(&'static str),
    UpdateSecond(&'static str),
    Abort(&'static str),
    Get(&'static str),
    Remove(&'static str),
    Compact,
    EvictAll,
    Reopen,
}

const SCRIPT: &[Step] = {
    use Step::*;
    &[
        Put("a"),
        Put("b"),
        Put("a"),
        Get("b"),
        Abort("a"),
        Abort("c"),
        Put("c"),
        UpdateSecond("b"),
        Put("d"),
        Compact,
        Put("d"),
        Remove("c"),
        Put("c"),
        Get("b"),
        Reopen,
        Put("e"),
        Put("b"),
        EvictAll,
        Put("b"),
        Put("a"),
    ]
};

/// What one key holds in the open cache, and what it may hold after a crash.
struct Expected {
    live: Option<Values>,
    after_crash: Vec<Option<Values>>,
}

struct Run {
    fs: FakeFs,
    durable: bool,
    fault: Fault,
    cache: Option<DiskLruCache>,
    keys: BTreeMap<&'static str, Expected>,
    errors: usize,
}

impl Run {
    /// Runs the script with `fault` at the operations whose numbers are in `at`.
    fn new(durable: bool, fault: Fault, at: std::ops::Range<usize>) -> Self {
        let fs = FakeFs::default();
        let mut numbers = 0..;
        fs.inject(move |_, _| at.contains(&numbers.next().unwrap()).then_some(fault));
        let keys = KEYS
            .map(|key| {
                (
                    key,
                    Expected {
                        live: None,
                        after_crash: vec![None],
                    },
                )
            })
            .into();
        let mut run = Self {
            fs,
            durable,
            fault,
            cache: None,
            keys,
            errors: 0,
        };
        for (number, &step) in SCRIPT.iter().enumerate() {
            if run.cache.is_none() {
                run.open();
            }
            if let Some(cache) = run.cache.clone() {
                run.step(
                    &cache,
                    step,
                    [0, 1].map(|index| format!("step{number:02}.{index}")),
                );
            }
        }
        run
    }

    fn open(&mut self) {
        self.cache = builder(&self.fs, MAX_SIZE)
            .durable(self.durable)
            .open()
            .ok();
        self.errors += usize::from(self.cache.is_none());
        let Some(cache) = &self.cache else { return };
        // Read from a copy, so that the check is neither faulted nor counted.
        let copy = open(&self.fs.after_kill(), MAX_SIZE);
        for (key, expected) in &mut self.keys {
            expected.live = get(&copy, key).unwrap();
            assert!(
                expected.after_crash.contains(&expected.live),
                "{key} reopened as {:?}",
                expected.live
            );
            assert!(cache.contains_key(key) || expected.live.is_none());
        }
    }

    fn step(&mut self, cache: &DiskLruCache, step: Step, [first, second]: Values) {
        let mut written = None;
        let outcome = match step {
            Step::Put(key) => cache.edit(key).and_then(|editor| {
                let mut editor = editor.unwrap();
                // As a careless caller would.
                let _ = (editor.set(0, &first), editor.set(1, &second));
                written = Some([first, second]);
                editor.commit().map(|is_published| assert!(is_published))
            }),
            Step::UpdateSecond(key) => cache.edit(key).and_then(|editor| {
                let mut editor = editor.unwrap();
                let _ = editor.set(1, &second);
                written = self.keys[key]
                    .live
                    .clone()
                    .map(|[first, _]| [first, second]);
                editor.commit().map(|is_published| assert!(is_published))
            }),
            Step::Abort(key) => cache.edit(key).and_then(|editor| {
                let mut editor = editor.unwrap();
                let _ = editor.set(0, &first);
                editor.abort()
            }),
            Step::Get(key) => get(cache, key).map(|found| assert_eq!(found, self.keys[key].live)),
            Step::Remove(key) => cache.remove(key).map(drop),
            Step::Compact => {
                make_compaction_due(cache);
                cache.flush()
            }
            Step::EvictAll => cache.evict_all(),
            Step::Reopen => {
                self.errors += usize::from(self.cache.take().unwrap().close().is_err());
                return;
            }
        };
        self.errors += usize::from(outcome.is_err());
        self.observe(cache, step, written, outcome.is_ok());
    }

    fn observe(
        &mut self,
        cache: &DiskLruCache,
        step: Step,
        written: Option<Values>,
        is_acknowledged: bool,
    ) {
        let was_full = self.keys.values().all(|expected| expected.live.is_none())
            || self
                .keys
                .values()
                .filter(|expected| expected.live.is_some())
                .count()
                == 3;
        for (&key, expected) in &mut self.keys {
            let is_present = cache.contains_key(key);
            let is_touched = match step {
                Step::Put(k) | Step::UpdateSecond(k) if k == key => {
                    if written.is_some() {
                        assert_eq!(is_present, is_acknowledged, "{step:?}");
                        expected.live = written.clone().filter(|_| is_present);
                        expected.after_crash.push(written.clone());
                    }
                    true
                }
                Step::Abort(k) if k == key => true,
                Step::Remove(k) if k == key => expected.live.take().is_some() || is_acknowledged,
                Step::EvictAll => expected.live.take().is_some(),
                Step::Put(_) if was_full && !is_present => expected.live.take().is_some(),
                // The REMOVE of a victim may be on disk although the commit failed and kept it.
                Step::Put(_) => was_full && !is_acknowledged,
                _ => false,
            };
            assert_eq!(is_present, expected.live.is_some(), "{key} after {step:?}");
            if is_touched && is_acknowledged {
                expected.after_crash = vec![expected.live.clone()];
            } else if is_touched {
                expected.after_crash.push(None);
            }
        }
        assert_eq!(cache.size(), 16 * cache.len() as u64);
        assert!(cache.size() <= MAX_SIZE);
    }

    fn assert_survives_a_kill(&self) {
        let disk = self.fs.after_kill();
        self.assert_swept(&self.reopen_and_check(&disk), &disk);
    }

    fn assert_swept(&self, cache: &DiskLruCache, disk: &FakeFs) {
        match self.fault {
            Fault::Io => assert_files_match_but_for_lone_values(cache, disk),
            _ => assert_files_match(cache, disk),
        }
    }

    fn assert_survives_power_loss(&self, seed: u64) {
        let disk = self.fs.after_power_loss(seed);
        assert_files_match_but_for_lone_values(&self.reopen_and_check(&disk), &disk);
    }

    fn reopen_and_check(&self, disk: &FakeFs) -> DiskLruCache {
        let cache = open(disk, MAX_SIZE);
        for (key, expected) in &self.keys {
            let found = get(&cache, key).unwrap();
            assert!(
                expected.after_crash.contains(&found),
                "{key} is {found:?}, not {:?}",
                expected.after_crash
            );
        }
        cache
    }

    /// With the fault gone, the same cache serves what it held, saves it, and takes writes.
    fn assert_recovers(mut self) {
        self.fs.heal();
        if self.cache.is_none() {
            self.open();
        }
        let cache = self.cache.take().unwrap();
        cache.flush().unwrap();
        let copy = open(&self.fs.after_kill(), MAX_SIZE);
        assert!(!copy.recovery().is_damaged(), "{:?}", copy.recovery());
        for (key, expected) in &self.keys {
            assert_eq!(get(&cache, key).unwrap(), expected.live);
            assert_eq!(get(&copy, key).unwrap(), expected.live);
        }
        assert!(put(&cache, "z", "new", "entry").unwrap());
        drop(cache);
        let cache = open(&self.fs, MAX_SIZE);
        assert_entry(&cache, "z", "new", "entry");
        self.assert_swept(&cache, &self.fs);
    }
}

/// Power loss or a failed deletion can leave a value 1 alone and unrecorded, like a rotated log.
fn assert_files_match_but_for_lone_values(cache: &DiskLruCache, disk: &FakeFs) {
    let files = disk.contents();
    for key in files.keys().filter_map(|name| name.strip_suffix(".1")) {
        if !files.contains_key(&format!("{key}.0")) {
            disk.lose(&format!("{key}.1"));
        }
    }
    assert_files_match(cache, disk);
}

/// Runs the script once for every operation, with a fault that lasts for `length` operations.
fn for_every_operation(durable: bool, fault: Fault, length: usize, mut check: impl FnMut(Run)) {
    let clean = Run::new(durable, fault, 0..0);
    assert_eq!(clean.errors, 0);
    let operations = clean.fs.take_log().len();
    assert!(operations > 150);
    for first in 0..=operations {
        // Shown only on failure.
        println!("durable {durable}, {fault:?} at operation {first} for {length}");
        check(Run::new(
            durable,
            fault,
            first..first.saturating_add(length),
        ));
    }
}

fn assert_recovers_from(fault: Fault) {
    for (durable, length) in [false, true]
        .into_iter()
        .flat_map(|d| [(d, 1), (d, 12), (d, usize::MAX)])
    {
        let mut errors = 0;
        for_every_operation(durable, fault, length, |run| {
            errors += run.errors;
            run.assert_survives_a_kill();
            if durable {
                run.assert_survives_power_loss(0);
            }
            run.assert_recovers();
        });
        assert_eq!(errors == 0, fault == Fault::ShortWrite);
    }
}

#[test]
fn recovers_from_io_errors() {
    assert_recovers_from(Fault::Io);
}

#[test]
fn recovers_from_a_full_disk() {
    assert_recovers_from(Fault::DiskFull);
}

#[test]
fn recovers_from_torn_writes() {
    assert_recovers_from(Fault::TornWrite);
}

#[test]
fn short_writes_are_completed() {
    assert_recovers_from(Fault::ShortWrite);
}

#[test]
fn durable_mode_survives_power_loss_at_every_operation() {
    // A disk on which everything fails from some operation on is frozen at that operation.
    for_every_operation(true, Fault::Io, usize::MAX, |run| {
        (0..24).for_each(|seed| run.assert_survives_power_loss(seed));
    });
}

#[test]
fn the_default_mode_opens_and_works_after_power_loss() {
    for_every_operation(false, Fault::Io, usize::MAX, |run| {
        for seed in 0..8 {
            let disk = run.fs.after_power_loss(seed);
            let had_journal = disk.contents().contains_key("journal");
            let cache = open(&disk, MAX_SIZE);
            assert!(put(&cache, "z", "new", "entry").unwrap());
            // Without a journal, nothing shows that the other files are the cache's.
            if had_journal {
                assert_files_match_but_for_lone_values(&cache, &disk);
            } else {
                assert_eq!(cache.len(), 1);
            }
        }
    });
}
