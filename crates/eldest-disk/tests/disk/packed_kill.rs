//! Kills a process that is writing to a packed store, or moving a directory to one, at random
//! moments, and checks what each kill leaves.
//!
//! The child is this test, run again. It does a seeded series of steps and acknowledges each on
//! its standard output, so the parent can replay them and knows the one that was under way.

use std::collections::HashMap;
use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use bytes::Bytes;
use eldest_disk::{TieredBuilder, TieredCache, verify};
use fastrand::Rng;

const KILLS: u64 = 60;
const CHILD_DIR: &str = "ELDEST_PACKED_KILL_TEST_DIR";
const CHILD_SEED: &str = "ELDEST_PACKED_KILL_TEST_SEED";
const ACK: &str = "acknowledged";
/// They fill under half of the store, so eviction copies entries all the time but drops none.
const KEYS: u8 = 24;
const MAX_VALUE_LEN: usize = 9000;
const DISK_SIZE: u64 = 512 << 10;
/// So large that files are extended ahead of their records. One child in six has it.
const LARGE_DISK_SIZE: u64 = 1 << 30;

/// A key's new value, or with no key an `evict_all`.
type Step = (Option<String>, Option<Bytes>);

fn steps(seed: u64) -> impl Iterator<Item = Step> {
    let mut rng = Rng::with_seed(seed);
    (0..).map(move |number| {
        let keys = rng.u8(1..=KEYS);
        let key = Some(rng.u8(..keys).to_string());
        let value = format!("{seed:04}:{number:04} ").repeat(rng.usize(..MAX_VALUE_LEN / 10));
        match rng.u16(..500) {
            0 => (None, None),
            1..50 => (key, None),
            _ => (key, Some(value.into())),
        }
    })
}

fn builder(dir: &Path) -> TieredBuilder {
    TieredCache::builder(dir, 1, LARGE_DISK_SIZE)
}

fn run(cache: &TieredCache, step: Step) {
    match step {
        (Some(key), Some(value)) => cache.put(&key, value).unwrap(),
        (Some(key), None) => cache.remove(&key).unwrap(),
        (None, _) => cache.evict_all().unwrap(),
    }
}

fn apply(entries: &mut HashMap<String, Bytes>, step: Step) {
    match step {
        (Some(key), Some(value)) => drop(entries.insert(key, value)),
        (Some(key), None) => drop(entries.remove(&key)),
        (None, _) => entries.clear(),
    }
}

fn write_until_killed(dir: &Path, seed: u64) {
    println!("{ACK}");
    let size = if seed % 6 == 5 {
        LARGE_DISK_SIZE
    } else {
        DISK_SIZE
    };
    let cache = TieredCache::builder(dir, 1, size)
        .packed()
        .durable(seed % 10 == 8);
    let cache = cache.open().unwrap();
    for step in steps(seed) {
        // Panics, and so ends the child, if the parent has died.
        println!("{ACK}");
        run(&cache, step);
    }
}

/// Kills the child soon after it has begun `wanted` steps, and returns how many it began.
fn run_and_kill(dir: &Path, seed: u64, wanted: usize, delay: Duration) -> usize {
    let name = "packed_kill::every_kill_leaves_exactly_the_writes_that_returned";
    let mut child = Command::new(std::env::current_exe().unwrap())
        .args(["--exact", name, "--nocapture"])
        .env(CHILD_DIR, dir)
        .env(CHILD_SEED, seed.to_string())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let lines = BufReader::new(child.stdout.take().unwrap()).lines();
    let mut acks = lines.filter(|line| line.as_ref().unwrap().ends_with(ACK));
    assert_eq!(
        acks.by_ref().take(wanted + 1).count(),
        wanted + 1,
        "the child failed"
    );
    let start = Instant::now();
    while start.elapsed() < delay {
        std::hint::spin_loop();
    }
    child.kill().unwrap();
    child.wait().unwrap();
    wanted + acks.count()
}

#[test]
fn every_kill_leaves_exactly_the_writes_that_returned() {
    if let Some(dir) = std::env::var_os(CHILD_DIR) {
        let seed = std::env::var(CHILD_SEED).unwrap().parse().unwrap();
        return write_until_killed(dir.as_ref(), seed);
    }
    let (mut dir, mut rng) = (tempfile::tempdir().unwrap(), Rng::with_seed(0));
    let mut entries = HashMap::new();
    for seed in 0..KILLS {
        let migrates = seed % 6 == 0;
        if migrates {
            dir = tempfile::tempdir().unwrap();
            let cache = builder(dir.path()).open().unwrap();
            (entries.clone().into_iter())
                .for_each(|(key, value)| run(&cache, (Some(key), Some(value))));
        }
        let wanted = if migrates { 0 } else { rng.usize(..150) };
        let delay = Duration::from_micros(rng.u64(..5000));
        let mut begun: Vec<_> = steps(seed)
            .take(run_and_kill(dir.path(), seed, wanted, delay))
            .collect();
        let last = begun.pop();
        begun.into_iter().for_each(|step| apply(&mut entries, step));
        let mut after = entries.clone();
        last.clone()
            .into_iter()
            .for_each(|step| apply(&mut after, step));

        let report = verify(&dir).unwrap().report;
        assert!(!report.is_damaged(), "{report:?}");
        let cache = builder(dir.path()).packed().open().unwrap();
        for key in (0..KEYS).map(|key| key.to_string()) {
            let found = cache.get(&key);
            let was_under_way = last.as_ref().is_some_and(|it| it.0.as_ref() == Some(&key));
            let allowed = [entries.get(&key), after.get(&key)];
            assert!(
                allowed.contains(&found.as_ref()) || was_under_way && found.is_none(),
                "key {key} after kill {seed}"
            );
            apply(&mut entries, (Some(key), found));
        }
        assert_eq!(cache.stats().disk_errors, 0);
    }
}
