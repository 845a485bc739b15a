//! One lock's worth of state: entries, their index and order, and counters.
//!
//! A slot is *free*, or *occupied* by an entry that is in the list and in the index. An occupied
//! slot may also have timers; once they run out it is *expired*, and stays so until it is taken.
//! Nothing here drops a key or value: they are handed back, to be dropped after the unlock.

mod claims;
mod cpu;
mod index;
mod list;
mod timers;

use std::num::NonZeroU64;

use equivalent::Equivalent;

pub(crate) use claims::{Claim, ClaimId, Claims, Purpose};
use cpu::prefetch;
use index::Index;
use list::List;
pub(crate) use list::Slot;
pub(crate) use timers::Timers;

/// When an entry was last linked, on the coordinator's clock. Stamps never decrease along a list.
pub(crate) type Stamp = u64;

pub(crate) struct Entry<K, V> {
    pub(crate) key: K,
    pub(crate) value: V,
    /// Never zero, so that a free slot needs no tag.
    stamp: NonZeroU64,
}

impl<K, V> Entry<K, V> {
    #[inline(always)]
    pub(crate) fn stamp(&self) -> Stamp {
        self.stamp.get()
    }
}

#[inline(always)]
fn nonzero(stamp: Stamp) -> NonZeroU64 {
    NonZeroU64::new(stamp).unwrap_or(NonZeroU64::MIN)
}

/// Laid out by hand: the lock and all that ordinary calls write fill the first cache line, which
/// ends inside `list`. The second holds only pointers, so every core keeps its copy of that.
#[repr(C)]
pub(crate) struct Shard<K, V> {
    pub(crate) hits: u64,
    pub(crate) misses: u64,
    pub(crate) puts: u64,
    pub(crate) evictions: u64,
    /// How many more calls may use slack.
    pub(crate) grant: u16,
    /// Links made under slack that the clock has not been advanced for yet.
    pub(crate) unpaid_ticks: u16,
    /// Whether the coordinator holds a bound on this shard's head. It does if there is a head.
    pub(crate) listed: bool,
    sized: bool,
    list: List,
    index: Index,
    entries: Box<[Option<Entry<K, V>>]>,
    pub(crate) timers: Option<Box<Timers>>,
    pub(crate) claims: Option<Box<Claims<K, V>>>,
    /// Empty unless `sized`.
    sizes: Box<[u64]>,
    pub(crate) creates: u64,
    pub(crate) expirations: u64,
}

impl<K, V> Shard<K, V> {
    pub(crate) fn new(sized: bool, grant: u16) -> Self {
        Self {
            hits: 0,
            misses: 0,
            puts: 0,
            evictions: 0,
            grant,
            unpaid_ticks: 0,
            listed: false,
            sized,
            list: List::new(),
            index: Index::default(),
            entries: Box::default(),
            timers: None,
            claims: None,
            sizes: Box::default(),
            creates: 0,
            expirations: 0,
        }
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.list.len()
    }

    #[inline]
    pub(crate) fn capacity(&self) -> usize {
        self.list.capacity()
    }

    #[inline]
    pub(crate) fn is_full(&self) -> bool {
        self.list.is_full()
    }

    #[inline]
    pub(crate) fn head(&self) -> Option<Slot> {
        self.list.head()
    }

    #[inline]
    pub(crate) fn newer_than(&self, slot: Slot) -> Option<Slot> {
        self.list.newer_than(slot)
    }

    /// The occupied slots, oldest first.
    pub(crate) fn slots(&self) -> impl Iterator<Item = Slot> {
        self.list.iter()
    }

    #[inline(always)]
    pub(crate) fn entry(&self, slot: Slot) -> &Entry<K, V> {
        self.entries[slot as usize].as_ref().expect(OCCUPIED)
    }

    #[inline(always)]
    fn entry_mut(&mut self, slot: Slot) -> &mut Entry<K, V> {
        self.entries[slot as usize].as_mut().expect(OCCUPIED)
    }

    #[inline]
    pub(crate) fn hash(&self, slot: Slot) -> u32 {
        self.list.hash(slot)
    }

    #[inline(always)]
    pub(crate) fn size(&self, slot: Slot) -> u64 {
        if self.sized {
            self.sizes[slot as usize]
        } else {
            1
        }
    }

    #[inline(always)]
    pub(crate) fn is_expired(&self, slot: Slot) -> bool {
        matches!(&self.timers, Some(timers) if timers.is_expired(slot))
    }

    #[inline(always)]
    pub(crate) fn is_due_for_refresh(&self, slot: Slot) -> bool {
        matches!(&self.timers, Some(timers) if timers.is_due_for_refresh(slot))
    }

    pub(crate) fn is_being_loaded(&mut self, slot: Slot) -> bool
    where
        K: Eq,
    {
        let (Some(claims), Some(entry)) = (&mut self.claims, &self.entries[slot as usize]) else {
            return false;
        };
        claims.load_of(self.list.hash(slot), &entry.key).is_some()
    }

    /// The key's slot, even if it has expired.
    #[inline(always)]
    pub(crate) fn find<Q: Equivalent<K> + ?Sized>(&self, hash: u32, key: &Q) -> Option<Slot> {
        self.index.find(hash, |slot| {
            // A hit may relink the entry: let the two cache misses overlap.
            self.list.prefetch(slot);
            key.equivalent(&self.entry(slot).key)
        })
    }

    #[inline(always)]
    pub(crate) fn find_live<Q: Equivalent<K> + ?Sized>(&self, hash: u32, key: &Q) -> Option<Slot> {
        self.find(hash, key).filter(|&slot| !self.is_expired(slot))
    }

    /// The key's slot, for a caller about to write or remove it, which detaches claims on the key.
    #[inline(always)]
    pub(crate) fn find_to_write<Q>(&mut self, hash: u32, key: &Q) -> Option<Slot>
    where
        Q: Equivalent<K> + ?Sized,
    {
        if let Some(claims) = self.claims.as_mut().filter(|claims| !claims.is_empty()) {
            claims.detach(hash, key);
        }
        self.find(hash, key)
    }

    /// Detaches claims on the key in `slot`.
    pub(crate) fn detach_claims_on(&mut self, slot: Slot)
    where
        K: Eq,
    {
        if let (Some(claims), Some(entry)) = (&mut self.claims, &self.entries[slot as usize]) {
            claims.detach(self.list.hash(slot), &entry.key);
        }
    }

    pub(crate) fn claims(&mut self) -> &mut Claims<K, V> {
        self.claims.get_or_insert_default()
    }

    pub(crate) fn find_by_hash(&self, hash: u32) -> Option<Slot> {
        self.index.find(hash, |slot| self.hash(slot) == hash)
    }

    /// Adds the newest entry. The shard must not be full.
    #[inline(always)]
    pub(crate) fn push(
        &mut self,
        hash: u32,
        (key, value): (K, V),
        size: u64,
        stamp: Stamp,
    ) -> Slot {
        let slot = self.list.push(hash);
        self.index.insert(hash, slot);
        let stamp = nonzero(stamp);
        let free = self.entries[slot as usize].replace(Entry { key, value, stamp });
        // It is `None`; this spares the hot path the code that would drop an entry.
        std::mem::forget(free);
        self.set_size(slot, size);
        slot
    }

    /// Swaps an entry's value, and stops the old value's timers.
    #[inline]
    pub(crate) fn replace(&mut self, slot: Slot, value: V, size: u64) -> V {
        self.set_size(slot, size);
        self.cancel_timers(slot);
        std::mem::replace(&mut self.entry_mut(slot).value, value)
    }

    #[inline(always)]
    pub(crate) fn make_newest(&mut self, slot: Slot, stamp: Stamp) {
        self.entry_mut(slot).stamp = nonzero(stamp);
        self.list.make_newest(slot);
    }

    #[inline(always)]
    pub(crate) fn take(&mut self, slot: Slot) -> (K, V) {
        self.index.remove(self.hash(slot), slot);
        self.list.remove(slot);
        self.prefetch_next_eviction();
        self.cancel_timers(slot);
        let entry = self.entries[slot as usize].take().expect(OCCUPIED);
        (entry.key, entry.value)
    }

    /// The eldest entries are the ones least likely to be in the processor's cache, and reaching
    /// each takes a chain of dependent loads. So every removal starts the next one's loads: the
    /// head's index group and size, and the link and entry of the head after it.
    #[inline(always)]
    fn prefetch_next_eviction(&self) {
        let Some(head) = self.head() else { return };
        self.index.prefetch(self.hash(head));
        prefetch(self.sizes.get(head as usize));
        if let Some(next) = self.newer_than(head) {
            // An item may run on into the cache line in which the following one starts.
            for slot in [next, next + 1] {
                self.list.prefetch(slot);
                prefetch(self.entries.get(slot as usize));
            }
        }
    }

    #[inline(always)]
    fn set_size(&mut self, slot: Slot, size: u64) {
        if self.sized {
            self.sizes[slot as usize] = size;
        }
    }

    #[inline(always)]
    fn cancel_timers(&mut self, slot: Slot) {
        if let Some(timers) = &mut self.timers {
            timers.cancel(slot);
        }
    }

    /// Enlarges a full shard. Entries keep their slots.
    pub(crate) fn grow(&mut self, capacity: usize) {
        let capacity = capacity.min(list::MAX_CAPACITY);
        assert!(capacity > self.len(), "a shard cannot hold 2^32 entries");
        self.index = Index::with_capacity(capacity);
        for slot in 0..self.len() as Slot {
            self.index.insert(self.list.hash(slot), slot);
        }
        self.list.grow(capacity);
        extend(&mut self.entries, capacity, || None);
        if self.sized {
            extend(&mut self.sizes, capacity, || 0);
        }
    }

    /// Moves the entries into `capacity` slots, which must be enough for them.
    pub(crate) fn shrink(&mut self, capacity: usize) {
        let list = std::mem::replace(&mut self.list, List::new());
        let mut entries = std::mem::take(&mut self.entries);
        let sizes = std::mem::take(&mut self.sizes);
        self.index = Index::default();
        if capacity > 0 {
            self.grow(capacity);
        }
        for slot in list.iter() {
            let Entry { key, value, stamp } = entries[slot as usize].take().expect(OCCUPIED);
            let size = sizes.get(slot as usize).copied().unwrap_or(1);
            self.push(list.hash(slot), (key, value), size, stamp.get());
        }
        if let Some(timers) = &mut self.timers {
            **timers = timers.renumbered(list.iter(), capacity);
        }
        if let Some(claims) = &mut self.claims {
            claims.shrink();
        }
    }

    #[cfg(any(test, eldest_loom))]
    pub(crate) fn validate(&self) {
        self.list.validate();
        self.index
            .validate(self.slots().map(|slot| (self.hash(slot), slot)));
        assert_eq!(self.entries.iter().flatten().count(), self.len());
        assert!(self.slots().map(|slot| self.entry(slot).stamp).is_sorted());
        if let Some(timers) = &self.timers {
            timers.validate(|slot| self.entries[slot as usize].is_some());
        }
    }
}

const OCCUPIED: &str = "the list and the index name only occupied slots";

/// Lengthens `array` to exactly `len`, with no spare capacity.
fn extend<T>(array: &mut Box<[T]>, len: usize, fill: impl FnMut() -> T) {
    let mut longer = std::mem::take(array).into_vec();
    longer.reserve_exact(len - longer.len());
    longer.resize_with(len, fill);
    *array = longer.into();
}
