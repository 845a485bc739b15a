//! Storing and removing one key, and the notifying and trimming that follow.

use std::hash::{BuildHasher, Hash};
use std::time::Duration;

use equivalent::Equivalent;

use super::LruCache;
use crate::panics::Panics;
use crate::removal::{Cause, Removed};
use crate::shard::{Event, KeyHash, Slot};
use crate::store::{Annotations, Incoming, Locked, ToFree, Written};
use crate::time::{Lifetime, Nanos, nanos};

/// Where a value came from that is to be stored only if its key is absent.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Origin {
    Created,
    Put,
}

impl<K, V, S> LruCache<K, V, S>
where
    K: Hash + Eq + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher,
{
    /// Stores a value as the newest entry and returns the key's previous value. Reports that one as
    /// [`Cause::Replaced`], then evicts until the cache is within its limit.
    #[inline]
    pub fn put(&self, key: K, value: V) -> Option<V> {
        self.put_for(key, value, None, || ())
    }

    /// Like [`put`](Self::put), with a time to live for this value in place of the cache's own.
    /// It works on any cache. `Duration::MAX` means never.
    pub fn put_with_ttl(&self, key: K, value: V, time_to_live: Duration) -> Option<V> {
        self.become_timed();
        self.put_for(key, value, Some(nanos(time_to_live)), || ())
    }

    /// Puts the value and returns `None`, unless the key has one. Then that becomes the newest entry
    /// and is returned, and `value` is reported as [`Cause::Conflict`].
    pub fn put_if_absent(&self, key: K, value: V) -> Option<V> {
        self.write_if_absent(self.hash_of(&key), (key, value), Origin::Put, None)
    }

    /// Puts each pair in turn, so the last is the newest.
    pub fn extend(&self, entries: impl IntoIterator<Item = (K, V)>) {
        for (key, value) in entries {
            self.put(key, value);
        }
    }

    /// Removes the key's value and returns it, after reporting it as [`Cause::Removed`].
    ///
    /// A load of the key that is under way will not be stored, even if the key was absent.
    pub fn remove<Q: Hash + Equivalent<K> + ?Sized>(&self, key: &Q) -> Option<V> {
        self.remove_and(key, || ())
    }

    #[inline]
    pub(super) fn remove_and<Q>(&self, key: &Q, under_lock: impl FnOnce()) -> Option<V>
    where
        Q: Hash + Equivalent<K> + ?Sized,
    {
        let hash = self.hash_of(key);
        let now = self.now();
        let mut shard = self.store().enter(hash, now);
        let found = shard.find_to_write(hash, key);
        under_lock();
        if found.is_none() {
            shard.note_miss(hash);
        }
        let removed = found.and_then(|slot| self.take_found(&mut shard, slot));
        drop(shard);

        let mut panics = Panics::default();
        let previous = removed.and_then(|removed| self.report_previous(removed, &mut panics));
        self.expire_some(now, &mut panics);
        panics.finish(previous)
    }

    /// Asks user code all that it has to say of an entry, but for a time to live that is given.
    #[inline]
    pub(super) fn measure(&self, key: &K, value: &V, time_to_live: Option<Nanos>) -> Incoming {
        let size = self.size_of(key, value);
        let (time_to_live, annotations) = match self.hooks().asks_more_than_size {
            true => self.ask_lifetime_and_tags(key, value, time_to_live),
            false => (time_to_live.unwrap_or(self.store().lifetime.live), None),
        };
        Incoming {
            size,
            time_to_live,
            annotations,
        }
    }

    /// A value whose tags are refused could not be removed by them, so it gets no time to live.
    #[inline(never)]
    fn ask_lifetime_and_tags(
        &self,
        key: &K,
        value: &V,
        time_to_live: Option<Nanos>,
    ) -> (Nanos, Option<Box<Annotations>>) {
        let live = time_to_live.unwrap_or_else(|| self.time_to_live_of(key, value));
        if self.hooks().refresh_after_of.is_none() && self.hooks().tagging.is_none() {
            return (live, None);
        }
        let refresh_after = self.refresh_after_of(key, value);
        let tags = self.tags_of(key, value);
        let live = if tags.is_some() {
            live
        } else {
            self.become_timed();
            0
        };
        let annotations = Annotations {
            refresh_after,
            tags,
        };
        (live, Some(Box::new(annotations)))
    }

    pub(super) fn refresh_after_of(&self, key: &K, value: &V) -> Nanos {
        let own = (self.hooks().refresh_after_of.as_ref()).and_then(|derive| derive(key, value));
        own.map_or(self.store().lifetime.refresh, nanos)
    }

    #[inline]
    pub(super) fn size_of(&self, key: &K, value: &V) -> u64 {
        let size_of = self.hooks().size_of.as_ref();
        size_of.map_or(1, |size_of| size_of(key, value))
    }

    #[inline]
    pub(super) fn time_to_live_of(&self, key: &K, value: &V) -> Nanos {
        let own = (self.hooks().time_to_live_of.as_ref()).and_then(|derive| derive(key, value));
        own.map_or(self.store().lifetime.live, nanos)
    }

    /// The user code that must run before `Locked::write`: finding the key, and cloning the value
    /// if a listener will be shown it as a replacement.
    #[inline]
    pub(super) fn prepare_write(
        &self,
        shard: &mut Locked<'_, K, V>,
        hash: KeyHash,
        key: &K,
        value: &V,
    ) -> (Option<Slot>, Option<V>) {
        let found = shard.find_to_write(hash, key);
        let is_shown = |slot| self.hooks().entry_removed.is_some() && !shard.is_expired(slot);
        (found, found.is_some_and(is_shown).then(|| value.clone()))
    }

    /// Out of line, so that it does not weigh on the caller's `get`.
    #[inline(never)]
    pub(super) fn put_for(
        &self,
        key: K,
        value: V,
        time_to_live: Option<Nanos>,
        under_lock: impl FnOnce(),
    ) -> Option<V> {
        let incoming = self.measure(&key, &value, time_to_live);
        let hash = self.hash_of(&key);
        let mut shard = self.store().enter(hash, self.now());
        let (found, copy) = self.prepare_write(&mut shard, hash, &key, &value);
        under_lock();
        shard.count(Event::Put);
        let mut written = shard.write(hash, found, (key, value), incoming, copy);
        drop(shard);

        let mut panics = Panics::default();
        let previous = written.previous.take();
        let previous = previous.and_then(|removed| self.report_previous(removed, &mut panics));
        self.finish_write(written, &mut panics);
        panics.finish(previous)
    }

    /// Stores a value unless its key has one. Returns the resident value in that case, and otherwise
    /// a created value or `None`. Only a saved entry has a `lifetime`.
    pub(super) fn write_if_absent(
        &self,
        hash: KeyHash,
        (key, value): (K, V),
        origin: Origin,
        lifetime: Option<Lifetime>,
    ) -> Option<V> {
        let mut panics = Panics::default();
        let measured = panics.attempt(|| {
            (
                self.measure(&key, &value, lifetime.map(|saved| saved.live)),
                self.now(),
            )
        });
        let now = measured
            .as_ref()
            .map_or(crate::time::UNREAD, |(_, now)| *now);

        let mut result = None;
        let mut shard = self.store().enter(hash, now);
        if origin == Origin::Created {
            shard.count(Event::Create);
        }
        let vacancy = panics.attempt(|| {
            if let Some(resident) = shard.find_live(hash, &key) {
                shard.touch(resident);
                result = Some(shard.value(resident).clone());
                return None;
            }
            let (incoming, _) = measured?;
            let expired = shard.find_to_write(hash, &key);
            result = (origin == Origin::Created).then(|| value.clone());
            Some((expired, incoming))
        });

        if let Some((expired, incoming)) = vacancy.flatten() {
            if origin != Origin::Created {
                shard.count(Event::Put);
            }
            let lifetime = lifetime.filter(|_| incoming.time_to_live > 0);
            let written = shard.write(hash, expired, (key, value), incoming, None);
            if let Some(lifetime) = lifetime {
                shard.restore(&written, lifetime);
            }
            drop(shard);
            self.finish_write(written, &mut panics);
        } else {
            drop(shard);
            let removed = Removed::new((key, value), Cause::Conflict).replaced_by(result);
            result = self.report_loser(removed, &mut panics);
        }
        panics.finish(result)
    }
}

impl<K, V, S> LruCache<K, V, S> {
    /// Finishes a write, with no lock held: reports what it removed, and evicts for what it added.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn finish_write(&self, written: Written<K, V>, panics: &mut Panics) {
        let budget = self.store().budget();
        if let Some(previous) = written.previous {
            self.notify(previous, panics);
        }
        let limit = budget.limit();
        if let Some(victim) = written.victim
            && self.has_removal_code()
        {
            self.notify(Removed::new(victim, Cause::Evicted), panics);
        }
        if (written.to_free != ToFree::Nothing || self.has_removal_code()) && budget.exceeds(limit)
        {
            self.trim_to_limit(&{ written.eviction }, limit, written.to_free, panics);
        }
        if written.has_grown {
            self.store().split_long_shards();
        }
        self.expire_some(written.eviction.now, panics);
    }
}

impl<K, V, S> Extend<(K, V)> for LruCache<K, V, S>
where
    K: Hash + Eq + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher,
{
    fn extend<I: IntoIterator<Item = (K, V)>>(&mut self, entries: I) {
        Self::extend(self, entries);
    }
}
