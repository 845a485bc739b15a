//! One shard's time, and its entries' deadlines. Each kind takes memory only once it is used.

use super::deadlines::Deadlines;
use super::queue::{Queue, Renumbering, Slot};
use crate::time::{Freshness, Lifetime, NEVER, Nanos};

/// Aligned, so that all that a time to live needs is in one cache line.
#[repr(C, align(64))]
pub(crate) struct Timers {
    /// The latest time that any call brought here. Calls read the clock before they lock, so
    /// without this one of them could judge an entry by a time before it was written.
    now: Nanos,
    /// The bound on the earliest deadline that the coordinator holds for this shard.
    bound: Nanos,
    live: Deadlines,
    idle: Deadlines,
    /// Nothing happens when these pass, so they need no order.
    refresh_at: Box<[Nanos]>,
    /// The end of a stale entry's pause after a failed refresh.
    retry_at: Box<[Nanos]>,
}

impl Timers {
    #[cold]
    pub(super) fn new(now: Nanos) -> Box<Self> {
        Box::new(Self {
            now,
            bound: NEVER,
            live: Deadlines::new(),
            idle: Deadlines::new(),
            refresh_at: Box::default(),
            retry_at: Box::default(),
        })
    }

    /// Moves the shard's time forward to `now`, and returns the shard's time.
    #[inline]
    pub(super) fn advance(&mut self, now: Nanos) -> Nanos {
        // A coarse clock seldom moves, and then other cores keep their copies of this line.
        if now > self.now {
            self.now = now;
        }
        self.now
    }

    pub(super) fn now(&self) -> Nanos {
        self.now
    }

    #[inline]
    pub(crate) fn expires_at(&self, slot: Slot) -> Nanos {
        self.live.of(slot).min(self.idle.of(slot))
    }

    #[inline]
    fn refresh_at(&self, slot: Slot) -> Nanos {
        self.refresh_at.get(slot as usize).copied().unwrap_or(NEVER)
    }

    /// When the entry expires or is due for a refresh, whichever comes first.
    #[inline]
    pub(super) fn fresh_until(&self, slot: Slot) -> Nanos {
        self.expires_at(slot).min(self.refresh_at(slot))
    }

    #[inline]
    pub(super) fn is_expired(&self, slot: Slot) -> bool {
        self.expires_at(slot) <= self.now
    }

    pub(super) fn freshness(&self, slot: Slot) -> Freshness {
        Freshness::at(self.now, self.refresh_at(slot), self.expires_at(slot))
    }

    /// Whether it is stale, and in no pause.
    #[inline]
    pub(super) fn is_due_for_refresh(&self, slot: Slot) -> bool {
        self.refresh_at(slot) <= self.now && self.pause_left(slot) == 0
    }

    /// What is left of its pause after a failed refresh.
    pub(super) fn pause_left(&self, slot: Slot) -> Nanos {
        let retry_at = self.retry_at.get(slot as usize);
        retry_at.map_or(0, |at| at.saturating_sub(self.now))
    }

    /// What is left of an entry's lifetime.
    pub(crate) fn remaining(&self, slot: Slot) -> Lifetime {
        let left = |until: Nanos| match until {
            NEVER => NEVER,
            _ => until.saturating_sub(self.now),
        };
        Lifetime {
            live: left(self.live.of(slot)),
            idle: left(self.idle.of(slot)),
            refresh: left(self.refresh_at(slot)),
        }
    }

    /// Starts the timers of a slot that has none, in a shard of `capacity` slots. Returns whether
    /// the coordinator's bound is now too late.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn start(&mut self, slot: Slot, lifetime: Lifetime, capacity: usize) -> bool {
        let now = self.now;
        let mut earliest = now.saturating_add(lifetime.live);
        self.live.start(slot, earliest, capacity);
        if lifetime.idle != NEVER {
            let idle = now.saturating_add(lifetime.idle);
            self.idle.start(slot, idle, capacity);
            earliest = earliest.min(idle);
        }
        if lifetime.refresh != NEVER {
            if self.refresh_at.len() < capacity {
                super::extend(&mut self.refresh_at, capacity, || NEVER);
            }
            self.refresh_at[slot as usize] = now.saturating_add(lifetime.refresh);
        }
        earliest < self.bound
    }

    #[inline]
    pub(super) fn restart_idle(&mut self, slot: Slot, time_to_idle: Nanos) {
        let deadline = self.now.saturating_add(time_to_idle);
        self.idle.postpone(slot, deadline);
    }

    /// Replaces the time to live alone. Returns whether the coordinator's bound is now too late.
    pub(super) fn restart_live(&mut self, slot: Slot, live: Nanos, capacity: usize) -> bool {
        let deadline = self.now.saturating_add(live);
        self.live.cancel(slot);
        self.live.start(slot, deadline, capacity);
        deadline < self.bound
    }

    /// Puts off the refresh of an entry that is stale.
    pub(super) fn postpone_refresh(&mut self, slot: Slot, by: Nanos) {
        if self.refresh_at(slot) <= self.now {
            if self.retry_at.len() < self.refresh_at.len() {
                super::extend(&mut self.retry_at, self.refresh_at.len(), || 0);
            }
            self.retry_at[slot as usize] = self.now.saturating_add(by);
        }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn cancel(&mut self, slot: Slot) {
        self.live.cancel(slot);
        self.idle.cancel(slot);
        if let Some(refresh_at) = self.refresh_at.get_mut(slot as usize) {
            *refresh_at = NEVER;
            if let Some(retry_at) = self.retry_at.get_mut(slot as usize) {
                *retry_at = 0;
            }
        }
    }

    #[inline(never)]
    pub(super) fn prefetch_removal(&self, queue: &Queue, next: Slot) {
        for deadlines in [&self.live, &self.idle] {
            deadlines.prefetch(next);
            queue
                .head()
                .inspect(|&head| deadlines.prefetch_neighbours(head));
        }
    }

    fn first(&self) -> (Nanos, Slot) {
        self.live.first().min(self.idle.first())
    }

    /// The entry that expired first, if any has.
    pub(crate) fn first_expired(&self) -> Option<Slot> {
        let (deadline, slot) = self.first();
        (deadline <= self.now).then_some(slot)
    }

    /// The earliest deadline, which the caller gives to the coordinator.
    pub(super) fn renew_bound(&mut self) -> Nanos {
        self.bound = self.first().0;
        self.bound
    }

    pub(super) fn compact(&mut self, moves: &Renumbering, capacity: usize) {
        self.live.compact(moves, capacity);
        self.idle.compact(moves, capacity);
        self.refresh_at = moves.apply(&self.refresh_at, capacity, NEVER);
        self.retry_at = moves.apply(&self.retry_at, capacity, 0);
    }

    #[cfg(any(test, eldest_loom))]
    pub(crate) fn bound(&self) -> Nanos {
        self.bound
    }

    #[cfg(any(test, eldest_loom))]
    pub(super) fn validate(&self, is_occupied: impl Fn(Slot) -> bool) {
        assert!(self.bound <= self.first().0, "a deadline before the bound");
        self.live.validate(&is_occupied);
        self.idle.validate(&is_occupied);
    }
}
