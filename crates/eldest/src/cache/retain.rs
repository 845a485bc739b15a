//! Removing the entries that a predicate rejects.

use std::hash::{BuildHasher, Hash};

use super::LruCache;
use super::iter::START;
use crate::panics::Panics;
use crate::removal::Cause;
use crate::shard::{ClaimId, Purpose};
use crate::store::Place;
use crate::time::UNREAD;

impl<K, V, S> LruCache<K, V, S>
where
    K: Hash + Eq + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher,
{
    /// Removes the entries for which `keep` returns false, reporting each as [`Cause::Removed`].
    ///
    /// `keep` sees clones, in no particular order and with no lock held. A value that is put
    /// meanwhile may go unseen, and is never removed on the verdict for an older one. Loads that are
    /// under way have no value to judge yet, so none of them will be stored:
    /// [`retain_keys`](Self::retain_keys) spares those.
    pub fn retain(&self, mut keep: impl FnMut(&K, &V) -> bool)
    where
        K: Clone,
    {
        self.store().detach_all_loads();
        self.for_each_key(Vec::new(), |place, key, panics| {
            self.judge(place, key, &mut keep, panics)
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
        for (shard, locked) in self.store().lock_each(UNREAD).enumerate() {
            for (hash, key) in locked.loads() {
                loading.push((Place { shard, hash }, key.clone()));
            }
        }
        self.for_each_key(loading, |place, key, panics| {
            if !panics.attempt(|| keep(key))? {
                let removed = panics.attempt(|| {
                    let mut shard = self.store().lock(place.shard, self.now());
                    let found = shard.find_to_write(place.hash, key);
                    found.and_then(|slot| self.take_found(&mut shard, slot))
                });
                if let Some(notice) = removed? {
                    self.dispose(notice, panics);
                }
            }
            Some(())
        });
    }

    /// Gives `keys`, and then each entry's key, to `act` with no lock held, until it returns `None`.
    fn for_each_key(
        &self,
        mut keys: Vec<(Place, K)>,
        mut act: impl FnMut(Place, &K, &mut Panics) -> Option<()>,
    ) where
        K: Clone,
    {
        let mut panics = Panics::default();
        let (mut next, mut going) = (START, true);
        loop {
            for (place, key) in keys.drain(..) {
                going = going && act(place, &key, &mut panics).is_some();
                panics.discard(key);
            }
            let Some(from) = next.filter(|_| going) else {
                break;
            };
            let walked = panics.attempt(|| {
                self.walk(from, |shard, slot| {
                    let hash = shard.hash(slot);
                    keys.push((Place { hash, ..from }, shard.key(slot).clone()));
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
        place: Place,
        key: &K,
        keep: &mut impl FnMut(&K, &V) -> bool,
        panics: &mut Panics,
    ) -> Option<()>
    where
        K: Clone,
    {
        let id = ClaimId::single();
        let mut value = None;
        panics.attempt(|| {
            let mut shard = self.store().lock(place.shard, self.now());
            if let Some(slot) = shard.find_live(place.hash, key) {
                value = Some(shard.value(slot).clone());
                (shard.claims()).begin(place.hash, key.clone(), id, Purpose::Inspect);
            }
        })?;
        let Some(value) = value else { return Some(()) };
        let verdict = panics.attempt(|| keep(key, &value));
        panics.discard(value);

        let mut shard = self.store().lock(place.shard, UNREAD);
        let claim = shard.claims().end(place.hash, id);
        let doomed = claim.is_attached() && verdict == Some(false);
        let found = panics.attempt(|| doomed.then(|| shard.find_to_write(place.hash, key))?);
        let notice = (found.flatten()).map(|slot| shard.remove(slot, Cause::Removed));
        drop(shard);
        panics.discard(claim);
        if let Some(notice) = notice {
            self.dispose(notice, panics);
        }
        verdict.and(found).map(drop)
    }
}
