//! The real primitives. The locks park, because a server's threads get descheduled while holding
//! them, and do not poison, because user code never runs while a structure is half changed.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

pub(crate) use parking_lot::{Mutex, MutexGuard};
#[cfg(not(test))]
pub(crate) use std::sync::atomic::AtomicU64;
pub(crate) use std::sync::atomic::{AtomicBool, AtomicUsize, fence};

#[cfg(test)]
pub(crate) use crate::tests::shared_writes::AtomicU64;

/// Locks `mutex`, and runs `waited` on its contents first if another thread was holding it.
#[inline]
pub(crate) fn lock_noting_wait<T>(mutex: &Mutex<T>, waited: fn(&mut T)) -> MutexGuard<'_, T> {
    #[cold]
    fn wait<T>(mutex: &Mutex<T>, waited: fn(&mut T)) -> MutexGuard<'_, T> {
        let mut guard = mutex.lock();
        waited(&mut guard);
        guard
    }
    match mutex.try_lock() {
        Some(guard) => guard,
        None => wait(mutex, waited),
    }
}

/// A condition variable with the by-value `wait` that loom's has.
pub(crate) struct Condvar(parking_lot::Condvar);

impl Condvar {
    pub(crate) fn new() -> Self {
        Self(parking_lot::Condvar::new())
    }

    pub(crate) fn wait<'a, T>(&self, mut guard: MutexGuard<'a, T>) -> MutexGuard<'a, T> {
        self.0.wait(&mut guard);
        guard
    }

    pub(crate) fn wait_for<'a, T>(
        &self,
        mut guard: MutexGuard<'a, T>,
        longest: Duration,
    ) -> MutexGuard<'a, T> {
        self.0.wait_for(&mut guard, longest);
        guard
    }

    pub(crate) fn notify_all(&self) {
        self.0.notify_all();
    }
}

/// Reads an atomic that no other thread can be writing.
#[inline]
pub(crate) fn load_own(atomic: &AtomicU64) -> u64 {
    atomic.load(Relaxed)
}

/// Consecutive numbers, so that threads which collide move to different reader slots.
pub(crate) fn next_reader_slot(_taken: usize) -> usize {
    static NEXT: AtomicUsize = AtomicUsize::new(1);
    NEXT.fetch_add(1, Relaxed)
}

/// How often to `pause` for a thread that is running: about as long as a slow clone takes.
pub(crate) const SPINS: u32 = 64;

/// Waits a little for another thread, and longer each time: it may have lost its core.
pub(crate) fn pause(tries: u32) {
    match tries {
        ..SPINS => std::hint::spin_loop(),
        SPINS..96 => std::thread::yield_now(),
        _ => std::thread::sleep(Duration::from_micros(tries.min(1_000).into())),
    }
}

/// Between two holds of a lock, so that those who waited get their turn.
pub(crate) fn let_others_run() {
    #[cfg(test)]
    crate::tests::work::pause();
    std::thread::yield_now();
}

/// An `UnsafeCell` with the interface that loom's has.
pub(crate) struct UnsafeCell<T>(std::cell::UnsafeCell<T>);

impl<T> UnsafeCell<T> {
    pub(crate) fn new(value: T) -> Self {
        Self(value.into())
    }

    #[inline]
    pub(crate) fn with<R>(&self, read: impl FnOnce(*const T) -> R) -> R {
        read(self.0.get())
    }

    #[inline]
    pub(crate) fn with_mut<R>(&self, write: impl FnOnce(*mut T) -> R) -> R {
        write(self.0.get())
    }
}

pub(crate) fn hash_seed() -> ahash::RandomState {
    ahash::RandomState::new()
}

macro_rules! per_thread {
    ($($(#[$doc:meta])* static $name:ident: $kind:ty = $start:expr;)*) => {
        std::thread_local! { $($(#[$doc])* static $name: $kind = const { $start };)* }
    };
}
pub(crate) use per_thread;
