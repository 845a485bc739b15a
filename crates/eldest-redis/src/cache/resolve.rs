//! Finding values for keys that memory lacks.
//!
//! Each round reads the keys, claims the vacant ones, loads those that it won, and only then waits
//! for the rest. It never waits while it holds a lease, so overlapping bulk loads cannot deadlock.

use std::time::Duration;

use futures_util::future::select_all;

use super::Shared;
use super::load::{Load, Standing};
use super::read::Reading;
use crate::clock::{self, Nanos};
use crate::lease::Lease;
use crate::memory::{Dated, Watch};
use crate::record::{self, Deadlines, Key, MAX_KEY_LEN};

/// A waiter sits through this many leases that end with no value. A key that is removed faster than
/// it loads, or whose loads fail, would otherwise queue the whole fleet.
const MAX_FRUITLESS_LEASES: usize = 2;

/// How often a waiter looks when Redis will not tell it.
const UNTRACKED_POLL: Duration = Duration::from_millis(25);

struct Wanted<'a> {
    watch: Watch<'a>,
    /// The tokens of the leases that it has waited for.
    awaited: Vec<Vec<u8>>,
}

impl Wanted<'_> {
    /// Whether to wait for this lease too.
    fn will_await(&mut self, token: Vec<u8>) -> bool {
        if !self.awaited.contains(&token) {
            self.awaited.push(token);
        }
        self.awaited.len() <= MAX_FRUITLESS_LEASES
    }
}

/// The keys of one round, by what comes next for each.
struct Round<'a> {
    vacant: Vec<(Wanted<'a>, Deadlines)>,
    loads: Vec<Load<'a>>,
    later: Vec<Wanted<'a>>,
    /// The longest to wait before the next round, if none of `later` changes.
    pause: Duration,
    /// Whether there is any of `max_wait` left.
    is_patient: bool,
}

impl<'a> Round<'a> {
    fn load(&mut self, wanted: Wanted<'a>, standing: Standing) {
        let watch = wanted.watch;
        self.loads.push(Load { watch, standing });
    }

    fn try_again_within(&mut self, wanted: Wanted<'a>, pause: Duration) {
        if self.is_patient {
            self.pause = self.pause.min(pause);
            self.later.push(wanted);
        } else {
            self.load(wanted, Standing::Unentitled);
        }
    }
}

impl<V: Clone + Send + Sync + 'static> Shared<V> {
    /// Every answer is good for the calls that began before this one. It waits for no lease past
    /// `gives_up_at`. If there is a list `alone`, the keys that Redis can neither fill nor lease go
    /// there instead of to the loader.
    pub(super) async fn resolve<E, F>(
        &self,
        keys: Vec<Key>,
        gives_up_at: Nanos,
        mut loader: impl FnMut(Vec<Key>) -> F,
        mut alone: Option<&mut Vec<Key>>,
    ) -> Result<Vec<(Key, Dated<V>)>, E>
    where
        F: Future<Output = Result<Vec<(Key, V)>, E>>,
    {
        let mut found = Vec::with_capacity(keys.len());
        let mut wanted = Vec::with_capacity(keys.len());
        for key in keys {
            let (watch, awaited) = (self.memory.watch(key), Vec::new());
            wanted.push(Wanted { watch, awaited });
        }

        while !wanted.is_empty() {
            let patience = clock::until(gives_up_at);
            let mut round = Round {
                vacant: Vec::new(),
                loads: Vec::new(),
                later: Vec::new(),
                pause: patience.min(self.poll_interval()),
                is_patient: !patience.is_zero(),
            };
            self.sort(wanted, &mut round, &mut found).await;
            let lease = self.claim(&mut round).await;
            if let Some(alone) = &mut alone {
                let loads = (round.loads).extract_if(.., |load| load.standing == Standing::Alone);
                alone.extend(loads.map(|load| load.watch.key().clone()));
            }
            if round.loads.is_empty() {
                lease.into_iter().for_each(Lease::finish);
                pause(&round.later, round.pause).await;
            } else {
                found.extend(self.load(round.loads, lease, &mut loader).await?);
            }
            wanted = round.later;
        }
        Ok(found)
    }

    /// Like [`resolve`](Self::resolve), without Redis.
    pub(super) async fn load_alone<E, F>(
        &self,
        keys: Vec<Key>,
        loader: impl FnOnce(Vec<Key>) -> F,
    ) -> Result<Vec<(Key, Dated<V>)>, E>
    where
        F: Future<Output = Result<Vec<(Key, V)>, E>>,
    {
        let (mut found, mut loads) = (Vec::new(), Vec::new());
        for key in keys {
            if !self.has_arrived(&key, &mut found) {
                let (watch, standing) = (self.memory.watch(key), Standing::Alone);
                loads.push(Load { watch, standing });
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

    async fn sort<'a>(
        &self,
        wanted: Vec<Wanted<'a>>,
        round: &mut Round<'a>,
        found: &mut Vec<(Key, Dated<V>)>,
    ) {
        let mut unread = Vec::with_capacity(wanted.len());
        for wanted in wanted {
            if wanted.watch.key().len() > MAX_KEY_LEN {
                round.load(wanted, Standing::Unentitled);
            } else if !self.has_arrived(wanted.watch.key(), found) {
                unread.push(wanted);
            }
        }
        let watches = unread.iter_mut().map(|wanted| &mut wanted.watch).collect();
        let readings = self.read(watches).await;

        for (mut wanted, reading) in unread.into_iter().zip(readings) {
            match reading {
                Reading::Filled(answer) => {
                    self.counters.redis_hits.add(1);
                    found.push((wanted.watch.key().clone(), answer));
                }
                _ if self.has_arrived(wanted.watch.key(), found) => {}
                Reading::Vacant(deadlines) => round.vacant.push((wanted, deadlines)),
                Reading::Leased { token, left } => match wanted.will_await(token) {
                    true => round.try_again_within(wanted, left),
                    false => round.load(wanted, Standing::Unentitled),
                },
                Reading::Unavailable => round.load(wanted, Standing::Alone),
            }
        }
    }

    /// Takes a value that another caller has put in memory since this one missed.
    fn has_arrived(&self, key: &Key, found: &mut Vec<(Key, Dated<V>)>) -> bool {
        let Some(answer) = self.memory.peek(key) else {
            return false;
        };
        self.counters.shared_loads.add(1);
        found.push((key.clone(), answer));
        true
    }

    async fn claim(&self, round: &mut Round<'_>) -> Option<Lease> {
        let vacant = std::mem::take(&mut round.vacant);
        if vacant.is_empty() {
            return None;
        }
        let (link, life) = (&self.link, self.rules.lease);
        let keys = vacant.iter().map(|(wanted, _)| wanted.watch.key().clone());
        let lease = Lease::begin(link, keys.collect(), life, self.rules.max_wait);
        let mut claims = Vec::with_capacity(vacant.len());
        for (wanted, seen) in &vacant {
            claims.push(
                link.records
                    .claim(wanted.watch.key(), lease.token(), life, seen),
            );
        }
        let replies = link.ask(claims).await;
        // If there were no replies, any claim may have succeeded: dropping the lease releases them.
        let lease = replies.is_some().then_some(lease);
        let mut replies = replies.into_iter().flat_map(|replies| replies.each);

        for (wanted, _) in vacant {
            match replies.next().flatten() {
                Some(reply) if record::succeeded(&reply) => {
                    // Later callers wait on the lease instead, where they hear if it is revoked.
                    self.memory.flights.remove(wanted.watch.key());
                    round.load(wanted, Standing::Leased);
                }
                Some(_) => round.try_again_within(wanted, Duration::ZERO),
                None => round.load(wanted, Standing::Alone),
            }
        }
        lease
    }
}

/// Waits until one of the keys changes, for at most `longest`.
async fn pause(keys: &[Wanted<'_>], longest: Duration) {
    if !keys.is_empty() && !longest.is_zero() {
        let changes = select_all(keys.iter().map(|wanted| Box::pin(wanted.watch.changed())));
        let _ = tokio::time::timeout(longest, changes).await;
    }
}
