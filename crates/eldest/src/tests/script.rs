//! Calls as data, and a real cache that runs them.

use std::sync::{Arc, Mutex};

use super::support::{Event, Hashing, seconds};
use crate::{Cause, LruCache, ManualClock, Op, Recency};

#[derive(Clone, Debug)]
pub enum Call {
    /// On a miss, `create` first puts `racing`, then gives `create`.
    Get {
        key: u64,
        create: Option<u64>,
        racing: Option<u64>,
    },
    Put(u64, u64),
    Remove(u64),
    TrimToSize(u64),
    Resize(u64),
    EvictAll,
    Peek(u64),
    PutIfAbsent(u64, u64),
    PopEldest,
    RemoveIfEqual(u64),
    Compute(u64, Op<u64>),
    /// Only plain gets, puts and removes.
    Atomically(Vec<Call>),
    GetWith(u64, u64),
    PutWithTtl(u64, u64, u64),
    Advance(u64),
}

impl Call {
    pub fn get(key: u64) -> Self {
        Self::Get {
            key,
            create: None,
            racing: None,
        }
    }
}

#[derive(Clone, Debug)]
pub struct Setup {
    pub max_size: u64,
    pub shards: usize,
    pub hashing: Hashing,
    pub recency: Recency,
    /// Whether an entry's size is `value % 100`.
    pub sized: bool,
    pub reject_oversized: bool,
    pub time_to_live: Option<u64>,
    pub time_to_idle: Option<u64>,
}

#[derive(Default)]
struct Plan {
    create: Option<u64>,
    racing: Option<u64>,
    listener: Option<Call>,
    events: Vec<Event>,
}

type Cache = LruCache<u64, u64, Hashing>;

pub struct Subject {
    pub cache: Cache,
    driver: Arc<Driver>,
}

#[derive(Default)]
struct Driver {
    plan: Mutex<Plan>,
    clock: ManualClock,
}

impl Subject {
    pub fn new(setup: &Setup) -> Self {
        let driver = Arc::<Driver>::default();
        let (creator, listener) = (driver.clone(), driver.clone());
        let mut builder = LruCache::builder_with_hasher(setup.max_size, setup.hashing)
            .shards(setup.shards)
            .recency(setup.recency)
            .clock(driver.clock.clone())
            .create(move |cache, &key| {
                let mut plan = creator.plan.lock().unwrap();
                let (create, racing) = (plan.create.take(), plan.racing.take());
                drop(plan);
                if let Some(racing) = racing {
                    cache.put(key, racing);
                }
                create
            })
            .entry_removed(move |cache, r| {
                let mut plan = listener.plan.lock().unwrap();
                plan.events
                    .push((r.cause, *r.key, *r.old_value, r.new_value.copied()));
                // Exactly when an expired entry is noticed is not part of the contract.
                let call = plan.listener.take_if(|_| r.cause != Cause::Expired);
                drop(plan);
                if let Some(call) = call {
                    listener.run(cache, &call);
                }
            });
        if setup.sized {
            builder = builder.size_of(|_, value| value % 100);
        }
        if setup.reject_oversized {
            builder = builder.reject_oversized();
        }
        if let Some(time) = setup.time_to_live {
            builder = builder.time_to_live(seconds(time));
        }
        if let Some(time) = setup.time_to_idle {
            builder = builder.time_to_idle(seconds(time));
        }
        Self {
            cache: builder.build(),
            driver,
        }
    }

    /// Makes a call, whose first notification makes the `listener` call.
    pub fn step(&self, call: &Call, listener: Option<Call>) -> (Option<u64>, Vec<Event>) {
        self.driver.plan.lock().unwrap().listener = listener;
        let returned = self.driver.run(&self.cache, call);
        (returned, self.take_events())
    }

    pub fn take_events(&self) -> Vec<Event> {
        std::mem::take(&mut *self.driver.plan.lock().unwrap()).events
    }
}

impl Driver {
    fn run(&self, cache: &Cache, call: &Call) -> Option<u64> {
        match *call {
            Call::Get {
                key,
                create,
                racing,
            } => {
                let mut plan = self.plan.lock().unwrap();
                (plan.create, plan.racing) = (create, racing);
                drop(plan);
                return cache.get(&key);
            }
            Call::Put(key, value) => return cache.put(key, value),
            Call::Remove(key) => return cache.remove(&key),
            Call::Peek(key) => return cache.peek(&key),
            Call::PutIfAbsent(key, value) => return cache.put_if_absent(key, value),
            Call::PopEldest => return cache.pop_eldest().map(|(_, value)| value),
            Call::Compute(key, op) => return cache.compute(key, |_| op),
            Call::GetWith(key, value) => return Some(cache.get_with(key, || value)),
            Call::PutWithTtl(key, value, ttl) => {
                return cache.put_with_ttl(key, value, seconds(ttl));
            }
            Call::Atomically(ref calls) => {
                return cache.atomically(|entries| {
                    let results = calls.iter().map(|call| match *call {
                        Call::Get { key, .. } => entries.get(&key),
                        Call::Put(key, value) => entries.put(key, value),
                        Call::Remove(key) => entries.remove(&key),
                        _ => unreachable!(),
                    });
                    digest(results)
                });
            }
            Call::TrimToSize(size) => cache.trim_to_size(size),
            Call::Resize(size) => cache.resize(size),
            Call::EvictAll => cache.evict_all(),
            Call::RemoveIfEqual(doomed) => cache.retain(|&key, _| key != doomed),
            Call::Advance(time) => self.clock.advance(seconds(time)),
        }
        None
    }
}

/// Folds a section's results into one.
pub fn digest(results: impl Iterator<Item = Option<u64>>) -> Option<u64> {
    let mix =
        |sum: u64, result: Option<u64>| sum.wrapping_mul(1_000_003) ^ result.map_or(1, |v| v + 2);
    Some(results.fold(0, mix))
}
