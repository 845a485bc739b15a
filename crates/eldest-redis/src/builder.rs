//! Configuring a cache, and connecting it.

use std::fmt;
use std::ops::RangeInclusive;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use eldest::{LruCache, Policy, tier};

use crate::cache::refresh_hook;
use crate::config::{Config, MAX_TIME_TO_LIVE, MIN_TIME_TO_LIVE};
use crate::link::{Link, Servers, Settings, TrustTable};
use crate::memory::{Item, Memory};
use crate::record::{Key, Records};
use crate::{Codec, Error, FleetCache, Refresh};

/// For `max_staleness`, `lease` and `max_wait`. Timers are too coarse for less.
const PERIODS: RangeInclusive<Duration> =
    Duration::from_millis(50)..=Duration::from_secs(24 * 3600);

const MAX_NAMESPACE_LEN: usize = 256;

/// The longest string that Redis accepts by default.
const MAX_VALUE_LEN: usize = 512 << 20;

/// Settings for a [`FleetCache`]. Start with [`FleetCache::builder`].
#[must_use = "a builder does nothing until `connect` is called"]
pub struct FleetBuilder<V> {
    servers: Servers,
    namespace: String,
    name: String,
    max_size: u64,
    app_version: u32,
    max_staleness: Duration,
    is_tracking: bool,
    entries: eldest::Builder<Key, Item<V>>,
    config: Config<V>,
}

impl<V: Clone + Send + Sync + 'static> FleetBuilder<V> {
    pub(crate) fn new(
        url: String,
        namespace: String,
        max_size: u64,
        codec: Box<dyn Codec<V>>,
    ) -> Self {
        Self {
            servers: Servers {
                url,
                ..Servers::default()
            },
            name: namespace.clone(),
            namespace,
            max_size,
            app_version: 1,
            max_staleness: Duration::from_secs(3),
            is_tracking: true,
            entries: LruCache::builder(max_size).reject_oversized(),
            config: Config {
                codec,
                time_to_live: Duration::ZERO,
                time_to_live_of: None,
                refresh_after: None,
                refresh_after_of: None,
                refresh_retry_after: None,
                refresher: None,
                tags_of: None,
                max_value_len: 1 << 20,
                lease: Duration::from_secs(3),
                max_wait: Duration::from_secs(30),
            },
        }
    }

    /// Expires each value this long after it is stored, in Redis and in every process. It is
    /// required, and from a millisecond to ten years.
    pub fn time_to_live(mut self, time_to_live: Duration) -> Self {
        self.config.time_to_live = time_to_live;
        self
    }

    /// Derives a time to live from each value that is put or loaded.
    ///
    /// `None` falls back on [`time_to_live`](Self::time_to_live). A value with less than a
    /// millisecond is not stored, and more than ten years is cut to that.
    pub fn time_to_live_of(
        mut self,
        time_to_live_of: impl Fn(&str, &V) -> Option<Duration> + Send + Sync + 'static,
    ) -> Self {
        self.config.time_to_live_of = Some(Box::new(time_to_live_of));
        self
    }

    /// Renews a value that is still in use once it is this old, wherever it was stored.
    ///
    /// The next call with a loader, in any process, runs it and returns the new value. Meanwhile
    /// everyone else gets the old one without waiting. If the loader returns an error, that caller
    /// gets the old value too, until its time to live ends.
    ///
    /// A refresh whose future is dropped has failed. If callers have deadlines shorter than the
    /// origin's answers, use a [`refresher`](Self::refresher).
    pub fn refresh_after(mut self, age: Duration) -> Self {
        self.config.refresh_after = Some(age);
        self
    }

    /// Derives a [refresh time](Self::refresh_after) from each value, as it is read or loaded.
    ///
    /// `None` falls back on `refresh_after`, and `Duration::MAX` means never.
    pub fn refresh_after_of(
        mut self,
        refresh_after_of: impl Fn(&str, &V) -> Option<Duration> + Send + Sync + 'static,
    ) -> Self {
        self.config.refresh_after_of = Some(Box::new(refresh_after_of));
        self
    }

    /// After a refresh fails, no process tries that key again for this long, so that an origin which
    /// is down does not get every request. The value still expires on time.
    pub fn refresh_retry_after(mut self, pause: Duration) -> Self {
        self.config.refresh_retry_after = Some(pause);
        self
    }

    /// Hands each refresh to `hand_off` instead of running a caller's loader, so that nobody waits
    /// for one. [`get_async`](FleetCache::get_async) then triggers refreshes too.
    ///
    /// It is called in one process of the fleet, in a task on the cache's runtime, and should not
    /// block. See [`Refresh`].
    pub fn refresher(mut self, hand_off: impl Fn(Refresh<V>) + Send + Sync + 'static) -> Self {
        self.config.refresher = Some(Box::new(hand_off));
        self
    }

    /// Gives each value the tags by which [`remove_tagged_async`](FleetCache::remove_tagged_async)
    /// finds it. It is asked whenever a value is stored or read from Redis, and must give the same
    /// answer each time. A process honours only the tags that its own function gives.
    ///
    /// A value with over [`MAX_TAGS`](crate::MAX_TAGS) tags, or one of over
    /// [`MAX_TAG_LEN`](crate::MAX_TAG_LEN) bytes, is not stored, and the key's old value goes. A `put`
    /// fails; a load returns it, and [`FleetStats::last_error`](crate::FleetStats::last_error) says why.
    pub fn tags_of<I>(mut self, tags_of: impl Fn(&str, &V) -> I + Send + Sync + 'static) -> Self
    where
        I: IntoIterator<Item: AsRef<str>>,
    {
        let collect = move |key: &str, value: &V| tier::collect_tags(tags_of(key, value));
        self.config.tags_of = Some(Arc::new(collect));
        self
    }

    /// Names the cache in metrics and traces. The default is its namespace.
    pub fn name(mut self, name: impl Into<String>) -> Self {
        self.name = name.into();
        self
    }

    /// The longest that this process may serve a value after another has removed or replaced it, and
    /// the longest that a call waits on a silent Redis. From 50 ms to a day; the default is 3 s.
    ///
    /// Keep it well above the slowest round trip: a heartbeat that takes over half of it ends the
    /// connection and empties memory.
    pub fn max_staleness(mut self, max_staleness: Duration) -> Self {
        self.max_staleness = max_staleness;
        self
    }

    /// How long a process that dies while loading a key holds up the others. A living one renews its
    /// lease. From 50 ms to a day; the default is 3 s.
    pub fn lease(mut self, lease: Duration) -> Self {
        self.config.lease = lease;
        self
    }

    /// How long a load may take. After that its waiters load for themselves, and its lease is no
    /// longer renewed. From 50 ms to a day; the default is 30 s.
    ///
    /// A caller may wait first for others in its own process, and so gives up within twice this.
    pub fn max_wait(mut self, max_wait: Duration) -> Self {
        self.config.max_wait = max_wait;
        self
    }

    /// Keeps this release's values apart from those of releases with another type or format. A write
    /// by any version removes the key's value for all. The default is 1.
    pub fn app_version(mut self, app_version: u32) -> Self {
        self.app_version = app_version;
        self
    }

    /// The most bytes that a value may encode to, up to 512 MiB. The default is 1 MiB.
    ///
    /// A `put` of a larger one fails. A loaded one stays in the memory of the process that loaded it.
    pub fn max_value_len(mut self, max_value_len: usize) -> Self {
        self.config.max_value_len = max_value_len;
        self
    }

    /// Measures an entry in memory, in the units of `max_size`. Without this, each has size 1. One
    /// that is larger than `max_size` is not kept in memory, and evicts nothing.
    ///
    /// It runs under one of memory's locks, so it must not call the cache.
    pub fn size_of(mut self, size_of: impl Fn(&str, &V) -> u64 + Send + Sync + 'static) -> Self {
        self.entries = (self.entries).size_of(move |key, entry| size_of(key, &entry.value));
        self
    }

    /// Sets how memory chooses what to evict. The default is [`Policy::Lru`]. Processes that share a
    /// namespace need not agree.
    pub fn policy(mut self, policy: Policy) -> Self {
        self.entries = self.entries.policy(policy);
        self
    }

    /// Does without `CLIENT TRACKING`, for a host that lacks it. The promises hold, but no message
    /// announces a change: memory keeps each entry for `max_staleness` only, and waiters poll.
    pub fn without_tracking(mut self) -> Self {
        self.is_tracking = false;
        self
    }

    /// Finds the primary through these Sentinels, and follows it when it changes. List them all:
    /// Redis is used only while at least half of those listed answer and agree.
    ///
    /// The host in the builder's URL is then the name of the service, as in
    /// `redis://:password@mymaster/0`. Each Sentinel's URL has its own port, login and scheme.
    pub fn sentinels(mut self, urls: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.servers.sentinels = Some(urls.into_iter().map(Into::into).collect());
        self
    }

    /// Names more nodes of a Redis Cluster, so that the cache can start while the one in the
    /// builder's URL is down. Any one node leads it to the rest, so this is optional.
    ///
    /// Only their hosts and ports count: the login and the scheme are those of the builder's URL.
    pub fn cluster_nodes(mut self, urls: impl IntoIterator<Item = impl Into<String>>) -> Self {
        (self.servers.cluster_nodes).extend(urls.into_iter().map(Into::into));
        self
    }

    /// Trusts the authorities in this PEM text, instead of the system's, for `rediss://` URLs.
    #[cfg(feature = "tls")]
    pub fn root_certificates(mut self, pem: impl Into<Vec<u8>>) -> Self {
        self.servers.certificates.roots = Some(pem.into());
        self
    }

    /// Presents this PEM chain and private key to `rediss://` servers.
    #[cfg(feature = "tls")]
    pub fn client_certificate(
        mut self,
        chain: impl Into<Vec<u8>>,
        key: impl Into<Vec<u8>>,
    ) -> Self {
        self.servers.certificates.client = Some(redis::ClientTlsConfig {
            client_cert: chain.into(),
            client_key: key.into(),
        });
        self
    }

    /// Makes the cache, once it has connected. From then on it reconnects by itself, in a task on
    /// the current tokio runtime, which needs I/O and time enabled.
    ///
    /// # Errors
    ///
    /// If a setting is wrong, or the server cannot be reached within `max_staleness`, refuses the
    /// login, or is not one that the cache can use.
    pub async fn connect(self) -> Result<FleetCache<V>, Error> {
        let cache = self.connect_lazy()?;
        cache.started().await?;
        Ok(cache)
    }

    /// Makes the cache at once, so that a service can start while Redis is down.
    ///
    /// Calls wait for the first attempt to connect. If it fails, they go on as in any outage, and
    /// [`FleetStats::last_error`](crate::FleetStats::last_error) says why.
    ///
    /// # Errors
    ///
    /// If a setting is wrong, or this is called outside a tokio runtime.
    pub fn connect_lazy(self) -> Result<FleetCache<V>, Error> {
        self.check_ranges()?;
        let (config, cache) = (&self.config, Arc::new(OnceLock::new()));
        let mut entries = self.entries.name(&self.name).max_wait(config.max_wait);
        if config.refreshes() {
            entries = entries.refresh_after_of(|_, item| Some(item.due_in()));
        }
        if let Some(pause) = config.refresh_retry_after {
            entries = entries.refresh_retry_after(pause);
        }
        if config.refresher.is_some() {
            entries = entries.tier_refresher(refresh_hook(Arc::clone(&cache)));
        }
        if let Some(tags_of) = config.tags_of.clone() {
            entries =
                entries.tags_of(move |key, item| tags_of(key, &item.value).unwrap_or_default());
        }
        let entries = entries.try_build();
        let entries = entries.map_err(|error| Error::config(error.to_string()))?;
        let trust = Arc::new(TrustTable::default());
        let (refreshes, has_tags) = (config.refreshes(), config.tags_of.is_some());
        let memory = Arc::new(Memory::new(
            entries,
            Arc::clone(&trust),
            (refreshes, has_tags),
        ));
        let records = Records::new(self.app_version, refreshes || has_tags);
        let settings = Settings {
            cache_name: self.name,
            namespace: self.namespace,
            max_staleness: self.max_staleness,
            max_value_len: self.config.max_value_len,
            is_tracking: self.is_tracking,
        };
        let (link, task) = Link::start(&self.servers, records, settings, trust, memory.clone())?;
        Ok(FleetCache::assemble(
            memory,
            link,
            self.config,
            task,
            &cache,
        ))
    }

    fn check_ranges(&self) -> Result<(), Error> {
        let config = &self.config;
        let periods = [
            ("max_staleness", self.max_staleness),
            ("lease", config.lease),
            ("max_wait", config.max_wait),
        ];
        let problem = if !(MIN_TIME_TO_LIVE..=MAX_TIME_TO_LIVE).contains(&config.time_to_live) {
            "time_to_live must be set, to between a millisecond and ten years".to_owned()
        } else if let Some((name, span)) = periods.iter().find(|(_, span)| !PERIODS.contains(span))
        {
            format!("{name} must be from 50 ms to a day, not {span:?}")
        } else if !(1..=MAX_VALUE_LEN).contains(&config.max_value_len) {
            format!(
                "max_value_len must be from 1 to {MAX_VALUE_LEN}, not {}",
                config.max_value_len
            )
        } else if self.max_size == 0 {
            "max_size, which limits this process's memory, must be at least 1".to_owned()
        } else if self.namespace.len() > MAX_NAMESPACE_LEN {
            format!("the namespace must have at most {MAX_NAMESPACE_LEN} bytes")
        } else {
            return Ok(());
        };
        Err(Error::config(problem))
    }
}

/// It leaves out the URLs, which may hold passwords.
impl<V> fmt::Debug for FleetBuilder<V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("FleetBuilder")
            .field("namespace", &self.namespace)
            .field("app_version", &self.app_version)
            .field("time_to_live", &self.config.time_to_live)
            .field("max_staleness", &self.max_staleness)
            .finish_non_exhaustive()
    }
}
