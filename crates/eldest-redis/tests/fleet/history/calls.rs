//! The calls that members make, each of which records itself.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use eldest_redis::{FleetCache, Found, Refresh, Source};
use fastrand::Rng;
use parking_lot::Mutex;
use tokio::time::{sleep, timeout};

use super::data::{self, FIRST_STAGED, Key, MAX_VALUE_LEN, Value};
use super::record::{History, Origin, OriginKind, Read, Span, Target, Time, Write, now};
use crate::support::{LONG_TIME, ms};

/// One member's source of values.
#[derive(Clone)]
pub struct Loader {
    pub member: usize,
    pub history: Arc<Mutex<History>>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Answer {
    Value,
    /// One that Redis cannot be given.
    LargeValue,
    NotFound,
    Failure,
}

impl Answer {
    pub fn pick(random: &mut Rng) -> Self {
        match random.u8(..20) {
            0 => Self::NotFound,
            1 => Self::LargeValue,
            2..=5 => Self::Failure,
            _ => Self::Value,
        }
    }
}

impl Loader {
    fn new_value(&self, kind: OriginKind, key: Key, span: Span, random: &mut Rng) -> Value {
        let (tags, origins) = (
            data::pick_tags(key, random),
            &mut self.history.lock().origins,
        );
        origins.push(Origin {
            kind,
            member: self.member,
            span,
            key,
            tags: tags.clone(),
            stored_by: None,
        });
        let (id, padding) = (origins.len() - 1, String::new());
        Value { id, tags, padding }
    }

    /// Reads the source, and then stalls.
    async fn load(
        &self,
        keys: &[Key],
        answer: Answer,
        stall: impl Future<Output = ()>,
        random: &mut Rng,
    ) -> Result<Vec<Value>, ()> {
        let began = now();
        stall.await;
        let span = Span::since(began);
        let padding = match answer {
            Answer::Value => 0,
            Answer::LargeValue => MAX_VALUE_LEN,
            Answer::NotFound => return Ok(Vec::new()),
            Answer::Failure => return Err(()),
        };
        let value = |&key| Value {
            padding: " ".repeat(padding),
            ..self.new_value(OriginKind::Load, key, span, random)
        };
        Ok(keys.iter().map(value).collect())
    }

    pub async fn refresh(self, refresh: Refresh<Value>, mut random: Rng) {
        let key = refresh.key().parse().unwrap();
        let answer = match key {
            FIRST_STAGED.. => Answer::Value,
            _ => Answer::pick(&mut random),
        };
        let stall = stall(&mut random);
        if let Ok(mut values) = self.load(&[key], answer, stall, &mut random).await {
            match values.pop() {
                Some(value) => refresh.complete_async(value).await,
                None => refresh.remove_async().await,
            }
        }
    }
}

/// It counts from the start of the load. Some are nothing, to meet the shortest races.
pub fn stall(random: &mut Rng) -> impl Future<Output = ()> + use<> {
    let millis = random.u64(..80).checked_sub(20);
    async move {
        if let Some(millis) = millis {
            sleep(ms(millis)).await;
        }
    }
}

/// One cache, which shares nothing with the others but Redis, as if it had a process of its own.
#[derive(Clone)]
pub struct Member {
    pub cache: FleetCache<Value>,
    pub loader: Loader,
}

impl Member {
    fn record(&self, call: &'static str, began: Time, key: Key, value: Option<&Value>) {
        self.record_found(call, began, key, value.map(|value| (value, None)));
    }

    fn record_found(
        &self,
        call: &'static str,
        began: Time,
        key: Key,
        found: Option<(&Value, Option<bool>)>,
    ) {
        let read = Read {
            call,
            member: self.loader.member,
            span: Span::since(began),
            key,
            value: found.map(|(value, _)| value.id),
            is_stale: found.and_then(|(_, is_stale)| is_stale),
        };
        self.loader.history.lock().reads.push(read);
    }

    pub async fn get(&self, key: Key) -> Option<Value> {
        let began = now();
        let value = self.cache.get_async(&key.to_string()).await;
        self.record("get", began, key, value.as_ref());
        value
    }

    pub async fn get_all(&self, keys: &[Key]) {
        let (began, names) = (now(), keys.iter().map(Key::to_string));
        let found = self.cache.get_all_async(Vec::from_iter(names)).await;
        self.record_all("get_all", began, keys, &found);
    }

    fn record_all(
        &self,
        call: &'static str,
        began: Time,
        keys: &[Key],
        found: &HashMap<String, Value>,
    ) {
        for &key in keys {
            self.record(call, began, key, found.get(&key.to_string()));
        }
    }

    /// Returns whether it gave a value. It passes over those that are older than `oldest_id`.
    pub async fn look_up(
        &self,
        (key, oldest_id): (Key, usize),
        answer: Answer,
        stall: impl Future<Output = ()>,
        random: &mut Rng,
    ) -> bool {
        let load =
            async { Ok::<_, ()>(self.loader.load(&[key], answer, stall, random).await?.pop()) };
        let (name, began) = (key.to_string(), now());
        let lookup = (self.cache.lookup(&name)).reload_if(|value| value.id < oldest_id);
        let found: Option<Found<Value>> =
            (lookup.or_try_load_optional_async(load).await).unwrap_or_default();
        let served = found.as_ref().map(|it| (&it.value, Some(it.is_stale)));
        self.record_found("lookup", began, key, served);
        if let Some(found) = &found
            && found.value.id < oldest_id
            && found.source != Source::Loader
        {
            let breach = format!("reload_if let {found:?} through");
            self.loader.history.lock().breaches.push(breach);
        }
        found.is_some()
    }

    pub async fn get_with(&self, key: Key, stall: impl Future<Output = ()>, random: &mut Rng) {
        let load = async {
            let keys = [key];
            let values = self.loader.load(&keys, Answer::Value, stall, random);
            values.await.unwrap().remove(0)
        };
        let began = now();
        let value = self.cache.get_with_async(&key.to_string(), load).await;
        self.record("get_with", began, key, Some(&value));
    }

    pub async fn get_all_with(&self, keys: &[Key], answer: Answer, random: &mut Rng) {
        let load = |names: Vec<String>| {
            let mut random = random.fork();
            async move {
                let keys = Vec::from_iter(names.iter().map(|name| name.parse().unwrap()));
                let stall = stall(&mut random);
                let values = self.loader.load(&keys, answer, stall, &mut random).await?;
                Ok::<_, ()>(names.into_iter().zip(values))
            }
        };
        let (began, names) = (now(), Vec::from_iter(keys.iter().map(Key::to_string)));
        let found = self.cache.try_get_all_with_async(names, load).await;
        self.record_all("get_all_with", began, keys, &found.unwrap_or_default());
    }

    pub async fn remove(&self, target: Target) {
        self.remove_within(target, LONG_TIME).await;
    }

    /// After `patience` the future is dropped, having been polled at least once.
    pub async fn remove_within(&self, target: Target, patience: Duration) {
        let removal = async {
            match target {
                Target::Key(key) => self.cache.remove_async(&key.to_string()).await,
                Target::Tag(tag) => self.cache.remove_tagged_async(&tag.to_string()).await,
                Target::Everything => self.cache.evict_all_async().await,
            }
        };
        self.write(target, patience, removal).await;
    }

    pub async fn put_within(&self, key: Key, patience: Duration, random: &mut Rng) {
        let kind = OriginKind::UnconfirmedPut;
        let value = (self.loader).new_value(kind, key, Span::since(now()), random);
        let (id, name) = (value.id, key.to_string());
        let put = self.cache.put_async(&name, value);
        if self.write(Target::Key(key), patience, put).await {
            let origin = &mut self.loader.history.lock().origins[id];
            (origin.kind, origin.span.ended) = (OriginKind::Put, now());
        }
    }

    async fn write<E>(
        &self,
        target: Target,
        patience: Duration,
        call: impl Future<Output = Result<(), E>>,
    ) -> bool {
        let began = now();
        let is_confirmed = match patience.is_zero() {
            true => matches!(futures_util::FutureExt::now_or_never(call), Some(Ok(()))),
            false => matches!(timeout(patience, call).await, Ok(Ok(()))),
        };
        let write = Write {
            member: Some(self.loader.member),
            span: Span::since(began),
            target,
            is_confirmed,
        };
        self.loader.history.lock().writes.push(write);
        is_confirmed
    }

    /// Any call at all.
    pub async fn call_at_random(&self, random: &mut Rng) {
        let mut pick = |hot, rest| match random.u8(..4) {
            0 => random.usize(rest),
            _ => random.usize(hot),
        };
        let (written, tag) = (
            pick(data::HOT, data::WARM),
            pick(data::HOT_TAGS, data::WARM_TAGS),
        );
        let keys = [0, 1, 2, 3].map(|_| match random.bool() {
            true => random.usize(data::HOT),
            false => random.usize(data::ALL),
        });
        let (key, answer, stall) = (keys[0], Answer::pick(random), stall(random));
        let patience = match random.u8(..16) {
            0 => ms(random.u64(..3)),
            1 => ms(random.u64(..40)),
            _ => LONG_TIME,
        };
        let latest_id = self.loader.history.lock().origins.len();
        let choice = random.u8(..40);
        match choice {
            0..=1 => return self.put_within(written, patience, random).await,
            2..=4 => return self.remove_within(Target::Key(written), patience).await,
            5..=6 => return self.remove_within(Target::Tag(tag), patience).await,
            _ => {}
        }
        let read = async {
            match choice {
                7..=12 => _ = self.get(key).await,
                13..=14 => self.get_all(&keys).await,
                15..=17 => self.get_all_with(&keys, answer, random).await,
                18..=25 => self.get_with(key, stall, random).await,
                26 => {
                    _ = self
                        .look_up((written, latest_id), answer, stall, random)
                        .await
                }
                _ => _ = self.look_up((key, 0), answer, stall, random).await,
            }
        };
        let _ = timeout(patience, read).await;
    }
}
