//! The shards behind their locks, kept in step with their orders and the coordinator. It runs no
//! callback.
//!
//! Lock order: shards in ascending order, then any one of the coordinator's or `Sweeps`' locks
//! (the budget's inside the heads'). Only `lock_all` holds more than one shard.

mod capacity;
mod evict;
mod locked;
mod pinning;
mod sweeps;
mod unlocked;
mod writing;

use crossbeam_utils::CachePadded;
use equivalent::Equivalent;

pub(crate) use evict::Expiry;
pub(crate) use locked::Locked;
pub(crate) use sweeps::{Kind, Sweep};
pub(crate) use unlocked::Counting;
pub(crate) use writing::{Incoming, Written};

use crate::context::{self, Activity};
use crate::coordinator::{Budget, Coordinator, Limits, Slack};
use crate::order::{Order, Scheme};
use crate::shard::{Entries, Gallery, Shard, Slot};
use crate::sync::{Mutex, MutexGuard, lock_noting_wait};
use crate::time::{Glance, Nanos, UNREAD, system_now};
use sweeps::Sweeps;

/// Where a key belongs.
#[derive(Clone, Copy)]
pub(crate) struct Place {
    pub(crate) shard: usize,
    /// The part of the hash that the shard uses, independent of the part that chose the shard.
    pub(crate) hash: u32,
}

pub(crate) struct Settings {
    pub(crate) limits: Limits,
    /// A power of two.
    pub(crate) shards: usize,
    pub(crate) scheme: Scheme,
    pub(crate) time_to_idle: Nanos,
    /// How many lookups may go without a lock at one time. Zero if every hit has work to do.
    pub(crate) unlocked_readers: usize,
}

/// What one lock guards. The order comes first: see the layout of `Shard`.
#[repr(C)]
struct Ordered<K, V> {
    order: Order,
    shard: Shard<K, V>,
}

type PaddedShard<K, V> = CachePadded<Mutex<Ordered<K, V>>>;

pub(crate) struct Store<K, V> {
    shards: Box<[PaddedShard<K, V>]>,
    gallery: Option<Gallery<(K, V)>>,
    pub(crate) coordinator: Coordinator,
    pub(crate) sweeps: Sweeps,
    scheme: Scheme,
    time_to_idle: Nanos,
}

impl<K, V> Store<K, V> {
    pub(crate) fn new(settings: &Settings) -> Self {
        let &Settings {
            limits,
            shards,
            scheme,
            time_to_idle,
            unlocked_readers,
        } = settings;
        let (gallery, entries) = if unlocked_readers == 0 {
            (None, (0..shards).map(|_| Entries::new()).collect())
        } else {
            let (gallery, entries) = Gallery::new(shards, unlocked_readers);
            (Some(gallery), entries)
        };
        let new_shard = |entries| {
            let (order, shard) = (Order::new(scheme), Shard::new(limits.sized, entries));
            Mutex::new(Ordered { order, shard }).into()
        };
        Self {
            shards: entries.into_iter().map(new_shard).collect(),
            gallery,
            coordinator: Coordinator::new(limits, shards, scheme.has_slack()),
            sweeps: Sweeps::new(),
            scheme,
            time_to_idle,
        }
    }

    #[inline]
    pub(crate) fn budget(&self) -> &Budget {
        &self.coordinator.budget
    }

    #[inline]
    pub(crate) fn shard_count(&self) -> usize {
        self.shards.len()
    }

    #[inline]
    pub(crate) fn place(&self, hash: u64) -> Place {
        // A folded multiplication by 2^64 over the golden ratio. Both halves of the result are
        // well spread even if the user's hasher returns an integer key as it is.
        let product = u128::from(hash) * 0x9e37_79b9_7f4a_7c15;
        let mixed = (product >> 64) as u64 ^ product as u64;
        Place {
            shard: mixed as usize & (self.shards.len() - 1),
            hash: (mixed >> 32) as u32,
        }
    }

    /// Tells this cache from others in a thread's `context`.
    #[inline]
    pub(crate) fn address(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }

    #[inline]
    pub(crate) fn refuse_reentry(&self) {
        context::refuse_reentry(self.address());
    }

    /// Runs a user's closure while the caller holds locks, refusing its calls to this cache.
    pub(crate) fn run_under_lock<R>(&self, closure: impl FnOnce() -> R) -> R {
        Activity::Locking(self.address()).run(closure)
    }

    pub(crate) fn is_running_under_lock(&self) -> bool {
        Activity::Locking(self.address()).is_running()
    }

    /// Locks a shard for a call on one of its keys, with slack if threads have been contending.
    #[inline]
    pub(crate) fn enter(&self, number: usize, now: Nanos) -> Locked<'_, K, V> {
        self.refuse_reentry();
        let mut guard = lock_noting_wait(&self.shards[number], |held| held.order.note_wait());
        let slack = guard.order.begin_call(&self.coordinator);
        self.locked(number, guard, slack, now)
    }

    /// Enters a key's shard and finds its slot, live or not. The shard's time is then exact enough
    /// to judge that entry by.
    // Forced: saves 35 to 50 instructions a locked lookup.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn find<Q: Equivalent<K> + ?Sized>(
        &self,
        place: Place,
        key: &Q,
        glance: Glance,
    ) -> (Locked<'_, K, V>, Option<Slot>) {
        let mut shard = self.enter(place.shard, glance.now);
        let found = shard.find(place.hash, key);
        if glance.horizon > glance.now
            && found.is_some_and(|slot| shard.fresh_until(slot) <= glance.horizon)
        {
            // Only the system's clock is ever rough, and that is not user code.
            shard.now = shard.advance_time(system_now());
        }
        (shard, found)
    }

    /// Locks a shard for any other work, which is exact.
    #[inline]
    pub(crate) fn lock(&self, number: usize, now: Nanos) -> Locked<'_, K, V> {
        self.refuse_reentry();
        self.locked(number, self.shards[number].lock(), Slack::NONE, now)
    }

    /// Locks each shard in turn, as the iterator reaches it.
    pub(crate) fn lock_each(&self, now: Nanos) -> impl Iterator<Item = Locked<'_, K, V>> {
        (0..self.shards.len()).map(move |number| self.lock(number, now))
    }

    pub(crate) fn lock_all(&self, now: Nanos) -> Vec<Locked<'_, K, V>> {
        self.lock_each(now).collect()
    }

    #[inline]
    fn locked<'a>(
        &'a self,
        number: usize,
        mut guard: MutexGuard<'a, Ordered<K, V>>,
        slack: Slack,
        now: Nanos,
    ) -> Locked<'a, K, V> {
        Locked {
            now: guard.shard.advance_time(now),
            store: self,
            guard,
            number,
            slack,
        }
    }

    pub(crate) fn detach_all_loads(&self) {
        (self.lock_each(UNREAD)).for_each(|mut shard| shard.detach_all_loads());
    }

    /// Gives back the memory of shards that have far more slots than entries.
    pub(crate) fn release_memory(&self) {
        (self.lock_each(UNREAD)).for_each(|mut shard| shard.release_memory());
    }

    #[cfg(test)]
    pub(crate) fn is_locked(&self) -> bool {
        self.shards.iter().any(|shard| shard.try_lock().is_none())
    }

    fn share_of(&self, len: u64) -> capacity::Share {
        capacity::Share {
            mean: usize::try_from(len >> self.coordinator.shard_bits).unwrap_or(usize::MAX),
            deviations: self.scheme.deviations(),
        }
    }
}
