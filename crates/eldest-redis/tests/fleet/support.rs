//! What the tests share.

#[allow(dead_code, reason = "the benchmark and the demo use the rest")]
pub mod cluster;
pub mod fleet;
pub mod harness;
pub mod process;
pub mod relay;
pub mod server;

use std::time::{Duration, Instant};

use eldest_redis::{FleetBuilder, FleetCache};
use tokio::sync::oneshot;
use tokio::task::JoinHandle;

pub type Cache = FleetCache<String>;

/// Longer than any test, so that a timer set to it cannot be what made a test pass.
pub const LONG_TIME: Duration = Duration::from_secs(600);

/// For tests that wait `max_staleness` out.
pub const STALENESS: Duration = Duration::from_millis(1500);

/// What a busy machine may add to a bounded wait.
pub const SLACK: Duration = Duration::from_secs(3);

pub const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

/// With these settings only a message from Redis can change what a cache serves.
pub fn builder(url: &str) -> FleetBuilder<String> {
    untimed(FleetCache::builder(url, "test", 1000))
}

pub fn untimed<V: Clone + Send + Sync + 'static>(builder: FleetBuilder<V>) -> FleetBuilder<V> {
    builder
        .time_to_live(LONG_TIME)
        .max_staleness(LONG_TIME)
        .lease(LONG_TIME)
        .max_wait(LONG_TIME)
}

pub async fn connect(url: &str) -> Cache {
    builder(url).connect().await.unwrap()
}

pub async fn connect_with_heartbeat(url: &str) -> Cache {
    builder(url)
        .max_staleness(STALENESS)
        .connect()
        .await
        .unwrap()
}

/// The name in Redis of a key of the caches above.
pub fn record(key: &str) -> String {
    format!("eldest:1:test:{key}")
}

pub async fn load(cache: &Cache, key: &str, value: &str) -> String {
    cache.get_with_async(key, async { value.to_owned() }).await
}

pub async fn put(cache: &Cache, key: &str, value: &str) {
    cache.put_async(key, value.to_owned()).await.unwrap();
}

pub async fn eventually(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let began = Instant::now();
    while !holds().await {
        assert!(
            began.elapsed() < Duration::from_secs(30),
            "timed out until {what}"
        );
        tokio::time::sleep(ms(10)).await;
    }
}

/// Waits until the cache serves this value from its memory, or serves nothing.
pub async fn eventually_serves(cache: &Cache, key: &str, expected: Option<&str>) {
    eventually(&format!("{key} is {expected:?}"), async || {
        let hits = cache.stats().memory_hits;
        let found = cache.get_async(key).await;
        found.as_deref() == expected && (found.is_none() || cache.stats().memory_hits > hits)
    })
    .await;
}

pub async fn reachable(cache: &Cache, expected: bool) {
    let what = format!("is_reachable is {expected}");
    eventually(&what, async || cache.stats().is_reachable == expected).await;
}

/// A lookup whose loader has begun, and returns when the test says.
pub struct Stalled {
    release: oneshot::Sender<String>,
    pub task: JoinHandle<String>,
}

pub type Loader = std::pin::Pin<Box<dyn Future<Output = String> + Send>>;

impl Stalled {
    pub async fn begin<F>(look_up: impl FnOnce(Loader) -> F) -> Self
    where
        F: Future<Output = String> + Send + 'static,
    {
        let ((begin, begun), (release, released)) = (oneshot::channel(), oneshot::channel());
        let task = tokio::spawn(look_up(Box::pin(async {
            begin.send(()).unwrap();
            match released.await {
                Ok(value) => value,
                Err(_) => std::future::pending().await,
            }
        })));
        begun.await.expect("the loader runs");
        Self { release, task }
    }

    pub async fn on(cache: &Cache, key: &'static str) -> Self {
        let cache = cache.clone();
        Self::begin(|loader| async move { cache.get_with_async(key, loader).await }).await
    }

    pub async fn end(self, value: &str) -> String {
        self.release.send(value.to_owned()).unwrap();
        self.task.await.unwrap()
    }
}

pub fn spawn_load(cache: &Cache, key: &'static str, value: &'static str) -> JoinHandle<String> {
    let cache = cache.clone();
    tokio::spawn(async move { load(&cache, key, value).await })
}
