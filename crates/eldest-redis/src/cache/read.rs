//! Reading records from Redis, and copying their values to memory.

use std::time::Duration;

use super::Shared;
use crate::clock::{self, Nanos};
use crate::link::Reply;
use crate::memory::{Expiring, Watch};
use crate::record::{Deadlines, Key, MAX_KEY_LEN, Record};

pub(super) enum ReadResult<V> {
    Filled(Expiring<V>),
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
        let results = self.read(watches.iter_mut().collect()).await;
        let mut found = Vec::new();
        for (watch, result) in watches.iter().zip(results) {
            if let ReadResult::Filled(answer) = result {
                found.push((watch.key().clone(), answer.value));
            }
        }
        self.counters.redis_hits.add(found.len());
        found
    }

    /// Reads each watched key, which also asks Redis to report its next change.
    pub(super) async fn read(&self, mut watches: Vec<&mut Watch<'_>>) -> Vec<ReadResult<V>> {
        if watches.is_empty() {
            return Vec::new();
        }
        let mut commands = Vec::with_capacity(watches.len());
        for watch in &mut watches {
            watch.reset();
            commands.push(self.link.records.read(watch.key()));
        }
        let sent = clock::now();
        let replies = self.link.query(commands).await;
        let interpret = |(watch, reply): (&mut Watch<'_>, _)| match reply {
            Ok(reply) => self.interpret(watch, reply, sent),
            Err(_) => ReadResult::Unavailable,
        };
        watches.into_iter().zip(replies).map(interpret).collect()
    }

    /// TTLs are counted from when the read was `sent`, so that a slow reply cannot lengthen them.
    fn interpret(&self, watch: &Watch<'_>, reply: Reply, sent: Nanos) -> ReadResult<V> {
        let record = Record::parse(reply.value, reply.server_time);
        let Some(record) = self.link.ok_or_record(record) else {
            return ReadResult::Unavailable;
        };
        if let Some((bytes, left)) = record.value {
            if let Ok(value) = self.config.codec.decode(bytes.into()) {
                let answer = Expiring {
                    value,
                    until: clock::after(sent, left).min(reply.good_until),
                    trust: reply.trust,
                };
                let mut entry = answer.clone();
                if reply.is_tracked {
                    entry.until = clock::after(sent, left);
                }
                self.memory
                    .keep(watch.key(), entry, || !watch.has_changed());
                return ReadResult::Filled(answer);
            }
            self.counters.decode_failures.add(1);
        }
        match record.lease {
            Some((token, left)) => ReadResult::Leased { token, left },
            None => ReadResult::Vacant(record.deadlines),
        }
    }
}
