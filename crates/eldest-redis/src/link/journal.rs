//! The writes that Redis has confirmed, kept in case it forgets them.
//!
//! A restart from a snapshot and a failover to a lagging replica both take a node back to an earlier
//! state. So writes are numbered, and now and then this process stores the latest number on the node,
//! in a marker. Any state of the node that has the marker has the writes up to its number.
//!
//! When a session ends, its slots are in doubt. Whichever node has them next is asked for the marker,
//! and the writes after it are repeated as removals.

use std::collections::{HashMap, VecDeque};
use std::hash::{DefaultHasher, Hasher};

use super::name::Name;
use super::slots::{Slot, SlotSet};

const MAX_ENTRIES: usize = 16_384;
const MAX_NAME_BYTES: usize = 1 << 20;

/// A marker is due early once this share of the journal is past it.
const MAX_UNMARKED_SHARE: usize = 4;

/// What a put left in its record. A record that still has it needs no repair.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Receipt {
    pub(super) value_hash: u64,
    pub(super) deadline: u64,
}

pub(super) fn hash_value(value: &[u8]) -> u64 {
    let mut hasher = DefaultHasher::new();
    hasher.write(value);
    hasher.finish()
}

struct Entry {
    number: u64,
    name: Name,
    slot: Slot,
    receipt: Option<Receipt>,
}

#[derive(Clone, PartialEq)]
pub(super) struct Marker {
    pub(super) name: Vec<u8>,
    pub(super) slot: Slot,
}

/// What one session answers for.
#[derive(Clone)]
pub(super) struct Witness {
    owned: SlotSet,
    /// Slots that it took writes for without owning them, as a node does while it imports one.
    borrowed: SlotSet,
    pub(super) marker: Option<Marker>,
    /// Until it has settled the doubts about its slots, the writes before it began are not its own.
    pub(super) answers_after: u64,
    /// How much of the journal's room its writes since the last marker take, in entries.
    pub(super) unmarked: usize,
}

impl Witness {
    /// Slots that it gives up while it stays a primary were migrated, with nothing lost.
    pub(super) fn set_slots(&mut self, owned: SlotSet) {
        if owned != self.owned {
            self.borrowed = self.borrowed.without(&owned);
            self.owned = owned;
            self.unmarked += 1;
        }
    }

    pub(super) fn is_marker_urgent(&self) -> bool {
        self.unmarked >= MAX_ENTRIES / MAX_UNMARKED_SHARE
    }
}

#[derive(Clone)]
pub(super) struct Doubt {
    id: u64,
    pub(super) slots: SlotSet,
    pub(super) marker: Option<Marker>,
    /// The numbers of the writes in question are past the first, up to the second.
    numbers: (u64, u64),
}

/// The writes that a node may have lost.
pub(super) struct Suspects {
    pub(super) names: HashMap<Name, Option<Receipt>>,
    /// The journal does not know which names of these were written.
    pub(super) slots: SlotSet,
}

#[derive(Default)]
pub(super) struct Journal {
    entries: VecDeque<Entry>,
    name_bytes: usize,
    latest: u64,
    /// For each slot, the number of its last write that has no entry: it emptied the slot, or is old.
    unlisted: Vec<u64>,
    doubts: Vec<Doubt>,
    doubts_raised: u64,
}

impl Journal {
    pub(super) fn latest(&self) -> u64 {
        self.latest
    }

    pub(super) fn new_witness(&self) -> Witness {
        Witness {
            owned: SlotSet::default(),
            borrowed: SlotSet::default(),
            marker: None,
            answers_after: self.latest,
            unmarked: 0,
        }
    }

    pub(super) fn add(
        &mut self,
        witness: &mut Witness,
        name: Name,
        slot: Slot,
        receipt: Option<Receipt>,
    ) {
        if !witness.owned.contains(slot) {
            witness.borrowed.insert(slot);
        }
        witness.unmarked += 1 + name.len() / (MAX_NAME_BYTES / MAX_ENTRIES);
        self.latest += 1;
        self.name_bytes += name.len();
        while (self.entries.len() >= MAX_ENTRIES || self.name_bytes > MAX_NAME_BYTES)
            && let Some(oldest) = self.entries.pop_front()
        {
            self.name_bytes -= oldest.name.len();
            self.add_unlisted(oldest.slot, oldest.number);
        }
        self.entries.push_back(Entry {
            number: self.latest,
            name,
            slot,
            receipt,
        });
    }

    pub(super) fn add_emptied(&mut self, witness: &mut Witness, slots: &SlotSet) {
        witness.borrowed = witness.borrowed.union(&slots.without(&witness.owned));
        witness.unmarked += 1;
        self.latest += 1;
        for slot in slots.iter() {
            self.add_unlisted(slot, self.latest);
        }
    }

    fn add_unlisted(&mut self, slot: Slot, number: u64) {
        let slot = usize::from(slot);
        self.unlisted.resize(self.unlisted.len().max(slot + 1), 0);
        self.unlisted[slot] = self.unlisted[slot].max(number);
    }

    /// For a session that has ended.
    pub(super) fn doubt(&mut self, witness: Witness) {
        let slots = witness.owned.union(&witness.borrowed);
        if slots.is_empty() || witness.answers_after == self.latest {
            return;
        }
        let mut after = witness.answers_after;
        // Merged, so that sessions which end before they settle anything cannot pile them up.
        let is_alike = |doubt: &mut Doubt| doubt.slots == slots && doubt.marker == witness.marker;
        for alike in self.doubts.extract_if(.., is_alike) {
            after = after.min(alike.numbers.0);
        }
        self.doubts_raised += 1;
        self.doubts.push(Doubt {
            id: self.doubts_raised,
            slots,
            marker: witness.marker,
            numbers: (after, self.latest),
        });
    }

    pub(super) fn has_doubts(&self) -> bool {
        !self.doubts.is_empty()
    }

    pub(super) fn is_in_doubt(&self, slot: Slot) -> bool {
        self.doubts.iter().any(|doubt| doubt.slots.contains(slot))
    }

    /// The part of a doubt that the owner of these slots is to settle, with the marker if it has
    /// that. A marker that has migrated says nothing of the slots that it left behind.
    pub(super) fn doubt_for(&self, owned: &SlotSet) -> Option<Doubt> {
        self.doubts.iter().find_map(|doubt| {
            doubt.slots.overlaps(owned).then(|| Doubt {
                slots: doubt.slots.intersection(owned),
                marker: (doubt.marker.clone()).filter(|marker| owned.contains(marker.slot)),
                ..*doubt
            })
        })
    }

    /// `marked` is the number in the doubt's marker, or zero if that is gone.
    pub(super) fn suspects(&self, doubt: &Doubt, marked: u64) -> Suspects {
        let (after, last) = (doubt.numbers.0.max(marked), doubt.numbers.1);
        let mut slots = SlotSet::default();
        for (slot, &number) in (0..).zip(&self.unlisted) {
            if number > after && after < last && doubt.slots.contains(slot) {
                slots.insert(slot);
            }
        }
        let mut names = HashMap::new();
        let first = self.entries.partition_point(|entry| entry.number <= after);
        for entry in self.entries.range(first..) {
            if entry.number > last {
                // A later session has written it again, and answers for that.
                names.remove(&entry.name);
            } else if doubt.slots.contains(entry.slot) && !slots.contains(entry.slot) {
                names.insert(entry.name.clone(), entry.receipt);
            }
        }
        Suspects { names, slots }
    }

    pub(super) fn settle(&mut self, settled: &Doubt) {
        self.doubts.retain_mut(|doubt| {
            if doubt.id == settled.id {
                doubt.slots = doubt.slots.without(&settled.slots);
            }
            !doubt.slots.is_empty()
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A session that owned slots 0 and 1, and wrote to slot `number % 2`.
    fn ended_after(writes: usize, width: usize) -> Journal {
        let mut journal = Journal::default();
        let mut witness = journal.new_witness();
        witness.set_slots(SlotSet::of(0..=1));
        for number in 1..=writes {
            let name = Name::Key(format!("{number:width$}").into());
            journal.add(&mut witness, name, (number % 2) as Slot, None);
        }
        journal.doubt(witness);
        journal
    }

    #[test]
    fn each_owner_suspects_its_own_writes_after_the_marker() {
        let mut journal = ended_after(10, 0);
        let doubt = journal.doubt_for(&SlotSet::of(1..=5)).unwrap();
        let suspects = journal.suspects(&doubt, 7);
        assert!(suspects.names.keys().eq([&Name::Key("9".into())]) && suspects.slots.is_empty());
        journal.settle(&doubt);
        assert!(journal.is_in_doubt(0) && !journal.is_in_doubt(1));
    }

    #[test]
    fn a_slot_is_suspected_whole_only_if_a_write_after_the_marker_has_no_entry() {
        for (width, fitting) in [(8, MAX_ENTRIES), (4096, MAX_NAME_BYTES / 4096)] {
            let journal = ended_after(fitting + 2, width);
            assert_eq!(journal.entries.len(), fitting);
            let doubt = journal.doubt_for(&SlotSet::of(0..=1)).unwrap();
            assert_eq!(journal.suspects(&doubt, 1).slots, SlotSet::of(0..=0));
            let suspects = journal.suspects(&doubt, 2);
            assert_eq!(
                (suspects.names.len(), suspects.slots.is_empty()),
                (fitting, true)
            );
        }
    }
}
