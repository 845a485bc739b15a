//! Removing by tag: in both tiers, among running loads, across restarts, and on a bad disk.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use eldest::{MAX_TAG_LEN, MAX_TAGS};

use super::super::breaker::PAUSE;
use super::*;
use crate::{Error, TagError};

const LOGS: [&str; 2] = ["removed-tags", "removed-tags.bak"];

/// A value's tags are its words.
fn tagging(options: TieredBuilder) -> TieredBuilder {
    options.tags_of(|_, value| {
        let words = str::from_utf8(value).unwrap().split_whitespace();
        words.map(str::to_owned).collect::<Vec<_>>()
    })
}

struct Dir {
    env: TestEnv,
    store: Store,
}

fn for_each_store(test: impl Fn(Dir)) {
    for store in STORES {
        let env = TestEnv::default();
        test(Dir { env, store });
    }
}

impl Dir {
    fn options(&self) -> TieredBuilder {
        (self.store)(builder(LARGE_SIZE, LARGE_SIZE))
    }

    fn open(&self) -> TieredCache {
        self.env.open_with(tagging(self.options()))
    }

    /// With "red", "blue" and "red blue", each its own key, and "none" without a tag.
    fn filled(&self, options: TieredBuilder) -> TieredCache {
        let cache = self.env.open_with(options);
        for key in ["red", "blue", "red blue"] {
            cache.put(key, key).unwrap();
        }
        cache.put("none", "").unwrap();
        cache
    }

    /// Its log was begun while the system's clock was far ahead.
    fn set_clock_back(&self) {
        drop(self.open());
        let numbers = [u64::MAX / 2; 2].map(u64::to_le_bytes).concat();
        let checksum = twox_hash::XxHash3_64::oneshot_with_seed(8, &numbers);
        let header = [numbers, checksum.to_le_bytes().into()].concat();
        for name in LOGS {
            (self.env.fs).damage(name, |bytes| bytes[8..].copy_from_slice(&header));
        }
    }

    fn killed(&self) -> Self {
        let (env, store) = (self.env.killed(), self.store);
        Self { env, store }
    }

    #[track_caller]
    fn assert_everywhere(&self, cache: &TieredCache, expected: &[&str]) {
        let restarted = self.killed().open();
        assert_eq!(served(cache), expected);
        cache.tiers.memory.trim_to_size(0);
        assert_eq!(served(cache), expected, "on disk");
        assert_eq!(served(&restarted), expected, "after a restart");
    }
}

fn served(cache: &TieredCache) -> Vec<&'static str> {
    let keys = ["red", "blue", "red blue", "none"].into_iter();
    keys.filter(|key| cache.get(key).is_some()).collect()
}

#[track_caller]
fn assert_no_red(cache: &TieredCache) {
    let served = served(cache);
    assert!(!served.iter().any(|key| key.contains("red")), "{served:?}");
}

#[test]
fn a_removal_takes_the_entries_with_its_tag_and_no_later_ones() {
    for_each_store(|dir| {
        let cache = dir.filled(tagging(dir.options()));
        forget(&cache, "red blue");
        cache.remove_tagged("red").unwrap();
        assert_eq!(cache.stats().bulk_removals, 1);
        dir.assert_everywhere(&cache, &["blue", "none"]);
        assert_eq!(cache.stats().disk_len, 2, "reading has freed their room");

        cache.put("red", "red").unwrap();
        cache.get_with("red blue", || "red blue".into());
        // Its tags change with its value.
        cache.put("blue", "green").unwrap();
        cache.remove_tagged("blue").unwrap();
        dir.assert_everywhere(&cache, &["red", "blue", "none"]);
        assert_eq!(cache.stats().disk_errors, 0);
    });
}

#[test]
fn a_removal_does_the_same_io_however_many_entries_there_are() {
    for_each_store(|dir| {
        let cache = dir.open();
        let logs = [1, 300].map(|count| {
            (0..count).for_each(|it| cache.put(&it.to_string(), "red").unwrap());
            dir.env.fs.take_log();
            cache.remove_tagged("red").unwrap();
            dir.env.fs.take_log()
        });
        assert_eq!(logs[0], logs[1]);
        assert!(!logs[0].contains(&Op::Read) && !logs[0].contains(&Op::List));
    });
}

#[test]
fn a_load_that_began_before_a_removal_is_stored_only_without_the_tag() {
    for_each_store(|dir| {
        let cache = dir.open();
        let found = cache.get_all_with(["red", "blue"], |keys| {
            cache.remove_tagged("red").unwrap();
            keys.into_iter().map(|key| (key.clone(), key.into()))
        });
        assert_eq!(found.len(), 2);
        cache.get_with("red blue", || {
            cache.remove_tagged("red").unwrap();
            "red blue".into()
        });
        dir.assert_everywhere(&cache, &["blue"]);
    });
}

#[test]
fn a_load_that_ends_between_the_two_steps_of_a_removal_does_not_survive_on_disk() {
    for_each_store(|dir| {
        let cache = dir.open();
        cache.get_with("red", || {
            cache.tiers.disk.tag_log.as_ref().unwrap().record("red");
            "red".into()
        });
        cache.tiers.memory.remove_tagged("red");
        cache.flush().unwrap();
        dir.assert_everywhere(&cache, &[]);
    });
}

#[test]
fn a_waiter_that_joined_after_a_removal_gets_no_value_with_the_tag() {
    for (value, expected) in [("red", "second"), ("blue", "blue")] {
        for_each_store(|dir| {
            let cache = dir.open();
            thread::scope(|scope| {
                cache.get_with("k", || {
                    cache.remove_tagged("red").unwrap();
                    scope.spawn(|| assert_eq!(cache.get_with("k", || "second".into()), expected));
                    wait_for_loading_calls(&cache, 2);
                    value.into()
                })
            });
            assert_eq!(dir.killed().open().get("k").unwrap(), expected);
        });
    }
}

#[test]
fn a_waiter_gets_no_value_with_bad_tags_if_any_was_removed_during_its_load() {
    let too_many = "red ".repeat(MAX_TAGS + 1);
    for (removes, expected) in [(true, "second"), (false, &too_many)] {
        let cache = TestEnv::default().open_with(tagging(builder(LARGE_SIZE, LARGE_SIZE)));
        thread::scope(|scope| {
            cache.get_with("k", || {
                if removes {
                    cache.remove_tagged("red").unwrap();
                }
                scope.spawn(|| assert_eq!(cache.get_with("k", || "second".into()), expected));
                wait_for_loading_calls(&cache, 2);
                too_many.clone().into()
            })
        });
    }
}

#[test]
fn a_disk_read_or_write_that_a_removal_overtakes_brings_nothing_back() {
    for op in [Op::Read, Op::Write] {
        let (env, store) = (TestEnv::default(), STORES[0]);
        let dir = Dir { env, store };
        let cache = dir.filled(tagging(dir.options()));
        forget(&cache, "red");
        thread::scope(|scope| {
            let stall = dir.env.stall(op, "red");
            scope.spawn(|| match op {
                Op::Read => _ = cache.get("red"),
                _ => cache.put("red", "red").unwrap(),
            });
            stall.wait_until_reached();
            cache.remove_tagged("red").unwrap();
            assert!(op == Op::Read || cache.get("red").is_none());
        });
        dir.assert_everywhere(&cache, &["blue", "none"]);
    }
}

#[test]
fn entries_from_before_tags_of_do_not_escape() {
    for_each_store(|dir| {
        drop(dir.filled(dir.options()));
        assert!(
            LOGS.iter()
                .all(|it| !dir.env.fs.contents().contains_key(*it))
        );
        drop(dir.open());
        let cache = dir.open();
        assert_eq!(cache.get("red").unwrap(), "red");
        cache.remove_tagged("red").unwrap();
        assert_no_red(&dir.killed().open());
        assert_no_red(&dir.env.after_kill());
        assert_eq!(served(&cache), ["blue", "none"]);
    });
}

#[test]
fn removed_entries_stay_gone_without_tags_of_or_with_another() {
    let others: [fn(TieredBuilder) -> TieredBuilder; 3] = [
        |options| options,
        |options| options.tags_of(|_, _| ["other"]),
        |options| options.tags_of(|_, _| [""; 0]),
    ];
    // Stored with the first, removed with `tagging`, and read with the last.
    let [none, other, empty] = others;
    let pairs = [(none, none), (none, other), (other, none), (other, empty)];
    for (first, last) in pairs
        .into_iter()
        .chain(others.map(|it| (tagging as Store, it)))
    {
        for_each_store(|dir| {
            drop(dir.filled(first(dir.options())));
            dir.open().remove_tagged("red").unwrap();
            let open = || dir.env.open_with(last(dir.options()));
            assert_no_red(&open());
            open().put("red", "red").unwrap();
            assert_eq!(open().get("red").unwrap(), "red");
            assert_eq!(dir.open().get("red").unwrap(), "red");
        });
    }
}

#[test]
fn any_damage_to_one_copy_of_the_log_costs_nothing() {
    for_each_store(|dir| {
        dir.filled(tagging(dir.options()))
            .remove_tagged("red")
            .unwrap();
        for name in LOGS {
            let len = dir.env.fs.contents()[name].len();
            for damage in 0..=2 * len {
                let copy = dir.killed();
                match damage.checked_sub(len) {
                    None => copy.env.fs.damage(name, |bytes| bytes.truncate(damage)),
                    Some(at) if at == len => copy.env.fs.lose(name),
                    Some(at) => copy.env.fs.damage(name, |bytes| bytes[at] ^= 1),
                }
                assert_eq!(served(&copy.open()), ["blue", "none"]);
                let files = copy.env.fs.contents();
                assert_eq!(files[LOGS[0]], files[LOGS[1]], "it is mended");
            }
        }
    });
}

#[test]
fn without_a_sound_log_whatever_it_may_have_removed_is_a_miss() {
    let flip: fn(&FakeFs, &str) = |fs, name| fs.damage(name, |bytes| bytes[40] ^= 1);
    let (lose, plain) = (FakeFs::lose as fn(&FakeFs, &str), (|it| it) as Store);
    for (damages, first) in [
        ([flip, flip], tagging as Store),
        ([lose, lose], tagging),
        ([flip, flip], plain),
        ([lose, flip], plain),
    ] {
        for last in [tagging, plain] {
            for_each_store(|dir| {
                drop(dir.filled(first(dir.options())));
                dir.open().remove_tagged("red").unwrap();
                (damages.iter().zip(LOGS)).for_each(|(damage, name)| damage(&dir.env.fs, name));
                // The first mends the log, and must not let the second forget.
                dir.env
                    .open_with(last(dir.options()))
                    .put("new", "red")
                    .unwrap();
                let cache = dir.env.open_with(last(dir.options()));
                assert_no_red(&cache);
                assert_eq!(cache.get("new").unwrap(), "red");
            });
        }
    }
}

#[test]
fn a_removal_that_returns_ok_survives_a_kill_or_power_loss_whichever_operations_fail() {
    for_each_store(|dir| {
        drop(dir.filled(tagging(dir.options())));
        let faults = [
            Fault::Io,
            Fault::DiskFull,
            Fault::TornWrite,
            Fault::UnconfirmedWrite,
        ]
        .into_iter();
        for (fault, length) in faults.flat_map(|it| [(it, 1), (it, 3), (it, 1000)]) {
            for first in 0.. {
                let dir = dir.killed();
                let cache = dir.env.open_with(tagging(dir.options()).durable(true));
                cache.remove_tagged("blue").unwrap();
                let count = Arc::new(AtomicUsize::new(0));
                let (counter, failing) = (count.clone(), first..first + length);
                let is_failing = move || failing.contains(&counter.fetch_add(1, Relaxed));
                dir.env.fs.inject(move |_, _| is_failing().then_some(fault));
                let outcome = cache.remove_tagged("red");
                dir.env.fs.heal();
                for seed in 0..4 {
                    let mut left = dir.killed();
                    if seed < 3 {
                        left.env.fs = dir.env.fs.after_power_loss(seed);
                    }
                    let served = served(&left.open());
                    assert!(!served.iter().any(|key| key.contains("blue")));
                    assert!(outcome.is_err() || !served.contains(&"red"));
                }
                assert_no_red(&cache);
                if count.load(Relaxed) <= first {
                    break;
                }
            }
        }
    });
}

#[test]
fn a_removal_that_the_disk_fails_is_reported_holds_and_is_written_later() {
    let retries: [fn(TieredCache) -> Option<TieredCache>; 5] = [
        |cache| cache.flush().ok().and(Some(cache)),
        |cache| cache.put("other", "v").ok().and(Some(cache)),
        |cache| cache.remove_tagged("other").ok().and(Some(cache)),
        |cache| cache.get("absent").is_none().then_some(cache),
        |_dropped| None,
    ];
    for retry in retries {
        for_each_store(|dir| {
            let cache = dir.filled(tagging(dir.options()));
            dir.env.break_disk();
            cache.remove_tagged("red").unwrap_err();
            cache.flush().unwrap_err();
            assert_eq!(cache.stats().pending_removals, 1);
            assert_eq!(dir.killed().open().get("red").unwrap(), "red");
            dir.env.fs.heal();
            assert_eq!(cache.get("red blue"), None);

            dir.env.clock.advance(PAUSE);
            let cache = retry(cache);
            assert_eq!(served(&dir.killed().open()), ["blue", "none"]);
            assert!(cache.is_none_or(|cache| cache.stats().pending_removals == 0));
        });
    }
}

#[test]
fn an_entry_stored_after_a_removal_that_was_never_written_does_not_escape_the_next() {
    for is_clock_set_back in [false, true] {
        for_each_store(|dir| {
            if is_clock_set_back {
                dir.set_clock_back();
            }
            let cache = dir.open();
            (dir.env.fs).inject(|_, name| name.starts_with(LOGS[0]).then_some(Fault::Io));
            cache.remove_tagged("other").unwrap_err();
            cache.put("red", "red").unwrap();
            let next = dir.killed();
            assert_eq!(next.killed().open().get("red").unwrap(), "red");
            let cache = next.open();
            cache.remove_tagged("red").unwrap();
            next.assert_everywhere(&cache, &[]);
        });
    }
}

#[test]
fn an_entry_from_a_lost_log_is_a_miss_though_the_clock_was_set_back() {
    for_each_store(|dir| {
        dir.set_clock_back();
        (dir.filled(tagging(dir.options())).remove_tagged("red")).unwrap();
        LOGS.iter().for_each(|name| dir.env.fs.lose(name));
        assert_no_red(&dir.open());
    });
}

#[test]
fn a_full_disk_gives_up_entries_to_make_room_for_a_removal() {
    for_each_store(|dir| {
        let cache = dir.open();
        (0..150).for_each(|it| cache.put(&it.to_string(), " ".repeat(4000)).unwrap());
        cache.put("red", "red").unwrap();
        dir.env.fs.set_capacity(Some(dir.env.fs.blocks()));
        (0..200).for_each(|it| cache.remove_tagged(&it.to_string()).unwrap());
        cache.remove_tagged("red").unwrap();
        assert!(cache.stats().disk_errors > 0);
        assert_eq!(dir.killed().open().get("red"), None);
    });
}

#[test]
fn the_log_is_bounded_and_what_it_forgets_counts_as_removed() {
    for_each_store(|dir| {
        let cache = dir.filled(tagging(dir.options()));
        cache.remove_tagged("red").unwrap();
        (0..2000).for_each(|_| cache.remove_tagged("again").unwrap());
        assert_eq!(served(&dir.killed().open()), ["blue", "none"]);
        for number in 0..2000 {
            cache.remove_tagged(&number.to_string()).unwrap();
            if number % 97 == 0 {
                let files = dir.env.fs.contents();
                assert!(files[LOGS[0]].len() as u64 <= LARGE_SIZE / 32 / 3);
            }
        }
        assert_eq!(served(&dir.killed().open()), ["none"]);
        // Memory knows better, and may refresh or replace it as ever.
        assert_eq!(served(&cache), ["blue", "none"]);
    });
}

#[test]
fn a_removal_holds_in_a_directory_that_was_deleted_or_replaced() {
    for store in STORES {
        let temp = tempfile::tempdir().unwrap();
        let (dir, copy) = (temp.path().join("cache"), temp.path().join("copy"));
        let open = |dir| tagging(store(TieredCache::builder(dir, LARGE_SIZE, LARGE_SIZE)));
        let open = |dir| open(dir).open().unwrap();
        open(&copy).put("red", "red").unwrap();
        let cache = open(&dir);
        std::fs::remove_dir_all(&dir).unwrap();
        cache.remove_tagged("red").unwrap();
        std::fs::remove_dir_all(&dir).unwrap();
        std::fs::rename(&copy, &dir).unwrap();
        cache.remove_tagged("red").unwrap();
        cache.put("blue", "blue").unwrap();
        drop(cache);
        assert_eq!(served(&open(&dir)), ["blue"]);
    }
}

#[test]
fn a_value_with_bad_tags_is_not_stored_and_takes_the_old_one_with_it() {
    let too_many: String = (0..=MAX_TAGS).map(|it| format!("{it} ")).collect();
    let too_long = "x".repeat(MAX_TAG_LEN + 1);
    for (value, expected) in [
        (too_many, TagError::TooMany),
        (too_long.clone(), TagError::TooLong(MAX_TAG_LEN + 1)),
    ] {
        for_each_store(|dir| {
            dir.env
                .open_with(dir.options())
                .put("stored", value.clone())
                .unwrap();
            let cache = dir.filled(tagging(dir.options()));
            let error = cache.put("red", value.clone()).unwrap_err();
            assert!(matches!(error, Error::InvalidTags { cause } if cause == expected));
            let reload = cache.lookup("blue").reload_if(|_| true);
            assert_eq!(reload.or_load(|| value.clone().into()).value, value);
            assert_eq!(cache.get("stored"), None);
            dir.assert_everywhere(&cache, &["red blue", "none"]);
            assert_eq!(cache.stats().tag_errors, 3);
        });
    }
    let env = TestEnv::default();
    assert!(matches!(
        env.open().remove_tagged("red"),
        Err(Error::NoTags)
    ));
    let cache = env.open_with(tagging(builder(LARGE_SIZE, LARGE_SIZE)));
    let error = cache.remove_tagged(&too_long).unwrap_err();
    assert_eq!(
        error.to_string(),
        "a tag has 257 bytes, and the limit is 256"
    );
}

#[test]
fn tags_of_may_read_the_key_that_it_is_asked_about() {
    let env = TestEnv::default();
    env.open().put("k", "v").unwrap();
    let handle = Arc::new(parking_lot::Mutex::new(None::<TieredCache>));
    let inner = handle.clone();
    let cache = env.open_with(builder(LARGE_SIZE, LARGE_SIZE).tags_of(move |key, _| {
        let cache = inner.lock().take();
        cache.inspect(|cache| assert!(cache.get(key).is_some()));
        ["red"]
    }));
    *handle.lock() = Some(cache.clone());
    assert_eq!(without_hanging(move || cache.get("k")).unwrap(), "v");
}

#[cfg(feature = "tokio")]
mod asynchronous {
    use std::future::{pending, ready};
    use std::pin::pin;

    use super::*;
    use crate::tiered::tests::polling::{finish, poll_once};

    #[test]
    fn a_removal_that_is_dropped_holds_at_once_and_reaches_a_slow_disk() {
        for_each_store(|dir| {
            let cache = dir.filled(tagging(dir.options()));
            cache.workers.pause();
            assert!(poll_once(cache.put_async("red", "red")).is_none());
            assert!(poll_once(cache.remove_tagged_async("red")).is_none());
            assert_eq!(cache.get("red"), None);
            assert!(poll_once(cache.put_async("none", "red")).is_none());
            cache.workers.finish();
            dir.assert_everywhere(&cache, &["blue", "none"]);
        });
    }

    #[test]
    fn more_dropped_removals_than_are_listed_all_reach_the_disk() {
        for_each_store(|dir| {
            // Its log has room to append them all.
            let cache = dir.filled(tagging((dir.store)(builder(LARGE_SIZE, 64 << 20))));
            cache.workers.pause();
            (0..2000).for_each(|_| drop(poll_once(cache.remove_tagged_async("other"))));
            finish(&cache, cache.remove_tagged_async("red")).unwrap();
            dir.assert_everywhere(&cache, &["blue", "none"]);
        });
    }

    #[test]
    fn a_waiter_that_joined_a_disk_read_after_a_removal_does_not_share_it() {
        for_each_store(|dir| {
            drop(dir.filled(tagging(dir.options())));
            let cache = dir.open();
            cache.workers.pause();
            let mut leader = pin!(cache.get_with_async("red", pending()));
            assert!(poll_once(&mut leader).is_none());
            cache.workers.finish();
            // Otherwise the removal would find the value, and void the load by its key.
            cache.tiers.memory.trim_to_size(0);
            cache.remove_tagged("red").unwrap();
            let mut waiter = pin!(cache.get_with_async("red", ready("green".into())));
            assert!(poll_once(&mut waiter).is_none());
            assert_eq!(poll_once(&mut leader).unwrap(), "red");
            assert_eq!(finish(&cache, waiter), "green");
        });
    }
}
