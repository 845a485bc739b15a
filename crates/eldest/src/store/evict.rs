//! Finding victims: expired entries first, then whichever the order gives up.

use std::ops::ControlFlow::{Break, Continue};

use super::{Incoming, Locked, Store};
use crate::coordinator::When;
use crate::order::{Context, Eviction, Search, Trail};
use crate::removal::{Cause, Notice};
use crate::shard::{Event, Slot};
use crate::time::Nanos;

/// The result of one step of expiry.
pub(crate) enum Expiry<K, V> {
    Expired(Notice<K, V>),
    /// A shard's earliest deadline had been postponed or cancelled. There may be more to do.
    Corrected,
    NoneDue,
}

/// An entry, and the lock that keeps it where it is.
type Victim<'a, K, V> = (Locked<'a, K, V>, Slot);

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

    // Forced: stays inline among many callers. docs/architecture.md gives the gain.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn evict(&self, request: &Eviction) -> Option<Notice<K, V>> {
        while let Some(number) = self.shard_due(request.now) {
            match self.lock(number, request.now).expire(request.when?) {
                Expiry::Expired(notice) => return Some(notice),
                Expiry::Corrected => {}
                Expiry::NoneDue => return None,
            }
        }
        let crowded_out = (request.writer.filter(|writer| writer.is_crowded)).and_then(|writer| {
            let mut shard = self.lock(writer.shard, request.now);
            shard.release_crowded_out(writer).map(|slot| (shard, slot))
        });
        let (mut shard, victim) = match crowded_out {
            Some(victim) => victim,
            None => self.release(request)?,
        };
        Some(shard.take_accounted(victim, Cause::Evicted))
    }

    /// `evict`, for a caller that holds every shard.
    pub(crate) fn evict_among(
        &self,
        shards: &mut [Locked<'_, K, V>],
        request: &Eviction,
    ) -> Option<Notice<K, V>> {
        while let Some(number) = self.shard_due(request.now) {
            match shards[number].expire(request.when?) {
                Expiry::Expired(notice) => return Some(notice),
                Expiry::Corrected => {}
                Expiry::NoneDue => return None,
            }
        }
        if let Some(writer) = request.writer.filter(|writer| writer.is_crowded)
            && let Some(slot) = shards[writer.shard].release_crowded_out(writer)
        {
            return Some(shards[writer.shard].take_accounted(slot, Cause::Evicted));
        }
        let (number, victim) = self.release_among(shards, request)?;
        Some(shards[number].take_accounted(victim, Cause::Evicted))
    }

    /// Finds the next victim and stops counting it. The caller must `take_accounted` it.
    // Forced: saves 20 instructions an LRU eviction.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn release(&self, request: &Eviction) -> Option<Victim<'_, K, V>> {
        let mut number = self.scheme.first_shard(&self.coordinator, request);
        // If these steps are not enough, stopping all shards is the way to be sure of an end.
        let mut trail = Trail::default();
        while trail.step < self.scheme.steps(self.shard_count()) {
            let mut shard = self.lock(number, request.now);
            match shard.release(request, &mut trail) {
                Break(victim) => return victim.map(|victim| (shard, victim)),
                Continue(next) => (number, trail.step) = (next, trail.step + 1),
            }
        }
        self.release_of_all(request).map(|victim| *victim)
    }

    /// Boxed, so that the caller's usual result can stay in registers.
    #[cold]
    fn release_of_all(&self, request: &Eviction) -> Option<Box<Victim<'_, K, V>>> {
        let mut shards = self.lock_all(request.now);
        let (number, victim) = self.release_among(&mut shards, request)?;
        Some(Box::new((shards.swap_remove(number), victim)))
    }

    fn release_among(
        &self,
        shards: &mut [Locked<'_, K, V>],
        request: &Eviction,
    ) -> Option<(usize, Slot)> {
        let mut number = self.scheme.first_shard(&self.coordinator, request);
        let mut trail = Trail::default();
        loop {
            match shards[number].release(request, &mut trail) {
                Break(victim) => return victim.map(|victim| (number, victim)),
                Continue(next) => (number, trail.step) = (next, trail.step + 1),
            }
        }
    }

    /// The live entry that would be evicted next, and how many expired ones were passed over to
    /// reach it. It changes nothing.
    pub(crate) fn next_victim(&self, now: Nanos) -> (Option<Victim<'_, K, V>>, usize) {
        match self.release(&Eviction::preview(now)) {
            Some((shard, slot)) if shard.is_expired(slot) => drop(shard),
            // Entries may have left each shard ahead of the search, for one that it had passed.
            None if self.lock(0, now).store.budget().len() > 0 => {}
            live => return (live, 0),
        }
        let mut shards = self.lock_all(now);
        let mut passed = 0;
        let fronts = shards.iter().enumerate().filter_map(|(number, shard)| {
            let mut queued = shard.guard.order.queued(shard).inspect(|&slot| {
                passed += usize::from(shard.is_expired(slot));
            });
            let slot = queued.find(|&slot| !shard.is_expired(slot))?;
            Some((shard.rank(slot), number, slot))
        });
        let first = fronts.min();
        let victim = first.map(|(_, number, slot)| (shards.swap_remove(number), slot));
        (victim, passed)
    }
}

impl<K, V> Locked<'_, K, V> {
    /// Makes room for `incoming` under the lock that its put already holds, if room is needed and
    /// the order has a victim at hand. If so, `incoming` is accounted for too.
    #[inline]
    pub(super) fn evict_for(&mut self, incoming: Incoming) -> Option<(K, V)> {
        let (store, now) = (self.store, self.now);
        let (order, shard, context) = self.parts();
        let victim = order.victim_at_hand(shard, context, incoming.size)?;
        let born_expired = (incoming.lifetime).is_some_and(|life| life.live.min(life.idle) == 0);
        if born_expired
            || store.shard_due(now).is_some()
            || !(store.coordinator).swap_entry(incoming.size, shard.size(victim), When::OverLimit)
        {
            return None;
        }
        order.evict(shard, victim);
        shard.count(Event::Eviction);
        Some(shard.take(victim))
    }

    // Forced: saves 20 instructions an LRU eviction.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn release(&mut self, request: &Eviction, trail: &mut Trail) -> Search {
        let (order, shard, context) = self.parts();
        let slack = request.slack;
        order.release(shard, Context { slack, ..context }, request, trail)
    }

    /// One step of expiry in this shard. Nothing is due unless `when` holds.
    fn expire(&mut self, when: When) -> Expiry<K, V> {
        let mut step = Expiry::Corrected;
        if let Some(slot) = self.timers().and_then(|timers| timers.first_expired()) {
            if !self.store.coordinator.remove_entry(self.size(slot), when) {
                return Expiry::NoneDue;
            }
            step = Expiry::Expired(self.take_accounted(slot, Cause::Expired));
        }
        self.publish_earliest_deadline();
        step
    }

    pub(super) fn publish_earliest_deadline(&mut self) {
        let earliest = self.deadline_to_publish();
        (self.store.coordinator.deadlines.lock()).publish(self.number, earliest);
    }
}
