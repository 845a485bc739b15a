//! Refreshing, and serving old values while the origin fails, wherever the value is.

use std::cell::Cell;
use std::sync::Arc;

use eldest::{ConfigError, Source};
use parking_lot::Mutex;

use super::*;
use crate::{Error, Found, Refresh};

const FRESH_FOR: u64 = 30;
const PAUSE: u64 = 10;
const LIFE: u64 = 100;

/// Where the old value is when it comes due.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Place {
    Memory,
    /// Memory has room for it, but loses it before each call.
    Disk,
    TooLargeForMemory,
}

type Queue = Arc<Mutex<Vec<Refresh>>>;

/// A cache in which "old" under "k" has just become stale.
struct Stale {
    env: TestEnv,
    place: Place,
    cache: TieredCache,
    queue: Queue,
}

fn refreshing(options: TieredBuilder) -> TieredBuilder {
    (options.refresh_after(seconds(FRESH_FOR)))
        .refresh_retry_after(seconds(PAUSE))
        .time_to_live(seconds(LIFE))
}

fn for_each_place(configure: fn(TieredBuilder, Queue) -> TieredBuilder, test: impl Fn(Stale)) {
    for store in STORES {
        for place in [Place::Memory, Place::Disk, Place::TooLargeForMemory] {
            println!("{place:?}");
            let (env, queue) = (TestEnv::default(), Queue::default());
            let memory_size = match place {
                Place::TooLargeForMemory => 1,
                _ => LARGE_SIZE,
            };
            let options = refreshing(store(builder(memory_size, LARGE_SIZE)));
            let options = options.tags_of(|_, value| [String::from_utf8_lossy(value).into_owned()]);
            let cache = env.open_with(configure(options, queue.clone()));
            cache.put("k", "old").unwrap();
            env.advance(FRESH_FOR);
            test(Stale {
                env,
                place,
                cache,
                queue,
            });
        }
    }
}

fn inline(options: TieredBuilder, _: Queue) -> TieredBuilder {
    options
}

fn handed_off(options: TieredBuilder, queue: Queue) -> TieredBuilder {
    options.refresher(move |refresh| queue.lock().push(refresh))
}

impl Stale {
    fn cache(&self) -> &TieredCache {
        if self.place == Place::Disk {
            self.cache.tiers.memory.trim_to_size(0);
        }
        &self.cache
    }

    fn look_up(&self, load: impl FnOnce() -> Result<Bytes, ()>) -> Found<Bytes> {
        self.cache().lookup("k").or_try_load(load).unwrap()
    }

    #[track_caller]
    fn assert_old_without_loading(&self) {
        let found = self.look_up(|| panic!("it loaded"));
        assert_eq!(summary(&found), ("old", Source::Cache, true));
    }

    #[track_caller]
    fn only_refresh(&self) -> Refresh {
        let mut queue = self.queue.lock();
        assert_eq!(queue.len(), 1);
        queue.pop().unwrap()
    }

    #[track_caller]
    fn assert_holds(&self, expected: Option<&str>) {
        assert_eq!(text(&self.cache, "k").as_deref(), expected);
        self.cache.tiers.memory.trim_to_size(0);
        assert_eq!(text(&self.cache, "k").as_deref(), expected, "on disk");
        let options = builder(LARGE_SIZE, LARGE_SIZE);
        let options = options.tags_of(|_, value| [String::from_utf8_lossy(value).into_owned()]);
        let restarted = self.env.killed().open_with(options);
        assert_eq!(text(&restarted, "k").as_deref(), expected, "restarted");
    }
}

fn summary(found: &Found<Bytes>) -> (&str, Source, bool) {
    let value = str::from_utf8(&found.value).unwrap();
    (value, found.source, found.is_stale)
}

/// Each call that removes or replaces "old", with what it leaves.
fn overtaking_writes() -> impl Iterator<Item = (Write, Option<&'static str>)> {
    let by_tag: Write = |cache| cache.remove_tagged("old");
    WRITES.into_iter().chain([(by_tag, None)])
}

#[test]
fn one_caller_refreshes_and_the_others_get_the_old_value_at_once() {
    for_each_place(inline, |stale| {
        let found = stale.look_up(|| {
            thread::scope(|scope| _ = scope.spawn(|| stale.assert_old_without_loading()));
            assert_eq!(stale.cache().get("k").unwrap(), "old");
            Ok("loaded".into())
        });
        assert_eq!(summary(&found), ("loaded", Source::Loader, false));
        let found = stale.look_up(|| unreachable!());
        assert_eq!(summary(&found), ("loaded", Source::Cache, false));
        let stats = stale.cache.stats();
        assert_eq!((stats.refreshes, stats.loads, stats.stale_hits), (1, 0, 2));
        assert_eq!((stats.memory_hits + stats.disk_hits, stats.misses), (4, 0));
        stale.assert_holds(Some("loaded"));
    });
}

#[test]
fn a_failing_origin_is_asked_once_in_a_pause_until_the_old_value_expires() {
    for_each_place(inline, |stale| {
        let attempts = Cell::new(0);
        for second in 0..LIFE - FRESH_FOR {
            let found = stale.look_up(|| {
                attempts.set(attempts.get() + 1);
                Err(())
            });
            assert_eq!(summary(&found), ("old", Source::Cache, true));
            assert_eq!(attempts.get(), second / PAUSE + 1);
            stale.env.advance(1);
        }
        stale.cache().try_get_with("k", || Err(())).unwrap_err();
        let stats = stale.cache.stats();
        assert_eq!(stats.load_failures, attempts.get() + 1);
        assert_eq!(stats.stale_hits, LIFE - FRESH_FOR);
    });
}

#[test]
fn a_pause_is_for_one_value_only() {
    for_each_place(
        |options, _| options.refresh_retry_after(seconds(LIFE)),
        |stale| {
            stale.look_up(|| Err(()));
            stale.cache.put("k", "put").unwrap();
            stale.env.advance(FRESH_FOR);
            assert_eq!(stale.look_up(|| Ok("loaded".into())).value, "loaded");
        },
    );
}

#[test]
fn a_value_that_expires_or_is_removed_during_a_failing_refresh_is_not_served() {
    for (write, expected) in overtaking_writes().filter(|(_, left)| left.is_none()) {
        for_each_place(inline, |stale| {
            let failed = stale.cache().try_get_with("k", || Err(write(&stale.cache)));
            assert!(failed.is_err());
            stale.assert_holds(expected);
        });
    }
    for_each_place(inline, |stale| {
        let failed = stale.cache().try_get_with("k", || {
            stale.env.advance(LIFE);
            Err(())
        });
        assert!(failed.is_err());
    });
}

#[test]
fn a_refresh_never_undoes_a_write_or_a_removal() {
    for (write, expected) in overtaking_writes() {
        for_each_place(inline, |stale| {
            stale.look_up(|| write(stale.cache()).map(|()| "loaded".into()).map_err(drop));
            stale.assert_holds(expected);
        });
        let endings: [fn(Refresh) -> crate::Result<()>; 3] = [
            |refresh| refresh.complete("loaded"),
            |refresh| {
                let unchanged = refresh.old_value().clone();
                refresh.complete(unchanged)
            },
            Refresh::remove,
        ];
        for end in endings {
            for_each_place(handed_off, |stale| {
                stale.assert_old_without_loading();
                write(stale.cache()).unwrap();
                end(stale.only_refresh()).unwrap();
                stale.assert_holds(expected);
            });
        }
    }
}

#[test]
fn a_key_that_the_origin_no_longer_has_is_removed_from_both_tiers() {
    let not_found: [fn(&TieredCache) -> bool; 3] = [
        |cache| cache.lookup("k").or_load_optional(|| None).is_none(),
        |cache| cache.lookup("k").or_try_load_optional(|| Ok::<_, ()>(None)) == Ok(None),
        |cache| cache.get_all_with(["k"], |_| []).is_empty(),
    ];
    for is_not_found in not_found {
        for_each_place(inline, |stale| {
            assert!(is_not_found(stale.cache()));
            stale.assert_holds(None);
            assert_eq!(stale.cache.stats().load_failures, 0);
        });
    }
    for_each_place(handed_off, |stale| {
        stale.assert_old_without_loading();
        stale.only_refresh().remove().unwrap();
        stale.assert_holds(None);
        assert_eq!(stale.cache.stats().load_failures, 0);
    });
}

#[test]
fn a_refresher_gets_each_refresh_once_and_nobody_waits() {
    let lookups: [fn(&TieredCache) -> Bytes; 3] = [
        |cache| cache.get("k").unwrap(),
        |cache| cache.get_with("k", || unreachable!()),
        |cache| cache.get_all_with(["k"], |_| -> Vec<_> { unreachable!() })["k"].clone(),
    ];
    for first in lookups {
        for_each_place(handed_off, |stale| {
            assert_eq!(first(stale.cache()), "old");
            let refresh = stale.only_refresh();
            assert_eq!(
                (refresh.key(), &refresh.old_value()[..]),
                ("k", &b"old"[..])
            );
            assert!(lookups.iter().all(|it| it(stale.cache()) == "old"));
            assert!(stale.queue.lock().is_empty());

            drop(refresh);
            stale.env.advance(PAUSE - 1);
            assert!(lookups.iter().all(|it| it(stale.cache()) == "old"));
            assert!(stale.queue.lock().is_empty());
            stale.env.advance(1);
            assert_eq!(first(stale.cache()), "old");
            assert!(lookups.iter().all(|it| it(stale.cache()) == "old"));
            stale.only_refresh().complete("loaded").unwrap();
            stale.assert_holds(Some("loaded"));
            let stats = stale.cache.stats();
            assert_eq!((stats.refreshes, stats.load_failures), (1, 1));
            assert_eq!(stats.stale_hits, 11);
        });
    }
}

#[test]
fn a_refresher_may_complete_at_once_and_call_the_cache() {
    for store in STORES {
        let (env, handle) = (
            TestEnv::default(),
            Arc::new(Mutex::new(None::<TieredCache>)),
        );
        let inner = handle.clone();
        let options =
            refreshing(store(builder(LARGE_SIZE, LARGE_SIZE))).refresher(move |refresh| {
                let cache = inner.lock().clone().unwrap();
                let value = cache.get_with("absent", || "from the refresher".into());
                refresh.complete(value).unwrap();
            });
        let cache = env.open_with(options);
        *handle.lock() = Some(cache.clone());
        cache.put("k", "old").unwrap();
        env.advance(FRESH_FOR);
        forget(&cache, "k");
        // The refresher asks for a key that this call is loading.
        let found = without_hanging(move || {
            cache.get_all_with(["absent", "k"], capitals);
            cache.get("k")
        });
        assert_eq!(found.unwrap(), "ABSENT");
        handle.lock().take();
    }
}

#[test]
fn a_refresh_that_is_kept_does_not_keep_the_directory_locked() {
    for_each_place(handed_off, |stale| {
        stale.assert_old_without_loading();
        let (env, queue) = (stale.env, stale.queue);
        drop(stale.cache);
        assert_eq!(Arc::strong_count(&queue), 1, "the refresher is dropped");
        let cache = env.open();
        cache.remove("k").unwrap();
        queue.lock().pop().unwrap().complete("late").unwrap();
        env.assert_both_tiers(&cache, "k", None);
    });
}

#[test]
fn a_bulk_call_refreshes_with_its_misses_and_survives_a_failure_of_refreshes_alone() {
    for_each_place(inline, |stale| {
        let fail = |_| Err::<Vec<_>, _>("down");
        let found = stale.cache().try_get_all_with(["k"], fail).unwrap();
        assert_eq!(found["k"], "old");
        stale.env.advance(PAUSE);
        stale
            .cache()
            .try_get_all_with(["k", "a"], fail)
            .unwrap_err();
        stale.env.advance(PAUSE);
        let found = stale.cache().get_all_with(["a", "k", "b"], |keys| {
            assert_eq!(keys, ["a", "k", "b"]);
            capitals(keys)
        });
        assert_eq!(found["k"], "K");
        stale.assert_holds(Some("K"));
    });
}

#[test]
fn a_refresh_that_hangs_is_taken_over_after_max_wait() {
    for_each_place(
        |options, _| options.max_wait(seconds(5)),
        |stale| {
            stale.look_up(|| {
                let meanwhile = || {
                    stale.env.advance(4);
                    stale.assert_old_without_loading();
                    stale.env.advance(1);
                    assert_eq!(stale.look_up(|| Ok("second".into())).value, "second");
                };
                thread::scope(|scope| _ = scope.spawn(meanwhile));
                Ok("first".into())
            });
            stale.assert_holds(Some("second"));
        },
    );
}

#[test]
fn a_value_keeps_its_age_across_restarts_and_one_without_an_age_is_due() {
    for store in STORES {
        let env = TestEnv::default();
        env.advance(1000);
        let options = || store(builder(LARGE_SIZE, LARGE_SIZE));
        env.open_with(options()).put("ageless", "old").unwrap();
        let by_key = |key: &str, _: &Bytes| key.parse().ok().map(seconds);
        let open = || env.open_with(refreshing(options()).refresh_after_of(by_key));
        open().get_all_with(["usual", "50"], capitals);
        let is_stale = |key| open().lookup(key).or_try_load(|| Err(())).unwrap().is_stale;

        assert!(is_stale("ageless"));
        for (key, seconds_left) in [("usual", FRESH_FOR - 1), ("50", 19)] {
            env.advance(seconds_left);
            assert!(!is_stale(key));
            env.advance(1);
            assert!(is_stale(key));
        }
        assert_eq!(env.open().get("usual").unwrap(), "USUAL");
    }
}

#[test]
fn setting_the_clock_back_puts_off_no_refresh() {
    struct Settable(Arc<Mutex<u64>>);
    impl eldest::Clock for Settable {
        fn now(&self) -> Duration {
            seconds(*self.0.lock())
        }
    }
    // In memory it had become stale already. On disk it now seems to be from the future.
    for (is_in_memory, set_back_to) in [(true, 1000), (false, 0)] {
        let now = Arc::new(Mutex::new(1000));
        let options = refreshing(builder(LARGE_SIZE, LARGE_SIZE)).clock(Settable(now.clone()));
        let cache = options.open_on(FakeFs::default()).unwrap();
        cache.put("k", "old").unwrap();
        *now.lock() += FRESH_FOR;
        assert_eq!(cache.get("k").unwrap(), "old");
        if !is_in_memory {
            forget(&cache, "k");
        }
        *now.lock() = set_back_to;
        let value = cache.get_with("k", || "loaded".into());
        assert_eq!(value, "loaded", "in memory: {is_in_memory}");
    }
}

#[test]
fn a_refresh_whose_value_the_disk_refuses_is_not_followed_by_the_old_one() {
    for_each_place(inline, |stale| {
        stale.look_up(|| {
            stale.env.break_disk();
            Ok("loaded".into())
        });
        stale.env.fs.heal();
        stale.cache.tiers.memory.trim_to_size(0);
        assert_ne!(text(&stale.cache, "k").as_deref(), Some("old"));
        stale.cache.flush().unwrap();
        assert_ne!(text(&stale.env.after_kill(), "k").as_deref(), Some("old"));
    });
}

#[test]
fn bad_settings_are_refused_before_anything_is_created() {
    let temp = tempfile::tempdir().unwrap();
    let dir = temp.path().join("cache");
    let options = || TieredCache::builder(&dir, LARGE_SIZE, LARGE_SIZE);
    for (options, expected) in [
        (
            options().refresher(drop),
            ConfigError::RefresherWithoutInterval,
        ),
        (
            options().refresh_retry_after(seconds(1)),
            ConfigError::RetryWithoutInterval,
        ),
        (options().max_wait(Duration::ZERO), ConfigError::ZeroMaxWait),
    ] {
        let error = options.open().unwrap_err();
        assert!(matches!(error, Error::InvalidSetting { cause } if cause == expected));
        assert_eq!(error.to_string(), expected.to_string());
    }
    assert!(!dir.exists());
}

#[cfg(feature = "tokio")]
mod asynchronous {
    use std::future::{pending, ready};
    use std::pin::pin;

    use super::*;
    use crate::tiered::tests::polling::{finish, poll_once};

    #[test]
    fn a_refresh_that_is_dropped_is_a_failure_and_pauses() {
        for_each_place(inline, |stale| {
            let cache = stale.cache();
            cache.workers.pause();
            let mut refreshing = Box::pin(cache.get_with_async("k", pending()));
            assert!(poll_once(&mut refreshing).is_none());
            cache.workers.finish();
            assert!(poll_once(&mut refreshing).is_none());
            stale.assert_old_without_loading();
            drop(refreshing);
            stale.assert_old_without_loading();
            assert_eq!(cache.stats().load_failures, 1);

            stale.env.advance(PAUSE);
            let lookup = stale.cache().lookup("k");
            let found = finish(cache, lookup.or_load_async(ready("loaded".into())));
            assert_eq!(summary(&found), ("loaded", Source::Loader, false));
            stale.assert_holds(Some("loaded"));
        });
    }

    #[test]
    fn those_who_shared_a_stale_read_do_not_wait_for_its_refresh() {
        for_each_place(inline, |stale| {
            stale.cache.tiers.memory.trim_to_size(0);
            let cache = &stale.cache;
            cache.workers.pause();
            let mut leader = pin!(cache.get_with_async("k", pending()));
            let mut waiter = pin!(cache.lookup("k").or_load_async(pending()));
            assert!(poll_once(&mut leader).is_none() && poll_once(&mut waiter).is_none());
            cache.workers.finish();
            assert!(poll_once(&mut leader).is_none());
            let found = poll_once(&mut waiter).unwrap();
            assert_eq!(summary(&found), ("old", Source::Cache, true));
        });
    }

    #[test]
    fn a_value_that_is_removed_after_its_read_is_not_handed_to_the_refresher() {
        for (write, expected) in overtaking_writes() {
            for_each_place(handed_off, |stale| {
                stale.cache.tiers.memory.trim_to_size(0);
                stale.cache.workers.pause();
                let mut get = pin!(stale.cache.get_async("k"));
                assert!(poll_once(&mut get).is_none());
                stale.cache.workers.finish();
                write(&stale.cache).unwrap();
                assert!(poll_once(&mut get).is_some());
                assert!(stale.queue.lock().is_empty());
                stale.assert_holds(expected);
            });
        }
    }

    #[test]
    fn a_refresher_runs_on_the_callers_thread_and_its_dropped_write_reaches_the_disk() {
        for removes in [false, true] {
            for_each_place(handed_off, |stale| {
                let cache = stale.cache();
                cache.workers.pause();
                let mut get = pin!(cache.get_async("k"));
                if poll_once(&mut get).is_none() {
                    cache.workers.finish();
                    assert!(stale.queue.lock().is_empty());
                    assert_eq!(poll_once(&mut get).unwrap().unwrap(), "old");
                }
                let ended = match removes {
                    true => poll_once(stale.only_refresh().remove_async()),
                    false => poll_once(stale.only_refresh().complete_async("loaded")),
                };
                assert!(ended.is_none());
                let expected = (!removes).then_some("loaded");
                assert_eq!(text(stale.cache(), "k").as_deref(), expected);
                cache.workers.finish();
                stale.assert_holds(expected);
            });
        }
    }
}
