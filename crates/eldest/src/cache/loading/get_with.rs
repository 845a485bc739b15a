//! Loading by an owned key.

use std::hash::{BuildHasher, Hash};
use std::sync::Arc;

use super::begin::Owned;
use super::request::{NoPredicate, Request, infallible, present};
use crate::LruCache;

impl<K, V, S> LruCache<K, V, S>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher,
{
    /// Returns the key's value, running `load` on a miss and storing its result.
    ///
    /// Callers that miss while a load of the key is under way, blocking or async, wait for it and
    /// share its value. No lock is held meanwhile, so other keys are not delayed.
    ///
    /// - If the loader panics or its future is dropped, one waiter runs its own loader. One that
    ///   has waited in vain 32 times runs it even if another has begun.
    /// - If the key is written or removed meanwhile, those already waiting get the loaded value, but
    ///   it is reported as [`Cause::Conflict`](crate::Cause::Conflict) instead of being stored.
    /// - A loader may load other keys.
    ///
    /// [`lookup`](Self::lookup) does the same with a borrowed key.
    ///
    /// # Deadlocks
    ///
    /// Two loaders on different threads or tasks that each load the other's key wait for ever. So
    /// can a blocking call on an executor's thread, if the load that it joins needs that thread.
    ///
    /// # Panics
    ///
    /// If `load` loads its own key.
    #[inline]
    pub fn get_with(&self, key: K, load: impl FnOnce() -> V) -> V {
        infallible(self.try_get_with(key, || Ok(load())))
    }

    /// Like [`get_with`](Self::get_with), for a loader that can fail.
    ///
    /// # Errors
    ///
    /// The loader's error, which is not cached. Waiters with the same `E` share it; the others try
    /// their own loaders. A failed refresh returns the old value instead, if that is still there.
    #[inline]
    pub fn try_get_with<E: Send + Sync + 'static>(
        &self,
        key: K,
        load: impl FnOnce() -> Result<V, E>,
    ) -> Result<V, Arc<E>> {
        present(self.request(key).run(|| load().map(Some))).map(|found| found.value)
    }

    /// Like [`get_with`](Self::get_with), under any executor. `load` is polled only if this caller
    /// is the one to load, and dropping the returned future is safe at any point.
    #[inline]
    pub fn get_with_async(&self, key: K, load: impl Future<Output = V>) -> impl Future<Output = V> {
        let widen = |value| Ok(Some(value));
        (self.request(key)).run_async(load, widen, |answer| infallible(present(answer)).value)
    }

    /// Like [`try_get_with`](Self::try_get_with), under any executor.
    ///
    /// # Errors
    ///
    /// As for `try_get_with`.
    #[inline]
    pub fn try_get_with_async<E: Send + Sync + 'static>(
        &self,
        key: K,
        load: impl Future<Output = Result<V, E>>,
    ) -> impl Future<Output = Result<V, Arc<E>>> {
        let narrow = |answer| present(answer).map(|found| found.value);
        (self.request(key)).run_async(load, |loaded| loaded.map(Some), narrow)
    }

    #[inline]
    fn request(&self, key: K) -> Request<'_, K, V, S, Owned<K>, NoPredicate<V>> {
        Request::new(self, Owned(key), false, None)
    }
}
