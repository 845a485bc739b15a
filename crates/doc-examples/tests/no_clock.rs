//! The guide's claim that a cache reads no clock until it uses time.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use eldest::{Clock, LruCache, Op, Policy};

static READINGS: AtomicU32 = AtomicU32::new(0);

struct Counted;

impl Clock for Counted {
    fn now(&self) -> Duration {
        Duration::from_secs(READINGS.fetch_add(1, Relaxed).into())
    }
}

#[tokio::test]
async fn no_call_reads_the_clock_until_an_entry_has_a_lifetime() {
    for policy in [Policy::Lru, Policy::Frecency] {
        READINGS.store(0, Relaxed);
        let builder = LruCache::builder(256).policy(policy).shards(4);
        let cache = builder.create(|_, &key| Some(key)).clock(Counted).build();
        for key in 0..500_u32 {
            cache.put(key, key);
            cache.get(&(key / 2));
            cache.lookup(&(key / 3)).reload_if(|_| true).or_load(|| 0);
            cache.get_with_async(key / 4, async { 0 }).await;
            cache.get_all_with([key / 5], |keys| keys.into_iter().zip(0..));
            cache.update(&key, |value| *value += 1);
            cache.read(&key, |_| ());
            drop(cache.pin(&key));
        }
        cache.compute(1, |_| Op::Put(1));
        cache.atomically(|entries| entries.put(2, 2));
        cache.remove(&2);
        assert_eq!(cache.peek_eldest(), cache.pop_eldest());
        cache.retain(|key, _| key % 7 != 0);
        cache.retain_keys(|key| key % 11 != 0);
        cache.remove_expired();
        cache.resize(100);
        assert_eq!(cache.iter().count(), cache.snapshot().len());
        cache.evict_all();
        assert_eq!(READINGS.load(Relaxed), 0, "{policy:?}");

        cache.put_with_ttl(1, 1, Duration::from_secs(60));
        assert_ne!(READINGS.load(Relaxed), 0, "{policy:?}");
    }
}
