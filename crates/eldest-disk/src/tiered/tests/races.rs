//! Races, made certain by holding up a loader or one file operation.

use super::*;

type Load = fn(&TieredCache, &mut dyn FnMut() -> Bytes) -> Bytes;

const LOADS: [Load; 2] = [
    |cache, load| cache.get_with("k", load),
    |cache, load| cache.get_all_with(["k"], |_| [("k".to_owned(), load())])["k"].clone(),
];

#[test]
fn callers_share_one_loader() {
    for outcome in [Ok(Bytes::from("v")), Err("no")] {
        let cache = TestEnv::default().open();
        let load = || {
            wait_for_loading_calls(&cache, 4);
            outcome.clone()
        };
        thread::scope(|scope| {
            for _ in 0..4 {
                scope.spawn(|| assert_eq!(cache.try_get_with("k", load).map_err(|e| *e), outcome));
            }
        });
        let stats = cache.stats();
        assert_eq!((stats.misses, stats.shared_loads), (1, 3));
        assert_eq!(stats.disk_writes, u64::from(outcome.is_ok()));
    }
}

#[test]
fn callers_share_one_disk_read() {
    let lookups: [fn(&TieredCache) -> Bytes; 2] = [
        |cache| cache.get_with("k", || unreachable!()),
        |cache| cache.get("k").unwrap(),
    ];
    for (look_up, takes_turns) in lookups.into_iter().zip([false, true]) {
        for env in TestEnv::both() {
            let cache = env.open_with_old_on_disk();
            thread::scope(|scope| {
                let stall = env.stall(Op::Read, "k");
                for _ in 0..4 {
                    scope.spawn(|| assert_eq!(look_up(&cache), "old"));
                }
                stall.wait_until_reached();
                // A `get` waits for its turn, and a loading call has joined the load once it has missed.
                wait_until(|| match takes_turns {
                    true => tokens(&cache) == 4,
                    false => cache.tiers.memory.miss_count() == 4,
                });
            });
            assert_eq!(cache.stats().disk_hits, 1);
        }
    }
}

#[test]
fn a_waiter_takes_over_from_a_loader_that_panics() {
    for env in TestEnv::both() {
        let cache = env.open();
        thread::scope(|scope| {
            let (pause, wait) = Pause::new();
            let first = scope.spawn(|| {
                cache.get_with("k", || {
                    wait();
                    panic!("on purpose")
                })
            });
            pause.wait_until_reached();
            scope.spawn(|| cache.get_with("k", || "second".into()));
            wait_for_loading_calls(&cache, 2);
            drop(pause);
            first.join().unwrap_err();
        });
        env.assert_both_tiers(&cache, "k", Some("second"));
    }
}

#[test]
fn a_waiter_that_takes_over_after_a_removal_fills_both_tiers() {
    for load in LOADS {
        for env in TestEnv::both() {
            let cache = env.open();
            thread::scope(|scope| {
                let (pause, wait) = Pause::new();
                scope.spawn(|| {
                    cache.try_get_with("k", || {
                        wait();
                        Err("of a type that the waiter does not share")
                    })
                });
                pause.wait_until_reached();
                let cache = &cache;
                scope.spawn(move || load(cache, &mut || "fresh".into()));
                wait_for_loading_calls(cache, 2);
                cache.remove("k").unwrap();
            });
            env.assert_both_tiers(&cache, "k", Some("fresh"));
        }
    }
}

#[test]
fn overlapping_bulk_loads_load_each_key_once() {
    for env in TestEnv::both() {
        let cache = env.open();
        thread::scope(|scope| {
            let (pause, wait) = Pause::new();
            let mut wait = Some(wait);
            scope.spawn(|| {
                cache.get_all_with(["a", "b", "c"], move |missing| {
                    wait.take().unwrap()();
                    capitals(missing)
                })
            });
            pause.wait_until_reached();
            let mut pause = Some(pause);
            let found = cache.get_all_with(["b", "c", "d"], |missing| {
                assert_eq!(missing, ["d"]);
                pause.take();
                capitals(missing)
            });
            assert_eq!(found.len(), 3);
        });
        assert_eq!((cache.stats().loads, cache.stats().disk_writes), (4, 4));
        env.assert_both_tiers(&cache, "b", Some("B"));
    }
}

#[test]
fn an_overtaken_load_is_stored_in_neither_tier() {
    for (write, expected) in WRITES {
        for load in LOADS {
            for env in TestEnv::both() {
                let cache = env.open();
                let loaded = load(&cache, &mut || {
                    write(&cache).unwrap();
                    "stale".into()
                });
                assert_eq!(loaded, "stale");
                env.assert_both_tiers(&cache, "k", expected);
            }
        }
    }
}

#[test]
fn a_load_after_a_removal_neither_waits_for_nor_loses_to_the_one_before() {
    for env in TestEnv::both() {
        let cache = env.open();
        thread::scope(|scope| {
            let (pause, wait) = Pause::new();
            scope.spawn(|| {
                cache.get_with("k", || {
                    wait();
                    "stale".into()
                })
            });
            pause.wait_until_reached();
            cache.remove("k").unwrap();
            assert_eq!(cache.get_with("k", || "fresh".into()), "fresh");
        });
        env.assert_both_tiers(&cache, "k", Some("fresh"));
    }
}

#[test]
fn an_overtaken_disk_read_is_not_promoted() {
    let get: Load = |cache, _| cache.get("k").unwrap();
    for (write, expected) in WRITES {
        for look_up in [get, LOADS[0], LOADS[1]] {
            for env in TestEnv::both() {
                let cache = env.open_with_old_on_disk();
                thread::scope(|scope| {
                    let stall = env.stall(Op::Read, "k");
                    scope.spawn(|| assert_eq!(look_up(&cache, &mut || unreachable!()), "old"));
                    stall.wait_until_reached();
                    write(&cache).unwrap();
                    cache.tiers.memory.trim_to_size(0);
                });
                env.assert_both_tiers(&cache, "k", expected);
            }
        }
    }
}

#[test]
fn an_overtaken_disk_write_does_not_outlast_its_successor() {
    let slow_writes: [fn(&TieredCache); 2] = [
        |cache| cache.put("k", "stale").unwrap(),
        |cache| drop(cache.get_with("k", || "stale".into())),
    ];
    for (write, expected) in WRITES {
        for slow_write in slow_writes {
            for op in [Op::Create, Op::Write, Op::Rename] {
                for env in TestEnv::both() {
                    if env.is_packed && op == Op::Rename {
                        continue;
                    }
                    let cache = env.open();
                    thread::scope(|scope| {
                        let stall = env.stall(op, "k");
                        scope.spawn(|| slow_write(&cache));
                        stall.wait_until_reached();
                        scope.spawn(|| {
                            write(&cache).unwrap();
                            assert_eq!(text(&env.after_kill(), "k").as_deref(), expected);
                        });
                        wait_until(|| text(&cache, "k").as_deref() == expected);
                        forget(&cache, "k");
                        assert_eq!(text(&cache, "k").as_deref(), expected);
                    });
                    env.assert_both_tiers(&cache, "k", expected);
                }
            }
        }
    }
}

/// The packed store's writers take turns.
#[test]
fn a_slow_write_hides_the_old_copy_and_holds_up_nobody() {
    let env = TestEnv::default();
    let cache = env.open_with_old_on_disk();
    thread::scope(|scope| {
        let stall = env.stall(Op::Write, "k");
        scope.spawn(|| cache.put("k", "new").unwrap());
        stall.wait_until_reached();
        forget(&cache, "k");
        assert_eq!(cache.get_with("k", || unreachable!()), "new");
        cache.put("other", "v").unwrap();
        assert_eq!(env.after_kill().get("other").unwrap(), "v");
    });
    env.assert_both_tiers(&cache, "k", Some("new"));
}

#[test]
fn the_disk_is_not_read_before_it_has_caught_up() {
    for env in TestEnv::both() {
        let cache = env.open_with_old_on_disk();
        let removal = cache.tiers.set("k", None);
        assert_eq!(cache.get("k"), None);
        drop((removal, cache));

        let cache = env.open_with_old_on_disk();
        cache.tiers.clear();
        assert_eq!(cache.get("k"), None);
        // A put that comes before the clear is not lost to it.
        cache.put("other", "v").unwrap();
        cache.tiers.disk.clear_if_owed().unwrap();
        env.assert_both_tiers(&cache, "k", None);
        env.assert_both_tiers(&cache, "other", Some("v"));
    }
}

#[test]
fn a_put_that_an_earlier_writer_applies_is_not_lost_to_an_earlier_clear() {
    for env in TestEnv::both() {
        let cache = env.open();
        let earlier = cache.tiers.set("k", None);
        let put = thread::scope(|scope| {
            let _writing = earlier.begin_writing();
            // It finds no clear pending, and then waits for the key's lock.
            scope.spawn(|| cache.flush().unwrap());
            wait_until(|| tokens(&cache) == 4);
            cache.tiers.clear();
            cache.tiers.put("k", "new".into(), None).0
        });
        cache.tiers.disk.write(&put).unwrap();
        drop((earlier, put));
        env.assert_both_tiers(&cache, "k", Some("new"));
    }
}

#[test]
fn a_removal_learns_of_a_failure_that_another_thread_met() {
    for env in TestEnv::both() {
        let cache = env.open_with_old_on_disk();
        let removal = cache.tiers.set("k", None);
        env.break_disk();
        // This fill takes the removal's place, and fails.
        cache.get_with("k", || "loaded".into());
        assert_eq!(env.after_kill().get("k").unwrap(), "old");
        // Even once the owed keys have overflowed into a clear.
        cache.tiers.clear();
        cache.tiers.disk.write(&removal).unwrap_err();
    }
}

#[test]
fn a_clear_waits_for_a_writer_that_has_not_opened_its_edit_yet() {
    for env in TestEnv::both() {
        let cache = env.open();
        let (token, _) = cache.tiers.put("k", "stale".into(), None);
        thread::scope(|scope| {
            let _writing = token.begin_writing();
            scope.spawn(|| cache.evict_all().unwrap());
            wait_until(|| cache.tiers.disk.pending.is_clear_waiting());
        });
        cache.tiers.disk.write(&{ token }).unwrap();
        env.assert_both_tiers(&cache, "k", None);
    }
}

#[test]
fn no_call_waits_while_evict_all_deletes_files() {
    for env in TestEnv::both() {
        let cache = env.open();
        cache.get_all_with((0..100).map(|number| number.to_string()), capitals);
        thread::scope(|scope| {
            let stall = env.stall(Op::Remove, "0");
            scope.spawn(|| cache.evict_all().unwrap());
            stall.wait_until_reached();
            let cache = cache.clone();
            without_hanging(move || {
                assert_eq!(cache.get_with("50", || "loaded".into()), "loaded");
                cache.get_all_with(["a", "b"], capitals);
                cache.put("99", "put").unwrap();
                cache.remove("a").unwrap();
                assert_eq!(cache.get("98"), None);
            });
        });
        env.assert_both_tiers(&cache, "50", Some("loaded"));
        env.assert_both_tiers(&cache, "99", Some("put"));
        let files = if env.is_packed { 2 + 1 } else { 1 + 2 * 3 };
        assert_eq!(env.fs.contents().len(), files);
    }
}
