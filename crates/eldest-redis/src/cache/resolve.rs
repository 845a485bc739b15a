//! Finding values for keys that memory lacks.
//!
//! Each round reads the keys, leases the vacant ones, loads those that it won, and only then waits
//! for the rest. It never waits while it holds a lease, so overlapping bulk loads cannot deadlock.

use std::time::Duration;

use futures_util::future::select_all;

use super::Shared;
use super::load::{Load, LoadMode};
use super::read::ReadResult;
use crate::clock::{self, Nanos};
use crate::lease::Lease;
use crate::link::NoReply;
use crate::memory::{Expiring, Watch};
use crate::record::{self, Deadlines, Key, MAX_KEY_LEN};

/// A waiter sits through this many leases that end with no value. A key that is removed faster than
/// it loads, or whose loads fail, would otherwise queue the whole fleet.
const MAX_LEASES_AWAITED: usize = 2;

/// How often a waiter looks when Redis will not tell it.
const UNTRACKED_POLL: Duration = Duration::from_millis(25);

struct PendingKey<'a> {
    watch: Watch<'a>,
    /// The tokens of the leases that it has waited for.
    awaited: Vec<Vec<u8>>,
}

impl PendingKey<'_> {
    /// Whether to wait for this lease too.
    fn will_await(&mut self, token: Vec<u8>) -> bool {
        if !self.awaited.contains(&token) {
            self.awaited.push(token);
        }
        self.awaited.len() <= MAX_LEASES_AWAITED
    }
}

/// The keys of one round, by what comes next for each.
struct Round<'a> {
    vacant: Vec<(PendingKey<'a>, Deadlines)>,
    loads: Vec<Load<'a>>,
    later: Vec<PendingKey<'a>>,
    /// The longest to wait before the next round, if none of `later` changes.
    pause: Duration,
    /// Whether there is any of `max_wait` left.
    may_wait: bool,
}

impl<'a> Round<'a> {
    fn load(&mut self, pending: PendingKey<'a>, mode: LoadMode) {
        let watch = pending.watch;
        self.loads.push(Load { watch, mode });
    }

    fn try_again_within(&mut self, pending: PendingKey<'a>, pause: Duration) {
        if self.may_wait {
            self.pause = self.pause.min(pause);
            self.later.push(pending);
        } else {
            self.load(pending, LoadMode::Uncached);
        }
    }
}

impl<V: Clone + Send + Sync + 'static> Shared<V> {
    /// Every answer is good for the calls that began before this one. It waits for no lease past
    /// `lease_wait_deadline`. If there is a list `unshared`, the keys that Redis can neither fill
    /// nor lease go there instead of to the loader.
    pub(super) async fn resolve<E, F>(
        &self,
        keys: Vec<Key>,
        lease_wait_deadline: Nanos,
        mut loader: impl FnMut(Vec<Key>) -> F,
        mut unshared: Option<&mut Vec<Key>>,
    ) -> Result<Vec<(Key, Expiring<V>)>, E>
    where
        F: Future<Output = Result<Vec<(Key, V)>, E>>,
    {
        let mut found = Vec::with_capacity(keys.len());
        let mut pending = Vec::with_capacity(keys.len());
        for key in keys {
            let (watch, awaited) = (self.memory.watch(key), Vec::new());
            pending.push(PendingKey { watch, awaited });
        }

        while !pending.is_empty() {
            let wait_left = clock::until(lease_wait_deadline);
            let mut round = Round {
                vacant: Vec::new(),
                loads: Vec::new(),
                later: Vec::new(),
                pause: wait_left.min(self.poll_interval()),
                may_wait: !wait_left.is_zero(),
            };
            self.read_and_classify(pending, &mut round, &mut found)
                .await;
            let lease = self.acquire(&mut round).await;
            if let Some(unshared) = &mut unshared {
                let loads = (round.loads).extract_if(.., |load| load.mode == LoadMode::Unshared);
                unshared.extend(loads.map(|load| load.watch.key().clone()));
            }
            if round.loads.is_empty() {
                lease.into_iter().for_each(Lease::finish);
                pause(&round.later, round.pause).await;
            } else {
                found.extend(self.load(round.loads, lease, &mut loader).await?);
            }
            pending = round.later;
        }
        Ok(found)
    }

    /// Like [`resolve`](Self::resolve), without Redis.
    pub(super) async fn load_unshared<E, F>(
        &self,
        keys: Vec<Key>,
        loader: impl FnOnce(Vec<Key>) -> F,
    ) -> Result<Vec<(Key, Expiring<V>)>, E>
    where
        F: Future<Output = Result<Vec<(Key, V)>, E>>,
    {
        let (mut found, mut loads) = (Vec::new(), Vec::new());
        for key in keys {
            if !self.take_from_memory(&key, &mut found) {
                let (watch, mode) = (self.memory.watch(key), LoadMode::Unshared);
                loads.push(Load { watch, mode });
            }
        }
        if !loads.is_empty() {
            found.extend(self.load(loads, None, loader).await?);
        }
        Ok(found)
    }

    fn poll_interval(&self) -> Duration {
        match self.link.settings.is_tracking {
            true => self.link.settings.max_staleness,
            false => UNTRACKED_POLL,
        }
    }

    async fn read_and_classify<'a>(
        &self,
        pending: Vec<PendingKey<'a>>,
        round: &mut Round<'a>,
        found: &mut Vec<(Key, Expiring<V>)>,
    ) {
        let mut unread = Vec::with_capacity(pending.len());
        for pending in pending {
            if pending.watch.key().len() > MAX_KEY_LEN {
                round.load(pending, LoadMode::Uncached);
            } else if !self.take_from_memory(pending.watch.key(), found) {
                unread.push(pending);
            }
        }
        let watches = unread
            .iter_mut()
            .map(|pending| &mut pending.watch)
            .collect();
        let results = self.read(watches).await;

        for (mut pending, result) in unread.into_iter().zip(results) {
            match result {
                ReadResult::Filled(answer) => {
                    self.counters.redis_hits.add(1);
                    found.push((pending.watch.key().clone(), answer));
                }
                _ if self.take_from_memory(pending.watch.key(), found) => {}
                ReadResult::Vacant(deadlines) => round.vacant.push((pending, deadlines)),
                ReadResult::Leased { token, left } => match pending.will_await(token) {
                    true => round.try_again_within(pending, left),
                    false => round.load(pending, LoadMode::Uncached),
                },
                ReadResult::Unavailable => round.load(pending, LoadMode::Unshared),
            }
        }
    }

    /// Takes a value that another caller has put in memory since this one missed.
    fn take_from_memory(&self, key: &Key, found: &mut Vec<(Key, Expiring<V>)>) -> bool {
        let Some(answer) = self.memory.peek(key) else {
            return false;
        };
        self.counters.shared_loads.add(1);
        found.push((key.clone(), answer));
        true
    }

    async fn acquire(&self, round: &mut Round<'_>) -> Option<Lease> {
        let vacant = std::mem::take(&mut round.vacant);
        if vacant.is_empty() {
            return None;
        }
        let (link, ttl) = (&self.link, self.config.lease);
        let keys = vacant
            .iter()
            .map(|(pending, _)| pending.watch.key().clone());
        let lease = Lease::begin(link, keys.collect(), ttl, self.config.max_wait);
        let mut commands = Vec::with_capacity(vacant.len());
        for (pending, seen) in &vacant {
            commands.push(
                link.records
                    .acquire(pending.watch.key(), lease.token(), ttl, seen),
            );
        }
        let replies = link.query(commands).await;
        // A key with no reply may have been leased all the same, until the lease runs out.
        let is_answered = |reply: &Result<_, _>| !matches!(reply, Err(NoReply::Unanswered));
        let lease = replies.iter().any(is_answered).then_some(lease);

        for ((pending, _), reply) in vacant.into_iter().zip(replies) {
            match reply.ok() {
                Some(reply) if record::succeeded(&reply.value) => {
                    // Later callers wait on the lease instead, where they hear if it is revoked.
                    self.memory.in_flight.remove(pending.watch.key());
                    round.load(pending, LoadMode::Leased);
                }
                Some(_) => round.try_again_within(pending, Duration::ZERO),
                None => round.load(pending, LoadMode::Unshared),
            }
        }
        lease
    }
}

/// Waits until one of the keys changes, for at most `longest`.
async fn pause(keys: &[PendingKey<'_>], longest: Duration) {
    if !keys.is_empty() && !longest.is_zero() {
        let changes = select_all(keys.iter().map(|pending| Box::pin(pending.watch.changed())));
        let _ = tokio::time::timeout(longest, changes).await;
    }
}
