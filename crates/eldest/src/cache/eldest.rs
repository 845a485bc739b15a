//! The entry that is next to be evicted.

use std::hash::{BuildHasher, Hash};

use super::LruCache;
use crate::panics::Panics;
use crate::removal::Cause;

impl<K, V, S> LruCache<K, V, S>
where
    K: Hash + Eq + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher,
{
    /// A clone of the entry that is next to be evicted: what [`pop_eldest`](Self::pop_eldest) would
    /// return. It changes nothing.
    #[must_use]
    pub fn peek_eldest(&self) -> Option<(K, V)>
    where
        K: Clone,
    {
        // Declared before the lock, so that a panic drops it after the unlock.
        let key;
        let (shard, slot) = self.store().next_victim(self.now()).0?;
        key = shard.key(slot).clone();
        let value = shard.value(slot).clone();
        Some((key, value))
    }

    /// Removes the entry that is next to be evicted and returns it, after reporting it as
    /// [`Cause::Removed`]. Pinned entries are passed over.
    ///
    /// Called from listeners that are [nested](crate::Builder::entry_removed) so deeply that the
    /// report must wait, it leaves the entry to the listener and returns `None`.
    pub fn pop_eldest(&self) -> Option<(K, V)> {
        let now = self.now();
        let mut panics = Panics::default();
        let (victim, expired) = self.store().next_victim(now);
        let notice = victim.map(|(mut shard, slot)| {
            panics.attempt(|| shard.detach_claims_on(slot));
            shard.remove(slot, Cause::Removed)
        });
        // So that the next call need not pass over them again. Each shard may need one correction.
        if expired > 0 {
            self.expire(now, expired + self.store().shard_count(), &mut panics);
        }
        let popped = notice.and_then(|notice| match self.report(notice, &mut panics) {
            Ok(notice) => Some((notice.key, notice.old)),
            Err(notice) => {
                self.dispose(notice, &mut panics);
                None
            }
        });
        panics.finish(popped)
    }
}
