//! What a call can do to the shard that it has locked.
//!
//! Nothing here runs user code, so nothing can panic between changing a shard and accounting for
//! it. Callers compare keys and clone values first, while a panic would still change nothing.

use std::ops::{Deref, DerefMut};

use super::{Place, Store, capacity};
use crate::coordinator::{Slack, When};
use crate::removal::{Cause, Notice};
use crate::shard::{Shard, Slot, Stamp, Timers};
use crate::sync::MutexGuard;
use crate::time::{Lifetime, NEVER, Nanos};

pub(crate) struct Locked<'a, K, V> {
    pub(super) store: &'a Store<K, V>,
    pub(super) shard: MutexGuard<'a, Shard<K, V>>,
    pub(super) number: usize,
    pub(super) slack: Slack,
    pub(super) now: Nanos,
}

/// What user code had to say about an entry before it is stored.
#[derive(Clone, Copy)]
pub(crate) struct Incoming {
    pub(crate) size: u64,
    pub(crate) lifetime: Option<Lifetime>,
}

/// What is left to do after a write, once the lock is released.
#[must_use]
pub(crate) struct Written<K, V> {
    /// The key's previous value.
    pub(crate) previous: Option<Notice<K, V>>,
    /// An entry that was evicted on the spot.
    pub(crate) victim: Option<(K, V)>,
    /// Where to look first for further victims.
    pub(crate) nearby: Option<usize>,
    pub(crate) size: u64,
    pub(crate) slack: Slack,
    pub(crate) now: Nanos,
}

impl<K, V> Deref for Locked<'_, K, V> {
    type Target = Shard<K, V>;

    #[inline(always)]
    fn deref(&self) -> &Shard<K, V> {
        &self.shard
    }
}

impl<K, V> DerefMut for Locked<'_, K, V> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut Shard<K, V> {
        &mut self.shard
    }
}

impl<K, V> Locked<'_, K, V> {
    /// Counts a hit or a miss, and on a hit records the use.
    #[inline(always)]
    pub(crate) fn count_lookup(&mut self, found: Option<Slot>) {
        match found {
            Some(slot) => {
                self.hits += 1;
                self.touch(slot);
            }
            None => self.misses += 1,
        }
    }

    /// Records a use of a live entry. Its time to idle restarts whatever the slack.
    #[inline(always)]
    pub(crate) fn touch(&mut self, slot: Slot) {
        if let Some(timers) = &mut self.shard.timers
            && self.store.time_to_idle != NEVER
        {
            timers.touch(slot, self.store.time_to_idle);
        }
        if self.store.use_reorders && !self.is_young(slot) {
            let stamp = self.next_stamp();
            self.make_newest(slot, stamp);
        }
    }

    #[inline(always)]
    fn is_young(&self, slot: Slot) -> bool {
        self.slack != Slack::NONE
            && self.store.coordinator.latest_stamp() - self.entry(slot).stamp() < self.slack.young()
    }

    #[inline(always)]
    fn next_stamp(&mut self) -> Stamp {
        let coordinator = &self.store.coordinator;
        if self.slack == Slack::NONE {
            return coordinator.tick(1);
        }
        self.unpaid_ticks += 1;
        if u64::from(self.unpaid_ticks) < self.slack.batch(self.store.shard_bits) {
            coordinator.latest_stamp()
        } else {
            coordinator.tick(std::mem::take(&mut self.unpaid_ticks).into())
        }
    }

    /// Stores an entry. `found` is from `find_to_write`, and `copy` is a clone of the value for the
    /// notice of a replacement.
    #[inline(always)]
    pub(crate) fn write(
        &mut self,
        hash: u32,
        found: Option<Slot>,
        (key, value): (K, V),
        incoming: Incoming,
        copy: Option<V>,
    ) -> Written<K, V> {
        let store = self.store;
        let shard = self.number;
        store.sweeps.note_put(Place { shard, hash });
        let rejected = store.reject_oversized && incoming.size > store.coordinator.max_size();
        let mut written = Written {
            previous: None,
            victim: None,
            nearby: None,
            size: incoming.size,
            slack: self.slack,
            now: self.now,
        };
        if let Some(slot) = found {
            if !rejected && !self.is_expired(slot) {
                let old = self.overwrite(slot, value, incoming);
                written.previous =
                    Some(Notice::new((key, old), Cause::Replaced).in_favour_of(copy));
                written.nearby = Some(shard);
                return written;
            }
            written.previous = Some(self.remove(slot, Cause::Replaced).in_favour_of(copy));
        } else {
            // There is a copy only if there is an entry to replace.
            std::mem::forget(copy);
        }
        if rejected {
            self.evictions += 1;
            written.victim = Some((key, value));
        } else {
            written.victim = self.insert(hash, (key, value), incoming);
            written.nearby = written.victim.is_some().then_some(shard);
        }
        written
    }

    #[inline]
    fn overwrite(&mut self, slot: Slot, value: V, incoming: Incoming) -> V {
        let coordinator = &self.store.coordinator;
        coordinator.swap_entry(incoming.size, self.size(slot), When::Always);
        let old = self.replace(slot, value, incoming.size);
        self.touch(slot);
        self.start_timers(slot, incoming.lifetime);
        old
    }

    /// Adds an entry, and returns the shard's head if that could be evicted to make room.
    #[inline(always)]
    fn insert(&mut self, hash: u32, entry: (K, V), incoming: Incoming) -> Option<(K, V)> {
        let victim = self.evict_head_for(incoming);
        if self.is_full() {
            self.make_room();
        }
        let stamp = self.next_stamp();
        let slot = self.push(hash, entry, incoming.size, stamp);
        self.start_timers(slot, incoming.lifetime);
        if victim.is_none() {
            let coordinator = &self.store.coordinator;
            // Before the size grows, so that whoever sees an excess can also find a victim.
            if !self.listed {
                self.listed = true;
                coordinator.heads.lock().publish(self.number, stamp);
            }
            coordinator.add_entry(incoming.size);
        }
        victim
    }

    #[cold]
    fn make_room(&mut self) {
        let share = self.store.share_of(self.store.coordinator.len_when_full());
        let capacity = capacity::grown(self.capacity(), share);
        self.grow(capacity);
    }

    #[inline(always)]
    fn start_timers(&mut self, slot: Slot, lifetime: Option<Lifetime>) {
        let Some(lifetime) = lifetime else { return };
        let (now, capacity) = (self.now, self.capacity());
        let timers = (self.shard.timers).get_or_insert_with(|| Box::new(Timers::new(now)));
        timers.start(slot, lifetime, capacity);
        if timers.earliest() < timers.published {
            self.publish_earliest_deadline();
        }
    }

    /// Takes an entry out, for `cause` unless it turns out to have expired.
    #[inline]
    pub(crate) fn remove(&mut self, slot: Slot, cause: Cause) -> Notice<K, V> {
        self.store
            .coordinator
            .remove_entry(self.size(slot), When::Always);
        self.take_accounted(slot, cause)
    }

    /// The same, for an entry that the coordinator no longer counts.
    #[inline(always)]
    pub(crate) fn take_accounted(&mut self, slot: Slot, mut cause: Cause) -> Notice<K, V> {
        if self.is_expired(slot) {
            cause = Cause::Expired;
            self.expirations += 1;
        } else if cause == Cause::Evicted {
            self.evictions += 1;
        }
        let freed = self.size(slot);
        let mut notice = Notice::new(self.take(slot), cause);
        notice.freed = freed;
        notice
    }
}
