//! The shards behind their locks, kept in step with the coordinator. It runs no callback.
//!
//! Lock order: shards in ascending order, then any one of the coordinator's or `Sweeps`' locks
//! (the size's inside the heads'). Only `lock_all` holds more than one shard.

mod capacity;
mod evict;
mod locked;
mod sweeps;

use crossbeam_utils::CachePadded;

pub(crate) use evict::{Eviction, Expiry};
pub(crate) use locked::{Incoming, Locked, Written};
pub(crate) use sweeps::{Kind, Sweep};

use crate::context::{self, Activity};
use crate::coordinator::{Coordinator, GRANT, Recency, Slack};
use crate::shard::Shard;
use crate::sync::{Mutex, MutexGuard, lock_noting_wait};
use crate::time::Nanos;
use sweeps::Sweeps;

/// Where a key belongs.
#[derive(Clone, Copy)]
pub(crate) struct Place {
    pub(crate) shard: usize,
    /// The part of the hash that the shard uses, independent of the part that chose the shard.
    pub(crate) hash: u32,
}

pub(crate) struct Settings {
    pub(crate) max_size: u64,
    /// A power of two.
    pub(crate) shards: usize,
    pub(crate) recency: Recency,
    pub(crate) sized: bool,
    pub(crate) reject_oversized: bool,
    pub(crate) time_to_idle: Nanos,
}

type PaddedShard<K, V> = CachePadded<Mutex<Shard<K, V>>>;

pub(crate) struct Store<K, V> {
    shards: Box<[PaddedShard<K, V>]>,
    pub(crate) coordinator: Coordinator,
    pub(crate) sweeps: Sweeps,
    shard_bits: u32,
    /// What each call takes from its shard's grant: nothing, under `Recency::Relaxed`.
    grant_per_call: u16,
    use_reorders: bool,
    reject_oversized: bool,
    time_to_idle: Nanos,
}

impl<K, V> Store<K, V> {
    pub(crate) fn new(settings: &Settings) -> Self {
        let &Settings {
            shards,
            recency,
            sized,
            ..
        } = settings;
        let relaxed = recency == Recency::Relaxed;
        let new_shard = |_| Mutex::new(Shard::new(sized, relaxed.into())).into();
        Self {
            shards: (0..shards).map(new_shard).collect(),
            coordinator: Coordinator::new(settings.max_size, shards, recency, sized),
            sweeps: Sweeps::new(),
            shard_bits: shards.ilog2(),
            grant_per_call: (!relaxed).into(),
            use_reorders: recency != Recency::Insertion,
            reject_oversized: settings.reject_oversized,
            time_to_idle: settings.time_to_idle,
        }
    }

    #[inline(always)]
    pub(crate) fn shard_count(&self) -> usize {
        self.shards.len()
    }

    #[inline(always)]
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

    #[inline(always)]
    pub(crate) fn refuse_reentry(&self) {
        context::refuse_reentry(std::ptr::from_ref(self).addr());
    }

    /// Runs a user's closure while the caller holds locks, refusing its calls to this cache.
    pub(crate) fn run_under_lock<R>(&self, closure: impl FnOnce() -> R) -> R {
        Activity::Locking(std::ptr::from_ref(self).addr()).run(closure)
    }

    pub(crate) fn is_running_under_lock(&self) -> bool {
        Activity::Locking(std::ptr::from_ref(self).addr()).is_running()
    }

    /// Locks a shard for a call on one of its keys, with slack if threads have been contending.
    #[inline(always)]
    pub(crate) fn enter(&self, number: usize, now: Nanos) -> Locked<'_, K, V> {
        self.refuse_reentry();
        let mut shard = lock_noting_wait(&self.shards[number], |shard| shard.grant = GRANT);
        let mut slack = Slack::NONE;
        if shard.grant > 0 {
            shard.grant -= self.grant_per_call;
            slack = self.coordinator.slack();
        }
        self.locked(number, shard, slack, now)
    }

    /// Locks a shard for any other work, which is exact.
    #[inline(always)]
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

    #[inline(always)]
    fn locked<'a>(
        &'a self,
        number: usize,
        mut shard: MutexGuard<'a, Shard<K, V>>,
        slack: Slack,
        now: Nanos,
    ) -> Locked<'a, K, V> {
        let now = shard
            .timers
            .as_mut()
            .map_or(now, |timers| timers.advance(now));
        Locked {
            store: self,
            shard,
            number,
            slack,
            now,
        }
    }

    pub(crate) fn detach_all_loads(&self) {
        for mut shard in self.lock_each(crate::time::UNREAD) {
            if let Some(claims) = &mut shard.claims {
                claims.detach_all_loads();
            }
        }
    }

    /// Gives back the memory of shards that have far more slots than entries.
    pub(crate) fn release_memory(&self) {
        let share = self.share_of(self.coordinator.len());
        for mut shard in self.lock_each(crate::time::UNREAD) {
            if let Some(smaller) = capacity::shrunk(shard.capacity(), shard.len(), share) {
                shard.shrink(smaller);
            }
        }
    }

    #[cfg(test)]
    pub(crate) fn is_locked(&self) -> bool {
        self.shards.iter().any(|shard| shard.try_lock().is_none())
    }

    fn share_of(&self, len: u64) -> usize {
        usize::try_from(len >> self.shard_bits).unwrap_or(usize::MAX)
    }
}
