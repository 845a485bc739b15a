//! What a tiered cache knows of its entries beyond their order. It is kept beside the index, so a
//! plain cache pays nothing for it, and only in memory, so opening reads no entry.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

/// Set by a hit that does not reach the disk. Clones share one flag.
///
/// Relaxed: a hit that an eviction misses costs only order.
#[derive(Clone, Default)]
pub(crate) struct HitFlag(Arc<AtomicU32>);

impl HitFlag {
    pub(crate) fn set(&self) {
        self.renew(1);
    }

    /// Sets it for an epoch, which is not 0. Returns whether that is news.
    pub(crate) fn renew(&self, epoch: u32) -> bool {
        let is_news = self.0.load(Relaxed) != epoch;
        if is_news {
            self.0.store(epoch, Relaxed);
        }
        is_news
    }

    pub(crate) fn is_set(&self) -> bool {
        self.0.load(Relaxed) != 0
    }

    fn take(&self) -> bool {
        self.0.swap(0, Relaxed) != 0
    }
}

#[derive(Clone)]
pub(crate) struct Hint {
    /// On the caller's clock, or `u64::MAX` for none.
    pub(crate) deadline: u64,
    pub(crate) hit: HitFlag,
}

#[derive(Default)]
pub(super) struct Hints {
    by_key: HashMap<Arc<str>, Hint>,
    by_deadline: BTreeSet<(u64, Arc<str>)>,
}

impl Hints {
    /// Keeps the key's hint if it has one. Returns the flag of the one that stands.
    pub(super) fn add(&mut self, key: &Arc<str>, hint: Hint) -> HitFlag {
        let hint = self.by_key.entry(key.clone()).or_insert(hint);
        if hint.deadline != u64::MAX {
            self.by_deadline.insert((hint.deadline, key.clone()));
        }
        hint.hit.clone()
    }

    pub(super) fn remove(&mut self, key: &str) {
        if !self.by_key.is_empty()
            && let Some((key, hint)) = self.by_key.remove_entry(key)
        {
            self.by_deadline.remove(&(hint.deadline, key));
        }
    }

    /// Whether the key was hit since the last time that this was asked.
    pub(super) fn take_hit(&self, key: &str) -> bool {
        self.by_key.get(key).is_some_and(|hint| hint.hit.take())
    }

    pub(super) fn has_expired(&self, key: &str, now: u64) -> bool {
        self.by_key
            .get(key)
            .is_some_and(|hint| hint.deadline <= now)
    }

    /// Earliest first.
    pub(super) fn expired(&self, now: u64) -> impl Iterator<Item = &Arc<str>> {
        let expired = self
            .by_deadline
            .iter()
            .take_while(move |(at, _)| *at <= now);
        expired.map(|(_, key)| key)
    }
}
