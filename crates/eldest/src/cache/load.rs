//! Loading one key, once for all who want it.

use std::convert::Infallible;
use std::future::poll_fn;
use std::hash::{BuildHasher, Hash};
use std::ops::ControlFlow::{self, Break, Continue};
use std::pin::pin;
use std::sync::Arc;

use super::LruCache;
use super::claim::{Lead, Turn};
use crate::context::{Activity, LoadId};
use crate::flight::{Flight, Outcome};
use crate::panics::Panics;
use crate::shard::ClaimId;

/// What a caller does on a miss.
enum Miss<'a, K, V, S> {
    Lead(Lead<'a, K, V, S>),
    Wait(K, Arc<Flight<V>>),
}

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
    /// - If the loader panics or its future is dropped, one waiter runs its own loader.
    /// - If the key is written or removed meanwhile, those already waiting get the loaded value, but
    ///   it is reported as [`Cause::Conflict`](crate::Cause::Conflict) instead of being stored.
    /// - A loader may load other keys.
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
        mut key: K,
        load: impl FnOnce() -> Result<V, E>,
    ) -> Result<V, Arc<E>> {
        let mut first = true;
        loop {
            match self.begin_load(key, std::mem::take(&mut first)) {
                Break(value) => return Ok(value),
                Continue(Miss::Lead(lead)) => {
                    let result = Activity::Loading(lead.ticket().id.load).run(load);
                    return self.end_load(lead, result);
                }
                Continue(Miss::Wait(unused_key, flight)) => match self.accept(flight.wait()) {
                    Some(result) => return result,
                    None => key = unused_key,
                },
            }
        }
    }

    /// Like [`get_with`](Self::get_with), under any executor. `load` is polled only if this caller
    /// is the one to load, and dropping the returned future is safe at any point.
    pub async fn get_with_async(&self, key: K, load: impl Future<Output = V>) -> V {
        infallible(self.try_get_with_async(key, async { Ok(load.await) }).await)
    }

    /// Like [`try_get_with`](Self::try_get_with), under any executor.
    ///
    /// # Errors
    ///
    /// As for `try_get_with`.
    pub async fn try_get_with_async<E: Send + Sync + 'static>(
        &self,
        mut key: K,
        load: impl Future<Output = Result<V, E>>,
    ) -> Result<V, Arc<E>> {
        let mut first = true;
        loop {
            match self.begin_load(key, std::mem::take(&mut first)) {
                Break(value) => return Ok(value),
                Continue(Miss::Lead(lead)) => {
                    let result = poll_as(lead.ticket().id.load, load).await;
                    return self.end_load(lead, result);
                }
                Continue(Miss::Wait(unused_key, flight)) => {
                    match self.accept(flight.wait_async().await) {
                        Some(result) => return result,
                        None => key = unused_key,
                    }
                }
            }
        }
    }

    #[inline(always)]
    fn begin_load(&self, key: K, first: bool) -> ControlFlow<V, Miss<'_, K, V, S>> {
        let now = self.now();
        match self.take_turn(key, now, first, ClaimId::single) {
            Turn::Hit(key, value, refresh) => {
                let mut panics = Panics::default();
                panics.discard(key);
                if let Some(refresh) = refresh {
                    self.hand_off(refresh, &mut panics);
                }
                self.clean_up(now, &mut panics);
                Break(panics.finish(value))
            }
            Turn::Lead(lead) => Continue(Miss::Lead(lead)),
            Turn::Wait(key, flight) => Continue(Miss::Wait(key, flight)),
        }
    }

    #[inline(never)]
    fn end_load<E: Send + Sync + 'static>(
        &self,
        lead: Lead<'_, K, V, S>,
        result: Result<V, E>,
    ) -> Result<V, Arc<E>> {
        let mut panics = Panics::default();
        let ticket = lead.into_ticket();
        match result {
            Ok(value) => {
                let (result, committed) = self.commit(ticket, value, &mut panics);
                self.settle_load(committed, &mut panics);
                Ok(panics.finish_attempted(result))
            }
            Err(error) => {
                let error = Arc::new(error);
                let old = self.fail(&ticket, Outcome::Failed(error.clone()), &mut panics);
                panics.discard(ticket);
                if let Some(now) = panics.attempt(|| self.now()) {
                    self.clean_up(now, &mut panics);
                }
                panics.finish(old.ok_or(error))
            }
        }
    }
}

pub(super) fn infallible<T>(result: Result<T, Arc<Infallible>>) -> T {
    result.unwrap_or_else(|never| match *never {})
}

/// Polls a loader, marking the thread during each poll so that it cannot wait for itself.
pub(super) async fn poll_as<T>(id: LoadId, loader: impl Future<Output = T>) -> T {
    let mut loader = pin!(loader);
    poll_fn(|context| Activity::Loading(id).run(|| loader.as_mut().poll(context))).await
}
