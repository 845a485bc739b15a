//! Tests of the tiered cache, most of them on the fake file system.

#[cfg(feature = "tokio")]
mod asynchronous;
#[cfg(feature = "tokio")]
mod backlog;
mod callbacks;
mod damage;
mod eviction;
mod expiry;
mod failing_disk;
mod format;
mod loading;
mod lookup;
#[cfg(feature = "tokio")]
mod model;
mod moved_directory;
#[cfg(feature = "tokio")]
mod polling;
mod races;
mod refresh;
mod stress;
mod tags;

use std::sync::mpsc::{self, Receiver, Sender};
use std::thread;
use std::time::{Duration, Instant};

use bytes::Bytes;
use eldest::ManualClock;

use super::store::files::format::Digest;
use crate::files::fake::{FakeFs, Fault, Op, Stall};
use crate::{TieredBuilder, TieredCache};

/// Only turns a hang into a failure.
const TIMEOUT: Duration = Duration::from_secs(60);
const LARGE_SIZE: u64 = 1 << 20;

type Store = fn(TieredBuilder) -> TieredBuilder;

/// Chooses each layout on disk.
const STORES: [Store; 2] = [|options| options, TieredBuilder::packed];

/// A disk and a clock that outlast the caches opened on them.
#[derive(Default)]
struct TestEnv {
    fs: FakeFs,
    clock: ManualClock,
    is_packed: bool,
}

impl TestEnv {
    fn new(is_packed: bool) -> Self {
        Self {
            is_packed,
            ..Self::default()
        }
    }

    /// One for each layout.
    fn both() -> [Self; 2] {
        [false, true].map(Self::new)
    }

    fn open(&self) -> TieredCache {
        self.open_with(builder(LARGE_SIZE, LARGE_SIZE))
    }

    fn open_with(&self, builder: TieredBuilder) -> TieredCache {
        let builder = STORES[usize::from(self.is_packed)](builder).clock(self.clock.clone());
        builder.open_on(self.fs.clone()).unwrap()
    }

    /// A cache that has "old" under "k" on disk, and nothing in memory.
    fn open_with_old_on_disk(&self) -> TieredCache {
        self.open().put("k", "old").unwrap();
        self.open()
    }

    /// What a new process would find if this one were killed now.
    fn killed(&self) -> Self {
        let (fs, clock) = (self.fs.after_kill(), self.clock.clone());
        Self { fs, clock, ..*self }
    }

    fn after_kill(&self) -> TieredCache {
        self.killed().open()
    }

    /// Holds up the next `op` on the file of the key's bytes, or on its temporary file. If the
    /// layout is packed, that is any segment.
    fn stall(&self, op: Op, key: &str) -> Stall {
        match self.is_packed {
            true => self.fs.stall(op, "00000000"),
            false => self.fs.stall(op, format!("{}.1", disk_key(key)).leak()),
        }
    }

    fn break_disk(&self) {
        self.fs.inject(|_, _| Some(Fault::Io));
    }

    fn advance(&self, seconds: u64) {
        self.clock.advance(Duration::from_secs(seconds));
    }

    /// Checks the cache as it is, the disk behind it, and the disk after a restart.
    #[track_caller]
    fn assert_both_tiers(&self, cache: &TieredCache, key: &str, expected: Option<&str>) {
        assert_eq!(text(cache, key).as_deref(), expected, "in the cache");
        forget(cache, key);
        assert_eq!(text(cache, key).as_deref(), expected, "on disk");
        let restarted = text(&self.after_kill(), key);
        assert_eq!(restarted.as_deref(), expected, "after a restart");
        assert_eq!(tokens(cache), 0, "no token is kept when idle");
    }
}

fn builder(memory_size: u64, disk_size: u64) -> TieredBuilder {
    TieredCache::builder("/cache", memory_size, disk_size)
}

fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

fn disk_key(key: &str) -> String {
    Digest::of(key).disk_key()
}

fn text(cache: &TieredCache, key: &str) -> Option<String> {
    let bytes = cache.get(key)?;
    Some(String::from_utf8(bytes.into()).unwrap())
}

/// Drops the key from memory alone, as an eviction would.
fn forget(cache: &TieredCache, key: &str) {
    cache.tiers.memory.remove(key);
}

fn tokens(cache: &TieredCache) -> usize {
    cache.tiers.disk.pending.token_count()
}

/// For a step inside a blocked call, which no channel can announce.
#[track_caller]
fn wait_until(condition: impl Fn() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < TIMEOUT, "it never happened");
        thread::yield_now();
    }
}

/// Waits until `count` calls have missed memory, and then joined or started a load.
#[track_caller]
fn wait_for_loading_calls(cache: &TieredCache, count: u64) {
    wait_until(|| cache.tiers.memory.miss_count() == count);
}

/// Runs `work` on another thread, and fails if it hangs.
#[track_caller]
fn without_hanging<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    let (done, finished) = mpsc::channel();
    thread::spawn(move || done.send(work()));
    finished.recv_timeout(TIMEOUT).expect("it hung, or failed")
}

/// A value that runs `on_drop` when its last clone goes.
fn owned(value: Bytes, on_drop: impl FnOnce() + Send + 'static) -> Bytes {
    struct Owner<F: FnOnce()>(Bytes, Option<F>);
    impl<F: FnOnce()> AsRef<[u8]> for Owner<F> {
        fn as_ref(&self) -> &[u8] {
            &self.0
        }
    }
    impl<F: FnOnce()> Drop for Owner<F> {
        fn drop(&mut self) {
            self.1.take().unwrap()();
        }
    }
    Bytes::from_owner(Owner(value, Some(on_drop)))
}

/// A loader's pause, which ends when this is dropped.
struct Pause {
    reached: Receiver<()>,
    _release: Sender<()>,
}

impl Pause {
    /// Also returns the call that pauses.
    fn new() -> (Self, impl FnOnce() + Send) {
        let ((reach, reached), (_release, deferred)) = (mpsc::channel(), mpsc::channel());
        let pause = move || {
            reach.send(()).unwrap();
            let _ = deferred.recv();
        };
        (Self { reached, _release }, pause)
    }

    fn wait_until_reached(&self) {
        self.reached.recv_timeout(TIMEOUT).unwrap();
    }
}

type Write = fn(&TieredCache) -> crate::Result<()>;

/// Each call that overtakes, with what it leaves under "k".
const WRITES: [(Write, Option<&str>); 3] = [
    (|cache| cache.put("k", "new"), Some("new")),
    (|cache| cache.remove("k"), None),
    (|cache| cache.evict_all(), None),
];

/// A bulk loader whose values are the keys in capitals.
fn capitals(keys: Vec<String>) -> Vec<(String, Bytes)> {
    let pair = |key: String| (key.clone(), key.to_uppercase().into());
    keys.into_iter().map(pair).collect()
}
