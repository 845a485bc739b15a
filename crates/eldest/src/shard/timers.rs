//! One shard's deadlines, and a heap that finds the earliest. A shard has none until it needs them.

use super::list::Slot;
use crate::time::{Lifetime, NEVER, Nanos};

const NOT_QUEUED: u32 = u32::MAX;

#[derive(Clone, Copy)]
struct Timer {
    live_until: Nanos,
    idle_until: Nanos,
    refresh_at: Nanos,
    /// Where the slot is in the heap.
    position: u32,
}

impl Timer {
    const UNSET: Self = Self {
        live_until: NEVER,
        idle_until: NEVER,
        refresh_at: NEVER,
        position: NOT_QUEUED,
    };

    fn expires_at(&self) -> Nanos {
        self.live_until.min(self.idle_until)
    }
}

pub(crate) struct Timers {
    /// The latest time that any call brought here. Calls read the clock before they lock, so
    /// without this one of them could judge an entry by a time before it was written.
    now: Nanos,
    /// The bound on `earliest` that the coordinator holds for this shard.
    pub(crate) published: Nanos,
    by_slot: Vec<Timer>,
    /// A binary min-heap. A hit postpones an idle deadline without touching it, so each time here
    /// is only a lower bound, corrected when it comes up. `BinaryHeap` cannot remove by slot.
    heap: Vec<(Nanos, Slot)>,
}

impl Timers {
    pub(crate) fn new(now: Nanos) -> Self {
        Self {
            now,
            published: NEVER,
            by_slot: Vec::new(),
            heap: Vec::new(),
        }
    }

    /// Moves the shard's time forward to `now`, and returns the shard's time.
    #[inline]
    pub(crate) fn advance(&mut self, now: Nanos) -> Nanos {
        self.now = self.now.max(now);
        self.now
    }

    fn timer(&self, slot: Slot) -> &Timer {
        self.by_slot.get(slot as usize).unwrap_or(&Timer::UNSET)
    }

    pub(crate) fn is_expired(&self, slot: Slot) -> bool {
        self.timer(slot).expires_at() <= self.now
    }

    pub(crate) fn is_due_for_refresh(&self, slot: Slot) -> bool {
        self.timer(slot).refresh_at <= self.now
    }

    /// What is left of an entry's lifetime.
    pub(crate) fn remaining(&self, slot: Slot) -> Lifetime {
        let left = |until: Nanos| match until {
            NEVER => NEVER,
            _ => until.saturating_sub(self.now),
        };
        let timer = self.timer(slot);
        Lifetime {
            live: left(timer.live_until),
            idle: left(timer.idle_until),
            refresh: left(timer.refresh_at),
        }
    }

    /// Nothing here expires before this.
    pub(crate) fn earliest(&self) -> Nanos {
        self.heap.first().map_or(NEVER, |&(time, _)| time)
    }

    /// Starts the timers of a slot that has none, in a shard of `capacity` slots.
    pub(crate) fn start(&mut self, slot: Slot, lifetime: Lifetime, capacity: usize) {
        if self.by_slot.len() < capacity {
            self.by_slot.reserve_exact(capacity - self.by_slot.len());
            self.by_slot.resize(capacity, Timer::UNSET);
            self.heap.reserve_exact(capacity - self.heap.len());
        }
        let timer = Timer {
            live_until: self.now.saturating_add(lifetime.live),
            idle_until: self.now.saturating_add(lifetime.idle),
            refresh_at: self.now.saturating_add(lifetime.refresh),
            position: NOT_QUEUED,
        };
        self.by_slot[slot as usize] = timer;
        if timer.expires_at() != NEVER {
            self.heap.push((timer.expires_at(), slot));
            self.sift(self.heap.len() - 1);
        }
    }

    /// Restarts an entry's time to idle.
    pub(crate) fn touch(&mut self, slot: Slot, time_to_idle: Nanos) {
        if let Some(timer) = self.by_slot.get_mut(slot as usize) {
            timer.idle_until = timer.idle_until.max(self.now.saturating_add(time_to_idle));
        }
    }

    pub(crate) fn cancel(&mut self, slot: Slot) {
        let Some(timer) = self.by_slot.get_mut(slot as usize) else {
            return;
        };
        let position = std::mem::replace(timer, Timer::UNSET).position;
        if position != NOT_QUEUED {
            self.heap.swap_remove(position as usize);
            if (position as usize) < self.heap.len() {
                self.sift(position as usize);
            }
        }
    }

    /// The first slot in the heap, if it has expired. If it has only been postponed, requeues it.
    pub(crate) fn poll(&mut self) -> Option<Slot> {
        let &(_, slot) = self.heap.first()?;
        if self.is_expired(slot) {
            return Some(slot);
        }
        self.heap[0].0 = self.timer(slot).expires_at();
        self.sift(0);
        None
    }

    /// The same timers for a shard whose entries move from `old_slots` to slots 0, 1, 2 and so on.
    pub(crate) fn renumbered(
        &self,
        old_slots: impl Iterator<Item = Slot>,
        capacity: usize,
    ) -> Self {
        let mut timers = Self::new(self.now);
        timers.published = self.published;
        for (new, old) in (0..).zip(old_slots) {
            timers.start(new, self.remaining(old), capacity);
        }
        timers
    }

    /// Moves the heap's item at `position` up or down to where it belongs.
    fn sift(&mut self, mut position: usize) {
        let item = self.heap[position];
        while position > 0 && self.heap[(position - 1) / 2].0 > item.0 {
            self.place(position, self.heap[(position - 1) / 2]);
            position = (position - 1) / 2;
        }
        loop {
            let time = |at: usize| self.heap.get(at).map_or(NEVER, |&(time, _)| time);
            let left = 2 * position + 1;
            let child = left + usize::from(time(left + 1) < time(left));
            if time(child) >= item.0 {
                return self.place(position, item);
            }
            self.place(position, self.heap[child]);
            position = child;
        }
    }

    fn place(&mut self, position: usize, item: (Nanos, Slot)) {
        self.heap[position] = item;
        self.by_slot[item.1 as usize].position = position as u32;
    }

    #[cfg(any(test, eldest_loom))]
    pub(crate) fn validate(&self, is_occupied: impl Fn(Slot) -> bool) {
        assert!(self.published <= self.earliest(), "an unpublished deadline");
        for (position, &(time, slot)) in self.heap.iter().enumerate() {
            assert!(is_occupied(slot), "a timer outlived its entry");
            assert_eq!(self.timer(slot).position as usize, position);
            assert!(time <= self.timer(slot).expires_at(), "queued too late");
            assert!(self.heap[position.saturating_sub(1) / 2].0 <= time);
        }
        for timer in &self.by_slot {
            assert!(timer.expires_at() == NEVER || timer.position != NOT_QUEUED);
        }
    }
}
