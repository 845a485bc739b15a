//! User code that calls the cache: the destructors of values, and the clock.

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use eldest::{Clock, Policy};

use super::*;

/// Takes every lock of the tier, and those of the keys that the tests use.
fn take_every_lock(cache: &TieredCache) {
    cache.stats();
    for key in ["k", "other"] {
        forget(cache, key);
        cache.get(key);
        cache.remove(key).unwrap();
    }
    cache.evict_all().unwrap();
}

#[test]
fn a_destructor_may_call_the_cache_whatever_drops_its_value() {
    let releases: [fn(&TestEnv, &TieredCache); 9] = [
        |_, cache| cache.put("k", "new").unwrap(),
        |_, cache| cache.remove("k").unwrap(),
        |_, cache| cache.evict_all().unwrap(),
        |_, cache| cache.put("other", "evicts").unwrap(),
        |_, cache| drop(cache.get("on disk")),
        |_, cache| drop(cache.get_with("on disk", || unreachable!())),
        |_, cache| drop(cache.get_with("other", || "evicts".into())),
        |_, cache| drop(cache.get_all_with(["other"], capitals)),
        |env, cache| {
            env.advance(60);
            cache.get("k");
        },
    ];
    // In the smaller memory the value never fits, so the disk's write is the last to hold it.
    let memories = [
        (200, Policy::Lru),
        (200, Policy::Frecency),
        (10, Policy::Lru),
    ];
    let cases = releases
        .into_iter()
        .flat_map(|release| memories.map(|it| (release, it)));
    for (release, (memory_size, policy)) in cases {
        without_hanging(move || {
            let env = TestEnv::default();
            let cache = env.open_with(builder(memory_size, LARGE_SIZE).policy(policy));
            cache.put("on disk", "v").unwrap();
            let (handle, (dropped, was_dropped)) = (cache.clone(), mpsc::channel());
            let value = owned("v".into(), move || {
                handle.get_with("other", Bytes::new);
                take_every_lock(&handle);
                handle.put("on disk", "v").unwrap();
                dropped.send(()).unwrap();
            });
            (cache.put_with_ttl("k", value, Duration::from_secs(60))).unwrap();
            release(&env, &cache);
            was_dropped.try_recv().unwrap();
        });
    }
}

#[test]
fn a_chain_of_destructors_does_not_nest() {
    const LINKS: usize = 5000;
    let cache = TestEnv::default().open_with(builder(1 << 30, 1));
    let dropped = Arc::new(AtomicUsize::new(0));
    for number in 0..LINKS {
        let (handle, dropped) = (cache.clone(), dropped.clone());
        let remove_next = move || {
            dropped.fetch_add(1, Relaxed);
            handle.remove(&(number + 1).to_string()).unwrap();
        };
        (cache.put(&number.to_string(), owned("v".into(), remove_next))).unwrap();
    }
    without_hanging(move || cache.remove("0").unwrap());
    assert_eq!(dropped.load(Relaxed), LINKS);
}

#[test]
fn a_destructor_that_panics_spares_the_others_and_the_cache() {
    let env = TestEnv::default();
    let cache = env.open();
    let dropped = Arc::new(AtomicUsize::new(0));
    for key in ["a", "b", "k"] {
        let dropped = dropped.clone();
        let fail = move || panic!("on purpose, after {}", dropped.fetch_add(1, Relaxed));
        cache.put(key, owned("v".into(), fail)).unwrap();
    }
    catch_unwind(AssertUnwindSafe(|| cache.evict_all())).unwrap_err();
    assert_eq!(dropped.load(Relaxed), 3);
    assert_eq!(cache.get("k"), None);
    cache.put("other", "v").unwrap();
    env.assert_both_tiers(&cache, "k", None);
}

#[derive(Clone, Default)]
struct ReentrantClock(Arc<OnceLock<TieredCache>>);

impl Clock for ReentrantClock {
    fn now(&self) -> Duration {
        thread_local!(static IS_NESTED: Cell<bool> = const { Cell::new(false) });
        if let Some(cache) = self.0.get()
            && !IS_NESTED.replace(true)
        {
            take_every_lock(cache);
            IS_NESTED.set(false);
        }
        Duration::ZERO
    }
}

#[test]
fn the_clock_is_read_under_no_lock() {
    without_hanging(|| {
        let (fs, clock) = (FakeFs::default(), ReentrantClock::default());
        let options = builder(LARGE_SIZE, LARGE_SIZE).clock(clock.clone());
        let cache = options.open_on(fs).unwrap();
        clock.0.set(cache.clone()).unwrap();
        for (write, _) in WRITES {
            write(&cache).unwrap();
            assert_eq!(cache.get("other"), None);
            assert_eq!(cache.get_with("k", || "K".into()), "K");
            assert_eq!(cache.get_all_with(["k"], capitals)["k"], "K");
            cache.flush().unwrap();
        }
    });
}
