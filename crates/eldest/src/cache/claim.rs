//! The life of one key's load: claiming it or joining it, then storing its value or giving it up.
//!
//! User code that runs while its thread holds a claim might load that key and wait for ever. So it
//! runs as `Activity::Loading`, which makes that a panic, and notifications wait for the claim's end.

use std::hash::{BuildHasher, Hash};
use std::sync::Arc;

use super::{LruCache, Refresh};
use crate::context::{Activity, LoadId};
use crate::flight::{Flight, Outcome};
use crate::panics::Panics;
use crate::removal::{Cause, Notice};
use crate::shard::{Claim, ClaimId, Purpose};
use crate::store::{Place, Written};
use crate::sync::{AtomicBool, Mutex, Ordering::Relaxed};
use crate::time::{Nanos, UNREAD};

/// The owner's half of a claim. It must reach `commit` or `give_up`.
pub(super) struct Ticket<K> {
    pub(super) key: K,
    pub(super) place: Place,
    pub(super) id: ClaimId,
    pub(super) is_refresh: bool,
}

/// A ticket that gives itself up if its loader panics or its future is dropped.
pub(super) struct Lead<'a, K, V, S> {
    cache: &'a LruCache<K, V, S>,
    ticket: Option<Ticket<K>>,
}

impl<K, V, S> Lead<'_, K, V, S> {
    pub(super) fn ticket(&self) -> &Ticket<K> {
        self.ticket.as_ref().expect("taken only when consumed")
    }

    pub(super) fn into_ticket(mut self) -> Ticket<K> {
        // Now, while a refusal still gives the ticket up.
        self.cache.store().refuse_reentry();
        self.ticket.take().expect("taken only when consumed")
    }
}

impl<K, V, S> Drop for Lead<'_, K, V, S> {
    fn drop(&mut self) {
        if let Some(ticket) = self.ticket.take() {
            self.cache.abandon(&ticket);
        }
    }
}

/// Claims whose future or `Refresh` was dropped inside `atomically` or `compute`, where they cannot
/// be ended.
pub(super) struct Deferred {
    /// Whether there has ever been one. `Relaxed`: the thread that sets it is the one that must see it.
    any: AtomicBool,
    claims: Mutex<Vec<(Place, ClaimId)>>,
}

impl Deferred {
    pub(super) fn new() -> Self {
        Self {
            any: AtomicBool::new(false),
            claims: Mutex::new(Vec::new()),
        }
    }
}

/// What a caller that wants a key's value does next.
pub(super) enum Turn<'a, K, V, S> {
    /// It has the value, and perhaps a refresh to hand off.
    Hit(K, V, Option<Refresh<K, V, S>>),
    Lead(Lead<'a, K, V, S>),
    Wait(K, Arc<Flight<V>>),
}

/// What is left to do for a committed load once its thread holds no more claims.
pub(super) enum Committed<K, V> {
    Stored(Written<K, V>),
    Refused(Notice<K, V>),
}

impl<K, V, S> LruCache<K, V, S>
where
    K: Hash + Eq + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher,
{
    /// Looks the key up, and otherwise claims or joins its load, all under one lock. A call counts
    /// as a hit or a miss on its `first` turn only.
    #[inline(always)]
    pub(super) fn take_turn(
        &self,
        key: K,
        now: Nanos,
        first: bool,
        new_id: impl FnOnce() -> ClaimId,
    ) -> Turn<'_, K, V, S>
    where
        K: Clone,
    {
        let place = self.place_of(&key);
        // Declared before the lock, so that a panic drops it after the unlock.
        let value;
        let mut shard = self.store().enter(place.shard, now);
        let live = shard.find_live(place.hash, &key);
        if first {
            shard.count_lookup(live);
        } else if let Some(slot) = live {
            shard.touch(slot);
        }

        if let Some(slot) = live {
            let is_due = shard.is_due_for_refresh(slot);
            if !is_due || self.hooks().refresher.is_some() || shard.is_being_loaded(slot) {
                value = shard.entry(slot).value.clone();
                let refresh = is_due.then(|| self.claim_for_refresher(&mut shard, place, slot));
                let refresh = refresh.flatten();
                return Turn::Hit(key, value, refresh);
            }
        } else if let Some(claim) = shard.claims().load_of(place.hash, &key) {
            if claim.purpose == Purpose::HandedOff {
                claim.attached = false;
            } else {
                let load = claim.id.load;
                let flight = Arc::clone(claim.flight.get_or_insert_with(Flight::new));
                drop(shard);
                refuse_to_wait_for_own(load);
                return Turn::Wait(key, flight);
            }
        }

        let (id, is_refresh) = (new_id(), live.is_some());
        let purpose = if is_refresh {
            Purpose::Refresh
        } else {
            Purpose::Load
        };
        shard.claims().begin(place.hash, key.clone(), id, purpose);
        let ticket = Some(Ticket {
            key,
            place,
            id,
            is_refresh,
        });
        Turn::Lead(Lead {
            cache: self,
            ticket,
        })
    }

    /// Ends a claim with a value: stores it unless the claim was detached, and wakes the waiters.
    /// Returns a clone for the caller, unless user code panicked.
    #[inline(always)]
    pub(super) fn commit(
        &self,
        Ticket {
            key,
            place,
            id,
            is_refresh,
        }: Ticket<K>,
        value: V,
        panics: &mut Panics,
    ) -> (Option<V>, Committed<K, V>) {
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
        let claims = shard.claims();
        let claim = claims.end(place.hash, id);
        claims.refreshes += u64::from(is_refresh);
        claims.loads += u64::from(!is_refresh);
        let prepared = measured
            .filter(|_| claim.attached)
            .and_then(|(incoming, _)| {
                let prepare = || self.prepare_write(&mut shard, place.hash, &key, &value);
                Some((incoming, panics.attempt(prepare)?))
            });
        let committed = if let Some((incoming, (found, copy))) = prepared {
            Committed::Stored(shard.write(place.hash, found, (key, value), incoming, copy))
        } else {
            let resident = panics.attempt(|| {
                let slot = shard.find_live(place.hash, &key)?;
                Some(shard.entry(slot).value.clone())
            });
            let notice = Notice::new((key, value), Cause::Conflict);
            Committed::Refused(notice.in_favour_of(resident.flatten()))
        };
        drop(shard);

        let outcome = || result.clone().map_or(Outcome::Abandoned, Outcome::Loaded);
        wake_waiters(claim, outcome, panics);
        (result, committed)
    }

    /// Ends a claim with its loader's error, or with nothing. If it was a refresh, returns the value
    /// that is still there.
    pub(super) fn fail(
        &self,
        ticket: &Ticket<K>,
        outcome: Outcome<V>,
        panics: &mut Panics,
    ) -> Option<V> {
        self.give_up((ticket.place, ticket.id), outcome, panics);
        panics.attempt(|| ticket.is_refresh.then(|| self.peek(&ticket.key))?)?
    }
}

impl<K, V, S> LruCache<K, V, S> {
    #[inline(always)]
    pub(super) fn settle_load(&self, committed: Committed<K, V>, panics: &mut Panics) {
        match committed {
            Committed::Stored(written) => {
                let previous = self.settle(written, panics);
                panics.discard(previous);
            }
            Committed::Refused(notice) => self.dispose(notice, panics),
        }
    }

    fn give_up(&self, (place, id): (Place, ClaimId), outcome: Outcome<V>, panics: &mut Panics) {
        let mut shard = self.store().lock(place.shard, UNREAD);
        shard.claims().failures += 1;
        let claim = shard.claims().end(place.hash, id);
        drop(shard);
        wake_waiters(claim, || outcome, panics);
    }

    /// Gives up a ticket from a destructor.
    pub(super) fn abandon(&self, ticket: &Ticket<K>) {
        let claim = (ticket.place, ticket.id);
        if self.store().is_running_under_lock() {
            self.shared.deferred.claims.lock().push(claim);
            self.shared.deferred.any.store(true, Relaxed);
        } else {
            self.abandon_all([claim]);
        }
    }

    /// For `atomically` and `compute`, to hold until they have unlocked.
    pub(super) fn abandon_deferred_on_drop(&self) -> impl Drop {
        struct Guard<'a, K, V, S>(&'a LruCache<K, V, S>);
        impl<K, V, S> Drop for Guard<'_, K, V, S> {
            fn drop(&mut self) {
                let deferred = &self.0.shared.deferred;
                if deferred.any.load(Relaxed) && !self.0.store().is_running_under_lock() {
                    let claims = std::mem::take(&mut *deferred.claims.lock());
                    self.0.abandon_all(claims);
                }
            }
        }
        Guard(self)
    }

    fn abandon_all(&self, claims: impl IntoIterator<Item = (Place, ClaimId)>) {
        let mut panics = Panics::default();
        for claim in claims {
            self.give_up(claim, Outcome::Abandoned, &mut panics);
        }
        if !std::thread::panicking() {
            panics.finish(());
        }
    }

    /// What a waiter makes of another caller's outcome. `None` means that it should try again.
    pub(super) fn accept<E: Send + Sync + 'static>(
        &self,
        outcome: Outcome<V>,
    ) -> Option<Result<V, Arc<E>>> {
        let result = match outcome {
            Outcome::Loaded(value) => Ok(value),
            Outcome::Failed(error) => Err(error.downcast().ok()?),
            Outcome::Abandoned => return None,
        };
        self.shared.shared_loads.fetch_add(1, Relaxed);
        Some(result)
    }
}

#[inline(always)]
fn wake_waiters<K, V>(
    claim: Claim<K, V>,
    outcome: impl FnOnce() -> Outcome<V>,
    panics: &mut Panics,
) {
    if let Some(flight) = claim.flight {
        for waker in flight.land(panics.attempt(outcome).unwrap_or(Outcome::Abandoned)) {
            panics.attempt(|| waker.wake());
        }
        panics.discard(flight);
    }
    panics.discard(claim.key);
}

fn refuse_to_wait_for_own(load: LoadId) {
    assert!(
        !Activity::Loading(load).is_running(),
        "a loader asked the cache to load its own key, which would wait for itself for ever"
    );
}
