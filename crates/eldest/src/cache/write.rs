//! Storing and removing one key, and the notifying and trimming that follow.

use std::hash::{BuildHasher, Hash};
use std::time::Duration;

use equivalent::Equivalent;

use super::LruCache;
use crate::context;
use crate::order::Eviction;
use crate::panics::Panics;
use crate::removal::{Cause, Notice};
use crate::shard::{Event, Slot};
use crate::store::{Incoming, Locked, Place, Written};
use crate::sync::Ordering::Relaxed;
use crate::time::{Lifetime, nanos};

/// Where a value came from that is to be stored only if its key is absent.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Offer {
    Created,
    Put,
    #[cfg_attr(not(feature = "serde"), allow(dead_code))]
    Restored,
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
        let incoming = self.measure(&key, &value, None);
        self.put_measured(key, value, incoming)
    }

    /// Like [`put`](Self::put), with a time to live for this value in place of the cache's own.
    /// It works on any cache. `Duration::MAX` means never.
    pub fn put_with_ttl(&self, key: K, value: V, time_to_live: Duration) -> Option<V> {
        self.become_timed();
        let lifetime = Lifetime {
            live: nanos(time_to_live),
            ..self.hooks().lifetime
        };
        let incoming = self.measure(&key, &value, Some(lifetime));
        self.put_measured(key, value, incoming)
    }

    /// Puts the value and returns `None`, unless the key has one. Then that becomes the newest entry
    /// and is returned, and `value` is reported as [`Cause::Conflict`].
    pub fn put_if_absent(&self, key: K, value: V) -> Option<V> {
        self.offer(self.place_of(&key), (key, value), Offer::Put, None)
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
        let place = self.place_of(key);
        let now = self.now();
        let mut shard = self.store().enter(place.shard, now);
        let found = shard.find_to_write(place.hash, key);
        let notice = found.and_then(|slot| self.take_found(&mut shard, slot));
        drop(shard);

        let mut panics = Panics::default();
        let previous = notice.and_then(|notice| self.report_previous(notice, &mut panics));
        self.clean_up(now, &mut panics);
        panics.finish(previous)
    }

    /// Asks user code for an entry's size and, unless it is given, its lifetime.
    #[inline]
    pub(super) fn measure(&self, key: &K, value: &V, mut lifetime: Option<Lifetime>) -> Incoming {
        let size = self.size_of(key, value);
        if lifetime.is_none() && self.shared.has_lifetimes {
            lifetime = Some(self.lifetime_of(key, value));
        }
        Incoming { size, lifetime }
    }

    #[inline]
    pub(super) fn size_of(&self, key: &K, value: &V) -> u64 {
        let size_of = self.hooks().size_of.as_ref();
        size_of.map_or(1, |size_of| size_of(key, value))
    }

    #[inline]
    pub(super) fn lifetime_of(&self, key: &K, value: &V) -> Lifetime {
        let hooks = self.hooks();
        let own = (hooks.time_to_live_of.as_ref()).and_then(|derive| derive(key, value));
        Lifetime {
            live: own.map_or(hooks.lifetime.live, nanos),
            ..hooks.lifetime
        }
    }

    /// The user code that must run before `Locked::write`: finding the key, and cloning the value
    /// if a listener will be shown it as a replacement.
    #[inline]
    pub(super) fn prepare_write(
        &self,
        shard: &mut Locked<'_, K, V>,
        hash: u32,
        key: &K,
        value: &V,
    ) -> (Option<Slot>, Option<V>) {
        let found = shard.find_to_write(hash, key);
        let is_shown = |slot| self.hooks().entry_removed.is_some() && !shard.is_expired(slot);
        (found, found.is_some_and(is_shown).then(|| value.clone()))
    }

    #[inline]
    fn put_measured(&self, key: K, value: V, incoming: Incoming) -> Option<V> {
        let place = self.place_of(&key);
        let mut shard = self.store().enter(place.shard, self.now());
        let (found, copy) = self.prepare_write(&mut shard, place.hash, &key, &value);
        shard.count(Event::Put);
        let mut written = shard.write(place.hash, found, (key, value), incoming, copy);
        drop(shard);

        let mut panics = Panics::default();
        let previous = written.previous.take();
        let previous = previous.and_then(|notice| self.report_previous(notice, &mut panics));
        self.settle(written, &mut panics);
        panics.finish(previous)
    }

    /// Stores a value unless its key has one. Returns the resident value in that case, and otherwise
    /// a created value or `None`.
    pub(super) fn offer(
        &self,
        place: Place,
        (key, value): (K, V),
        offer: Offer,
        lifetime: Option<Lifetime>,
    ) -> Option<V> {
        let mut panics = Panics::default();
        let measured = panics.attempt(|| (self.measure(&key, &value, lifetime), self.now()));
        let now = measured.map_or(crate::time::UNREAD, |(_, now)| now);

        let mut result = None;
        let mut shard = self.store().enter(place.shard, now);
        if offer == Offer::Created {
            shard.count(Event::Create);
        }
        let vacancy = panics.attempt(|| {
            if let Some(resident) = shard.find_live(place.hash, &key) {
                shard.touch(resident);
                result = Some(shard.value(resident).clone());
                return None;
            }
            let (incoming, _) = measured?;
            let expired = shard.find_to_write(place.hash, &key);
            result = (offer == Offer::Created).then(|| value.clone());
            Some((expired, incoming))
        });

        if let Some((expired, incoming)) = vacancy.flatten() {
            if offer != Offer::Created {
                shard.count(Event::Put);
            }
            let written = shard.write(place.hash, expired, (key, value), incoming, None);
            if offer == Offer::Restored {
                shard.favour(&written);
            }
            drop(shard);
            self.settle(written, &mut panics);
        } else {
            drop(shard);
            let notice = Notice::new((key, value), Cause::Conflict).in_favour_of(result);
            result = self.report_loser(notice, &mut panics);
        }
        panics.finish(result)
    }
}

impl<K, V, S> LruCache<K, V, S> {
    /// Finishes a write, with no lock held.
    // Forced: saves 30 instructions a load.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn settle(&self, written: Written<K, V>, panics: &mut Panics) {
        let (budget, request) = (self.store().budget(), written.eviction());
        if let Some(previous) = written.previous {
            self.dispose(previous, panics);
        }
        let limit = budget.limit();
        if let Some(victim) = written.victim {
            self.dispose(Notice::new(victim, Cause::Evicted), panics);
        }
        if budget.exceeds(limit) {
            self.trim_to_limit(&request, limit, written.size, panics);
        }
        self.clean_up(written.now, panics);
    }

    /// Evicts until the cache is within its limits. That on the size was `limit` when it began.
    /// `added` is how much of the excess can be the caller's doing.
    #[inline(never)]
    pub(super) fn trim_to_limit(
        &self,
        request: &Eviction,
        mut limit: u64,
        mut added: u64,
        panics: &mut Panics,
    ) {
        let (store, budget) = (self.store(), self.store().budget());
        loop {
            let current = budget.limit();
            if current > limit && self.shared.resized_by.load(Relaxed) == context::thread() {
                // Our own listener raised the limit, and Android would go on to the old one.
                self.trim_to(limit, request.now, panics);
                if !budget.has_too_many(current) {
                    return;
                }
            }
            limit = current;
            // The rest of a large shrink is the resizer's work, not a passing put's. An entry too
            // many may be the put's own, unless the cache is off and so took none.
            let is_left_to_resizer = || {
                (added == 0 && store.sweeps.another_thread_is_resizing())
                    && (limit == 0 || !budget.has_too_many(limit))
            };
            if !budget.exceeds(limit) || is_left_to_resizer() {
                return;
            }

            let Some(notice) = store.evict(request) else {
                return;
            };
            added = added.saturating_sub(notice.freed);
            self.dispose(notice, panics);
        }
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
