//! Loading many keys with one call to a loader.
//!
//! What is on disk is promoted before the other keys' loads begin, so a loader that is slow or fails
//! affects only the keys that needed it. Those are looked for again, since another caller may have
//! loaded them in between. A call waits for others' loads only when it has none in flight, so
//! overlapping calls cannot deadlock.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use bytes::Bytes;
use eldest::tier::{Caller, Outcome, Wait};

use super::defer::{DeferDrops, Deferred};
use super::handle::TieredCache;
use super::item::Item;
use super::loading::Loading;
use super::lookup::infallible;
use super::pending::KeyToken;
use super::request::{NoPredicate, Request, Step};
use super::rules::LastRemoval;
use super::tiers::{Load, Promoted, Tiers};

impl TieredCache {
    /// Returns the keys' values, passing those that are in neither tier, or due for a refresh, to `load`.
    ///
    /// Each key follows the rules of [`get_with`](Self::get_with), and keys that another caller is
    /// already loading are waited for. `load` runs again only if such a load is abandoned. A key that
    /// it leaves out is left out of the result, and removed if it was due for a refresh. A pair that it
    /// was not asked for is ignored.
    pub fn get_all_with<L: IntoIterator<Item = (String, Bytes)>>(
        &self,
        keys: impl IntoIterator<Item = impl AsRef<str>>,
        mut load: impl FnMut(Vec<String>) -> L,
    ) -> HashMap<String, Bytes> {
        infallible(self.try_get_all_with(keys, |missing| Ok(load(missing))))
    }

    /// Like [`get_all_with`](Self::get_all_with), for a loader that can fail.
    ///
    /// # Errors
    ///
    /// The error of `load`, or of another caller's load of one of the keys if it has the same `E`.
    /// Values that were loaded stay cached. If only refreshes failed, the old values are returned.
    pub fn try_get_all_with<L: IntoIterator<Item = (String, Bytes)>, E: Send + Sync + 'static>(
        &self,
        keys: impl IntoIterator<Item = impl AsRef<str>>,
        mut load: impl FnMut(Vec<String>) -> Result<L, E>,
    ) -> Result<HashMap<String, Bytes>, Arc<E>> {
        let (tiers, caller) = (&self.tiers, Caller::new());
        let mut batch = Batch::new(tiers, &caller, keys);
        while batch.begin_round() {
            while let Some(reads) = batch.reads() {
                batch.after_reads(promote_all(tiers, reads));
            }
            if let Some((missing, asked)) = batch.missing() {
                let loaded = caller.run(&tiers.memory, || Ok(asked.answer(tiers, load(missing)?)));
                tiers.disk.write_fills(batch.end_loads(loaded));
            }
            while let Some((at, wait)) = batch.next_wait() {
                batch.after_wait(at, wait.block());
            }
        }
        batch.finish()
    }
}

/// Each key, and whether it takes its turn.
pub(super) type Reads = Vec<(Arc<str>, bool)>;

/// Blocks.
pub(super) fn promote_all(tiers: &Tiers, reads: Reads) -> Vec<Promoted> {
    let promote = |(key, takes_turns)| tiers.promote(&key, takes_turns);
    reads.into_iter().map(promote).collect()
}

/// The keys that a loader was given, each with its place among them.
pub(super) struct Asked(HashMap<Arc<str>, (usize, LastRemoval)>);

impl Asked {
    /// Takes the loader's first pair for each key.
    pub(super) fn answer(
        mut self,
        tiers: &Tiers,
        pairs: impl IntoIterator<Item = (String, Bytes)>,
    ) -> Vec<Option<Item>> {
        let mut items = vec![None; self.0.len()];
        for (key, bytes) in pairs {
            if let Some((at, last_removal)) = self.0.remove(&*key) {
                items[at] = Some(tiers.loaded(&key, bytes, last_removal));
            }
        }
        items
    }
}

/// One bulk call's progress. Its lists name requests by their places.
pub(super) struct Batch<'a, E> {
    caller: &'a Caller,
    to_begin: Vec<usize>,
    reads: Vec<(usize, Option<Load>)>,
    running: Vec<(usize, Loading)>,
    waits: Vec<(usize, Wait)>,
    /// After the loads, like `deferred`, so that they have ended when what it holds is dropped.
    requests: Vec<Request<'a, NoPredicate<Item>, E>>,
    /// Destructors and hand-offs, which might ask for a key that this call has in flight.
    deferred: Deferred,
    found: HashMap<String, Bytes>,
    error: Option<Arc<E>>,
}

impl<'a, E: Send + Sync + 'static> Batch<'a, E> {
    pub(super) fn new(
        tiers: &'a Arc<Tiers>,
        caller: &'a Caller,
        keys: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Self {
        let (mut seen, mut found, mut requests) = (HashSet::new(), HashMap::new(), Vec::new());
        let keys = keys.into_iter().map(|key| Arc::<str>::from(key.as_ref()));
        for key in keys.filter(|key| seen.insert(key.clone())) {
            match tiers.without_loading(&key, None::<&mut NoPredicate<Bytes>>) {
                Some(hit) => _ = found.insert(key.to_string(), hit.value),
                None => requests.push(Request::new(tiers, key, true, None)),
            }
        }
        let is_due = |&at: &usize| {
            tiers.rules.refresh_after.is_set() && tiers.memory.contains_key(&requests[at].key)
        };
        let (to_begin, to_read): (_, Vec<_>) = (0..requests.len()).partition(is_due);
        Self {
            caller,
            to_begin,
            reads: to_read.into_iter().map(|at| (at, None)).collect(),
            running: Vec::new(),
            waits: Vec::new(),
            requests,
            deferred: Deferred::default(),
            found,
            error: None,
        }
    }

    fn take_step(&mut self, at: usize, step: Step<E>) {
        match step {
            Step::Done(Ok(found)) => {
                let key = &self.requests[at].key;
                (self.found).extend(found.map(|it| (key.to_string(), it.value.value.into_bytes())));
            }
            Step::Done(Err(error)) => _ = self.error.get_or_insert(error),
            Step::Read(lead) => self.reads.push((at, lead)),
            Step::Wait(wait) => self.waits.push((at, wait)),
            Step::Run(loading) => self.running.push((at, loading)),
        }
    }

    /// `false` once the call is over.
    pub(super) fn begin_round(&mut self) -> bool {
        if self.error.is_some() || self.to_begin.is_empty() && self.reads.is_empty() {
            return false;
        }
        let defer = DeferDrops::new();
        for at in std::mem::take(&mut self.to_begin) {
            let step = self.requests[at].begin(self.caller);
            self.take_step(at, step);
        }
        self.deferred.append(&mut defer.end());
        true
    }

    /// What to promote before the loader runs, if there is more.
    pub(super) fn reads(&self) -> Option<Reads> {
        let read =
            |(at, lead): &(usize, Option<_>)| (self.requests[*at].key.clone(), lead.is_none());
        (!self.reads.is_empty()).then(|| self.reads.iter().map(read).collect())
    }

    pub(super) fn after_reads(&mut self, promoted: Vec<Promoted>) {
        let defer = DeferDrops::new();
        for ((at, lead), promoted) in std::mem::take(&mut self.reads).into_iter().zip(promoted) {
            let step = self.requests[at].after_read(lead, promoted, self.caller);
            self.take_step(at, step);
        }
        self.deferred.append(&mut defer.end());
    }

    /// The keys for the loader, in the caller's order, if there are any.
    pub(super) fn missing(&mut self) -> Option<(Vec<String>, Asked)> {
        self.running.sort_unstable_by_key(|(at, _)| *at);
        let loads = || self.running.iter().map(|(_, loading)| loading);
        let keys = loads().map(|it| it.load.key().to_string());
        let place = |(it, at): (&Loading, _)| (it.load.key().clone(), (at, it.last_removal));
        let asked = || Asked(loads().zip(0..).map(place).collect());
        (!self.running.is_empty()).then(|| (keys.collect(), asked()))
    }

    /// Returns the tokens to write.
    pub(super) fn end_loads(&mut self, loaded: Result<Vec<Option<Item>>, Arc<E>>) -> Vec<KeyToken> {
        let (_defer, mut tokens) = (DeferDrops::new(), Vec::new());
        let mut items = loaded.map(Vec::into_iter);
        for (at, loading) in std::mem::take(&mut self.running) {
            let loaded = items.as_mut().map(|items| items.next().flatten());
            let (answer, token) = self.requests[at].end(loading, loaded.map_err(|it| it.clone()));
            tokens.extend(token);
            self.take_step(at, Step::Done(answer));
        }
        tokens
    }

    /// Another caller's load that this round joined. The round's own have all ended.
    pub(super) fn next_wait(&mut self) -> Option<(usize, Wait)> {
        self.deferred = Deferred::default();
        self.waits.pop().filter(|_| self.error.is_none())
    }

    pub(super) fn after_wait(&mut self, at: usize, outcome: Outcome) {
        match self.requests[at].after_wait(outcome) {
            Some(step) => self.take_step(at, step),
            None => self.to_begin.push(at),
        }
    }

    pub(super) fn finish(self) -> Result<HashMap<String, Bytes>, Arc<E>> {
        self.error.map_or(Ok(self.found), Err)
    }
}
