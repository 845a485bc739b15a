//! The public handle. Its calls, in the modules below, are the only code that runs callbacks.

mod atomic;
mod bulk;
mod claim;
mod inspect;
mod load;
mod read;
mod refresh;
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
pub use refresh::Refresh;
pub(crate) use refresh::Refresher;
#[cfg(feature = "serde")]
pub use saved::Saved;

use crate::panics::Panics;
use crate::removal::Notice;
use crate::store::{Expiry, Place, Settings, Store};
use crate::sync::{AtomicBool, AtomicU64, Ordering::Relaxed};
use crate::time::{Lifetime, NEVER, Nanos, UNREAD, nanos};
use crate::{Builder, Clock, RandomState, Removal};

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
    pub(crate) lifetime: Lifetime,
    pub(crate) clock: Box<dyn Clock>,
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
    deferred: claim::Deferred,
}

/// A least-recently-used cache for many threads, with one limit on the total size of its entries.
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

    #[inline(always)]
    fn place_of<Q: Hash + ?Sized>(&self, key: &Q) -> Place {
        self.store().place(self.shared.hasher.hash_one(key))
    }
}

/// The steps of expiry that an ordinary call takes. More than one, so that they outrun the puts.
const CLEAN_UP_STEPS: usize = 4;

impl<K, V, S> LruCache<K, V, S> {
    pub(crate) fn assemble(settings: &Settings, hasher: S, hooks: Hooks<K, V, S>) -> Self {
        let has_lifetimes = hooks.lifetime != Lifetime::FOREVER || hooks.time_to_live_of.is_some();
        let shared = Arc::new(Shared {
            store: Store::new(settings),
            hasher,
            hooks,
            has_lifetimes,
            timed: AtomicBool::new(has_lifetimes),
            resized_by: AtomicU64::new(0),
            shared_loads: AtomicU64::new(0).into(),
            deferred: claim::Deferred::new(),
        });
        Self { shared }
    }

    #[inline(always)]
    fn store(&self) -> &Store<K, V> {
        &self.shared.store
    }

    #[inline(always)]
    fn hooks(&self) -> &Hooks<K, V, S> {
        &self.shared.hooks
    }

    #[inline(always)]
    fn is_timed(&self) -> bool {
        self.shared.timed.load(Relaxed)
    }

    fn become_timed(&self) {
        if !self.is_timed() {
            self.shared.timed.store(true, Relaxed);
        }
    }

    /// Reads the clock if any entry may have a lifetime. This is user code.
    #[inline(always)]
    fn now(&self) -> Nanos {
        if self.is_timed() {
            nanos(self.hooks().clock.now()).min(NEVER - 1)
        } else {
            UNREAD
        }
    }

    /// Tells the listener of a removal, and hands back the key and the old value.
    #[inline(always)]
    fn report(&self, notice: Notice<K, V>, panics: &mut Panics) -> (K, V) {
        self.tell_listener(&notice, panics);
        panics.discard(notice.new);
        (notice.key, notice.old)
    }

    #[inline(always)]
    fn tell_listener(&self, notice: &Notice<K, V>, panics: &mut Panics) {
        if let Some(listener) = &self.hooks().entry_removed {
            let removal = Removal {
                key: &notice.key,
                old_value: &notice.old,
                new_value: notice.new.as_ref(),
                cause: notice.cause,
            };
            panics.attempt(|| listener(self, removal));
        }
    }

    /// Tells the listener of a removal, and drops the entry.
    #[inline(always)]
    fn dispose(&self, notice: Notice<K, V>, panics: &mut Panics) {
        let (key, value) = self.report(notice, panics);
        panics.discard(key);
        panics.discard(value);
    }

    /// An ordinary call's share of removing expired entries.
    #[inline(always)]
    fn clean_up(&self, now: Nanos, panics: &mut Panics) {
        if self.store().coordinator.deadlines.least() <= now {
            self.expire(now, CLEAN_UP_STEPS, panics);
        }
    }

    /// Takes up to `steps` steps of expiry, and returns how many entries they removed.
    fn expire(&self, now: Nanos, steps: usize, panics: &mut Panics) -> usize {
        let mut removed = 0;
        for _ in 0..steps {
            match self.store().expire(now) {
                Expiry::Expired(notice) => {
                    removed += 1;
                    self.dispose(notice, panics);
                }
                Expiry::Corrected => {}
                Expiry::NoneDue => break,
            }
        }
        removed
    }
}
