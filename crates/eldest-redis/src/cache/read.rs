//! Reading records from Redis, and copying their values to memory.

use std::sync::Arc;
use std::time::Duration;

use eldest::Source;
use eldest::tier::Freshness;

use super::Shared;
use crate::clock::{self, Nanos};
use crate::link::Reply;
use crate::memory::{Item, Load};
use crate::record::{Key, MAX_KEY_LEN, Record, Seen, Stored};
use crate::tags::{Tokens, Verdict};

/// What the reader will do next.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Intent {
    /// Nothing.
    Get,
    /// Try to refresh a value that is due.
    Refresh,
    /// That, or acquire the lease if there is no value.
    Load,
}

pub(super) struct Reading<V> {
    /// Unless there is none, or it does not decode, or a tag of it has been removed.
    pub(super) item: Option<Item<V>>,
    /// Whether the value is stale, and its refresh is neither under way nor paused.
    pub(super) is_due: bool,
    /// The token of the lease, and what is left of it, unless a removal by tag has overtaken it.
    pub(super) lease: Option<(Vec<u8>, Duration)>,
    pub(super) seen: Seen,
    good_until: Nanos,
}

impl<V: Clone + Send + Sync + 'static> Reading<V> {
    /// What goes to the caller and its waiters hears of no later change.
    fn keep(&mut self, watch: Load<V>) {
        if let Some(item) = &mut self.item {
            watch.commit_if(item.clone(), |_| true);
            item.end_by(self.good_until);
        }
    }
}

impl<V: Clone + Send + Sync + 'static> Shared<V> {
    pub(super) async fn fetch_one(self: &Arc<Self>, key: &str) -> Option<V> {
        let mut found = None;
        (self.fetch(vec![key.into()], |_, value| found = Some(value))).await;
        found
    }

    /// Gives `found` the values that Redis has for these keys.
    pub(super) async fn fetch(
        self: &Arc<Self>,
        mut keys: Vec<Key>,
        mut found: impl FnMut(&str, V),
    ) {
        keys.retain(|key| key.len() <= MAX_KEY_LEN);
        let has_refresher = self.config.refresher.is_some();
        let intent = if has_refresher {
            Intent::Refresh
        } else {
            Intent::Get
        };
        let (readings, mut hits) = (self.read(&keys, intent).await, 0);
        for (key, reading) in keys.into_iter().zip(readings) {
            if let Some(Reading {
                item: Some(item),
                is_due,
                ..
            }) = reading
            {
                found(&key, self.serve(item, Source::Cache).value);
                hits += 1;
                if is_due && has_refresher {
                    self.begin_refresh(key, None);
                }
            }
        }
        self.counters.redis_hits.add(hits);
    }

    /// Reads each key, which also asks Redis to report its next change. `None` is for one that Redis
    /// did not answer for, or whose tags it did not.
    pub(super) async fn read(&self, keys: &[Key], intent: Intent) -> Vec<Option<Reading<V>>> {
        if keys.is_empty() {
            return Vec::new();
        }
        let records = &self.link.records;
        let watches = Vec::from_iter(keys.iter().map(|key| self.memory.watch(key)));
        let command = |key| match intent {
            Intent::Get | Intent::Refresh => records.read_value(key),
            Intent::Load => records.read(key).before_write(),
        };
        let (commands, sent) = (keys.iter().map(command).collect(), clock::now());
        let replies = self.link.query(commands).await;

        let (mut readings, mut tagged) = (Vec::with_capacity(keys.len()), Vec::new());
        for (watch, reply) in watches.into_iter().zip(replies) {
            let key = watch.key();
            let interpret = |reply| self.interpret(key, reply, sent, intent);
            let Some((mut reading, tokens)) = reply.ok().and_then(interpret) else {
                readings.push(None);
                continue;
            };
            match (reading.item.as_ref()).map(|item| self.config.tags(key, &item.value)) {
                Some(Ok(tags)) if !tags.is_empty() => {
                    tagged.push((readings.len(), watch, tags, tokens));
                }
                Some(Err(_)) => reading.item = None,
                _ => reading.keep(watch),
            }
            readings.push(Some(reading));
        }
        if !tagged.is_empty() {
            Box::pin(self.verify_tags(tagged, &mut readings)).await;
        }
        readings
    }

    /// Finishes the readings, at these indices, of values that have tags.
    async fn verify_tags(
        &self,
        tagged: Vec<(usize, Load<V>, Vec<String>, Tokens)>,
        readings: &mut [Option<Reading<V>>],
    ) {
        let Some(tags) = &self.memory.tags else {
            return;
        };
        let values = Vec::from_iter(
            tagged
                .iter()
                .map(|(_, _, tags, tokens)| (&tags[..], tokens)),
        );
        let verdicts = tags.verify(&self.link, &values).await;
        for ((index, watch, ..), verdict) in tagged.into_iter().zip(verdicts) {
            match (verdict, &mut readings[index]) {
                (Verdict::Current(validity), Some(reading)) => {
                    if let Some(item) = &mut reading.item {
                        item.limit_by_tags(validity);
                    }
                    reading.keep(watch);
                }
                (Verdict::Removed, Some(reading)) => {
                    (reading.item, reading.lease, reading.seen.is_removed) = (None, None, true);
                }
                (_, reading) => *reading = None,
            }
        }
    }

    /// TTLs are counted from when the read was `sent`, so that a slow reply cannot lengthen them.
    fn interpret(
        &self,
        key: &str,
        reply: Reply,
        sent: Nanos,
        intent: Intent,
    ) -> Option<(Reading<V>, Tokens)> {
        let record = (self.link).ok_or_record(Record::parse(reply.value, reply.server_time))?;
        let mut reading = Reading {
            item: None,
            is_due: false,
            lease: record.holder.map(|token| (token, record.lease_left)),
            seen: record.seen,
            good_until: reply.good_until,
        };
        let Some(Stored {
            bytes,
            left,
            age,
            tokens,
        }) = record.value
        else {
            return Some((reading, Tokens::default()));
        };
        let Ok(value) = self.config.codec.decode(bytes.into()) else {
            self.counters.decode_failures.add(1);
            return Some((reading, tokens));
        };
        let mut item = Item::new(value, clock::after(sent, left), reply.trust);
        if !reply.is_tracked {
            item.end_by(reply.good_until);
        }
        if let Some(refresh_after) = self.config.refresh_after(key, &item.value) {
            // Version 1 has no age. One that the time to live cannot explain counts as great.
            let infer = || self.config.ttl_of(key, &item.value).checked_sub(left);
            let age = age.or_else(infer).unwrap_or(refresh_after);
            item.is_stale = Freshness::at(age, refresh_after, Duration::MAX) == Freshness::Stale;
            reading.is_due = item.is_stale && record.lease_left.is_zero();
            let is_stale = item.is_stale;
            item.set_due_in(match is_stale {
                false => refresh_after.saturating_sub(age),
                // Whoever wins the lease, its report ends the entry sooner.
                true if reading.is_due && intent != Intent::Get => self.config.lease,
                true => record.lease_left,
            });
        }
        reading.item = Some(item);
        Some((reading, tokens))
    }
}
