//! What a cache's handles share, and the steps that its blocking and async calls are made of.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use eldest::LruCache;

use super::clocks::Clocks;
use super::defer::Value;
use super::disk::DiskTier;
use super::item::{Deadline, Item};
use super::pending::KeyToken;
use super::stats::TieredStats;
use crate::index::HitFlag;

/// Gives a value's time to live, or `Duration::MAX` for none.
pub(super) type Lifetime = Box<dyn Fn(&str, &Bytes) -> Duration + Send + Sync>;

pub(super) struct Tiers {
    pub(super) memory: LruCache<Arc<str>, Item>,
    pub(super) disk: DiskTier,
    pub(super) clocks: Clocks,
    pub(super) lifetime: Lifetime,
    /// Relaxed, like `loads`: nothing is ordered by them.
    pub(super) misses: AtomicU64,
    pub(super) loads: AtomicU64,
}

impl Tiers {
    pub(super) fn in_memory(&self, key: &str) -> Option<Bytes> {
        let item = self.memory.get_if_present(key)?;
        self.disk.store.record_hit(key, &item.hit);
        Some(item.value.into_bytes())
    }

    pub(super) fn token(&self, key: &str) -> KeyToken {
        self.disk.pending.token(key.into())
    }

    pub(super) fn count_if_missing<T>(&self, found: Option<T>) -> Option<T> {
        if found.is_none() {
            self.misses.fetch_add(1, Relaxed);
        }
        found
    }

    /// Reads the key from disk, inside a load. Blocks.
    pub(super) fn read(&self, key: &str, token: &KeyToken) -> Option<Item> {
        self.disk.maintain();
        self.disk.read(key, token)
    }

    /// Reads the key from disk, outside any load, and copies it to memory. Blocks.
    pub(super) fn promote(&self, key: &str) -> Option<Bytes> {
        self.disk.maintain();
        let item = self.promote_locked(key)?;
        // The user's clock stood still over that read, however slow.
        self.disk.is_live(&item).then(|| item.value.into_bytes())
    }

    fn promote_locked(&self, key: &str) -> Option<Item> {
        let _defer = self.clocks.freeze();
        let queued = self.token(key);
        let _reading = queued.locks.reading.lock();
        // A fresh token, since a write during the wait does not overtake a read that follows it.
        let token = self.disk.pending.token(queued.key.clone());
        self.memory.get_if_present(key).or_else(|| {
            let item = self.disk.read(key, &token)?;
            token.promote(|| drop(self.memory.put_if_absent(key.into(), item.clone())));
            Some(item)
        })
    }

    /// Starts a value's life.
    pub(super) fn item(&self, key: &str, bytes: Bytes, time_to_live: Option<Duration>) -> Item {
        let time_to_live = time_to_live.unwrap_or_else(|| (self.lifetime)(key, &bytes));
        let deadline = Deadline::after(self.clocks.wall(), time_to_live);
        Item {
            value: Value::new(bytes),
            deadline,
            hit: HitFlag::default(),
        }
    }

    pub(super) fn loaded(&self, key: &str, bytes: Bytes) -> Item {
        self.loads.fetch_add(1, Relaxed);
        self.item(key, bytes, None)
    }

    /// Stores a loaded value in memory and queues it for the disk, unless it is expired or overtaken.
    /// If this returns `true`, the caller must have the token written.
    ///
    /// The caller drops `evicted` once its load has ended, so that a destructor may load that key.
    pub(super) fn fill(
        &self,
        key: &Arc<str>,
        item: &Item,
        token: &KeyToken,
        evicted: &mut Vec<Value>,
    ) -> bool {
        let defer = self.clocks.freeze();
        let offer = || self.memory.put_if_absent(key.clone(), item.clone());
        let is_filled = self.disk.is_live(item) && token.fill(key, item, || offer().is_none());
        evicted.extend(defer.end());
        is_filled
    }

    /// Makes a put or a removal take effect. The caller must have the token written.
    pub(super) fn set(&self, key: &str, item: Option<Item>) -> KeyToken {
        let token = self.token(key);
        let entry = item.map(|item| (token.key.clone(), item));
        let defer = self.clocks.freeze();
        token.set(entry.clone(), || match entry {
            Some((key, item)) => drop(self.memory.put(key, item)),
            None => drop(self.memory.remove(key)),
        });
        drop(defer);
        token
    }

    /// Makes `evict_all` take effect. The caller must have the disk cleared.
    pub(super) fn clear(&self) {
        let _defer = self.clocks.freeze();
        self.disk.pending.clear(|| self.memory.evict_all());
    }

    pub(super) fn stats(&self) -> TieredStats {
        let memory = self.memory.stats();
        TieredStats {
            memory_size: memory.size,
            memory_max_size: memory.max_size,
            memory_len: memory.len,
            memory_hits: memory.hits,
            memory_evictions: memory.evictions,
            shared_loads: memory.shared_loads,
            misses: self.misses.load(Relaxed),
            loads: self.loads.load(Relaxed),
            ..self.disk.stats()
        }
    }
}
