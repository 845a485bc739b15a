//! The contract at its plainest: one list, whose `&mut self` is its single lock. Entries vanish the
//! moment that they expire.

use super::script::{Call, Setup, digest};
use super::support::Event;
use crate::{Cause, Op, Recency, Stats};

struct Entry {
    key: u64,
    value: u64,
    live_until: u64,
    idle_until: u64,
}

pub struct Reference {
    setup: Setup,
    /// Eldest first.
    entries: Vec<Entry>,
    now: u64,
    pub stats: Stats,
    pub events: Vec<Event>,
    pub listener: Option<Call>,
}

impl Reference {
    pub fn new(setup: &Setup) -> Self {
        Self {
            setup: setup.clone(),
            entries: Vec::new(),
            now: 0,
            stats: Stats::default(),
            events: Vec::new(),
            listener: None,
        }
    }

    pub fn snapshot(&self) -> Vec<(u64, u64)> {
        self.entries
            .iter()
            .map(|entry| (entry.key, entry.value))
            .collect()
    }

    pub fn full_stats(&self) -> Stats {
        let (size, len) = (self.size(), self.entries.len() as u64);
        Stats {
            size,
            len,
            max_size: self.setup.max_size,
            ..self.stats
        }
    }

    pub fn run(&mut self, call: &Call) -> Option<u64> {
        match *call {
            Call::Get {
                key,
                create,
                racing,
            } => {
                return self.get(key).or_else(|| {
                    if let Some(racing) = racing {
                        self.run(&Call::Put(key, racing));
                    }
                    let created = create?;
                    self.stats.creates += 1;
                    self.offer(key, created).or(create)
                });
            }
            Call::Put(key, value) => return self.put(key, value, self.setup.time_to_live),
            Call::PutWithTtl(key, value, ttl) => return self.put(key, value, Some(ttl)),
            Call::Remove(key) => return self.remove(key),
            Call::Peek(key) => return self.position(key).map(|at| self.entries[at].value),
            Call::PutIfAbsent(key, value) => {
                self.stats.puts += u64::from(self.position(key).is_none());
                return self.offer(key, value);
            }
            Call::PopEldest => return self.remove(self.entries.first()?.key),
            Call::Compute(key, Op::Keep) => return self.run(&Call::Peek(key)),
            Call::Compute(key, Op::Put(value)) => {
                self.run(&Call::Put(key, value));
                return Some(value);
            }
            Call::Compute(key, Op::Remove) | Call::RemoveIfEqual(key) => drop(self.remove(key)),
            Call::GetWith(key, value) => {
                return self.get(key).or_else(|| {
                    self.stats.loads += 1;
                    self.write(key, value, self.setup.time_to_live);
                    Some(value)
                });
            }
            Call::Atomically(ref calls) => return digest(calls.iter().map(|call| self.run(call))),
            Call::TrimToSize(size) => self.trim(Some(size)),
            Call::Resize(size) => {
                self.setup.max_size = size;
                self.trim(Some(size));
            }
            Call::EvictAll => self.trim(None),
            Call::Advance(time) => {
                self.now += time;
                self.expire();
            }
        }
        None
    }

    fn size_of(&self, value: u64) -> u64 {
        if self.setup.sized { value % 100 } else { 1 }
    }

    fn size(&self) -> u64 {
        self.entries
            .iter()
            .map(|entry| self.size_of(entry.value))
            .sum()
    }

    fn position(&self, key: u64) -> Option<usize> {
        self.entries.iter().position(|entry| entry.key == key)
    }

    fn after(&self, time: Option<u64>) -> u64 {
        time.map_or(u64::MAX, |time| self.now + time)
    }

    fn notify(&mut self, event: Event) {
        self.stats.evictions += u64::from(event.0 == Cause::Evicted);
        self.events.push(event);
        if let Some(call) = self.listener.take() {
            self.run(&call);
        }
    }

    fn touch(&mut self, key: u64) -> Option<u64> {
        let at = self.position(key)?;
        self.entries[at].idle_until = self.after(self.setup.time_to_idle);
        let value = self.entries[at].value;
        if self.setup.recency != Recency::Insertion {
            self.entries[at..].rotate_left(1);
        }
        Some(value)
    }

    fn get(&mut self, key: u64) -> Option<u64> {
        let found = self.touch(key);
        self.stats.hits += u64::from(found.is_some());
        self.stats.misses += u64::from(found.is_none());
        found
    }

    fn offer(&mut self, key: u64, value: u64) -> Option<u64> {
        let resident = self.touch(key);
        match resident {
            Some(_) => self.notify((Cause::Conflict, key, value, resident)),
            None => drop(self.write(key, value, self.setup.time_to_live)),
        }
        resident
    }

    fn put(&mut self, key: u64, value: u64, ttl: Option<u64>) -> Option<u64> {
        self.stats.puts += 1;
        self.write(key, value, ttl)
    }

    fn write(&mut self, key: u64, value: u64, ttl: Option<u64>) -> Option<u64> {
        let previous = self.touch(key);
        let rejected = self.setup.reject_oversized && self.size_of(value) > self.setup.max_size;
        let (live_until, idle_until) = (self.after(ttl), self.after(self.setup.time_to_idle));
        let entry = (!rejected).then_some(Entry {
            key,
            value,
            live_until,
            idle_until,
        });
        let end = self.entries.len();
        let place = self.position(key).map_or(end..end, |at| at..at + 1);
        self.entries.splice(place, entry);
        self.expire();
        if let Some(old) = previous {
            self.notify((Cause::Replaced, key, old, Some(value)));
        }
        let limit = self.setup.max_size;
        if rejected {
            self.notify((Cause::Evicted, key, value, None));
        }
        self.trim(Some(limit));
        previous
    }

    fn remove(&mut self, key: u64) -> Option<u64> {
        let value = self.entries.remove(self.position(key)?).value;
        self.notify((Cause::Removed, key, value, None));
        Some(value)
    }

    fn trim(&mut self, limit: Option<u64>) {
        while !self.entries.is_empty() && limit.is_none_or(|limit| self.size() > limit) {
            let eldest = self.entries.remove(0);
            self.notify((Cause::Evicted, eldest.key, eldest.value, None));
        }
    }

    fn expire(&mut self) {
        let now = self.now;
        for entry in self
            .entries
            .extract_if(.., |entry| entry.live_until.min(entry.idle_until) <= now)
        {
            self.stats.expirations += 1;
            self.events
                .push((Cause::Expired, entry.key, entry.value, None));
        }
    }
}
