//! What a cache's handles share, and the steps that its reads and writes are made of.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use eldest::{LruCache, TagError, tier};

use super::clocks::Clocks;
use super::counters::Count;
use super::defer::{DeferDrops, Deferred};
use super::disk::{DiskTier, Read};
use super::item::Item;
use super::pending::KeyToken;
use super::refresh::Refresher;
use super::refreshes::Refreshes;
use super::rules::Rules;
use super::stats::TieredStats;
use crate::error::{Error, Result};

pub(super) type Memory = LruCache<Arc<str>, Item>;
pub(super) type Load = tier::Load<Arc<str>, Item>;

pub(super) struct Tiers {
    pub(super) memory: Memory,
    pub(super) disk: DiskTier,
    pub(super) clocks: Clocks,
    pub(super) rules: Rules,
    pub(super) refreshes: Arc<Refreshes>,
    pub(super) refresher: Option<Refresher>,
    pub(super) name: Option<String>,
}

/// What a look at the disk found.
pub(super) struct Promoted {
    pub(super) item: Option<Item>,
    /// Another caller had just brought the item to memory, and it has been counted as a hit there.
    pub(super) is_from_memory: bool,
    /// For a stale item: tells a refresh whether the key has been written or removed since the read.
    pub(super) watch: Option<Load>,
    pub(super) evicted: Deferred,
}

impl Tiers {
    pub(super) fn count(&self, count: Count) {
        self.disk.counters.add(count);
    }

    pub(super) fn is_stale(&self, item: &Item) -> bool {
        item.refresh_at().has_passed(|| self.clocks.wall())
    }

    pub(super) fn in_memory(&self, key: &str) -> Option<Bytes> {
        Some(self.hit(key, self.memory.get_if_present(key)?))
    }

    /// Tells the disk of a hit in memory.
    pub(super) fn hit(&self, key: &str, item: Item) -> Bytes {
        self.disk.store.record_hit(key, item.hit());
        item.value.into_bytes()
    }

    /// Reads the key from disk and copies it to memory. Blocks.
    ///
    /// A caller that does not lead the key's load `takes_turns`, so that those who come together read
    /// once.
    pub(super) fn promote(&self, key: &Arc<str>, takes_turns: bool) -> Promoted {
        self.disk.maintain();
        let defer = DeferDrops::new();
        let (item, is_from_memory, watch) = self.promote_deferring(key, takes_turns);
        Promoted {
            item,
            is_from_memory,
            watch,
            evicted: defer.end(),
        }
    }

    fn promote_deferring(
        &self,
        key: &Arc<str>,
        takes_turns: bool,
    ) -> (Option<Item>, bool, Option<Load>) {
        let frozen = takes_turns.then(|| self.clocks.freeze());
        let mut turn = frozen.map(|frozen| (self.disk.pending.begin_reading(key), frozen));
        if takes_turns && let Some(item) = tier::get_fresh(&self.memory, &**key) {
            return (Some(item), true, None);
        }
        let watch = Load::watch(&self.memory, key.clone());
        let read = self.disk.read(key);
        turn.take_if(|_| self.rules.apply_to_reads());
        let item = match read {
            Read::Nothing => return (None, false, None),
            Read::Pending(item) => {
                if !self.disk.may_serve(&item) {
                    return (None, false, None);
                }
                Some(item)
            }
            Read::Stored(stored) => self.restore(key, stored),
            Read::Damaged => None,
        };
        let Some(item) = item else {
            self.disk.discard(key, || watch.is_overtaken());
            return (None, false, None);
        };
        let next_watch = (self.is_stale(&item)).then(|| Load::watch(&self.memory, key.clone()));
        let is_current = watch.commit_if(item.clone(), |present| present.is_none());
        (Some(item), false, next_watch.filter(|_| is_current))
    }

    /// Makes a put take effect. With bad tags, that is a removal. The caller must have the token written.
    pub(super) fn put(
        &self,
        key: &str,
        bytes: Bytes,
        time_to_live: Option<Duration>,
    ) -> (KeyToken, Result<(), TagError>) {
        let (item, tags) = self.item((key, bytes), time_to_live, self.last_removal());
        (self.set(key, Some(item).filter(|_| tags.is_ok())), tags)
    }

    /// Makes a put or a removal take effect. The caller must have the token written.
    pub(super) fn set(&self, key: &str, item: Option<Item>) -> KeyToken {
        let (key, mut token) = (Arc::<str>::from(key), None);
        let _defer = DeferDrops::new();
        tier::write(&self.memory, key.clone(), item.clone(), || {
            token = Some(self.disk.pending.record(key, item, true));
        });
        token.expect("a write runs its step")
    }

    /// Makes `evict_all` take effect. The caller must have the disk cleared.
    pub(super) fn clear(&self) {
        let _defer = DeferDrops::new();
        tier::clear(&self.memory, || self.disk.pending.clear());
    }

    /// Makes `remove_tagged` take effect. The caller must have the removed tags written.
    pub(super) fn remove_tagged(&self, tag: &str) -> Result<()> {
        tier::check_tag(tag).map_err(Error::invalid_tags)?;
        let log = self.rules.tags_of.as_ref().and(self.disk.tag_log.as_ref());
        // First, or a read could copy an entry from disk after memory had been searched.
        log.ok_or(Error::NoTags)?.record(tag);
        let _defer = DeferDrops::new();
        self.memory.remove_tagged(tag);
        Ok(())
    }

    pub(super) fn stats(&self) -> TieredStats {
        let (memory, count) = (self.memory.stats(), |it| self.disk.counters.get(it));
        TieredStats {
            memory_size: memory.size,
            memory_max_size: memory.max_size,
            memory_len: memory.len,
            memory_hits: memory.hits,
            memory_evictions: memory.evictions,
            shared_loads: memory.shared_loads,
            load_failures: memory.load_failures,
            load_time: memory.load_time,
            bulk_removals: memory.bulk_removals,
            stale_hits: memory.stale_hits + count(Count::StaleHits),
            disk_hits: count(Count::DiskHits),
            misses: count(Count::Misses),
            loads: count(Count::Loads),
            refreshes: count(Count::Refreshes),
            tag_errors: count(Count::TagErrors),
            ..self.disk.stats()
        }
    }
}
