//! Running a loader, and storing each of its values wherever that is safe.

use std::collections::HashMap;
use std::time::Duration;

use super::Shared;
use crate::clock::{self, Nanos};
use crate::config::MIN_TIME_TO_LIVE;
use crate::lease::Lease;
use crate::link::{NoReply, Trust};
use crate::memory::{Expiring, Watch};
use crate::record::{self, Key};

/// What a load may do with its value.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum LoadMode {
    /// Store it in Redis, if the lease is still there.
    Leased,
    /// Keep it in memory for `max_staleness`: Redis is away, or refused the read or the lease.
    Unshared,
    /// Only return it: another process has the lease, or the key is too long.
    Uncached,
}

pub(super) struct Load<'a> {
    pub(super) watch: Watch<'a>,
    pub(super) mode: LoadMode,
}

/// A key's value and time to live, unless the loader left it out or it is not to live at all.
type Outcome<'a, V> = (Watch<'a>, Option<(V, Duration)>);

impl<V: Clone + Send + Sync + 'static> Shared<V> {
    pub(super) async fn load<E, F>(
        &self,
        mut loads: Vec<Load<'_>>,
        lease: Option<Lease>,
        loader: impl FnOnce(Vec<Key>) -> F,
    ) -> Result<Vec<(Key, Expiring<V>)>, E>
    where
        F: Future<Output = Result<Vec<(Key, V)>, E>>,
    {
        let mut keys = Vec::with_capacity(loads.len());
        for load in &mut loads {
            load.watch.reset();
            keys.push(load.watch.key().clone());
        }
        // The source may change the moment after it is read, so staleness counts from here.
        let began = clock::now();
        // Reversed, so that the first pair for a key wins, as in the engine.
        let mut values: HashMap<Key, V> = loader(keys).await?.into_iter().rev().collect();

        let until = clock::after(began, self.link.settings.max_staleness);
        let (mut found, mut leased) = (Vec::new(), Vec::new());
        for Load { watch, mode } in loads {
            let key = watch.key();
            let storable = values.remove(key).and_then(|value| {
                let ttl = self.config.ttl_of(key, &value);
                let copy = (ttl >= MIN_TIME_TO_LIVE).then(|| (value.clone(), ttl));
                found.push((
                    key.clone(),
                    Expiring {
                        value,
                        until,
                        trust: Trust::ALWAYS,
                    },
                ));
                copy
            });
            match (mode, storable) {
                (LoadMode::Leased, storable) => leased.push((watch, storable)),
                (LoadMode::Unshared, Some(value)) => {
                    self.keep_unshared(key, value, began, || !watch.has_changed());
                }
                _ => {}
            }
        }
        self.counters.loads.add(found.len());

        if let Some(lease) = lease
            && let Some((mut stored, unstored)) = self.store(leased, &lease).await
            && self.release(unstored, &lease, began).await
        {
            lease.finish();
            // A write ends the tracking of its key, so memory may hold only what is read after it.
            self.read(stored.iter_mut().collect()).await;
        }
        Ok(found)
    }

    /// Returns the keys that were stored, and those that may still be leased.
    async fn store<'a>(
        &self,
        outcomes: Vec<Outcome<'a, V>>,
        lease: &Lease,
    ) -> Option<(Vec<Watch<'a>>, Vec<Outcome<'a, V>>)> {
        let (mut commands, mut offered, mut unstored) = (Vec::new(), Vec::new(), Vec::new());
        for (watch, storable) in outcomes {
            if let Some((value, ttl)) = &storable
                && let Some(bytes) = self.link.ok_or_record(self.config.encode(value))
            {
                commands.push(
                    self.link
                        .records
                        .store(watch.key(), lease.token(), &bytes, *ttl),
                );
                offered.push((watch, storable));
            } else {
                unstored.push((watch, storable));
            }
        }
        let mut stored = Vec::new();
        for (reply, outcome) in self.link.query(commands).await.into_iter().zip(offered) {
            match reply {
                Ok(reply) if record::succeeded(&reply.value) => stored.push(outcome.0),
                Ok(_revoked) => {}
                Err(NoReply::Refused) => unstored.push(outcome),
                Err(NoReply::Unanswered) => return None,
            }
        }
        self.counters.stored_loads.add(stored.len());
        Some((stored, unstored))
    }

    /// Gives up leases, and returns whether Redis answered. One that was still there proves that no
    /// write overtook the load, so a value that Redis could not take may be kept here.
    async fn release(&self, outcomes: Vec<Outcome<'_, V>>, lease: &Lease, began: Nanos) -> bool {
        let release =
            |(watch, _): &Outcome<'_, V>| self.link.records.release(watch.key(), lease.token());
        let commands = outcomes.iter().map(release).collect();
        for (reply, (watch, storable)) in self.link.query(commands).await.into_iter().zip(outcomes)
        {
            if matches!(reply, Err(NoReply::Unanswered)) {
                return false;
            }
            if let Some(value) = storable
                && reply.is_ok_and(|reply| record::succeeded(&reply.value))
            {
                self.keep_unshared(watch.key(), value, began, || !watch.has_changed_locally());
            }
        }
        true
    }

    fn keep_unshared(
        &self,
        key: &Key,
        (value, ttl): (V, Duration),
        began: Nanos,
        is_current: impl FnOnce() -> bool,
    ) {
        let stale_at = clock::after(began, self.link.settings.max_staleness);
        let until = clock::after(clock::now(), ttl).min(stale_at);
        self.memory.keep(
            key,
            Expiring {
                value,
                until,
                trust: Trust::ALWAYS,
            },
            is_current,
        );
    }
}
