//! A locked shard: reading it, and taking entries out.
//!
//! Nothing here or in the modules beside it runs user code, so nothing can panic between changing a
//! shard and accounting for it. Callers compare keys and clone values first, while a panic would
//! still change nothing.

use std::ops::{Deref, DerefMut};

use super::{Ordered, Store, capacity};
use crate::coordinator::{Slack, When};
use crate::order::{Context, Order};
use crate::removal::{Cause, Notice};
use crate::shard::{Event, Shard, Slot};
use crate::sync::MutexGuard;
use crate::time::{NEVER, Nanos};

pub(crate) struct Locked<'a, K, V> {
    pub(super) store: &'a Store<K, V>,
    pub(super) guard: MutexGuard<'a, Ordered<K, V>>,
    pub(super) number: usize,
    pub(super) slack: Slack,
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
    pub(super) fn parts(&mut self) -> (&mut Order, &mut Shard<K, V>, Context<'a>) {
        let context = Context {
            coordinator: &self.store.coordinator,
            number: self.number,
            slack: self.slack,
        };
        let Ordered { order, shard } = &mut *self.guard;
        (order, shard, context)
    }

    /// Counts a hit or a miss, and on a hit records the use.
    // Forced: saves 40 instructions an LRU hit.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn count_lookup(&mut self, live: Option<Slot>) {
        match live {
            Some(slot) => {
                self.count(Event::Hit);
                self.touch(slot);
            }
            None => {
                self.count(Event::Miss);
                self.prefetch_vacancy();
                self.guard.order.foresee(self);
            }
        }
    }

    /// Records a use of a live entry. Its time to idle restarts whatever the slack.
    // Forced: saves 40 instructions an LRU hit.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn touch(&mut self, slot: Slot) {
        if self.timers().is_some() && self.store.time_to_idle != NEVER {
            (self.guard.shard).restart_idle_timer(slot, self.store.time_to_idle);
        }
        let (order, shard, context) = self.parts();
        order.touch(shard, context, slot);
    }

    /// Every entry: those that are queued, from the front, and then those that are pinned.
    pub(crate) fn slots_in_order(&self) -> impl Iterator<Item = Slot> {
        self.guard.order.queued(self).chain(self.pinned_slots())
    }

    /// Sorts the entries of all shards from least to most worth keeping.
    pub(crate) fn rank(&self, slot: Slot) -> u64 {
        self.guard.order.rank(self, slot)
    }

    /// Takes an entry out, for `cause` unless it turns out to have expired.
    #[inline]
    pub(crate) fn remove(&mut self, slot: Slot, cause: Cause) -> Notice<K, V> {
        self.conceal(slot);
        (self.store.coordinator).remove_entry(self.size(slot), When::Always);
        self.take_accounted(slot, cause)
    }

    /// The same, for an entry that the coordinator no longer counts.
    // Forced: saves 30 instructions an LRU eviction.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn take_accounted(&mut self, slot: Slot, mut cause: Cause) -> Notice<K, V> {
        if self.is_expired(slot) {
            cause = Cause::Expired;
            self.count(Event::Expiration);
        } else if cause == Cause::Evicted {
            self.count(Event::Eviction);
        }
        let freed = self.size(slot);
        if self.is_pinned(slot) {
            self.forget_pin(slot);
        } else {
            let (order, shard, _) = self.parts();
            order.remove(shard, slot);
        }
        let mut notice = Notice::new(self.take(slot), cause);
        notice.freed = freed;
        notice
    }

    /// Gives memory back if the shard has far more slots than entries.
    pub(crate) fn release_memory(&mut self) {
        let share = self.store.share_of(self.store.budget().len());
        if let Some(smaller) = capacity::shrunk(self.capacity(), self.len(), share) {
            let moves = self.shrink(smaller);
            let len = self.len();
            self.guard.order.renumber(&moves, len);
        }
    }

    #[cfg(test)]
    pub(crate) fn order(&mut self) -> &mut Order {
        &mut self.guard.order
    }

    #[cfg(any(test, eldest_loom))]
    pub(crate) fn validate(&mut self) {
        let (order, shard, context) = self.parts();
        shard.validate();
        order.validate(shard, context);
        let deadline = shard.timers().map_or(NEVER, |timers| timers.published());
        let deadlines = context.coordinator.deadlines.lock();
        assert_eq!(deadlines.published(context.number), deadline);
    }
}
