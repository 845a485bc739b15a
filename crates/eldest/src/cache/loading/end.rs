//! The end of a load: storing its value or giving it up, and waking those who waited.

use std::hash::{BuildHasher, Hash};
use std::sync::Arc;

use super::request::Found;
use super::waiters::{Ending, Erased, wake};
use crate::LruCache;
use crate::cache::deferred::DeferredOp;
use crate::context::{Activity, LoadId};
use crate::panics::Panics;
use crate::removal::{Cause, Removed};
use crate::shard::{Event, InFlight, InFlightId, KeyHash, Purpose, Slot};
use crate::store::{Incoming, Locked, Written};
use crate::telemetry;
use crate::time::{NEVER, Nanos, UNREAD};

/// Names a load in flight, which its owner must end exactly once.
#[derive(Clone, Copy)]
pub(in crate::cache) struct LoadToken {
    pub(in crate::cache) hash: KeyHash,
    pub(in crate::cache) id: InFlightId,
    pub(in crate::cache) purpose: Purpose,
}

impl LoadToken {
    pub(super) fn is_refresh(&self) -> bool {
        matches!(self.purpose, Purpose::Refresh | Purpose::HandedOff)
    }
}

/// A token that gives itself up if its loader panics or its future is dropped.
pub(super) struct LoadGuard<'a, K, V, S> {
    pub(super) cache: &'a LruCache<K, V, S>,
    token: LoadToken,
}

impl<'a, K, V, S> LoadGuard<'a, K, V, S> {
    #[inline]
    pub(super) fn new(cache: &'a LruCache<K, V, S>, token: LoadToken) -> Self {
        Self { cache, token }
    }

    #[inline]
    pub(super) fn load(&self) -> LoadId {
        self.token.id.load
    }

    pub(super) fn is_refresh(&self) -> bool {
        self.token.is_refresh()
    }

    #[inline]
    pub(super) fn into_token(self) -> LoadToken {
        // Now, while a refusal still gives the token up.
        self.cache.store().refuse_reentry();
        std::mem::ManuallyDrop::new(self).token
    }
}

impl<K, V, S> Drop for LoadGuard<'_, K, V, S> {
    fn drop(&mut self) {
        self.cache
            .run_or_defer(DeferredOp::Abandon(self.token, None));
    }
}

/// How a load's owner wants it to end.
pub(super) struct Terms<C> {
    /// What it counts as.
    event: Event,
    /// For how long the key's value is then not refreshed, if it is stale.
    pause: Option<Nanos>,
    /// Whether to go ahead, given the key's present value.
    condition: Option<C>,
}

impl<V> Terms<fn(Option<&V>) -> bool> {
    #[inline]
    pub(super) fn counted_as(event: Event) -> Self {
        Self {
            event,
            pause: None,
            condition: None,
        }
    }

    /// For a load that gave a value.
    #[inline]
    pub(super) fn usual(token: LoadToken) -> Self {
        Self::counted_as(match token.is_refresh() {
            true => Event::Refresh,
            false => Event::Load,
        })
    }

    /// With a condition, which leaves its answer in `has_agreed`.
    pub(super) fn own(
        event: Event,
        pause: Option<Nanos>,
        condition: impl FnOnce(Option<&V>) -> bool,
        has_agreed: &mut bool,
    ) -> Terms<impl FnOnce(Option<&V>) -> bool> {
        let condition = Some(|present: Option<&V>| {
            *has_agreed = condition(present);
            *has_agreed
        });
        Terms {
            event,
            pause,
            condition,
        }
    }
}

/// Whether a load that is not void may change its key.
#[inline]
fn allows<K: Eq, V>(
    condition: Option<impl FnOnce(Option<&V>) -> bool>,
    shard: &Locked<'_, K, V>,
    load: &InFlight<K>,
) -> bool {
    let present = || shard.find_live(load.hash, &load.key);
    condition.is_none_or(|condition| condition(present().map(|slot| shard.value(slot))))
}

/// What is left to do for a load that has ended, once its thread has no more in flight.
pub(super) enum Ended<K, V> {
    Stored(Written<K, V>),
    /// The value that was refused, or the one that the loader found to be gone.
    Left(Removed<K, V>),
    Quietly,
}

impl<K, V, S> LruCache<K, V, S>
where
    K: Hash + Eq + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher,
{
    /// Ends a load with a value: stores it unless it is overtaken or void, and wakes the waiters.
    /// Returns a clone for the caller, unless user code panicked.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn commit(
        &self,
        token: LoadToken,
        (key, value): (K, V),
        terms: Terms<impl FnOnce(Option<&V>) -> bool>,
        panics: &mut Panics,
    ) -> (Option<V>, Ended<K, V>) {
        let LoadToken { hash, id, .. } = token;
        let result = panics.attempt(|| value.clone());
        let measure = || (self.measure(&key, &value, None), self.now());
        let measured = panics.attempt(|| {
            if self.hooks().size_of.is_some() || !self.store().is_plain() {
                Activity::Loading(id.load).run(measure)
            } else {
                measure()
            }
        });
        let now = measured.as_ref().map_or(UNREAD, |(_, now)| *now);

        let mut shard = self.store().enter(hash, now);
        let mut load = shard.in_flight().end(hash, id);
        shard.count(terms.event);
        let incoming = measured.map(|(incoming, _)| incoming);
        let is_void = self.hooks().tagging.is_some() && self.is_void(&load, incoming.as_ref());
        load.is_overtaken |= is_void;
        let prepared = incoming
            .filter(|_| !load.is_overtaken)
            .and_then(|incoming| {
                let prepare = || {
                    allows(terms.condition, &shard, &load).then(|| match load.purpose {
                        Purpose::Watch => (shard.find(hash, &key), None),
                        _ => self.prepare_write(&mut shard, hash, &key, &value),
                    })
                };
                Some((incoming, panics.attempt(prepare)??))
            });
        let ended = if let Some((incoming, (found, copy))) = prepared {
            Ended::Stored(shard.write(hash, found, (key, value), incoming, copy))
        } else {
            let resident = panics.attempt(|| {
                let slot = shard.find_live(hash, &key)?;
                Some(shard.value(slot).clone())
            });
            let removed = Removed::new((key, value), Cause::Conflict);
            Ended::Left(removed.replaced_by(resident.flatten()))
        };
        let ending = || match result.as_ref().filter(|_| !is_void) {
            Some(value) => Ending::Loaded(Arc::new(value.clone())),
            None => Ending::Abandoned,
        };
        self.release(shard, load, terms.pause, ending, panics);
        (result, ended)
    }

    /// Whether a tag of a loaded value was removed while it loaded. Some waiters may have come since.
    #[cold]
    fn is_void(&self, load: &InFlight<K>, incoming: Option<&Incoming>) -> bool {
        let tags = incoming.and_then(|incoming| incoming.annotations.as_ref()?.tags.as_deref());
        let tagging = self.hooks().tagging.as_ref();
        tagging.is_some_and(|tagging| tagging.is_removed_since(tags, load.tag_removal))
    }

    /// Ends a load with the news that its key has no value, and so takes out any old one.
    pub(super) fn commit_absence(
        &self,
        token: LoadToken,
        terms: Terms<impl FnOnce(Option<&V>) -> bool>,
        panics: &mut Panics,
    ) -> Ended<K, V> {
        let (hash, now) = (token.hash, self.now_as(token.id.load, panics));
        let mut shard = self.store().enter(hash, now);
        let load = shard.in_flight().end(hash, token.id);
        shard.count(terms.event);
        let find = || {
            let is_allowed = !load.is_overtaken && allows(terms.condition, &shard, &load);
            is_allowed.then(|| shard.find_to_write(hash, &load.key))?
        };
        let old = panics.attempt(find).flatten();
        let removed = old.and_then(|slot| self.take_found(&mut shard, slot));
        self.release(shard, load, terms.pause, || Ending::Absent, panics);
        removed.map_or(Ended::Quietly, Ended::Left)
    }

    /// Ends a load with its loader's error. If it was a refresh, returns the value that is still
    /// there, if that `will_do`.
    pub(super) fn fail(
        &self,
        (token, key): (LoadToken, &K),
        error: Erased,
        pause: Option<Nanos>,
        will_do: impl FnOnce(&V) -> bool,
        panics: &mut Panics,
    ) -> Option<Found<V>> {
        self.give_up(token, Ending::Failed(error), pause, panics);
        let peek = || {
            token
                .is_refresh()
                .then(|| self.peek_newer(token.hash, key, None).1)?
        };
        let old = panics.attempt(peek)??;
        if panics.attempt(|| will_do(&old.value)) != Some(true) {
            panics.discard(old);
            return None;
        }
        if old.is_stale {
            (self.store().enter(token.hash, UNREAD)).count(Event::StaleHit);
        }
        Some(old)
    }
}

impl<K, V, S> LruCache<K, V, S> {
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn finish_load(&self, ended: Ended<K, V>, panics: &mut Panics) {
        match ended {
            Ended::Stored(written) => self.finish_write(written, panics),
            Ended::Left(removed) => self.notify(removed, panics),
            Ended::Quietly => {}
        }
    }

    /// Ends a load whose loader panicked or was dropped.
    pub(in crate::cache) fn abandon(
        &self,
        token: LoadToken,
        pause: Option<Nanos>,
        panics: &mut Panics,
    ) {
        match token.purpose {
            Purpose::Watch => self.withdraw(token, pause, panics),
            _ => self.give_up(token, Ending::Abandoned, pause, panics),
        }
    }

    /// Ends a load that turned out not to be needed.
    pub(super) fn withdraw(&self, token: LoadToken, pause: Option<Nanos>, panics: &mut Panics) {
        let (shard, load) = self.end_without_a_value(token, pause, panics);
        self.release(shard, load, pause, || Ending::Abandoned, panics);
    }

    /// Reads the clock, which is user code, for a thread that still has this load in flight.
    fn now_as(&self, load: LoadId, panics: &mut Panics) -> Nanos {
        let now = panics.attempt(|| Activity::Loading(load).run(|| self.now()));
        now.unwrap_or(UNREAD)
    }

    fn give_up(&self, token: LoadToken, ending: Ending, pause: Option<Nanos>, panics: &mut Panics) {
        let usual_pause = self.hooks().refresh_retry_after.filter(|_| pause.is_none());
        let (mut shard, load) = self.end_without_a_value(token, pause.or(usual_pause), panics);
        shard.count(Event::LoadFailure);
        // It lengthens no pause, or reloads that keep failing would put the refresh off for ever.
        if let Some(usual_pause) = usual_pause
            && let Some(slot) = self.slot_to_pause(&shard, &load, panics)
            && shard.pause_left(slot) == 0
        {
            shard.postpone_refresh(slot, usual_pause);
        }
        self.release(shard, load, pause, || ending, panics);
        if token.is_refresh() {
            panics.attempt(|| telemetry::report_failed_refresh(self.label()));
        }
    }

    fn end_without_a_value(
        &self,
        LoadToken { hash, id, .. }: LoadToken,
        pause: Option<Nanos>,
        panics: &mut Panics,
    ) -> (Locked<'_, K, V>, InFlight<K>) {
        let now = pause.map_or(UNREAD, |_| self.now_as(id.load, panics));
        let mut shard = self.store().enter(hash, now);
        let load = shard.in_flight().end(hash, id);
        (shard, load)
    }

    /// The entry of a load's key, unless the load was overtaken.
    fn slot_to_pause(
        &self,
        shard: &Locked<'_, K, V>,
        load: &InFlight<K>,
        panics: &mut Panics,
    ) -> Option<Slot> {
        let find = || shard.find_by(load.hash, |key| (self.hooks().same_key)(key, &load.key));
        (!load.is_overtaken).then(|| panics.attempt(find))??
    }

    /// The last of every ending: pauses the key's refresh, unlocks, and wakes those who waited.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn release(
        &self,
        mut shard: Locked<'_, K, V>,
        mut load: InFlight<K>,
        pause: Option<Nanos>,
        ending: impl FnOnce() -> Ending,
        panics: &mut Panics,
    ) {
        if let Some(pause) = pause
            && let Some(slot) = self.slot_to_pause(&shard, &load, panics)
        {
            shard.postpone_refresh(slot, pause);
        }
        if load.waiters.is_some() || self.hooks().max_wait != NEVER {
            let (waiters, sent_back) = self.take_waiters(&mut shard, &mut load, panics);
            drop(shard);
            if !waiters.is_empty() {
                wake(waiters, ending, panics);
            }
            wake(sent_back, || Ending::Abandoned, panics);
        } else {
            drop(shard);
            panics.discard(ending);
        }
        panics.discard(load.key);
    }

    /// A load's own waiters. With a `max_wait`, also those of the key's loads that began before it,
    /// which may hang, and of those that it has just overtaken.
    ///
    /// A load that is itself overtaken or void answers only its own. The earlier loads' waiters then
    /// come second, to probe again: after a write there may be no next load to answer them.
    #[cold]
    fn take_waiters(
        &self,
        shard: &mut Locked<'_, K, V>,
        load: &mut InFlight<K>,
        panics: &mut Panics,
    ) -> (Vec<Erased>, Vec<Erased>) {
        let (mut waiters, mut sent_back) = (Vec::from_iter(load.waiters.take()), Vec::new());
        let hooks = self.hooks();
        if hooks.max_wait != NEVER && load.purpose != Purpose::Watch {
            panics.attempt(|| {
                let others = shard.in_flight().with_hash(load.hash);
                for other in others.filter(|other| (hooks.same_key)(&other.key, &load.key)) {
                    let is_answered = other.is_overtaken || other.overdue_at <= load.overdue_at;
                    if !load.is_overtaken && is_answered {
                        waiters.extend(other.waiters.take());
                    } else if other.overdue_at < load.overdue_at {
                        sent_back.extend(other.waiters.take());
                    }
                }
            });
        }
        (waiters, sent_back)
    }
}
