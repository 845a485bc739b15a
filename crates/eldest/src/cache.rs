//! The public handle. Its calls, in the modules below, are the only code that runs callbacks.

mod atomic;
mod deferred;
mod eldest;
mod expire;
mod in_place;
mod inspect;
mod iter;
mod loading;
mod notify;
mod pin;
mod probe;
mod read;
mod retain;
#[cfg(feature = "serde")]
mod saved;
mod tags;
mod trim;
#[cfg(any(test, eldest_loom))]
mod validate;
mod write;

use std::hash::{BuildHasher, Hash};
use std::sync::Arc;
use std::time::Duration;

pub use atomic::{Entries, Op};
pub use iter::Iter;
pub use loading::{Found, Lookup, Refresh, Source};
pub(crate) use loading::{Refresher, steps};
pub use pin::Pinned;
#[cfg(feature = "serde")]
pub use saved::Saved;
pub(crate) use tags::Tagging;

use crate::shard::KeyHash;
use crate::store::{Route, Settings, Store};
use crate::sync::{AtomicBool, AtomicU64, Ordering::Relaxed};
use crate::telemetry::Named;
use crate::time::{
    CoarseTime, Lifetime, NEVER, Nanos, OwnClock, UNREAD, system_coarse_time, system_now,
};
use crate::{Builder, RandomState, Removal};

type OfEntry<K, V, R> = Box<dyn Fn(&K, &V) -> R + Send + Sync>;
type Create<K, V, S> = Box<dyn Fn(&LruCache<K, V, S>, &K) -> Option<V> + Send + Sync>;
type Listener<K, V, S> = Box<dyn Fn(&LruCache<K, V, S>, Removal<'_, K, V>) + Send + Sync>;

/// The user's code, and the settings that only the calls here need.
pub(crate) struct Hooks<K, V, S> {
    pub(crate) size_of: Option<OfEntry<K, V, u64>>,
    pub(crate) create: Option<Create<K, V, S>>,
    pub(crate) entry_removed: Option<Listener<K, V, S>>,
    pub(crate) time_to_live_of: Option<OfEntry<K, V, Option<Duration>>>,
    pub(crate) refresh_after_of: Option<OfEntry<K, V, Option<Duration>>>,
    pub(crate) tagging: Option<Box<Tagging<K, V>>>,
    /// Whether there is any of those three, so that most writes test only this.
    pub(crate) asks_more_than_size: bool,
    pub(crate) refresher: Option<Refresher<K, V, S>>,
    pub(crate) refresh_retry_after: Option<Nanos>,
    pub(crate) max_wait: Nanos,
    /// Spares a destructor a `K: Eq` bound.
    pub(crate) same_key: fn(&K, &K) -> bool,
    pub(crate) named: Option<Arc<Named>>,
    /// `None` for the system's.
    pub(crate) clock: Option<OwnClock>,
}

struct Shared<K, V, S> {
    store: Store<K, V>,
    hasher: S,
    hooks: Hooks<K, V, S>,
    /// Whether any entry has ever had a lifetime; until then no call reads the clock. `Relaxed`: a call
    /// that misses the change overlaps it, and falls back on its shard's time.
    timed: AtomicBool,
    /// The thread that last called `resize`. Published by the store of `max_size` that follows.
    resized_by: AtomicU64,
    /// Here rather than in a shard, so that a waiter need not lock one when it wakes.
    shared_loads: crossbeam_utils::CachePadded<AtomicU64>,
    allow_zero: bool,
    deferred: deferred::Deferred<K, V>,
}

/// A cache for many threads, with one limit on the total size of its entries. It evicts the least
/// recently used, unless it is given another [`Policy`](crate::Policy).
///
/// This is a handle: clones are cheap and share the entries. Dropping the last one drops the
/// entries at once, with no notifications. Values come out as clones, so wrap large ones in an
/// `Arc`. The [crate's front page](crate) is the guide.
pub struct LruCache<K, V, S = RandomState> {
    shared: Arc<Shared<K, V, S>>,
}

impl<K, V, S> Clone for LruCache<K, V, S> {
    fn clone(&self) -> Self {
        let shared = Arc::clone(&self.shared);
        Self { shared }
    }
}

// A panic in user code leaves the cache whole.
impl<K, V, S> std::panic::UnwindSafe for LruCache<K, V, S> {}
impl<K, V, S> std::panic::RefUnwindSafe for LruCache<K, V, S> {}

impl<K, V> LruCache<K, V>
where
    K: Hash + Eq + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    /// A cache of at most `max_size` entries. It allocates as it fills.
    ///
    /// # Panics
    ///
    /// If `max_size` is 0.
    #[must_use]
    #[track_caller]
    pub fn new(max_size: u64) -> Self {
        Self::builder(max_size).build()
    }

    /// Starts to configure a cache whose entries' sizes add up to at most `max_size`.
    pub fn builder(max_size: u64) -> Builder<K, V> {
        Builder::new(max_size, RandomState::default())
    }
}

impl<K, V, S> LruCache<K, V, S>
where
    K: Hash + Eq + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher,
{
    /// Like [`builder`](LruCache::builder), with another way to hash keys.
    pub fn builder_with_hasher(max_size: u64, hasher: S) -> Builder<K, V, S> {
        Builder::new(max_size, hasher)
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn route<Q: Hash + ?Sized>(&self, key: &Q) -> Route {
        self.store().route::<false>(self.hash_of(key))
    }

    #[inline]
    fn hash_of<Q: Hash + ?Sized>(&self, key: &Q) -> KeyHash {
        // A folded multiplication, by the golden ratio's fraction in each half. The result is well
        // spread even if the user's hasher returns an integer key as it is.
        let product = u128::from(self.shared.hasher.hash_one(key)) * 0x9e37_79b9_9e37_79b9;
        let hash = (product >> 64 ^ product) as KeyHash;
        hash + u32::from(hash as u8 == 0)
    }
}

impl<K, V, S> LruCache<K, V, S> {
    pub(crate) fn assemble(
        settings: &Settings,
        allow_zero: bool,
        hasher: S,
        hooks: Hooks<K, V, S>,
    ) -> Self {
        let has_lifetimes = settings.lifetime != Lifetime::FOREVER
            || hooks.time_to_live_of.is_some()
            || hooks.refresh_after_of.is_some()
            || hooks.max_wait != NEVER;
        let store = Store::new(settings);
        if has_lifetimes || hooks.tagging.is_some() {
            store.stop_being_plain();
        }
        let shared = Arc::new(Shared {
            store,
            hasher,
            hooks,
            timed: AtomicBool::new(has_lifetimes),
            resized_by: AtomicU64::new(0),
            shared_loads: AtomicU64::new(0).into(),
            allow_zero,
            deferred: deferred::Deferred::new(),
        });
        Self { shared }
    }

    #[inline]
    fn store(&self) -> &Store<K, V> {
        &self.shared.store
    }

    #[inline]
    fn hooks(&self) -> &Hooks<K, V, S> {
        &self.shared.hooks
    }

    #[inline]
    fn is_timed(&self) -> bool {
        self.shared.timed.load(Relaxed)
    }

    fn become_timed(&self) {
        if !self.is_timed() {
            self.shared.timed.store(true, Relaxed);
        }
        self.store().stop_being_plain();
    }

    /// Reads the clock if any entry may have a lifetime. This is user code.
    #[inline]
    fn now(&self) -> Nanos {
        if !self.is_timed() {
            return UNREAD;
        }
        match &self.hooks().clock {
            Some(clock) => clock.now(),
            None => system_now(),
        }
    }

    /// The same for a lookup, which needs the exact time only to restart a time to idle.
    #[inline]
    fn coarse_time(&self) -> CoarseTime {
        match self.is_timed() {
            true => self.read_coarse_time(),
            false => CoarseTime::UNREAD,
        }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn read_coarse_time(&self) -> CoarseTime {
        match self.hooks().clock.is_none() && self.store().lifetime.idle == NEVER {
            true => system_coarse_time(),
            false => CoarseTime::exact(self.now()),
        }
    }
}
