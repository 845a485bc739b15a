//! Timers, loads, pins and tags, which a shard gains when it first needs them.

use super::{InFlight, InFlightTable, KeyHash, Pins, Shard, Slot, Timers};
use crate::tags::TagHash;
use crate::time::{Freshness, Lifetime, NEVER, Nanos, UNREAD};

impl<K, V> Shard<K, V> {
    #[inline]
    pub(crate) fn timers(&self) -> Option<&Timers> {
        self.timers.as_deref()
    }

    /// Moves the shard's time forward to `now`, and returns the shard's time.
    #[inline]
    pub(crate) fn advance_time(&mut self, now: Nanos) -> Nanos {
        (self.timers.as_mut()).map_or(now, |timers| timers.advance(now))
    }

    #[inline]
    pub(crate) fn is_expired(&self, slot: Slot) -> bool {
        matches!(&self.timers, Some(timers) if timers.is_expired(slot))
    }

    pub(crate) fn freshness(&self, slot: Slot) -> Freshness {
        (self.timers()).map_or(Freshness::Fresh, |timers| timers.freshness(slot))
    }

    /// The latest time that any call brought here, if it has timers.
    pub(crate) fn time(&self) -> Nanos {
        self.timers().map_or(UNREAD, Timers::now)
    }

    /// When the entry expires or is due for a refresh, whichever comes first.
    #[inline]
    pub(crate) fn fresh_until(&self, slot: Slot) -> Nanos {
        (self.timers()).map_or(NEVER, |timers| timers.fresh_until(slot))
    }

    /// Returns whether the shard must now give the coordinator its earliest deadline.
    #[inline]
    pub(crate) fn start_timers(&mut self, slot: Slot, lifetime: Lifetime, now: Nanos) -> bool {
        let capacity = self.capacity();
        let timers = (self.timers).get_or_insert_with(|| Timers::new(now));
        timers.start(slot, lifetime, capacity)
    }

    /// The same for the time to live alone.
    pub(crate) fn restart_live_timer(&mut self, slot: Slot, live: Nanos, now: Nanos) -> bool {
        let capacity = self.capacity();
        let timers = (self.timers).get_or_insert_with(|| Timers::new(now));
        timers.restart_live(slot, live, capacity)
    }

    #[inline]
    pub(crate) fn postpone_idle_deadline(&mut self, slot: Slot, time_to_idle: Nanos) {
        if let Some(timers) = &mut self.timers {
            timers.restart_idle(slot, time_to_idle);
        }
    }

    pub(crate) fn pause_left(&self, slot: Slot) -> Nanos {
        self.timers().map_or(0, |timers| timers.pause_left(slot))
    }

    pub(crate) fn postpone_refresh(&mut self, slot: Slot, by: Nanos) {
        if let Some(timers) = &mut self.timers {
            timers.postpone_refresh(slot, by);
        }
    }

    /// The earliest deadline, which the caller must give to the coordinator.
    pub(crate) fn renew_deadline_bound(&mut self) -> Nanos {
        (self.timers.as_mut()).map_or(NEVER, |timers| timers.renew_bound())
    }

    #[inline]
    pub(crate) fn cancel_timers(&mut self, slot: Slot) {
        if let Some(timers) = &mut self.timers {
            timers.cancel(slot);
        }
    }

    #[inline]
    pub(crate) fn in_flight(&mut self) -> &mut InFlightTable<K> {
        self.in_flight.get_or_insert_default()
    }

    /// The hash and the key of each load that would still be stored.
    pub(crate) fn loads(&self) -> impl Iterator<Item = (KeyHash, &K)> {
        self.in_flight.iter().flat_map(|loads| loads.loads())
    }

    /// Whether an entry is due for a refresh that nobody has begun.
    pub(crate) fn needs_refresh(&mut self, slot: Slot) -> bool
    where
        K: Eq,
    {
        let (hash, key, now) = (self.hash(slot), &self.entries.get(slot).0, self.time());
        matches!(&self.timers, Some(timers) if timers.is_due_for_refresh(slot))
            && (self.in_flight.as_mut()).is_none_or(|loads| loads.load_of(hash, key, now).is_none())
    }

    /// Overtakes the loads of the key in `slot`.
    pub(crate) fn overtake_loads_of(&mut self, slot: Slot)
    where
        K: Eq,
    {
        let (hash, key) = (self.hash(slot), &self.entries.get(slot).0);
        if let Some(loads) = &mut self.in_flight {
            loads.overtake(hash, key);
        }
    }

    pub(crate) fn overtake_all_loads(&mut self) {
        if let Some(loads) = &mut self.in_flight {
            loads.overtake_all_loads();
        }
    }

    pub(crate) fn take_in_flight(&mut self) -> impl Iterator<Item = InFlight<K>> + use<K, V> {
        (self.in_flight.take().into_iter()).flat_map(|loads| loads.into_all())
    }

    pub(crate) fn set_tags(&mut self, slot: Slot, tags: &[TagHash]) {
        if self.tags.is_some() || !tags.is_empty() {
            (self.tags.get_or_insert_default()).set(slot, tags.iter().copied());
        }
    }

    pub(crate) fn tags(&self, slot: Slot) -> Vec<TagHash> {
        Vec::from_iter(self.tags.iter().flat_map(|tags| tags.tags_of(slot)))
    }

    pub(crate) fn slots_tagged(&self, tag: TagHash) -> Vec<Slot> {
        Vec::from_iter(self.tags.iter().flat_map(|tags| tags.slots_with(tag)))
    }

    pub(crate) fn pins_made(&self) -> u64 {
        self.pins.as_ref().map_or(0, |pins| pins.made)
    }

    /// Keeps new pins from being taken for ones that another shard made.
    pub(crate) fn continue_pin_ids(&mut self, made: u64) {
        if made > 0 {
            self.pins().made = made;
        }
    }

    pub(crate) fn pinned_len(&self) -> usize {
        self.pins.as_ref().map_or(0, |pins| pins.len())
    }

    pub(crate) fn pins(&mut self) -> &mut Pins {
        self.pins.get_or_insert_default()
    }

    #[inline]
    pub(crate) fn is_pinned(&self, slot: Slot) -> bool {
        !self.links.nodes[slot as usize].is_queued()
    }

    #[inline]
    pub(crate) fn has_pins(&self) -> bool {
        self.pinned_len() > 0
    }

    pub(crate) fn pinned_slots(&self) -> impl Iterator<Item = Slot> {
        self.pins.iter().flat_map(|pins| pins.slots())
    }
}
