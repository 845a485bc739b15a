//! A doubly linked list over an arena of slots. It keeps the order; the shard keeps the contents.

use super::cpu::prefetch;

/// An entry's position in its shard's arrays.
pub(crate) type Slot = u32;

/// No slot. It is out of bounds for every arena, so one bounds check also detects a list's end.
const NONE: Slot = Slot::MAX;

pub(crate) const MAX_CAPACITY: usize = NONE as usize;

#[derive(Clone, Copy)]
struct Link {
    older: Slot,
    /// For a free slot, the next free slot.
    newer: Slot,
    /// Kept here, where eviction is reading anyway, so that it never has to hash a key.
    hash: u32,
}

/// The fields that change come first: see the layout of `Shard`.
#[repr(C)]
pub(crate) struct List {
    head: Slot,
    tail: Slot,
    free: Slot,
    len: u32,
    links: Box<[Link]>,
}

impl List {
    pub(crate) fn new() -> Self {
        Self {
            head: NONE,
            tail: NONE,
            free: NONE,
            len: 0,
            links: Box::default(),
        }
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.len as usize
    }

    #[inline]
    pub(crate) fn capacity(&self) -> usize {
        self.links.len()
    }

    #[inline]
    pub(crate) fn is_full(&self) -> bool {
        self.free == NONE
    }

    /// The oldest slot.
    #[inline]
    pub(crate) fn head(&self) -> Option<Slot> {
        (self.head != NONE).then_some(self.head)
    }

    #[inline]
    pub(crate) fn newer_than(&self, slot: Slot) -> Option<Slot> {
        let newer = self.links[slot as usize].newer;
        (newer != NONE).then_some(newer)
    }

    #[inline]
    pub(crate) fn hash(&self, slot: Slot) -> u32 {
        self.links[slot as usize].hash
    }

    #[inline(always)]
    pub(crate) fn prefetch(&self, slot: Slot) {
        prefetch(self.links.get(slot as usize));
    }

    /// The slots in use, oldest first.
    pub(crate) fn iter(&self) -> impl Iterator<Item = Slot> {
        std::iter::successors(self.head(), |&slot| self.newer_than(slot))
    }

    /// Adds free slots to a full list.
    pub(crate) fn grow(&mut self, capacity: usize) {
        debug_assert!(self.is_full() && capacity > self.capacity());
        self.free = self.capacity() as Slot;
        let mut next = self.free;
        super::extend(&mut self.links, capacity, || {
            next += 1;
            Link {
                older: NONE,
                newer: next,
                hash: 0,
            }
        });
        self.links[capacity - 1].newer = NONE;
    }

    /// Takes a free slot and makes it the newest. The list must not be full.
    #[inline(always)]
    pub(crate) fn push(&mut self, hash: u32) -> Slot {
        let slot = self.free;
        let link = &mut self.links[slot as usize];
        self.free = link.newer;
        link.hash = hash;
        self.len += 1;
        self.link_last(slot);
        slot
    }

    #[inline(always)]
    pub(crate) fn remove(&mut self, slot: Slot) {
        self.unlink(slot);
        self.links[slot as usize].newer = self.free;
        self.free = slot;
        self.len -= 1;
    }

    #[inline(always)]
    pub(crate) fn make_newest(&mut self, slot: Slot) {
        self.unlink(slot);
        self.link_last(slot);
    }

    #[inline(always)]
    fn unlink(&mut self, slot: Slot) {
        let Link { older, newer, .. } = self.links[slot as usize];
        match self.links.get_mut(older as usize) {
            Some(link) => link.newer = newer,
            None => self.head = newer,
        }
        match self.links.get_mut(newer as usize) {
            Some(link) => link.older = older,
            None => self.tail = older,
        }
    }

    #[inline(always)]
    fn link_last(&mut self, slot: Slot) {
        let older = std::mem::replace(&mut self.tail, slot);
        let link = &mut self.links[slot as usize];
        (link.older, link.newer) = (older, NONE);
        match self.links.get_mut(older as usize) {
            Some(link) => link.newer = slot,
            None => self.head = slot,
        }
    }

    #[cfg(any(test, eldest_loom))]
    pub(crate) fn validate(&self) {
        let mut older = NONE;
        for slot in self.iter().take(self.capacity() + 1) {
            assert_eq!(self.links[slot as usize].older, older, "a broken back link");
            older = slot;
        }
        assert_eq!(self.tail, older, "the tail is not the last slot");
        assert_eq!(self.iter().count(), self.len(), "a wrong length");
        let first_free = (!self.is_full()).then_some(self.free);
        let free = std::iter::successors(first_free, |&slot| self.newer_than(slot));
        let free = free.take(self.capacity() + 1).count();
        assert_eq!(free + self.len(), self.capacity(), "a lost slot");
    }
}
