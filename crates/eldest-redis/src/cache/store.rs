//! Putting a loader's values wherever that is safe: in Redis, in memory alone, or nowhere.
//!
//! A lease that is still there proves that no write overtook the load, and the tags' logs prove the
//! same of removals by tag. A write ends the tracking of its key, so memory holds only what is read
//! after it.

use std::collections::HashMap;
use std::time::Duration;

use eldest::Source;
use futures_util::future::join_all;

use super::Shared;
use super::load::{Batch, KeyLoad, LoadMode};
use super::read::Intent;
use super::request::Answers;
use crate::clock::{self, Nanos};
use crate::config::MIN_TIME_TO_LIVE;
use crate::link::{Command, Name, NoReply, Trust};
use crate::memory::Item;
use crate::record::{self, Key, Record};
use crate::tags::{self, Positions, Tokens, Verdict};

/// A load that takes less holds up other processes by little more than their round trips.
const QUICK_LOAD: Duration = Duration::from_millis(25);

struct Loaded<V> {
    load: KeyLoad<V>,
    /// Unless the loader left the key out.
    item: Option<Item<V>>,
    /// Zero unless the value may be stored.
    ttl: Duration,
    tags: Vec<String>,
    /// If so, any removal by tag may have been meant for it.
    has_refused_tags: bool,
    verdict: Verdict<Tokens>,
}

/// What is to be done under a lease.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Step {
    Store,
    /// Drop the old value.
    Vacate,
    /// That, and keep the new one in memory for `max_staleness`.
    KeepBriefly,
    /// That, but for as long as a joint lease lasts.
    KeepJointly,
    /// Leave the old value.
    Release,
}

impl<V: Clone + Send + Sync + 'static> Shared<V> {
    /// Ends a batch whose loader has returned. A key that has no value loses its old one.
    pub(super) async fn store(&self, batch: Batch<V>, mut values: HashMap<Key, V>) -> Answers<V> {
        batch.failures.dismiss();
        let is_quick = clock::now() < clock::after(batch.began, QUICK_LOAD);
        let assess = |load: KeyLoad<V>| {
            let value = values.remove(&load.key);
            self.assess(load, value, batch.began)
        };
        let mut all = Vec::from_iter(batch.loads.into_iter().map(assess));
        self.judge_tags(&mut all, &batch.positions).await;
        if let Some(lease) = batch.lease
            && (self.write(&all, lease.token(), is_quick, batch.local_writes)).await
        {
            lease.finish();
        }
        let answer = |loaded| self.answer(loaded, batch.local_writes);
        all.into_iter().filter_map(answer).collect()
    }

    fn assess(&self, load: KeyLoad<V>, value: Option<V>, began: Nanos) -> Loaded<V> {
        let (key, mut ttl, mut tags) = (&load.key, Duration::ZERO, Vec::new());
        let mut has_refused_tags = false;
        let item = value.map(|value| {
            match load.old_value() {
                Some(_) => self.counters.refreshes.add(1),
                None => self.counters.loads.add(1),
            }
            let own_ttl = self.config.ttl_of(key, &value);
            if let Some(own_tags) = self.link.ok_or_record(self.tags_to_store(key, &value)) {
                tags = own_tags;
                if own_ttl >= MIN_TIME_TO_LIVE {
                    ttl = own_ttl;
                }
            } else {
                has_refused_tags = true;
            }
            let refresh_after = self.config.refresh_after(key, &value);
            let until = clock::after(began, self.link.settings.max_staleness);
            let mut item = Item::new(value, until, Trust::ALWAYS);
            refresh_after.inspect(|&age| item.set_due_in(age));
            item.is_loaded = true;
            item
        });
        let verdict = Verdict::Current(Tokens::default());
        Loaded {
            load,
            item,
            ttl,
            tags,
            has_refused_tags,
            verdict,
        }
    }

    async fn judge_tags(&self, all: &mut [Loaded<V>], began: &Positions) {
        let Some(known) = &self.memory.tags else {
            return;
        };
        let to_store = all.iter().map(|it| match it.load.mode {
            LoadMode::Leased | LoadMode::Joint(_) if !it.ttl.is_zero() => (&it.tags[..], it.ttl),
            _ => (&[][..], it.ttl),
        });
        let tokens = tags::take_tokens(&self.link, &Vec::from_iter(to_store)).await;

        // Removing the value that it refreshes overtakes a load too.
        let with_old_tags = |it: &Loaded<V>| {
            let old = it.load.old_value().filter(|_| it.item.is_some());
            let old = old.and_then(|old| self.config.tags(&it.load.key, old).ok());
            [it.tags.clone(), old.unwrap_or_default()].concat()
        };
        let to_check = Vec::from_iter(all.iter().map(with_old_tags));
        let verdicts = known.check_logs(&self.link, began, &to_check).await;
        for ((loaded, tokens), verdict) in all.iter_mut().zip(tokens).zip(verdicts) {
            loaded.verdict = match (verdict, tokens) {
                (Verdict::Removed, _) => Verdict::Removed,
                (Verdict::Current(()), Ok(tokens)) => Verdict::Current(tokens),
                _ => Verdict::Unknown,
            };
        }
    }

    /// Ends the leases, fills memory, and returns whether Redis answered for them all.
    async fn write(&self, all: &[Loaded<V>], token: &str, is_quick: bool, at_start: u64) -> bool {
        let records = &self.link.records;
        let (mut steps, mut commands, mut kept) = (Vec::new(), Vec::new(), Vec::new());
        for loaded in all {
            let Some(token) = loaded.token(token) else {
                continue;
            };
            match self.plan(loaded, token, is_quick) {
                (step, Some(command)) => {
                    steps.push((loaded, step));
                    commands.push(command);
                }
                (step, None) => kept.push((loaded, step)),
            }
        }

        let (mut stored, mut is_answered) = (Vec::new(), true);
        let local_writes = self.memory.local_writes();
        while !steps.is_empty() {
            let replies = self.link.query(std::mem::take(&mut commands)).await;
            for ((loaded, step), reply) in std::mem::take(&mut steps).into_iter().zip(replies) {
                let key = &loaded.load.key;
                if (reply.as_ref()).is_ok_and(|it| record::succeeded(it) && !it.is_tracked) {
                    // No report will void a read of the old value that is still under way.
                    self.memory.invalidate_leased(key);
                }
                match (reply.as_ref().map(record::succeeded), step) {
                    (Ok(true), Step::Store) => {
                        let is_load = loaded.load.old_value().is_none();
                        self.counters.stored_loads.add(is_load.into());
                        stored.push(key.clone());
                    }
                    (Ok(true), Step::KeepBriefly | Step::KeepJointly) => kept.push((loaded, step)),
                    (Ok(true), Step::Vacate) => self.memory.invalidate_leased(key),
                    (Ok(_), _) => {}
                    (Err(NoReply::Refused), Step::Store) => {
                        let token = loaded.token(token).unwrap_or(token);
                        commands.push(records.vacate(key, token, Duration::ZERO));
                        steps.push((loaded, Step::KeepBriefly));
                    }
                    (Err(_), _) => is_answered = false,
                }
            }
        }
        self.read(&stored, Intent::Get).await;
        let keeps = kept.into_iter().map(|(loaded, step)| {
            // Without its tokens, only this can tell that a tag was removed here during the load.
            let is_unknown = matches!(loaded.verdict, Verdict::Unknown);
            let local_writes = if is_unknown { at_start } else { local_writes };
            let joint = loaded.token(token).filter(|_| step == Step::KeepJointly);
            self.keep(loaded, joint, local_writes)
        });
        join_all(Vec::from_iter(keeps)).await;
        is_answered
    }

    fn plan(&self, loaded: &Loaded<V>, token: &str, is_quick: bool) -> (Step, Option<Command>) {
        let (records, key, ttl) = (&self.link.records, &loaded.load.key, loaded.ttl);
        let vacate = |step, joint_ttl| (step, Some(records.vacate(key, token, joint_ttl)));
        let (item, tokens) = match (&loaded.item, &loaded.verdict) {
            (_, Verdict::Removed) => {
                return (
                    Step::Release,
                    Some(records.release(key, token, Duration::ZERO)),
                );
            }
            (Some(item), Verdict::Current(tokens)) if !ttl.is_zero() => (item, tokens),
            (Some(_), _) if !ttl.is_zero() => return vacate(Step::KeepBriefly, Duration::ZERO),
            _ => return vacate(Step::Vacate, Duration::ZERO),
        };
        if let Some(bytes) = self.link.ok_or_record(self.config.encode(&item.value)) {
            (
                Step::Store,
                Some(records.store(key, token, (&bytes, ttl), tokens)),
            )
        } else if matches!(loaded.load.mode, LoadMode::Joint(_)) {
            // Extending it would end the copies of every other process.
            (Step::KeepJointly, None)
        } else if is_quick && ttl <= self.link.settings.max_staleness && !self.config.refreshes() {
            // A joint lease would neither lengthen its life nor shorten anyone's wait.
            vacate(Step::KeepBriefly, Duration::ZERO)
        } else {
            vacate(Step::KeepJointly, ttl)
        }
    }

    /// Keeps a value that Redis does not have, and has Redis report any change to its key or tags.
    async fn keep(&self, loaded: &Loaded<V>, joint: Option<&str>, local_writes: u64) -> Option<()> {
        let (link, key, mut item) = (&self.link, &loaded.load.key, loaded.item.clone()?);
        let (watch, sent) = (self.memory.watch(key), clock::now());
        let read = link.records.read_joint(key).before_write();
        link.end_tracking(Name::Key(key.clone()), item.until());
        let reply = link.query(vec![read]).await.pop()?.ok()?;
        let record = Record::parse(reply.value, reply.server_time).ok()?;
        if record.value.is_some() || record.holder.as_deref() != joint.map(str::as_bytes) {
            return None;
        }
        if joint.is_some() {
            let until = clock::after(sent, record.lease_left);
            item.trust_until(reply.trust, until);
            if !reply.is_tracked {
                item.end_by(reply.good_until);
            }
        }
        item.end_by(clock::after(sent, loaded.ttl));
        if let (Some(tags), Verdict::Current(tokens)) = (&self.memory.tags, &loaded.verdict) {
            match tags.verify(link, &[(&loaded.tags, tokens)]).await.pop()? {
                Verdict::Current(validity) => item.limit_by_tags(validity),
                _ => return None,
            }
        }
        let is_current = || joint.is_some() || self.memory.local_writes() == local_writes;
        watch.commit_if(item, |_| is_current()).then_some(())
    }

    /// Answers the key's waiters and its caller, and keeps a value that was loaded without Redis.
    fn answer(&self, loaded: Loaded<V>, at_start: u64) -> Option<(Key, eldest::Found<V>)> {
        let KeyLoad {
            key,
            in_flight,
            watch,
            ..
        } = loaded.load;
        let Some(item) = loaded.item else {
            watch.map(|watch| watch.remove_if(|_| true));
            in_flight.map(|load| load.remove_if(|_| false));
            return None;
        };
        if matches!(loaded.verdict, Verdict::Removed) {
            // Some may have come since the removal.
            in_flight.into_iter().for_each(|load| load.withdraw());
        } else {
            match watch {
                Some(watch) if loaded.ttl.is_zero() => _ = watch.remove_if(|_| true),
                Some(watch) => {
                    let mut entry = item.clone();
                    entry.end_by(clock::after(clock::now(), loaded.ttl));
                    watch.commit_if(entry, |_| true);
                }
                None => {}
            }
            match in_flight {
                // The engine takes it for a value with no tags.
                Some(load) if loaded.has_refused_tags && self.memory.local_writes() != at_start => {
                    load.withdraw();
                }
                load => _ = load.map(|load| load.commit_if(item.clone(), |_| false)),
            }
        }
        Some((key, item.found(Source::Loader)))
    }
}

impl<V> Loaded<V> {
    /// The token of its lease, given the batch's own.
    fn token<'a>(&'a self, exclusive: &'a str) -> Option<&'a str> {
        match &self.load.mode {
            LoadMode::Leased => Some(exclusive),
            LoadMode::Joint(token) => Some(token),
            LoadMode::Unshared | LoadMode::Uncached => None,
        }
    }
}
