//! This process's copies of values, and how long each may be served.
//!
//! An entry is served until the earlier of its own deadline and the end of its nodes' trust, which
//! each heartbeat extends. An entry that Redis tracks has the value's deadline. Any other has one
//! within `max_staleness`. Both are checked here, against one reading of the clock.
//!
//! Every change that Redis reports is a removal, which voids the key's loads in the engine. That
//! includes this process's own lease, so a value enters by a watch that began after the last write.

mod changes;
mod item;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use eldest::{Found, LruCache, Source, Stats, tier};

use changes::Changes;
pub(crate) use changes::Subscription;
pub(crate) use item::Item;

use crate::clock::{self, Nanos};
use crate::link::{LocalCache, Name, TrustTable};
use crate::record::Key;
use crate::stats::Counter;
use crate::tags::Tags;

pub(crate) type Load<V> = tier::Load<Key, Item<V>>;

/// Why a call's first look gave it nothing. As a byte, it would split the copy of a hit's value.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u64)]
pub(crate) enum Miss {
    /// There is no entry, or it is due for a refresh. The engine has not counted the call.
    Uncounted,
    Expired,
    /// By `reload_if`.
    Rejected,
}

pub(crate) struct Memory<V> {
    pub(crate) entries: LruCache<Key, Item<V>>,
    /// If the cache has a `tags_of`.
    pub(crate) tags: Option<Tags>,
    pub(crate) changes: Changes,
    trust: Arc<TrustTable>,
    refreshes: bool,
    /// Raised before a write of this process's own takes effect here.
    local_writes: AtomicU64,
    /// No value that was loaded without Redis lasts longer. It only saves a walk.
    unshared_until: AtomicU64,
    /// Misses that the engine did not count.
    misses: Counter,
    /// What the engine counted as hits, but was too old or was rejected.
    false_hits: Counter,
    /// Stale hits that the engine took for fresh, because their refresh is paused or another's.
    stale_hits: Counter,
    /// Of the false hits, those that the engine counted as stale too.
    false_stale_hits: Counter,
}

impl<V: Clone + Send + Sync + 'static> Memory<V> {
    pub(crate) fn new(
        entries: LruCache<Key, Item<V>>,
        trust: Arc<TrustTable>,
        (refreshes, has_tags): (bool, bool),
    ) -> Self {
        Self {
            entries,
            tags: has_tags.then(|| Tags::new(Arc::clone(&trust))),
            changes: Changes::default(),
            trust,
            refreshes,
            local_writes: AtomicU64::new(0),
            unshared_until: AtomicU64::new(0),
            misses: Counter::default(),
            false_hits: Counter::default(),
            stale_hits: Counter::default(),
            false_stale_hits: Counter::default(),
        }
    }

    #[inline]
    pub(crate) fn valid_until(&self, item: &Item<V>) -> Nanos {
        item.service(&self.trust).until()
    }

    #[inline]
    pub(crate) fn is_valid(&self, item: &Item<V>) -> bool {
        clock::is_before(self.valid_until(item))
    }

    /// A hit, unless the value is due for a refresh.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn first_look(
        &self,
        key: &str,
        rejects: impl FnOnce(&V) -> bool,
    ) -> Result<Found<V>, Miss> {
        let trust = &*self.trust;
        let found = tier::read_fresh(
            &self.entries,
            key,
            #[cfg_attr(not(debug_assertions), inline(always))]
            move |item: &Item<V>| (item.service(trust), item.value.clone()),
        );
        let ((service, value), latest) = found.ok_or(Miss::Uncounted)?;
        let (until, is_stale) = (service.until(), service.is_stale());
        let miss = if until <= latest && until <= clock::now() {
            Miss::Expired
        } else if rejects(&value) {
            Miss::Rejected
        } else {
            if is_stale {
                self.stale_hits.add(1);
            }
            return Ok(tier::found(value, Source::Cache, is_stale));
        };
        self.false_hits.add(1);
        Err(miss)
    }

    /// For a call that has no loader. It hands a value that is due to the refresher.
    #[inline]
    pub(crate) fn get(&self, key: &str) -> Option<V> {
        match self.first_look(key, |_| false) {
            Ok(found) => Some(found.value),
            Err(Miss::Uncounted) if self.refreshes => self.get_due(key),
            Err(Miss::Uncounted) => {
                self.misses.add(1);
                None
            }
            Err(_) => None,
        }
    }

    #[inline(never)]
    fn get_due(&self, key: &str) -> Option<V> {
        let item = self.entries.get_if_present(key)?;
        if self.is_valid(&item) {
            return Some(item.value);
        }
        self.false_hits.add(1);
        self.false_stale_hits.add(1);
        None
    }

    /// Comes before the read or the load whose value it is to keep.
    pub(crate) fn watch(&self, key: &Key) -> Load<V> {
        Load::watch(&self.entries, key.clone())
    }

    /// For a load that Redis knows nothing of, whose value will last no longer than `until`.
    pub(crate) fn watch_unshared(&self, key: &Key, until: Nanos) -> Load<V> {
        self.unshared_until.fetch_max(until, Relaxed);
        self.watch(key)
    }

    /// While this stays the same, nothing has been written by this process. It stands in for a watch
    /// across a command of the caller's own, whose report would void that.
    pub(crate) fn local_writes(&self) -> u64 {
        self.local_writes.load(SeqCst)
    }

    /// This process has changed the record under its lease, which Redis may not be tracking.
    pub(crate) fn invalidate_leased(&self, key: &str) {
        self.invalidate_reported(Name::Key(key));
    }

    pub(crate) fn stats(&self) -> Stats {
        let (false_hits, false_stale_hits) = (self.false_hits.get(), self.false_stale_hits.get());
        let mut stats = self.entries.stats();
        stats.hits = stats.hits.saturating_sub(false_hits);
        stats.misses += false_hits + self.misses.get();
        stats.stale_hits =
            stats.stale_hits.saturating_sub(false_stale_hits) + self.stale_hits.get();
        stats
    }
}

impl<V: Clone + Send + Sync + 'static> LocalCache for Memory<V> {
    /// A tag's token goes first: a read that still finds it has begun its watch by then.
    fn invalidate_reported(&self, name: Name<&str>) {
        self.tags.iter().for_each(|tags| tags.invalidate(name));
        match name {
            Name::Key(key) => {
                ignoring_panics(|| drop(self.entries.remove(key)));
                self.changes.announce(key);
            }
            Name::Tag(tag) => ignoring_panics(|| _ = self.entries.remove_tagged(tag)),
            Name::TagLog(_) => {}
        }
    }

    fn invalidate_written(&self, name: Name<&str>) {
        self.local_writes.fetch_add(1, SeqCst);
        if let Name::Tag(tag) = name {
            self.invalidate_reported(Name::TagLog(crate::link::tag_log(tag)));
        }
        self.invalidate_reported(name);
    }

    fn invalidate_all(&self) {
        self.local_writes.fetch_add(1, SeqCst);
        self.tags.iter().for_each(Tags::invalidate_all);
        ignoring_panics(|| self.entries.evict_all());
        self.changes.announce_where(|_| true);
    }

    fn interrupt(&self, is_affected: &dyn Fn(Name<&str>) -> bool) {
        let is_affected = |key: &str| is_affected(Name::Key(key));
        self.local_writes.fetch_add(1, SeqCst);
        if clock::is_before(self.unshared_until.load(Relaxed)) {
            ignoring_panics(|| self.entries.retain_keys(|key| !is_affected(key)));
        }
        self.changes.announce_where(is_affected);
    }
}

/// A value whose `Drop` panics must not take the connection's task with it.
fn ignoring_panics(work: impl FnOnce()) {
    drop(catch_unwind(AssertUnwindSafe(work)));
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::clock::NEVER;
    use crate::link::Trust;

    fn memory() -> Memory<u32> {
        let entries = LruCache::builder(10).tags_of(|_, _| ["t"]).build();
        Memory::new(entries, Arc::default(), (false, true))
    }

    fn keep(watch: Load<u32>, until: Nanos) {
        watch.commit_if(Item::new(1, until, Trust::ALWAYS), |_| true);
    }

    #[test]
    fn an_entry_ends_at_its_deadline() {
        let memory = memory();
        keep(memory.watch(&"k".into()), NEVER);
        assert_eq!(memory.get("k"), Some(1));
        keep(memory.watch(&"k".into()), clock::now());
        assert_eq!(memory.get("k"), None);
        assert_eq!((memory.stats().hits, memory.stats().misses), (1, 1));
    }

    #[test]
    fn a_reply_that_was_overtaken_is_not_kept() {
        let invalidations: [fn(&Memory<u32>); 4] = [
            |memory| memory.invalidate_reported(Name::Key("k")),
            |memory| memory.invalidate_written(Name::Key("k")),
            |memory| memory.invalidate_reported(Name::Tag("t")),
            |memory| memory.invalidate_all(),
        ];
        for invalidate in invalidations {
            let memory = memory();
            let watch = memory.watch(&"k".into());
            invalidate(&memory);
            keep(watch, NEVER);
            assert_eq!(memory.get("k"), None);
        }
    }
}
