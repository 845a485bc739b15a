//! A lookup as a future.

use std::sync::Arc;

use bytes::Bytes;
use eldest::Found;
use eldest::tier::Caller;

use crate::tiered::lookup::{Lookup, infallible, present};
use crate::tiered::request::{Answer, Loaded, Step, into_bytes};

/// These need the `tokio` feature. `load` is polled only if this caller is the one to load, and a future
/// may be dropped at any point.
impl<P: FnMut(&Bytes) -> bool> Lookup<'_, P> {
    /// The async form of [`or_load`](Self::or_load).
    pub fn or_load_async(
        self,
        load: impl Future<Output = Bytes>,
    ) -> impl Future<Output = Found<Bytes>> {
        let narrow = |answer| infallible(present(answer));
        self.run_async(false, load, |value| Ok(Some(value)), narrow)
    }

    /// The async form of [`or_try_load`](Self::or_try_load).
    ///
    /// # Errors
    ///
    /// As for `or_try_load`.
    pub fn or_try_load_async<E: Send + Sync + 'static>(
        self,
        load: impl Future<Output = Result<Bytes, E>>,
    ) -> impl Future<Output = Result<Found<Bytes>, Arc<E>>> {
        self.run_async(false, load, |loaded| loaded.map(Some), present)
    }

    /// The async form of [`or_load_optional`](Self::or_load_optional).
    pub fn or_load_optional_async(
        self,
        load: impl Future<Output = Option<Bytes>>,
    ) -> impl Future<Output = Option<Found<Bytes>>> {
        self.run_async(true, load, Ok, infallible)
    }

    /// The async form of [`or_try_load_optional`](Self::or_try_load_optional).
    ///
    /// # Errors
    ///
    /// As for `or_try_load_optional`.
    pub fn or_try_load_optional_async<E: Send + Sync + 'static>(
        self,
        load: impl Future<Output = Result<Option<Bytes>, E>>,
    ) -> impl Future<Output = Result<Option<Found<Bytes>>, Arc<E>>> {
        self.run_async(true, load, std::convert::identity, std::convert::identity)
    }

    /// `widen` converts from what this kind of loader returns, and `narrow` to what this kind of call
    /// does. A wrapper that did would hold the loader once more.
    pub(super) async fn run_async<F: Future, E: Send + Sync + 'static, T>(
        mut self,
        is_optional: bool,
        load: F,
        widen: impl FnOnce(F::Output) -> Loaded<Bytes, E>,
        narrow: impl FnOnce(Answer<Bytes, E>) -> T,
    ) -> T {
        if let Some(found) = self.without_loading() {
            return narrow(Ok(Some(found)));
        }
        let load = Box::pin(load);
        let load = async { widen(load.await) };
        narrow(Box::pin(self.load_async(is_optional, load)).await)
    }

    async fn load_async<E: Send + Sync + 'static>(
        self,
        is_optional: bool,
        load: impl Future<Output = Loaded<Bytes, E>>,
    ) -> Answer<Bytes, E> {
        let (cache, key, caller) = (self.cache, self.key, Caller::new());
        let mut request = self.into_request(is_optional);
        let mut step = request.begin(&caller);
        let loading = loop {
            step = match step {
                Step::Done(answer) => return into_bytes(answer),
                Step::Read(lead) => {
                    let (key, takes_turns) = (request.key.clone(), lead.is_none());
                    let read = cache.start_read(move |tiers| tiers.promote(&key, takes_turns));
                    let promoted = read.await;
                    request.after_read(lead, promoted, &caller)
                }
                Step::Wait(wait) => {
                    let outcome = wait.await;
                    (request.after_wait(outcome)).unwrap_or_else(|| request.begin(&caller))
                }
                Step::Run(loading) => break loading,
            };
        };
        let (tiers, last_removal) = (&cache.tiers, loading.last_removal);
        let item = |bytes| tiers.loaded(key, bytes, last_removal);
        let loader = async { Ok(load.await?.map(item)) };
        let loaded = caller.run_async(&tiers.memory, loader).await;
        let (answer, token) = request.end(loading, loaded);
        cache.write_fills(Vec::from_iter(token)).await;
        into_bytes(answer)
    }
}
