//! How long what was read from each slot may be served.
//!
//! A slot has one word: a deadline, whose low bits are replaced by a generation. A [`Trust`] is a
//! slot and a generation. Heartbeats move the deadline; anything that may have cost an invalidation
//! starts a new generation.

use std::sync::OnceLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::slots::{SLOTS, Slot};
use crate::clock::{NEVER, Nanos};

/// It rounds deadlines down by at most a millisecond.
const GENERATION: u64 = (1 << 20) - 1;

/// Where a value was read. Two are equal only if they are from one slot, through one connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Trust {
    word: u16,
    /// The bits above `GENERATION` only tell one untracked reply from another.
    generation: u32,
}

impl Trust {
    /// For a value that did not come from Redis, and has only its own deadline.
    pub(crate) const ALWAYS: Self = Self {
        word: 0,
        generation: 0,
    };
}

/// It is changed only under the link's lock.
pub(crate) struct TrustTable {
    /// The words of [`Trust::ALWAYS`] and of slot 0, which is all that one server has.
    first: [AtomicU64; 2],
    rest: OnceLock<Box<[AtomicU64]>>,
    untracked_replies: AtomicU64,
}

impl Default for TrustTable {
    fn default() -> Self {
        Self {
            first: [NEVER & !GENERATION, 0].map(AtomicU64::new),
            rest: OnceLock::new(),
            untracked_replies: AtomicU64::new(0),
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
        self.first.get(index).unwrap_or_else(|| {
            let zeros = || (1..SLOTS).map(|_| AtomicU64::new(0)).collect();
            &self.rest.get_or_init(zeros)[index - self.first.len()]
        })
    }

    pub(super) fn current(&self, slot: Slot) -> Option<Trust> {
        let word = self.word(slot + 1).load(Acquire);
        (word > GENERATION).then_some(Trust {
            word: slot + 1,
            generation: (word & GENERATION) as u32,
        })
    }

    /// Like [`Trust::ALWAYS`], but unequal to it and to the last few thousand of its kind.
    pub(super) fn untracked(&self) -> Trust {
        let serial = self.untracked_replies.fetch_add(1, Relaxed) % 4095 + 1;
        Trust {
            word: 0,
            generation: (serial * (GENERATION + 1)) as u32,
        }
    }

    /// Returns whether generations are about to come round again, so that memory must be emptied.
    pub(super) fn end(&self, slot: Slot) -> bool {
        let word = self.word(slot + 1);
        let generation = word.load(Relaxed).wrapping_add(1) & GENERATION;
        word.store(generation, Release);
        generation & (GENERATION / 2) == 0
    }

    /// The caller first ends a trust whose deadline has passed.
    pub(super) fn extend(&self, slot: Slot, until: Nanos) {
        let word = self.word(slot + 1);
        word.store(
            until & !GENERATION | word.load(Relaxed) & GENERATION,
            Release,
        );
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
            table.extend(slot, 1 << 30);
            table.current(slot).unwrap()
        });
        table.extend(0, 1 << 31);
        assert_eq!(table.valid_until(first), 1 << 31);
        table.end(0);
        assert_eq!(table.current(0), None);
        table.extend(0, 1 << 32);
        assert_eq!(table.valid_until(first), 0);
        assert_eq!(table.valid_until(other), 1 << 30);

        let untracked = table.untracked();
        assert!(untracked != table.untracked() && untracked != Trust::ALWAYS);
        assert!(table.valid_until(untracked) > 1 << 63);
    }

    #[test]
    fn memory_is_emptied_before_a_generation_returns() {
        let table = TrustTable::default();
        assert_eq!((0..=GENERATION).filter(|_| table.end(0)).count(), 2);
    }
}
