//! Evicting until the cache is small enough: after a write, and for `resize`, `trim_to_size` and
//! `evict_all`.

use std::hash::{BuildHasher, Hash};

use super::LruCache;
use crate::coordinator::When;
use crate::order::Eviction;
use crate::panics::Panics;
use crate::removal::Cause;
use crate::shard::Slot;
use crate::store::{Kind, Locked, ToFree, Trim};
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
        let trim = store.trims.begin(Kind::Resize);
        self.shared.resized_by.store(context::thread(), Relaxed);
        store.budget().set_max_size(max_size);
        let limit = store.budget().limit();
        drop(shards);

        let mut panics = Panics::default();
        let request = Eviction::trim(When::OverLimit, now);
        self.trim_to_limit(&request, limit, ToFree::All, &mut panics);
        drop(trim);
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
        // First, so that a load which escapes this has stored its value in time to be evicted.
        self.store().overtake_all_loads();
        self.evict_all_entries();
    }

    pub(super) fn evict_all_entries(&self) {
        let (store, now) = (self.store(), self.now());
        let mut panics = Panics::default();
        if self.hooks().entry_removed.is_some() {
            self.evict_all_in_order(&store.trims.begin(Kind::EvictAll), now, &mut panics);
        } else {
            self.empty_each_shard(now, &mut panics);
        }
        store.release_memory();
        panics.finish(());
    }

    fn evict_all_in_order(&self, trim: &Trim<'_>, now: Nanos, panics: &mut Panics) {
        // Once others put, the eldest may be a newcomer for ever while hits keep an old entry out
        // of reach.
        while !trim.others_have_put()
            && let Some(removed) = self.store().evict(&Eviction::trim(When::Always, now))
        {
            self.notify(removed, panics);
        }
        trim.take_own_puts();
        self.empty_each_shard(now, panics);
        loop {
            let own_puts = trim.take_own_puts();
            if own_puts.is_empty() {
                return;
            }
            for hash in own_puts {
                let shard = self.store().enter(hash, now);
                // Another thread's key may have the same hash.
                let mut slots = Vec::new();
                shard.walk(hash, |slot| slots.push(slot));
                slots.retain(|&slot| shard.hash(slot) == hash);
                self.evict_from(shard, slots, panics);
            }
        }
    }

    fn empty_each_shard(&self, now: Nanos, panics: &mut Panics) {
        for shard in self.store().lock_each(now) {
            let slots = shard.slots_in_order().collect();
            self.evict_from(shard, slots, panics);
        }
    }

    /// Evicts these entries under one lock, then reports them.
    fn evict_from(&self, mut shard: Locked<'_, K, V>, slots: Vec<Slot>, panics: &mut Panics) {
        let evict = |slot| shard.remove(slot, Cause::Evicted);
        let removals = Vec::from_iter(slots.into_iter().map(evict));
        drop(shard);
        removals
            .into_iter()
            .for_each(|removed| self.notify(removed, panics));
    }
}

impl<K, V, S> LruCache<K, V, S> {
    /// Evicts until the cache is within its limits, or the caller has freed its part. The limit on the
    /// size was `limit` when it began.
    #[inline(never)]
    pub(super) fn trim_to_limit(
        &self,
        request: &Eviction,
        mut limit: u64,
        mut to_free: ToFree,
        panics: &mut Panics,
    ) {
        let (store, budget) = (self.store(), self.store().budget());
        // Other threads can keep giving it entries that free nothing, so the count is bounded too.
        let (len, mut evictions) = (budget.len(), 0);
        loop {
            let current = budget.limit();
            if current > limit && self.shared.resized_by.load(Relaxed) == context::thread() {
                // Our own listener raised the limit, and Android would go on to the old one.
                self.trim_to(limit, request.now, panics);
                if !budget.has_too_many(current) {
                    break;
                }
            }
            limit = current;
            // In Android, a listener's put also evicts for the call that set the listener off.
            let is_nested = || context::nesting() > 0 && !store.trims.another_thread_is_resizing();
            if to_free == ToFree::Nothing && !is_nested() || !budget.exceeds(limit) {
                break;
            }
            if evictions == len {
                self.trim_under_all_locks(request, panics);
                break;
            }
            evictions += 1;
            let Some(removed) = store.evict(request) else {
                break;
            };
            to_free = to_free.less(removed.size);
            self.notify(removed, panics);
        }
        if evictions > 0 {
            store.merge_short_shards();
        }
    }

    #[cold]
    fn trim_under_all_locks(&self, request: &Eviction, panics: &mut Panics) {
        let (store, mut removals) = (self.store(), Vec::new());
        store.evict_excess(&mut store.lock_all(request.now), request, &mut removals);
        removals
            .into_iter()
            .for_each(|removed| self.notify(removed, panics));
    }

    #[inline(never)]
    fn trim_to(&self, size: u64, now: Nanos, panics: &mut Panics) {
        let store = self.store();
        // As in Android it chases what its listeners put, but not what other threads do.
        let (mut excess, mut entries) = (self.size().saturating_sub(size), self.len());
        let trim = store.trims.begin(Kind::Trim);
        while self.size() > size && (excess > 0 && entries > 0 || !trim.others_have_put()) {
            let Some(removed) = store.evict(&Eviction::trim(When::Above(size), now)) else {
                return;
            };
            (excess, entries) = (
                excess.saturating_sub(removed.size),
                entries.saturating_sub(1),
            );
            self.notify(removed, panics);
        }
    }
}
