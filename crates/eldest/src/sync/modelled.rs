//! Loom's primitives, in the shape of the real ones.

use std::cell::Cell;
use std::ops::{Deref, DerefMut};
use std::sync::atomic::Ordering::{self, Relaxed};

pub(crate) use loom::cell::UnsafeCell;
pub(crate) use loom::sync::atomic::{AtomicBool, AtomicUsize, fence};

/// Loom reorders a write only with the latest access to its atomic. If that is the writer's own
/// load, as in every compare-exchange loop, it overlooks the loads of other threads. So here each
/// load also writes a second atomic, which makes loom try loads in both orders.
pub(crate) struct AtomicU64 {
    value: loom::sync::atomic::AtomicU64,
    /// `Relaxed`, so that it synchronises nothing.
    loads: AtomicUsize,
}

loom::thread_local! {
    /// Loom takes `SeqCst` accesses for `AcqRel`, but models fences properly. So a `SeqCst` load that
    /// follows a `SeqCst` exchange gets a fence, and no weaker pair does.
    static OWES_FENCE: Cell<bool> = Cell::new(false);
}

impl AtomicU64 {
    pub(crate) fn new(value: u64) -> Self {
        Self {
            value: value.into(),
            loads: AtomicUsize::new(0),
        }
    }

    #[track_caller]
    pub(crate) fn load(&self, order: Ordering) -> u64 {
        if order == Ordering::SeqCst && OWES_FENCE.with(|owes| owes.replace(false)) {
            fence(order);
        }
        self.loads.store(0, Relaxed);
        self.value.load(order)
    }

    #[track_caller]
    pub(crate) fn compare_exchange(
        &self,
        old: u64,
        new: u64,
        ok: Ordering,
        lost: Ordering,
    ) -> Result<u64, u64> {
        let result = self.value.compare_exchange(old, new, ok, lost);
        OWES_FENCE.with(|owes| owes.set(result.is_ok() && ok == Ordering::SeqCst));
        result
    }
}

impl Deref for AtomicU64 {
    type Target = loom::sync::atomic::AtomicU64;

    fn deref(&self) -> &Self::Target {
        &self.value
    }
}

pub(crate) struct Mutex<T> {
    inner: loom::sync::Mutex<T>,
    state: LockState,
}

/// What `try_lock` goes by. Loom's own can block, and so report a false deadlock.
struct LockState {
    is_held: std::sync::atomic::AtomicBool,
    /// Only a shard's lock is ever tried, so the others are spared the steps on `tries`.
    is_a_shards: std::sync::atomic::AtomicBool,
    /// Written by each try and just before each unlock, which makes loom run a try both while the
    /// lock is held and while it is free. `Relaxed`, so that it synchronises nothing.
    tries: AtomicUsize,
}

// Loom runs all of a model's threads on the test's own.
std::thread_local! {
    static HAS_TRIED: Cell<bool> = const { Cell::new(false) };
    /// Whether unlocks write `tries`. That multiplies the runs, so it waits for a model's first try.
    static MODELS_TRIES: Cell<bool> = const { Cell::new(false) };
}

/// For use between runs. True once, after the first that tried a lock: the search must begin again.
pub(crate) fn begin_modelling_tries() -> bool {
    HAS_TRIED.get() && !MODELS_TRIES.replace(true)
}

pub(crate) struct MutexGuard<'a, T> {
    /// First, so that it is dropped while the lock is still held.
    held: Held<'a>,
    inner: loom::sync::MutexGuard<'a, T>,
}

struct Held<'a>(&'a LockState);

impl Drop for Held<'_> {
    fn drop(&mut self) {
        // A model that has failed can take no more steps.
        if MODELS_TRIES.get() && self.0.is_a_shards.load(Relaxed) && !std::thread::panicking() {
            self.0.tries.store(0, Relaxed);
        }
        self.0.is_held.store(false, Relaxed);
    }
}

impl<T> Mutex<T> {
    pub(crate) fn new(value: T) -> Self {
        Self {
            inner: loom::sync::Mutex::new(value),
            state: LockState {
                is_held: false.into(),
                is_a_shards: false.into(),
                tries: AtomicUsize::new(0),
            },
        }
    }

    #[track_caller]
    pub(crate) fn lock(&self) -> MutexGuard<'_, T> {
        let inner = self.inner.lock().expect("loom's locks do not poison");
        self.state.is_held.store(true, Relaxed);
        let held = Held(&self.state);
        MutexGuard { held, inner }
    }

    #[track_caller]
    pub(crate) fn try_lock(&self) -> Option<MutexGuard<'_, T>> {
        HAS_TRIED.set(true);
        self.state.tries.store(0, Relaxed);
        if self.is_locked() {
            return None;
        }
        // No other thread may run between finding the lock free and taking it.
        loom::stop_exploring();
        let guard = self.lock();
        loom::explore();
        Some(guard)
    }

    pub(crate) fn is_locked(&self) -> bool {
        self.state.is_held.load(Relaxed)
    }
}

impl<T> Deref for MutexGuard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.inner
    }
}

impl<T> DerefMut for MutexGuard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.inner
    }
}

pub(crate) fn lock_noting_wait<T>(mutex: &Mutex<T>, waited: fn(&mut T)) -> MutexGuard<'_, T> {
    mutex.state.is_a_shards.store(true, Relaxed);
    let was_held = mutex.is_locked();
    let mut guard = mutex.lock();
    if was_held {
        waited(&mut guard);
    }
    guard
}

pub(crate) struct Condvar(loom::sync::Condvar);

impl Condvar {
    pub(crate) fn new() -> Self {
        Self(loom::sync::Condvar::new())
    }

    pub(crate) fn wait<'a, T>(&self, guard: MutexGuard<'a, T>) -> MutexGuard<'a, T> {
        let MutexGuard { held, inner } = guard;
        let inner = self.0.wait(inner).expect("loom's locks do not poison");
        MutexGuard { held, inner }
    }

    /// A model has no real time, so this never times out.
    pub(crate) fn wait_for<'a, T>(
        &self,
        guard: MutexGuard<'a, T>,
        _longest: std::time::Duration,
    ) -> MutexGuard<'a, T> {
        self.wait(guard)
    }

    pub(crate) fn notify_all(&self) {
        self.0.notify_all();
    }
}

/// With one writer, other threads' loads need not be tried in both orders around it.
pub(crate) fn load_own(atomic: &AtomicU64) -> u64 {
    atomic.value.load(Relaxed)
}

/// Not from a counter, so that each run is the same.
pub(crate) fn next_reader_slot(taken: usize) -> usize {
    taken + 1
}

pub(crate) const SPINS: u32 = 1;

pub(crate) fn pause(_tries: u32) {
    loom::thread::yield_now();
}

pub(crate) fn let_others_run() {}

/// Fixed, because loom replays each run and needs every key to land in the same shard.
pub(crate) fn hash_seed() -> ahash::RandomState {
    ahash::RandomState::with_seeds(1, 2, 3, 4)
}

macro_rules! per_thread {
    ($($(#[$doc:meta])* static $name:ident: $kind:ty = $start:expr;)*) => {
        $(loom::thread_local! { $(#[$doc])* static $name: $kind = $start; })*
    };
}
pub(crate) use per_thread;
