//! A shard's keys and values by slot, each with a word for the order to keep its notes in.

use std::num::NonZeroU64;

use super::cpu::prefetch;
use super::queue::Slot;

const OCCUPIED: &str = "the queues and the index name only occupied slots";

/// The mark is never zero, so that a free slot needs no tag.
pub(super) struct Entries<T>(Box<[Option<(NonZeroU64, T)>]>);

impl<T> Entries<T> {
    pub(super) fn new() -> Self {
        Self(Box::default())
    }

    #[inline]
    pub(super) fn get(&self, slot: Slot) -> &T {
        &self.0[slot as usize].as_ref().expect(OCCUPIED).1
    }

    #[inline]
    pub(super) fn get_mut(&mut self, slot: Slot) -> &mut T {
        &mut self.0[slot as usize].as_mut().expect(OCCUPIED).1
    }

    /// Zero for a free slot.
    #[inline]
    pub(super) fn mark(&self, slot: Slot) -> u64 {
        (self.0[slot as usize].as_ref()).map_or(0, |entry| entry.0.get())
    }

    #[inline]
    pub(super) fn set_mark(&mut self, slot: Slot, mark: u64) {
        let mark = NonZeroU64::new(mark).unwrap_or(NonZeroU64::MIN);
        self.0[slot as usize].as_mut().expect(OCCUPIED).0 = mark;
    }

    #[inline]
    pub(super) fn put(&mut self, slot: Slot, item: T) {
        // It is `None`; this spares the hot path the code that would drop an entry.
        std::mem::forget(self.0[slot as usize].replace((NonZeroU64::MIN, item)));
    }

    #[inline]
    pub(super) fn take(&mut self, slot: Slot) -> T {
        self.0[slot as usize].take().expect(OCCUPIED).1
    }

    #[inline]
    pub(super) fn prefetch(&self, slot: Slot) {
        prefetch(self.0.get(slot as usize));
    }

    /// Moves the entries, in order, to the first of `capacity` slots.
    pub(super) fn repack(&mut self, capacity: usize) {
        let mut entries = std::mem::take(&mut self.0).into_vec();
        entries.retain(Option::is_some);
        self.0 = entries.into();
        super::extend(&mut self.0, capacity, || None);
    }
}
