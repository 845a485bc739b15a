//! Evicting many entries: `resize`, `trim_to_size` and `evict_all`.

use std::hash::{BuildHasher, Hash};

use super::LruCache;
use crate::coordinator::When;
use crate::order::Eviction;
use crate::panics::Panics;
use crate::removal::Cause;
use crate::shard::Slot;
use crate::store::{Kind, Locked, Place, Sweep};
use crate::sync::Ordering::Relaxed;
use crate::time::Nanos;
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
    /// If `max_size` is 0, unless the cache was built with [`allow_zero`](crate::Builder::allow_zero).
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
    /// Where [`resize`](Self::resize) panics. Nothing changes then.
    pub fn try_resize(&self, max_size: u64) -> Result<(), ConfigError> {
        if max_size == 0 && !self.shared.allow_zero {
            return Err(ConfigError::ZeroMaxSize);
        }
        let (store, now) = (self.store(), self.now());
        let shards = store.lock_all(now);
        let sweep = store.sweeps.begin(Kind::Resize);
        self.shared.resized_by.store(context::thread(), Relaxed);
        store.budget().set_max_size(max_size);
        let limit = store.budget().limit();
        drop(shards);

        let mut panics = Panics::default();
        let request = Eviction::exact(When::OverLimit, now);
        self.trim_to_limit(&request, limit, u64::MAX, &mut panics);
        drop(sweep);
        store.release_memory();
        panics.finish(Ok(()))
    }

    /// Evicts the eldest entries, one at a time, until the size is at most `size`. `max_size` stays.
    ///
    /// It does not chase what other threads put meanwhile, and passes over pinned entries, so the
    /// size may be larger on return.
    pub fn trim_to_size(&self, size: u64) {
        let now = self.now();

        let mut panics = Panics::default();
        self.trim_to(size, now, &mut panics);
        self.store().release_memory();
        panics.finish(());
    }

    /// Evicts every entry, even those that are pinned or of size 0, and whatever the listener puts
    /// in response. What other threads put meanwhile may survive. Loads that are under way will not
    /// be stored.
    ///
    /// The listener hears of the entries one at a time, eldest first and pinned ones last. Once
    /// another thread has put, it hears of the rest shard by shard.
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
        // Once others put, the eldest may be a newcomer for ever while hits keep an old entry out
        // of reach.
        while !sweep.others_have_put()
            && let Some(notice) = self.store().evict(&Eviction::exact(When::Always, now))
        {
            self.dispose(notice, panics);
        }
        sweep.take_own_puts();
        self.empty_each_shard(now, panics);
        loop {
            let own_puts = sweep.take_own_puts();
            if own_puts.is_empty() {
                return;
            }
            for Place { shard, hash } in own_puts {
                // Another thread's key may have the same hash.
                let with_hash = |shard: &Locked<'_, K, V>| {
                    let mut slots = Vec::new();
                    shard.walk(hash, |slot| slots.push(slot));
                    slots.retain(|&slot| shard.hash(slot) == hash);
                    slots
                };
                self.evict_from(shard, now, with_hash, panics);
            }
        }
    }

    fn empty_each_shard(&self, now: Nanos, panics: &mut Panics) {
        for number in 0..self.store().shard_count() {
            self.evict_from(
                number,
                now,
                |shard| shard.slots_in_order().collect(),
                panics,
            );
        }
    }

    /// Evicts all that `find` finds in a shard under one lock, then reports it.
    fn evict_from(
        &self,
        number: usize,
        now: Nanos,
        find: impl Fn(&Locked<'_, K, V>) -> Vec<Slot>,
        panics: &mut Panics,
    ) {
        let mut notices = Vec::new();
        let mut shard = self.store().lock(number, now);
        for slot in find(&shard) {
            notices.push(shard.remove(slot, Cause::Evicted));
        }
        drop(shard);
        for notice in notices {
            self.dispose(notice, panics);
        }
    }
}

impl<K, V, S> LruCache<K, V, S> {
    pub(super) fn trim_to(&self, size: u64, now: Nanos, panics: &mut Panics) {
        let store = self.store();
        let mut excess = self.size().saturating_sub(size);
        let sweep = store.sweeps.begin(Kind::Trim);
        while self.size() > size && (excess > 0 || !sweep.others_have_put()) {
            let Some(notice) = store.evict(&Eviction::exact(When::Above(size), now)) else {
                return;
            };
            excess = excess.saturating_sub(notice.freed);
            self.dispose(notice, panics);
        }
    }
}
