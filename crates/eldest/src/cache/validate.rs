//! The one validator, and the other hooks that tests and models need. No user's build has them.

use std::hash::{BuildHasher, Hash};

use super::LruCache;
use crate::coordinator::NOTHING;
use crate::time::UNREAD;

impl<K, V, S> LruCache<K, V, S>
where
    K: Hash + Eq + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher,
{
    /// Checks every invariant of a cache on which no call is running.
    pub fn validate(&self) {
        let coordinator = &self.store().coordinator;
        let (mut size, mut len) = (0_u128, 0);
        for (number, shard) in self.store().lock_all(UNREAD).iter().enumerate() {
            shard.validate();
            for slot in shard.slots() {
                let entry = shard.entry(slot);
                let place = self.place_of(&entry.key);
                assert_eq!((place.shard, place.hash), (number, shard.hash(slot)));
                assert_eq!(
                    shard.find(place.hash, &entry.key),
                    Some(slot),
                    "a key twice"
                );
                assert!(entry.stamp() <= coordinator.latest_stamp());
                size += u128::from(shard.size(slot));
                len += 1;
            }
            let head = shard
                .head()
                .map_or(NOTHING, |head| shard.entry(head).stamp());
            let bound = coordinator.heads.lock().published(number);
            assert!(bound <= head, "the published head is not a lower bound");
            assert_eq!(shard.listed, bound != NOTHING);
            let deadline = shard
                .timers
                .as_ref()
                .map_or(NOTHING, |timers| timers.published);
            assert_eq!(coordinator.deadlines.lock().published(number), deadline);
            let no_claims = shard.claims.as_ref().is_none_or(|claims| claims.is_empty());
            assert!(no_claims, "a claim outlived its load");
        }
        assert_eq!(
            (u128::from(coordinator.size()), coordinator.len()),
            (size, len)
        );
        assert!(
            !coordinator.exceeds(coordinator.max_size()),
            "over the limit"
        );
        coordinator.validate_slack();
    }

    /// The shard that holds the key.
    pub fn shard_of(&self, key: &K) -> usize {
        self.place_of(key).shard
    }

    /// How many more calls on the shard may use slack.
    #[cfg(test)]
    pub(crate) fn grant_of(&self, shard: usize) -> u16 {
        self.store().lock(shard, UNREAD).grant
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
