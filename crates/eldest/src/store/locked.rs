//! A locked shard: recording lookups, and taking entries out.
//!
//! Nothing here or in the modules beside it runs user code, so nothing can panic between changing a
//! shard and accounting for it. Callers compare keys and clone values first, while a panic would
//! still change nothing.

use std::ops::{Deref, DerefMut};

use super::{Ordered, Store, capacity};
use crate::coordinator::{Coordinator, When};
use crate::order::{AnyOrder, Order, uncount, with_order};
use crate::removal::{Cause, Removed};
use crate::shard::{Event, KeyHash, Shard, Slot};
use crate::sync::MutexGuard;
use crate::time::{CoarseTime, Freshness, NEVER, Nanos, system_now};

pub(crate) struct Locked<'a, K, V> {
    pub(super) store: &'a Store<K, V>,
    pub(super) guard: MutexGuard<'a, Ordered<K, V>>,
    pub(super) now: Nanos,
}

impl<K, V> Deref for Locked<'_, K, V> {
    type Target = Shard<K, V>;

    #[inline]
    fn deref(&self) -> &Shard<K, V> {
        &self.guard.shard
    }
}

impl<K, V> DerefMut for Locked<'_, K, V> {
    #[inline]
    fn deref_mut(&mut self) -> &mut Shard<K, V> {
        &mut self.guard.shard
    }
}

impl<'a, K, V> Locked<'a, K, V> {
    /// The order, and what its methods take.
    #[inline]
    pub(crate) fn parts(&mut self) -> (&mut AnyOrder, &mut Shard<K, V>, &'a Coordinator) {
        let Ordered { order, shard } = &mut *self.guard;
        (order, shard, &self.store.coordinator)
    }

    #[inline]
    pub(super) fn advance_to(&mut self, now: Nanos) {
        self.now = self.advance_time(now);
    }

    /// Makes the shard's time exact enough to judge this entry by. Returns whether it is fresh: neither
    /// expired nor due for a refresh.
    #[inline]
    pub(crate) fn refine_time(&mut self, slot: Slot, time: CoarseTime) -> bool {
        let fresh_until = self.fresh_until(slot);
        if fresh_until <= time.latest && time.latest > time.earliest {
            // Only the system's clock is ever coarse, and that is not user code.
            self.advance_to(system_now());
        }
        fresh_until > self.now
    }

    /// The time that the caller brought, or a later one that another did.
    pub(crate) fn now(&self) -> Nanos {
        self.now
    }

    /// Records a use of a live entry. Its time to idle restarts whatever the slack.
    #[inline]
    pub(crate) fn touch(&mut self, slot: Slot) {
        self.restart_idle_timer(slot);
        let (order, shard, coordinator) = self.parts();
        with_order!(order, order => order.touch(shard, coordinator, slot));
    }

    #[inline]
    pub(crate) fn restart_idle_timer(&mut self, slot: Slot) {
        if self.store.lifetime.idle != NEVER {
            (self.guard.shard).postpone_idle_deadline(slot, self.store.lifetime.idle);
        }
    }

    /// The order's part of `touch`. Under Frecency it also lets the next hit skip the lock.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn record_hit(&mut self, slot: Slot) {
        match self.parts() {
            (AnyOrder::Lru(lru), shard, coordinator) => lru.touch(shard, coordinator, slot),
            (AnyOrder::Frecency(frecency), shard, coordinator) => {
                frecency.touch(shard, coordinator, slot);
                shard.publish(slot);
            }
        }
    }

    /// Tells the order that a call wanted a key with this hash, and found none.
    #[inline]
    pub(crate) fn note_miss(&mut self, hash: KeyHash) {
        let (order, shard, _) = self.parts();
        with_order!(order, order => order.note_miss(shard, hash));
    }

    /// `found`, unless it has expired. If there was none, the order is told.
    #[inline]
    pub(crate) fn live(&mut self, hash: KeyHash, found: Option<Slot>) -> Option<Slot> {
        if found.is_none() {
            self.note_miss(hash);
        }
        found.filter(|&slot| !self.is_expired(slot))
    }

    /// Counts a hit or a miss, and on a hit records the use.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn count_lookup(&mut self, live: Option<Slot>) {
        match live {
            Some(slot) => {
                self.count(Event::Hit);
                self.count_if_stale(slot);
                self.touch(slot);
            }
            None => self.count(Event::Miss),
        }
    }

    /// For an entry that is being served.
    pub(crate) fn count_if_stale(&mut self, slot: Slot) {
        if self.freshness(slot) == Freshness::Stale {
            self.count(Event::StaleHit);
        }
    }

    /// Every entry: those that are queued, from the front, and then those that are pinned.
    pub(crate) fn slots_in_order(&self) -> impl Iterator<Item = Slot> {
        self.guard.order.queued(self).chain(self.pinned_slots())
    }

    /// Sorts the entries of all shards from least to most worth keeping.
    pub(crate) fn rank(&self, slot: Slot) -> u64 {
        with_order!(&self.guard.order, order => order.rank(self, slot))
    }

    /// Takes an entry out, for `cause` unless it turns out to have expired.
    #[inline]
    pub(crate) fn remove(&mut self, slot: Slot, cause: Cause) -> Removed<K, V> {
        self.uncount(slot, When::Always);
        self.take_uncounted(slot, cause)
    }

    /// Takes an entry off the budget, if `when` holds.
    #[inline]
    pub(super) fn uncount(&mut self, slot: Slot, when: When) -> bool {
        let (_, shard, coordinator) = self.parts();
        uncount(shard, coordinator, slot, when)
    }

    /// `remove`, for an entry that the budget no longer counts.
    #[inline]
    pub(super) fn take_uncounted(&mut self, slot: Slot, cause: Cause) -> Removed<K, V> {
        if self.is_pinned(slot) {
            self.forget_pin(slot);
        } else {
            self.unqueue(slot);
        }
        self.take_unqueued(slot, cause)
    }

    #[inline]
    pub(super) fn unqueue(&mut self, slot: Slot) {
        let (order, shard, _) = self.parts();
        with_order!(order, order => order.remove(shard, slot));
    }

    /// The same, for one that is in no queue either.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn take_unqueued(&mut self, slot: Slot, mut cause: Cause) -> Removed<K, V> {
        if self.is_expired(slot) {
            cause = Cause::Expired;
            self.count(Event::Expiration);
        } else if cause == Cause::Evicted {
            self.count(Event::Eviction);
        }
        let size = self.size(slot);
        let mut removed = Removed::new(self.take(slot), cause);
        removed.size = size;
        removed
    }

    /// Gives memory back if the shard has far more slots than entries.
    pub(crate) fn release_memory(&mut self) {
        let share = self.store.share(self.store.budget().len(), self.bits());
        if let Some(smaller) = capacity::shrunk(self.capacity(), self.len(), share) {
            let (order, shard, _) = self.parts();
            let moves = shard.shrink(smaller);
            with_order!(order, order => order.renumber(&moves, shard.len()));
        }
    }

    #[cfg(any(test, eldest_loom))]
    pub(crate) fn validate(&mut self) {
        let (order, shard, coordinator) = self.parts();
        shard.validate();
        order.validate(shard, coordinator);
        let deadline = shard.timers().map_or(NEVER, |timers| timers.bound());
        let deadlines = coordinator.deadlines.lock();
        assert_eq!(deadlines.bound(shard.number()), deadline);
    }
}
