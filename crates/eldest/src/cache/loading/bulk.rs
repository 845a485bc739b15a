//! Loading many keys with one call to a loader.
//!
//! A round loads the keys that nobody is loading, and only then waits for the rest. It
//! never waits while it has a load in flight, so overlapping bulk loads cannot deadlock.

use std::collections::{HashMap, HashSet};
use std::future::poll_fn;
use std::hash::{BuildHasher, Hash};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use super::begin::{Load, Owned};
use super::end::{LoadGuard, Terms};
use super::request::infallible;
use super::waiters::{Outcome, Wait};
use crate::LruCache;
use crate::cache::probe::{Due, Probe, ProbeOptions};
use crate::context::{Activity, LoadId};
use crate::panics::Panics;
use crate::removal::{Cause, Removed};
use crate::shard::{Event, InFlightId};
use crate::telemetry::LoadSpan;
use crate::time::CoarseTime;

/// Fewer loads than this cannot leave enough spare slots behind to be worth a look at each shard.
const LARGE_ROUND: usize = 256;

impl<K, V, S> LruCache<K, V, S>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher,
{
    /// Returns the keys' values, passing those that are missing or due for a refresh to `load`.
    ///
    /// Each key follows the rules of [`get_with`](Self::get_with), and keys that another caller is
    /// already loading are waited for. `load` runs again only if such a load is abandoned.
    ///
    /// A key that `load` leaves out has no value: it is left out of the result, here and for bulk
    /// and optional callers that waited, and if it was due for a refresh its entry is removed. A
    /// pair that `load` was not asked for may be stale, so it is reported as [`Cause::Conflict`]
    /// instead of being stored.
    ///
    /// ```
    /// let squares = eldest::LruCache::new(100);
    /// squares.put(2, 4);
    /// let found = squares.get_all_with([1, 2, 3], |missing| {
    ///     assert_eq!(missing, [1, 3]);
    ///     missing.into_iter().map(|n| (n, n * n))
    /// });
    /// assert_eq!((found[&2], found[&3]), (4, 9));
    /// ```
    pub fn get_all_with<L: IntoIterator<Item = (K, V)>>(
        &self,
        keys: impl IntoIterator<Item = K>,
        mut load: impl FnMut(Vec<K>) -> L,
    ) -> HashMap<K, V> {
        infallible(self.try_get_all_with(keys, |missing| Ok(load(missing))))
    }

    /// Like [`get_all_with`](Self::get_all_with), for a loader that can fail.
    ///
    /// # Errors
    ///
    /// The error of `load`, or of another caller's load of one of the keys if it has the same `E`.
    /// Values that were loaded stay cached. If only refreshes failed, the old values are returned.
    pub fn try_get_all_with<L: IntoIterator<Item = (K, V)>, E: Send + Sync + 'static>(
        &self,
        keys: impl IntoIterator<Item = K>,
        mut load: impl FnMut(Vec<K>) -> Result<L, E>,
    ) -> Result<HashMap<K, V>, Arc<E>> {
        let mut batch = Batch::new(self, keys);
        while let Some((id, missing)) = batch.begin_round() {
            if !missing.is_empty() {
                let loaded = self.run_loader(id, || load(missing).map(Vec::from_iter));
                batch.end_loads(loaded)?;
            }
            for (key, wait) in batch.begin_waiting() {
                batch.accept(key, wait.block())?;
            }
        }
        Ok(batch.found)
    }

    /// Like [`get_all_with`](Self::get_all_with), under any executor.
    pub fn get_all_with_async<L, F>(
        &self,
        keys: impl IntoIterator<Item = K>,
        load: impl FnMut(Vec<K>) -> F,
    ) -> impl Future<Output = HashMap<K, V>>
    where
        L: IntoIterator<Item = (K, V)>,
        F: Future<Output = L>,
    {
        self.load_all_async(keys, load, |pairs| Ok(Vec::from_iter(pairs)), infallible)
    }

    /// Like [`try_get_all_with`](Self::try_get_all_with), under any executor.
    ///
    /// # Errors
    ///
    /// As for `try_get_all_with`.
    pub fn try_get_all_with_async<L, E, F>(
        &self,
        keys: impl IntoIterator<Item = K>,
        load: impl FnMut(Vec<K>) -> F,
    ) -> impl Future<Output = Result<HashMap<K, V>, Arc<E>>>
    where
        L: IntoIterator<Item = (K, V)>,
        E: Send + Sync + 'static,
        F: Future<Output = Result<L, E>>,
    {
        let widen = |loaded: Result<L, E>| loaded.map(Vec::from_iter);
        self.load_all_async(keys, load, widen, std::convert::identity)
    }

    #[expect(
        clippy::manual_async_fn,
        reason = "an `async fn` keeps its arguments twice"
    )]
    fn load_all_async<E: Send + Sync + 'static, F: Future, T>(
        &self,
        keys: impl IntoIterator<Item = K>,
        mut load: impl FnMut(Vec<K>) -> F,
        widen: impl Fn(F::Output) -> Result<Vec<(K, V)>, E>,
        narrow: impl FnOnce(Result<HashMap<K, V>, Arc<E>>) -> T,
    ) -> impl Future<Output = T> {
        async move {
            let mut batch = Batch::new(self, keys);
            while let Some((id, missing)) = batch.begin_round() {
                if !missing.is_empty() {
                    let (as_loader, span) = (Activity::Loading(id), self.begin_load_span());
                    let future = Some(Box::pin(as_loader.run(|| span.in_scope(|| load(missing)))));
                    let (mut loader, widen) = (
                        Loader {
                            as_loader,
                            span,
                            future,
                        },
                        &widen,
                    );
                    let loaded = poll_fn(move |context| loader.poll(context, widen));
                    let loaded = loaded.await;
                    if let Err(error) = batch.end_loads(loaded) {
                        return narrow(Err(error));
                    }
                }
                for (key, wait) in batch.begin_waiting() {
                    let outcome = wait.await;
                    if let Err(error) = batch.accept(key, outcome) {
                        return narrow(Err(error));
                    }
                }
            }
            narrow(Ok(batch.found))
        }
    }
}

/// A loader's future. It runs while its loads are in flight, and so do its destructors.
struct Loader<F> {
    as_loader: Activity,
    span: LoadSpan,
    /// Boxed, like the rest of a miss, to keep the caller's future small.
    future: Option<Pin<Box<F>>>,
}

impl<F: Future> Loader<F> {
    fn poll<T>(&mut self, context: &mut Context<'_>, widen: impl Fn(F::Output) -> T) -> Poll<T> {
        let future = self.future.as_mut().expect("kept until this is dropped");
        let poll = || future.as_mut().poll(context).map(widen);
        (self.as_loader).run(|| self.span.in_scope(poll))
    }
}

impl<F> Drop for Loader<F> {
    fn drop(&mut self) {
        self.as_loader.run(|| self.future = None);
    }
}

/// One bulk call's progress. Dropping it abandons its loads.
struct Batch<'a, K, V, S> {
    cache: &'a LruCache<K, V, S>,
    rounds: u32,
    /// The keys for the next round.
    wanted: Vec<K>,
    running: Vec<(LoadGuard<'a, K, V, S>, K)>,
    waits: Vec<(K, Wait)>,
    due: Vec<Due<K, V, S>>,
    found: HashMap<K, V>,
}

impl<'a, K, V, S> Batch<'a, K, V, S>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher,
{
    fn new(cache: &'a LruCache<K, V, S>, keys: impl IntoIterator<Item = K>) -> Self {
        let mut seen = HashSet::new();
        let distinct = keys.into_iter().filter(|key| seen.insert(key.clone()));
        Self {
            cache,
            rounds: 0,
            wanted: distinct.collect(),
            running: Vec::new(),
            waits: Vec::new(),
            due: Vec::new(),
            found: HashMap::new(),
        }
    }

    /// Probes for each wanted key and returns those that are ours to load; `None` when done.
    fn begin_round(&mut self) -> Option<(LoadId, Vec<K>)> {
        let now = self.cache.now();
        if self.wanted.is_empty() {
            let mut panics = Panics::default();
            self.cache.expire_some(now, &mut panics);
            return panics.finish(None);
        }
        let (cache, load, waits) = (self.cache, LoadId::next(), self.rounds);
        self.rounds += 1;
        let (time, counts) = (CoarseTime::exact(now), waits == 0);
        let options = ProbeOptions {
            counts,
            ..ProbeOptions::LOAD
        };
        for (part, key) in std::mem::take(&mut self.wanted).into_iter().enumerate() {
            let (route, key, mut due) = (cache.route(&key), Owned(key), None);
            let begin_load = |shard, purpose| {
                cache.begin_load(shard, (route.hash, &key), (purpose, waits), || InFlightId {
                    load,
                    part,
                })
            };
            let probe = cache.probe_shard(
                (route, &key.0),
                time,
                options,
                &mut due,
                V::clone,
                begin_load,
            );
            self.due.extend(due);
            match probe {
                Probe::Hit(value) | Probe::Stale(value) => _ = self.found.insert(key.0, value),
                Probe::Miss(Load::Run(guard)) => self.running.push((guard, key.0)),
                Probe::Miss(Load::Wait(wait)) => self.waits.push((key.0, wait)),
            }
        }
        let missing = self.running.iter().map(|(_, key)| key.clone());
        Some((load, missing.collect()))
    }

    /// Ends every load, and only then lets the listener run.
    fn end_loads<E: Send + Sync + 'static>(
        &mut self,
        loaded: Result<Vec<(K, V)>, E>,
    ) -> Result<(), Arc<E>> {
        let mut panics = Panics::default();
        let (pairs, error) = match loaded {
            Ok(pairs) => (pairs, None),
            Err(error) => (Vec::new(), Some(Arc::new(error))),
        };
        let (answers, unasked) = self.match_to_loads(pairs, &mut panics);
        let is_matched = panics.is_empty();

        let (cache, mut endings, mut unanswered) = (self.cache, Vec::new(), false);
        Activity::Loading(self.running[0].0.load()).run(|| {
            for ((guard, key), answer) in std::mem::take(&mut self.running).into_iter().zip(answers)
            {
                let token = guard.into_token();
                let (key, value) = match (answer, &error) {
                    (Some((their_key, value)), _) => {
                        let (value, ended) =
                            cache.commit(token, (key, value), Terms::usual(token), &mut panics);
                        endings.push(ended);
                        (their_key, value)
                    }
                    (None, Some(error)) => {
                        let old =
                            cache.fail((token, &key), error.clone(), None, |_| true, &mut panics);
                        (key, old.map(|old| old.value))
                    }
                    // A key's `Hash` or `Eq` panicked, so the loader may well have given a value.
                    (None, None) if !is_matched => {
                        cache.abandon(token, None, &mut panics);
                        (key, None)
                    }
                    (None, None) => {
                        let terms = Terms::counted_as(Event::LoadFailure);
                        endings.push(cache.commit_absence(token, terms, &mut panics));
                        (key, None)
                    }
                };
                match value {
                    Some(value) => drop(panics.attempt(|| self.found.insert(key, value))),
                    None => {
                        unanswered = true;
                        panics.discard(key);
                    }
                }
            }
        });

        // All were stored before any could be evicted, so the shards may have grown for them.
        let is_large = endings.len() >= LARGE_ROUND;
        for ended in endings {
            cache.finish_load(ended, &mut panics);
        }
        if is_large {
            cache.store().release_memory();
        }
        for (key, value) in unasked {
            let resident = panics.attempt(|| self.cache.peek(&key)).flatten();
            let removed = Removed::new((key, value), Cause::Conflict).replaced_by(resident);
            self.cache.notify(removed, &mut panics);
        }
        self.hand_off_refreshes(&mut panics);
        panics.finish(error.filter(|_| unanswered).map_or(Ok(()), Err))
    }

    /// Sorts a loader's pairs into the first for each running load, and the rest.
    fn match_to_loads(
        &self,
        pairs: Vec<(K, V)>,
        panics: &mut Panics,
    ) -> (Answers<K, V>, Vec<(K, V)>) {
        let keys = self.running.iter().map(|(_, key)| key);
        let mut positions: HashMap<&K, usize> = panics
            .attempt(|| keys.zip(0..).collect())
            .unwrap_or_default();
        let mut answers: Answers<K, V> = self.running.iter().map(|_| None).collect();
        let mut unasked = Vec::new();
        for pair in pairs {
            match panics.attempt(|| positions.remove(&pair.0)).flatten() {
                Some(position) => answers[position] = Some(pair),
                None => unasked.push(pair),
            }
        }
        (answers, unasked)
    }

    fn hand_off_refreshes(&mut self, panics: &mut Panics) {
        for due in std::mem::take(&mut self.due) {
            self.cache.run_due(due, panics);
        }
    }

    /// The loads of other callers that this round joined.
    fn begin_waiting(&mut self) -> Vec<(K, Wait)> {
        let mut panics = Panics::default();
        self.hand_off_refreshes(&mut panics);
        panics.finish(std::mem::take(&mut self.waits))
    }

    fn accept<E: Send + Sync + 'static>(&mut self, key: K, outcome: Outcome) -> Result<(), Arc<E>> {
        let Some(shared) = self.cache.share(outcome, true) else {
            self.wanted.push(key);
            return Ok(());
        };
        self.cache.count_shared_load();
        self.found.extend(shared?.map(|value| (key, value)));
        Ok(())
    }
}

/// A loader's pair for each running load, if it gave one.
type Answers<K, V> = Vec<Option<(K, V)>>;
