//! The hash index from a key's hash to its slot.
//!
//! A general-purpose table leaves tombstones, and a cache removes an entry for every one that it
//! adds, so such a table keeps growing or pausing to rehash. Here each group instead counts the
//! entries that passed over it because it was full, as in Meta's F14, and a removal leaves nothing
//! behind. A group's tags and slots share one cache line, so most operations touch only that.
//!
//! Only the holder of the shard's lock writes it, but readers without the lock search it too. They
//! always find an entry that is there throughout, because nothing on the way to it ever moves. One
//! that misses a removed entry acquires what came before the removal. Loom does not see these
//! atomics, on which no memory's safety depends.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::sync::{Arc, LazyLock};

use super::cpu::{equal_bytes, prefetch};
use super::queue::Slot;

const LANES: usize = 12;

/// Entries per group in a full shard. At two thirds full, few groups overflow.
const LOAD: usize = 8;

const VACANT: u8 = 0;

/// The groups that one step of a walk covers: about 64 entries, if the shard is full.
const STRETCH: usize = 8;

#[derive(Default)]
#[repr(C, align(64))]
struct Group {
    /// From the low end: for each lane, one byte of its entry's hash or `VACANT`. Then how many
    /// entries found this group full and went on. At zero, a search ends here.
    head: [AtomicU64; 2],
    slots: [AtomicU32; LANES],
}

impl Group {
    #[inline]
    fn lanes_with(&self, tag: u8) -> Lanes {
        let [low, high] = (self.head.each_ref()).map(|word| u128::from(word.load(Acquire)));
        Lanes(equal_bytes((high << 64 | low).to_le_bytes(), tag) & ((1 << LANES) - 1))
    }

    /// Turns a vacant lane's tag to `tag`, or back.
    #[inline]
    fn toggle(&self, lane: usize, tag: u8) {
        let word = &self.head[lane / 8 % 2];
        let toggled = word.load(Relaxed) ^ u64::from(tag) << (lane % 8 * 8);
        word.store(toggled, Release);
    }

    #[inline]
    fn slot(&self, lane: usize) -> Slot {
        self.slots[lane].load(Acquire)
    }

    #[inline]
    fn passed(&self) -> u64 {
        self.head[1].load(Acquire) >> 32
    }

    #[inline]
    fn add_passed(&self, change: i64) {
        let word = &self.head[1];
        let changed = word.load(Relaxed).wrapping_add_signed(change << 32);
        word.store(changed, Release);
    }
}

/// A set of lanes, one bit for each.
struct Lanes(u32);

impl Iterator for Lanes {
    type Item = usize;

    #[inline]
    fn next(&mut self) -> Option<usize> {
        if self.0 == 0 {
            return None;
        }
        let lane = self.0.trailing_zeros() as usize;
        self.0 &= self.0 - 1;
        Some(lane)
    }
}

/// A clone is another handle on the same table.
#[derive(Clone)]
pub(crate) struct Index(Arc<[Group]>);

#[inline]
fn tag_of(hash: u32) -> u8 {
    (hash as u8).max(VACANT + 1)
}

impl Index {
    pub(crate) fn with_capacity(entries: usize) -> Self {
        static EMPTY: LazyLock<Index> = LazyLock::new(|| Index(Arc::default()));
        match entries.div_ceil(LOAD) {
            0 => EMPTY.clone(),
            groups => Self((0..groups).map(|_| Group::default()).collect()),
        }
    }

    /// Scales the hash's high bits to the table, which therefore can have any length.
    #[inline]
    fn home(&self, hash: u32) -> usize {
        ((u64::from(hash) * self.0.len() as u64) >> 32) as usize
    }

    #[inline]
    fn after(&self, group: usize) -> usize {
        if group + 1 == self.0.len() {
            0
        } else {
            group + 1
        }
    }

    #[inline]
    pub(crate) fn prefetch(&self, hash: u32) {
        prefetch(self.0.get(self.home(hash)));
    }

    /// The first slot that may have this hash and that `matches` accepts.
    // Forced: stays inline among many callers. docs/architecture.md gives the gain.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn find(&self, hash: u32, mut matches: impl FnMut(Slot) -> bool) -> Option<Slot> {
        let home = self.home(hash);
        let mut at = home;
        loop {
            let group = self.0.get(at)?;
            for lane in group.lanes_with(tag_of(hash)) {
                let slot = group.slot(lane);
                if matches(slot) {
                    return Some(slot);
                }
            }
            if group.passed() == 0 {
                return None;
            }
            at = self.after(at);
            if at == home {
                return None;
            }
        }
    }

    /// Slots that include all whose hashes are from `from` up to the end that is returned too.
    pub(crate) fn stretch(&self, from: u32) -> (impl Iterator<Item = Slot>, Option<u32>) {
        let (first, len) = (self.home(from), self.0.len());
        let homes = STRETCH.min(len - first);
        // The least hash whose home is the next group.
        let end = (((first + homes) as u64) << 32).div_ceil(len.max(1) as u64);
        let group = move |offset: usize| &self.0[(first + offset) % len];
        let slots = (0..len)
            .take_while(move |&offset| offset < homes || group(offset - 1).passed() != 0)
            .flat_map(move |offset| {
                let vacant = group(offset).lanes_with(VACANT).0;
                Lanes(!vacant & ((1 << LANES) - 1)).map(move |lane| group(offset).slot(lane))
            });
        (slots, u32::try_from(end).ok().filter(|_| len > 0))
    }

    /// There must be fewer entries than the capacity.
    #[inline]
    pub(crate) fn insert(&mut self, hash: u32, slot: Slot) {
        let mut at = self.home(hash);
        loop {
            let group = &self.0[at];
            if let Some(lane) = group.lanes_with(VACANT).next() {
                group.slots[lane].store(slot, Release);
                return group.toggle(lane, tag_of(hash));
            }
            group.add_passed(1);
            at = self.after(at);
        }
    }

    /// `slot` must have been inserted with this hash.
    #[inline]
    pub(crate) fn remove(&mut self, hash: u32, slot: Slot) {
        let mut at = self.home(hash);
        loop {
            let group = &self.0[at];
            for lane in group.lanes_with(tag_of(hash)) {
                if group.slot(lane) == slot {
                    return group.toggle(lane, tag_of(hash));
                }
            }
            group.add_passed(-1);
            at = self.after(at);
        }
    }

    /// Checks that the index holds exactly these entries, by removing them from a copy.
    #[cfg(any(test, eldest_loom))]
    pub(crate) fn validate(&self, entries: impl Iterator<Item = (u32, Slot)>) {
        let copy_group = |group: &Group| Group {
            head: group.head.each_ref().map(|word| word.load(Relaxed).into()),
            slots: group.slots.each_ref().map(|slot| slot.load(Relaxed).into()),
        };
        let mut copy = Self(self.0.iter().map(copy_group).collect());
        for (hash, slot) in entries {
            assert_eq!(copy.find(hash, |found| found == slot), Some(slot));
            copy.remove(hash, slot);
        }
        let mut words = copy.0.iter().flat_map(|group| &group.head);
        assert!(words.all(|word| word.load(Relaxed) == 0));
    }
}
