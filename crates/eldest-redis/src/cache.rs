//! The public handle. What follows a miss in memory is in the modules below.

mod load;
mod lookup;
mod read;
mod refresh;
mod request;
mod resolve;
mod store;

use std::collections::{HashMap, HashSet};
use std::convert::{Infallible, identity};
use std::fmt;
use std::pin::Pin;
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use eldest::tier;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::task::AbortHandle;

pub use lookup::Lookup;
pub use refresh::Refresh;
pub(crate) use refresh::refresh_hook;

use crate::config::{Config, MAX_TIME_TO_LIVE, MIN_TIME_TO_LIVE, check_len};
use crate::link::{Link, LocalCache, Name, NoReply};
use crate::memory::Memory;
use crate::record::{Key, MAX_KEY_LEN};
use crate::stats::Counter;
use crate::{Codec, Error, ErrorKind, FleetBuilder, FleetStats, Json, tags};

#[derive(Default)]
struct Counters {
    redis_hits: Counter,
    shared_loads: Counter,
    loads: Counter,
    stored_loads: Counter,
    refreshes: Counter,
    load_failures: Counter,
    stale_hits: Counter,
    tag_errors: Counter,
    decode_failures: Counter,
}

pub(crate) struct Shared<V> {
    memory: Arc<Memory<V>>,
    link: Arc<Link>,
    config: Config<V>,
    counters: Arc<Counters>,
    supervisor: AbortHandle,
}

impl<V> Drop for Shared<V> {
    fn drop(&mut self) {
        self.supervisor.abort();
    }
}

/// A cache in this process's memory, kept coherent with those of other processes through Redis.
///
/// This is a handle: clones are cheap, and share the entries and one connection. Dropping the last
/// one closes it. Values come out as clones, so wrap large ones in an `Arc`. Its futures need a
/// tokio runtime, and may be dropped at any point. The [crate's front page](crate) has the promises.
pub struct FleetCache<V> {
    shared: Arc<Shared<V>>,
}

impl<V> Clone for FleetCache<V> {
    fn clone(&self) -> Self {
        let shared = Arc::clone(&self.shared);
        Self { shared }
    }
}

impl<V: Clone + Send + Sync + 'static> FleetCache<V> {
    /// Starts to configure a cache whose values are stored as JSON.
    ///
    /// `url` is `redis://[user:password@]host[:port][/database]`, or `rediss://` for TLS. Caches
    /// with the same `namespace` share their values. `max_size` limits this process's memory: it
    /// counts entries, unless there is a [`size_of`](FleetBuilder::size_of).
    pub fn builder(
        url: impl Into<String>,
        namespace: impl Into<String>,
        max_size: u64,
    ) -> FleetBuilder<V>
    where
        V: Serialize + DeserializeOwned,
    {
        Self::builder_with_codec(url, namespace, max_size, Json)
    }

    /// Like [`builder`](Self::builder), with another format, such as [`Raw`](crate::Raw).
    pub fn builder_with_codec(
        url: impl Into<String>,
        namespace: impl Into<String>,
        max_size: u64,
        codec: impl Codec<V>,
    ) -> FleetBuilder<V> {
        FleetBuilder::new(url.into(), namespace.into(), max_size, Box::new(codec))
    }

    /// `handle` is where the engine's hook finds the cache.
    pub(crate) fn assemble(
        memory: Arc<Memory<V>>,
        link: Arc<Link>,
        config: Config<V>,
        supervisor: AbortHandle,
        handle: &OnceLock<Weak<Shared<V>>>,
    ) -> Self {
        let shared = Arc::new(Shared {
            memory,
            link,
            config,
            counters: Arc::default(),
            supervisor,
        });
        handle.get_or_init(|| Arc::downgrade(&shared));
        Self { shared }
    }

    pub(crate) async fn started(&self) -> Result<(), Error> {
        self.shared.link.started().await
    }

    /// Returns the key's value from memory or Redis. It never waits for a loader.
    pub async fn get_async(&self, key: &str) -> Option<V> {
        if let Some(value) = self.shared.memory.get(key) {
            return Some(value);
        }
        boxed(|| self.shared.fetch_one(key)).await
    }

    /// Like [`get_async`](Self::get_async) for many keys, in one round trip for every 256 that
    /// memory lacks. Keys with no value are left out.
    pub async fn get_all_async(
        &self,
        keys: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> HashMap<String, V> {
        let memory = &self.shared.memory;
        let (mut found, missing) = sort_by_presence(keys, |key| memory.get(key).ok_or(()));
        let missing = missing.into_iter().map(|(key, ())| key).collect();
        let add = |key: &str, value| drop(found.insert(key.to_owned(), value));
        self.shared.fetch(missing, add).await;
        found
    }

    /// Returns the key's value from memory, or Redis, or else `load`, which fills both.
    ///
    /// If any process is loading the key, this waits for its value instead, as long as
    /// [`max_wait`](FleetBuilder::max_wait) allows. `load` is polled only if this caller is the one to
    /// load. It must read its source then, not before the call, for a removal to overtake it.
    ///
    /// # Panics
    ///
    /// It may if `load` loads its own key.
    pub async fn get_with_async(&self, key: &str, load: impl Future<Output = V>) -> V {
        match self.shared.memory.first_look(key, |_| false) {
            Ok(found) => found.value,
            Err(miss) => {
                infallible(boxed(|| self.shared.load_value(key, miss, Box::pin(load), Ok)).await)
            }
        }
    }

    /// Like [`get_with_async`](Self::get_with_async), for a loader that can fail.
    ///
    /// # Errors
    ///
    /// The loader's error, which is not cached; never Redis's. Callers in this process that missed
    /// together with this one share it if they have the same `E`. Of the other waiters, one tries
    /// its own loader. If the loader was to refresh a value, that value is returned instead.
    pub async fn try_get_with_async<E: Send + Sync + 'static>(
        &self,
        key: &str,
        load: impl Future<Output = Result<V, E>>,
    ) -> Result<V, Arc<E>> {
        match self.shared.memory.first_look(key, |_| false) {
            Ok(found) => Ok(found.value),
            Err(miss) => {
                boxed(|| self.shared.load_value(key, miss, Box::pin(load), identity)).await
            }
        }
    }

    /// Like [`get_with_async`](Self::get_with_async) for many keys, with pipelined commands.
    ///
    /// `load` gets the keys that have no value or are due for a refresh, and that nobody else is
    /// loading. It runs again only if somebody else's load comes to nothing. A key that it leaves out
    /// has no value, and loses any old one. A pair that it was not asked for is dropped.
    pub async fn get_all_with_async<L, F>(
        &self,
        keys: impl IntoIterator<Item = impl AsRef<str>>,
        mut load: impl FnMut(Vec<String>) -> F,
    ) -> HashMap<String, V>
    where
        L: IntoIterator<Item = (String, V)>,
        F: Future<Output = L>,
    {
        let load = move |missing| {
            let pairs = Box::pin(load(missing));
            async move { Ok(pairs.await) }
        };
        infallible(self.try_get_all_with_async(keys, load).await)
    }

    /// Like [`get_all_with_async`](Self::get_all_with_async), for a loader that can fail.
    ///
    /// # Errors
    ///
    /// The loader's error, which is not cached; never Redis's. Waiters try their own loaders, but
    /// while Redis gives no leases, those in this process share it if they have the same `E`.
    /// If only refreshes failed, the old values are returned.
    pub async fn try_get_all_with_async<L, E, F>(
        &self,
        keys: impl IntoIterator<Item = impl AsRef<str>>,
        mut load: impl FnMut(Vec<String>) -> F,
    ) -> Result<HashMap<String, V>, Arc<E>>
    where
        L: IntoIterator<Item = (String, V)>,
        E: Send + Sync + 'static,
        F: Future<Output = Result<L, E>>,
    {
        let memory = &self.shared.memory;
        let look = |key: &str| Ok(memory.first_look(key, |_| false)?.value);
        let (mut found, missing) = sort_by_presence(keys, look);
        let load = move |keys: Vec<Key>| {
            let pairs = Box::pin(load(keys.iter().map(Key::to_string).collect()));
            async move {
                let pairs = pairs.await?.into_iter();
                Ok(pairs.map(|(key, value)| (key.into(), value)).collect())
            }
        };
        for (key, answer) in self.shared.load_all(missing, load).await? {
            found.insert(key.to_string(), answer.value);
        }
        Ok(found)
    }

    /// Replaces the key's value in Redis, and makes every process drop its copy. This one too reads
    /// the new value from Redis when it is next asked for it.
    ///
    /// # Errors
    ///
    /// If the key, the value or its tags are too large, the value does not encode, or Redis does not
    /// confirm the write. The call then counts as a [`remove_async`](Self::remove_async).
    pub async fn put_async(&self, key: &str, value: V) -> Result<(), Error> {
        let time_to_live = self.shared.config.ttl_of(key, &value);
        self.put_with_ttl_async(key, value, time_to_live).await
    }

    /// Like [`put_async`](Self::put_async), with a time to live for this value. One under a
    /// millisecond only removes the old value, and one over ten years is cut to that.
    ///
    /// # Errors
    ///
    /// As for `put_async`.
    pub async fn put_with_ttl_async(
        &self,
        key: &str,
        value: V,
        time_to_live: Duration,
    ) -> Result<(), Error> {
        if let Err(error) = check_len("key", key.len(), "the limit", MAX_KEY_LEN) {
            return self.remove_async(key).await.and(Err(error));
        }
        let Shared { link, config, .. } = &*self.shared;
        if time_to_live < MIN_TIME_TO_LIVE {
            return link.remove(Name::Key(key.into())).await;
        }
        let (key, ttl) = (Key::from(key), time_to_live.min(MAX_TIME_TO_LIVE));
        let parts = (self.shared.tags_to_store(&key, &value))
            .and_then(|tags| Ok((tags, config.encode(&value)?)));
        let (tags, bytes) = match parts {
            Ok(parts) => parts,
            Err(error) => {
                // The old value is out of date all the same. If this fails, it is replayed.
                let _ = link.remove(Name::Key(key)).await;
                return Err(error);
            }
        };
        let prepare = async {
            let tokens = tags::take_tokens(link, &[(&tags, ttl)]).await.remove(0);
            let tokens = tokens.map_err(|cause| self.shared.tags_failed(cause))?;
            Ok((link.records.put(&key, &bytes, ttl, &tokens), bytes))
        };
        link.put(key.clone(), prepare).await
    }

    /// Removes the key's value from Redis and from every process. Loads of it that are under way,
    /// anywhere, will not be stored.
    ///
    /// # Errors
    ///
    /// If Redis does not confirm it. This process has still dropped its copy, and repeats the
    /// removal when it can, as it does if this future is dropped part-way.
    pub async fn remove_async(&self, key: &str) -> Result<(), Error> {
        if key.len() > MAX_KEY_LEN {
            // Such a key is never stored, but a load of it may be under way here.
            self.shared.memory.invalidate_written(Name::Key(key));
            return Ok(());
        }
        self.shared.link.remove(Name::Key(key.into())).await
    }

    /// Removes every value that has this tag, as [`remove_async`](Self::remove_async) does one, in
    /// every process that has a [`tags_of`](FleetBuilder::tags_of). This one needs none.
    ///
    /// A load that is under way anywhere, and whose value turns out to have the tag, will not be
    /// stored. Other loads are untouched. It takes two round trips, however many values there are.
    ///
    /// # Errors
    ///
    /// If the tag is longer than [`MAX_TAG_LEN`](crate::MAX_TAG_LEN), and as for `remove_async`.
    pub async fn remove_tagged_async(&self, tag: &str) -> Result<(), Error> {
        tier::check_tag(tag).map_err(Error::tags)?;
        self.shared.link.remove(Name::Tag(tag.into())).await
    }

    /// Removes every value of the namespace, as [`remove_async`](Self::remove_async) does one. What
    /// is stored meanwhile may survive. It scans the whole database, so its time grows with that.
    ///
    /// # Errors
    ///
    /// As for `remove_async`.
    pub async fn evict_all_async(&self) -> Result<(), Error> {
        self.shared.link.evict_all().await
    }

    /// This process's counters, and whether it can reach Redis. It sends nothing.
    #[must_use]
    pub fn stats(&self) -> FleetStats {
        let (counters, memory) = (&self.shared.counters, self.shared.memory.stats());
        let stored_loads = counters.stored_loads.get();
        let loads = counters.loads.get();
        let mut stats = FleetStats {
            memory_size: memory.size,
            memory_max_size: memory.max_size,
            memory_len: memory.len,
            memory_hits: memory.hits,
            memory_misses: memory.misses,
            redis_hits: counters.redis_hits.get(),
            shared_loads: memory.shared_loads + counters.shared_loads.get(),
            loads,
            unshared_loads: loads.saturating_sub(stored_loads),
            refreshes: counters.refreshes.get(),
            load_failures: counters.load_failures.get(),
            load_time: memory.load_time,
            stale_hits: memory.stale_hits + counters.stale_hits.get(),
            bulk_removals: memory.bulk_removals,
            tag_errors: counters.tag_errors.get(),
            decode_failures: counters.decode_failures.get(),
            ..FleetStats::default()
        };
        self.shared.link.add_stats(&mut stats);
        stats
    }

    /// What metrics and traces call it: its [`name`](FleetBuilder::name), or else its namespace.
    #[must_use]
    pub fn name(&self) -> &str {
        &self.shared.link.settings.cache_name
    }

    /// Gives the present [`stats`](Self::stats) to the `metrics` crate's recorder, labelled with the
    /// cache's name. Call it when you are scraped, or from a timer. It needs the `metrics` feature.
    #[cfg(feature = "metrics")]
    pub fn publish_metrics(&self) {
        (self.stats()).publish(self.name(), self.shared.memory.stats());
    }
}

impl<V: Clone + Send + Sync + 'static> Shared<V> {
    fn tags_to_store(&self, key: &str, value: &V) -> Result<Vec<String>, Error> {
        self.config.tags(key, value).map_err(|error| {
            self.counters.tag_errors.add(1);
            tier::report_refused_tags(&self.link.settings.cache_name, error);
            Error::tags(error)
        })
    }

    /// The error of a put whose tags could get no tokens.
    fn tags_failed(&self, cause: NoReply) -> Error {
        let kind = match cause {
            NoReply::Refused => ErrorKind::Refused,
            NoReply::Unanswered => ErrorKind::Unreachable,
        };
        let cause = self.link.last_error().map(|error| error.to_string());
        let cause = cause.as_deref().unwrap_or("Redis did not answer");
        Error::new(kind, format!("cannot store the value's tags: {cause}"))
    }
}

/// The values that `look` finds, and the other keys with what it said of them, once each.
fn sort_by_presence<V, M>(
    keys: impl IntoIterator<Item = impl AsRef<str>>,
    look: impl Fn(&str) -> Result<V, M>,
) -> (HashMap<String, V>, Vec<(Key, M)>) {
    let keys = Vec::from_iter(keys);
    let (mut found, mut missing) = (HashMap::with_capacity(keys.len()), Vec::new());
    let mut seen = HashSet::with_capacity_and_hasher(keys.len(), eldest::RandomState::default());
    for key in keys
        .iter()
        .map(AsRef::as_ref)
        .filter(|&key| seen.insert(key))
    {
        match look(key) {
            Ok(value) => drop(found.insert(key.to_owned(), value)),
            Err(miss) => missing.push((key.into(), miss)),
        }
    }
    (found, missing)
}

/// Makes the future of a miss out of line, so that a hit's future and stack frame stay small.
///
/// A loader is boxed too, at once: each future that it passed through would keep a copy.
#[inline(never)]
fn boxed<F>(make: impl FnOnce() -> F) -> Pin<Box<F>> {
    Box::pin(make())
}

fn infallible<T>(result: Result<T, Arc<Infallible>>) -> T {
    result.unwrap_or_else(|never| match *never {})
}

impl<V: Clone + Send + Sync + 'static> fmt::Debug for FleetCache<V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("FleetCache").field(&self.stats()).finish()
    }
}
