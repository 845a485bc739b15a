//! Configuring a cache.

use std::cell::LazyCell;
use std::fmt;
use std::hash::{BuildHasher, Hash};
use std::time::Duration;

use crate::cache::{Hooks, Refresher, Tagging};
use crate::coordinator::{Limits, MIN_SLACK_LEN};
use crate::order::PolicyKind;
use crate::store::Settings;
use crate::telemetry::Named;
use crate::tier::Load;
use crate::time::{Lifetime, NEVER, OwnClock, nanos};
use crate::{Clock, LruCache, Policy, RandomState, Recency, Refresh, Removal};

const MAX_SHARDS: usize = 1024;

/// A shard stalls its callers while it grows: at this length, for a few milliseconds.
const MAX_UNSHARDED_LEN: u64 = 250_000;

/// Frecency judges an entry among those of its shard, and judges badly among fewer than this. The
/// engine's own tests and models need many shards in a tiny cache.
const MIN_FRECENCY_SHARD_LEN: u32 = match () {
    () if cfg!(eldest_loom) => 0,
    () if cfg!(test) => 1,
    () => 64,
};

/// A setting that no cache can have.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ConfigError {
    /// `max_size` was 0, without [`Builder::allow_zero`].
    ZeroMaxSize,
    /// The shard count, given here, was 0 or more than 1,024.
    ShardCount(usize),
    /// [`Builder::refresher`] was set without [`Builder::refresh_after`], so it would never run.
    RefresherWithoutInterval,
    /// [`Builder::max_entries`] was 0, without [`Builder::allow_zero`].
    ZeroMaxEntries,
    /// [`Builder::refresh_retry_after`] was set without [`Builder::refresh_after`].
    RetryWithoutInterval,
    /// [`Builder::recency`] was set with a policy other than [`Policy::Lru`].
    RecencyWithoutLru,
    /// [`Builder::max_entry_size`] was 0, without [`Builder::allow_zero`].
    ZeroMaxEntrySize,
    /// [`Builder::max_wait`] was zero, so no load would ever be shared.
    ZeroMaxWait,
}

impl fmt::Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::ZeroMaxSize => {
                f.write_str("max_size must be greater than 0, unless allow_zero is set")
            }
            Self::ShardCount(count) => {
                write!(f, "shards must be from 1 to {MAX_SHARDS}, not {count}")
            }
            Self::RefresherWithoutInterval => f.write_str("a refresher needs refresh_after"),
            Self::ZeroMaxEntries => {
                f.write_str("max_entries must be greater than 0, unless allow_zero is set")
            }
            Self::RetryWithoutInterval => f.write_str("refresh_retry_after needs refresh_after"),
            Self::RecencyWithoutLru => f.write_str("recency applies only to Policy::Lru"),
            Self::ZeroMaxEntrySize => {
                f.write_str("max_entry_size must be greater than 0, unless allow_zero is set")
            }
            Self::ZeroMaxWait => f.write_str("max_wait must be greater than 0"),
        }
    }
}

impl std::error::Error for ConfigError {}

/// Settings for an [`LruCache`]. Start with [`LruCache::builder`].
///
/// Every callback runs on the thread of the call that caused it, and may call the cache, except that
/// `size_of`, `time_to_live_of`, `refresh_after_of` and `tags_of` run locked for what `atomically`, `compute` and `update` write.
/// Those that are handed the cache should use that handle: one that captured a clone would keep it
/// alive for ever.
#[must_use = "a builder does nothing until `build` is called"]
pub struct Builder<K, V, S = RandomState> {
    max_size: u64,
    max_entries: Option<u64>,
    max_entry_size: u64,
    allow_zero: bool,
    hasher: S,
    shards: Option<usize>,
    policy: Policy,
    recency: Option<Recency>,
    reject_oversized: bool,
    lifetime: Lifetime,
    hooks: Hooks<K, V, S>,
}

impl<K, V, S> Builder<K, V, S>
where
    K: Hash + Eq + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher,
{
    pub(crate) fn new(max_size: u64, hasher: S) -> Self {
        Self {
            max_size,
            max_entries: None,
            max_entry_size: u64::MAX,
            allow_zero: false,
            hasher,
            shards: None,
            policy: Policy::default(),
            recency: None,
            reject_oversized: false,
            lifetime: Lifetime::FOREVER,
            hooks: Hooks {
                size_of: None,
                create: None,
                entry_removed: None,
                time_to_live_of: None,
                refresh_after_of: None,
                tagging: None,
                asks_more_than_size: false,
                refresher: None,
                refresh_retry_after: None,
                max_wait: NEVER,
                same_key: K::eq,
                named: None,
                clock: None,
            },
        }
    }

    /// Measures an entry in the units of `max_size`. Without this, every entry has size 1.
    ///
    /// It is called when a value is stored or [updated](LruCache::update) and the result is kept, so
    /// a value that changes in some other way cannot corrupt the total.
    pub fn size_of(mut self, size_of: impl Fn(&K, &V) -> u64 + Send + Sync + 'static) -> Self {
        self.hooks.size_of = Some(Box::new(size_of));
        self
    }

    /// Also limits the number of entries, with the same promises as for `max_size`.
    ///
    /// Set it if sizes can be 0 or tiny, since each entry costs some 50 bytes whatever its size.
    pub fn max_entries(mut self, max_entries: u64) -> Self {
        self.max_entries = Some(max_entries);
        self
    }

    /// Lets a `max_size` or `max_entries` of 0, or a [`resize`](LruCache::resize) to 0, turn the
    /// cache off. Without this, each is an error.
    ///
    /// It then keeps nothing, not even an entry of size 0, and reports each value as
    /// [`Cause::Evicted`](crate::Cause::Evicted). Concurrent loads are still shared.
    pub fn allow_zero(mut self) -> Self {
        self.allow_zero = true;
        self
    }

    /// Makes a value when [`get`](LruCache::get) misses, or returns `None` to leave it a miss.
    ///
    /// No lock is held, so several threads may create a value for one key at once. The first to be
    /// stored wins, every caller gets that one, and the others are reported as
    /// [`Cause::Conflict`](crate::Cause::Conflict). To do the work only once, use
    /// [`get_with`](LruCache::get_with).
    pub fn create(
        mut self,
        create: impl Fn(&LruCache<K, V, S>, &K) -> Option<V> + Send + Sync + 'static,
    ) -> Self {
        self.hooks.create = Some(Box::new(create));
        self
    }

    /// Hears exactly once of each value that leaves the cache or loses a race to enter it, with no
    /// lock held. It hears nothing of the entries that remain when the last handle is dropped.
    ///
    /// It may do anything with the cache. What its calls remove is reported inside them, as in
    /// Android, until listeners are nested 16 deep; from there on a report waits until the listener
    /// that caused it has returned. If a loader's call set it off, it never waits for a load, which
    /// might be that loader's: its own load overtakes the other.
    pub fn entry_removed(
        mut self,
        listener: impl Fn(&LruCache<K, V, S>, Removal<'_, K, V>) + Send + Sync + 'static,
    ) -> Self {
        self.hooks.entry_removed = Some(Box::new(listener));
        self
    }

    /// Sets the number of locks, from 1 to 1,024, rounded up to a power of two.
    ///
    /// It never affects capacity. The default follows the core count and `max_size`,
    /// and may change between releases. It is never exceeded, so set it if [`resize`](LruCache::resize)
    /// will turn a small cache into a large and busy one.
    ///
    /// LRU evicts fastest under one lock, so that is its default if `max_size` is under
    /// 1,024, and for a [`Recency::Strict`] cache of up to 250,000 entries without `size_of`. More
    /// shards suit such a cache if it rarely misses, or if its values are slow to clone.
    ///
    /// [`Policy::Frecency`] uses fewer while the cache turns out to hold only a few dozen entries
    /// for each, and judges better for it.
    pub fn shards(mut self, shards: usize) -> Self {
        self.shards = Some(shards);
        self
    }

    /// Sets how the cache chooses what to evict. The default is [`Policy::Lru`].
    pub fn policy(mut self, policy: Policy) -> Self {
        self.policy = policy;
        self
    }

    /// Sets how [`Policy::Lru`] orders entries. The default is [`Recency::Adaptive`].
    pub fn recency(mut self, recency: Recency) -> Self {
        self.recency = Some(recency);
        self
    }

    /// Makes an entry larger than `max_size` evict only itself, after replacing any older value of
    /// its key. By default, as in Android, it first evicts everything else.
    pub fn reject_oversized(mut self) -> Self {
        self.reject_oversized = true;
        self
    }

    /// Makes an entry larger than `size` evict only itself, after replacing any older value of its
    /// key, so that one large value cannot push out many small ones. The listener hears of it as
    /// [`Cause::Evicted`](crate::Cause::Evicted), and a load still returns it.
    ///
    /// A pinned entry that [`update`](LruCache::update) makes too large goes when it is unpinned.
    ///
    /// ```
    /// let pages = eldest::LruCache::<&str, Vec<u8>>::builder(1_000)
    ///     .size_of(|_, page| page.len() as u64)
    ///     .max_entry_size(100)
    ///     .build();
    /// pages.extend([("small", vec![0; 100]), ("large", vec![0; 950])]);
    /// assert!(pages.contains_key("small") && !pages.contains_key("large"));
    /// ```
    pub fn max_entry_size(mut self, size: u64) -> Self {
        self.max_entry_size = size;
        self
    }

    /// Expires each value this long after it is stored, unless it has a time to live of its own.
    pub fn time_to_live(mut self, time_to_live: Duration) -> Self {
        self.lifetime.live = nanos(time_to_live);
        self
    }

    /// Derives a time to live from each value that is put, created, loaded or refreshed.
    ///
    /// `None` falls back on [`time_to_live`](Self::time_to_live), and `Duration::MAX` means never.
    /// [`put_with_ttl`](LruCache::put_with_ttl) overrides both.
    ///
    /// ```
    /// # use std::time::Duration;
    /// #[derive(Clone)]
    /// struct Token { secret: String, valid_for: Duration }
    ///
    /// let tokens = eldest::LruCache::<u64, Token>::builder(1_000)
    ///     .time_to_live_of(|_user, token| Some(token.valid_for))
    ///     .build();
    /// tokens.get_with(7, || Token { secret: "spent".into(), valid_for: Duration::ZERO });
    /// assert!(!tokens.contains_key(&7));
    /// ```
    pub fn time_to_live_of(
        mut self,
        time_to_live_of: impl Fn(&K, &V) -> Option<Duration> + Send + Sync + 'static,
    ) -> Self {
        self.hooks.time_to_live_of = Some(Box::new(time_to_live_of));
        self.hooks.asks_more_than_size = true;
        self
    }

    /// Also expires each entry this long after it was last hit or written.
    pub fn time_to_idle(mut self, time_to_idle: Duration) -> Self {
        self.lifetime.idle = nanos(time_to_idle);
        self
    }

    /// Renews a value that is still in use once it is this old.
    ///
    /// The next [`get_with`](LruCache::get_with) or [`lookup`](LruCache::lookup), in any of their
    /// forms, runs its loader and returns the new value. Meanwhile everyone else gets the old one
    /// without waiting. If the loader returns an error, that caller gets the old value too, and the
    /// next caller tries again, or the first after
    /// [`refresh_retry_after`](Self::refresh_retry_after).
    ///
    /// A refresh whose future is dropped has failed. If callers have deadlines shorter than the
    /// origin's answers, use a [`refresher`](Self::refresher).
    pub fn refresh_after(mut self, age: Duration) -> Self {
        self.lifetime.refresh = nanos(age);
        self
    }

    /// Derives a [refresh time](Self::refresh_after) from each value that is stored.
    ///
    /// `None` falls back on `refresh_after`, and `Duration::MAX` means never.
    pub fn refresh_after_of(
        mut self,
        refresh_after_of: impl Fn(&K, &V) -> Option<Duration> + Send + Sync + 'static,
    ) -> Self {
        self.hooks.refresh_after_of = Some(Box::new(refresh_after_of));
        self.hooks.asks_more_than_size = true;
        self
    }

    /// After a refresh fails, serves the old value for this long before trying again, so that an
    /// origin which is down does not get every request. The value still expires on time.
    pub fn refresh_retry_after(mut self, pause: Duration) -> Self {
        self.hooks.refresh_retry_after = Some(nanos(pause));
        self
    }

    /// Hands each refresh to `hand_off` instead of running a caller's loader, so that nobody waits
    /// for one. Plain [`get`](LruCache::get) then triggers refreshes too. See [`Refresh`].
    pub fn refresher(self, hand_off: impl Fn(Refresh<K, V, S>) + Send + Sync + 'static) -> Self
    where
        K: Clone,
    {
        self.tier_refresher(move |load| hand_off(Refresh::new(load)))
    }

    /// For a tier, which may yet decide that a refresh needs no loader. Not part of the API.
    #[doc(hidden)]
    pub fn tier_refresher(
        mut self,
        hand_off: impl Fn(Load<K, V, S>) + Send + Sync + 'static,
    ) -> Self
    where
        K: Clone,
    {
        self.hooks.refresher = Some(Refresher {
            hand_off: Box::new(hand_off),
            clone_key: K::clone,
        });
        self
    }

    /// Keeps a load or refresh that is older than this from holding anyone up.
    ///
    /// The key's next caller loads too, and whichever load gives a value first is stored and answers
    /// those still waiting. A blocking waiter wakes by itself and becomes that caller. An async one
    /// has no timer, so it waits for the key's next load. Nothing cancels the old loader.
    pub fn max_wait(mut self, max_wait: Duration) -> Self {
        self.hooks.max_wait = nanos(max_wait);
        self
    }

    /// Gives each value the tags by which [`remove_tagged`](LruCache::remove_tagged) finds it. It is
    /// asked whenever a value is stored or [updated](LruCache::update). The iterator cannot borrow
    /// from the value, so return `value.tags.clone()` rather than `value.tags.iter()`.
    ///
    /// A value with over [`MAX_TAGS`](crate::MAX_TAGS) tags, or one of over
    /// [`MAX_TAG_LEN`](crate::MAX_TAG_LEN) bytes, replaces any older value and is then not kept. A
    /// load still returns it, and [`last_tag_error`](LruCache::last_tag_error) says why.
    pub fn tags_of<I>(mut self, tags_of: impl Fn(&K, &V) -> I + Send + Sync + 'static) -> Self
    where
        I: IntoIterator<Item: AsRef<str>>,
    {
        self.hooks.tagging = Some(Box::new(Tagging::new(tags_of)));
        self.hooks.asks_more_than_size = true;
        self
    }

    /// Names the cache in metrics and traces. A named cache also measures its
    /// [`load_time`](crate::Stats::load_time), which reads the system's clock twice for each load.
    pub fn name(mut self, name: impl Into<String>) -> Self {
        self.hooks.named = Some(Named::new(name.into()));
        self
    }

    /// Replaces the system's monotonic clock, usually with a [`ManualClock`](crate::ManualClock).
    pub fn clock(mut self, clock: impl Clock) -> Self {
        self.hooks.clock = Some(OwnClock::new(clock));
        self
    }

    /// Makes the cache.
    ///
    /// # Panics
    ///
    /// Where [`try_build`](Self::try_build) returns an error.
    #[must_use]
    #[track_caller]
    pub fn build(self) -> LruCache<K, V, S> {
        match self.try_build() {
            Ok(cache) => cache,
            Err(error) => panic!("{error}"),
        }
    }

    /// Makes the cache.
    ///
    /// # Errors
    ///
    /// If a setting is out of range or lacks another that it needs.
    pub fn try_build(self) -> Result<LruCache<K, V, S>, ConfigError> {
        if self.max_size == 0 && !self.allow_zero {
            return Err(ConfigError::ZeroMaxSize);
        }
        if self.max_entries == Some(0) && !self.allow_zero {
            return Err(ConfigError::ZeroMaxEntries);
        }
        if self.max_entry_size == 0 && !self.allow_zero {
            return Err(ConfigError::ZeroMaxEntrySize);
        }
        let limits = Limits {
            max_entry_size: self.max_entry_size,
            max_size: self.max_size,
            max_entries: self.max_entries,
            sized: self.hooks.size_of.is_some(),
            reject_oversized: self.reject_oversized,
        };
        let policy = match (self.policy, self.recency) {
            (Policy::Lru, recency) => PolicyKind::Lru(recency.unwrap_or_default()),
            (Policy::Frecency, None) => PolicyKind::Frecency,
            (Policy::Frecency, Some(_)) => return Err(ConfigError::RecencyWithoutLru),
        };
        let most = self.max_size.min(self.max_entries.unwrap_or(u64::MAX));
        let cores = LazyCell::new(cores);
        let shards = self.shards.unwrap_or_else(|| match policy {
            PolicyKind::Lru(recency) => default_shards(most, limits.sized, recency, *cores),
            PolicyKind::Frecency => (*cores * 32).min(default_frecency_shards(most)),
        });
        if !(1..=MAX_SHARDS).contains(&shards) {
            return Err(ConfigError::ShardCount(shards));
        }
        if self.hooks.max_wait == 0 {
            return Err(ConfigError::ZeroMaxWait);
        }
        let refreshes = self.lifetime.refresh != NEVER || self.hooks.refresh_after_of.is_some();
        if self.hooks.refresher.is_some() && !refreshes {
            return Err(ConfigError::RefresherWithoutInterval);
        }
        if self.hooks.refresh_retry_after.is_some() && !refreshes {
            return Err(ConfigError::RetryWithoutInterval);
        }
        // Otherwise every hit has something to write.
        let can_skip_the_lock = policy == PolicyKind::Frecency && self.lifetime.idle == NEVER;
        let min_shard_len = if policy == PolicyKind::Frecency {
            MIN_FRECENCY_SHARD_LEN
        } else {
            0
        };
        let most_shards = most.checked_div(min_shard_len.into()).unwrap_or(u64::MAX);
        let settings = Settings {
            limits,
            shards: (shards.next_power_of_two())
                .min(1 << most_shards.clamp(1, MAX_SHARDS as u64).ilog2()),
            min_shard_len,
            policy,
            lifetime: self.lifetime,
            reader_slots: if can_skip_the_lock {
                reader_slots(*cores)
            } else {
                0
            },
        };
        Ok(LruCache::assemble(
            &settings,
            self.allow_zero,
            self.hasher,
            self.hooks,
        ))
    }
}

/// More shards mean fewer waits for a lock, but less slack for each, and so more writes to what
/// all threads share. The two balance near the square root of the length.
pub(crate) fn default_shards(max_size: u64, sized: bool, recency: Recency, cores: usize) -> usize {
    // These never have slack, and exact eviction is over twice as fast under one lock.
    let is_modest = !sized && max_size <= MAX_UNSHARDED_LEN;
    if max_size < MIN_SLACK_LEN || (recency == Recency::Strict && is_modest) {
        return 1;
    }
    // With sizes the length is unknown: guess a few hundred thousand.
    let balanced = if sized { 128 } else { max_size.isqrt() / 4 };
    let by_size = balanced.min(max_size / 256).min(512) as usize;
    by_size.min(cores * 32).next_power_of_two()
}

/// Rounded down: with fewer than 256 entries to a shard, the hit ratio on loops varies with the seed.
fn default_frecency_shards(max_size: u64) -> usize {
    1 << (max_size / 256).clamp(1, 512).ilog2()
}

fn cores() -> usize {
    #[cfg(test)]
    if let Some(cores) = crate::tests::shared_writes::PRETENDED_CORES.get() {
        return cores;
    }
    std::thread::available_parallelism().map_or(1, usize::from)
}

/// Enough that running threads seldom share one, even if some have lost their cores during a lookup.
fn reader_slots(cores: usize) -> usize {
    if cfg!(eldest_loom) {
        2
    } else {
        (2 * cores).max(16)
    }
}

impl<K, V, S> fmt::Debug for Builder<K, V, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Builder")
            .field("max_size", &self.max_size)
            .field("shards", &self.shards)
            .field("policy", &self.policy)
            .field("recency", &self.recency)
            .finish_non_exhaustive()
    }
}
