//! Choosing victims: expired entries first, then the oldest shard head.

use std::ops::ControlFlow::{self, Break, Continue};

use super::{Incoming, Locked, Store};
use crate::coordinator::{NOTHING, Slack, When};
use crate::removal::{Cause, Notice};
use crate::shard::{Slot, Stamp};
use crate::time::{NEVER, Nanos};

/// A request for one victim.
#[derive(Clone, Copy)]
pub(crate) struct Eviction {
    pub(crate) when: When,
    pub(crate) slack: Slack,
    /// A shard to try before the one with the oldest head.
    pub(crate) nearby: Option<usize>,
    pub(crate) now: Nanos,
}

impl Eviction {
    pub(crate) fn exact(when: When, now: Nanos) -> Self {
        Self {
            when,
            slack: Slack::NONE,
            nearby: None,
            now,
        }
    }
}

/// The result of one step of expiry.
pub(crate) enum Expiry<K, V> {
    Expired(Notice<K, V>),
    /// A deadline had been postponed or cancelled. There may be more to do.
    Corrected,
    NoneDue,
}

/// The search for a victim ends, with or without one, or goes on at another shard.
type Search<T> = ControlFlow<Option<T>, usize>;

impl<K, V> Store<K, V> {
    /// Takes one step towards removing what has expired by `now`.
    pub(crate) fn expire(&self, now: Nanos) -> Expiry<K, V> {
        match self.shard_due(now) {
            Some(number) => self.lock(number, now).expire(When::Always),
            None => Expiry::NoneDue,
        }
    }

    #[inline(always)]
    fn shard_due(&self, now: Nanos) -> Option<usize> {
        let deadlines = &self.coordinator.deadlines;
        (deadlines.least() <= now).then(|| deadlines.leader())
    }

    #[inline(always)]
    pub(crate) fn evict(&self, request: Eviction) -> Option<Notice<K, V>> {
        while let Some(number) = self.shard_due(request.now) {
            match self.lock(number, request.now).expire(request.when) {
                Expiry::Expired(notice) => return Some(notice),
                Expiry::Corrected => {}
                Expiry::NoneDue => return None,
            }
        }
        if let Some(number) = request.nearby
            && let Break(victim) = self.lock(number, request.now).evict_nearby(request)
        {
            return victim;
        }
        let (mut shard, head) = self.release_eldest(request)?;
        Some(shard.take_accounted(head, Cause::Evicted))
    }

    /// `evict`, for a caller that holds every shard.
    pub(crate) fn evict_among(
        &self,
        shards: &mut [Locked<'_, K, V>],
        request: Eviction,
    ) -> Option<Notice<K, V>> {
        while let Some(number) = self.shard_due(request.now) {
            match shards[number].expire(request.when) {
                Expiry::Expired(notice) => return Some(notice),
                Expiry::Corrected => {}
                Expiry::NoneDue => return None,
            }
        }
        let (number, head) = self.release_eldest_among(shards, request)?;
        Some(shards[number].take_accounted(head, Cause::Evicted))
    }

    /// Finds the eldest entry and stops counting it. The caller must `take_accounted` it.
    #[inline(always)]
    pub(crate) fn release_eldest(&self, request: Eviction) -> Option<(Locked<'_, K, V>, Slot)> {
        let mut number = self.coordinator.heads.leader();
        // Each miss corrects one shard's bound, so this many are enough unless hits keep moving
        // the heads. Then stopping all shards is the way to be sure of an end.
        for _ in 0..=self.shard_count() + 1 {
            let mut shard = self.lock(number, request.now);
            match shard.release_head(request) {
                Break(head) => return head.map(|head| (shard, head)),
                Continue(leader) => number = leader,
            }
        }
        self.release_eldest_of_all(request)
    }

    #[cold]
    fn release_eldest_of_all(&self, request: Eviction) -> Option<(Locked<'_, K, V>, Slot)> {
        let mut shards = self.lock_all(request.now);
        let (number, head) = self.release_eldest_among(&mut shards, request)?;
        Some((shards.swap_remove(number), head))
    }

    fn release_eldest_among(
        &self,
        shards: &mut [Locked<'_, K, V>],
        request: Eviction,
    ) -> Option<(usize, Slot)> {
        let mut number = self.coordinator.heads.leader();
        loop {
            match shards[number].release_head(request) {
                Break(head) => return head.map(|head| (number, head)),
                Continue(leader) => number = leader,
            }
        }
    }
}

impl<K, V> Locked<'_, K, V> {
    #[inline(always)]
    fn stamp_of(&self, slot: Option<Slot>) -> Stamp {
        slot.map_or(NOTHING, |slot| self.entry(slot).stamp())
    }

    /// The head, if it can be evicted without consulting another shard. The shard's published
    /// bound is left as it is: it is still a lower bound.
    #[inline(always)]
    fn head_if_nearly_eldest(&self, slack: Slack) -> Option<Slot> {
        if self.store.shard_bits == 0 {
            return self.head();
        }
        if slack == Slack::NONE {
            return None;
        }
        let horizon = (self.store.coordinator.heads.least()).saturating_add(slack.window());
        self.head()
            .filter(|&head| self.entry(head).stamp() <= horizon)
    }

    /// Makes room for `incoming` under the lock that its put already holds, if room is needed and
    /// the head is a fair victim. If so, `incoming` is accounted for too.
    #[inline(always)]
    pub(super) fn evict_head_for(&mut self, incoming: Incoming) -> Option<(K, V)> {
        let head = self.head_if_nearly_eldest(self.slack)?;
        let coordinator = &self.store.coordinator;
        let born_expired = (incoming.lifetime).is_some_and(|life| life.live.min(life.idle) == 0);
        if born_expired
            || self.store.shard_due(self.now).is_some()
            || !coordinator.swap_entry(incoming.size, self.size(head), When::OverLimit)
        {
            return None;
        }
        self.evictions += 1;
        Some(self.take(head))
    }

    fn evict_nearby(&mut self, request: Eviction) -> ControlFlow<Option<Notice<K, V>>> {
        let Some(head) = self.head_if_nearly_eldest(request.slack) else {
            return Continue(());
        };
        let needed = (self.store.coordinator).remove_entry(self.size(head), request.when);
        Break(needed.then(|| self.take_accounted(head, Cause::Evicted)))
    }

    /// Stops counting the head if it is the eldest, to within the slack. Otherwise corrects this
    /// shard's bound, which hits and local evictions leave behind, and names a better shard.
    #[inline(always)]
    fn release_head(&mut self, request: Eviction) -> Search<Slot> {
        let coordinator = &self.store.coordinator;
        let head = self.head();
        let stamp = self.stamp_of(head);
        let next_stamp = self.stamp_of(head.and_then(|head| self.newer_than(head)));

        let mut heads = coordinator.heads.lock();
        if stamp > heads.winner().0 {
            heads.publish(self.number, stamp);
            self.listed = head.is_some();
        }
        let (eldest, leader) = heads.winner();
        match head {
            Some(head) if stamp - eldest <= request.slack.window() => {
                if !coordinator.remove_entry(self.size(head), request.when) {
                    return Break(None);
                }
                heads.publish(self.number, next_stamp);
                self.listed = next_stamp != NOTHING;
                Break(Some(head))
            }
            _ if eldest == NOTHING => Break(None),
            _ => Continue(leader),
        }
    }

    /// One step of expiry in this shard. Nothing is due unless `when` holds.
    fn expire(&mut self, when: When) -> Expiry<K, V> {
        let mut step = Expiry::Corrected;
        if let Some(slot) = self.timers.as_mut().and_then(|timers| timers.poll()) {
            if !self.store.coordinator.remove_entry(self.size(slot), when) {
                return Expiry::NoneDue;
            }
            step = Expiry::Expired(self.take_accounted(slot, Cause::Expired));
        }
        self.publish_earliest_deadline();
        step
    }

    pub(super) fn publish_earliest_deadline(&mut self) {
        let earliest = self.timers.as_mut().map_or(NEVER, |timers| {
            timers.published = timers.earliest();
            timers.published
        });
        (self.store.coordinator.deadlines.lock()).publish(self.number, earliest);
    }
}
