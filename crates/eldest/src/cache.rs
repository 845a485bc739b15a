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
mod read;
mod retain;
#[cfg(feature = "serde")]
mod saved;
mod sweep;
#[cfg(any(test, eldest_loom))]
mod validate;
mod write;

use std::hash::{BuildHasher, Hash};
use std::sync::Arc;
use std::time::Duration;

pub use atomic::{Entries, Op};
pub use iter::Iter;
pub use loading::{Found, Lookup, Refresh, Source};
pub(crate) use loading::{Refresher, Retry};
pub use pin::Pinned;
#[cfg(feature = "serde")]
pub use saved::Saved;

use crate::store::{Place, Settings, Store};
use crate::sync::{AtomicBool, AtomicU64, Ordering::Relaxed};
use crate::time::{Glance, Lifetime, NEVER, Nanos, OwnClock, UNREAD, system_glance, system_now};
use crate::{Builder, RandomState, Removal};

type OfEntry<K, V, R> = Box<dyn Fn(&K, &V) -> R + Send + Sync>;
type Create<K, V, S> = Box<dyn Fn(&LruCache<K, V, S>, &K) -> Option<V> + Send + Sync>;
type Listener<K, V, S> = Box<dyn Fn(&LruCache<K, V, S>, Removal<'_, K, V>) + Send + Sync>;

/// The user's code, and the lifetime that entries have unless it says otherwise.
pub(crate) struct Hooks<K, V, S> {
    pub(crate) size_of: Option<OfEntry<K, V, u64>>,
    pub(crate) create: Option<Create<K, V, S>>,
    pub(crate) entry_removed: Option<Listener<K, V, S>>,
    pub(crate) time_to_live_of: Option<OfEntry<K, V, Option<Duration>>>,
    pub(crate) refresher: Option<Refresher<K, V, S>>,
    pub(crate) refresh_retry: Option<Retry<K>>,
    pub(crate) lifetime: Lifetime,
    /// `None` for the system's.
    pub(crate) clock: Option<OwnClock>,
}

struct Shared<K, V, S> {
    store: Store<K, V>,
    hasher: S,
    hooks: Hooks<K, V, S>,
    /// Whether the builder gave entries lifetimes.
    has_lifetimes: bool,
    /// Whether any entry has ever had one; until then no call reads the clock. `Relaxed`: a call
    /// that misses the change overlaps it, and falls back on its shard's time.
    timed: AtomicBool,
    /// The thread that last called `resize`. Published by the store of `max_size` that follows.
    resized_by: AtomicU64,
    /// Here rather than in a shard, so that a waiter need not lock one when it wakes.
    shared_loads: crossbeam_utils::CachePadded<AtomicU64>,
    allow_zero: bool,
    deferred: deferred::Deferred,
    backlog: notify::Backlog<K, V>,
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

    #[inline]
    fn place_of<Q: Hash + ?Sized>(&self, key: &Q) -> Place {
        self.store().place(self.shared.hasher.hash_one(key))
    }
}

impl<K, V, S> LruCache<K, V, S> {
    pub(crate) fn assemble(
        settings: &Settings,
        allow_zero: bool,
        hasher: S,
        hooks: Hooks<K, V, S>,
    ) -> Self {
        let has_lifetimes = hooks.lifetime != Lifetime::FOREVER || hooks.time_to_live_of.is_some();
        let shared = Arc::new(Shared {
            store: Store::new(settings),
            hasher,
            hooks,
            has_lifetimes,
            timed: AtomicBool::new(has_lifetimes),
            resized_by: AtomicU64::new(0),
            shared_loads: AtomicU64::new(0).into(),
            allow_zero,
            deferred: deferred::Deferred::new(),
            backlog: notify::Backlog::new(),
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
    // Forced: saves 7 instructions a timed hit.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn glance(&self) -> Glance {
        let hooks = self.hooks();
        if !self.is_timed() {
            Glance::UNREAD
        } else if hooks.clock.is_none() && hooks.lifetime.idle == NEVER {
            system_glance()
        } else {
            Glance::exact(self.now())
        }
    }
}
