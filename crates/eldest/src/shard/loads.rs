//! The keys of one shard on which a thread is working with no lock held: its loads in flight.
//!
//! A load is *overtaken* once its key is written or removed. Its owner always ends it, and may act on
//! the key only if it was not overtaken. A load is *overdue* once it is older than `max_wait`: it may
//! still be stored, but nobody joins it.

use std::any::Any;
use std::sync::Arc;

use equivalent::Equivalent;
use hashbrown::HashTable;

use super::KeyHash;
use super::side_table::{shrink_if_sparse, widen};
use crate::context::LoadId;
use crate::time::Nanos;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct InFlightId {
    pub(crate) load: LoadId,
    /// Tells apart the keys of one bulk load.
    pub(crate) part: usize,
}

impl InFlightId {
    pub(crate) fn single() -> Self {
        let load = LoadId::next();
        Self { load, part: 0 }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    /// A caller missed, or rejected the value, and is running its loader.
    Load,
    /// A caller hit an entry that is due for a refresh and is running its loader.
    Refresh,
    /// A refresh went to the user's executor. Nobody waits for it, since it may be queued behind
    /// the very thread that would wait.
    HandedOff,
    /// A tier is copying a value up from its disk or server. Nobody waits for that.
    Watch,
    /// `retain` is judging the entry's value.
    Inspect,
}

pub(crate) struct InFlight<K> {
    pub(crate) hash: KeyHash,
    pub(crate) key: K,
    pub(crate) id: InFlightId,
    pub(crate) purpose: Purpose,
    pub(crate) is_overtaken: bool,
    pub(crate) overdue_at: Nanos,
    /// The number of the latest removal of a tag, when it began.
    pub(crate) tag_removal: u64,
    /// Where others wait for it, which is no concern of the shard's. The first of them makes it, so
    /// that a load nobody shares allocates nothing.
    pub(crate) waiters: Option<Arc<dyn Any + Send + Sync>>,
}

impl<K> InFlight<K> {
    /// Whether it would still be stored.
    fn is_current_load(&self) -> bool {
        !self.is_overtaken && self.purpose != Purpose::Inspect
    }
}

pub(crate) struct InFlightTable<K>(HashTable<InFlight<K>>);

impl<K> Default for InFlightTable<K> {
    fn default() -> Self {
        Self(HashTable::new())
    }
}

impl<K> InFlightTable<K> {
    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    #[inline]
    pub(crate) fn insert(&mut self, load: InFlight<K>) {
        (self.0).insert_unique(widen(load.hash), load, |load| widen(load.hash));
    }

    pub(super) fn into_all(self) -> impl Iterator<Item = InFlight<K>> {
        self.0.into_iter()
    }

    #[inline]
    pub(crate) fn end(&mut self, hash: KeyHash, id: InFlightId) -> InFlight<K> {
        let Ok(entry) = self.0.find_entry(widen(hash), |load| load.id == id) else {
            unreachable!("only a load's owner ends it, and only once");
        };
        let load = entry.remove().0;
        shrink_if_sparse(&mut self.0, |load| load.hash);
        load
    }

    pub(crate) fn get(&mut self, hash: KeyHash, id: InFlightId) -> &mut InFlight<K> {
        let load = self.0.find_mut(widen(hash), |load| load.id == id);
        load.expect("a load is in flight until its owner ends it")
    }

    /// The loads that may be of a key with this hash, in any state.
    pub(crate) fn with_hash(&mut self, hash: KeyHash) -> impl Iterator<Item = &mut InFlight<K>> {
        (self.0.iter_hash_mut(widen(hash))).filter(move |load| load.hash == hash)
    }

    /// The key's current load or refresh, unless it is overdue. There is at most one.
    #[inline]
    pub(crate) fn load_of<Q>(
        &mut self,
        hash: KeyHash,
        key: &Q,
        now: Nanos,
    ) -> Option<&mut InFlight<K>>
    where
        Q: Equivalent<K> + ?Sized,
    {
        self.0.find_mut(widen(hash), |load| {
            load.is_current_load()
                && load.purpose != Purpose::Watch
                && now < load.overdue_at
                && key.equivalent(&load.key)
        })
    }

    /// The hash and the key of each current load or refresh.
    pub(crate) fn loads(&self) -> impl Iterator<Item = (KeyHash, &K)> {
        let loads = self.0.iter().filter(|load| load.is_current_load());
        loads.map(|load| (load.hash, &load.key))
    }

    pub(crate) fn overtake<Q: Equivalent<K> + ?Sized>(&mut self, hash: KeyHash, key: &Q) {
        for load in self.0.iter_hash_mut(widen(hash)) {
            if !load.is_overtaken && key.equivalent(&load.key) {
                load.is_overtaken = true;
            }
        }
    }

    pub(super) fn overtake_all_loads(&mut self) {
        for load in &mut self.0 {
            load.is_overtaken |= load.purpose != Purpose::Inspect;
        }
    }
}
