//! Handing a refresh to the user's executor.

use std::fmt;
use std::hash::{BuildHasher, Hash};

use super::ticket::Ticket;
use crate::cache::deferred::Chore;
use crate::panics::Panics;
use crate::shard::{ClaimId, Purpose, Slot};
use crate::store::{Locked, Place};
use crate::{LruCache, RandomState};

pub(crate) struct Refresher<K, V, S> {
    pub(crate) hand_off: Box<dyn Fn(Refresh<K, V, S>) + Send + Sync>,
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
pub struct Refresh<K, V, S = RandomState> {
    cache: LruCache<K, V, S>,
    /// Taken when it is completed.
    duty: Option<(K, Ticket)>,
}

impl<K, V, S> Refresh<K, V, S> {
    /// The key whose value is due.
    #[must_use]
    pub fn key(&self) -> &K {
        &self.duty.as_ref().expect("taken only when consumed").0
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
    pub fn complete(mut self, value: V) {
        // Now, while a refusal still gives the ticket up.
        self.cache.store().refuse_reentry();
        let Some((key, ticket)) = self.duty.take() else {
            return;
        };
        let mut panics = Panics::default();
        let (copy, committed) = self.cache.commit(ticket, (key, value), &mut panics);
        panics.discard(copy);
        self.cache.settle_load(committed, &mut panics);
        panics.finish(());
    }
}

impl<K, V, S> Drop for Refresh<K, V, S> {
    fn drop(&mut self) {
        if let Some((_, ticket)) = self.duty {
            self.cache.do_or_defer(Chore::Abandon(ticket));
        }
    }
}

impl<K: fmt::Debug, V, S> fmt::Debug for Refresh<K, V, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Refresh").field(self.key()).finish()
    }
}

impl<K: Eq, V, S> LruCache<K, V, S> {
    /// Claims the entry's refresh if there is a refresher, it is due, and nobody else has.
    #[inline]
    pub(in crate::cache) fn claim_for_refresher(
        &self,
        shard: &mut Locked<'_, K, V>,
        place: Place,
        slot: Slot,
    ) -> Option<Refresh<K, V, S>> {
        let clone_key = self.hooks().refresher.as_ref()?.clone_key;
        if !shard.is_due_for_refresh(slot) || shard.is_being_loaded(slot) {
            return None;
        }
        let key = clone_key(shard.key(slot));
        let ticket = Ticket {
            place,
            id: ClaimId::single(),
            purpose: Purpose::HandedOff,
        };
        (shard.claims()).begin(place.hash, clone_key(&key), ticket.id, ticket.purpose);
        Some(Refresh {
            cache: self.clone(),
            duty: Some((key, ticket)),
        })
    }

    pub(in crate::cache) fn hand_off(&self, refresh: Refresh<K, V, S>, panics: &mut Panics) {
        if let Some(refresher) = &self.hooks().refresher {
            self.catch_up(panics);
            panics.attempt(|| (refresher.hand_off)(refresh));
        }
    }
}
