//! Helpers that several suites share.

use std::cell::Cell;
use std::hash::{BuildHasher, Hash, Hasher};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::pin::Pin;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Waker};
use std::thread;
use std::time::Duration;

use crate::{Builder, Cause, LruCache, Policy};

pub type Cache = LruCache<u64, u64, Hashing>;

thread_local! {
    /// The policy that `builder` sets.
    pub static POLICY: Cell<Policy> = const { Cell::new(Policy::Lru) };
}

/// Makes a test of `fn $test()` under each policy.
macro_rules! in_each_policy {
    ($test:ident) => {
        mod $test {
            #[test]
            fn lru() {
                super::$test();
            }

            #[test]
            fn frecency() {
                $crate::tests::support::POLICY.set($crate::Policy::Frecency);
                super::$test();
            }
        }
    };
}
pub(super) use in_each_policy;

/// Seeded, so that every run is the same. `Colliding` gives every key one hash.
#[derive(Clone, Copy, Debug)]
pub enum Hashing {
    Spread,
    Colliding,
}

impl BuildHasher for Hashing {
    type Hasher = TestHasher;

    fn build_hasher(&self) -> TestHasher {
        TestHasher(matches!(self, Self::Spread).then(std::hash::DefaultHasher::new))
    }
}

pub struct TestHasher(Option<std::hash::DefaultHasher>);

impl Hasher for TestHasher {
    fn write(&mut self, bytes: &[u8]) {
        if let Some(hasher) = &mut self.0 {
            hasher.write(bytes);
        }
    }

    fn finish(&self) -> u64 {
        self.0.as_ref().map_or(0, Hasher::finish)
    }
}

/// A notification: cause, key, old value, new value.
pub type Event<K = u64, V = u64> = (Cause, K, V, Option<V>);

pub struct Log<K = u64, V = u64>(Arc<Mutex<Vec<Event<K, V>>>>);

impl<K, V> Log<K, V> {
    pub fn take(&self) -> Vec<Event<K, V>> {
        std::mem::take(&mut self.0.lock().unwrap())
    }
}

/// Builds a cache that logs its notifications.
pub fn logged<K, V, S>(builder: Builder<K, V, S>) -> (LruCache<K, V, S>, Log<K, V>)
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher,
{
    let log = Log(Arc::default());
    let events = log.0.clone();
    let builder = builder.entry_removed(move |_, r| {
        let event = (
            r.cause,
            r.key.clone(),
            r.old_value.clone(),
            r.new_value.cloned(),
        );
        events.lock().unwrap().push(event);
    });
    (builder.build(), log)
}

pub fn builder(max_size: u64) -> Builder<u64, u64, Hashing> {
    builder_with(max_size, Hashing::Spread)
}

pub fn builder_with<K, V>(max_size: u64, hashing: Hashing) -> Builder<K, V, Hashing>
where
    K: Hash + Eq + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    let builder = LruCache::builder_with_hasher(max_size, hashing);
    builder.shards(8).policy(POLICY.get())
}

pub fn keys<K: Clone, V: Clone, S>(cache: &LruCache<K, V, S>) -> Vec<K> {
    cache.snapshot().into_iter().map(|(key, _)| key).collect()
}

pub fn sorted<T: Ord>(items: impl IntoIterator<Item = T>) -> Vec<T> {
    let mut items = Vec::from_iter(items);
    items.sort_unstable();
    items
}

pub fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

#[track_caller]
pub fn panic_message<R>(call: impl FnOnce() -> R) -> String {
    let Err(panic) = catch_unwind(AssertUnwindSafe(call)) else {
        panic!("the call did not panic");
    };
    let literal = panic.downcast_ref::<&str>().map(|text| text.to_string());
    literal.unwrap_or_else(|| *panic.downcast().unwrap())
}

/// Runs `work` on an eighth of a usual stack, and fails rather than wait for it for ever.
pub fn on_a_small_stack(work: impl FnOnce() + Send + 'static) {
    let (policy, (running, ended)) = (POLICY.get(), mpsc::channel::<()>());
    let thread = thread::Builder::new().stack_size(256 << 10).spawn(move || {
        let _running = running;
        POLICY.set(policy);
        work();
    });
    let waited = ended.recv_timeout(seconds(240));
    assert_eq!(waited, Err(RecvTimeoutError::Disconnected), "a deadlock");
    thread
        .unwrap()
        .join()
        .unwrap_or_else(|panic| resume_unwind(panic));
}

/// Waits for other threads to reach a state that only the cache can show.
pub fn wait_until(reached: impl Fn() -> bool) {
    while !reached() {
        thread::yield_now();
    }
}

pub fn poll<F: Future>(future: &mut Pin<Box<F>>) -> Poll<F::Output> {
    future
        .as_mut()
        .poll(&mut Context::from_waker(Waker::noop()))
}

/// Polls a future once, expecting it to wait.
#[track_caller]
pub fn started<F: Future>(future: F) -> Pin<Box<F>> {
    let mut future = Box::pin(future);
    assert!(poll(&mut future).is_pending());
    future
}

/// Polls a future once, expecting its result.
#[track_caller]
pub fn at_once<F: Future>(future: F) -> F::Output {
    let Poll::Ready(output) = poll(&mut Box::pin(future)) else {
        panic!("the future waited");
    };
    output
}

/// Gives `value` on its second poll.
pub async fn later<T>(value: T) -> T {
    let mut ready = false;
    std::future::poll_fn(|context| {
        context.waker().wake_by_ref();
        if std::mem::replace(&mut ready, true) {
            Poll::Ready(())
        } else {
            Poll::Pending
        }
    })
    .await;
    value
}

/// Keys from 0 to `count`, with Zipf's law at exponent 0.99.
pub fn zipf(count: usize, seed: u64) -> impl Iterator<Item = u64> {
    let mut total = 0.0;
    let mut add = |rank: usize| {
        total += (rank as f64).powf(-0.99);
        total
    };
    let sums: Vec<f64> = (1..=count).map(&mut add).collect();
    let mut random = fastrand::Rng::with_seed(seed);
    std::iter::repeat_with(move || {
        let point = random.f64() * total;
        sums.partition_point(|&sum| sum < point) as u64
    })
}

/// One request: a get, and a put if it misses.
pub fn request<S: BuildHasher>(cache: &LruCache<u64, u64, S>, key: u64) {
    if cache.get(&key).is_none() {
        cache.put(key, key);
    }
}
