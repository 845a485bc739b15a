//! Calls as data, and a real cache that runs them.

use std::sync::{Arc, Mutex};

use super::support::{Cache, Event, Hashing, at_once, seconds, sorted};
use crate::{Cause, Found, LruCache, ManualClock, Op, Pinned, Policy, Recency, Source};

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
    Read(u64),
    Update(u64, u64),
    RetainKeysBut(u64),
    Iter,
    Pin(u64),
    /// Drops the guard at this position, modulo their number.
    Unpin(usize),
    Lookup(Lookup),
    RemoveTagged(u64),
    ExpiresIn(u64),
    SetTtl(u64, u64),
}

#[derive(Clone, Debug)]
pub struct Lookup {
    pub key: u64,
    /// `reload_if` rejects the values below this.
    pub at_least: Option<u64>,
    /// What the loader does first.
    pub meanwhile: Option<Box<Call>>,
    pub loaded: Result<Option<u64>, ()>,
    pub is_async: bool,
}

/// A lookup's value, source and staleness as one number.
pub fn encode((value, source, is_stale): (u64, Source, bool)) -> u64 {
    value * 100 + source as u64 * 10 + u64::from(is_stale)
}

/// None, one or two, of those below 8.
pub fn tags_of(value: u64) -> impl Iterator<Item = u64> {
    [value / 100 % 5, 5 + value / 500 % 5]
        .into_iter()
        .filter(|&tag| tag != 0 && tag < 8)
}

/// Some values have a refresh time of their own.
pub fn refresh_after_of(value: u64) -> Option<u64> {
    (value / 100).is_multiple_of(3).then_some(value / 300 % 6)
}

impl Call {
    pub fn get(key: u64) -> Self {
        Self::Get {
            key,
            create: None,
            racing: None,
        }
    }

    pub fn evicts_all(&self) -> bool {
        match self {
            Self::Lookup(lookup) => lookup.meanwhile.as_deref().is_some_and(Self::evicts_all),
            call => matches!(call, Self::EvictAll),
        }
    }
}

#[derive(Clone, Debug)]
pub struct Setup {
    pub max_size: u64,
    pub max_entries: Option<u64>,
    pub shards: usize,
    pub hashing: Hashing,
    /// `None` for `Policy::Frecency`.
    pub recency: Option<Recency>,
    /// Whether an entry's size is `value % 100`.
    pub sized: bool,
    pub reject_oversized: bool,
    pub time_to_live: Option<u64>,
    pub time_to_idle: Option<u64>,
    /// `refresh_after`, and perhaps `refresh_retry_after`.
    pub refresh: Option<(u64, Option<u64>)>,
    /// Whether there is a `tags_of`, and a `refresh_after_of` beside any `refresh_after`.
    pub annotated: bool,
}

/// Whether the listener makes its call on hearing of this. The contract leaves open when an expiry
/// is noticed, and whether a put that replaces a pinned value has evicted by then.
pub fn is_acted_on(cause: Cause, guards: usize) -> bool {
    cause != Cause::Expired && (cause != Cause::Replaced || guards == 0)
}

#[derive(Default)]
struct Plan {
    create: Option<u64>,
    racing: Option<u64>,
    listener: Option<Call>,
    events: Vec<Event>,
}

pub struct Subject {
    pub cache: Cache,
    driver: Arc<Driver>,
}

#[derive(Default)]
struct Driver {
    plan: Mutex<Plan>,
    guards: Mutex<Vec<Pinned<u64, u64>>>,
    clock: ManualClock,
}

impl Subject {
    pub fn new(setup: &Setup) -> Self {
        let driver = Arc::<Driver>::default();
        let (creator, listener) = (driver.clone(), driver.clone());
        let mut builder = LruCache::builder_with_hasher(setup.max_size, setup.hashing)
            .shards(setup.shards)
            .allow_zero()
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
                let guards = listener.guards.lock().unwrap().len();
                let call = plan.listener.take_if(|_| is_acted_on(r.cause, guards));
                drop(plan);
                if let Some(call) = call {
                    listener.run(cache, &call);
                }
            });
        builder = match setup.recency {
            Some(recency) => builder.recency(recency),
            None => builder.policy(Policy::Frecency),
        };
        if let Some(max_entries) = setup.max_entries {
            builder = builder.max_entries(max_entries);
        }
        if let Some((age, pause)) = setup.refresh {
            builder = builder.refresh_after(seconds(age));
            if let Some(pause) = pause {
                builder = builder.refresh_retry_after(seconds(pause));
            }
        }
        if setup.annotated {
            builder = builder.tags_of(|_, &value| tags_of(value).map(|tag| tag.to_string()));
            if setup.refresh.is_some() {
                builder =
                    builder.refresh_after_of(|_, &value| refresh_after_of(value).map(seconds));
            }
        }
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
            Call::PopEldest => {
                let (peeked, popped) = (cache.peek_eldest(), cache.pop_eldest());
                assert_eq!(peeked, popped);
                return popped.map(|(_, value)| value);
            }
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
            Call::Read(key) => return cache.read(&key, |value| *value),
            Call::Update(key, new) => return cache.update(&key, |old| std::mem::replace(old, new)),
            Call::RetainKeysBut(doomed) => cache.retain_keys(|&key| key != doomed),
            Call::Iter => return digest(sorted(cache).into_iter().map(|(_, value)| Some(value))),
            Call::Pin(key) => {
                let guard = cache.pin(&key)?;
                let value = *guard;
                self.guards.lock().unwrap().push(guard);
                return Some(value);
            }
            Call::Unpin(at) => {
                let mut guards = self.guards.lock().unwrap();
                let at = at.checked_rem(guards.len())?;
                let guard = guards.remove(at);
                drop(guards);
                drop(guard);
            }
            Call::Lookup(ref lookup) => {
                let found = self.look_up(cache, lookup)?;
                return Some(encode((found.value, found.source, found.is_stale)));
            }
            Call::RemoveTagged(tag) => return Some(cache.remove_tagged(&tag.to_string()) as u64),
            Call::ExpiresIn(key) => return cache.expires_in(&key).map(|left| left.as_secs()),
            Call::SetTtl(key, ttl) => return Some(cache.set_ttl(&key, seconds(ttl)).into()),
        }
        None
    }

    fn look_up(&self, cache: &Cache, lookup: &Lookup) -> Option<Found<u64>> {
        let load = || {
            if let Some(call) = &lookup.meanwhile {
                self.run(cache, call);
            }
            lookup.loaded
        };
        let (optional, fallible) = (|| load().unwrap(), || load().map(Option::unwrap));
        // The two kinds of lookup differ in type.
        macro_rules! finish {
            ($request:expr) => {
                match (lookup.loaded, lookup.is_async) {
                    (Ok(None), false) => $request.or_load_optional(optional),
                    (Ok(None), true) => {
                        at_once($request.or_load_optional_async(async { optional() }))
                    }
                    (_, false) => $request.or_try_load(fallible).ok(),
                    (_, true) => at_once($request.or_try_load_async(async { fallible() })).ok(),
                }
            };
        }
        let request = cache.lookup(&lookup.key);
        match lookup.at_least {
            Some(least) => finish!(request.reload_if(|&value| value < least)),
            None => finish!(request),
        }
    }
}

/// Folds a section's results into one.
pub fn digest(results: impl Iterator<Item = Option<u64>>) -> Option<u64> {
    let mix =
        |sum: u64, result: Option<u64>| sum.wrapping_mul(1_000_003) ^ result.map_or(1, |v| v + 2);
    Some(results.fold(0, mix))
}
