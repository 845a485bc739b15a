//! A call that has a loader, from its miss in memory to its answer.
//!
//! Callers in one process that miss together share one trip to Redis and the loader: the engine
//! picks one to lead, and the rest wait for it. A call waits for others only when it leads nothing.

use std::sync::Arc;

use eldest::tier::{Begin, Caller, Request};
use eldest::{Found, Source};
use parking_lot::Mutex;

use super::Shared;
use super::resolve::Wanted;
use crate::clock::{self, Nanos};
use crate::memory::{Item, Miss};
use crate::record::Key;

/// What a loader of any kind returns.
pub(super) type Pairs<V> = Vec<(Key, V)>;

/// The values of a call's keys, apart from those that have none.
pub(super) type Answers<V> = Vec<(Key, Found<V>)>;

pub(super) struct Call<P> {
    pub(super) caller: Caller,
    pub(super) began: Nanos,
    pub(super) is_bulk: bool,
    /// Never contended: the engine's requests and the call take turns, in a future that is `Send`.
    reload_if: Mutex<P>,
}

impl<P> Call<P> {
    fn new(is_bulk: bool, reload_if: P) -> Self {
        Self {
            caller: Caller::new(),
            began: clock::now(),
            is_bulk,
            reload_if: Mutex::new(reload_if),
        }
    }

    pub(super) fn rejects<V>(&self, value: &V) -> bool
    where
        P: FnMut(&V) -> bool,
    {
        self.reload_if.lock()(value)
    }
}

/// For a call that is not optional.
pub(super) fn present<V>(answer: Option<Found<V>>) -> Found<V> {
    answer.expect("only an optional call is answered with nothing")
}

impl<V: Clone + Send + Sync + 'static> Shared<V> {
    pub(super) async fn load_value<F: Future, E: Send + Sync + 'static>(
        self: &Arc<Self>,
        key: &str,
        miss: Miss,
        load: F,
        widen: impl FnOnce(F::Output) -> Result<V, E>,
    ) -> Result<V, Arc<E>> {
        let load = async { widen(load.await).map(Some) };
        let answer = self.load_one((key, miss), false, |_| false, load).await;
        Ok(present(answer?).value)
    }

    pub(super) async fn load_one<E: Send + Sync + 'static>(
        self: &Arc<Self>,
        (key, miss): (&str, Miss),
        is_optional: bool,
        reload_if: impl FnMut(&V) -> bool,
        load: impl Future<Output = Result<Option<V>, E>>,
    ) -> Result<Option<Found<V>>, Arc<E>> {
        let mut load = Some(load);
        let loader = |keys: Vec<Key>| {
            let load = load.take().expect("a caller accepts what it loaded itself");
            async { Ok(keys.into_iter().zip(load.await?).collect()) }
        };
        let (call, keys) = (Call::new(false, reload_if), vec![(key.into(), miss)]);
        let mut answers = self.request(&call, keys, is_optional, loader).await?;
        Ok(answers.pop().map(|(_, found)| found))
    }

    pub(super) async fn load_all<E, F>(
        self: &Arc<Self>,
        keys: Vec<(Key, Miss)>,
        loader: impl FnMut(Vec<Key>) -> F,
    ) -> Result<Answers<V>, Arc<E>>
    where
        E: Send + Sync + 'static,
        F: Future<Output = Result<Pairs<V>, E>>,
    {
        let call = Call::new(true, |_: &V| false);
        self.request(&call, keys, true, loader).await
    }

    async fn request<E, F>(
        self: &Arc<Self>,
        call: &Call<impl FnMut(&V) -> bool>,
        keys: Vec<(Key, Miss)>,
        is_optional: bool,
        mut loader: impl FnMut(Vec<Key>) -> F,
    ) -> Result<Answers<V>, Arc<E>>
    where
        E: Send + Sync + 'static,
        F: Future<Output = Result<Pairs<V>, E>>,
    {
        let (memory, max_wait) = (&*self.memory, self.config.max_wait);
        // A slow load that no message could reach may be too old for those who joined it late.
        let rejects =
            |item: &Item<V>| memory.valid_until(item) <= call.began || call.rejects(&item.value);
        let mut requests = Vec::with_capacity(keys.len());
        for (key, miss) in keys {
            let request = Request::new(&memory.entries, key.clone(), is_optional, Some(rejects));
            requests.push(match miss {
                Miss::Uncounted => (key, request, false),
                _ => (key, request.uncounted(), miss == Miss::Rejected),
            });
        }

        // The engine lets one waiter take over from each load that hangs. This bounds the queue.
        let last_wait = clock::after(call.began, 2 * max_wait);
        let mut answers = Vec::with_capacity(requests.len());
        while !requests.is_empty() {
            let (mut wanted, mut waits) = (Vec::new(), Vec::new());
            for (key, mut request, is_reload) in std::mem::take(&mut requests) {
                match request.begin(&call.caller) {
                    Begin::Hit(hit) => answers.push((key, self.unwrap_hit(hit))),
                    Begin::Lead(load) => wanted.push(Wanted::new(key, Some(load), is_reload)),
                    Begin::Wait(wait) if clock::is_before(last_wait) => {
                        waits.push((key, request, wait));
                    }
                    Begin::Wait(_) => wanted.push(Wanted::new(key, None, is_reload)),
                }
            }
            let overdue = clock::after(clock::now(), max_wait).min(last_wait);
            self.resolve(call, wanted, &mut loader, &mut answers)
                .await?;

            for (key, mut request, wait) in waits {
                let outcome = tokio::time::timeout(clock::until(overdue), wait).await;
                match outcome.ok().and_then(|outcome| request.accept(outcome)) {
                    Some(shared) => answers.extend(shared?.map(|it| (key, self.share(it.value)))),
                    None => requests.push((key, request, true)),
                }
            }
        }
        Ok(answers)
    }

    /// A value that the engine found in memory.
    pub(super) fn unwrap_hit(&self, hit: Found<Item<V>>) -> Found<V> {
        let mut item = hit.value;
        if hit.is_stale {
            // The engine has counted it.
            item.is_stale = true;
            return item.found(Source::Cache);
        }
        self.serve(item, Source::Cache)
    }

    /// A value that another caller has read or loaded.
    pub(super) fn share(&self, item: Item<V>) -> Found<V> {
        match item.is_loaded {
            true => self.serve(item, Source::Shared),
            false => self.serve(item, Source::Cache),
        }
    }

    pub(super) fn serve(&self, item: Item<V>, source: Source) -> Found<V> {
        if item.is_stale {
            self.counters.stale_hits.add(1);
        }
        item.found(source)
    }
}
