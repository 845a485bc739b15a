//! The order in which a shard's entries are evicted. The store tells it of each entry that comes, is
//! used or goes, and asks it for victims. It keeps its notes in the shard's marks and links.

mod frecency;
mod lru;
mod search;

use frecency::Frecency;
use lru::Lru;
pub(crate) use search::{Context, Eviction, Search, Trail, Writer};

use crate::coordinator::{Coordinator, Recency, Slack};
use crate::shard::{Queue, Renumbering, Shard, Slot};

/// Which order a cache's shards have.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Scheme {
    Lru(Recency),
    Frecency,
}

impl Scheme {
    pub(crate) fn has_slack(self) -> bool {
        matches!(self, Self::Lru(Recency::Adaptive | Recency::Relaxed))
    }

    /// Where the search for a victim begins.
    #[inline]
    pub(crate) fn first_shard(self, coordinator: &Coordinator, request: &Eviction) -> usize {
        match self {
            Self::Lru(_) => Lru::first_shard(coordinator, request),
            Self::Frecency => frecency::first_shard(coordinator, request),
        }
    }

    /// How many shards a search visits at most, unless other threads keep changing them.
    #[inline]
    pub(crate) fn steps(self, shards: usize) -> usize {
        match self {
            Self::Lru(_) => shards + 2,
            Self::Frecency => frecency::steps(shards),
        }
    }

    /// How far a shard's length strays above its share, in standard deviations. Under LRU it wanders,
    /// and passes six about once in a billion observations. Frecency holds it where it first fell.
    pub(crate) fn deviations(self) -> usize {
        match self {
            Self::Lru(_) => 6,
            Self::Frecency => 1,
        }
    }
}

pub(crate) enum Order {
    Lru(Lru),
    Frecency(Box<Frecency>),
}

impl Order {
    pub(crate) fn new(scheme: Scheme) -> Self {
        match scheme {
            Scheme::Lru(recency) => Self::Lru(Lru::new(recency)),
            Scheme::Frecency => Self::Frecency(Box::new(Frecency::new())),
        }
    }

    /// A thread had to wait for the shard's lock.
    pub(crate) fn note_wait(&mut self) {
        match self {
            Self::Lru(lru) => lru.note_wait(),
            Self::Frecency(_) => {}
        }
    }

    /// The slack of a call on one of the shard's keys.
    #[inline]
    pub(crate) fn begin_call(&mut self, coordinator: &Coordinator) -> Slack {
        match self {
            Self::Lru(lru) => lru.begin_call(coordinator),
            Self::Frecency(_) => Slack::NONE,
        }
    }

    /// A lookup has missed, so an entry is likely to be added soon.
    #[inline]
    pub(crate) fn foresee<K, V>(&self, shard: &Shard<K, V>) {
        if let Self::Lru(lru) = self {
            lru.foresee(shard);
        }
    }

    /// A key with this hash is about to be added.
    #[inline]
    pub(crate) fn expect<K, V>(&self, shard: &Shard<K, V>, hash: u32) {
        if let Self::Frecency(frecency) = self {
            frecency.expect(shard, hash);
        }
    }

    /// Queues a new entry.
    #[inline]
    pub(crate) fn add<K, V>(&mut self, shard: &mut Shard<K, V>, context: Context<'_>, slot: Slot) {
        match self {
            Self::Lru(lru) => lru.add(shard, context, slot),
            Self::Frecency(frecency) => frecency.add(shard, slot),
        }
    }

    /// Queues an entry that is no longer pinned.
    pub(crate) fn requeue<K, V>(
        &mut self,
        shard: &mut Shard<K, V>,
        context: Context<'_>,
        slot: Slot,
    ) {
        match self {
            Self::Lru(lru) => lru.add(shard, context, slot),
            Self::Frecency(frecency) => frecency.requeue(shard, slot),
        }
    }

    /// Makes a new entry outlast those that came before it, as one that is restored must.
    pub(crate) fn favour<K, V>(&mut self, shard: &mut Shard<K, V>, slot: Slot) {
        if let Self::Frecency(frecency) = self {
            frecency.promote(shard, slot);
        }
    }

    /// Records a use of an entry, which may be pinned.
    #[inline]
    pub(crate) fn touch<K, V>(
        &mut self,
        shard: &mut Shard<K, V>,
        context: Context<'_>,
        slot: Slot,
    ) {
        match self {
            Self::Lru(lru) => lru.touch(shard, context, slot),
            Self::Frecency(frecency) => frecency.touch(shard, slot),
        }
    }

    /// Takes an entry out of its queue, because it is leaving or being pinned.
    #[inline]
    pub(crate) fn remove<K, V>(&mut self, shard: &mut Shard<K, V>, slot: Slot) {
        match self {
            Self::Lru(lru) => lru.remove(shard, slot),
            Self::Frecency(frecency) => frecency.remove(shard, slot),
        }
    }

    /// The same, for the victim at hand.
    #[inline]
    pub(crate) fn evict<K, V>(&mut self, shard: &mut Shard<K, V>, slot: Slot) {
        if let Self::Frecency(frecency) = self {
            frecency.remember(shard, slot);
        }
        self.remove(shard, slot);
    }

    /// An entry that a put of this size may evict under the lock that it already holds.
    #[inline]
    pub(crate) fn victim_at_hand<K, V>(
        &mut self,
        shard: &mut Shard<K, V>,
        context: Context<'_>,
        size: u64,
    ) -> Option<Slot> {
        match self {
            Self::Lru(lru) => lru.head_if_nearly_eldest(shard, context),
            Self::Frecency(frecency) => frecency.victim_at_hand(shard, context, size),
        }
    }

    /// This shard's part in a search.
    #[inline]
    pub(crate) fn release<K, V>(
        &mut self,
        shard: &mut Shard<K, V>,
        context: Context<'_>,
        request: &Eviction,
        trail: &mut Trail,
    ) -> Search {
        match self {
            Self::Lru(lru) => lru.release(shard, context, request, trail.step),
            Self::Frecency(frecency) => frecency.release(shard, context, request, trail),
        }
    }

    /// Sorts the entries of all shards from least to most worth keeping.
    pub(crate) fn rank<K, V>(&self, shard: &Shard<K, V>, slot: Slot) -> u64 {
        match self {
            Self::Lru(_) => shard.mark(slot),
            Self::Frecency(frecency) => frecency.rank(shard, slot),
        }
    }

    /// The entries that are not pinned, from the front of each queue.
    pub(crate) fn queued<'a, K, V>(
        &'a self,
        shard: &'a Shard<K, V>,
    ) -> impl Iterator<Item = Slot> + 'a {
        (self.queues().into_iter()).flat_map(|queue| queue.iter(shard.links()))
    }

    fn queues(&self) -> [&Queue; 2] {
        match self {
            Self::Lru(lru) => lru.queues(),
            Self::Frecency(frecency) => frecency.queues(),
        }
    }

    /// The shard has shrunk, and has `len` entries.
    pub(crate) fn renumber(&mut self, moves: &Renumbering, len: usize) {
        match self {
            Self::Lru(lru) => lru.renumber(moves),
            Self::Frecency(frecency) => frecency.renumber(moves, len),
        }
    }

    #[cfg(any(test, eldest_loom))]
    pub(crate) fn validate<K, V>(&self, shard: &Shard<K, V>, context: Context<'_>) {
        let queued = self.queues().map(|queue| queue.validate(shard.links()));
        let pinned = shard.pinned_slots().count();
        assert_eq!(queued[0] + queued[1] + pinned, shard.len(), "a lost entry");
        match self {
            Self::Lru(lru) => lru.validate(shard, context),
            Self::Frecency(frecency) => frecency.validate(shard),
        }
    }
}
