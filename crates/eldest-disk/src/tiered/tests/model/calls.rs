//! Each call of the cache, blocking and async, checked against the reference.

use std::cell::RefCell;
use std::collections::HashMap;
use std::future::poll_fn;
use std::rc::Rc;
use std::task::Poll;
use std::time::Duration;

use bytes::Bytes;
use eldest::{Clock, ManualClock, Source};

use super::reference::{KEYS, Reference, Version, version_of};
use crate::{Found, Refresh, TieredCache};

pub(super) const TIME_TO_LIVE: Duration = Duration::from_secs(90);
pub(super) const REFRESH_AFTER: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug)]
pub(super) enum Call {
    Get(&'static str),
    Load {
        key: &'static str,
        fails: bool,
    },
    /// `outcome` is the loader's: an error, no value, or a value.
    Lookup {
        key: &'static str,
        reloads: bool,
        outcome: Result<bool, ()>,
    },
    LoadAll([&'static str; 3]),
    Put(&'static str, Option<Duration>),
    Remove(&'static str),
    RemoveTagged(&'static str),
    EvictAll,
    Flush,
}

/// What a refresher does.
#[derive(Clone, Copy)]
pub(super) enum Ending {
    NewValue,
    OldValue,
    Removal,
}

impl Call {
    pub(super) fn random(rng: &mut fastrand::Rng, tags: Option<[&'static str; 4]>) -> Self {
        let [key, second, third] = [(); 3].map(|()| KEYS[rng.usize(..KEYS.len())]);
        match rng.u8(0..100) {
            0..6 if tags.is_some() => Self::RemoveTagged(tags.unwrap()[rng.usize(..4)]),
            0..28 => Self::Get(key),
            28..40 => Self::Lookup {
                key,
                reloads: rng.u8(0..4) == 0,
                outcome: [Err(()), Ok(false), Ok(true), Ok(true)][rng.usize(..4)],
            },
            40..47 => Self::Load { key, fails: false },
            47..50 => Self::Load { key, fails: true },
            50..58 => Self::LoadAll([key, second, third]),
            58..74 => Self::Put(key, None),
            74..84 => Self::Put(key, Some(Duration::from_secs(rng.u64(0..10)))),
            84..96 => Self::Remove(key),
            96..98 => Self::EvictAll,
            _ => Self::Flush,
        }
    }

    pub(super) fn loaded_keys(&self) -> &[&'static str] {
        match self {
            Self::Load { key, .. } | Self::Lookup { key, .. } => std::slice::from_ref(key),
            Self::LoadAll(keys) => keys,
            _ => &[],
        }
    }
}

#[derive(Clone)]
pub(super) struct Caller {
    pub(super) cache: TieredCache,
    pub(super) clock: ManualClock,
    pub(super) refreshes: bool,
    pub(super) reference: Rc<RefCell<Reference>>,
}

impl Caller {
    /// Unless `is_async`, the first poll does it all.
    pub(super) async fn make(self, call: Call, is_async: bool) {
        let began = (
            self.reference.borrow().min_versions.clone(),
            self.clock.now(),
        );
        for (key, value) in self.look_up(call, is_async).await {
            self.reference.borrow().check(&key, &value, &began);
        }
        self.write(call, is_async).await;
    }

    async fn look_up(&self, call: Call, is_async: bool) -> HashMap<String, Bytes> {
        let cache = &self.cache;
        let one = |key: &str, found: Option<Bytes>| {
            HashMap::from_iter(found.map(|value| (key.to_owned(), value)))
        };
        match call {
            Call::Get(key) if is_async => one(key, cache.get_async(key).await),
            Call::Get(key) => one(key, cache.get(key)),
            Call::Load { key, fails } => {
                let end = |version| (!fails).then(|| self.loaded(key, version)).ok_or(());
                let found = if is_async {
                    let load = async { end(self.start_slow_loader().await) };
                    cache.try_get_with_async(key, load).await
                } else {
                    cache.try_get_with(key, || end(self.start_loader()))
                };
                one(key, found.ok())
            }
            Call::Lookup {
                key,
                reloads,
                outcome,
            } => {
                let (began, floor) = (self.clock.now(), self.start_loader());
                let is_outdated = |value: &Bytes| reloads && version_of(value) < floor;
                let lookup = cache.lookup(key).reload_if(is_outdated);
                let end = |version| outcome.map(|exists| exists.then(|| self.loaded(key, version)));
                let found = if is_async {
                    let load = async { end(self.start_slow_loader().await) };
                    lookup.or_try_load_optional_async(load).await
                } else {
                    lookup.or_try_load_optional(|| end(self.start_loader()))
                };
                let found = found.ok().flatten().inspect(|found| {
                    assert!(!is_outdated(&found.value));
                    self.check_staleness(found, began);
                });
                one(key, found.map(|found| found.value))
            }
            Call::LoadAll(keys) => {
                // It leaves one key out.
                let end = |missing: Vec<String>, version| {
                    let known = missing.into_iter().filter(|key| key != keys[2]);
                    Vec::from_iter(known.map(|key| (key.clone(), self.loaded(&key, version))))
                };
                if is_async {
                    let load =
                        |missing| async move { end(missing, self.start_slow_loader().await) };
                    cache.get_all_with_async(keys, load).await
                } else {
                    cache.get_all_with(keys, |missing| end(missing, self.start_loader()))
                }
            }
            _ => HashMap::new(),
        }
    }

    fn check_staleness(&self, found: &Found<Bytes>, began: Duration) {
        let stored_at = self.reference.borrow().stored_at(&found.value);
        if found.is_stale {
            assert!(self.refreshes && *stored_at.start() + REFRESH_AFTER <= self.clock.now());
        } else if self.refreshes && found.source == Source::Cache {
            assert!(began < *stored_at.end() + REFRESH_AFTER, "it is stale");
        }
    }

    /// For a refresh that was handed off at `version`.
    pub(super) async fn end(
        self,
        (refresh, version): (Refresh, Version),
        ending: Ending,
        is_async: bool,
    ) {
        let value = match ending {
            Ending::NewValue => Some(self.loaded(refresh.key(), version)),
            Ending::OldValue => {
                let (old, now) = (refresh.old_value(), self.clock.now());
                self.reference.borrow_mut().renew(old, now, TIME_TO_LIVE);
                Some(old.clone())
            }
            Ending::Removal => None,
        };
        // Nothing is acknowledged, since a write may have overtaken it.
        let _ = match value {
            Some(value) if is_async => refresh.complete_async(value).await,
            Some(value) => refresh.complete(value),
            None if is_async => refresh.remove_async().await,
            None => refresh.remove(),
        };
    }

    async fn write(&self, call: Call, is_async: bool) {
        let (version, raised) = match call {
            Call::Put(key, _) | Call::Remove(key) | Call::RemoveTagged(key) => {
                self.reference.borrow_mut().invalidate(&[key])
            }
            Call::EvictAll => self.reference.borrow_mut().invalidate(&KEYS),
            Call::Flush => (0, self.reference.borrow().min_versions.clone()),
            _ => return,
        };
        let cache = &self.cache;
        let outcome = match call {
            Call::Put(key, life) => {
                let value = self.value(key, version, life.unwrap_or(TIME_TO_LIVE));
                match life {
                    Some(life) if is_async => cache.put_with_ttl_async(key, value, life).await,
                    Some(life) => cache.put_with_ttl(key, value, life),
                    None if is_async => cache.put_async(key, value).await,
                    None => cache.put(key, value),
                }
            }
            Call::Remove(key) if is_async => cache.remove_async(key).await,
            Call::Remove(key) => cache.remove(key),
            Call::RemoveTagged(tag) if is_async => cache.remove_tagged_async(tag).await,
            Call::RemoveTagged(tag) => cache.remove_tagged(tag),
            Call::EvictAll if is_async => cache.evict_all_async().await,
            Call::EvictAll => cache.evict_all(),
            _ if is_async => cache.flush_async().await,
            _ => cache.flush(),
        };
        if outcome.is_ok() {
            self.reference.borrow_mut().acknowledge(raised);
        }
    }

    pub(super) fn start_loader(&self) -> Version {
        self.reference.borrow_mut().next_version()
    }

    /// Takes two polls, so that a write can overtake it.
    async fn start_slow_loader(&self) -> Version {
        let mut polls = [Poll::Pending, Poll::Ready(self.start_loader())].into_iter();
        poll_fn(|_| polls.next().unwrap()).await
    }

    fn loaded(&self, key: &str, version: Version) -> Bytes {
        self.value(key, version, TIME_TO_LIVE)
    }

    fn value(&self, key: &str, version: Version, life: Duration) -> Bytes {
        (self.reference.borrow_mut()).value(key, version, self.clock.now(), life)
    }
}
