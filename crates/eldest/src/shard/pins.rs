//! How many guards hold each pinned entry of one shard.
//!
//! A record goes when its entry does. A guard names it by a number that is never reused, so one that
//! outlives its entry cannot unpin the key's next value.

use hashbrown::HashTable;

use super::queue::{Renumbering, Slot};
use super::side_table::{shrink_if_sparse, widen};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct PinId(u64);

struct Pin {
    hash: u32,
    slot: Slot,
    id: PinId,
    guards: u64,
}

#[derive(Default)]
pub(crate) struct Pins {
    table: HashTable<Pin>,
    made: u64,
}

impl Pins {
    /// Adds a guard to the entry in `slot`.
    pub(crate) fn hold(&mut self, hash: u32, slot: Slot) -> PinId {
        let is_ours = |pin: &Pin| pin.slot == slot;
        let entry = (self.table).entry(widen(hash), is_ours, |pin| widen(pin.hash));
        let new_pin = || {
            self.made += 1;
            Pin {
                hash,
                slot,
                id: PinId(self.made),
                guards: 0,
            }
        };
        let pin = entry.or_insert_with(new_pin).into_mut();
        pin.guards += 1;
        pin.id
    }

    /// Takes a guard away. Returns the entry's slot if it is still there and that was its last.
    pub(crate) fn release(&mut self, hash: u32, id: PinId) -> Option<Slot> {
        let pin = self.table.find_mut(widen(hash), |pin| pin.id == id)?;
        pin.guards -= 1;
        (pin.guards == 0).then_some(pin.slot)
    }

    pub(crate) fn forget(&mut self, hash: u32, slot: Slot) {
        if let Ok(entry) = self.table.find_entry(widen(hash), |pin| pin.slot == slot) {
            entry.remove();
        }
        shrink_if_sparse(&mut self.table, |pin| pin.hash);
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.table.is_empty()
    }

    pub(super) fn slots(&self) -> impl Iterator<Item = Slot> {
        self.table.iter().map(|pin| pin.slot)
    }

    pub(super) fn renumber(&mut self, moves: &Renumbering) {
        for pin in &mut self.table {
            pin.slot = moves.of(pin.slot);
        }
    }
}
