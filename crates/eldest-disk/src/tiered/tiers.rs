//! What a cache's handles share, and the steps that its blocking and async calls are made of.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use eldest::{Clock, LruCache};

use super::disk::DiskTier;
use super::item::{Deadline, Digest, Item};
use super::ledger::Ticket;
use super::stats::TieredStats;

/// Gives a value's time to live, or `Duration::MAX` for none.
pub(super) type Lifetime = Box<dyn Fn(&str, &Bytes) -> Duration + Send + Sync>;

pub(super) struct Tiers {
    pub(super) memory: LruCache<Arc<str>, Item>,
    pub(super) disk: DiskTier,
    pub(super) wall_clock: Arc<dyn Clock>,
    pub(super) lifetime: Lifetime,
    /// Relaxed, like `loads`: nothing is ordered by them.
    pub(super) misses: AtomicU64,
    pub(super) loads: AtomicU64,
}

impl Tiers {
    pub(super) fn in_memory(&self, key: &str) -> Option<Bytes> {
        self.memory.get_if_present(key).map(|item| item.bytes)
    }

    pub(super) fn ticket(&self, key: &str) -> Ticket {
        self.disk.ledger.ticket(Digest::of(key))
    }

    pub(super) fn count_if_missing<T>(&self, found: Option<T>) -> Option<T> {
        if found.is_none() {
            self.misses.fetch_add(1, Relaxed);
        }
        found
    }

    /// Reads the key from disk, outside any load, and copies it to memory. Blocks.
    pub(super) fn promote(&self, key: &str) -> Option<Bytes> {
        let queued = self.ticket(key);
        let _reading = queued.turns.reading.lock();
        // A fresh ticket, since a write during the wait does not overtake a read that follows it.
        let ticket = self.disk.ledger.ticket(queued.digest);
        self.in_memory(key).or_else(|| {
            let item = self.disk.read(key, &ticket)?;
            ticket.promote(|| drop(self.memory.put_if_absent(key.into(), item.clone())));
            Some(item.bytes)
        })
    }

    /// Starts a value's life.
    pub(super) fn item(&self, key: &str, bytes: Bytes, time_to_live: Option<Duration>) -> Item {
        let time_to_live = time_to_live.unwrap_or_else(|| (self.lifetime)(key, &bytes));
        let deadline = Deadline::after(self.wall_clock.now(), time_to_live);
        Item { bytes, deadline }
    }

    pub(super) fn loaded(&self, key: &str, bytes: Bytes) -> Item {
        self.loads.fetch_add(1, Relaxed);
        self.item(key, bytes, None)
    }

    /// Stores a loaded value in memory and owes it to the disk, unless it is expired or overtaken.
    /// If this returns `true`, the caller must have the ticket written.
    pub(super) fn fill(&self, key: &Arc<str>, item: &Item, ticket: &Ticket) -> bool {
        let offer = || self.memory.put_if_absent(key.clone(), item.clone());
        !item.deadline.has_passed(self.wall_clock.now())
            && ticket.fill(key, item, || offer().is_none())
    }

    /// Makes a put or a removal take effect. The caller must have the ticket written.
    pub(super) fn set(&self, key: &str, item: Option<Item>) -> Ticket {
        let ticket = self.ticket(key);
        let entry = item.map(|item| (Arc::from(key), item));
        ticket.set(entry.clone(), || match entry {
            Some((key, item)) => drop(self.memory.put(key, item)),
            None => drop(self.memory.remove(key)),
        });
        ticket
    }

    /// Makes `evict_all` take effect. The caller must have the disk wiped.
    pub(super) fn clear(&self) {
        self.disk.ledger.clear(|| self.memory.evict_all());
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
