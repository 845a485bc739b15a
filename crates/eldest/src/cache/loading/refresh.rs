//! Handing a refresh to the user's executor.

use std::fmt;
use std::hash::{BuildHasher, Hash};

use super::end::LoadToken;
use super::owned::Load;
use crate::panics::Panics;
use crate::shard::{Event, InFlightId, Purpose, Slot};
use crate::store::Locked;
use crate::{LruCache, RandomState};

pub(crate) struct Refresher<K, V, S> {
    pub(crate) hand_off: Box<dyn Fn(Load<K, V, S>) + Send + Sync>,
    /// Spares `get` a `K: Clone` bound.
    pub(crate) clone_key: fn(&K) -> K,
}

/// The duty to renew one entry, given to a [`refresher`](crate::Builder::refresher).
///
/// Move it to a thread or task, load the value there, and [`complete`](Self::complete) it. Until
/// then callers get the old value, and no other refresh of the key begins. Dropping it counts as a
/// failed refresh: the old value stays, and a later hit tries again. If the entry goes first, a
/// caller that misses loads for itself rather than wait. It keeps the cache alive, like a handle.
///
/// ```
/// use eldest::{LruCache, ManualClock};
/// use std::{sync::mpsc, thread, time::Duration};
///
/// let (queue, work) = mpsc::channel();
/// let clock = ManualClock::new();
/// let rates = LruCache::<&str, u32>::builder(100)
///     .refresh_after(Duration::from_secs(30))
///     .refresher(move |refresh| drop(queue.send(refresh)))
///     .clock(clock.clone())
///     .build();
/// let worker = thread::spawn(move || work.recv().unwrap().complete(2));
///
/// rates.put("eur", 1);
/// clock.advance(Duration::from_secs(30));
/// assert_eq!(rates.get(&"eur"), Some(1)); // no waiting
/// worker.join().unwrap();
/// assert_eq!(rates.get(&"eur"), Some(2));
/// ```
pub struct Refresh<K, V, S = RandomState>(Load<K, V, S>);

impl<K, V, S> Refresh<K, V, S> {
    pub(crate) fn new(load: Load<K, V, S>) -> Self {
        Self(load.hand_off())
    }

    /// The key whose value is due.
    #[must_use]
    pub fn key(&self) -> &K {
        self.0.key()
    }

    /// The value that is due. If the origin says that it has not changed, by an ETag for example,
    /// complete the refresh with a clone of it.
    #[must_use]
    pub fn old_value(&self) -> &V {
        self.0.old_value().expect("a refresh begins with a value")
    }
}

impl<K, V, S> Refresh<K, V, S>
where
    K: Hash + Eq + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher,
{
    /// Stores the new value, unless the key was written or removed since the refresh began. Then it
    /// is reported as [`Cause::Conflict`](crate::Cause::Conflict) instead.
    pub fn complete(self, value: V) {
        self.0.commit_as(Event::Refresh, value, |_| true);
    }

    /// Removes the entry, because the origin no longer has it, unless the key was written since the
    /// refresh began. It is not a failure.
    pub fn remove(self) {
        self.0.remove_if(|_| true);
    }
}

impl<K: fmt::Debug, V, S> fmt::Debug for Refresh<K, V, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Refresh").field(self.key()).finish()
    }
}

impl<K: Eq, V: Clone, S> LruCache<K, V, S> {
    /// Begins the entry's refresh if there is a refresher, it is due, and nobody else has.
    #[inline]
    pub(in crate::cache) fn begin_refresh(
        &self,
        shard: &mut Locked<'_, K, V>,
        slot: Slot,
    ) -> Option<Refresh<K, V, S>> {
        let clone_key = self.hooks().refresher.as_ref()?.clone_key;
        if !shard.needs_refresh(slot) {
            return None;
        }
        let (hash, key) = (shard.hash(slot), clone_key(shard.key(slot)));
        let token = LoadToken {
            hash,
            id: InFlightId::single(),
            purpose: Purpose::HandedOff,
        };
        let old = shard.value(slot).clone();
        self.record_load(shard, clone_key(&key), token);
        Some(Refresh(Load::new(self, key, token, Some(old))))
    }

    pub(in crate::cache) fn hand_off(&self, refresh: Refresh<K, V, S>, panics: &mut Panics) {
        if let Some(refresher) = &self.hooks().refresher {
            self.run_deferred(panics);
            panics.attempt(|| (refresher.hand_off)(refresh.0));
        }
    }
}
