//! The end of a load: storing its value or giving it up, and waking those who waited.

use std::hash::{BuildHasher, Hash};
use std::sync::Arc;

use super::flight::{Erased, Flight, Outcome};
use crate::LruCache;
use crate::cache::deferred::Chore;
use crate::context::{Activity, LoadId};
use crate::panics::Panics;
use crate::removal::{Cause, Notice};
use crate::shard::{Claim, ClaimId, Event, Purpose};
use crate::store::{Place, Written};
use crate::time::{Nanos, UNREAD};

/// The owner's half of a claim, which it must end exactly once.
#[derive(Clone, Copy)]
pub(in crate::cache) struct Ticket {
    pub(super) place: Place,
    pub(super) id: ClaimId,
    pub(super) purpose: Purpose,
}

impl Ticket {
    pub(super) fn is_refresh(&self) -> bool {
        self.purpose != Purpose::Load
    }
}

/// A ticket that gives itself up if its loader panics or its future is dropped.
pub(super) struct Lead<'a, K, V, S> {
    pub(super) cache: &'a LruCache<K, V, S>,
    ticket: Ticket,
}

impl<'a, K, V, S> Lead<'a, K, V, S> {
    #[inline]
    pub(super) fn new(cache: &'a LruCache<K, V, S>, ticket: Ticket) -> Self {
        Self { cache, ticket }
    }

    #[inline]
    pub(super) fn load(&self) -> LoadId {
        self.ticket.id.load
    }

    #[inline]
    pub(super) fn into_ticket(self) -> Ticket {
        // Now, while a refusal still gives the ticket up.
        self.cache.store().refuse_reentry();
        std::mem::ManuallyDrop::new(self).ticket
    }
}

impl<K, V, S> Drop for Lead<'_, K, V, S> {
    fn drop(&mut self) {
        self.cache.do_or_defer(Chore::Abandon(self.ticket));
    }
}

/// `refresh_retry_after`.
pub(crate) struct Retry<K> {
    pub(crate) pause: Nanos,
    /// Spares a destructor a `K: Eq` bound.
    pub(crate) same_key: fn(&K, &K) -> bool,
}

/// What is left to do for a load that has ended, once its thread holds no more claims.
pub(super) enum Ended<K, V> {
    Stored(Written<K, V>),
    /// The value that was refused, or the one that the loader found to be gone.
    Left(Notice<K, V>),
    Quietly,
}

impl<K, V, S> LruCache<K, V, S>
where
    K: Hash + Eq + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher,
{
    /// Ends a claim with a value: stores it unless the claim was detached, and wakes the waiters.
    /// Returns a clone for the caller, unless user code panicked.
    // Forced: saves 80 instructions a load.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn commit(
        &self,
        ticket: Ticket,
        (key, value): (K, V),
        panics: &mut Panics,
    ) -> (Option<V>, Ended<K, V>) {
        let Ticket { place, id, .. } = ticket;
        let result = panics.attempt(|| value.clone());
        let measure = || (self.measure(&key, &value, None), self.now());
        let measured = panics.attempt(|| {
            if self.hooks().size_of.is_some() || self.is_timed() {
                Activity::Loading(id.load).run(measure)
            } else {
                measure()
            }
        });
        let now = measured.map_or(UNREAD, |(_, now)| now);

        let mut shard = self.store().enter(place.shard, now);
        let claim = shard.claims().end(place.hash, id);
        match ticket.is_refresh() {
            true => shard.count(Event::Refresh),
            false => shard.count(Event::Load),
        }
        let prepared = measured
            .filter(|_| claim.is_attached())
            .and_then(|(incoming, _)| {
                let prepare = || self.prepare_write(&mut shard, place.hash, &key, &value);
                Some((incoming, panics.attempt(prepare)?))
            });
        let ended = if let Some((incoming, (found, copy))) = prepared {
            Ended::Stored(shard.write(place.hash, found, (key, value), incoming, copy))
        } else {
            let resident = panics.attempt(|| {
                let slot = shard.find_live(place.hash, &key)?;
                Some(shard.value(slot).clone())
            });
            let notice = Notice::new((key, value), Cause::Conflict);
            Ended::Left(notice.in_favour_of(resident.flatten()))
        };
        drop(shard);

        let loaded = |value| Outcome::Loaded(Arc::new(value));
        let outcome = || result.clone().map_or(Outcome::Abandoned, loaded);
        wake_waiters(claim, outcome, panics);
        (result, ended)
    }

    /// Ends a claim with the news that its key has no value, and so takes out any old one.
    pub(super) fn commit_absence(&self, ticket: Ticket, panics: &mut Panics) -> Ended<K, V> {
        let (hash, now) = (ticket.place.hash, self.now_as(ticket.id.load, panics));
        let mut shard = self.store().lock(ticket.place.shard, now);
        let claim = shard.claims().end(hash, ticket.id);
        shard.count(Event::LoadFailure);
        let find = || {
            claim
                .is_attached()
                .then(|| shard.find_to_write(hash, &claim.key))?
        };
        let old = panics.attempt(find).flatten();
        let notice = old.and_then(|slot| self.take_found(&mut shard, slot));
        drop(shard);
        wake_waiters(claim, || Outcome::Absent, panics);
        notice.map_or(Ended::Quietly, Ended::Left)
    }

    /// Ends a claim with its loader's error. If it was a refresh, returns the value that is still
    /// there.
    pub(super) fn fail(
        &self,
        ticket: Ticket,
        key: &K,
        error: Erased,
        panics: &mut Panics,
    ) -> Option<V> {
        self.give_up(ticket, Outcome::Failed(error), panics);
        panics.attempt(|| ticket.is_refresh().then(|| self.peek(key))?)?
    }
}

impl<K, V, S> LruCache<K, V, S> {
    // Forced: saves 30 instructions a load.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn settle_load(&self, ended: Ended<K, V>, panics: &mut Panics) {
        match ended {
            Ended::Stored(written) => self.settle(written, panics),
            Ended::Left(notice) => self.dispose(notice, panics),
            Ended::Quietly => {}
        }
    }

    /// Ends a claim whose loader panicked or was dropped.
    pub(in crate::cache) fn abandon(&self, ticket: Ticket, panics: &mut Panics) {
        self.give_up(ticket, Outcome::Abandoned, panics);
    }

    /// Ends a claim that turned out not to be needed.
    pub(super) fn withdraw(&self, Ticket { place, id, .. }: Ticket, panics: &mut Panics) {
        let claim = (self.store().lock(place.shard, UNREAD).claims()).end(place.hash, id);
        wake_waiters(claim, || Outcome::Abandoned, panics);
    }

    /// Reads the clock, which is user code, for a thread that still holds this load's claim.
    fn now_as(&self, load: LoadId, panics: &mut Panics) -> Nanos {
        let now = panics.attempt(|| Activity::Loading(load).run(|| self.now()));
        now.unwrap_or(UNREAD)
    }

    fn give_up(&self, Ticket { place, id, .. }: Ticket, outcome: Outcome, panics: &mut Panics) {
        let retry = self.hooks().refresh_retry.as_ref();
        let now = retry.map_or(UNREAD, |_| self.now_as(id.load, panics));
        let mut shard = self.store().lock(place.shard, now);
        let claim = shard.claims().end(place.hash, id);
        shard.count(Event::LoadFailure);
        if let Some(retry) = retry.filter(|_| claim.is_attached()) {
            let find = || shard.find_by(place.hash, |key| (retry.same_key)(key, &claim.key));
            if let Some(slot) = panics.attempt(find).flatten() {
                shard.postpone_refresh(slot, retry.pause);
            }
        }
        drop(shard);
        wake_waiters(claim, || outcome, panics);
    }
}

#[inline]
fn wake_waiters<K>(claim: Claim<K>, outcome: impl FnOnce() -> Outcome, panics: &mut Panics) {
    if let Some(waiters) = claim.waiters {
        let flight: &Flight = (waiters.downcast_ref()).expect("a claim's waiters are a flight");
        for waker in flight.land(panics.attempt(outcome).unwrap_or(Outcome::Abandoned)) {
            panics.attempt(|| waker.wake());
        }
        panics.discard(waiters);
    }
    panics.discard(claim.key);
}
