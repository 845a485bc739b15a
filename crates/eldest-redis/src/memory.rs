//! This process's copies of values, and how long each may be served.
//!
//! An entry is served until the earlier of its own deadline and the end of its trust, which each
//! heartbeat extends. An entry that Redis tracks has the value's deadline. Any other has one within
//! `max_staleness`.
//!
//! Both deadlines are checked here, against one reading of the clock; the engine reads none.

mod watch;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::Duration;

use eldest::{LruCache, Op};

pub(crate) use watch::Watch;
use watch::{Change, Watches};

use crate::clock::{self, Nanos};
use crate::link::{LocalCache, Name, Trust, TrustTable};
use crate::record::Key;
use crate::stats::{Counter, FleetStats};

/// A value, for calls that begin before `until`.
#[derive(Clone)]
pub(crate) struct Expiring<V> {
    pub(crate) value: V,
    pub(crate) until: Nanos,
    pub(crate) trust: Trust,
}

pub(crate) struct Memory<V> {
    entries: LruCache<Key, Expiring<V>>,
    trust: Arc<TrustTable>,
    /// Lets callers that miss the same key share one trip to Redis and the loader. It keeps nothing.
    pub(crate) in_flight: LruCache<Key, Expiring<V>>,
    watches: Watches,
    /// Hits in `entries` that were too old to serve.
    expired_hits: Counter,
}

impl<V: Clone + Send + Sync + 'static> Memory<V> {
    pub(crate) fn new(entries: LruCache<Key, Expiring<V>>, trust: Arc<TrustTable>) -> Self {
        let in_flight = LruCache::builder(1).shards(16);
        Self {
            entries,
            trust,
            in_flight: in_flight.time_to_live(Duration::ZERO).build(),
            watches: Watches::default(),
            expired_hits: Counter::default(),
        }
    }

    #[inline]
    pub(crate) fn get(&self, key: &str) -> Option<V> {
        let entry = self.entries.get_if_present(key)?;
        if clock::is_before(entry.until.min(self.trust.valid_until(entry.trust))) {
            return Some(entry.value);
        }
        self.expired_hits.add(1);
        None
    }

    /// A second look by a caller that has already been counted as a miss.
    pub(crate) fn peek(&self, key: &str) -> Option<Expiring<V>> {
        let mut entry = self.entries.peek(key)?;
        entry.until = entry.until.min(self.trust.valid_until(entry.trust));
        clock::is_before(entry.until).then_some(entry)
    }

    pub(crate) fn watch(&self, key: Key) -> Watch<'_> {
        self.watches.begin(key)
    }

    /// Keeps a value unless it is overtaken, which `is_current` tells from a [`Watch`].
    ///
    /// That runs under the key's lock, and invalidation marks the watches before it takes the lock.
    /// So either the mark is seen here, or the entry is there in time to be removed.
    pub(crate) fn keep(&self, key: &Key, entry: Expiring<V>, is_current: impl FnOnce() -> bool) {
        if clock::is_before(entry.until) {
            let decide = |_: Option<&_>| match is_current() {
                true => Op::Put(entry),
                false => Op::Keep,
            };
            self.entries.compute(key.clone(), decide);
        }
    }

    pub(crate) fn add_stats(&self, stats: &mut FleetStats) {
        let expired_hits = self.expired_hits.get();
        let entries = self.entries.stats();
        stats.memory_size = entries.size;
        stats.memory_max_size = entries.max_size;
        stats.memory_len = entries.len;
        stats.memory_hits = entries.hits.saturating_sub(expired_hits);
        stats.memory_misses = entries.misses + expired_hits;
        stats.shared_loads += self.in_flight.stats().shared_loads;
    }

    /// The in-flight load goes last: one that began in between could still find the entry.
    fn invalidate(&self, key: &str, change: Change) {
        self.watches.mark(key, change);
        ignoring_panics(|| drop(self.entries.remove(key)));
        ignoring_panics(|| drop(self.in_flight.remove(key)));
    }
}

impl<V: Clone + Send + Sync + 'static> LocalCache for Memory<V> {
    fn invalidate_reported(&self, name: Name<&str>) {
        if let Name::Key(key) = name {
            self.invalidate(key, Change::Reported);
        }
    }

    fn invalidate_written(&self, name: Name<&str>) {
        if let Name::Key(key) = name {
            self.invalidate(key, Change::Local);
        }
    }

    fn invalidate_all(&self) {
        self.watches.mark_all();
        ignoring_panics(|| self.entries.evict_all());
        ignoring_panics(|| self.in_flight.evict_all());
    }

    fn interrupt(&self, is_affected: &dyn Fn(Name<&str>) -> bool) {
        for key in self.watches.keys() {
            if is_affected(Name::Key(&key)) {
                self.invalidate(&key, Change::Local);
            }
        }
    }
}

/// A value whose `Drop` panics must not take the connection's task with it.
fn ignoring_panics(work: impl FnOnce()) {
    drop(catch_unwind(AssertUnwindSafe(work)));
}

#[cfg(test)]
mod tests {
    use std::sync::Barrier;

    use super::*;
    use crate::clock::NEVER;

    fn memory() -> Memory<u32> {
        Memory::new(LruCache::new(10), Arc::default())
    }

    fn keep(memory: &Memory<u32>, watch: &Watch<'_>, until: Nanos) {
        memory.keep(
            watch.key(),
            Expiring {
                value: 1,
                until,
                trust: Trust::ALWAYS,
            },
            || !watch.has_changed(),
        );
    }

    #[test]
    fn an_entry_ends_at_its_deadline() {
        let memory = memory();
        let watch = memory.watch("k".into());
        keep(&memory, &watch, NEVER);
        assert_eq!(memory.get("k"), Some(1));
        let until = clock::after(clock::now(), Duration::from_millis(20));
        memory.entries.put(
            "k".into(),
            Expiring {
                value: 1,
                until,
                trust: Trust::ALWAYS,
            },
        );
        std::thread::sleep(clock::until(until));
        assert_eq!(memory.get("k"), None);

        let mut stats = FleetStats::default();
        memory.add_stats(&mut stats);
        assert_eq!((stats.memory_hits, stats.memory_misses), (1, 1));
    }

    const INVALIDATIONS: [fn(&Memory<u32>); 3] = [
        |memory| memory.invalidate_reported(Name::Key("k")),
        |memory| memory.invalidate_written(Name::Key("k")),
        |memory| memory.invalidate_all(),
    ];

    #[test]
    fn a_reply_that_was_overtaken_is_not_kept() {
        for invalidate in INVALIDATIONS {
            let memory = memory();
            let watch = memory.watch("k".into());
            invalidate(&memory);
            keep(&memory, &watch, NEVER);
            assert_eq!(memory.get("k"), None);
        }
    }

    #[test]
    fn a_reply_that_is_overtaken_just_after_its_check_is_removed() {
        for invalidate in INVALIDATIONS {
            let (memory, checked) = (memory(), Barrier::new(2));
            let watch = memory.watch("k".into());
            std::thread::scope(|scope| {
                scope.spawn(|| {
                    checked.wait();
                    invalidate(&memory);
                });
                let (value, until) = (1, NEVER);
                memory.keep(
                    watch.key(),
                    Expiring {
                        value,
                        until,
                        trust: Trust::ALWAYS,
                    },
                    || {
                        checked.wait();
                        // This would spin for ever if the mark came after the removal.
                        while !watch.has_changed() {
                            std::thread::yield_now();
                        }
                        true
                    },
                );
            });
            assert_eq!(memory.get("k"), None);
        }
    }
}
