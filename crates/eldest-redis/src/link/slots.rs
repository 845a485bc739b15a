//! Hash slots, and sets of them.

use std::ops::RangeInclusive;

pub(super) type Slot = u16;

pub(super) const SLOTS: Slot = 16_384;

/// As Redis Cluster has it: of the text between the first braces, if there is any.
pub(super) fn slot_of(name: &[u8]) -> Slot {
    let tag = name.iter().position(|&byte| byte == b'{').and_then(|open| {
        let rest = &name[open + 1..];
        let close = rest.iter().position(|&byte| byte == b'}')?;
        (close > 0).then(|| &rest[..close])
    });
    crc16::State::<crc16::XMODEM>::calculate(tag.unwrap_or(name)) % SLOTS
}

/// Its last word is never zero, so equal sets are equal vectors.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct SlotSet(Vec<u64>);

impl SlotSet {
    pub(super) fn all() -> Self {
        Self::of(0..=SLOTS - 1)
    }

    pub(super) fn of(range: RangeInclusive<Slot>) -> Self {
        let mut set = Self::default();
        set.insert_range(range);
        set
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn contains(&self, slot: Slot) -> bool {
        self.word(usize::from(slot / 64)) >> (slot % 64) & 1 == 1
    }

    pub(super) fn insert(&mut self, slot: Slot) {
        self.insert_range(slot..=slot);
    }

    pub(super) fn insert_range(&mut self, range: RangeInclusive<Slot>) {
        let (first, last) = (usize::from(*range.start()), usize::from(*range.end()));
        self.0.resize(self.0.len().max(last / 64 + 1), 0);
        for index in first / 64..=last / 64 {
            let (low, high) = (first.max(index * 64), last.min(index * 64 + 63));
            self.0[index] |= (u64::MAX << (low % 64)) & (u64::MAX >> (63 - high % 64));
        }
    }

    pub(super) fn union(&self, other: &Self) -> Self {
        self.combine(other, |ours, theirs| ours | theirs)
    }

    pub(super) fn intersection(&self, other: &Self) -> Self {
        self.combine(other, |ours, theirs| ours & theirs)
    }

    pub(super) fn without(&self, other: &Self) -> Self {
        self.combine(other, |ours, theirs| ours & !theirs)
    }

    pub(super) fn includes(&self, other: &Self) -> bool {
        other.without(self).is_empty()
    }

    pub(super) fn overlaps(&self, other: &Self) -> bool {
        (self.0.iter().zip(&other.0)).any(|(ours, theirs)| ours & theirs != 0)
    }

    pub(super) fn first(&self) -> Option<Slot> {
        self.iter().next()
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = Slot> {
        self.ranges().flatten()
    }

    /// Its runs of slots, cut at each word.
    pub(super) fn ranges(&self) -> impl Iterator<Item = RangeInclusive<Slot>> {
        (self.0.iter().zip(0..)).flat_map(|(&word, index): (_, Slot)| {
            let mut left = word;
            std::iter::from_fn(move || {
                let low = left.trailing_zeros();
                let end = low + left.checked_shr(low)?.trailing_ones();
                left &= u64::MAX.unbounded_shl(end);
                Some(index * 64 + low as Slot..=index * 64 + end as Slot - 1)
            })
        })
    }

    fn word(&self, index: usize) -> u64 {
        self.0.get(index).copied().unwrap_or(0)
    }

    fn combine(&self, other: &Self, merge: impl Fn(u64, u64) -> u64) -> Self {
        let indices = 0..self.0.len().max(other.0.len());
        let mut words = Vec::from_iter(indices.map(|at| merge(self.word(at), other.word(at))));
        while words.pop_if(|word| *word == 0).is_some() {}
        Self(words)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn only_the_first_braces_count_and_only_if_they_hold_something() {
        assert_eq!(slot_of(b"123456789"), 0x31c3);
        assert_eq!(slot_of(b"}a{123456789}{b}"), 0x31c3);
        assert_eq!(slot_of(b"{{a}}"), slot_of(b"{a"));
        assert_ne!(slot_of(b"{}{a}"), slot_of(b"a"));
    }

    #[test]
    fn a_set_behaves_like_the_standard_one() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut pair = || {
            let (mut set, mut model) = (SlotSet::default(), BTreeSet::new());
            for _ in 0..random.usize(..4) {
                let first = random.u16(..300);
                let range = first..=first + random.u16(..150);
                set.insert_range(range.clone());
                model.extend(range);
            }
            (set, model)
        };
        for _ in 0..300 {
            let ((a, x), (b, y)) = (pair(), pair());
            assert!(a.union(&b).iter().eq(&x | &y));
            assert!(a.intersection(&b).iter().eq(&x & &y));
            assert!(a.without(&b).iter().eq(&x - &y));
            assert_eq!(a.overlaps(&b), !x.is_disjoint(&y));
            assert_eq!(a.includes(&b), x.is_superset(&y));
            assert!((0..500).all(|slot| a.contains(slot) == x.contains(&slot)));
        }
    }
}
