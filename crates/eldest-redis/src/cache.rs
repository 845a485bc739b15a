//! The public handle. What follows a miss in memory is in the modules below.

mod in_flight;
mod load;
mod read;
mod resolve;

use std::collections::{HashMap, HashSet};
use std::convert::Infallible;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::task::AbortHandle;

use crate::config::{Config, MAX_TIME_TO_LIVE, MIN_TIME_TO_LIVE, check_len};
use crate::link::{Link, Name};
use crate::memory::Memory;
use crate::record::{Key, MAX_KEY_LEN};
use crate::stats::Counter;
use crate::{Codec, Error, FleetBuilder, FleetStats, Json};

#[derive(Default)]
struct Counters {
    redis_hits: Counter,
    shared_loads: Counter,
    loads: Counter,
    stored_loads: Counter,
    decode_failures: Counter,
}

struct Shared<V> {
    memory: Arc<Memory<V>>,
    link: Arc<Link>,
    config: Config<V>,
    counters: Counters,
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

    pub(crate) fn assemble(
        memory: Arc<Memory<V>>,
        link: Arc<Link>,
        config: Config<V>,
        supervisor: AbortHandle,
    ) -> Self {
        let shared = Arc::new(Shared {
            memory,
            link,
            config,
            counters: Counters::default(),
            supervisor,
        });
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
        let mut found = Box::pin(self.shared.fetch(vec![key.into()])).await;
        found.pop().map(|(_, value)| value)
    }

    /// Like [`get_async`](Self::get_async) for many keys, in one round trip for every 256 that
    /// memory lacks. Keys with no value are left out.
    pub async fn get_all_async(
        &self,
        keys: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> HashMap<String, V> {
        let (mut found, missing) = self.sort_by_presence(keys);
        for (key, value) in self.shared.fetch(missing).await {
            found.insert(key.to_string(), value);
        }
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
        if let Some(value) = self.shared.memory.get(key) {
            return value;
        }
        // Boxed, so that the future of a hit is small.
        infallible(Box::pin(self.shared.load_one(key, async { Ok(load.await) })).await)
    }

    /// Like [`get_with_async`](Self::get_with_async), for a loader that can fail.
    ///
    /// # Errors
    ///
    /// The loader's error, which is not cached; never Redis's. Callers in this process that missed
    /// together with this one share it if they have the same `E`. Of the other waiters, one tries
    /// its own loader.
    pub async fn try_get_with_async<E: Send + Sync + 'static>(
        &self,
        key: &str,
        load: impl Future<Output = Result<V, E>>,
    ) -> Result<V, Arc<E>> {
        if let Some(value) = self.shared.memory.get(key) {
            return Ok(value);
        }
        Box::pin(self.shared.load_one(key, load)).await
    }

    /// Like [`get_with_async`](Self::get_with_async) for many keys, with pipelined commands.
    ///
    /// `load` gets the keys that have no value and that nobody else is loading. It runs again only
    /// if somebody else's load comes to nothing, or Redis fails for some keys. A key that it leaves
    /// out is left out of the result, and a pair that it was not asked for is dropped.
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
            let pairs = load(missing);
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
        let (mut found, missing) = self.sort_by_presence(keys);
        let load = move |keys: Vec<Key>| {
            let pairs = load(keys.iter().map(Key::to_string).collect());
            async move {
                let pairs = pairs.await?.into_iter();
                Ok(pairs.map(|(key, value)| (key.into(), value)).collect())
            }
        };
        for (key, value) in self.shared.load_all(missing, load).await? {
            found.insert(key.to_string(), value);
        }
        Ok(found)
    }

    /// The values that memory has, and the other keys, once each.
    fn sort_by_presence(
        &self,
        keys: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> (HashMap<String, V>, Vec<Key>) {
        let (mut found, mut missing, mut seen) = (HashMap::new(), Vec::new(), HashSet::new());
        for key in keys {
            let key = Key::from(key.as_ref());
            if seen.insert(key.clone()) {
                match self.shared.memory.get(&key) {
                    Some(value) => drop(found.insert(key.to_string(), value)),
                    None => missing.push(key),
                }
            }
        }
        (found, missing)
    }

    /// Replaces the key's value in Redis, and makes every process drop its copy. This one too reads
    /// the new value from Redis when it is next asked for it.
    ///
    /// # Errors
    ///
    /// If the key or value is too large, the value does not encode, or Redis does not confirm the
    /// write. The call then counts as a [`remove_async`](Self::remove_async).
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
        match config.encode(&value) {
            Ok(bytes) => {
                let key = Key::from(key);
                let put = link
                    .records
                    .put(&key, &bytes, time_to_live.min(MAX_TIME_TO_LIVE));
                link.put(key, async { Ok((put, bytes)) }).await
            }
            Err(error) => {
                // The old value is out of date all the same. If this fails, it is replayed.
                let _ = link.remove(Name::Key(key.into())).await;
                Err(error)
            }
        }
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
            self.shared.memory.in_flight.remove(key);
            return Ok(());
        }
        self.shared.link.remove(Name::Key(key.into())).await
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
        let counters = &self.shared.counters;
        let stored_loads = counters.stored_loads.get();
        let loads = counters.loads.get();
        let mut stats = FleetStats {
            redis_hits: counters.redis_hits.get(),
            shared_loads: counters.shared_loads.get(),
            loads,
            unshared_loads: loads.saturating_sub(stored_loads),
            decode_failures: counters.decode_failures.get(),
            ..FleetStats::default()
        };
        self.shared.memory.add_stats(&mut stats);
        self.shared.link.add_stats(&mut stats);
        stats
    }
}

fn infallible<T>(result: Result<T, Arc<Infallible>>) -> T {
    result.unwrap_or_else(|never| match *never {})
}

impl<V: Clone + Send + Sync + 'static> fmt::Debug for FleetCache<V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("FleetCache").field(&self.stats()).finish()
    }
}
