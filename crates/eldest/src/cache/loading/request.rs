//! One caller's request for one key, from its first turn to its answer. `get_with` and `lookup`, in
//! their blocking and async forms, are all this.

use std::convert::Infallible;
use std::hash::{BuildHasher, Hash};
use std::sync::Arc;

use super::flight::{Flight, Outcome};
use super::ticket::Lead;
use super::turn::{Stance, Turn, Wanted};
use crate::LruCache;
use crate::context::{Activity, LoadId};
use crate::panics::Panics;
use crate::shard::{ClaimId, Seen, Slot};
use crate::store::{Counting, Locked, Place};
use crate::time::{Glance, Nanos, UNREAD};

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
}

impl Source {
    #[inline]
    fn gave<V>(self, value: V) -> Found<V> {
        let source = self;
        Found { value, source }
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
    pub(super) wanted: W,
    pub(super) reload_if: Option<P>,
    /// Whether "no value" is an answer.
    pub(super) is_optional: bool,
}

pub(super) enum Step<'a, K, V, S> {
    Done(V),
    Lead(Lead<'a, K, V, S>),
    Wait(Arc<Flight>),
}

/// A request whose loader is running.
pub(super) struct Leading<'a, K, V, S, P> {
    lead: Lead<'a, K, V, S>,
    key: K,
    reload_if: Option<P>,
}

impl<'a, K, V, S, W, P> Request<'a, K, V, S, W, P>
where
    K: Hash + Eq + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher,
    W: Wanted<K>,
    P: FnMut(&V) -> bool,
{
    /// Blocks until there is an answer.
    #[inline]
    pub(super) fn run<E>(mut self, load: impl FnOnce() -> Loaded<V, E>) -> Answer<V, E>
    where
        E: Send + Sync + 'static,
    {
        match self.step() {
            Step::Done(value) => Ok(Some(Source::Cache.gave(value))),
            step => self.run_from(step, load),
        }
    }

    #[inline(never)]
    fn run_from<E: Send + Sync + 'static>(
        mut self,
        mut step: Step<'a, K, V, S>,
        load: impl FnOnce() -> Loaded<V, E>,
    ) -> Answer<V, E> {
        loop {
            match step {
                Step::Done(value) => return Self::done(value),
                Step::Lead(lead) => {
                    let leading = self.lead(lead);
                    let loaded = Activity::Loading(leading.load()).run(load);
                    return leading.end(loaded);
                }
                Step::Wait(flight) => match self.accept(flight.wait()) {
                    Some(answer) => return answer,
                    None => step = self.step_again(),
                },
            }
        }
    }

    #[inline]
    pub(super) fn done<E>(value: V) -> Answer<V, E> {
        Ok(Some(Source::Cache.gave(value)))
    }

    /// The first step.
    // Forced: saves 30 instructions a loading hit.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn step(&mut self) -> Step<'a, K, V, S> {
        let (cache, key) = (self.cache, self.wanted.form());
        let place = cache.place_of(key);
        if self.reload_if.is_some() {
            return self.step_choosily(Stance::first(place));
        }
        if cache.store().has_gallery() {
            return match cache.look_up_unlocked(place, key, Counting::Hits, V::clone) {
                (Some(Seen::Present(value)), _) => Step::Done(value),
                (_, glance) => self.step_at(place, glance),
            };
        }
        if cache.is_timed() {
            return self.step_at(place, cache.glance());
        }
        let (mut shard, found) = cache.store().find(place, key, Glance::UNREAD);
        if let Some(slot) = found
            && shard.timers().is_none()
        {
            shard.count_lookup(found);
            return Step::Done(shard.value(slot).clone());
        }
        self.take_turn((shard, found), Stance::first(place), UNREAD)
    }

    #[inline(never)]
    fn step_at(&self, place: Place, glance: Glance) -> Step<'a, K, V, S> {
        let (mut shard, found) = self.cache.store().find(place, self.wanted.form(), glance);
        if let Some(slot) = found
            && self.cache.is_uneventful(&shard, found, glance.now)
        {
            shard.count_lookup(found);
            shard.invite_readers(found);
            return Step::Done(shard.value(slot).clone());
        }
        self.take_turn((shard, found), Stance::first(place), glance.now)
    }

    #[inline(never)]
    pub(super) fn step_again(&mut self) -> Step<'a, K, V, S> {
        let stance = Stance {
            is_first: false,
            ..Stance::first(self.cache.place_of(self.wanted.form()))
        };
        if self.reload_if.is_some() {
            return self.step_choosily(stance);
        }
        let glance = self.cache.glance();
        let found = (self.cache.store()).find(stance.place, self.wanted.form(), glance);
        self.take_turn(found, stance, glance.now)
    }

    #[inline(never)]
    fn take_turn(
        &self,
        found: (Locked<'a, K, V>, Option<Slot>),
        stance: Stance,
        now: Nanos,
    ) -> Step<'a, K, V, S> {
        let cache = self.cache;
        match cache.take_turn(found, &self.wanted, stance, ClaimId::single) {
            Turn::Hit(value, refresh) => {
                let mut panics = Panics::default();
                if let Some(refresh) = refresh {
                    cache.hand_off(refresh, &mut panics);
                }
                cache.clean_up(now, &mut panics);
                Step::Done(panics.finish(value))
            }
            Turn::Lead(lead) => Step::Lead(lead),
            Turn::Wait(flight) => Step::Wait(flight),
        }
    }

    /// A step with `reload_if`, which must see the value between two holds of the lock.
    fn step_choosily(&mut self, stance: Stance) -> Step<'a, K, V, S> {
        let (version, seen) = self.look(stance.place, None);
        let kept = seen.filter(|value| !rejects(&mut self.reload_if, value));
        let glance = self.cache.glance();
        let found = (self.cache.store()).find(stance.place, self.wanted.form(), glance);
        let stance = Stance {
            rejects: kept.is_none(),
            ..stance
        };
        match (self.take_turn(found, stance, glance.now), kept) {
            // The value that was judged, which may not be the one that is there now.
            (Step::Done(_), Some(kept)) => Step::Done(kept),
            (Step::Lead(lead), None) => {
                // A load that ended since the first look may have left a value that will do.
                let newer = Activity::Loading(lead.load()).run(|| {
                    let (_, newer) = self.look(stance.place, Some(version));
                    newer.filter(|value| !rejects(&mut self.reload_if, value))
                });
                let Some(newer) = newer else {
                    return Step::Lead(lead);
                };
                let mut panics = Panics::default();
                self.cache.withdraw(lead.into_ticket(), &mut panics);
                Step::Done(panics.finish(newer))
            }
            (step, _) => step,
        }
    }

    /// The shard's version and the key's value, unless the version is still `known`.
    fn look(&self, place: Place, known: Option<u64>) -> (u64, Option<V>) {
        let glance: Glance = self.cache.glance();
        let (shard, found) = self.cache.store().find(place, self.wanted.form(), glance);
        let news = found.filter(|&slot| known != Some(shard.version()) && !shard.is_expired(slot));
        (shard.version(), news.map(|slot| shard.value(slot).clone()))
    }

    /// What to make of the load that this waited for. `None` means that it needs another turn.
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
    pub(super) fn lead(self, lead: Lead<'a, K, V, S>) -> Leading<'a, K, V, S, P> {
        Leading {
            lead,
            key: self.wanted.into_key(),
            reload_if: self.reload_if,
        }
    }
}

fn rejects<V>(reload_if: &mut Option<impl FnMut(&V) -> bool>, value: &V) -> bool {
    reload_if.as_mut().is_some_and(|reload_if| reload_if(value))
}

impl<K, V, S, P> Leading<'_, K, V, S, P> {
    #[inline]
    pub(super) fn load(&self) -> LoadId {
        self.lead.load()
    }
}

impl<K, V, S, P> Leading<'_, K, V, S, P>
where
    K: Hash + Eq + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher,
    P: FnMut(&V) -> bool,
{
    #[inline]
    pub(super) fn end<E: Send + Sync + 'static>(mut self, loaded: Loaded<V, E>) -> Answer<V, E> {
        let mut panics = Panics::default();
        let (cache, ticket) = (self.lead.cache, self.lead.into_ticket());
        let answer = match loaded {
            Ok(Some(value)) => {
                let (value, ended) = cache.commit(ticket, (self.key, value), &mut panics);
                cache.settle_load(ended, &mut panics);
                return Ok(Some(Source::Loader.gave(panics.finish_attempted(value))));
            }
            Ok(None) => {
                let ended = cache.commit_absence(ticket, &mut panics);
                cache.settle_load(ended, &mut panics);
                Ok(None)
            }
            Err(error) => {
                let error = Arc::new(error);
                let old = cache.fail(ticket, &self.key, error.clone(), &mut panics);
                let mut will_do = |old: &V| !rejects(&mut self.reload_if, old);
                let old = old.filter(|old| panics.attempt(|| will_do(old)) == Some(true));
                old.map(|old| Some(Source::Cache.gave(old))).ok_or(error)
            }
        };
        panics.discard(self.key);
        if let Some(now) = panics.attempt(|| cache.now()) {
            cache.clean_up(now, &mut panics);
        }
        panics.finish(answer)
    }
}
