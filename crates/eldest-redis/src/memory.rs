//! This process's copies of values, and how long each may be served.
//!
//! An entry is served until the earlier of its own deadline and the end of the trust that the last
//! heartbeat bought. An entry that Redis tracks has the value's deadline. Any other has one within
//! `max_staleness`, so while there is no connection, and so no tracked entry, trust has no end.
//!
//! Both deadlines are checked here, against one reading of the clock; the engine reads none.

mod watch;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::time::Duration;

use eldest::{LruCache, Op};

pub(crate) use watch::Watch;
use watch::{Change, Watches};

use crate::clock::{self, NEVER, Nanos};
use crate::link::Copies;
use crate::record::Key;
use crate::stats::{Counter, FleetStats};

/// A value, for calls that begin before `until`.
#[derive(Clone)]
pub(crate) struct Dated<V> {
    pub(crate) value: V,
    pub(crate) until: Nanos,
}

pub(crate) struct Memory<V> {
    entries: LruCache<Key, Dated<V>>,
    /// Stored with `Release` after the entries that it does not cover are gone, and loaded with
    /// `Acquire` before an entry is looked up. So new trust is never applied to an old entry.
    trusted_until: AtomicU64,
    /// Lets callers that miss the same key share one trip to Redis and the loader. It keeps nothing.
    pub(crate) flights: LruCache<Key, Dated<V>>,
    watches: Watches,
    /// Hits in `entries` that were too old to serve.
    outdated: Counter,
}

impl<V: Clone + Send + Sync + 'static> Memory<V> {
    pub(crate) fn new(entries: LruCache<Key, Dated<V>>) -> Self {
        let flights = LruCache::builder(1).shards(16);
        Self {
            entries,
            trusted_until: AtomicU64::new(NEVER),
            flights: flights.time_to_live(Duration::ZERO).build(),
            watches: Watches::default(),
            outdated: Counter::default(),
        }
    }

    #[inline]
    pub(crate) fn get(&self, key: &str) -> Option<V> {
        let trusted_until = self.trusted_until.load(Acquire);
        let entry = self.entries.get_if_present(key)?;
        if clock::is_before(entry.until.min(trusted_until)) {
            return Some(entry.value);
        }
        self.outdated.add(1);
        None
    }

    /// A second look by a caller that has already been counted as a miss.
    pub(crate) fn peek(&self, key: &str) -> Option<Dated<V>> {
        let trusted_until = self.trusted_until.load(Acquire);
        let mut entry = self.entries.peek(key)?;
        entry.until = entry.until.min(trusted_until);
        clock::is_before(entry.until).then_some(entry)
    }

    pub(crate) fn watch(&self, key: Key) -> Watch<'_> {
        self.watches.begin(key)
    }

    /// Keeps a value unless it is overtaken, which `is_current` tells from a [`Watch`].
    ///
    /// That runs under the key's lock, and forgetting marks the watches before it takes the lock.
    /// So either the mark is seen here, or the entry is there in time to be removed.
    pub(crate) fn keep(&self, key: &Key, entry: Dated<V>, is_current: impl FnOnce() -> bool) {
        if clock::is_before(entry.until) {
            let decide = |_: Option<&_>| match is_current() {
                true => Op::Put(entry),
                false => Op::Keep,
            };
            self.entries.compute(key.clone(), decide);
        }
    }

    pub(crate) fn fill_in(&self, stats: &mut FleetStats) {
        let outdated = self.outdated.get();
        let entries = self.entries.stats();
        stats.memory_size = entries.size;
        stats.memory_max_size = entries.max_size;
        stats.memory_len = entries.len;
        stats.memory_hits = entries.hits.saturating_sub(outdated);
        stats.memory_misses = entries.misses + outdated;
        stats.shared_loads += self.flights.stats().shared_loads;
    }

    /// The flight goes last: one that began in between could still find the entry.
    fn forget(&self, key: &str, change: Change) {
        self.watches.mark(key, change);
        despite_panics(|| drop(self.entries.remove(key)));
        despite_panics(|| drop(self.flights.remove(key)));
    }
}

impl<V: Clone + Send + Sync + 'static> Copies for Memory<V> {
    fn forget_invalidated(&self, key: &str) {
        self.forget(key, Change::Reported);
    }

    fn forget_written(&self, key: &str) {
        self.forget(key, Change::Certain);
    }

    fn forget_all(&self) {
        self.watches.mark_all();
        despite_panics(|| self.entries.evict_all());
        despite_panics(|| self.flights.evict_all());
    }

    fn trust_until(&self, moment: Nanos) {
        self.trusted_until.store(moment, Release);
    }
}

/// A value whose `Drop` panics must not take the connection's task with it.
fn despite_panics(work: impl FnOnce()) {
    drop(catch_unwind(AssertUnwindSafe(work)));
}

#[cfg(test)]
mod tests {
    use std::sync::Barrier;

    use super::*;

    fn memory() -> Memory<u32> {
        Memory::new(LruCache::new(10))
    }

    fn keep(memory: &Memory<u32>, watch: &Watch<'_>, until: Nanos) {
        memory.keep(watch.key(), Dated { value: 1, until }, || {
            !watch.has_changed()
        });
    }

    #[test]
    fn an_entry_needs_both_its_own_life_and_trust() {
        let memory = memory();
        let watch = memory.watch("k".into());
        keep(&memory, &watch, NEVER);
        assert_eq!(memory.get("k"), Some(1));
        memory.trust_until(clock::now());
        assert_eq!(memory.get("k"), None);
        assert!(memory.peek("k").is_none());

        memory.trust_until(NEVER);
        let until = clock::after(clock::now(), Duration::from_millis(20));
        memory.entries.put("k".into(), Dated { value: 1, until });
        std::thread::sleep(clock::until(until));
        assert_eq!(memory.get("k"), None);

        let mut stats = FleetStats::default();
        memory.fill_in(&mut stats);
        assert_eq!((stats.memory_hits, stats.memory_misses), (1, 2));
    }

    const WAYS_TO_FORGET: [fn(&Memory<u32>); 3] = [
        |memory| memory.forget_invalidated("k"),
        |memory| memory.forget_written("k"),
        |memory| memory.forget_all(),
    ];

    #[test]
    fn a_reply_that_was_overtaken_is_not_kept() {
        for forget in WAYS_TO_FORGET {
            let memory = memory();
            let watch = memory.watch("k".into());
            forget(&memory);
            keep(&memory, &watch, NEVER);
            assert_eq!(memory.get("k"), None);
        }
    }

    #[test]
    fn a_reply_that_is_overtaken_just_after_its_check_is_removed() {
        for forget in WAYS_TO_FORGET {
            let (memory, checked) = (memory(), Barrier::new(2));
            let watch = memory.watch("k".into());
            std::thread::scope(|scope| {
                scope.spawn(|| {
                    checked.wait();
                    forget(&memory);
                });
                let (value, until) = (1, NEVER);
                memory.keep(watch.key(), Dated { value, until }, || {
                    checked.wait();
                    // This would spin for ever if the mark came after the removal.
                    while !watch.has_changed() {
                        std::thread::yield_now();
                    }
                    true
                });
            });
            assert_eq!(memory.get("k"), None);
        }
    }
}
