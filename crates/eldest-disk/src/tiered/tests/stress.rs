//! Many threads on a few keys, checking that no read is older than the last finished write.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use super::super::breaker::PAUSE;
use super::*;
use crate::Refresh;

const KEYS: usize = 4;
/// For each key, one that writes and reads and one that only reads: more than there are cores.
const THREADS: usize = 2 * KEYS;
const STEPS: usize = 750;

/// The values are version numbers.
#[derive(Default)]
struct Origin {
    latest: [AtomicU64; KEYS],
    /// The latest version whose put or removal has returned.
    announced: [AtomicU64; KEYS],
}

impl Origin {
    fn load(&self, key: &str) -> Bytes {
        let version = self.latest[key.parse::<usize>().unwrap()].load(SeqCst);
        thread::yield_now();
        version.to_string().into()
    }

    /// Each key has one writer, so its versions reach the cache in order.
    fn write(
        &self,
        cache: &TieredCache,
        index: usize,
        has_tags: bool,
        rng: &mut fastrand::Rng,
    ) -> bool {
        let version = self.latest[index].fetch_add(1, SeqCst) + 1;
        let outcome = match rng.u8(0..10) {
            0 => cache.evict_all(),
            1..4 if has_tags => cache.remove_tagged(&index.to_string()),
            1..5 => cache.remove(&index.to_string()),
            _ => cache.put(&index.to_string(), version.to_string()),
        };
        self.announced[index].store(version, SeqCst);
        outcome.is_ok()
    }

    fn refresh(&self, refresh: Refresh, rng: &mut fastrand::Rng) {
        let loaded = self.load(refresh.key());
        let _ = match rng.u8(0..4) {
            0 => Ok(()),
            1 => refresh.remove(),
            _ => refresh.complete(loaded),
        };
    }

    fn read(&self, cache: &TieredCache, rng: &mut fastrand::Rng) {
        let index = rng.usize(..KEYS);
        let (key, floor) = (index.to_string(), self.announced[index].load(SeqCst));
        let found = match rng.u8(0..5) {
            0 => cache.get(&key),
            3 => cache.try_get_with(&key, || Err(())).ok(),
            4 => {
                let lookup = cache.lookup(&key).reload_if(|_| rng.u8(0..4) == 0);
                let found =
                    lookup.or_load_optional(|| Some(self.load(&key)).filter(|_| floor % 3 > 0));
                found.map(|found| found.value)
            }
            1 => Some(cache.get_with(&key, || self.load(&key))),
            _ => {
                let pair = |key: String| (key.clone(), self.load(&key));
                let keys = [rng.usize(..KEYS).to_string(), key.clone()];
                (cache.get_all_with(keys, |missing| missing.into_iter().map(pair))).remove(&key)
            }
        };
        assert_at_least(found, floor);
    }
}

#[track_caller]
fn assert_at_least(found: Option<Bytes>, floor: u64) {
    if let Some(bytes) = found {
        let version: u64 = str::from_utf8(&bytes).unwrap().parse().unwrap();
        assert!(version >= floor, "read {version} after {floor} was written");
    }
}

/// Memory holds one entry, and the disk three unless it is packed, so they evict all the time.
fn options(seed: u64, queue: Sender<Refresh>) -> TieredBuilder {
    let refreshing = |options: TieredBuilder| {
        let options = options.refresh_after(PAUSE).refresh_retry_after(PAUSE);
        (options.max_wait(2 * PAUSE)).tags_of(|key, _| [key.to_owned()])
    };
    match seed % 6 {
        0 => builder(200, 66),
        1 => builder(200, 1 << 20).packed(),
        2 => refreshing(builder(500, 150)),
        3 => refreshing(builder(500, 1 << 20).packed()),
        4 => refreshing(builder(500, 150)).refresher(move |it| drop(queue.send(it))),
        _ => refreshing(builder(1, 1 << 20).packed()).refresher(move |it| drop(queue.send(it))),
    }
}

fn run(seed: u64, faults_per_1000: u32) {
    let (env, origin) = (&TestEnv::default(), &Origin::default());
    let (queue, refreshes) = mpsc::channel();
    let (cache, has_tags) = (&env.open_with(options(seed, queue.clone())), seed % 6 > 1);
    let refreshes = &parking_lot::Mutex::new(refreshes);
    let mut rng = fastrand::Rng::with_seed(seed);
    let mut faults = rng.fork();
    (env.fs).inject(move |_, _| (faults.u32(..1000) < faults_per_1000).then_some(Fault::Io));
    thread::scope(|scope| {
        for index in 0..THREADS {
            let mut rng = rng.fork();
            scope.spawn(move || {
                for _ in 0..STEPS {
                    match rng.u8(0..20) {
                        0 => env.clock.advance(PAUSE),
                        1..5 if index < KEYS => {
                            let is_ok = origin.write(cache, index, has_tags, &mut rng);
                            assert!(is_ok || faults_per_1000 > 0);
                        }
                        5..7 => {
                            let refresh = refreshes.lock().try_recv();
                            refresh
                                .into_iter()
                                .for_each(|it| origin.refresh(it, &mut rng));
                        }
                        _ => origin.read(cache, &mut rng),
                    }
                }
            });
        }
    });
    env.fs.heal();
    cache.flush().unwrap();
    assert_eq!(tokens(cache), 0);
    let stats = cache.stats();
    assert!(stats.disk_hits > 0 && stats.loads > 0, "{stats:?}");
    assert_eq!(stats.disk_errors > 0, faults_per_1000 > 0);
    let restarted = env.killed().open_with(options(seed, queue));
    if seed.is_multiple_of(2) {
        assert_eq!(stats.disk_size, restarted.stats().disk_size);
    }
    for (index, floor) in origin.announced.iter().enumerate() {
        assert_at_least(restarted.get(&index.to_string()), floor.load(SeqCst));
    }
}

#[test]
fn no_read_is_stale() {
    (0..6).for_each(|seed| run(seed, 0));
}

#[test]
fn no_read_is_stale_on_a_flaky_disk() {
    (0..6).for_each(|seed| run(seed, 40));
}
