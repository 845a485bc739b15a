//! The order in which a shard's entries are evicted. The store tells it of each entry that comes, is
//! used or goes, and asks it for victims. It keeps its notes in the shard's marks and links.

mod lru;
mod search;

use lru::Lru;
pub(crate) use search::{Context, Eviction, Search, Writer};

use crate::coordinator::{Coordinator, Recency, Slack};
use crate::shard::{Renumbering, Shard, Slot};

/// Which order a cache's shards have.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Scheme {
    Lru(Recency),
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
        }
    }
}

pub(crate) enum Order {
    Lru(Lru),
}

impl Order {
    pub(crate) fn new(scheme: Scheme) -> Self {
        match scheme {
            Scheme::Lru(recency) => Self::Lru(Lru::new(recency)),
        }
    }

    /// A thread had to wait for the shard's lock.
    pub(crate) fn note_wait(&mut self) {
        match self {
            Self::Lru(lru) => lru.note_wait(),
        }
    }

    /// The slack of a call on one of the shard's keys.
    #[inline]
    pub(crate) fn begin_call(&mut self, coordinator: &Coordinator) -> Slack {
        match self {
            Self::Lru(lru) => lru.begin_call(coordinator),
        }
    }

    /// Queues an entry that is new, or no longer pinned.
    #[inline]
    pub(crate) fn add<K, V>(&mut self, shard: &mut Shard<K, V>, context: Context<'_>, slot: Slot) {
        match self {
            Self::Lru(lru) => lru.add(shard, context, slot),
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
        }
    }

    /// Takes an entry out of its queue, because it is leaving or being pinned.
    #[inline]
    pub(crate) fn remove<K, V>(&mut self, shard: &mut Shard<K, V>, slot: Slot) {
        match self {
            Self::Lru(lru) => lru.remove(shard, slot),
        }
    }

    /// An entry that a put in this shard may evict under the lock that it already holds.
    #[inline]
    pub(crate) fn victim_at_hand<K, V>(
        &self,
        shard: &Shard<K, V>,
        context: Context<'_>,
    ) -> Option<Slot> {
        match self {
            Self::Lru(lru) => lru.head_if_nearly_eldest(shard, context),
        }
    }

    /// This shard's part in a search that has visited `step` shards before it.
    #[inline]
    pub(crate) fn release<K, V>(
        &mut self,
        shard: &mut Shard<K, V>,
        context: Context<'_>,
        request: &Eviction,
        step: usize,
    ) -> Search {
        match self {
            Self::Lru(lru) => lru.release(shard, context, request, step),
        }
    }

    /// Sorts the entries of all shards from least to most worth keeping.
    pub(crate) fn rank<K, V>(&self, shard: &Shard<K, V>, slot: Slot) -> u64 {
        match self {
            Self::Lru(_) => shard.mark(slot),
        }
    }

    /// The entries that are not pinned, from the front of each queue.
    pub(crate) fn queued<'a, K, V>(
        &'a self,
        shard: &'a Shard<K, V>,
    ) -> impl Iterator<Item = Slot> + 'a {
        let queues = match self {
            Self::Lru(lru) => lru.queues(),
        };
        (queues.into_iter()).flat_map(|queue| queue.iter(shard.links()))
    }

    /// The shard has shrunk.
    pub(crate) fn renumber(&mut self, moves: &Renumbering) {
        match self {
            Self::Lru(lru) => lru.renumber(moves),
        }
    }

    #[cfg(any(test, eldest_loom))]
    pub(crate) fn validate<K, V>(&self, shard: &Shard<K, V>, context: Context<'_>) {
        let queues = match self {
            Self::Lru(lru) => lru.queues(),
        };
        let queued = queues.map(|queue| queue.validate(shard.links()));
        let pinned = shard.pinned_slots().count();
        assert_eq!(queued[0] + queued[1] + pinned, shard.len(), "a lost entry");
        match self {
            Self::Lru(lru) => lru.validate(shard, context),
        }
    }
}
