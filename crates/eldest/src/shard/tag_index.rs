//! Which of a shard's entries have each tag.
//!
//! There is a node for each tag of each entry. It is in two lists: its tag's, which is linked both
//! ways so that an entry leaves it in constant time, and its entry's.

use hashbrown::HashTable;

use super::queue::{Renumbering, Slot};
use crate::tags::TagHash;

type NodeId = u32;
const END: NodeId = NodeId::MAX;

#[derive(Clone, Copy)]
struct Node {
    tag: TagHash,
    slot: Slot,
    previous: NodeId,
    next: NodeId,
    /// Also links the free nodes.
    next_of_slot: NodeId,
}

pub(super) struct TagIndex {
    nodes: Vec<Node>,
    first_of_tag: HashTable<(TagHash, NodeId)>,
    first_of_slot: Vec<NodeId>,
    first_free: NodeId,
}

impl Default for TagIndex {
    fn default() -> Self {
        Self {
            nodes: Vec::new(),
            first_of_tag: HashTable::new(),
            first_of_slot: Vec::new(),
            first_free: END,
        }
    }
}

impl TagIndex {
    fn list(
        &self,
        first: Option<NodeId>,
        next: fn(&Node) -> NodeId,
    ) -> impl Iterator<Item = &Node> {
        let node = |id: NodeId| self.nodes.get(id as usize);
        std::iter::successors(first.and_then(node), move |&last| node(next(last)))
    }

    pub(super) fn slots_with(&self, tag: TagHash) -> impl Iterator<Item = Slot> {
        let first = self.first_of_tag.find(tag, |first| first.0 == tag);
        (self.list(first.map(|first| first.1), |node| node.next)).map(|node| node.slot)
    }

    pub(super) fn tags_of(&self, slot: Slot) -> impl Iterator<Item = TagHash> {
        let first = self.first_of_slot.get(slot as usize).copied();
        (self.list(first, |node| node.next_of_slot)).map(|node| node.tag)
    }

    /// Replaces the slot's tags with these, which must differ from each other.
    pub(super) fn set(&mut self, slot: Slot, tags: impl IntoIterator<Item = TagHash>) {
        self.clear(slot);
        for tag in tags {
            self.add(slot, tag);
        }
    }

    fn add(&mut self, slot: Slot, tag: TagHash) {
        if self.first_of_slot.len() <= slot as usize {
            self.first_of_slot.resize(slot as usize + 1, END);
        }
        let id = match self.nodes.get(self.first_free as usize) {
            Some(free) => std::mem::replace(&mut self.first_free, free.next_of_slot),
            None => NodeId::try_from(self.nodes.len()).unwrap_or(END),
        };
        assert!(id != END, "a shard cannot hold 2^32 tags");
        let first = (self.first_of_tag).entry(tag, |first| first.0 == tag, |first| first.0);
        let node = Node {
            tag,
            slot,
            previous: END,
            next: std::mem::replace(&mut first.or_insert((tag, END)).into_mut().1, id),
            next_of_slot: std::mem::replace(&mut self.first_of_slot[slot as usize], id),
        };
        if let Some(next) = self.nodes.get_mut(node.next as usize) {
            next.previous = id;
        }
        match self.nodes.get_mut(id as usize) {
            Some(free) => *free = node,
            None => self.nodes.push(node),
        }
    }

    #[inline(never)]
    pub(super) fn clear(&mut self, slot: Slot) {
        let Some(first) = self.first_of_slot.get_mut(slot as usize) else {
            return;
        };
        let mut id = std::mem::replace(first, END);
        while let Some(&node) = self.nodes.get(id as usize) {
            self.unlink_from_tag(node);
            self.nodes[id as usize].next_of_slot = std::mem::replace(&mut self.first_free, id);
            id = node.next_of_slot;
        }
    }

    fn unlink_from_tag(&mut self, node: Node) {
        if let Some(next) = self.nodes.get_mut(node.next as usize) {
            next.previous = node.previous;
        }
        if let Some(previous) = self.nodes.get_mut(node.previous as usize) {
            previous.next = node.next;
        } else if let Ok(first) = (self.first_of_tag).find_entry(node.tag, |it| it.0 == node.tag) {
            match node.next {
                END => _ = first.remove(),
                next => first.into_mut().1 = next,
            }
        }
    }

    /// Builds it again, which also gives back the memory of the free nodes.
    pub(super) fn compact(&mut self, moves: &Renumbering) {
        let old = std::mem::take(self);
        for (slot, &new_slot) in (0..).zip(&moves.0) {
            old.tags_of(slot).for_each(|tag| self.add(new_slot, tag));
        }
    }

    #[cfg(any(test, eldest_loom))]
    pub(super) fn validate(&self, is_occupied: impl Fn(Slot) -> bool) {
        let slots = 0..self.first_of_slot.len() as Slot;
        let by_slot = slots.flat_map(|slot| self.tags_of(slot).map(move |tag| (tag, slot)));
        let tags = self.first_of_tag.iter().map(|first| first.0);
        let by_tag = tags.flat_map(|tag| self.slots_with(tag).map(move |slot| (tag, slot)));
        let (mut by_slot, mut by_tag) = (Vec::from_iter(by_slot), Vec::from_iter(by_tag));
        by_slot.sort_unstable();
        by_tag.sort_unstable();
        assert_eq!(by_slot, by_tag);
        assert!(by_slot.iter().all(|&(_, slot)| is_occupied(slot)));
        assert!(self.first_of_tag.iter().all(|first| first.1 != END));
        let free = self.list(Some(self.first_free), |node| node.next_of_slot);
        assert_eq!(free.count() + by_slot.len(), self.nodes.len());
    }
}
