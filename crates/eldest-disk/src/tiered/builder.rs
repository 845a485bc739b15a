//! The options for opening a tiered cache.

use std::fmt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use eldest::{Clock, LruCache, Policy};

use super::clocks::Clocks;
use super::disk::DiskTier;
use super::handle::TieredCache;
use super::item::Item;
use super::store::{self, Options};
use super::tiers::Tiers;
use crate::error::{Error, Result};
use crate::files::{FileSystem, Native};

/// Roughly what an entry takes in memory besides its key and value. It bounds tiny entries too.
const MEMORY_OVERHEAD: u64 = 128;

type TimeToLiveOf = Box<dyn Fn(&str, &Bytes) -> Option<Duration> + Send + Sync>;

impl TieredCache {
    /// Opens the cache in `directory`, creating that if need be.
    ///
    /// Both sizes are in bytes. An entry counts as its key and value, and 128 bytes more in memory
    /// or 17 more on disk; but see [`TieredBuilder::count_blocks`]. One that is too large for a tier
    /// skips that tier and evicts nothing.
    ///
    /// # Errors
    ///
    /// If a size is zero, or as for [`DiskLruCache::open`](crate::DiskLruCache::open).
    pub fn open(directory: impl AsRef<Path>, memory_size: u64, disk_size: u64) -> Result<Self> {
        Self::builder(directory, memory_size, disk_size).open()
    }

    /// Like [`open`](Self::open), with options.
    pub fn builder(directory: impl AsRef<Path>, memory_size: u64, disk_size: u64) -> TieredBuilder {
        TieredBuilder::new(directory.as_ref(), memory_size, disk_size)
    }
}

/// Options for opening a cache, from [`TieredCache::builder`].
#[must_use = "a builder does nothing until `open` is called"]
pub struct TieredBuilder {
    directory: Box<Path>,
    memory_size: u64,
    disk_size: u64,
    policy: Policy,
    app_version: i32,
    max_disk_entries: usize,
    count_blocks: bool,
    packed: bool,
    durable: bool,
    time_to_live: Duration,
    time_to_live_of: TimeToLiveOf,
    clock: Option<Arc<dyn Clock>>,
}

impl TieredBuilder {
    fn new(directory: &Path, memory_size: u64, disk_size: u64) -> Self {
        Self {
            directory: directory.into(),
            memory_size,
            disk_size,
            policy: Policy::default(),
            app_version: 1,
            max_disk_entries: usize::MAX,
            count_blocks: false,
            packed: false,
            durable: false,
            time_to_live: Duration::MAX,
            time_to_live_of: Box::new(|_, _| None),
            clock: None,
        }
    }

    /// Expires each value this long after it is put or loaded, unless it has a time to live of its
    /// own. The deadline is stored with the value, so it holds across restarts.
    pub fn time_to_live(mut self, time_to_live: Duration) -> Self {
        self.time_to_live = time_to_live;
        self
    }

    /// Derives a time to live from each value that is put or loaded. It is not asked again when the
    /// value is read from disk.
    ///
    /// `None` falls back on [`time_to_live`](Self::time_to_live), and `Duration::MAX` means never.
    /// With `Duration::ZERO`, a loaded value goes to those waiting for it and is not kept.
    /// [`put_with_ttl`](TieredCache::put_with_ttl) overrides both.
    pub fn time_to_live_of(
        mut self,
        time_to_live_of: impl Fn(&str, &Bytes) -> Option<Duration> + Send + Sync + 'static,
    ) -> Self {
        self.time_to_live_of = Box::new(time_to_live_of);
        self
    }

    /// Sets how the memory tier chooses what to evict. The default is [`Policy::Lru`]. The disk
    /// keeps its own order, so a directory may be opened under either policy.
    pub fn policy(mut self, policy: Policy) -> Self {
        self.policy = policy;
        self
    }

    /// Discards, on opening, what was stored under any other version. The default is 1.
    pub fn app_version(mut self, app_version: i32) -> Self {
        self.app_version = app_version;
        self
    }

    /// Also limits the number of entries on disk, as [`Builder::max_entries`](crate::Builder::max_entries) does.
    pub fn max_disk_entries(mut self, max_entries: usize) -> Self {
        self.max_disk_entries = max_entries;
        self
    }

    /// Packs the entries into a few large files, instead of two files each. Small values are then
    /// far quicker to write and read, and keys that are used once do not flush the others.
    ///
    /// The disk size limits the blocks of all the files, and must be at least 64 KiB. A value of up
    /// to an eighth of it is stored. Entries of the other layout are moved over on opening, and
    /// from then on the directory opens as packed with or without this option.
    pub fn packed(mut self) -> Self {
        self.packed = true;
        self
    }

    /// Counts each of an entry's two files as the whole blocks that it takes, so that the disk size
    /// limits real room. With blocks of 4 KiB, a small entry then counts as 8 KiB. The journal and
    /// the directory itself are extra, at up to about 500 bytes an entry.
    pub fn count_blocks(mut self) -> Self {
        self.count_blocks = true;
        self
    }

    /// Whether disk writes and removals survive power loss, as in [`Builder::durable`](crate::Builder::durable).
    pub fn durable(mut self, durable: bool) -> Self {
        self.durable = durable;
        self
    }

    /// Replaces the system's clocks, usually with an [`eldest::ManualClock`]. Its reading is taken
    /// as the time since the Unix epoch.
    pub fn clock(mut self, clock: impl Clock) -> Self {
        self.clock = Some(Arc::new(clock));
        self
    }

    /// Opens the cache. This blocks while the journal is read.
    ///
    /// # Errors
    ///
    /// As for [`TieredCache::open`].
    pub fn open(self) -> Result<TieredCache> {
        self.open_on(Native)
    }

    pub(super) fn open_on(self, fs: impl FileSystem + 'static) -> Result<TieredCache> {
        if self.memory_size == 0 {
            return Err(Error::ZeroLimit);
        }
        let store = store::open(Options {
            fs: Arc::new(fs),
            path: self.directory.into(),
            max_size: self.disk_size,
            max_entries: self.max_disk_entries,
            app_version: self.app_version,
            count_blocks: self.count_blocks,
            packed: self.packed,
            durable: self.durable,
        })?;

        let clocks = (self.clock).map_or_else(|| Clocks::System(Instant::now()), Clocks::Custom);
        let wall = clocks.clone();
        let memory = LruCache::<Arc<str>, Item>::builder(self.memory_size)
            .size_of(|key, item| (key.len() + item.value.len()) as u64 + MEMORY_OVERHEAD)
            .policy(self.policy)
            .reject_oversized()
            .time_to_live_of(move |_, item| item.deadline.remaining(wall.wall()))
            .clock(clocks.clone())
            .build();

        let (derive, fallback) = (self.time_to_live_of, self.time_to_live);
        let tiers = Arc::new(Tiers {
            memory,
            disk: DiskTier::new(store, clocks.clone()),
            clocks,
            lifetime: Box::new(move |key, bytes| derive(key, bytes).unwrap_or(fallback)),
            misses: 0.into(),
            loads: 0.into(),
        });
        Ok(TieredCache {
            #[cfg(feature = "tokio")]
            workers: Arc::new(super::workers::Workers::new()),
            tiers,
        })
    }
}

impl fmt::Debug for TieredBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TieredBuilder")
            .field("directory", &self.directory)
            .field("memory_size", &self.memory_size)
            .field("disk_size", &self.disk_size)
            .finish_non_exhaustive()
    }
}
