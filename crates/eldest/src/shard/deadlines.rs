//! One kind of deadline for each slot, and which is the earliest.
//!
//! With one lifetime for the whole cache, deadlines are set in order, and a queue keeps them sorted
//! at a constant cost. One that is set out of order goes to a heap instead. Both are exact, so
//! finding what has expired never has to pass over deadlines that were postponed.

use super::queue::{NONE, Node, Queue, Renumbering, Slot};
use crate::time::{NEVER, Nanos};

pub(super) struct Deadlines {
    in_order: Queue,
    /// Empty until a deadline is set. For a slot in `heap`, `newer` is its position there.
    nodes: Box<[Node<Nanos>]>,
    /// A binary min-heap. `BinaryHeap` cannot remove by slot.
    heap: Vec<Slot>,
}

impl Deadlines {
    pub(super) fn new() -> Self {
        Self {
            in_order: Queue::EMPTY,
            nodes: Box::default(),
            heap: Vec::new(),
        }
    }

    #[inline]
    pub(super) fn of(&self, slot: Slot) -> Nanos {
        #[cfg(test)]
        crate::tests::work::step();
        (self.nodes.get(slot as usize)).map_or(NEVER, |node| node.item)
    }

    /// The earliest deadline and its slot.
    pub(super) fn first(&self) -> (Nanos, Slot) {
        let fronts = [self.in_order.head(), self.heap.first().copied()];
        let [queued, heaped] = fronts.map(|slot| slot.unwrap_or(NONE));
        (self.of(queued), queued).min((self.of(heaped), heaped))
    }

    /// Gives a deadline to a slot that has none, in a shard of `capacity` slots.
    #[inline]
    pub(super) fn start(&mut self, slot: Slot, deadline: Nanos, capacity: usize) {
        if deadline == NEVER {
            return;
        }
        if self.nodes.len() < capacity {
            super::extend(&mut self.nodes, capacity, || Node::unqueued(NONE, NEVER));
        }
        self.nodes[slot as usize].item = deadline;
        if self.tail_later_than(deadline).is_none() {
            self.in_order.push(&mut self.nodes, slot);
        } else {
            self.start_out_of_order(slot, deadline);
        }
    }

    #[inline]
    fn tail_later_than(&self, deadline: Nanos) -> Option<Slot> {
        (self.in_order.tail()).filter(|&tail| self.of(tail) > deadline)
    }

    fn start_out_of_order(&mut self, slot: Slot, deadline: Nanos) {
        // One distant deadline at the tail must not send all that follow it to the heap.
        if let Some(tail) = self.tail_later_than(deadline) {
            self.in_order.remove(&mut self.nodes, tail);
            self.push_on_heap(tail);
        }
        match self.tail_later_than(deadline) {
            Some(_) => self.push_on_heap(slot),
            None => self.in_order.push(&mut self.nodes, slot),
        }
    }

    /// Moves a slot's deadline, if it has one, to a later time.
    #[inline]
    pub(super) fn postpone(&mut self, slot: Slot, deadline: Nanos) {
        if self.of(slot) < deadline {
            self.cancel(slot);
            self.start(slot, deadline, 0);
        }
    }

    #[inline]
    pub(super) fn cancel(&mut self, slot: Slot) {
        let Some(node) = self.nodes.get_mut(slot as usize) else {
            return;
        };
        let deadline = std::mem::replace(&mut node.item, NEVER);
        if node.is_queued() {
            self.in_order.remove(&mut self.nodes, slot);
        } else if deadline != NEVER {
            let position = node.neighbours.newer as usize;
            self.heap.swap_remove(position);
            if position < self.heap.len() {
                self.sift(position);
            }
        }
    }

    #[inline]
    pub(super) fn prefetch(&self, slot: Slot) {
        super::cpu::prefetch(self.nodes.get(slot as usize));
    }

    /// Starts loading what cancelling will write. It reads the slot's own node.
    #[inline]
    pub(super) fn prefetch_neighbours(&self, slot: Slot) {
        if let Some(node) = self.nodes.get(slot as usize) {
            self.prefetch(node.neighbours.older);
            self.prefetch(node.neighbours.newer);
        }
    }

    pub(super) fn compact(&mut self, moves: &Renumbering, capacity: usize) {
        self.nodes = moves.apply(&self.nodes, capacity, Node::unqueued(NONE, NEVER));
        moves.relink(&mut self.nodes);
        self.in_order.renumber(moves);
        self.heap = self.heap.iter().map(|&slot| moves.of(slot)).collect();
    }

    fn push_on_heap(&mut self, slot: Slot) {
        if self.heap.len() == self.heap.capacity() {
            // Doubles, but never past one place for each slot.
            let room = self.nodes.len() - self.heap.len();
            self.heap.reserve_exact(room.min(self.heap.len() + 4));
        }
        self.heap.push(slot);
        self.sift(self.heap.len() - 1);
    }

    fn at(&self, position: usize) -> Nanos {
        (self.heap.get(position)).map_or(NEVER, |&slot| self.of(slot))
    }

    /// Moves the heap's slot at `position` up or down to where it belongs.
    fn sift(&mut self, mut position: usize) {
        let (slot, deadline) = (self.heap[position], self.at(position));
        while position > 0 && self.at((position - 1) / 2) > deadline {
            self.place(position, self.heap[(position - 1) / 2]);
            position = (position - 1) / 2;
        }
        loop {
            let left = 2 * position + 1;
            let child = left + usize::from(self.at(left + 1) < self.at(left));
            if self.at(child) >= deadline {
                return self.place(position, slot);
            }
            self.place(position, self.heap[child]);
            position = child;
        }
    }

    fn place(&mut self, position: usize, slot: Slot) {
        self.heap[position] = slot;
        self.nodes[slot as usize].neighbours.newer = position as Slot;
    }

    #[cfg(any(test, eldest_loom))]
    pub(super) fn validate(&self, is_occupied: impl Fn(Slot) -> bool) {
        let queued = self.in_order.validate(&self.nodes);
        let deadlines = self.in_order.iter(&self.nodes).map(|slot| self.of(slot));
        assert!(deadlines.is_sorted(), "the queue is out of order");
        for (position, &slot) in self.heap.iter().enumerate() {
            let node = &self.nodes[slot as usize];
            assert!(!node.is_queued() && node.neighbours.newer as usize == position);
            assert!(self.at(position.saturating_sub(1) / 2) <= node.item);
        }
        let set = || (0..self.nodes.len() as Slot).filter(|&slot| self.of(slot) != NEVER);
        assert!(set().all(is_occupied), "a timer outlived its entry");
        assert_eq!(set().count(), queued + self.heap.len(), "a lost timer");
    }
}
