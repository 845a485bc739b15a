//! The real primitives. The locks park, because a server's threads get descheduled while holding
//! them, and do not poison, because user code never runs while a structure is half changed.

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

    pub(crate) fn notify_all(&self) {
        self.0.notify_all();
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
