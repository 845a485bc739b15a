//! Running a loader for the keys that a call has won, and what follows if it fails.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use eldest::Source;

use super::read::Intent;
use super::request::{Answers, Call, Pairs};
use super::{Counters, Shared};
use crate::clock::{self, Nanos};
use crate::lease::Lease;
use crate::memory::{Item, Load};
use crate::record::Key;
use crate::tags::Positions;

/// What a load may do with its value.
pub(super) enum LoadMode {
    /// Store it in Redis, if the lease is still there.
    Leased,
    /// The same, under the joint lease with this token.
    Joint(Arc<str>),
    /// Keep it in memory for `max_staleness`: Redis is away, or refused the read or the lease.
    Unshared,
    /// Only return it: another process has the lease, or the key is too long.
    Uncached,
}

pub(super) struct KeyLoad<V> {
    pub(super) key: Key,
    pub(super) mode: LoadMode,
    /// Where this process's other callers wait for it.
    pub(super) in_flight: Option<Load<V>>,
    /// The value in Redis that it is to refresh.
    stale: Option<Item<V>>,
    /// In the unshared mode, from before the loader ran.
    pub(super) watch: Option<Load<V>>,
}

impl<V> KeyLoad<V> {
    pub(super) fn new(
        key: Key,
        mode: LoadMode,
        in_flight: Option<Load<V>>,
        stale: Option<Item<V>>,
    ) -> Self {
        Self {
            key,
            mode,
            in_flight,
            stale,
            watch: None,
        }
    }

    /// If it is a refresh, of a value that Redis has or of one that only memory has.
    pub(super) fn old_value(&self) -> Option<&V> {
        let in_memory = (self.in_flight.as_ref()).and_then(Load::old_value);
        let in_memory = in_memory.filter(|_| !matches!(self.mode, LoadMode::Leased));
        (self.stale.as_ref().or(in_memory)).map(|item| &item.value)
    }
}

/// The loads of one run of a loader. Dropping it fails them.
pub(super) struct Batch<V> {
    pub(super) loads: Vec<KeyLoad<V>>,
    pub(super) lease: Option<Lease>,
    pub(super) positions: Positions,
    /// The source may change the moment after it is read, so staleness counts from here.
    pub(super) began: Nanos,
    pub(super) local_writes: u64,
    pub(super) failures: Failures,
}

/// Counts loads as failed when it is dropped, unless it is told that they were not.
pub(super) struct Failures {
    counters: Arc<Counters>,
    count: usize,
    /// The cache's name, if there is a refresh among them that the engine will not report.
    report_as: Option<String>,
}

impl Failures {
    pub(super) fn dismiss(mut self) {
        (self.count, self.report_as) = (0, None);
    }
}

impl Drop for Failures {
    fn drop(&mut self) {
        self.counters.load_failures.add(self.count);
        if let Some(name) = &self.report_as {
            eldest::tier::report_failed_refresh(name);
        }
    }
}

impl<V: Clone + Send + Sync + 'static> Shared<V> {
    pub(super) async fn tag_positions(&self) -> Positions {
        match &self.memory.tags {
            Some(tags) => tags.positions(&self.link, self.config.max_wait).await,
            None => Positions::default(),
        }
    }

    /// Comes just before the loader.
    pub(super) fn begin_batch(
        &self,
        mut loads: Vec<KeyLoad<V>>,
        lease: Option<Lease>,
        positions: Positions,
    ) -> Batch<V> {
        let (settings, began) = (&self.link.settings, clock::now());
        let until = clock::after(began, settings.max_staleness);
        for load in &mut loads {
            if matches!(load.mode, LoadMode::Unshared) {
                load.watch = Some(self.memory.watch_unshared(&load.key, until));
            }
        }
        let is_unreported = |load: &KeyLoad<V>| load.stale.is_some() && load.in_flight.is_none();
        let failures = Failures {
            counters: Arc::clone(&self.counters),
            count: loads.len(),
            report_as: (loads.iter().any(is_unreported)).then(|| settings.cache_name.clone()),
        };
        let local_writes = self.memory.local_writes();
        Batch {
            loads,
            lease,
            positions,
            began,
            local_writes,
            failures,
        }
    }

    pub(super) async fn load<E, F>(
        &self,
        call: &Call<impl FnMut(&V) -> bool>,
        loads: Vec<KeyLoad<V>>,
        lease: Option<Lease>,
        loader: impl FnOnce(Vec<Key>) -> F,
        answers: &mut Answers<V>,
    ) -> Result<(), Arc<E>>
    where
        E: Send + Sync + 'static,
        F: Future<Output = Result<Pairs<V>, E>>,
    {
        let keys = Vec::from_iter(loads.iter().map(|load| load.key.clone()));
        let batch = self.begin_batch(loads, lease, self.tag_positions().await);
        let loading = async { loader(keys).await };
        match call.caller.run_async(&self.memory.entries, loading).await {
            Ok(pairs) => {
                // Reversed, so that the first pair for a key wins, as in the engine.
                let values: HashMap<Key, V> = pairs.into_iter().rev().collect();
                answers.extend(self.store(batch, values).await);
                Ok(())
            }
            Err(error) => self.fail(call, batch, Arc::new(error), answers).await,
        }
    }

    /// Answers each refresh with the value that its key has now. It is an error if any key has none.
    async fn fail<E: Send + Sync + 'static>(
        &self,
        call: &Call<impl FnMut(&V) -> bool>,
        Batch { loads, lease, .. }: Batch<V>,
        error: Arc<E>,
        answers: &mut Answers<V>,
    ) -> Result<(), Arc<E>> {
        let refreshes = loads.iter().filter(|load| load.stale.is_some());
        let refreshed = Vec::from_iter(refreshes.map(|load| load.key.clone()));
        let pause = self.config.lease_terms().pause;
        // So that the pause has begun, or the next caller may try, by the time that this returns.
        if let Some(lease) = lease.filter(|_| !refreshed.is_empty()) {
            let leased = (loads.iter()).filter(|load| matches!(load.mode, LoadMode::Leased));
            let keys = leased.map(|load| load.key.clone()).collect();
            self.release(lease, keys, pause).await;
        }
        let mut readings = self.read(&refreshed, Intent::Get).await.into_iter();

        let will_do = |item: &Item<V>| self.memory.is_valid(item) && !call.rejects(&item.value);
        let mut is_answered = true;
        for load in loads {
            if load.stale.is_some() && matches!(load.mode, LoadMode::Unshared) {
                // Redis gave no lease, so only memory can hold the pause.
                let mut watch = self.memory.watch(&load.key);
                watch.pause_refresh(pause);
                watch.withdraw();
            }
            let in_memory = match (load.in_flight, load.mode) {
                // The error may concern only the call's other keys.
                (Some(in_flight), LoadMode::Leased) if call.is_bulk => {
                    in_flight.withdraw();
                    None
                }
                (in_flight, _) => in_flight.and_then(|load| load.fail(Arc::clone(&error))),
            };
            let in_redis = load.stale.and_then(|_| readings.next()??.item);
            let old = match in_redis.filter(|item| !call.rejects(&item.value)) {
                Some(item) => Some(self.serve(item, Source::Cache)),
                None => (in_memory.filter(|hit| will_do(&hit.value))).map(|it| self.unwrap_hit(it)),
            };
            is_answered &= old.is_some();
            answers.extend(old.map(|old| (load.key, old)));
        }
        is_answered.then_some(()).ok_or(error)
    }

    pub(super) async fn release(&self, lease: Lease, keys: Vec<Key>, pause: Duration) {
        let release = |key| self.link.records.release(key, lease.token(), pause);
        let replies = self.link.query(keys.iter().map(release).collect()).await;
        if replies.iter().all(Result::is_ok) {
            lease.finish();
        }
    }
}
