//! Hands out a shard's slots, and keeps for each the link by which an order queues it.

use super::queue::{NONE, Node, Renumbering, Slot, UNQUEUED};

pub(super) const MAX_CAPACITY: usize = UNQUEUED as usize;

/// Its item is the key's hash: kept where eviction reads anyway, so that it never hashes a key.
/// In a free slot, `newer` is the next free one.
pub(crate) type Link = Node<u32>;

/// The fields that change come first: see the layout of `Shard`.
#[repr(C)]
pub(super) struct Links {
    free: Slot,
    len: u32,
    pub(super) nodes: Box<[Link]>,
}

impl Links {
    pub(super) fn new() -> Self {
        Self {
            free: NONE,
            len: 0,
            nodes: Box::default(),
        }
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.len as usize
    }

    #[inline]
    pub(super) fn is_full(&self) -> bool {
        self.free == NONE
    }

    /// Out of bounds if there is none.
    #[inline]
    pub(super) fn next_free(&self) -> Slot {
        self.free
    }

    /// Takes a free slot. There must be one.
    #[inline]
    pub(super) fn occupy(&mut self, hash: u32) -> Slot {
        let slot = self.free;
        let link = &mut self.nodes[slot as usize];
        self.free = link.neighbours.newer;
        link.item = hash;
        self.len += 1;
        slot
    }

    /// Frees a slot that is in no queue.
    #[inline]
    pub(super) fn vacate(&mut self, slot: Slot) {
        self.nodes[slot as usize].neighbours.newer = self.free;
        self.free = slot;
        self.len -= 1;
    }

    /// Adds free slots to a full shard.
    pub(super) fn grow(&mut self, capacity: usize) {
        super::extend(&mut self.nodes, capacity, || Link::unqueued(NONE, 0));
        self.free_the_rest();
    }

    pub(super) fn compact(&mut self, moves: &Renumbering, capacity: usize) {
        self.nodes = moves.apply(&self.nodes, capacity, Link::unqueued(NONE, 0));
        moves.relink(&mut self.nodes);
        self.free_the_rest();
    }

    /// Lists the slots from `len` up as free.
    fn free_the_rest(&mut self) {
        self.free = NONE;
        for slot in (self.len..self.nodes.len() as Slot).rev() {
            self.nodes[slot as usize].neighbours.newer = std::mem::replace(&mut self.free, slot);
        }
    }

    #[cfg(any(test, eldest_loom))]
    pub(super) fn validate(&self) {
        let first = (!self.is_full()).then_some(self.free);
        let next = |&slot: &Slot| super::Queue::newer_than(&self.nodes, slot);
        let free = std::iter::successors(first, next).take(self.nodes.len() + 1);
        assert_eq!(free.count() + self.len(), self.nodes.len(), "a lost slot");
    }
}
