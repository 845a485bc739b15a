//! The keys of one shard on which a thread is working with no lock held.
//!
//! A claim is *attached* from when it is made until its key is written or removed, and *detached*
//! from then on. Its owner always ends it, and may act on the key only if it is still attached.

use std::sync::Arc;

use equivalent::Equivalent;
use hashbrown::HashTable;

use crate::context::LoadId;
use crate::flight::Flight;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct ClaimId {
    pub(crate) load: LoadId,
    /// Tells apart the keys of one bulk load.
    pub(crate) part: usize,
}

impl ClaimId {
    pub(crate) fn single() -> Self {
        let load = LoadId::next();
        Self { load, part: 0 }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    /// A caller missed and is running its loader.
    Load,
    /// A caller hit an entry that is due for a refresh and is running its loader.
    Refresh,
    /// A refresh went to the user's executor. Nobody waits for it, since it may be queued behind
    /// the very thread that would wait.
    HandedOff,
    /// `retain` is judging the entry's value.
    Inspect,
}

pub(crate) struct Claim<K, V> {
    hash: u32,
    pub(crate) key: K,
    pub(crate) id: ClaimId,
    pub(crate) purpose: Purpose,
    pub(crate) attached: bool,
    /// Made by the first caller that waits, so that a load nobody shares allocates nothing.
    pub(crate) flight: Option<Arc<Flight<V>>>,
}

pub(crate) struct Claims<K, V> {
    table: HashTable<Claim<K, V>>,
    pub(crate) loads: u64,
    pub(crate) refreshes: u64,
    pub(crate) failures: u64,
}

/// The table reads both ends of a 64-bit hash.
fn widen(hash: u32) -> u64 {
    u64::from(hash) << 32 | u64::from(hash)
}

impl<K, V> Default for Claims<K, V> {
    fn default() -> Self {
        Self {
            table: HashTable::new(),
            loads: 0,
            refreshes: 0,
            failures: 0,
        }
    }
}

impl<K, V> Claims<K, V> {
    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.table.is_empty()
    }

    pub(crate) fn begin(&mut self, hash: u32, key: K, id: ClaimId, purpose: Purpose) {
        let claim = Claim {
            hash,
            key,
            id,
            purpose,
            attached: true,
            flight: None,
        };
        self.table
            .insert_unique(widen(hash), claim, |claim| widen(claim.hash));
    }

    pub(crate) fn end(&mut self, hash: u32, id: ClaimId) -> Claim<K, V> {
        match self.table.find_entry(widen(hash), |claim| claim.id == id) {
            Ok(entry) => entry.remove().0,
            Err(_) => unreachable!("only a claim's owner ends it, and only once"),
        }
    }

    /// The key's attached load or refresh. There is at most one.
    pub(crate) fn load_of(&mut self, hash: u32, key: &K) -> Option<&mut Claim<K, V>>
    where
        K: Eq,
    {
        self.table.find_mut(widen(hash), |claim| {
            claim.attached && claim.purpose != Purpose::Inspect && claim.key == *key
        })
    }

    pub(crate) fn detach<Q: Equivalent<K> + ?Sized>(&mut self, hash: u32, key: &Q) {
        for claim in self.table.iter_hash_mut(widen(hash)) {
            if claim.attached && key.equivalent(&claim.key) {
                claim.attached = false;
            }
        }
    }

    pub(crate) fn detach_all_loads(&mut self) {
        for claim in &mut self.table {
            claim.attached &= claim.purpose == Purpose::Inspect;
        }
    }

    pub(crate) fn shrink(&mut self) {
        self.table.shrink_to_fit(|claim| widen(claim.hash));
    }
}
