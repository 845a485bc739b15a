//! The keys of one shard on which a thread is working with no lock held.
//!
//! A claim is *attached* from when it is made until its key is written or removed, and *detached*
//! from then on. Its owner always ends it, and may act on the key only if it is still attached.

use std::any::Any;
use std::sync::Arc;

use equivalent::Equivalent;
use hashbrown::HashTable;

use super::side_table::{shrink_if_sparse, widen};
use crate::context::LoadId;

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
    /// A caller missed, or rejected the value, and is running its loader.
    Load,
    /// A caller hit an entry that is due for a refresh and is running its loader.
    Refresh,
    /// A refresh went to the user's executor. Nobody waits for it, since it may be queued behind
    /// the very thread that would wait.
    HandedOff,
    /// `retain` is judging the entry's value.
    Inspect,
}

pub(crate) struct Claim<K> {
    hash: u32,
    pub(crate) key: K,
    pub(crate) id: ClaimId,
    pub(crate) purpose: Purpose,
    attached: bool,
    /// Where others wait for it, which is no concern of the shard's. The first of them makes it, so
    /// that a load nobody shares allocates nothing.
    pub(crate) waiters: Option<Arc<dyn Any + Send + Sync>>,
}

impl<K> Claim<K> {
    pub(crate) fn is_attached(&self) -> bool {
        self.attached
    }

    pub(crate) fn detach(&mut self) {
        self.attached = false;
    }

    fn is_attached_load(&self) -> bool {
        self.attached && self.purpose != Purpose::Inspect
    }
}

pub(crate) struct Claims<K>(HashTable<Claim<K>>);

impl<K> Default for Claims<K> {
    fn default() -> Self {
        Self(HashTable::new())
    }
}

impl<K> Claims<K> {
    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    #[inline]
    pub(crate) fn begin(&mut self, hash: u32, key: K, id: ClaimId, purpose: Purpose) {
        let claim = Claim {
            hash,
            key,
            id,
            purpose,
            attached: true,
            waiters: None,
        };
        (self.0).insert_unique(widen(hash), claim, |claim| widen(claim.hash));
    }

    #[inline]
    pub(crate) fn end(&mut self, hash: u32, id: ClaimId) -> Claim<K> {
        let Ok(entry) = self.0.find_entry(widen(hash), |claim| claim.id == id) else {
            unreachable!("only a claim's owner ends it, and only once");
        };
        let claim = entry.remove().0;
        shrink_if_sparse(&mut self.0, |claim| claim.hash);
        claim
    }

    /// The key's attached load or refresh. There is at most one.
    #[inline]
    pub(crate) fn load_of<Q>(&mut self, hash: u32, key: &Q) -> Option<&mut Claim<K>>
    where
        Q: Equivalent<K> + ?Sized,
    {
        self.0.find_mut(widen(hash), |claim| {
            claim.is_attached_load() && key.equivalent(&claim.key)
        })
    }

    /// The hash and the key of each attached load or refresh.
    pub(crate) fn loads(&self) -> impl Iterator<Item = (u32, &K)> {
        let loads = self.0.iter().filter(|claim| claim.is_attached_load());
        loads.map(|claim| (claim.hash, &claim.key))
    }

    pub(crate) fn detach<Q: Equivalent<K> + ?Sized>(&mut self, hash: u32, key: &Q) {
        for claim in self.0.iter_hash_mut(widen(hash)) {
            if claim.attached && key.equivalent(&claim.key) {
                claim.detach();
            }
        }
    }

    pub(super) fn detach_all_loads(&mut self) {
        for claim in &mut self.0 {
            claim.attached &= claim.purpose == Purpose::Inspect;
        }
    }
}
