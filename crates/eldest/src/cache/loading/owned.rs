//! A load that keeps its cache alive, so that it can end on any thread. A `Refresh` is one, and the
//! tiers' loads all are.

use std::fmt;
use std::hash::{BuildHasher, Hash};
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use super::end::{LoadToken, Terms};
use super::request::Found;
use super::waiters::{Ending, wake};
use crate::cache::deferred::{DeferredOp, as_destructor};
use crate::panics::Panics;
use crate::shard::{Event, InFlightId, Purpose};
use crate::telemetry::LoadSpan;
use crate::time::{Nanos, UNREAD, nanos};
use crate::{LruCache, RandomState};

/// A load in flight. Dropping it is a failure: its waiters begin again.
pub struct Load<K, V, S = RandomState> {
    cache: LruCache<K, V, S>,
    /// Taken when it ends.
    in_flight: Option<(K, LoadToken)>,
    /// Wrapped, so that a `Refresh` has the same auto traits whatever its values have.
    old_value: Option<AssertUnwindSafe<Box<V>>>,
    pause: Option<Nanos>,
    /// From when it is handed to a refresher.
    span: Option<LoadSpan>,
}

impl<K, V, S> Load<K, V, S> {
    pub(super) fn new(cache: &LruCache<K, V, S>, key: K, token: LoadToken, old: Option<V>) -> Self {
        Self {
            cache: cache.clone(),
            in_flight: Some((key, token)),
            old_value: old.map(|old| AssertUnwindSafe(Box::new(old))),
            pause: None,
            span: None,
        }
    }

    fn in_flight(&self) -> &(K, LoadToken) {
        self.in_flight.as_ref().expect("taken only when consumed")
    }

    /// The key that it loads.
    #[must_use]
    pub fn key(&self) -> &K {
        &self.in_flight().0
    }

    /// The value that it is to renew, if it is a refresh.
    #[must_use]
    pub fn old_value(&self) -> Option<&V> {
        self.old_value.as_ref().map(|old| &*old.0)
    }

    /// Whether the key has been written or removed since it began.
    #[must_use]
    pub fn is_overtaken(&self) -> bool {
        let LoadToken { hash, id, .. } = self.in_flight().1;
        let mut shard = self.cache.store().enter(hash, UNREAD);
        shard.in_flight().get(hash, id).is_overtaken
    }

    /// However it ends, the key's stale value is then not refreshed for this long.
    pub fn pause_refresh(&mut self, pause: Duration) {
        self.pause = Some(nanos(pause));
    }

    /// Ends a load that turned out not to be needed. Its waiters begin again.
    pub fn withdraw(self) {
        self.end(|cache, (key, token), pause, panics| {
            cache.withdraw(token, pause, panics);
            panics.discard(key);
        });
    }

    /// For a load that goes to a refresher: nobody waits for it any more, and its span begins.
    #[must_use]
    pub fn hand_off(mut self) -> Self {
        let (_, token) = self.in_flight.as_mut().expect("taken only when consumed");
        if token.purpose != Purpose::HandedOff {
            token.purpose = Purpose::HandedOff;
            let mut shard = self.cache.store().enter(token.hash, UNREAD);
            let load = shard.in_flight().get(token.hash, token.id);
            load.purpose = Purpose::HandedOff;
            let waiters = load.waiters.take();
            drop(shard);
            let mut panics = Panics::default();
            wake(waiters, || Ending::Abandoned, &mut panics);
            panics.finish(());
        }
        self.span = Some(self.cache.begin_load_span());
        self
    }

    /// For a load that renews a stale value from a lower tier: it fails as a refresh does.
    #[must_use]
    pub fn into_refresh(mut self) -> Self {
        let (_, token) = self.in_flight.as_mut().expect("taken only when consumed");
        token.purpose = Purpose::Refresh;
        self
    }

    fn end<R>(
        mut self,
        end: impl FnOnce(&LruCache<K, V, S>, (K, LoadToken), Option<Nanos>, &mut Panics) -> R,
    ) -> R {
        // Now, while a refusal still gives the token up.
        self.cache.store().refuse_reentry();
        self.span = None;
        let in_flight = self.in_flight.take().expect("taken only when consumed");
        let mut panics = Panics::default();
        let result = end(&self.cache, in_flight, self.pause, &mut panics);
        panics.discard(self.old_value.take());
        panics.finish(result)
    }
}

impl<K, V, S> Load<K, V, S>
where
    K: Hash + Eq + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher,
{
    /// A load that nobody joins, for copying a value up from a lower tier. Whatever voids a load
    /// voids it, but storing its value voids no other. It counts nothing, and cannot fail.
    pub fn watch(cache: &LruCache<K, V, S>, key: K) -> Self
    where
        K: Clone,
    {
        let token = LoadToken {
            hash: cache.hash_of(&key),
            id: InFlightId::single(),
            purpose: Purpose::Watch,
        };
        let copy = key.clone();
        cache.record_load(&mut cache.store().enter(token.hash, UNREAD), copy, token);
        Self::new(cache, key, token, None)
    }

    /// Answers the waiters, and stores the value unless the load is void or `condition` is false.
    /// Returns whether it agreed. The tier counts the load itself.
    ///
    /// `condition` sees the key's present value. It runs under the shard's lock, unless the load is void.
    pub fn commit_if(self, value: V, condition: impl FnOnce(Option<&V>) -> bool) -> bool {
        self.commit_as(Event::Update, value, condition)
    }

    pub(super) fn commit_as(
        self,
        event: Event,
        value: V,
        condition: impl FnOnce(Option<&V>) -> bool,
    ) -> bool {
        self.end(|cache, (key, token), pause, panics| {
            let mut has_agreed = false;
            let terms = Terms::own(event, pause, condition, &mut has_agreed);
            let (copy, ended) = cache.commit(token, (key, value), terms, panics);
            panics.discard(copy);
            cache.finish_load(ended, panics);
            has_agreed
        })
    }

    /// Ends it with the news that the key has no value, on the terms of [`commit_if`](Self::commit_if).
    pub fn remove_if(self, condition: impl FnOnce(Option<&V>) -> bool) -> bool {
        self.end(|cache, (key, token), pause, panics| {
            let mut has_agreed = false;
            let terms = Terms::own(Event::Update, pause, condition, &mut has_agreed);
            let ended = cache.commit_absence(token, terms, panics);
            panics.discard(key);
            cache.finish_load(ended, panics);
            has_agreed
        })
    }

    /// Counts a failure, and shares the error. A refresh returns the value that is still there.
    pub fn fail<E: Send + Sync + 'static>(self, error: Arc<E>) -> Option<Found<V>> {
        self.end(|cache, (key, token), pause, panics| {
            let old = cache.fail((token, &key), error, pause, |_| true, panics);
            panics.discard(key);
            old
        })
    }
}

impl<K, V, S> Drop for Load<K, V, S> {
    fn drop(&mut self) {
        if let Some((key, token)) = self.in_flight.take() {
            as_destructor(|panics| {
                let abandon = DeferredOp::Abandon(token, self.pause);
                panics.attempt(|| self.cache.run_or_defer(abandon));
                panics.discard(key);
                panics.discard(self.old_value.take());
                panics.discard(self.span.take());
            });
        }
    }
}

impl<K, V, S> fmt::Debug for Load<K, V, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Load").finish_non_exhaustive()
    }
}
