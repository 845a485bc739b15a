//! Looking up one key.

use std::borrow::Borrow;
use std::hash::{BuildHasher, Hash};

use equivalent::Equivalent;

use super::LruCache;
use super::write::Offer;
use crate::panics::Panics;
use crate::shard::{Seen, Slot};
use crate::store::{Counting, Locked, Place};
use crate::time::{Glance, Nanos, UNREAD};

impl<K, V, S> LruCache<K, V, S>
where
    K: Hash + Eq + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher,
{
    /// Returns the key's value and makes it the newest entry. On a miss, returns what
    /// [`create`](crate::Builder::create) makes, if the cache has one.
    ///
    /// A created value is stored, and returned even if it is evicted at once. If another call
    /// stored a value for the key meanwhile, that one stays and is returned instead.
    ///
    /// The key may be borrowed: a `&str` finds `String` and `Arc<str>` keys. It is converted only
    /// when `create` runs.
    #[inline]
    pub fn get<Q>(&self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned + ?Sized,
        Q::Owned: Into<K>,
    {
        let place = self.place_of(key);
        let found = self.look_up(place, key);
        if found.is_some() || self.hooks().create.is_none() {
            return found;
        }
        self.create(place, key.to_owned().into())
    }

    /// Like [`get`](Self::get), but never creates, and so takes any form of the key.
    #[inline]
    pub fn get_if_present<Q: Hash + Equivalent<K> + ?Sized>(&self, key: &Q) -> Option<V> {
        self.look_up(self.place_of(key), key)
    }

    /// Returns the key's value without changing the order, a counter or the time to idle.
    pub fn peek<Q: Hash + Equivalent<K> + ?Sized>(&self, key: &Q) -> Option<V> {
        self.peek_with(key, V::clone)
    }

    /// Whether the key has a value. Like [`peek`](Self::peek), it changes nothing.
    pub fn contains_key<Q: Hash + Equivalent<K> + ?Sized>(&self, key: &Q) -> bool {
        self.peek_with(key, |_| ()).is_some()
    }

    fn peek_with<Q, R>(&self, key: &Q, read: impl Fn(&V) -> R) -> Option<R>
    where
        Q: Hash + Equivalent<K> + ?Sized,
    {
        let place = self.place_of(key);
        let (seen, glance) = self.look_up_unlocked(place, key, Counting::Nothing, &read);
        if let Some(seen) = seen {
            return seen.into_option();
        }
        let (shard, found) = self.store().find(place, key, glance);
        let slot = found.filter(|&slot| !shard.is_expired(slot))?;
        Some(read(shard.value(slot)))
    }

    // Forced: saves 20 to 55 instructions a hit.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn look_up<Q: Equivalent<K> + ?Sized>(&self, place: Place, key: &Q) -> Option<V> {
        if self.store().has_gallery() {
            return match self.look_up_unlocked(place, key, Counting::HitsAndMisses, V::clone) {
                (Some(seen), _) => seen.into_option(),
                (None, glance) => self.look_up_at(place, key, glance),
            };
        }
        if !self.is_timed() {
            let (mut shard, found) = self.store().find(place, key, Glance::UNREAD);
            if shard.timers().is_none() {
                shard.count_lookup(found);
                return found.map(|slot| shard.value(slot).clone());
            }
        }
        self.look_up_at(place, key, self.glance())
    }

    #[inline(never)]
    fn look_up_at<Q>(&self, place: Place, key: &Q, glance: Glance) -> Option<V>
    where
        Q: Equivalent<K> + ?Sized,
    {
        self.look_up_locked(place, key, glance, V::clone)
    }

    /// What can be told without the lock, if anything, and the time at which to try with it.
    // Forced: saves 30 instructions an unlocked hit.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn look_up_unlocked<Q: Equivalent<K> + ?Sized, R>(
        &self,
        place: Place,
        key: &Q,
        counting: Counting,
        read: impl FnOnce(&V) -> R,
    ) -> (Option<Seen<R>>, Glance) {
        let (mut glance, mut horizon) = (Glance::UNREAD, UNREAD);
        if self.is_timed() {
            glance = self.glance();
            // The locked way also does a call's share of removing them.
            if self.has_expired_entries(glance.now) {
                return (None, glance);
            }
            let clock = self.hooks().clock.as_ref();
            horizon = clock.map_or(glance.horizon, |clock| clock.latest().max(glance.horizon));
        }
        let seen = (self.store()).find_unlocked((place, key), horizon, counting, read);
        (seen, glance)
    }

    /// Whether a lookup that has `found` this has nothing to remove or refresh.
    #[inline]
    pub(super) fn is_uneventful(
        &self,
        shard: &Locked<'_, K, V>,
        found: Option<Slot>,
        now: Nanos,
    ) -> bool {
        found.is_none_or(|slot| shard.is_fresh(slot)) && !self.has_expired_entries(now)
    }

    /// A hit or a miss, with all that time may add to it.
    #[inline]
    pub(super) fn look_up_locked<Q: Equivalent<K> + ?Sized, R>(
        &self,
        place: Place,
        key: &Q,
        glance: Glance,
        read: impl FnOnce(&V) -> R,
    ) -> Option<R> {
        let (mut shard, found) = self.store().find(place, key, glance);
        if self.is_uneventful(&shard, found, glance.now) {
            shard.count_lookup(found);
            shard.invite_readers(found);
            return found.map(|slot| read(shard.value(slot)));
        }
        self.finish_lookup((shard, found), place, glance, read)
    }

    #[inline(never)]
    fn finish_lookup<R>(
        &self,
        (shard, found): (Locked<'_, K, V>, Option<Slot>),
        place: Place,
        glance: Glance,
        read: impl FnOnce(&V) -> R,
    ) -> Option<R> {
        // Declared before the lock, so that a panic drops them after it.
        let (mut value, mut refresh, mut expired) = (None, None, None);
        let mut shard = shard;
        let live = found.filter(|&slot| !shard.is_expired(slot));
        shard.count_lookup(live);
        if let Some(slot) = live {
            value = Some(read(shard.value(slot)));
            refresh = self.claim_for_refresher(&mut shard, place, slot);
        } else if let Some(slot) = found {
            expired = self.take_found(&mut shard, slot);
        }
        drop(shard);

        let mut panics = Panics::default();
        if let Some(notice) = expired {
            self.dispose(notice, &mut panics);
        }
        if let Some(refresh) = refresh {
            self.hand_off(refresh, &mut panics);
        }
        self.clean_up(glance.now, &mut panics);
        panics.finish(value)
    }

    #[inline(never)]
    fn create(&self, place: Place, key: K) -> Option<V> {
        let value = self.hooks().create.as_ref()?(self, &key)?;
        self.offer(place, (key, value), Offer::Created, None)
    }
}
