//! Removing many entries, or the eldest.

use std::hash::{BuildHasher, Hash};

use super::LruCache;
use crate::coordinator::When;
use crate::panics::Panics;
use crate::removal::Cause;
use crate::shard::{ClaimId, Purpose, Slot};
use crate::store::{Eviction, Kind, Locked, Place, Sweep};
use crate::sync::Ordering::Relaxed;
use crate::time::{Nanos, UNREAD};
use crate::{ConfigError, context};

impl<K, V, S> LruCache<K, V, S>
where
    K: Hash + Eq + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher,
{
    /// Changes `max_size`, and evicts until the cache is within it.
    ///
    /// # Panics
    ///
    /// If `max_size` is 0.
    #[track_caller]
    pub fn resize(&self, max_size: u64) {
        if let Err(error) = self.try_resize(max_size) {
            panic!("{error}");
        }
    }

    /// Changes `max_size`, and evicts until the cache is within it.
    ///
    /// # Errors
    ///
    /// If `max_size` is 0. Nothing changes then.
    pub fn try_resize(&self, max_size: u64) -> Result<(), ConfigError> {
        if max_size == 0 {
            return Err(ConfigError::ZeroMaxSize);
        }
        let (store, now) = (self.store(), self.now());
        let shards = store.lock_all(now);
        let sweep = store.sweeps.begin(Kind::Resize);
        self.shared.resized_by.store(context::thread(), Relaxed);
        store.coordinator.set_max_size(max_size);
        drop(shards);

        let mut panics = Panics::default();
        let request = Eviction::exact(When::OverLimit, now);
        self.trim_to_limit(request, max_size, u64::MAX, &mut panics);
        drop(sweep);
        store.release_memory();
        panics.finish(Ok(()))
    }

    /// Evicts the eldest entries, one at a time, until the size is at most `size`. `max_size` stays.
    ///
    /// It does not chase what other threads put meanwhile, so the size may be larger on return.
    pub fn trim_to_size(&self, size: u64) {
        let now = self.now();

        let mut panics = Panics::default();
        self.trim_to(size, now, &mut panics);
        self.store().release_memory();
        panics.finish(());
    }

    /// Evicts every entry, even those of size 0, and whatever the listener puts in response. What
    /// other threads put meanwhile may survive. Loads that are under way will not be stored.
    ///
    /// The listener hears of the entries one at a time, eldest first. Once another thread has put,
    /// it hears of the rest shard by shard.
    pub fn evict_all(&self) {
        let (store, now) = (self.store(), self.now());
        // First, so that a load which escapes this has stored its value in time to be evicted.
        store.detach_all_loads();
        let mut panics = Panics::default();
        if self.hooks().entry_removed.is_some() {
            self.evict_all_in_order(&store.sweeps.begin(Kind::EvictAll), now, &mut panics);
        } else {
            self.empty_each_shard(now, &mut panics);
        }
        store.release_memory();
        panics.finish(());
    }

    fn evict_all_in_order(&self, sweep: &Sweep<'_>, now: Nanos, panics: &mut Panics) {
        while !sweep.others_have_put() {
            match self.store().evict(Eviction::exact(When::Always, now)) {
                Some(notice) => self.dispose(notice, panics),
                None => return,
            }
        }
        // The eldest may now be a newcomer for ever, while hits keep an old entry out of reach.
        sweep.take_own_puts();
        self.empty_each_shard(now, panics);
        loop {
            let own_puts = sweep.take_own_puts();
            if own_puts.is_empty() {
                return;
            }
            for Place { shard, hash } in own_puts {
                self.evict_from(shard, now, |shard| shard.find_by_hash(hash), panics);
            }
        }
    }

    fn empty_each_shard(&self, now: Nanos, panics: &mut Panics) {
        for number in 0..self.store().shard_count() {
            self.evict_from(number, now, |shard| shard.head(), panics);
        }
    }

    /// Evicts all that `next` finds in a shard under one lock, then reports it.
    fn evict_from(
        &self,
        number: usize,
        now: Nanos,
        next: impl Fn(&Locked<'_, K, V>) -> Option<Slot>,
        panics: &mut Panics,
    ) {
        let mut notices = Vec::new();
        let mut shard = self.store().lock(number, now);
        while let Some(slot) = next(&shard) {
            notices.push(shard.remove(slot, Cause::Evicted));
        }
        drop(shard);
        for notice in notices {
            self.dispose(notice, panics);
        }
    }

    /// Removes the entry that is next to be evicted and returns it, after reporting it as
    /// [`Cause::Removed`].
    pub fn pop_eldest(&self) -> Option<(K, V)> {
        let request = Eviction::exact(When::Always, self.now());
        let mut panics = Panics::default();
        while let Some((mut shard, head)) = self.store().release_eldest(request) {
            if !shard.is_expired(head) {
                panics.attempt(|| shard.detach_claims_on(head));
            }
            let notice = shard.take_accounted(head, Cause::Removed);
            drop(shard);
            if notice.cause == Cause::Removed {
                let entry = self.report(notice, &mut panics);
                return panics.finish(Some(entry));
            }
            self.dispose(notice, &mut panics);
        }
        panics.finish(None)
    }

    /// Removes the entries for which `keep` returns false, reporting each as [`Cause::Removed`].
    ///
    /// `keep` sees clones, in no particular order and with no lock held. A value that is put
    /// meanwhile may go unseen, and is never removed on the verdict for an older one. Loads that are
    /// under way have no value to judge yet, so none of them will be stored.
    pub fn retain(&self, mut keep: impl FnMut(&K, &V) -> bool)
    where
        K: Clone,
    {
        let (store, now) = (self.store(), self.now());
        store.detach_all_loads();
        let mut panics = Panics::default();
        for number in 0..store.shard_count() {
            let mut keys = Vec::new();
            let shard = store.lock(number, now);
            for slot in shard.slots() {
                keys.push((shard.hash(slot), shard.entry(slot).key.clone()));
            }
            drop(shard);
            for (hash, key) in keys {
                let place = Place {
                    shard: number,
                    hash,
                };
                let judged = self.judge(place, &key, &mut keep, &mut panics);
                panics.discard(key);
                if judged.is_none() {
                    return panics.finish(());
                }
            }
        }
        store.release_memory();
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
                value = Some(shard.entry(slot).value.clone());
                (shard.claims()).begin(place.hash, key.clone(), id, Purpose::Inspect);
            }
        })?;
        let Some(value) = value else { return Some(()) };
        let verdict = panics.attempt(|| keep(key, &value));
        panics.discard(value);

        let mut shard = self.store().lock(place.shard, UNREAD);
        let claim = shard.claims().end(place.hash, id);
        let doomed = claim.attached && verdict == Some(false);
        let found = panics.attempt(|| doomed.then(|| shard.find_to_write(place.hash, key))?);
        let notice = (found.flatten()).map(|slot| shard.remove(slot, Cause::Removed));
        drop(shard);
        panics.discard(claim);
        if let Some(notice) = notice {
            self.dispose(notice, panics);
        }
        verdict.and(found).map(drop)
    }

    /// Removes every entry that has expired, and returns how many there were.
    ///
    /// Ordinary calls each remove a few, so only an idle cache needs this. An expired entry is never
    /// returned, but it counts towards `size` and `len` until it is removed.
    pub fn remove_expired(&self) -> usize {
        let mut panics = Panics::default();
        let removed = self.expire(self.now(), usize::MAX, &mut panics);
        self.store().release_memory();
        panics.finish(removed)
    }
}

impl<K, V, S> LruCache<K, V, S> {
    pub(super) fn trim_to(&self, size: u64, now: Nanos, panics: &mut Panics) {
        let store = self.store();
        let mut excess = self.size().saturating_sub(size);
        let sweep = store.sweeps.begin(Kind::Trim);
        while self.size() > size && (excess > 0 || !sweep.others_have_put()) {
            let Some(notice) = store.evict(Eviction::exact(When::Above(size), now)) else {
                return;
            };
            excess = excess.saturating_sub(notice.freed);
            self.dispose(notice, panics);
        }
    }
}
