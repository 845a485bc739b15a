//! The options for opening a tiered cache.

use std::fmt;
use std::path::Path;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use bytes::Bytes;
use eldest::{Clock, Policy, tier};

use super::clocks::Clocks;
use super::disk::DiskTier;
use super::handle::TieredCache;
use super::item::MIN_ITEM_SIZE;
use super::refresh::{Refresh, Refresher, WeakCache};
use super::refreshes::Refreshes;
use super::rules::{Rules, Span};
use super::store::{self, Options};
use super::tag_log::TagLog;
use super::tiers::{Memory, Tiers};
use crate::error::{Error, Result};
use crate::files::{FileSystem, Native};

/// The label of an unnamed cache's metrics and traces.
const UNNAMED: &str = "unnamed";

const FEW_ENTRIES: u64 = 1024;

type HandOff = Box<dyn Fn(Refresh) + Send + Sync>;

impl TieredCache {
    /// Opens the cache in `directory`, creating that if need be.
    ///
    /// Both sizes are in bytes. An entry counts as its key and value, and 128 bytes more in memory
    /// or 17 more on disk, and more still with refresh or tags; but see [`TieredBuilder::count_blocks`]. One that is too large for a tier
    /// skips that tier and evicts nothing.
    ///
    /// # Errors
    ///
    /// If a size is zero, a setting lacks another that it needs, or as for [`DiskLruCache::open`](crate::DiskLruCache::open).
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
    rules: Rules,
    refresh_retry_after: Option<Duration>,
    refresher: Option<HandOff>,
    max_wait: Option<Duration>,
    name: Option<String>,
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
            rules: Rules {
                time_to_live: Span::NEVER,
                refresh_after: Span::NEVER,
                tags_of: None,
            },
            refresh_retry_after: None,
            refresher: None,
            max_wait: None,
            name: None,
            clock: None,
        }
    }

    /// Expires each value this long after it is put or loaded, unless it has a time to live of its
    /// own. The deadline is stored with the value, so it holds across restarts.
    pub fn time_to_live(mut self, time_to_live: Duration) -> Self {
        self.rules.time_to_live.usual = time_to_live;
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
        self.rules.time_to_live.rule = Some(Box::new(time_to_live_of));
        self
    }

    /// Renews a value that is still in use once it is this old, as
    /// [`eldest::Builder::refresh_after`] does, whichever tier has it. While the origin fails, callers
    /// get the old value until its time to live ends.
    ///
    /// The time at which a value was stored is kept with it, so its age holds across restarts. One
    /// that a cache without refresh or tags stored has no age, and is due at once.
    pub fn refresh_after(mut self, age: Duration) -> Self {
        self.rules.refresh_after.usual = age;
        self
    }

    /// Derives the age at which to refresh from each value, whenever it is stored or read from disk.
    ///
    /// `None` falls back on [`refresh_after`](Self::refresh_after), and `Duration::MAX` means never.
    pub fn refresh_after_of(
        mut self,
        refresh_after_of: impl Fn(&str, &Bytes) -> Option<Duration> + Send + Sync + 'static,
    ) -> Self {
        self.rules.refresh_after.rule = Some(Box::new(refresh_after_of));
        self
    }

    /// After a refresh fails, serves the old value for this long before trying again. For values that
    /// are not in memory, the latest 16,384 pauses are remembered. None outlasts a restart.
    pub fn refresh_retry_after(mut self, pause: Duration) -> Self {
        self.refresh_retry_after = Some(pause);
        self
    }

    /// Hands each refresh to `hand_off` instead of running a caller's loader, so that nobody waits for
    /// one. Plain [`get`](TieredCache::get) then triggers refreshes too. It runs on the thread or task
    /// of the call that found the value stale. See [`Refresh`].
    pub fn refresher(mut self, hand_off: impl Fn(Refresh) + Send + Sync + 'static) -> Self {
        self.refresher = Some(Box::new(hand_off));
        self
    }

    /// Lets a load that is older than this hold nobody up, as [`eldest::Builder::max_wait`] does. A
    /// load's time includes its disk read.
    pub fn max_wait(mut self, max_wait: Duration) -> Self {
        self.max_wait = Some(max_wait);
        self
    }

    /// Gives each value its tags, for [`remove_tagged`](TieredCache::remove_tagged). It is asked
    /// whenever a value is stored or read from disk, so it also covers what was stored without it.
    ///
    /// A value may have up to [`eldest::MAX_TAGS`] tags of up to [`eldest::MAX_TAG_LEN`] bytes. One with
    /// more is not stored: a put returns an error, and a load counts in
    /// [`tag_errors`](crate::TieredStats::tag_errors).
    pub fn tags_of<I: IntoIterator<Item: AsRef<str>>>(
        mut self,
        tags_of: impl Fn(&str, &Bytes) -> I + Send + Sync + 'static,
    ) -> Self {
        let checked = move |key: &str, bytes: &Bytes| tier::collect_tags(tags_of(key, bytes));
        self.rules.tags_of = Some(Box::new(checked));
        self
    }

    /// Names the cache in its metrics and traces.
    pub fn name(mut self, name: impl Into<String>) -> Self {
        self.name = Some(name.into());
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
    /// The disk size limits the blocks of all the files. From 64 KiB up, it has room for any value
    /// of up to an eighth of it. Entries of the other layout are moved over on opening, and from then
    /// on the directory opens as packed with or without this option.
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
        let clocks = (self.clock.clone()).map_or(Clocks::System(Instant::now()), Clocks::Custom);
        let cache = Arc::<OnceLock<WeakCache>>::default();
        // First, since it checks the settings.
        let memory = self.memory(&clocks, &cache)?;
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
        let (room, has_tags) = (
            store::removed_tags_room(self.disk_size),
            self.rules.tags_of.is_some(),
        );
        let tag_log = TagLog::open(&store.directory(), room, self.durable, has_tags)?;
        let label = self.name.as_deref().unwrap_or(UNNAMED);
        let pause = self.refresh_retry_after.unwrap_or_default();
        let max_wait = self.max_wait.unwrap_or(Duration::MAX);
        let tiers = Arc::new(Tiers {
            memory,
            disk: DiskTier::new(store, tag_log, label, clocks.clone()),
            refreshes: Refreshes::new(pause, max_wait, clocks.clone()),
            clocks,
            rules: self.rules,
            refresher: (self.refresher).map(|hand_off| Refresher {
                hand_off,
                cache: cache.clone(),
            }),
            name: self.name,
        });
        let handle = TieredCache {
            #[cfg(feature = "tokio")]
            workers: Arc::new(super::workers::Workers::new()),
            tiers,
        };
        cache.get_or_init(|| WeakCache::of(&handle));
        Ok(handle)
    }

    /// Its callbacks read only from items, and own none of the user's but the clock. So a [`Refresh`],
    /// which keeps it alive, makes no cycle through them.
    fn memory(&self, clocks: &Clocks, cache: &Arc<OnceLock<WeakCache>>) -> Result<Memory> {
        let wall = clocks.clone();
        let mut memory = Memory::builder(self.memory_size)
            // Only a cache with a name times its loads.
            .name(self.name.as_deref().unwrap_or(UNNAMED))
            .size_of(|key, item| item.size(key.len()))
            .policy(self.policy)
            .reject_oversized()
            .time_to_live_of(move |_, item| item.deadline().remaining(|| wall.wall()));
        // The memory tier gives itself one lock under this many entries, but cannot tell that from bytes.
        if self.policy == Policy::Lru && self.memory_size <= FEW_ENTRIES * MIN_ITEM_SIZE as u64 {
            memory = memory.shards(1);
        }
        if self.clock.is_some() {
            memory = memory.clock(clocks.clone());
        }
        if self.rules.refresh_after.is_set() {
            let wall = clocks.clone();
            memory =
                memory.refresh_after_of(move |_, item| item.refresh_at().remaining(|| wall.wall()));
        }
        if let Some(pause) = self.refresh_retry_after {
            memory = memory.refresh_retry_after(pause);
        }
        if self.refresher.is_some() {
            let cache = cache.clone();
            memory = memory.tier_refresher(move |load| {
                cache.get().inspect(|cache| cache.take_over(load));
            });
        }
        if let Some(max_wait) = self.max_wait {
            memory = memory.max_wait(max_wait);
        }
        if self.rules.tags_of.is_some() {
            memory = memory.tags_of(|_, item| item.tags().to_vec());
        }
        (memory.try_build()).map_err(|cause| Error::InvalidSetting { cause })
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
