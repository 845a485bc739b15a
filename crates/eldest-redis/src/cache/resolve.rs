//! Finding values for keys that memory lacks, or has only stale.
//!
//! Each round reads the keys, leases those that are vacant or due, loads the ones that it won, and
//! only then waits for the rest. It never waits while it holds a lease, so overlapping bulk loads
//! cannot deadlock.

use std::sync::Arc;
use std::time::Duration;

use eldest::Source;
use futures_util::future::select_all;

use super::Shared;
use super::load::{KeyLoad, LoadMode};
use super::read::{Intent, Reading};
use super::request::{Answers, Call, Pairs};
use crate::clock;
use crate::lease::{self, Lease};
use crate::link::{Link, Name, NoReply};
use crate::memory::{Item, Load, Subscription};
use crate::record::{Grant, Key, MAX_KEY_LEN, Seen};

/// A waiter sits through this many leases that end with no value. A key that is removed faster than
/// it loads, or whose loads fail, would otherwise queue the whole fleet.
const MAX_LEASES_AWAITED: usize = 2;

/// How often a waiter looks when Redis will not tell it.
const UNTRACKED_POLL: Duration = Duration::from_millis(25);

pub(super) struct Wanted<V> {
    key: Key,
    /// Where this process's other callers wait, until they have been answered.
    in_flight: Option<Load<V>>,
    /// Whether they too have passed over the key's present value, if it has one.
    is_reload: bool,
    /// Whether memory has counted the call as a hit, on a value that is due.
    is_hit: bool,
    /// The tokens of the leases that it has waited for.
    awaited: Vec<Vec<u8>>,
}

impl<V> Wanted<V> {
    pub(super) fn new(key: Key, in_flight: Option<Load<V>>, is_reload: bool) -> Self {
        Self {
            key,
            is_hit: (in_flight.as_ref()).is_some_and(|load| load.old_value().is_some()),
            in_flight,
            is_reload,
            awaited: Vec::new(),
        }
    }

    /// Whether to wait for this lease too.
    fn will_await(&mut self, token: Vec<u8>) -> bool {
        if !self.awaited.contains(&token) {
            self.awaited.push(token);
        }
        self.awaited.len() <= MAX_LEASES_AWAITED
    }
}

type Pending<'a, V> = (Wanted<V>, Subscription<'a>);

/// The keys of one round, by what comes next for each.
struct Round<'a, V> {
    /// Each with the stale value, if it is to refresh one.
    to_acquire: Vec<(Pending<'a, V>, Seen, Option<Item<V>>)>,
    to_load: Vec<(Wanted<V>, LoadMode, Option<Item<V>>)>,
    later: Vec<Pending<'a, V>>,
    /// The longest to wait before the next round, if none of `later` changes.
    pause: Duration,
    /// Whether there is any of `max_wait` left.
    may_wait: bool,
}

impl<'a, V> Round<'a, V> {
    fn try_again_within(&mut self, pending: Pending<'a, V>, pause: Duration) {
        if self.may_wait {
            self.pause = self.pause.min(pause);
            self.later.push(pending);
        } else {
            self.to_load.push((pending.0, LoadMode::Uncached, None));
        }
    }
}

/// Keys that are being read. If the call is dropped while the tags of some are checked, neither the
/// link nor a lease would end the tracking of those that are absent.
struct Unleased<'a>(&'a Link, Vec<Key>);

impl Drop for Unleased<'_> {
    fn drop(&mut self) {
        for key in self.1.drain(..) {
            self.0.end_tracking(Name::Key(key), 0);
        }
    }
}

impl<V: Clone + Send + Sync + 'static> Shared<V> {
    /// Every answer is good for the calls that began before this one.
    pub(super) async fn resolve<E, F>(
        self: &Arc<Self>,
        call: &Call<impl FnMut(&V) -> bool>,
        wanted: Vec<Wanted<V>>,
        mut loader: impl FnMut(Vec<Key>) -> F,
        answers: &mut Answers<V>,
    ) -> Result<(), Arc<E>>
    where
        E: Send + Sync + 'static,
        F: Future<Output = Result<Pairs<V>, E>>,
    {
        let subscribe = |wanted: Wanted<V>| {
            let changes = self.memory.changes.subscribe(&wanted.key);
            (wanted, changes)
        };
        let mut pending = Vec::from_iter(wanted.into_iter().map(subscribe));
        while !pending.is_empty() {
            let wait_left = clock::until(clock::after(call.began, self.config.max_wait));
            let mut round = Round {
                to_acquire: Vec::new(),
                to_load: Vec::new(),
                later: Vec::new(),
                pause: wait_left.min(self.poll_interval()),
                may_wait: !wait_left.is_zero(),
            };
            for (wanted, _) in pending.extract_if(.., |(it, _)| it.key.len() > MAX_KEY_LEN) {
                round.to_load.push((wanted, LoadMode::Uncached, None));
            }
            let keys = pending.iter_mut().map(|(wanted, changes)| {
                changes.reset();
                wanted.key.clone()
            });
            let mut unleased = Unleased(&self.link, keys.collect());
            let readings = self.read(&unleased.1, Intent::Load).await;
            unleased.1.clear();
            for (pending, reading) in pending.into_iter().zip(readings) {
                self.classify(call, (pending, reading), &mut round, answers);
            }
            if round.to_acquire.is_empty() && round.to_load.is_empty() && round.later.is_empty() {
                break;
            }
            // Boxed, so that the future of a Redis hit is small.
            pending = Box::pin(self.finish_round(call, round, &mut loader, answers)).await?;
        }
        Ok(())
    }

    fn poll_interval(&self) -> Duration {
        match self.link.settings.is_tracking {
            true => self.link.settings.max_staleness,
            false => UNTRACKED_POLL,
        }
    }

    fn classify<'a>(
        self: &Arc<Self>,
        call: &Call<impl FnMut(&V) -> bool>,
        (mut pending, reading): (Pending<'a, V>, Option<Reading<V>>),
        round: &mut Round<'a, V>,
        answers: &mut Answers<V>,
    ) {
        let wanted = &mut pending.0;
        let Some(reading) = reading else {
            return round.to_load.push((pending.0, LoadMode::Unshared, None));
        };
        if let Some(mut item) = reading.item {
            item.is_loaded = !wanted.awaited.is_empty();
            let is_accepted = !call.rejects(&item.value);
            if let Some(in_flight) =
                (wanted.in_flight).take_if(|_| is_accepted || !wanted.is_reload)
            {
                in_flight.commit_if(item.clone(), |_| false);
            }
            if is_accepted {
                match (reading.is_due, &self.config.refresher) {
                    (true, None) => {
                        return round.to_acquire.push((pending, reading.seen, Some(item)));
                    }
                    (true, Some(_)) => self.begin_refresh(wanted.key.clone(), None),
                    (false, _) => {}
                }
                return self.answer_from_redis(pending.0, item, answers);
            }
        }
        match reading
            .lease
            .filter(|(token, _)| !lease::is_handed_off(token))
        {
            Some((token, left)) => match wanted.will_await(token) {
                true => round.try_again_within(pending, left),
                false => round.to_load.push((pending.0, LoadMode::Uncached, None)),
            },
            None => round.to_acquire.push((pending, reading.seen, None)),
        }
    }

    fn answer_from_redis(&self, wanted: Wanted<V>, item: Item<V>, answers: &mut Answers<V>) {
        self.counters.redis_hits.add((!wanted.is_hit).into());
        answers.push((wanted.key, self.share(item)));
    }

    /// Returns the keys for the next round.
    async fn finish_round<'a, E, F>(
        &self,
        call: &Call<impl FnMut(&V) -> bool>,
        mut round: Round<'a, V>,
        loader: impl FnOnce(Vec<Key>) -> F,
        answers: &mut Answers<V>,
    ) -> Result<Vec<Pending<'a, V>>, Arc<E>>
    where
        E: Send + Sync + 'static,
        F: Future<Output = Result<Pairs<V>, E>>,
    {
        let lease = self.acquire_all(&mut round, answers).await;
        if call.is_bulk {
            // Their waiters are not to wait for this call's other keys too.
            let in_flight = (round.later.iter_mut()).filter_map(|(it, _)| it.in_flight.take());
            in_flight.for_each(Load::withdraw);
        }
        let mut loads = Vec::with_capacity(round.to_load.len());
        for (wanted, mode, stale) in round.to_load {
            // Another caller may have loaded a value that only memory has, since this one missed.
            if !matches!(mode, LoadMode::Leased)
                && !wanted.is_hit
                && stale.is_none()
                && let Some(item) = self.memory.entries.peek(&wanted.key)
                && self.memory.is_valid(&item)
                && !call.rejects(&item.value)
            {
                wanted.in_flight.into_iter().for_each(Load::withdraw);
                self.counters.shared_loads.add(1);
                answers.push((wanted.key, self.serve(item, Source::Shared)));
            } else {
                loads.push(KeyLoad::new(wanted.key, mode, wanted.in_flight, stale));
            }
        }
        if !loads.is_empty() {
            self.load(call, loads, lease, loader, answers).await?;
            return Ok(round.later);
        }
        lease.into_iter().for_each(Lease::finish);
        if !round.later.is_empty() && !round.pause.is_zero() {
            let changes = (round.later.iter_mut()).map(|(_, changes)| Box::pin(changes.changed()));
            let _ = tokio::time::timeout(round.pause, select_all(changes)).await;
        }
        Ok(round.later)
    }

    async fn acquire_all(
        &self,
        round: &mut Round<'_, V>,
        answers: &mut Answers<V>,
    ) -> Option<Lease> {
        let to_acquire = std::mem::take(&mut round.to_acquire);
        let requests = (to_acquire.iter())
            .map(|((wanted, _), seen, stale)| (&wanted.key, seen, stale.is_some()));
        let (lease, modes) = self.acquire(requests.collect(), false).await;
        for ((pending, _, stale), mode) in to_acquire.into_iter().zip(modes) {
            match (mode, stale) {
                (Some(mode), stale) => round.to_load.push((pending.0, mode, stale)),
                // The change may be that the value has expired.
                (None, Some(stale)) if self.memory.is_valid(&stale) => {
                    self.answer_from_redis(pending.0, stale, answers);
                }
                (None, _) => round.try_again_within(pending, Duration::ZERO),
            }
        }
        lease
    }

    /// Asks for the lease of each key, given what was seen of it and whether this is a refresh. A key
    /// whose record has changed since gets no mode.
    pub(super) async fn acquire(
        &self,
        requests: Vec<(&Key, &Seen, bool)>,
        is_handed_off: bool,
    ) -> (Option<Lease>, Vec<Option<LoadMode>>) {
        if requests.is_empty() {
            return (None, Vec::new());
        }
        let (link, mut terms) = (&self.link, self.config.lease_terms());
        // A reload lengthens no pause, or ones that keep failing would put the refresh off for ever.
        if let [(_, seen, _)] = requests[..] {
            terms.pause = seen.pause_left.unwrap_or(terms.pause);
        }
        let keys = requests.iter().map(|&(key, ..)| key.clone());
        let lease = Lease::begin(link, keys.collect(), terms, is_handed_off);
        let commands = requests.iter().map(|&(key, seen, is_refresh)| {
            (link.records).acquire(key, (lease.token(), terms.ttl), seen, is_refresh)
        });
        let replies = link.query(commands.collect()).await;

        let (mut modes, mut unanswered) = (Vec::with_capacity(requests.len()), Vec::new());
        for ((key, ..), reply) in requests.into_iter().zip(replies) {
            modes.push(match reply.map(Grant::parse) {
                Ok(Grant::Exclusive) => {
                    // Later callers wait on the lease instead, where they hear if it is revoked.
                    self.memory.invalidate_leased(key);
                    Some(LoadMode::Leased)
                }
                Ok(Grant::Joint(token)) => Some(LoadMode::Joint(token)),
                Ok(Grant::Lost) => None,
                Err(cause) => {
                    if cause == NoReply::Unanswered {
                        unanswered.push(key.clone());
                    }
                    // Until the value that is about to be loaded has left memory, it is of use.
                    let ends = clock::after(clock::now(), link.settings.max_staleness);
                    link.end_tracking(Name::Key(key.clone()), ends);
                    Some(LoadMode::Unshared)
                }
            });
        }
        if !unanswered.is_empty() {
            // They may have been leased all the same.
            lease.release_in_background(link, unanswered);
        }
        (Some(lease), modes)
    }
}
