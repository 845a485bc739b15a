//! Loading many keys with one call to a loader.
//!
//! A round claims the keys that nobody is loading, loads them, and only then waits for the rest. It
//! never waits while it holds a claim, so overlapping bulk loads cannot deadlock.

use std::collections::{HashMap, HashSet};
use std::hash::{BuildHasher, Hash};
use std::sync::Arc;

use super::claim::{Lead, Turn};
use super::load::{infallible, poll_as};
use super::{LruCache, Refresh};
use crate::context::{Activity, LoadId};
use crate::flight::{Flight, Outcome};
use crate::panics::Panics;
use crate::removal::{Cause, Notice};
use crate::shard::ClaimId;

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
    /// A missing key that `load` leaves out is left out of the result. A pair that it was not asked
    /// for may be stale, so it is reported as [`Cause::Conflict`] instead of being stored.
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
                let loaded = Activity::Loading(id).run(|| load(missing).map(Vec::from_iter));
                batch.end_loads(loaded)?;
            }
            for (key, flight) in batch.begin_waiting() {
                batch.accept(key, flight.wait())?;
            }
        }
        Ok(batch.found)
    }

    /// Like [`get_all_with`](Self::get_all_with), under any executor.
    pub async fn get_all_with_async<L, F>(
        &self,
        keys: impl IntoIterator<Item = K>,
        mut load: impl FnMut(Vec<K>) -> F,
    ) -> HashMap<K, V>
    where
        L: IntoIterator<Item = (K, V)>,
        F: Future<Output = L>,
    {
        let load = move |missing| {
            let loading = load(missing);
            async move { Ok(loading.await) }
        };
        infallible(self.try_get_all_with_async(keys, load).await)
    }

    /// Like [`try_get_all_with`](Self::try_get_all_with), under any executor.
    ///
    /// # Errors
    ///
    /// As for `try_get_all_with`.
    pub async fn try_get_all_with_async<L, E, F>(
        &self,
        keys: impl IntoIterator<Item = K>,
        mut load: impl FnMut(Vec<K>) -> F,
    ) -> Result<HashMap<K, V>, Arc<E>>
    where
        L: IntoIterator<Item = (K, V)>,
        E: Send + Sync + 'static,
        F: Future<Output = Result<L, E>>,
    {
        let mut batch = Batch::new(self, keys);
        while let Some((id, missing)) = batch.begin_round() {
            if !missing.is_empty() {
                let loaded = poll_as(id, async { load(missing).await.map(Vec::from_iter) }).await;
                batch.end_loads(loaded)?;
            }
            for (key, flight) in batch.begin_waiting() {
                batch.accept(key, flight.wait_async().await)?;
            }
        }
        Ok(batch.found)
    }
}

/// One bulk call's progress. Dropping it gives up its claims.
struct Batch<'a, K, V, S> {
    cache: &'a LruCache<K, V, S>,
    first_round: bool,
    /// The keys for the next round.
    wanted: Vec<K>,
    leads: Vec<Lead<'a, K, V, S>>,
    waits: Vec<(K, Arc<Flight<V>>)>,
    refreshes: Vec<Refresh<K, V, S>>,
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
            first_round: true,
            wanted: distinct.collect(),
            leads: Vec::new(),
            waits: Vec::new(),
            refreshes: Vec::new(),
            found: HashMap::new(),
        }
    }

    /// Takes a turn on each wanted key and returns those that are ours to load; `None` when done.
    fn begin_round(&mut self) -> Option<(LoadId, Vec<K>)> {
        let now = self.cache.now();
        if self.wanted.is_empty() {
            let mut panics = Panics::default();
            self.cache.clean_up(now, &mut panics);
            return panics.finish(None);
        }
        let (load, first) = (LoadId::next(), std::mem::take(&mut self.first_round));
        for (part, key) in std::mem::take(&mut self.wanted).into_iter().enumerate() {
            match self
                .cache
                .take_turn(key, now, first, || ClaimId { load, part })
            {
                Turn::Hit(key, value, refresh) => {
                    self.refreshes.extend(refresh);
                    self.found.insert(key, value);
                }
                Turn::Lead(lead) => self.leads.push(lead),
                Turn::Wait(key, flight) => self.waits.push((key, flight)),
            }
        }
        let missing = self.leads.iter().map(|lead| lead.ticket().key.clone());
        Some((load, missing.collect()))
    }

    /// Ends every claim, and only then lets the listener run.
    fn end_loads<E: Send + Sync + 'static>(
        &mut self,
        loaded: Result<Vec<(K, V)>, E>,
    ) -> Result<(), Arc<E>> {
        let mut panics = Panics::default();
        let (pairs, error) = match loaded {
            Ok(pairs) => (pairs, None),
            Err(error) => (Vec::new(), Some(Arc::new(error))),
        };
        let (answers, unasked) = self.match_to_leads(pairs, &mut panics);

        let mut commits = Vec::new();
        let mut unanswered = false;
        let loading = Activity::Loading(self.leads[0].ticket().id.load);
        loading.run(|| {
            for (lead, answer) in std::mem::take(&mut self.leads).into_iter().zip(answers) {
                let ticket = lead.into_ticket();
                let (key, value) = if let Some((key, value)) = answer {
                    let (value, committed) = self.cache.commit(ticket, value, &mut panics);
                    commits.push(committed);
                    (key, value)
                } else {
                    let outcome =
                        (error.clone()).map_or(Outcome::Abandoned, |e| Outcome::Failed(e));
                    let old = self.cache.fail(&ticket, outcome, &mut panics);
                    (ticket.key, old)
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

        for committed in commits {
            self.cache.settle_load(committed, &mut panics);
        }
        for (key, value) in unasked {
            let resident = panics.attempt(|| self.cache.peek(&key)).flatten();
            let notice = Notice::new((key, value), Cause::Conflict).in_favour_of(resident);
            self.cache.dispose(notice, &mut panics);
        }
        self.hand_off_refreshes(&mut panics);
        panics.finish(error.filter(|_| unanswered).map_or(Ok(()), Err))
    }

    /// Sorts a loader's pairs into the first for each lead, and the rest.
    fn match_to_leads(
        &self,
        pairs: Vec<(K, V)>,
        panics: &mut Panics,
    ) -> (Answers<K, V>, Vec<(K, V)>) {
        let keys = self.leads.iter().map(|lead| &lead.ticket().key);
        let mut positions: HashMap<&K, usize> = panics
            .attempt(|| keys.zip(0..).collect())
            .unwrap_or_default();
        let mut answers: Answers<K, V> = self.leads.iter().map(|_| None).collect();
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
        for refresh in std::mem::take(&mut self.refreshes) {
            self.cache.hand_off(refresh, panics);
        }
    }

    /// The loads of other callers that this round joined.
    fn begin_waiting(&mut self) -> Vec<(K, Arc<Flight<V>>)> {
        let mut panics = Panics::default();
        self.hand_off_refreshes(&mut panics);
        panics.finish(std::mem::take(&mut self.waits))
    }

    fn accept<E: Send + Sync + 'static>(
        &mut self,
        key: K,
        outcome: Outcome<V>,
    ) -> Result<(), Arc<E>> {
        match self.cache.accept(outcome) {
            Some(result) => drop(self.found.insert(key, result?)),
            None => self.wanted.push(key),
        }
        Ok(())
    }
}

/// A loader's pair for each lead, if it gave one.
type Answers<K, V> = Vec<Option<(K, V)>>;
