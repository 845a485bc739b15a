//! One caller's request for one key, from its first probe to its answer. `get_with` and `lookup`, in
//! their blocking and async forms, are all this.

use std::convert::Infallible;
use std::hash::{BuildHasher, Hash};
use std::sync::Arc;

use equivalent::Equivalent;

use super::begin::{KeyRef, Load};
use super::end::{LoadGuard, Terms};
use super::waiters::Outcome;
use crate::LruCache;
use crate::cache::probe::{Probe, ProbeOptions};
use crate::context::{Activity, LoadId};
use crate::panics::Panics;
use crate::shard::{Event, InFlightId, KeyHash};
use crate::store::{Counting, Route};
use crate::time::{CoarseTime, Freshness};

/// Where a [`Lookup`](crate::Lookup) got its value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Source {
    /// It was in the cache.
    Cache,
    /// This call's loader made it.
    Loader,
    /// Another call's loader made it, while this one waited.
    Shared,
}

/// The result of a [`Lookup`](crate::Lookup).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Found<V> {
    /// The key's value.
    pub value: V,
    /// Where it came from.
    pub source: Source,
    /// Whether it is past its [refresh time](crate::Builder::refresh_after): its refresh is under
    /// way, or has failed.
    pub is_stale: bool,
}

impl Source {
    #[inline]
    fn gave<V>(self, value: V) -> Found<V> {
        Found {
            value,
            source: self,
            is_stale: false,
        }
    }
}

impl<V> Found<V> {
    pub(super) fn stale(value: V) -> Self {
        Self {
            is_stale: true,
            ..Source::Cache.gave(value)
        }
    }
}

/// What every kind of loader returns, at its most general.
pub(super) type Loaded<V, E> = Result<Option<V>, E>;
pub(super) type Answer<V, E> = Result<Option<Found<V>>, Arc<E>>;

/// For a request that is not optional.
#[inline]
pub(super) fn present<V, E>(answer: Answer<V, E>) -> Result<Found<V>, Arc<E>> {
    answer.map(|found| found.expect("only an optional request is answered with nothing"))
}

#[inline]
pub(super) fn infallible<T>(result: Result<T, Arc<Infallible>>) -> T {
    result.unwrap_or_else(|never| match *never {})
}

/// The type of the predicate that a request does not have.
pub(super) type NoPredicate<V> = fn(&V) -> bool;

pub(super) struct Request<'a, K, V, S, W, P> {
    pub(super) cache: &'a LruCache<K, V, S>,
    pub(super) key: W,
    pub(super) reload_if: Option<P>,
    /// Whether "no value" is an answer.
    is_optional: bool,
    /// What it counts as, if its own loader gives that answer.
    pub(super) absence: Event,
    /// How many loads it has waited for in vain.
    pub(super) waits: u32,
}

pub(super) type LoadProbe<'a, K, V, S> = Probe<V, Load<'a, K, V, S>>;

/// A request whose loader is running.
pub(super) struct Running<'a, K, V, S, P> {
    guard: LoadGuard<'a, K, V, S>,
    key: K,
    reload_if: Option<P>,
    absence: Event,
}

impl<'a, K, V, S, W, P> Request<'a, K, V, S, W, P>
where
    K: Hash + Eq + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher,
    W: KeyRef<K>,
    P: FnMut(&V) -> bool,
{
    #[inline]
    pub(super) fn new(
        cache: &'a LruCache<K, V, S>,
        key: W,
        is_optional: bool,
        reload_if: Option<P>,
    ) -> Self {
        Self {
            cache,
            key,
            reload_if,
            is_optional,
            absence: Event::LoadFailure,
            waits: 0,
        }
    }

    /// Blocks until there is an answer.
    #[inline]
    pub(super) fn run<E>(mut self, load: impl FnOnce() -> Loaded<V, E>) -> Answer<V, E>
    where
        E: Send + Sync + 'static,
    {
        match self.first_probe() {
            Probe::Hit(value) => Self::hit(value),
            miss => self.run_from(miss, load),
        }
    }

    #[inline(never)]
    fn run_from<E: Send + Sync + 'static>(
        mut self,
        mut probe: LoadProbe<'a, K, V, S>,
        load: impl FnOnce() -> Loaded<V, E>,
    ) -> Answer<V, E> {
        loop {
            match probe {
                Probe::Hit(value) => return Self::hit(value),
                Probe::Stale(value) => return Ok(Some(Found::stale(value))),
                Probe::Miss(Load::Run(guard)) => {
                    let running = self.into_running(guard);
                    let loaded = running.cache().run_loader(running.load(), load);
                    return running.end(loaded);
                }
                Probe::Miss(Load::Wait(wait)) => match self.accept(wait.block()) {
                    Some(answer) => return answer,
                    None => probe = self.probe_again(),
                },
            }
        }
    }

    #[inline]
    pub(super) fn hit<E>(value: V) -> Answer<V, E> {
        Ok(Some(Source::Cache.gave(value)))
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn first_probe(&mut self) -> LoadProbe<'a, K, V, S> {
        let (cache, key) = (self.cache, self.key.form());
        let route = cache.route(key);
        if self.reload_if.is_some() {
            return self.probe_with_predicate(route, InFlightId::single());
        }
        match cache.probe_lock_free((route, key), cache.is_timed(), Counting::Hits, V::clone) {
            Ok(Some(value)) => Probe::Hit(value),
            Ok(None) => unreachable!("a loader's miss takes the lock"),
            Err(time) => self.probe(route, time, false, InFlightId::single),
        }
    }

    /// After a wait that gave it nothing.
    #[inline(never)]
    pub(super) fn probe_again(&mut self) -> LoadProbe<'a, K, V, S> {
        self.waits += 1;
        self.probe_as(InFlightId::single())
    }

    /// A probe under the lock. If that begins a load, it has this `id`.
    pub(super) fn probe_as(&mut self, id: InFlightId) -> LoadProbe<'a, K, V, S> {
        let route = self.cache.route(self.key.form());
        match self.reload_if {
            Some(_) => self.probe_with_predicate(route, id),
            None => self.probe(route, self.cache.coarse_time(), false, || id),
        }
    }

    #[inline]
    fn probe(
        &self,
        route: Route,
        time: CoarseTime,
        reloads: bool,
        new_id: impl FnOnce() -> InFlightId,
    ) -> LoadProbe<'a, K, V, S> {
        let options = ProbeOptions {
            counts: self.waits == 0,
            reloads,
            ..ProbeOptions::LOAD
        };
        let begin_load = |shard, purpose| {
            (self.cache).begin_load(
                shard,
                (route.hash, &self.key),
                (purpose, self.waits),
                new_id,
            )
        };
        (self.cache).probe(
            (route, self.key.form()),
            time,
            options,
            V::clone,
            begin_load,
        )
    }

    /// A probe with `reload_if`, which must see the value between two holds of the lock.
    fn probe_with_predicate(&mut self, route: Route, id: InFlightId) -> LoadProbe<'a, K, V, S> {
        let cache = self.cache;
        let as_probe = |found: Found<V>| match found.is_stale {
            true => Probe::Stale(found.value),
            false => Probe::Hit(found.value),
        };
        let (version, seen) = cache.peek_newer(route.hash, self.key.form(), None);
        let kept = seen.filter(|seen| !rejects(&mut self.reload_if, &seen.value));
        match (
            self.probe(route, cache.coarse_time(), kept.is_none(), || id),
            kept,
        ) {
            // The value that was judged, which may not be the one that is there now.
            (Probe::Hit(_) | Probe::Stale(_), Some(kept)) => as_probe(kept),
            (Probe::Miss(Load::Run(guard)), None) => {
                // A load that ended since the peek may have left a value that will do.
                let newer = Activity::Loading(guard.load()).run(|| {
                    let (_, newer) = cache.peek_newer(route.hash, self.key.form(), Some(version));
                    newer.filter(|newer| !rejects(&mut self.reload_if, &newer.value))
                });
                let Some(newer) = newer else {
                    return Probe::Miss(Load::Run(guard));
                };
                let mut panics = Panics::default();
                cache.withdraw(guard.into_token(), None, &mut panics);
                as_probe(panics.finish(newer))
            }
            (probe, _) => probe,
        }
    }

    /// What to make of the load that this waited for. `None` means that it must probe again.
    pub(super) fn accept<E>(&mut self, outcome: Outcome) -> Option<Answer<V, E>>
    where
        E: Send + Sync + 'static,
    {
        let shared = self.cache.share(outcome, self.is_optional)?;
        if matches!(&shared, Ok(Some(value)) if rejects(&mut self.reload_if, value)) {
            return None;
        }
        self.cache.count_shared_load();
        Some(shared.map(|value| value.map(|value| Source::Shared.gave(value))))
    }

    #[inline]
    pub(super) fn into_running(self, guard: LoadGuard<'a, K, V, S>) -> Running<'a, K, V, S, P> {
        Running {
            guard,
            key: self.key.into_key(),
            reload_if: self.reload_if,
            absence: self.absence,
        }
    }
}

impl<K, V: Clone, S> LruCache<K, V, S> {
    /// The shard's version and the key's value, unless the version is still `known`.
    pub(super) fn peek_newer<Q: Equivalent<K> + ?Sized>(
        &self,
        hash: KeyHash,
        key: &Q,
        known: Option<u64>,
    ) -> (u64, Option<Found<V>>) {
        let (shard, found) = self.store().find(hash, key, self.coarse_time());
        let news = found.filter(|&slot| known != Some(shard.version()) && !shard.is_expired(slot));
        let found = |slot| Found {
            is_stale: shard.freshness(slot) == Freshness::Stale,
            ..Source::Cache.gave(shard.value(slot).clone())
        };
        (shard.version(), news.map(found))
    }
}

pub(super) fn rejects<V>(reload_if: &mut Option<impl FnMut(&V) -> bool>, value: &V) -> bool {
    reload_if.as_mut().is_some_and(|reload_if| reload_if(value))
}

impl<'a, K, V, S, P> Running<'a, K, V, S, P> {
    #[inline]
    pub(super) fn cache(&self) -> &'a LruCache<K, V, S> {
        self.guard.cache
    }

    #[inline]
    pub(super) fn load(&self) -> LoadId {
        self.guard.load()
    }
}

impl<K, V, S, P> Running<'_, K, V, S, P>
where
    K: Hash + Eq + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher,
    P: FnMut(&V) -> bool,
{
    #[inline]
    pub(super) fn end<E: Send + Sync + 'static>(mut self, loaded: Loaded<V, E>) -> Answer<V, E> {
        let mut panics = Panics::default();
        let (cache, token) = (self.guard.cache, self.guard.into_token());
        let answer = match loaded {
            Ok(Some(value)) => {
                let (value, ended) =
                    cache.commit(token, (self.key, value), Terms::usual(token), &mut panics);
                cache.finish_load(ended, &mut panics);
                return Ok(Some(Source::Loader.gave(panics.finish_attempted(value))));
            }
            Ok(None) => {
                let ended =
                    cache.commit_absence(token, Terms::counted_as(self.absence), &mut panics);
                cache.finish_load(ended, &mut panics);
                Ok(None)
            }
            Err(error) => {
                let error = Arc::new(error);
                let will_do = |old: &V| !rejects(&mut self.reload_if, old);
                let old = cache.fail(
                    (token, &self.key),
                    error.clone(),
                    None,
                    will_do,
                    &mut panics,
                );
                old.map(Some).ok_or(error)
            }
        };
        panics.discard(self.key);
        if let Some(now) = panics.attempt(|| cache.now()) {
            cache.expire_some(now, &mut panics);
        }
        panics.finish(answer)
    }
}
