//! An entry's deadline, and removing expired entries: a few in each ordinary call, or all at once.

use std::hash::{BuildHasher, Hash};
use std::time::Duration;

use equivalent::Equivalent;

use super::LruCache;
use crate::context::Activity;
use crate::panics::Panics;
use crate::removal::{Cause, Removed};
use crate::shard::Slot;
use crate::store::{Expiry, Locked};
use crate::time::{NEVER, Nanos, nanos};

/// The steps of expiry that an ordinary call takes. More than one, so that they outrun the puts.
const STEPS_PER_CALL: usize = 4;

impl<K, V, S> LruCache<K, V, S>
where
    K: Hash + Eq + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher,
{
    /// How long until the key's value expires, by its time to live or its time to idle. It is
    /// `Duration::MAX` for never, and `None` if the key has no value. It does not count as a use.
    pub fn expires_in<Q: Hash + Equivalent<K> + ?Sized>(&self, key: &Q) -> Option<Duration> {
        let hash = self.hash_of(key);
        let shard = self.store().enter(hash, self.now());
        let slot = shard.find_live(hash, key)?;
        Some(match shard.timers().map(|timers| timers.expires_at(slot)) {
            None | Some(NEVER) => Duration::MAX,
            Some(deadline) => Duration::from_nanos(deadline - shard.now()),
        })
    }

    /// Gives the key's value another time to live, from now, and returns whether it has a value.
    /// `Duration::MAX` means never. It works on any cache, and is neither a use nor a write.
    ///
    /// ```
    /// # use std::time::Duration;
    /// let sessions = eldest::LruCache::new(100);
    /// sessions.put("ann", 1);
    /// assert!(sessions.set_ttl("ann", Duration::from_secs(60)));
    /// assert!(sessions.expires_in("ann") <= Some(Duration::from_secs(60)));
    /// ```
    pub fn set_ttl<Q>(&self, key: &Q, time_to_live: Duration) -> bool
    where
        Q: Hash + Equivalent<K> + ?Sized,
    {
        self.become_timed();
        let hash = self.hash_of(key);
        let mut shard = self.store().enter(hash, self.now());
        let found = shard.find_live(hash, key);
        found.inspect(|&slot| shard.set_time_to_live(slot, nanos(time_to_live)));
        found.is_some()
    }

    /// Removes every entry that has expired, and returns how many there were.
    ///
    /// Ordinary calls each remove a few, so only an idle cache needs this. An expired entry is never
    /// returned, but it counts towards `size` and `len` until it is removed.
    pub fn remove_expired(&self) -> usize {
        let mut panics = Panics::default();
        // Enough for all that are there now. It does not chase entries that expire as they are put.
        let steps = self.len() + self.store().shard_count();
        let removed = self.expire(self.now(), steps, &mut panics);
        self.store().release_memory();
        panics.finish(removed)
    }
}

impl<K, V, S> LruCache<K, V, S> {
    /// A call made in response to one expiry leaves the others alone. Otherwise each would set off
    /// more, and one lookup would end up removing them all.
    fn is_reporting_an_expiry(&self) -> bool {
        Activity::Expiring(self.store().address()).is_running()
    }

    /// An ordinary call's share of removing expired entries.
    #[inline]
    pub(super) fn expire_some(&self, now: Nanos, panics: &mut Panics) {
        if self.has_expired_entries(now) && !self.is_reporting_an_expiry() {
            self.expire(now, STEPS_PER_CALL, panics);
        }
    }

    #[inline]
    pub(super) fn has_expired_entries(&self, now: Nanos) -> bool {
        self.store().coordinator.deadlines.least() <= now
    }

    /// Takes out an entry that a call has come upon, unless it has expired and is to be left.
    #[inline]
    pub(super) fn take_found(
        &self,
        shard: &mut Locked<'_, K, V>,
        slot: Slot,
    ) -> Option<Removed<K, V>> {
        let is_left = shard.is_expired(slot) && self.is_reporting_an_expiry();
        (!is_left).then(|| shard.remove(slot, Cause::Removed))
    }

    /// Takes up to `steps` steps of expiry, and returns how many entries they removed.
    #[inline(never)]
    pub(super) fn expire(&self, now: Nanos, steps: usize, panics: &mut Panics) -> usize {
        self.run_deferred(panics);
        let mut count = 0;
        for _ in 0..steps {
            match self.store().expire(now) {
                Expiry::Expired(removed) => {
                    count += 1;
                    self.notify(removed, panics);
                }
                Expiry::Corrected => {}
                Expiry::NoneDue => break,
            }
        }
        count
    }
}
