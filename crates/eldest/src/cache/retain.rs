//! Removing the entries that a predicate rejects.

use std::hash::{BuildHasher, Hash};

use super::LruCache;
use super::loading::LoadToken;
use crate::panics::Panics;
use crate::removal::Removed;
use crate::shard::{Event, InFlightId, KeyHash, Purpose, Slot};
use crate::store::Locked;
use crate::time::UNREAD;

impl<K, V, S> LruCache<K, V, S>
where
    K: Hash + Eq + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher,
{
    /// Removes the entries for which `keep` returns false, reporting each as
    /// [`Cause::Removed`](crate::Cause::Removed).
    ///
    /// `keep` sees clones, in no particular order and with no lock held. A value that is put
    /// meanwhile may go unseen, and is never removed on the verdict for an older one. Loads that are
    /// under way have no value to judge yet, so none of them will be stored:
    /// [`retain_keys`](Self::retain_keys) spares those.
    pub fn retain(&self, mut keep: impl FnMut(&K, &V) -> bool)
    where
        K: Clone,
    {
        self.store().overtake_all_loads();
        self.for_each_key(Vec::new(), |hash, key, panics| {
            self.judge(hash, key, &mut keep, panics)
        });
    }

    /// Like [`retain`](Self::retain), but judges by the key alone. So it can judge the loads that
    /// are under way too, and those that it keeps are still stored.
    ///
    /// `keep` runs with no lock held, and may be asked more than once about a key that is being loaded.
    ///
    /// ```
    /// let cache = eldest::LruCache::new(100);
    /// cache.extend([("user/1/name", 1), ("user/2/name", 2)]);
    /// cache.retain_keys(|key| !key.starts_with("user/1/"));
    /// assert_eq!(cache.snapshot(), [("user/2/name", 2)]);
    /// ```
    pub fn retain_keys(&self, mut keep: impl FnMut(&K) -> bool)
    where
        K: Clone,
    {
        // First, so that a load which escapes this has stored its value in time for the walk.
        let mut loading = Vec::new();
        for shard in self.store().lock_each(UNREAD) {
            for (hash, key) in shard.loads() {
                loading.push((hash, key.clone()));
            }
        }
        self.for_each_key(loading, |hash, key, panics| {
            if !panics.attempt(|| keep(key))? {
                let removed = panics.attempt(|| {
                    let mut shard = self.store().enter(hash, self.now());
                    let found = shard.find_to_write(hash, key);
                    self.take_in_bulk(&mut shard, found?)
                });
                if let Some(removed) = removed? {
                    self.notify(removed, panics);
                }
            }
            Some(())
        });
    }

    /// Takes out one of many entries that a call removes, and counts it unless it had expired.
    pub(super) fn take_in_bulk(
        &self,
        shard: &mut Locked<'_, K, V>,
        slot: Slot,
    ) -> Option<Removed<K, V>> {
        if !shard.is_expired(slot) {
            shard.count(Event::BulkRemoval);
        }
        self.take_found(shard, slot)
    }

    /// Gives `keys`, and then each entry's key, to `act` with no lock held, until it returns `None`.
    fn for_each_key(
        &self,
        mut keys: Vec<(KeyHash, K)>,
        mut act: impl FnMut(KeyHash, &K, &mut Panics) -> Option<()>,
    ) where
        K: Clone,
    {
        let mut panics = Panics::default();
        let (mut next, mut going) = (Some(0), true);
        loop {
            for (hash, key) in keys.drain(..) {
                going = going && act(hash, &key, &mut panics).is_some();
                panics.discard(key);
            }
            let Some(from) = next.filter(|_| going) else {
                break;
            };
            let walked = panics.attempt(|| {
                self.walk(from, |shard, slot| {
                    keys.push((shard.hash(slot), shard.key(slot).clone()));
                })
            });
            (next, going) = (walked.flatten(), walked.is_some());
        }
        self.store().release_memory();
        panics.finish(());
    }

    /// Removes the key if `keep` rejects its value. `None` if `keep` or the key or value panicked.
    fn judge(
        &self,
        hash: KeyHash,
        key: &K,
        keep: &mut impl FnMut(&K, &V) -> bool,
        panics: &mut Panics,
    ) -> Option<()>
    where
        K: Clone,
    {
        let id = InFlightId::single();
        let mut value = None;
        panics.attempt(|| {
            let mut shard = self.store().enter(hash, self.now());
            if let Some(slot) = shard.find_live(hash, key) {
                value = Some(shard.value(slot).clone());
                let purpose = Purpose::Inspect;
                self.record_load(&mut shard, key.clone(), LoadToken { hash, id, purpose });
            }
        })?;
        let Some(value) = value else { return Some(()) };
        let verdict = panics.attempt(|| keep(key, &value));
        panics.discard(value);

        let mut shard = self.store().enter(hash, UNREAD);
        let load = shard.in_flight().end(hash, id);
        let is_rejected = !load.is_overtaken && verdict == Some(false);
        let found = panics.attempt(|| is_rejected.then(|| shard.find_to_write(hash, key))?);
        let removed = (found.flatten()).and_then(|slot| self.take_in_bulk(&mut shard, slot));
        drop(shard);
        panics.discard(load);
        if let Some(removed) = removed {
            self.notify(removed, panics);
        }
        verdict.and(found).map(drop)
    }
}
