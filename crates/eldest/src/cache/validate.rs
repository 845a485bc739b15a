//! The one validator, and the other hooks that tests and models need. No user's build has them.

use std::hash::{BuildHasher, Hash};

use super::LruCache;
use crate::time::UNREAD;

impl<K, V, S> LruCache<K, V, S>
where
    K: Hash + Eq + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher,
{
    /// Checks every invariant of a cache on which no call is running.
    pub fn validate(&self) {
        let budget = self.store().budget();
        let (mut size, mut len, mut pinned_size, mut unpinned) = (0_u128, 0, 0, 0);
        for (number, shard) in self.store().lock_all(UNREAD).iter_mut().enumerate() {
            shard.validate();
            for slot in shard.slots() {
                let place = self.place_of(shard.key(slot));
                assert_eq!((place.shard, place.hash), (number, shard.hash(slot)));
                let found = shard.find(place.hash, shard.key(slot));
                assert_eq!(found, Some(slot), "a key twice");
                size += u128::from(shard.size(slot));
                len += 1;
                if shard.is_pinned(slot) {
                    pinned_size = shard.size(slot).saturating_add(pinned_size);
                } else {
                    unpinned += 1;
                }
            }
        }
        assert_eq!((u128::from(budget.size()), budget.len()), (size, len));
        assert_eq!(budget.pinned_size(), pinned_size);
        assert!(
            unpinned == 0 || !budget.exceeds(budget.limit()),
            "over the limit"
        );
        self.store().coordinator.validate_slack();
    }

    /// The shard that holds the key.
    pub fn shard_of(&self, key: &K) -> usize {
        self.place_of(key).shard
    }

    /// How many more calls on the shard may use slack.
    #[cfg(test)]
    pub(crate) fn grant_of(&self, shard: usize) -> u16 {
        match self.store().lock(shard, UNREAD).order() {
            crate::order::Order::Lru(lru) => lru.grant(),
            crate::order::Order::Frecency(..) => 0,
        }
    }

    /// How many of these events were counted under a lock.
    #[cfg(test)]
    pub(crate) fn counted_under_locks(&self, events: &[crate::shard::Event]) -> u64 {
        let shards = self.store().lock_each(UNREAD);
        (shards.flat_map(|shard| events.iter().map(move |&event| shard.counted(event)))).sum()
    }

    /// Moves a shard's time on, as millions of puts would.
    #[cfg(test)]
    pub(crate) fn skip_to_epoch(&self, shard: usize, later: u32) {
        if let crate::order::Order::Frecency(frecency) = self.store().lock(shard, UNREAD).order() {
            frecency.skip_to_epoch(later);
        }
    }

    /// Whether any shard's lock is held.
    #[cfg(test)]
    pub(crate) fn is_locked(&self) -> bool {
        self.store().is_locked()
    }

    /// Gives a new cache the slack of one with `len` entries, whatever its own length.
    #[cfg(eldest_loom)]
    #[must_use]
    pub fn with_forced_slack(mut self, len: u64) -> Self {
        let shared = std::sync::Arc::get_mut(&mut self.shared).expect("a new cache");
        shared.store.coordinator.force_slack(len);
        self
    }
}
