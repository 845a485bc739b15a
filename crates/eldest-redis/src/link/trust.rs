//! How long what was read from each slot may be served.
//!
//! A slot has one word: a deadline, whose low bits are replaced by a generation. A [`Trust`] is a
//! slot and a generation. Heartbeats move the deadline; anything that may have cost an invalidation
//! starts a new generation.

use std::ops::RangeInclusive;
use std::sync::OnceLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::slots::{SLOTS, Slot};
use crate::clock::{NEVER, Nanos};

/// It rounds deadlines down by at most a millisecond.
const GENERATION: u64 = (1 << 20) - 1;

/// Where a value was read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Trust {
    word: u16,
    generation: u32,
}

impl Trust {
    /// For a value that no node tracks, and that has only its own deadline.
    pub(crate) const ALWAYS: Self = Self {
        word: 0,
        generation: 0,
    };

    /// Packs a deadline with the generation as a slot's word does, and so rounds it down.
    pub(crate) fn pack(self, until: Nanos) -> (u16, u64) {
        (self.word, until & !GENERATION | u64::from(self.generation))
    }

    #[inline]
    pub(crate) fn unpack(word: u16, packed: u64) -> (Self, Nanos) {
        let generation = (packed & GENERATION) as u32;
        (Self { word, generation }, packed & !GENERATION)
    }
}

/// It is changed only under the link's lock.
pub(crate) struct TrustTable {
    /// The words of [`Trust::ALWAYS`] and of slot 0, which is all that one server has.
    first: [AtomicU64; 2],
    rest: OnceLock<Box<[AtomicU64]>>,
}

impl Default for TrustTable {
    fn default() -> Self {
        Self {
            first: [NEVER & !GENERATION, 0].map(AtomicU64::new),
            rest: OnceLock::new(),
        }
    }
}

impl TrustTable {
    /// It may be asked after the entry has been looked up: a deadline is moved only before it has
    /// passed, so an entry that was there at some moment of the call was trusted then.
    #[inline]
    pub(crate) fn valid_until(&self, trust: Trust) -> Nanos {
        let word = self.word(trust.word).load(Acquire);
        match (word ^ u64::from(trust.generation)) & GENERATION {
            0 => word & !GENERATION,
            _ => 0,
        }
    }

    #[inline]
    fn word(&self, index: u16) -> &AtomicU64 {
        let index = usize::from(index);
        (self.first.get(index)).unwrap_or_else(|| &self.rest()[index - self.first.len()])
    }

    #[inline]
    fn rest(&self) -> &[AtomicU64] {
        (self.rest).get_or_init(|| (1..SLOTS).map(|_| AtomicU64::new(0)).collect())
    }

    pub(super) fn current(&self, slot: Slot) -> Option<Trust> {
        let word = self.word(slot + 1).load(Acquire);
        (word > GENERATION).then_some(Trust {
            word: slot + 1,
            generation: (word & GENERATION) as u32,
        })
    }

    /// Returns whether generations are about to come round again, so that memory must be emptied.
    pub(super) fn end(&self, slot: Slot) -> bool {
        let word = self.word(slot + 1);
        let generation = word.load(Relaxed).wrapping_add(1) & GENERATION;
        word.store(generation, Release);
        generation & (GENERATION / 2) == 0
    }

    /// The caller first ends a trust whose deadline has passed.
    pub(super) fn extend(&self, slots: RangeInclusive<Slot>, until: Nanos) {
        let (first, last) = (usize::from(*slots.start()), usize::from(*slots.end()));
        let slot_0 = &self.first[1..1 + usize::from(first == 0)];
        let others = if last > 0 {
            &self.rest()[first.max(1) - 1..last]
        } else {
            &[]
        };
        for words in [slot_0, others] {
            for word in words {
                word.store(
                    until & !GENERATION | word.load(Relaxed) & GENERATION,
                    Release,
                );
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_trust_that_has_ended_is_not_extended_and_ends_no_other() {
        let (table, last) = (TrustTable::default(), SLOTS - 1);
        assert_eq!(table.current(0), None);
        let [first, other] = [0, last].map(|slot| {
            table.extend(slot..=slot, 1 << 30);
            table.current(slot).unwrap()
        });
        table.extend(0..=0, 1 << 31);
        assert_eq!(table.valid_until(first), 1 << 31);
        table.end(0);
        assert_eq!(table.current(0), None);
        table.extend(0..=0, 1 << 32);
        assert_eq!(table.valid_until(first), 0);
        assert_eq!(table.valid_until(other), 1 << 30);
        table.extend(0..=1, 1 << 33);
        assert!(table.current(1).is_some() && table.current(2).is_none());
    }

    #[test]
    fn memory_is_emptied_before_a_generation_returns() {
        let table = TrustTable::default();
        assert_eq!((0..=GENERATION).filter(|_| table.end(0)).count(), 2);
    }
}
