//! Evicting from whichever shard should give up an entry: expired entries first, then the order's
//! choice.
//!
//! A search locks one shard at a time, for a bounded number of steps. If other threads keep changing
//! the shards so that it finds nothing, it starts again with all of them locked.

use std::ops::ControlFlow::{self, Break, Continue};

use super::{Locked, Ordered, Store};
use crate::coordinator::When;
use crate::order::{Eviction, Need, Order, Search, with_order};
use crate::removal::{Cause, Removed};
use crate::shard::{Event, KeyHash, Slot, shard_of};
use crate::time::{Nanos, UNREAD};

/// The result of one step of expiry.
pub(crate) enum Expiry<K, V> {
    Expired(Removed<K, V>),
    /// A shard's earliest deadline had been postponed or cancelled. There may be more to do.
    Corrected,
    NoneDue,
}

/// Every shard, if the caller holds them. Otherwise each is locked as it is needed.
type Held<'b, 'a, K, V> = Option<&'b mut [Locked<'a, K, V>]>;

impl<K, V> Store<K, V> {
    /// Takes one step towards removing what has expired by `now`.
    pub(crate) fn expire(&self, now: Nanos) -> Expiry<K, V> {
        match self.shard_due(now) {
            Some(number) => self.lock(number, now).expire(When::Always),
            None => Expiry::NoneDue,
        }
    }

    #[inline]
    pub(super) fn shard_due(&self, now: Nanos) -> Option<usize> {
        let deadlines = &self.coordinator.deadlines;
        (deadlines.least() <= now).then(|| deadlines.leader())
    }

    /// Takes out one entry. `None` if the request's condition does not hold, or only pins are left.
    #[inline(never)]
    pub(crate) fn evict(&self, request: &Eviction) -> Option<Removed<K, V>> {
        match self.try_evict(None, request) {
            Break(Some(removed)) => Some(removed),
            // A put counts its entry before it is queued, so one may be there that no search can find.
            Break(None) if request.when != When::OverLimit || !self.budget().is_over() => None,
            _ => self.evict_under_all_locks(request),
        }
    }

    /// For a put that holds its own shard: takes the oldest entry out of another, counts one of
    /// `size` in its place, and returns it with its size. It only tries the lock, so the lock order
    /// does not apply. If that fails, or the oldest is hard to find, the put stores its entry first
    /// and then trims.
    #[inline(never)]
    pub(super) fn try_evict_elsewhere(&self, size: u64, hash: KeyHash) -> Option<((K, V), u64)> {
        let coordinator = &self.coordinator;
        let request = Eviction {
            need: Need::RoomElsewhere,
            hash,
            ..Eviction::trim(When::NoRoomFor(size), UNREAD)
        };
        let mut number = coordinator.heads.leader();
        for step in 1..4 {
            let Ordered { order, shard } = &mut *self.shards[number].try_lock()?;
            // Another call has brought it a later time.
            if shard
                .timers()
                .is_some_and(|timers| timers.first_expired().is_some())
            {
                return None;
            }
            with_order!(order, order => match order.select_victim(shard, coordinator, &request, step) {
                Search::Victim(slot) => {
                    order.evict(shard, slot);
                    shard.count(Event::Eviction);
                    let freed = shard.size(slot);
                    return Some((shard.take(slot), freed));
                }
                Search::Stop => return None,
                Search::Next(next) => number = next,
            });
        }
        None
    }

    #[cold]
    fn evict_under_all_locks(&self, request: &Eviction) -> Option<Removed<K, V>> {
        self.evict_among(&mut self.lock_all(request.now), request)
    }

    /// Evicts until the cache is within its limits. The shards' time is at least the request's.
    pub(crate) fn evict_excess<'a>(
        &'a self,
        shards: &mut [Locked<'a, K, V>],
        request: &Eviction,
        removals: &mut Vec<Removed<K, V>>,
    ) {
        while self.budget().is_over()
            && let Some(removed) = self.evict_among(shards, request)
        {
            removals.push(removed);
        }
    }

    #[inline(never)]
    fn evict_among<'a>(
        &'a self,
        shards: &mut [Locked<'a, K, V>],
        request: &Eviction,
    ) -> Option<Removed<K, V>> {
        if let Break(removed) = self.try_evict(Some(shards), request) {
            return removed;
        }
        // The order's usual choices are all pinned. The entry that was just written goes last.
        let fronts = shards.iter().enumerate().flat_map(|(number, shard)| {
            let is_spared = move |slot| request.spared(shard) == Some(slot);
            let front = shard.guard.order.queued(shard).take(2);
            front.map(move |slot| (is_spared(slot), shard.rank(slot), number, slot))
        });
        let (.., number, slot) = fronts.min()?;
        let shard = &mut shards[number];
        (shard.uncount(slot, request.when)).then(|| shard.take_uncounted(slot, Cause::Evicted))
    }

    /// `Continue` if the search ran out of steps or of shards to ask.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn try_evict<'a>(
        &'a self,
        mut held: Held<'_, 'a, K, V>,
        request: &Eviction,
    ) -> ControlFlow<Option<Removed<K, V>>> {
        if self.shard_due(request.now).is_some() || request.need == Need::CrowdedOut {
            match self.try_evict_expired_or_crowded_out(held.as_deref_mut(), request) {
                Some(Break(removed)) => return Break(removed),
                Some(Continue(())) => return Continue(()),
                None => {}
            }
        }
        self.search(
            held,
            request,
            #[cfg_attr(not(debug_assertions), inline(always))]
            |shard, slot| {
                let (order, inner, _) = shard.parts();
                // What is evicted on request says nothing about the workload.
                match request.is_for_room() {
                    true => with_order!(order, order => order.evict(inner, slot)),
                    false => with_order!(order, order => order.remove(inner, slot)),
                }
                shard.take_unqueued(slot, Cause::Evicted)
            },
        )
    }

    /// `try_evict`, for an entry that has expired or that pins leave no room for. `None` if there is
    /// no such entry.
    #[inline(never)]
    fn try_evict_expired_or_crowded_out<'a>(
        &'a self,
        mut held: Held<'_, 'a, K, V>,
        request: &Eviction,
    ) -> Option<ControlFlow<Option<Removed<K, V>>>> {
        let mut corrections = 0..self.shard_count();
        while let Some(number) = self.shard_due(request.now) {
            match self.in_shard(&mut held, number, request.now, |shard| {
                shard.expire(request.when)
            }) {
                Expiry::Expired(removed) => return Some(Break(Some(removed))),
                Expiry::NoneDue => return Some(Break(None)),
                Expiry::Corrected if corrections.next().is_none() => return Some(Continue(())),
                Expiry::Corrected => {}
            }
        }
        let (hash, slot) =
            (request.need == Need::CrowdedOut).then_some((request.hash, request.slot))?;
        let evict = |shard: &mut Locked<'a, K, V>| shard.evict_if_crowded_out(slot);
        let removed = self.in_shard(
            &mut held,
            shard_of(hash, self.shard_bits()),
            request.now,
            evict,
        )?;
        Some(Break(Some(removed)))
    }

    /// Follows the orders from shard to shard, and gives their victim to `take` under its lock.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn search<'a, R>(
        &'a self,
        mut held: Held<'_, 'a, K, V>,
        request: &Eviction,
        mut take: impl FnMut(&mut Locked<'a, K, V>, Slot) -> R,
    ) -> ControlFlow<Option<R>> {
        let mut number = self
            .policy
            .first_shard(&self.coordinator, request, self.shard_bits());
        // Enough to ask the writer's shard, pass through every one, and come back to the best.
        for step in 0..self.shard_count() + 2 {
            let mut own;
            let locked = match &mut held {
                Some(shards) => &mut shards[number],
                None => {
                    own = self.locked(self.shards[number].lock(), request.now);
                    &mut own
                }
            };
            let (order, shard, coordinator) = locked.parts();
            match with_order!(order, order => order.select_victim(shard, coordinator, request, step))
            {
                Search::Victim(slot) => return Break(Some(take(locked, slot))),
                Search::Stop => return Break(None),
                Search::Next(next) => number = next,
            }
        }
        Continue(())
    }

    fn in_shard<'a, R>(
        &'a self,
        held: &mut Held<'_, 'a, K, V>,
        number: usize,
        now: Nanos,
        work: impl FnOnce(&mut Locked<'a, K, V>) -> R,
    ) -> R {
        match held {
            Some(shards) => work(&mut shards[number]),
            None => work(&mut self.lock(number, now)),
        }
    }
}

impl<K, V> Locked<'_, K, V> {
    /// One step of expiry in this shard. Nothing is due unless `when` holds.
    fn expire(&mut self, when: When) -> Expiry<K, V> {
        let mut step = Expiry::Corrected;
        if let Some(slot) = self.timers().and_then(|timers| timers.first_expired()) {
            if !self.uncount(slot, when) {
                return Expiry::NoneDue;
            }
            step = Expiry::Expired(self.take_uncounted(slot, Cause::Expired));
        }
        self.update_deadline_bound();
        step
    }

    pub(super) fn update_deadline_bound(&mut self) {
        let earliest = self.renew_deadline_bound();
        (self.store.coordinator.deadlines).set(self.number(), earliest);
    }
}
