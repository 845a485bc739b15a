//! Least-recently-used order: one queue for each shard, and one clock for them all.
//!
//! An entry's mark is its stamp: when it was last linked. Stamps never decrease along a queue, so
//! the eldest entry of the cache is the head with the least stamp.

use std::ops::ControlFlow::{Break, Continue};

use super::search::{Context, Eviction, Search};
use crate::coordinator::{Coordinator, GRANT, NOTHING, Recency, Slack, Stamp};
use crate::shard::{Queue, Renumbering, Shard, Slot, prefetch};

/// In this order, so that `Order` can keep its tag in one of the last fields.
#[repr(C)]
pub(crate) struct Lru {
    queue: Queue,
    /// How many more calls may use slack.
    grant: u16,
    /// Links made under slack that the clock has not been advanced for yet.
    unpaid_ticks: u16,
    /// Whether the coordinator holds a bound on this shard's head. It does if there is a head.
    listed: bool,
    recency: Recency,
}

fn stamp_of<K, V>(shard: &Shard<K, V>, slot: Option<Slot>) -> Stamp {
    slot.map_or(NOTHING, |slot| shard.mark(slot))
}

impl Lru {
    pub(super) fn new(recency: Recency) -> Self {
        Self {
            queue: Queue::EMPTY,
            grant: (recency == Recency::Relaxed).into(),
            unpaid_ticks: 0,
            listed: false,
            recency,
        }
    }

    pub(super) fn note_wait(&mut self) {
        self.grant = GRANT;
    }

    #[inline]
    pub(super) fn begin_call(&mut self, coordinator: &Coordinator) -> Slack {
        if self.grant == 0 {
            return Slack::NONE;
        }
        self.grant -= u16::from(self.recency != Recency::Relaxed);
        coordinator.slack()
    }

    /// Starts loading both ends of the queue, which another core may have changed last.
    // Forced: stays inline among many callers. docs/architecture.md gives the gain.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn foresee<K, V>(&self, shard: &Shard<K, V>) {
        if let (Some(head), Some(tail)) = (self.queue.head(), self.queue.tail()) {
            prefetch(shard.links().get(tail as usize));
            if self.grant != 0 {
                shard.prefetch_entry(head);
            }
        }
    }

    #[inline]
    pub(super) fn add<K, V>(&mut self, shard: &mut Shard<K, V>, context: Context<'_>, slot: Slot) {
        let stamp = self.next_stamp(context);
        shard.set_mark(slot, stamp);
        self.queue.push(shard.links_mut(), slot);
        if !self.listed {
            self.listed = true;
            (context.coordinator.heads.lock()).publish(context.number, stamp);
        }
    }

    // Forced: saves 16 instructions a hit.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn touch<K, V>(
        &mut self,
        shard: &mut Shard<K, V>,
        context: Context<'_>,
        slot: Slot,
    ) {
        let age = || context.coordinator.latest_stamp() - shard.mark(slot);
        let is_young = context.slack != Slack::NONE && age() < context.slack.young();
        if is_young || self.recency == Recency::Insertion {
            return;
        }
        shard.set_mark(slot, self.next_stamp(context));
        self.queue.move_to_back(shard.links_mut(), slot);
    }

    // Forced: stays inline among many callers. docs/architecture.md gives the gain.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn next_stamp(&mut self, context: Context<'_>) -> Stamp {
        let coordinator = context.coordinator;
        if context.slack == Slack::NONE {
            return coordinator.tick(1);
        }
        self.unpaid_ticks += 1;
        if u64::from(self.unpaid_ticks) < context.slack.batch(coordinator.shard_bits) {
            coordinator.latest_stamp()
        } else {
            coordinator.tick(std::mem::take(&mut self.unpaid_ticks).into())
        }
    }

    // Forced: stays inline among many callers. docs/architecture.md gives the gain.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn remove<K, V>(&mut self, shard: &mut Shard<K, V>, slot: Slot) {
        self.queue.remove(shard.links_mut(), slot);
        // The eldest entries are the least likely to be in the processor's cache, and reaching each
        // takes a chain of dependent loads. So every removal starts the next one's loads.
        if let Some(head) = self.queue.head() {
            shard.prefetch_removal(head);
            if let Some(next) = Queue::newer_than(shard.links(), head) {
                shard.prefetch_entry(next);
            }
        }
    }

    /// The head, if it can be evicted without consulting another shard. The shard's published
    /// bound is left as it is: it is still a lower bound.
    #[inline]
    pub(super) fn head_if_nearly_eldest<K, V>(
        &self,
        shard: &Shard<K, V>,
        context: Context<'_>,
    ) -> Option<Slot> {
        if context.coordinator.shard_bits == 0 {
            return self.queue.head();
        }
        if context.slack == Slack::NONE {
            return None;
        }
        let horizon = (context.coordinator.heads.least()).saturating_add(context.slack.window());
        (self.queue.head()).filter(|&head| shard.mark(head) <= horizon)
    }

    #[inline]
    pub(super) fn first_shard(coordinator: &Coordinator, request: &Eviction) -> usize {
        match request.writer {
            Some(writer) if writer.may_have_victim => writer.shard,
            _ => coordinator.heads.leader(),
        }
    }

    /// Gives up the head if it is the eldest, to within the slack. Otherwise corrects this shard's
    /// bound, which hits and local evictions leave behind, and names a better shard.
    // Forced: saves 7 instructions an eviction.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn release<K, V>(
        &mut self,
        shard: &Shard<K, V>,
        context: Context<'_>,
        request: &Eviction,
        step: usize,
    ) -> Search {
        let coordinator = context.coordinator;
        let uncount = |head, when| coordinator.remove_entry(shard.size(head), when);
        if step == 0
            && let (Some(writer), Some(when)) = (request.writer, request.when)
            && writer.may_have_victim
        {
            return match self.head_if_nearly_eldest(shard, context) {
                Some(head) => Break(uncount(head, when).then_some(head)),
                None => Continue(coordinator.heads.leader()),
            };
        }

        let head = self.queue.head();
        let stamp = stamp_of(shard, head);
        let next = head.and_then(|head| Queue::newer_than(shard.links(), head));
        let next_stamp = stamp_of(shard, next);
        let mut heads = coordinator.heads.lock();
        if stamp > heads.winner().0 {
            heads.publish(context.number, stamp);
            self.listed = head.is_some();
        }
        let (eldest, leader) = heads.winner();
        match head {
            Some(head) if stamp - eldest <= context.slack.window() => {
                if let Some(when) = request.when {
                    if !uncount(head, when) {
                        return Break(None);
                    }
                    heads.publish(context.number, next_stamp);
                    self.listed = next.is_some();
                }
                Break(Some(head))
            }
            _ if eldest == NOTHING => Break(None),
            _ => Continue(leader),
        }
    }

    pub(super) fn queues(&self) -> [&Queue; 2] {
        [&self.queue, &Queue::EMPTY]
    }

    pub(super) fn renumber(&mut self, moves: &Renumbering) {
        self.queue.renumber(moves);
    }

    #[cfg(test)]
    pub(crate) fn grant(&self) -> u16 {
        self.grant
    }

    #[cfg(any(test, eldest_loom))]
    pub(super) fn validate<K, V>(&self, shard: &Shard<K, V>, context: Context<'_>) {
        let stamps = || self.queue.iter(shard.links()).map(|slot| shard.mark(slot));
        assert!(stamps().is_sorted());
        assert!(stamps().all(|stamp| stamp <= context.coordinator.latest_stamp()));
        let bound = context.coordinator.heads.lock().published(context.number);
        let head = stamp_of(shard, self.queue.head());
        assert!(bound <= head, "the published head is not a lower bound");
        assert_eq!(self.listed, bound != NOTHING);
    }
}
