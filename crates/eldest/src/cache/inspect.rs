//! Reading the whole cache: sizes, counters and snapshots.

use std::fmt;
use std::time::Duration;

use super::LruCache;
use crate::Stats;
use crate::coordinator::Budget;
use crate::shard::{Event, Shard, Slot};
use crate::sync::Ordering::Relaxed;
use crate::telemetry;
use crate::time::UNREAD;

impl<K, V, S> LruCache<K, V, S> {
    /// Reads under one shard's lock, which is enough never to see the middle of `atomically`.
    fn read_budget(&self, read: impl FnOnce(&Budget) -> u64) -> u64 {
        let _shard = self.store().lock(0, UNREAD);
        read(self.store().budget())
    }

    /// The sum of the entries' sizes.
    ///
    /// It exceeds `max_size` only while other calls are still evicting for what they added, or if
    /// nothing but [pinned](Self::pin) entries are left.
    #[must_use]
    pub fn size(&self) -> u64 {
        self.read_budget(Budget::size)
    }

    /// The limit on [`size`](Self::size).
    #[must_use]
    pub fn max_size(&self) -> u64 {
        self.read_budget(Budget::max_size)
    }

    /// The number of entries, including expired ones that have not been removed yet.
    #[must_use]
    pub fn len(&self) -> usize {
        self.read_budget(Budget::len) as usize
    }

    /// Whether [`len`](Self::len) is 0.
    #[must_use]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// How many lookups found a value.
    #[must_use]
    pub fn hit_count(&self) -> u64 {
        self.stats().hits
    }

    /// How many lookups found none, whether or not one was then created or loaded.
    #[must_use]
    pub fn miss_count(&self) -> u64 {
        self.stats().misses
    }

    /// How many values `create` returned.
    #[must_use]
    pub fn create_count(&self) -> u64 {
        self.stats().creates
    }

    /// How many values were put.
    #[must_use]
    pub fn put_count(&self) -> u64 {
        self.stats().puts
    }

    /// How many entries were evicted.
    #[must_use]
    pub fn eviction_count(&self) -> u64 {
        self.stats().evictions
    }

    /// All sizes and counters at one instant.
    ///
    /// Like each single counter, it briefly locks every shard: poll it, but not on every request.
    #[must_use]
    pub fn stats(&self) -> Stats {
        let shards = self.store().close_all(UNREAD);
        let budget = self.store().budget();
        let total = |event| self.store().counted(&shards, event);
        Stats {
            size: budget.size(),
            max_size: budget.max_size(),
            len: budget.len(),
            hits: total(Event::Hit),
            misses: total(Event::Miss),
            creates: total(Event::Create),
            puts: total(Event::Put),
            evictions: total(Event::Eviction),
            expirations: total(Event::Expiration),
            loads: total(Event::Load),
            load_failures: total(Event::LoadFailure),
            shared_loads: self.shared.shared_loads.load(Relaxed),
            refreshes: total(Event::Refresh),
            stale_hits: total(Event::StaleHit),
            load_time: (self.hooks().named.as_ref()).map_or(Duration::ZERO, |it| it.load_time()),
            bulk_removals: total(Event::BulkRemoval),
            tag_errors: (self.hooks().tagging.as_ref()).map_or(0, |it| it.error_count()),
        }
    }

    /// The [`name`](crate::Builder::name) that it was given.
    #[must_use]
    pub fn name(&self) -> Option<&str> {
        self.hooks().named.as_ref().map(|named| &*named.name)
    }

    pub(super) fn label(&self) -> &str {
        telemetry::label(self.hooks().named.as_ref())
    }

    /// Gives the present [`stats`](Self::stats) to the `metrics` crate's recorder, labelled with the
    /// cache's name if it has one. Call it when you are scraped, or from a timer. It needs the `metrics` feature.
    #[cfg(feature = "metrics")]
    pub fn publish_metrics(&self) {
        telemetry::publish_stats(self.label(), &self.stats());
    }
}

impl<K: Clone, V: Clone, S> LruCache<K, V, S> {
    /// One consistent copy of the entries, eldest first. It changes no order or counter, and holds
    /// up every other call while it clones, which [`iter`](Self::iter) does not.
    #[must_use]
    pub fn snapshot(&self) -> Vec<(K, V)> {
        let entries = self.copy_entries(|_, _| ()).into_iter();
        entries.map(|(key, value, ())| (key, value)).collect()
    }

    /// The live entries in order, each with some `detail` of its slot.
    pub(super) fn copy_entries<D>(
        &self,
        detail: impl Fn(&Shard<K, V>, Slot) -> D,
    ) -> Vec<(K, V, D)> {
        // Kept apart and declared first, so that if a clone panics none is dropped under the locks.
        let (mut keys, mut rest) = (Vec::new(), Vec::new());
        for shard in &self.store().lock_all(self.now()) {
            for slot in shard
                .slots_in_order()
                .filter(|&slot| !shard.is_expired(slot))
            {
                keys.push(shard.key(slot).clone());
                let value = shard.value(slot).clone();
                rest.push((shard.rank(slot), value, detail(shard, slot)));
            }
        }
        let mut entries: Vec<_> = keys.into_iter().zip(rest).collect();
        // Stable, because a shard's neighbours can share a rank.
        entries.sort_by_key(|(_, (rank, ..))| *rank);
        (entries.into_iter())
            .map(|(key, (_, value, detail))| (key, value, detail))
            .collect()
    }
}

/// Android's `toString`: `LruCache[maxSize=10,hits=3,misses=1,hitRate=75%]`.
impl<K, V, S> fmt::Display for LruCache<K, V, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Stats {
            max_size,
            hits,
            misses,
            ..
        } = self.stats();
        let rate = 100 * u128::from(hits) / (u128::from(hits) + u128::from(misses)).max(1);
        write!(
            f,
            "LruCache[maxSize={max_size},hits={hits},misses={misses},hitRate={rate}%]"
        )
    }
}

/// Shows sizes only, since entries may be many or secret.
impl<K, V, S> fmt::Debug for LruCache<K, V, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LruCache")
            .field("len", &self.len())
            .field("size", &self.size())
            .field("max_size", &self.max_size())
            .finish_non_exhaustive()
    }
}
