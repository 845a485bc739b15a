//! Loom's primitives, in the shape of the real ones.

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

impl AtomicU64 {
    pub(crate) fn new(value: u64) -> Self {
        Self {
            value: value.into(),
            loads: AtomicUsize::new(0),
        }
    }

    #[track_caller]
    pub(crate) fn load(&self, order: Ordering) -> u64 {
        self.loads.store(0, Relaxed);
        self.value.load(order)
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
    /// Stands in for `try_lock`, with which loom can report a false deadlock.
    held: std::sync::atomic::AtomicBool,
}

pub(crate) struct MutexGuard<'a, T> {
    inner: loom::sync::MutexGuard<'a, T>,
    held: Held<'a>,
}

struct Held<'a>(&'a std::sync::atomic::AtomicBool);

impl Drop for Held<'_> {
    fn drop(&mut self) {
        self.0.store(false, Relaxed);
    }
}

impl<T> Mutex<T> {
    pub(crate) fn new(value: T) -> Self {
        Self {
            inner: loom::sync::Mutex::new(value),
            held: false.into(),
        }
    }

    #[track_caller]
    pub(crate) fn lock(&self) -> MutexGuard<'_, T> {
        let inner = self.inner.lock().expect("loom's locks do not poison");
        self.held.store(true, Relaxed);
        let held = Held(&self.held);
        MutexGuard { inner, held }
    }

    pub(crate) fn is_locked(&self) -> bool {
        self.held.load(Relaxed)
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
        let MutexGuard { inner, held } = guard;
        let inner = self.0.wait(inner).expect("loom's locks do not poison");
        MutexGuard { inner, held }
    }

    pub(crate) fn notify_all(&self) {
        self.0.notify_all();
    }
}

/// With one writer, other threads' loads need not be tried in both orders around it.
pub(crate) fn load_own(atomic: &AtomicU64) -> u64 {
    atomic.value.load(Relaxed)
}

/// Loom takes `SeqCst` accesses for `AcqRel`, but models this properly.
pub(crate) fn after_exchange() {
    fence(Ordering::SeqCst);
}

/// The same for every thread, so that each run is the same and readers collide.
pub(crate) fn first_seat() -> usize {
    1
}

pub(crate) fn pause(_tries: &mut u32) {
    loom::thread::yield_now();
}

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
