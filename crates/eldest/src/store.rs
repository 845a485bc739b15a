//! The shards behind their locks, kept in step with their orders and the coordinator. It runs no
//! callback.
//!
//! Lock order: shards in ascending order (or only tried), then any one of the coordinator's or `Trims`' locks (the
//! budget's inside the heads').

mod capacity;
mod evict;
mod lock_free;
mod locked;
mod next_victim;
mod pin;
mod reshard;
mod trims;
mod write;

use crossbeam_utils::CachePadded;
use equivalent::Equivalent;

pub(crate) use evict::Expiry;
pub(crate) use lock_free::Counting;
pub(crate) use locked::Locked;
pub(crate) use trims::{Kind, Trim};
pub(crate) use write::{Annotations, Incoming, ToFree, Written};

use crate::context::{self, Activity};
use crate::coordinator::{Budget, Coordinator, Limits};
use crate::order::{AnyOrder, Order, PolicyKind, with_order};
use crate::shard::{KeyHash, ReadSide, Shard, Slot, shard_of};
use crate::sync::{
    AtomicUsize, Mutex, MutexGuard, Ordering::Relaxed, UnmodelledBool, lock_noting_wait,
};
use crate::time::{CoarseTime, Lifetime, Nanos, UNREAD};
use trims::Trims;

pub(crate) struct Settings {
    pub(crate) limits: Limits,
    /// A power of two.
    pub(crate) shards: usize,
    /// Shards are merged if they turn out to hold fewer entries than this. Zero for never.
    pub(crate) min_shard_len: u32,
    pub(crate) policy: PolicyKind,
    /// What entries have, unless they have a time to live of their own.
    pub(crate) lifetime: Lifetime,
    /// How many lookups may go without a lock at one time. Zero if every hit has work to do.
    pub(crate) reader_slots: usize,
}

/// A key's hash, and its shard unless there has just been a resharding.
#[derive(Clone, Copy)]
pub(crate) struct Route {
    pub(crate) hash: KeyHash,
    shard: usize,
}

/// What one lock guards. The order comes first: see the layout of `Shard`.
#[repr(C)]
struct Ordered<K, V> {
    order: AnyOrder,
    shard: Shard<K, V>,
}

type PaddedShard<K, V> = CachePadded<Mutex<Ordered<K, V>>>;

pub(crate) struct Store<K, V> {
    shards: Box<[PaddedShard<K, V>]>,
    /// Two to the power of this many shards are in use. It changes only under all their locks.
    /// `Relaxed`: whoever routes by it then checks that the shard has that hash.
    shard_bits: AtomicUsize,
    /// Until the cache first uses time or runs a closure under a lock, lookups and puts check for neither.
    /// `Relaxed`: a call that misses the change is another thread's, and overlaps it.
    is_plain: UnmodelledBool,
    /// It has no shards if every lookup takes a lock.
    read_side: ReadSide<(K, V)>,
    pub(crate) coordinator: Coordinator,
    pub(crate) trims: Trims,
    policy: PolicyKind,
    pub(crate) lifetime: Lifetime,
}

impl<K, V> Store<K, V> {
    pub(crate) fn new(settings: &Settings) -> Self {
        let (count, limits, policy) = (settings.shards, settings.limits, settings.policy);
        let (read_side, entries) = ReadSide::new(count, settings.reader_slots);
        let new_shard = |(number, entries)| {
            let shard = Shard::new(number, count.ilog2(), limits.sized, entries);
            let order = AnyOrder::new(policy);
            Mutex::new(Ordered { order, shard }).into()
        };
        Self {
            shards: entries.into_iter().enumerate().map(new_shard).collect(),
            shard_bits: AtomicUsize::new(count.ilog2() as usize),
            is_plain: true.into(),
            read_side,
            coordinator: Coordinator::new(
                limits,
                count,
                policy.has_slack(),
                settings.min_shard_len,
            ),
            trims: Trims::new(),
            policy,
            lifetime: settings.lifetime,
        }
    }

    #[inline]
    pub(crate) fn budget(&self) -> &Budget {
        &self.coordinator.budget
    }

    /// How many there are, in use or not.
    #[inline]
    pub(crate) fn shard_count(&self) -> usize {
        self.shards.len()
    }

    #[inline]
    pub(crate) fn shard_bits(&self) -> u32 {
        self.shard_bits.load(Relaxed) as u32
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

    #[inline]
    pub(crate) fn is_plain(&self) -> bool {
        self.is_plain.load(Relaxed)
    }

    pub(crate) fn stop_being_plain(&self) {
        if self.is_plain() {
            self.is_plain.store(false, Relaxed);
        }
    }

    /// Runs a user's closure while the caller holds locks, refusing its calls to this cache.
    pub(crate) fn run_under_lock<R>(&self, closure: impl FnOnce() -> R) -> R {
        self.stop_being_plain();
        Activity::Locking(self.address()).run(closure)
    }

    pub(crate) fn is_running_under_lock(&self) -> bool {
        Activity::Locking(self.address()).is_running()
    }

    /// Begins a call on a key with this hash.
    #[inline]
    pub(crate) fn route<const PLAIN: bool>(&self, hash: KeyHash) -> Route {
        if !PLAIN {
            self.refuse_reentry();
        }
        let shard = shard_of(hash, self.shard_bits());
        Route { hash, shard }
    }

    /// Locks the shard that holds this hash.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn enter(&self, hash: KeyHash, now: Nanos) -> Locked<'_, K, V> {
        self.enter_by(self.route::<false>(hash), now)
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn enter_by(&self, route: Route, now: Nanos) -> Locked<'_, K, V> {
        let note_wait =
            |held: &mut Ordered<K, V>| with_order!(&mut held.order, order => order.note_wait());
        let mut shard = self.locked(lock_noting_wait(&self.shards[route.shard], note_wait), now);
        // At most once. As a loop, it shares its arithmetic with the search that follows.
        while !shard.owns(route.hash) {
            shard = self.locked(self.lock_after_resharding(shard.guard, route.hash), now);
        }
        shard
    }

    /// Holding the first shard keeps the count from changing again, so this never has to retry.
    #[cold]
    fn lock_after_resharding(
        &self,
        wrong: MutexGuard<'_, Ordered<K, V>>,
        hash: KeyHash,
    ) -> MutexGuard<'_, Ordered<K, V>> {
        drop(wrong);
        let first = self.shards[0].lock();
        match shard_of(hash, first.shard.bits()) {
            0 => first,
            number => self.shards[number].lock(),
        }
    }

    /// Enters a key's shard and finds its slot, live or not. The shard's time is then exact enough
    /// to judge that entry by.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn find<Q: Equivalent<K> + ?Sized>(
        &self,
        hash: KeyHash,
        key: &Q,
        time: CoarseTime,
    ) -> (Locked<'_, K, V>, Option<Slot>) {
        let mut shard = self.enter(hash, time.earliest);
        let found = shard.find(hash, key);
        if let Some(slot) = found {
            shard.refine_time(slot, time);
        }
        (shard, found)
    }

    /// Locks a shard by its number.
    #[inline]
    pub(crate) fn lock(&self, number: usize, now: Nanos) -> Locked<'_, K, V> {
        self.refuse_reentry();
        self.locked(self.shards[number].lock(), now)
    }

    /// Locks one shard after another. It goes by hash, so resharding hides no entry from it.
    pub(crate) fn lock_each(&self, now: Nanos) -> impl Iterator<Item = Locked<'_, K, V>> {
        let mut next = Some(0);
        std::iter::from_fn(move || {
            let shard = self.enter(next?, now);
            next = shard.first_hash_of_next();
            Some(shard)
        })
    }

    pub(crate) fn lock_all(&self, now: Nanos) -> Vec<Locked<'_, K, V>> {
        let numbers = 0..self.shards.len();
        numbers.map(|number| self.lock(number, now)).collect()
    }

    #[inline]
    fn locked<'a>(
        &'a self,
        mut guard: MutexGuard<'a, Ordered<K, V>>,
        now: Nanos,
    ) -> Locked<'a, K, V> {
        Locked {
            now: guard.shard.advance_time(now),
            store: self,
            guard,
        }
    }

    pub(crate) fn overtake_all_loads(&self) {
        (self.lock_each(UNREAD)).for_each(|mut shard| shard.overtake_all_loads());
    }

    /// Gives back the memory of shards that have far more slots than entries.
    pub(crate) fn release_memory(&self) {
        (self.lock_each(UNREAD)).for_each(|mut shard| shard.release_memory());
    }

    #[cfg(test)]
    pub(crate) fn is_locked(&self) -> bool {
        self.shards.iter().any(|shard| shard.try_lock().is_none())
    }
}

/// Brings locked shards to one time, the latest that any has seen, and returns it.
pub(crate) fn share_time<K, V>(shards: &mut [Locked<'_, K, V>]) -> Nanos {
    let now = shards
        .iter()
        .map(|shard| shard.now)
        .fold(UNREAD, Nanos::max);
    shards.iter_mut().for_each(|shard| shard.advance_to(now));
    now
}
