//! Caches that refresh and have tags, as their values say, so that no test waits for a clock.
//!
//! A value that starts with `old` is stale at once. Its words that start with `#` are its tags.

use std::sync::Arc;
use std::time::Duration;

use eldest_redis::{FleetBuilder, FleetCache, Found, Refresh, Source};
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};

use super::{Cache, eventually, untimed};

/// One namespace, on a server or a cluster. Each cache has its own connections, as a process has.
pub struct Fleet {
    pub url: String,
    pub namespace: &'static str,
}

/// Declares `on_one_server()`, and `all(url)` to run the same tests elsewhere.
macro_rules! scenarios {
    ($($test:ident),* $(,)?) => {
        fn on_one_server() -> Vec<libtest_mimic::Trial> {
            let mut trials = Vec::new();
            $(
                let path = concat!(module_path!(), "::", stringify!($test));
                trials.push($crate::support::harness::trial(path, || async {
                    let server = $crate::support::server::Server::start().await;
                    $test(Fleet::at(server.url())).await;
                }));
            )*
            trials
        }

        pub async fn all(url: &str) {
            $(
                let namespace = stringify!($test);
                Box::pin($test(Fleet { url: url.to_owned(), namespace })).await;
            )*
        }
    };
}
pub(crate) use scenarios;

pub fn tags_in(value: &str) -> Vec<String> {
    let tags = value.split(' ').filter_map(|word| word.strip_prefix('#'));
    tags.map(str::to_owned).collect()
}

impl Fleet {
    pub fn at(url: String) -> Self {
        let namespace = "test";
        Self { url, namespace }
    }

    /// With neither feature, so it reads and writes version 1 of the record.
    pub fn plain(&self) -> FleetBuilder<String> {
        untimed(FleetCache::builder(&self.url, self.namespace, 10_000))
    }

    pub fn builder(&self) -> FleetBuilder<String> {
        (self.plain())
            .refresh_after_of(|_, value| value.starts_with("old").then_some(Duration::ZERO))
            .tags_of(|_, value| tags_in(value))
    }

    pub async fn cache(&self) -> Cache {
        self.builder().connect().await.unwrap()
    }

    pub async fn pair(&self) -> (Cache, Cache) {
        (self.cache().await, self.cache().await)
    }
}

/// Caches whose refreshes all go to one queue.
pub async fn with_refresher<const N: usize>(
    builders: [FleetBuilder<String>; N],
) -> ([Cache; N], UnboundedReceiver<Refresh<String>>) {
    let (queue, refreshes) = unbounded_channel();
    let mut caches = Vec::new();
    for builder in builders {
        let queue = queue.clone();
        let builder = builder.refresher(move |refresh| drop(queue.send(refresh)));
        caches.push(builder.connect().await.unwrap());
    }
    (caches.try_into().unwrap(), refreshes)
}

pub type Seen = (String, Source, bool);

pub fn seen(found: Found<String>) -> Seen {
    (found.value, found.source, found.is_stale)
}

pub fn stale(value: &str) -> Seen {
    (value.to_owned(), Source::Cache, true)
}

pub fn cached(value: &str) -> Seen {
    (value.to_owned(), Source::Cache, false)
}

pub fn loaded(value: &str) -> Seen {
    (value.to_owned(), Source::Loader, false)
}

pub async fn look_up(cache: &Cache, key: &str, value: &str) -> Seen {
    let load = async { value.to_owned() };
    seen(cache.lookup(key).or_load_async(load).await)
}

/// A lookup whose origin is down.
pub async fn fail(cache: &Cache, key: &str) -> Result<Seen, Arc<&'static str>> {
    let found = cache.lookup(key).or_try_load_async(async { Err("down") });
    found.await.map(seen)
}

pub async fn missed(cache: &Cache, count: u64) {
    eventually("it misses", async || cache.stats().memory_misses >= count).await;
}
