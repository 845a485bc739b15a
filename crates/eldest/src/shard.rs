//! One lock's worth of entries, with their index, timers and counters. It keeps a mark and a link for
//! each, by which an order ranks and queues them.
//!
//! A slot is *free*, or *occupied* by an entry that is in the index. An occupied slot is *queued*
//! by the order, or else *pinned*. Either may have timers; once they run out it is *expired*, and
//! stays so until it is taken. Nothing here drops a key or value: they are handed back, to be
//! dropped after the unlock.

mod counters;
mod cpu;
mod deadlines;
mod entries;
mod extras;
mod index;
mod links;
mod loads;
mod lock_free;
mod pins;
mod queue;
mod side_table;
mod tag_index;
mod timers;

use equivalent::Equivalent;

pub(crate) use counters::Event;
use counters::{FREQUENT, RARE};
pub(crate) use cpu::{Words, prefetch};
#[cfg(eldest_loom)]
pub(crate) use entries::use_another_slot;
pub(crate) use entries::{Entries, ReadSide};
use index::Index;
use links::{Link, Links};
pub(crate) use loads::{InFlight, InFlightId, InFlightTable, Purpose};
pub(crate) use lock_free::{MarkTime, Seen};
pub(crate) use pins::{Pin, PinId, Pins};
pub(crate) use queue::{Queue, Renumbering, Slot};
use tag_index::TagIndex;
pub(crate) use timers::Timers;

/// What the cache keeps of a key's hash. The high bits choose the shard, and the next the place in
/// its index, so all shards together are in order of hash however many there are. The low byte is
/// never zero.
pub(crate) type KeyHash = u32;

/// Which of `2^bits` shards has this hash.
#[inline]
pub(crate) fn shard_of(hash: KeyHash, bits: u32) -> usize {
    (u64::from(hash) << bits >> 32) as usize
}

pub(crate) struct NewEntry<K, V> {
    pub(crate) item: (K, V),
    pub(crate) hash: KeyHash,
    pub(crate) size: u64,
    /// It must not be zero, or published.
    pub(crate) mark: u64,
}

/// Laid out by hand. With the lock and the order before it, all that ordinary calls write fills the
/// first cache line, which ends inside `links`. What follows is written seldom, so every core
/// keeps its copy of that.
#[repr(C)]
pub(crate) struct Shard<K, V> {
    frequent: [u64; FREQUENT],
    links: Links,
    index: Index,
    timers: Option<Box<Timers>>,
    entries: Entries<(K, V)>,
    in_flight: Option<Box<InFlightTable<K>>>,
    /// `None` if every entry has size 1.
    sizes: Option<Box<[u64]>>,
    pins: Option<Box<Pins>>,
    tags: Option<Box<TagIndex>>,
    number: usize,
    /// Boxed, which keeps a shard and its lock within 256 bytes.
    rare: Box<[u64; RARE]>,
}

impl<K, V> Shard<K, V> {
    pub(crate) fn new(number: usize, bits: u32, sized: bool, entries: Entries<(K, V)>) -> Self {
        Self {
            frequent: [0; FREQUENT],
            links: Links::new(),
            index: Index::new(0, number, bits),
            entries,
            timers: None,
            in_flight: None,
            sizes: sized.then(Box::default),
            pins: None,
            tags: None,
            number,
            rare: Box::default(),
        }
    }

    #[inline]
    pub(crate) fn number(&self) -> usize {
        self.number
    }

    /// Two to the power of this many shards are in use.
    #[inline]
    pub(crate) fn bits(&self) -> u32 {
        self.index.shard_bits()
    }

    /// False if the shard is not in use.
    #[inline]
    pub(crate) fn owns(&self, hash: KeyHash) -> bool {
        self.index.covers(hash)
    }

    /// Where the next shard's hashes begin, if there is one.
    pub(crate) fn first_hash_of_next(&self) -> Option<KeyHash> {
        ((self.number as u64 + 1) << 32 >> self.bits())
            .try_into()
            .ok()
    }

    #[inline]
    pub(crate) fn count(&mut self, event: Event) {
        match (event as usize).checked_sub(FREQUENT) {
            None => self.frequent[event as usize] += 1,
            Some(rare) => self.rare[rare] += 1,
        }
    }

    pub(crate) fn counted(&self, event: Event) -> u64 {
        match (event as usize).checked_sub(FREQUENT) {
            None => self.frequent[event as usize],
            Some(rare) => self.rare[rare],
        }
    }

    /// A number that changes whenever a value is stored or changed here.
    pub(crate) fn version(&self) -> u64 {
        use Event::{Create, Load, Put, Refresh, Update};
        let writes = [Put, Create, Load, Refresh, Update];
        writes.into_iter().map(|event| self.counted(event)).sum()
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.links.len()
    }

    #[inline]
    pub(crate) fn capacity(&self) -> usize {
        self.links.nodes.len()
    }

    #[inline]
    pub(crate) fn is_full(&self) -> bool {
        self.links.is_full()
    }

    pub(crate) fn is_occupied(&self, slot: Slot) -> bool {
        (slot as usize) < self.capacity() && self.mark(slot) != 0
    }

    #[inline]
    pub(crate) fn key(&self, slot: Slot) -> &K {
        &self.entries.get(slot).0
    }

    #[inline]
    pub(crate) fn value(&self, slot: Slot) -> &V {
        &self.entries.get(slot).1
    }

    #[inline]
    pub(crate) fn value_mut(&mut self, slot: Slot) -> &mut V {
        &mut self.entries.get_mut(slot).1
    }

    #[inline]
    pub(crate) fn hash(&self, slot: Slot) -> KeyHash {
        self.links.nodes[slot as usize].item
    }

    #[inline]
    pub(crate) fn size(&self, slot: Slot) -> u64 {
        self.sizes.as_ref().map_or(1, |sizes| sizes[slot as usize])
    }

    #[inline]
    pub(crate) fn set_size(&mut self, slot: Slot, size: u64) {
        if let Some(sizes) = &mut self.sizes {
            sizes[slot as usize] = size;
        }
    }

    /// The key's slot, even if it has expired.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn find<Q: Equivalent<K> + ?Sized>(&self, hash: KeyHash, key: &Q) -> Option<Slot> {
        (self.index).find(hash, move |slot| key.equivalent(self.key(slot)))
    }

    #[inline]
    pub(crate) fn find_live<Q: Equivalent<K> + ?Sized>(
        &self,
        hash: KeyHash,
        key: &Q,
    ) -> Option<Slot> {
        self.find(hash, key).filter(|&slot| !self.is_expired(slot))
    }

    /// The key's slot, for a caller about to write or remove it, which overtakes its loads.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn find_to_write<Q>(&mut self, hash: KeyHash, key: &Q) -> Option<Slot>
    where
        Q: Equivalent<K> + ?Sized,
    {
        if let Some(loads) = self.in_flight.as_mut().filter(|loads| !loads.is_empty()) {
            loads.overtake(hash, key);
        }
        self.find(hash, key)
    }

    /// The first entry with this hash whose key `matches` accepts.
    pub(crate) fn find_by(&self, hash: KeyHash, matches: impl Fn(&K) -> bool) -> Option<Slot> {
        let is_match = |slot| self.hash(slot) == hash && matches(self.key(slot));
        self.index.find(hash, is_match)
    }

    /// Visits the next few entries by hash, from `from` up, and returns where to go on. Hashes
    /// outlast any change to the shard, so a walk meets once each entry that stays.
    pub(crate) fn walk(&self, from: KeyHash, mut visit: impl FnMut(Slot)) -> Option<KeyHash> {
        let (slots, end) = self.index.segment(from);
        let is_within = |hash| hash >= from && end.is_none_or(|end| hash < end);
        slots
            .filter(|&slot| is_within(self.hash(slot)))
            .for_each(&mut visit);
        end
    }

    /// Adds an entry, for the order to queue. The shard must not be full.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn insert(&mut self, entry: NewEntry<K, V>) -> Slot {
        let slot = self.links.occupy(entry.hash);
        self.set_size(slot, entry.size);
        self.entries.put(slot, entry.item, entry.mark);
        self.index.insert(entry.hash, slot);
        slot
    }

    /// Puts it in the slot of one that is in no queue, and returns that. Timers and tags stay.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn reuse(&mut self, slot: Slot, entry: NewEntry<K, V>) -> (K, V) {
        let old_hash = std::mem::replace(&mut self.links.nodes[slot as usize].item, entry.hash);
        self.set_size(slot, entry.size);
        let old = self.entries.replace(slot, entry.item, entry.mark);
        self.index.remove(old_hash, slot);
        self.index.insert(entry.hash, slot);
        old
    }

    /// Takes out an entry that is in no queue.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn take(&mut self, slot: Slot) -> (K, V) {
        let entry = self.entries.take(slot);
        self.index.remove(self.hash(slot), slot);
        self.links.vacate(slot);
        self.cancel_timers(slot);
        if let Some(tags) = &mut self.tags {
            tags.clear(slot);
        }
        entry
    }

    /// Enlarges a full shard. Entries keep their slots.
    pub(crate) fn grow(&mut self, capacity: usize) {
        let capacity = capacity.min(links::MAX_CAPACITY);
        assert!(capacity > self.len(), "a shard cannot hold 2^32 entries");
        self.links.grow(capacity);
        if let Some(sizes) = &mut self.sizes {
            extend(sizes, capacity, || 0);
        }
        self.repack(capacity);
    }

    /// Moves the entries into `capacity` slots, which must be enough for them.
    pub(crate) fn shrink(&mut self, capacity: usize) -> Renumbering {
        let mut moves = Renumbering(vec![queue::NONE; self.capacity()]);
        for (new, old) in (0..).zip(self.slots()) {
            moves.0[old as usize] = new;
        }
        self.links.compact(&moves, capacity);
        if let Some(sizes) = &mut self.sizes {
            *sizes = moves.apply(sizes, capacity, 0);
        }
        if let Some(timers) = &mut self.timers {
            timers.compact(&moves, capacity);
        }
        if let Some(pins) = &mut self.pins {
            pins.renumber(&moves);
        }
        if let Some(tags) = &mut self.tags {
            tags.compact(&moves);
        }
        self.repack(capacity);
        moves
    }

    /// Makes an empty shard one of `2^bits`.
    pub(crate) fn reset(&mut self, bits: u32) {
        self.index = Index::new(0, self.number, bits);
        self.shrink(0);
    }

    /// Moves the entries to the first of `capacity` slots, where their links already are.
    fn repack(&mut self, capacity: usize) {
        self.index = Index::new(capacity, self.number, self.bits());
        self.entries.repack(capacity);
        for slot in 0..self.len() as Slot {
            self.index.insert(self.hash(slot), slot);
        }
    }

    /// The occupied slots, in no order that means anything.
    pub(crate) fn slots(&self) -> impl Iterator<Item = Slot> {
        (0..self.capacity() as Slot).filter(|&slot| self.mark(slot) != 0)
    }

    #[cfg(any(test, eldest_loom))]
    pub(crate) fn validate(&self) {
        self.links.validate();
        self.index
            .validate(self.slots().map(|slot| (self.hash(slot), slot)));
        assert_eq!(self.slots().count(), self.len());
        let mut pinned: Vec<_> = self.pinned_slots().collect();
        pinned.sort_unstable();
        assert!(self.slots().filter(|&slot| self.is_pinned(slot)).eq(pinned));
        if let Some(timers) = &self.timers {
            timers.validate(|slot| self.mark(slot) != 0);
        }
        if let Some(tags) = &self.tags {
            tags.validate(|slot| self.mark(slot) != 0);
        }
        let is_idle = self.in_flight.as_ref().is_none_or(|loads| loads.is_empty());
        assert!(is_idle, "a load was never ended");
    }
}

/// What an order works with.
impl<K, V> Shard<K, V> {
    /// The order's notes on an entry. Zero for a free slot.
    #[inline]
    pub(crate) fn mark(&self, slot: Slot) -> u64 {
        #[cfg(test)]
        crate::tests::work::step();
        self.entries.mark(slot)
    }

    /// The low halves of the marks of `N` slots, if there are so many from this one on.
    #[inline]
    pub(crate) fn marks<const N: usize>(&self, first: Slot) -> Option<[u32; N]> {
        self.entries.marks(first)
    }

    /// Their sizes, if entries have sizes.
    #[inline]
    pub(crate) fn sizes<const N: usize>(&self, first: Slot) -> Option<&[u64; N]> {
        self.sizes.as_ref()?.get(first as usize..)?.first_chunk()
    }

    /// Starts loading the marks of `N` slots.
    #[inline]
    pub(crate) fn prefetch_marks<const N: usize>(&self, first: Slot) {
        self.entries.prefetch_marks::<N>(first);
    }

    /// `mark` must not be zero.
    #[inline]
    pub(crate) fn set_mark(&mut self, slot: Slot, mark: u64) {
        self.entries.set_mark(slot, mark);
    }

    #[inline]
    pub(crate) fn links(&self) -> &[Link] {
        &self.links.nodes
    }

    #[inline]
    pub(crate) fn links_mut(&mut self) -> &mut [Link] {
        &mut self.links.nodes
    }

    /// Starts loading a slot's link and entry into the processor's cache, if there is such a slot.
    #[inline]
    pub(crate) fn prefetch_entry(&self, slot: Slot) {
        prefetch(self.links.nodes.get(slot as usize));
        self.entries.prefetch(slot);
    }

    /// Out of bounds if there is none.
    #[inline]
    pub(crate) fn next_free_slot(&self) -> Slot {
        self.links.next_free()
    }

    /// Starts loading what evicting a queue's head will touch, and the entry behind it.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn prefetch_removal(&self, queue: &Queue) {
        let Some(head) = queue.head_in(self.links()) else {
            return;
        };
        let next = head.neighbours.newer;
        self.index.prefetch(head.item);
        self.prefetch_entry(next);
        if let Some(sizes) = &self.sizes {
            prefetch(sizes.get(next as usize));
        }
        if let Some(timers) = &self.timers {
            timers.prefetch_removal(queue, next);
        }
    }
}

/// Lengthens `array` to exactly `len`, with no spare capacity.
#[cold]
fn extend<T>(array: &mut Box<[T]>, len: usize, fill: impl FnMut() -> T) {
    let mut longer = std::mem::take(array).into_vec();
    longer.reserve_exact(len - longer.len());
    longer.resize_with(len, fill);
    *array = longer.into();
}
