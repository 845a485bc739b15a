//! A request one step at a time, and writes with a step of the caller's own, for the tiers.

use std::fmt;
use std::future::poll_fn;
use std::hash::{BuildHasher, Hash};
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use equivalent::Equivalent;

use super::begin::{self, Owned};
pub use super::owned::Load;
use super::request::{self, Found, Source};
pub use super::waiters::{Outcome, Wait};

use crate::cache::probe::Probe;
use crate::context::{Activity, LoadId};
use crate::shard::InFlightId;
use crate::time::{UNREAD, system_coarse_time};
use crate::{LruCache, RandomState};

/// A lookup's result, which only this crate can write as a literal.
pub fn found<V>(value: V, source: Source, is_stale: bool) -> Found<V> {
    Found {
        value,
        source,
        is_stale,
    }
}

/// One call of a tier, for one key or many.
pub struct Caller {
    load: LoadId,
    /// Atomic only so that a future which borrows this is `Send`.
    parts: AtomicUsize,
}

impl Caller {
    /// For a call that has missed.
    #[must_use]
    pub fn new() -> Self {
        let (load, parts) = (LoadId::next(), AtomicUsize::new(0));
        Self { load, parts }
    }

    /// Runs the user's loader for this caller's loads. It is timed and traced, and panics if it
    /// loads one of their keys.
    pub fn run<K, V, S, R>(&self, cache: &LruCache<K, V, S>, loader: impl FnOnce() -> R) -> R {
        cache.run_loader(self.load, loader)
    }

    /// The same for a future, which this holds twice: box a large one.
    pub fn run_async<K, V, S, F: Future>(
        &self,
        cache: &LruCache<K, V, S>,
        loader: F,
    ) -> impl Future<Output = F::Output> + use<K, V, S, F> {
        let (as_loader, span) = (Activity::Loading(self.load), cache.begin_load_span());
        async move {
            let mut loader = pin!(loader);
            poll_fn(|context| span.in_scope(|| as_loader.run(|| loader.as_mut().poll(context))))
                .await
        }
    }
}

impl Default for Caller {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for Caller {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Caller").finish_non_exhaustive()
    }
}

/// What a request is to do next.
#[derive(Debug)]
pub enum Begin<K, V, S = RandomState> {
    /// Nothing: memory has a value, which is fresh or else another's to refresh.
    Hit(Found<V>),
    /// Load the key, or refresh it.
    Lead(Load<K, V, S>),
    /// Wait, and give the outcome to [`Request::accept`].
    Wait(Wait),
}

/// One caller's request for one key.
pub struct Request<'a, K, V, S = RandomState, P = fn(&V) -> bool> {
    request: request::Request<'a, K, V, S, Owned<K>, P>,
    has_begun: bool,
}

impl<'a, K, V, S, P> Request<'a, K, V, S, P>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher,
    P: FnMut(&V) -> bool,
{
    /// `is_optional` says whether "no value" is an answer. `reload_if` runs with no lock held.
    pub fn new(
        cache: &'a LruCache<K, V, S>,
        key: K,
        is_optional: bool,
        reload_if: Option<P>,
    ) -> Self {
        Self {
            request: request::Request::new(cache, Owned(key), is_optional, reload_if),
            has_begun: false,
        }
    }

    /// For a call that has already been counted as a hit or a miss.
    #[must_use]
    pub fn uncounted(mut self) -> Self {
        self.has_begun = true;
        self
    }

    /// Never blocks. Call it again after a wait that gave nothing.
    pub fn begin(&mut self, caller: &Caller) -> Begin<K, V, S> {
        let request = &mut self.request;
        request.waits += u32::from(std::mem::replace(&mut self.has_begun, true));
        let id = InFlightId {
            load: caller.load,
            part: caller.parts.fetch_add(1, Relaxed),
        };
        loop {
            let guard = match request.probe_as(id) {
                Probe::Hit(value) => return Begin::Hit(found(value, Source::Cache, false)),
                Probe::Stale(value) => return Begin::Hit(found(value, Source::Cache, true)),
                Probe::Miss(begin::Load::Wait(wait)) => return Begin::Wait(wait),
                Probe::Miss(begin::Load::Run(guard)) => guard,
            };
            let (cache, key) = (request.cache, request.key.0.clone());
            let old = guard.is_refresh().then(|| cache.peek(&key));
            let has_gone = matches!(old, Some(None));
            let load = Load::new(cache, key, guard.into_token(), old.flatten());
            if !has_gone {
                return Begin::Lead(load);
            }
            // With nothing left to refresh, the tier must look for the key as after any miss.
            load.withdraw();
            request.waits += 1;
        }
    }

    /// What to make of the load that this waited for. `None` means that it must begin again.
    pub fn accept<E: Send + Sync + 'static>(
        &mut self,
        outcome: Outcome,
    ) -> Option<Result<Option<Found<V>>, Arc<E>>> {
        self.request.accept(outcome)
    }

    /// Whether `reload_if` rejects a value.
    pub fn rejects(&mut self, value: &V) -> bool {
        request::rejects(&mut self.request.reload_if, value)
    }
}

impl<K, V, S, P> fmt::Debug for Request<'_, K, V, S, P> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Request").finish_non_exhaustive()
    }
}

/// The key's value if it is fresh, which counts as a hit. Anything else is left for a [`Request`].
#[inline]
pub fn get_fresh<K, V, S, Q>(cache: &LruCache<K, V, S>, key: &Q) -> Option<V>
where
    K: Hash + Eq + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher,
    Q: Hash + Equivalent<K> + ?Sized,
{
    let time = cache.is_timed().then(|| cache.read_coarse_time());
    cache.probe_for_fresh(key, time, V::clone)
}

/// Like [`get_fresh`], for a cache on the system's clock whose values have deadlines of the tier's
/// own. It gives what `read` takes of the value, and the latest that the time can have been, so that
/// one reading of the clock serves both.
#[cfg_attr(not(debug_assertions), inline(always))]
pub fn read_fresh<K, V, S, Q, R>(
    cache: &LruCache<K, V, S>,
    key: &Q,
    read: impl FnOnce(&V) -> R + Copy,
) -> Option<(R, u64)>
where
    K: Hash + Eq + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher,
    Q: Hash + Equivalent<K> + ?Sized,
{
    let time = system_coarse_time();
    let found = cache.probe_for_fresh(key, cache.is_timed().then_some(time), read)?;
    Some((found, time.latest))
}

/// Puts or removes a value, and runs `under_lock` before any other write or load of the key goes on.
pub fn write<K, V, S>(
    cache: &LruCache<K, V, S>,
    key: K,
    value: Option<V>,
    under_lock: impl FnOnce(),
) where
    K: Hash + Eq + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher,
{
    match value {
        Some(value) => cache.put_for(key, value, None, under_lock),
        None => cache.remove_and(&key, under_lock),
    };
}

/// Voids every load and runs `under_locks` at one instant, and then evicts every entry.
pub fn clear<K, V, S>(cache: &LruCache<K, V, S>, under_locks: impl FnOnce())
where
    K: Hash + Eq + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher,
{
    let mut shards = cache.store().lock_all(UNREAD);
    (shards.iter_mut()).for_each(|shard| shard.overtake_all_loads());
    under_locks();
    drop(shards);
    cache.evict_all_entries();
}
