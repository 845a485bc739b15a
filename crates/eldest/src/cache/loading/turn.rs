//! The start of a load: hitting, claiming the key, or joining another's claim, under one lock.

use std::borrow::Borrow;
use std::hash::{BuildHasher, Hash};
use std::sync::Arc;

use equivalent::Equivalent;

use super::Refresh;
use super::flight::{Flight, Outcome};
use super::ticket::{Lead, Ticket};
use crate::shard::{ClaimId, Event, Purpose, Slot};
use crate::store::{Locked, Place};
use crate::sync::Ordering::Relaxed;
use crate::{LruCache, context};

/// A key as its caller has it.
pub(super) trait Wanted<K> {
    type Form: Hash + Equivalent<K> + ?Sized;

    fn form(&self) -> &Self::Form;
    fn to_key(&self) -> K;
    fn into_key(self) -> K;
}

pub(super) struct Owned<K>(pub(super) K);

impl<K: Hash + Eq + Clone> Wanted<K> for Owned<K> {
    type Form = K;

    #[inline]
    fn form(&self) -> &K {
        &self.0
    }

    #[inline]
    fn to_key(&self) -> K {
        self.0.clone()
    }

    #[inline]
    fn into_key(self) -> K {
        self.0
    }
}

impl<K, Q> Wanted<K> for &Q
where
    K: Borrow<Q>,
    Q: Hash + Eq + ToOwned + ?Sized,
    Q::Owned: Into<K>,
{
    type Form = Q;

    #[inline]
    fn form(&self) -> &Q {
        self
    }

    #[inline]
    fn to_key(&self) -> K {
        Q::to_owned(self).into()
    }

    #[inline]
    fn into_key(self) -> K {
        self.to_key()
    }
}

/// Where a caller stands as it takes a turn.
#[derive(Clone, Copy)]
pub(super) struct Stance {
    pub(super) place: Place,
    /// A call counts as a hit or a miss on its first turn only.
    pub(super) is_first: bool,
    /// Whether the key's value, if it has one, is no use to this caller.
    pub(super) rejects: bool,
}

impl Stance {
    #[inline]
    pub(super) fn first(place: Place) -> Self {
        Self {
            place,
            is_first: true,
            rejects: false,
        }
    }
}

/// What a caller that wants a key's value does next.
pub(super) enum Turn<'a, K, V, S> {
    /// It has the value, and perhaps a refresh to hand off.
    Hit(V, Option<Refresh<K, V, S>>),
    Lead(Lead<'a, K, V, S>),
    Wait(Arc<Flight>),
}

impl<K, V, S> LruCache<K, V, S>
where
    K: Hash + Eq + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher,
{
    /// `shard` and `found` are from `Store::find`.
    #[inline]
    pub(super) fn take_turn<'a>(
        &'a self,
        (shard, found): (Locked<'a, K, V>, Option<Slot>),
        wanted: &impl Wanted<K>,
        stance: Stance,
        new_id: impl FnOnce() -> ClaimId,
    ) -> Turn<'a, K, V, S> {
        // Declared before the lock, so that a panic drops it after the unlock.
        let value;
        let (mut shard, place) = (shard, stance.place);
        let usable = found.filter(|&slot| !stance.rejects && !shard.is_expired(slot));
        if stance.is_first {
            shard.count(usable.map_or(Event::Miss, |_| Event::Hit));
        }

        if let Some(slot) = usable {
            shard.touch(slot);
            let is_due = shard.is_due_for_refresh(slot);
            if !is_due || self.hooks().refresher.is_some() || shard.is_being_loaded(slot) {
                value = shard.value(slot).clone();
                let refresh = is_due.then(|| self.claim_for_refresher(&mut shard, place, slot));
                let refresh = refresh.flatten();
                return Turn::Hit(value, refresh);
            }
        } else if let Some(claim) = shard.claims().load_of(place.hash, wanted.form()) {
            if context::is_directly_inside(claim.id.load) {
                drop(shard);
                panic!(
                    "a loader asked the cache to load its own key, which would wait for itself for ever"
                );
            }
            if claim.purpose != Purpose::HandedOff && !context::is_listening_inside_a_load() {
                return Turn::Wait(Flight::of(claim));
            }
            claim.detach();
        }

        let ticket = Ticket {
            place,
            id: new_id(),
            purpose: usable.map_or(Purpose::Load, |_| Purpose::Refresh),
        };
        (shard.claims()).begin(place.hash, wanted.to_key(), ticket.id, ticket.purpose);
        Turn::Lead(Lead::new(self, ticket))
    }

    /// What a waiter makes of another caller's outcome. `None` means that it should try again.
    pub(super) fn share<E: Send + Sync + 'static>(
        &self,
        outcome: Outcome,
        is_optional: bool,
    ) -> Option<Result<Option<V>, Arc<E>>> {
        let result = match outcome {
            Outcome::Loaded(value) => Ok(Some(V::clone(value.downcast_ref()?))),
            Outcome::Failed(error) => Err(error.downcast().ok()?),
            Outcome::Absent if is_optional => Ok(None),
            Outcome::Absent | Outcome::Abandoned => return None,
        };
        Some(result)
    }

    pub(super) fn count_shared_load(&self) {
        self.shared.shared_loads.fetch_add(1, Relaxed);
    }
}
