//! Reading records from Redis, and copying their values to memory.

use std::time::Duration;

use super::Shared;
use crate::clock::{self, Nanos};
use crate::memory::{Dated, Watch};
use crate::record::{Deadlines, Key, MAX_KEY_LEN, Record};

pub(super) enum Reading<V> {
    Filled(Dated<V>),
    Leased {
        token: Vec<u8>,
        left: Duration,
    },
    /// Or holding only a value that does not decode.
    Vacant(Deadlines),
    Unavailable,
}

impl<V: Clone + Send + Sync + 'static> Shared<V> {
    /// The values that Redis has for these keys.
    pub(super) async fn fetch(&self, mut keys: Vec<Key>) -> Vec<(Key, V)> {
        keys.retain(|key| key.len() <= MAX_KEY_LEN);
        let mut watches: Vec<_> = keys.into_iter().map(|key| self.memory.watch(key)).collect();
        let readings = self.read(watches.iter_mut().collect()).await;
        let mut found = Vec::new();
        for (watch, reading) in watches.iter().zip(readings) {
            if let Reading::Filled(answer) = reading {
                found.push((watch.key().clone(), answer.value));
            }
        }
        self.counters.redis_hits.add(found.len());
        found
    }

    /// Reads each watched key, which also asks Redis to report its next change.
    pub(super) async fn read(&self, mut watches: Vec<&mut Watch<'_>>) -> Vec<Reading<V>> {
        if watches.is_empty() {
            return Vec::new();
        }
        let mut commands = Vec::with_capacity(watches.len());
        for watch in &mut watches {
            watch.reset();
            commands.push(self.link.records.read(watch.key()));
        }
        let sent = clock::now();
        let Some(replies) = self.link.ask(commands).await else {
            return watches.iter().map(|_| Reading::Unavailable).collect();
        };
        let parse = |reply| self.link.or_note(Record::parse(reply, replies.server_time));
        let records = replies.each.into_iter().map(|reply| reply.and_then(parse));
        let interpret = |(watch, record): (&mut Watch<'_>, _)| match record {
            Some(record) => self.interpret(watch, record, sent),
            None => Reading::Unavailable,
        };
        watches.into_iter().zip(records).map(interpret).collect()
    }

    /// Lives are counted from when the read was `sent`, so that a slow reply cannot lengthen them.
    fn interpret(&self, watch: &Watch<'_>, record: Record, sent: Nanos) -> Reading<V> {
        if let Some((bytes, left)) = record.value {
            if let Ok(value) = self.rules.codec.decode(bytes.into()) {
                let settings = &self.link.settings;
                let answer = Dated {
                    value,
                    until: clock::after(sent, left.min(settings.max_staleness)),
                };
                let mut entry = answer.clone();
                if settings.is_tracking {
                    entry.until = clock::after(sent, left);
                }
                self.memory
                    .keep(watch.key(), entry, || !watch.has_changed());
                return Reading::Filled(answer);
            }
            self.counters.decode_failures.add(1);
        }
        match record.lease {
            Some((token, left)) => Reading::Leased { token, left },
            None => Reading::Vacant(record.deadlines),
        }
    }
}
