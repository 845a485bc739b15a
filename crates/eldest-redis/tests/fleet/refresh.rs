//! One process refreshes for the fleet, and everyone has the old value while the origin fails.

use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::time::sleep;

use crate::support::fleet::*;
use crate::support::relay::Relay;
use crate::support::server::Server;
use crate::support::*;

scenarios!(
    one_caller_refreshes_and_nobody_else_waits,
    many_callers_in_many_processes_make_one_refresh,
    a_failed_refresh_serves_the_old_value_and_the_next_caller_tries,
    the_pause_after_a_failure_or_a_drop_is_the_fleet_s,
    a_refresh_never_undoes_a_write,
    a_refresh_that_fails_after_a_removal_serves_nothing,
    a_refresh_that_finds_nothing_removes_the_value,
    bulk_calls_refresh_what_is_due,
    a_refresher_is_called_in_one_process_and_nobody_waits,
    a_refresher_s_work_yields_to_writes,
    a_dropped_refresh_is_tried_again_unless_there_is_a_pause,
    a_caller_that_must_load_does_not_wait_for_a_refresher,
);

harness::list!(own_server_tests:
    a_value_in_memory_comes_due_and_the_pause_ends,
    the_age_is_in_the_record,
    the_old_value_ends_with_its_time_to_live,
    a_refresh_that_is_never_completed_is_taken_over,
    refreshes_go_on_without_redis,
    refreshes_go_on_when_redis_is_full,
    refreshes_need_no_tracking,
    a_refresh_does_not_keep_the_cache_alive,
    a_value_that_expires_before_its_lease_is_loaded_anew,
    an_untracked_read_does_not_undo_a_refresh,
    a_failure_pauses_refreshes_when_redis_is_full,
    a_failed_reload_lengthens_no_pause,
    an_expired_value_is_no_stale_hit,
);

pub fn tests() -> Vec<libtest_mimic::Trial> {
    on_one_server()
        .into_iter()
        .chain(own_server_tests())
        .collect()
}

async fn one_caller_refreshes_and_nobody_else_waits(fleet: Fleet) {
    let (a, b) = fleet.pair().await;
    assert_eq!(look_up(&a, "k", "old").await, loaded("old"));
    eventually_serves(&b, "k", Some("old")).await;

    let stalled = Stalled::on(&a, "k").await;
    let cold = fleet.cache().await;
    for cache in [&a, &b, &cold, &a, &b, &cold] {
        assert_eq!(look_up(cache, "k", "own").await, stale("old"));
    }
    let stats = cold.stats();
    assert_eq!(
        (stats.stale_hits, stats.redis_hits, stats.memory_hits),
        (2, 1, 1)
    );
    assert_eq!(stalled.end("new").await, "new");
    for cache in [&a, &b, &cold] {
        eventually_serves(cache, "k", Some("new")).await;
        assert_eq!(look_up(cache, "k", "own").await, cached("new"));
    }
    let stats = a.stats();
    assert_eq!(
        (stats.loads, stats.refreshes, stats.unshared_loads),
        (1, 1, 0)
    );
}

async fn many_callers_in_many_processes_make_one_refresh(fleet: Fleet) {
    let caches = join_all((0..4).map(|_| fleet.cache())).await;
    for key in ["1", "2", "3", "4", "5"] {
        put(&caches[0], key, "old #t").await;
        let callers = caches.iter().cycle().take(40);
        let calls = callers.map(|cache| spawn_load(cache, key, "new #t"));
        for value in join_all(calls).await {
            assert!(["old #t", "new #t"].contains(&&*value.unwrap()));
        }
    }
    let count = |cache: &Cache| cache.stats().refreshes + 100 * cache.stats().loads;
    assert_eq!(caches.iter().map(count).sum::<u64>(), 5);
}

async fn a_failed_refresh_serves_the_old_value_and_the_next_caller_tries(fleet: Fleet) {
    let cache = fleet.cache().await;
    put(&cache, "k", "old #t").await;
    for round in 1..=3 {
        assert_eq!(fail(&cache, "k").await, Ok(stale("old #t")));
        let stats = cache.stats();
        assert_eq!((stats.load_failures, stats.stale_hits), (round, round));
    }
    let other = fleet.cache().await;
    assert_eq!(look_up(&other, "k", "new").await, loaded("new"));
}

async fn the_pause_after_a_failure_or_a_drop_is_the_fleet_s(fleet: Fleet) {
    let patient = async || {
        let builder = fleet.builder().refresh_retry_after(Duration::MAX);
        builder.connect().await.unwrap()
    };
    let (a, b) = (patient().await, patient().await);
    for key in ["failed", "dropped"] {
        put(&a, key, "old").await;
    }
    assert_eq!(fail(&a, "failed").await, Ok(stale("old")));
    let stalled = Stalled::on(&a, "dropped").await;
    stalled.task.abort();
    eventually("it counts", async || a.stats().load_failures == 2).await;

    for key in ["failed", "dropped"] {
        // A reload is not paused, so it runs once the lease has been released.
        let reload = b.lookup(key).reload_if(|_| true);
        reload
            .or_try_load_async(async { Err(()) })
            .await
            .unwrap_err();
        for cache in [&a, &b, &patient().await] {
            assert_eq!(look_up(cache, key, "new").await, stale("old"));
        }
        b.remove_async(key).await.unwrap();
        assert_eq!(look_up(&b, key, "new").await, loaded("new"));
    }
}

/// Each way to overtake a refresh of the value `old #t`, and what it leaves.
const WRITES: [(&str, Option<&str>); 4] = [
    ("remove", None),
    ("put", Some("put")),
    ("tag", None),
    ("all", None),
];

async fn write(cache: &Cache, key: &str) {
    let outcome = match key {
        "remove" => cache.remove_async(key).await,
        "put" => cache.put_async(key, "put".into()).await,
        "tag" => cache.remove_tagged_async("t").await,
        _ => cache.evict_all_async().await,
    };
    outcome.unwrap();
}

async fn a_refresh_never_undoes_a_write(fleet: Fleet) {
    let (a, b) = fleet.pair().await;
    for writer in [&a, &b] {
        for (key, left) in WRITES {
            put(&a, key, "old #t").await;
            let stalled = Stalled::on(&a, key).await;
            write(writer, key).await;
            // It no longer has the tag, but it renews a value that had.
            assert_eq!(stalled.end("refreshed").await, "refreshed");
            assert_eq!(a.get_async(key).await.as_deref(), left, "{key}");
            assert_eq!(b.get_async(key).await.as_deref(), left, "{key}");
        }
    }
}

async fn a_refresh_that_fails_after_a_removal_serves_nothing(fleet: Fleet) {
    let (a, b) = fleet.pair().await;
    for (key, left) in WRITES {
        put(&a, key, "old #t").await;
        let load = async {
            write(&b, key).await;
            Err(())
        };
        let found = a.try_get_with_async(key, load).await;
        assert_eq!(found.ok().as_deref(), left, "{key}");
    }
}

async fn a_refresh_that_finds_nothing_removes_the_value(fleet: Fleet) {
    let (a, b) = fleet.pair().await;
    put(&a, "k", "old").await;
    eventually_serves(&b, "k", Some("old")).await;
    assert_eq!(
        a.lookup("k").or_load_optional_async(async { None }).await,
        None
    );
    assert_eq!(a.get_async("k").await, None);
    eventually_serves(&b, "k", None).await;

    put(&a, "k", "old").await;
    let overtaken = async {
        put(&b, "k", "put").await;
        None
    };
    assert_eq!(a.lookup("k").or_load_optional_async(overtaken).await, None);
    assert_eq!(a.get_async("k").await.unwrap(), "put");
    assert_eq!(a.stats().load_failures, 0);
}

async fn bulk_calls_refresh_what_is_due(fleet: Fleet) {
    let (a, b) = fleet.pair().await;
    for (key, value) in [
        ("fresh", "v"),
        ("due", "old"),
        ("gone", "old"),
        ("busy", "old"),
    ] {
        put(&a, key, value).await;
    }
    let _stalled = Stalled::on(&b, "busy").await;
    let keys = ["fresh", "due", "gone", "busy", "absent"];
    let down = |_| async { Err::<Vec<_>, _>("down") };
    assert_eq!(
        a.try_get_all_with_async(&keys[..4], down)
            .await
            .unwrap()
            .len(),
        4
    );
    assert_eq!(
        a.try_get_all_with_async(keys, down).await,
        Err(Arc::new("down"))
    );

    let found = a.get_all_with_async(keys, |mut asked| async move {
        asked.sort();
        assert_eq!(asked, ["absent", "due", "gone"]);
        [("due".to_owned(), "new".to_owned())]
    });
    let expected = [("fresh", "v"), ("due", "new"), ("busy", "old")];
    let expected = expected
        .map(|(key, value)| (key.into(), value.into()))
        .into();
    assert_eq!(found.await, expected);
    assert_eq!(b.get_all_async(keys).await, expected);
}

async fn a_refresher_is_called_in_one_process_and_nobody_waits(fleet: Fleet) {
    let ([a, b], mut refreshes) = with_refresher([fleet.builder(), fleet.builder()]).await;
    // From Redis by a plain get, from Redis by a lookup, and from memory.
    for key in ["get", "lookup", "memory"] {
        match key {
            "memory" => drop(load(&a, key, "old").await),
            _ => put(&a, key, "old").await,
        }
        match key {
            "lookup" => assert_eq!(look_up(&a, key, "own").await, stale("old")),
            _ => assert_eq!(a.get_async(key).await.unwrap(), "old"),
        }
        let refresh = refreshes.recv().await.unwrap();
        assert_eq!((refresh.key(), &**refresh.old_value()), (key, "old"));
        for cache in [&a, &b, &a, &b] {
            assert_eq!(look_up(cache, key, "own").await, stale("old"));
        }
        refresh.complete_async("new".into()).await;
        assert_eq!(a.get_async(key).await.unwrap(), "new");
        eventually_serves(&b, key, Some("new")).await;
    }
    assert!(refreshes.is_empty());
    let stats = a.stats();
    assert_eq!((stats.refreshes, stats.load_failures), (3, 0));
    assert!(stats.load_time > Duration::ZERO);
}

async fn a_refresher_s_work_yields_to_writes(fleet: Fleet) {
    let ([a], mut refreshes) = with_refresher([fleet.builder()]).await;
    let b = fleet.cache().await;
    let mut begin = async |key| {
        put(&a, key, "old #t").await;
        a.get_async(key).await.unwrap();
        refreshes.recv().await.unwrap()
    };
    for (key, left) in WRITES {
        let refresh = begin(key).await;
        write(&b, key).await;
        let unchanged = refresh.old_value().clone();
        refresh.complete_async(unchanged).await;
        assert_eq!(b.get_async(key).await.as_deref(), left, "{key}");
    }

    let refresh = begin("k").await;
    put(&b, "k", "put").await;
    refresh.remove_async().await;
    assert_eq!(b.get_async("k").await.unwrap(), "put");
    begin("k").await.remove_async().await;
    assert_eq!(a.get_async("k").await, None);
    eventually_serves(&b, "k", None).await;
    assert_eq!(a.stats().load_failures, 0);
}

async fn a_dropped_refresh_is_tried_again_unless_there_is_a_pause(fleet: Fleet) {
    let patient = fleet.builder().refresh_retry_after(LONG_TIME);
    let ([eager, patient], mut refreshes) = with_refresher([fleet.builder(), patient]).await;
    put(&eager, "k", "old").await;
    for cache in [&eager, &eager, &patient] {
        eventually("a refresh begins", async || {
            if !refreshes.is_empty() {
                return true;
            }
            assert_eq!(cache.get_async("k").await.unwrap(), "old");
            false
        })
        .await;
        drop(refreshes.recv().await);
    }
    for _ in 0..10 {
        assert_eq!(look_up(&eager, "k", "own").await, stale("old"));
        sleep(ms(10)).await;
    }
    assert!(refreshes.is_empty());
    assert_eq!(
        eager.stats().load_failures + patient.stats().load_failures,
        3
    );
}

async fn a_caller_that_must_load_does_not_wait_for_a_refresher(fleet: Fleet) {
    let ([cache], mut refreshes) = with_refresher([fleet.builder()]).await;
    load(&cache, "k", "old").await;
    cache.get_async("k").await;
    let refresh = refreshes.recv().await.unwrap();
    let reload = cache.lookup("k").reload_if(|_| true);
    assert_eq!(
        seen(reload.or_load_async(async { "new".into() }).await),
        loaded("new")
    );
    refresh.complete_async("late".into()).await;
    assert_eq!(cache.get_async("k").await.unwrap(), "new");
}

async fn a_value_in_memory_comes_due_and_the_pause_ends() {
    let server = Server::start().await;
    let builder = builder(&server.url()).refresh_after(ms(300));
    let cache = builder
        .refresh_retry_after(ms(300))
        .connect()
        .await
        .unwrap();
    let began = std::time::Instant::now();
    load(&cache, "k", "first").await;
    eventually("two refreshes have failed", async || {
        assert_eq!(fail(&cache, "k").await.unwrap().0, "first");
        cache.stats().load_failures == 2
    })
    .await;
    assert!(began.elapsed() > ms(590));
    eventually("one works", async || {
        load(&cache, "k", "second").await == "second"
    })
    .await;
}

async fn the_age_is_in_the_record() {
    let server = Server::start().await;
    let start = async |seconds| {
        let builder = builder(&server.url()).refresh_after(Duration::from_secs(seconds));
        builder.connect().await.unwrap()
    };
    // Its time to live says nothing of its age.
    let writer = start(100).await;
    (writer
        .put_with_ttl_async("k", "v".into(), LONG_TIME / 2)
        .await)
        .unwrap();
    assert_eq!(fail(&start(100).await, "k").await, Ok(cached("v")));

    let meta: String = server.ask(&["HGET", &record("k"), "meta:1"]).await;
    let (start_of_meta, stored_at) = meta.rsplit_once(' ').unwrap();
    let meta = format!(
        "{start_of_meta} {}",
        stored_at.parse::<u64>().unwrap() - 100_000
    );
    server
        .ask::<()>(&["HSET", &record("k"), "meta:1", &meta])
        .await;
    assert_eq!(fail(&start(200).await, "k").await, Ok(cached("v")));
    assert_eq!(fail(&start(100).await, "k").await, Ok(stale("v")));

    // In version 1 it is all that there is to go by.
    let released = connect(&server.url()).await;
    let ttls = [
        (LONG_TIME, cached("v")),
        (LONG_TIME / 2, stale("v")),
        (2 * LONG_TIME, stale("v")),
    ];
    for (ttl, expected) in ttls {
        released
            .put_with_ttl_async("k", "v".into(), ttl)
            .await
            .unwrap();
        assert_eq!(fail(&start(100).await, "k").await, Ok(expected));
    }
}

async fn the_old_value_ends_with_its_time_to_live() {
    let server = Server::start().await;
    let builder = Fleet::at(server.url()).builder().time_to_live(ms(500));
    let cache = builder
        .refresh_retry_after(LONG_TIME)
        .connect()
        .await
        .unwrap();
    put(&cache, "paused", "old").await;
    put(&cache, "slow", "old").await;
    drop(fail(&cache, "paused").await);
    let slow = async {
        sleep(ms(500)).await;
        Err("down")
    };
    assert_eq!(
        cache.try_get_with_async("slow", slow).await,
        Err(Arc::new("down"))
    );
    assert_eq!(fail(&cache, "paused").await, Err(Arc::new("down")));
    assert_eq!(look_up(&cache, "paused", "new").await, loaded("new"));
}

async fn a_refresh_that_is_never_completed_is_taken_over() {
    let server = Server::start().await;
    let builder = Fleet::at(server.url()).builder().lease(ms(200));
    let ([cache], mut refreshes) = with_refresher([builder.max_wait(ms(200))]).await;
    load(&cache, "k", "old").await;
    eventually("a second refresh begins", async || {
        assert_eq!(cache.get_async("k").await.unwrap(), "old");
        refreshes.len() >= 2
    })
    .await;
    refreshes
        .recv()
        .await
        .unwrap()
        .complete_async("late".into())
        .await;
    assert_eq!(cache.get_async("k").await.unwrap(), "old");
}

async fn refreshes_go_on_without_redis() {
    let relay = Relay::closed().await;
    let fleet = Fleet::at(relay.url());
    let cache = fleet.builder().connect_lazy().unwrap();
    load(&cache, "k", "old #t").await;
    assert_eq!(fail(&cache, "k").await, Ok(stale("old #t")));
    let stalled = Stalled::on(&cache, "k").await;
    assert_eq!(look_up(&cache, "k", "own").await, stale("old #t"));
    cache.remove_tagged_async("t").await.unwrap_err();
    stalled.end("refreshed").await;
    assert_eq!(cache.get_async("k").await, None);

    let spawn = |refresh: eldest_redis::Refresh<_>| {
        tokio::spawn(refresh.complete_async("new".to_owned()));
    };
    let cache = fleet.builder().refresher(spawn).connect_lazy().unwrap();
    load(&cache, "k", "old").await;
    eventually_serves(&cache, "k", Some("new")).await;
}

async fn refreshes_go_on_when_redis_is_full() {
    let server = Server::with("maxmemory-policy noeviction").await;
    let cache = Fleet::at(server.url()).cache().await;
    for key in ["failed", "refreshed"] {
        load(&cache, key, "old #t").await;
    }
    server.run("CONFIG SET maxmemory 1").await;
    assert_eq!(fail(&cache, "failed").await, Ok(stale("old #t")));
    assert_eq!(
        look_up(&cache, "refreshed", "new #t").await,
        loaded("new #t")
    );
    assert_eq!(look_up(&cache, "refreshed", "own").await, cached("new #t"));
    cache.remove_tagged_async("t").await.unwrap();
    assert!(
        cache
            .get_all_async(["failed", "refreshed"])
            .await
            .is_empty()
    );
}

async fn refreshes_need_no_tracking() {
    let server = Server::start().await;
    let fleet = Fleet::at(server.url());
    let untracked = async || fleet.builder().without_tracking().connect().await.unwrap();
    let (a, b) = (untracked().await, untracked().await);
    load(&a, "k", "old #t").await;
    assert_eq!(fail(&a, "k").await, Ok(stale("old #t")));
    let stalled = Stalled::on(&a, "k").await;
    for cache in [&a, &b] {
        assert_eq!(look_up(cache, "k", "own").await, stale("old #t"));
    }
    stalled.end("old again").await;
    assert_eq!(
        a.lookup("k").or_load_optional_async(async { None }).await,
        None
    );
    assert_eq!(a.get_async("k").await, None);
}

async fn a_refresh_does_not_keep_the_cache_alive() {
    let server = Server::start().await;
    let kept = Arc::new(Mutex::new(Vec::new()));
    let queue = Arc::downgrade(&kept);
    let builder = Fleet::at(server.url()).builder();
    let builder = builder.refresher(move |refresh| kept.lock().push(refresh));
    let cache = builder.connect().await.unwrap();
    load(&cache, "k", "old #t").await;
    cache.get_async("k").await;
    eventually("it is queued", async || {
        queue.upgrade().unwrap().lock().len() == 1
    })
    .await;
    drop(cache);
    eventually("the refresher has gone", async || queue.upgrade().is_none()).await;
    let clients = async || server.ask::<String>(&["CLIENT", "LIST"]).await;
    eventually("it closes", async || !clients().await.contains("flags=t")).await;
}

async fn a_value_that_expires_before_its_lease_is_loaded_anew() {
    let server = Server::start().await;
    let cache = Fleet::at(server.url()).cache().await;
    // A slow machine may lose the value before it is read, and then tries a longer life.
    for ttl in [100, 1000, 10_000].map(ms) {
        (cache.put_with_ttl_async("k", "old".into(), ttl).await).unwrap();
        let mut was_read = false;
        // This runs between the read and the request for the lease.
        let lookup = cache.lookup("k").reload_if(|_| {
            was_read = true;
            std::thread::sleep(ttl + ms(10));
            false
        });
        let found = lookup.or_load_async(async { "new".into() }).await;
        assert_eq!(seen(found), loaded("new"));
        if was_read {
            return;
        }
    }
    panic!("the old value was never read");
}

async fn an_untracked_read_does_not_undo_a_refresh() {
    let server = Server::start().await;
    let builder = Fleet::at(server.url()).builder().without_tracking();
    let cache = builder.connect().await.unwrap();
    put(&cache, "k", "old").await;
    let stalled = Stalled::on(&cache, "k").await;
    // Its read is sent now, and its reply is looked at after the refresh.
    let mut slow = std::pin::pin!(cache.get_async("k"));
    let early = slow.as_mut().now_or_never();
    stalled.end("new").await;
    if early.is_none() {
        slow.await;
    }
    assert_eq!(cache.get_async("k").await.unwrap(), "new");
}

async fn a_failure_pauses_refreshes_when_redis_is_full() {
    let server = Server::with("maxmemory-policy noeviction").await;
    let builder = Fleet::at(server.url()).builder();
    let builder = builder.refresh_retry_after(LONG_TIME);
    let cache = builder.connect().await.unwrap();
    put(&cache, "k", "old").await;
    server.run("CONFIG SET maxmemory 1").await;
    for _ in 0..3 {
        assert_eq!(fail(&cache, "k").await, Ok(stale("old")));
    }
    assert_eq!(cache.stats().load_failures, 1);
}

/// Or reloads that keep failing would put the refresh off for ever.
async fn a_failed_reload_lengthens_no_pause() {
    let server = Server::start().await;
    let pausing = async |pause| {
        let builder = Fleet::at(server.url()).builder().refresh_retry_after(pause);
        builder.connect().await.unwrap()
    };
    let (a, b) = (pausing(LONG_TIME / 4).await, pausing(LONG_TIME).await);
    let field = async |name| (server.ask::<Option<String>>(&["HGET", &record("k"), name])).await;
    let resumes = async || field("lease_deadline:1").await?.parse::<u64>().ok();
    put(&a, "k", "old").await;
    fail(&a, "k").await.unwrap();
    let first = resumes().await.unwrap();
    let reload = b.lookup("k").reload_if(|_| true);
    (reload.or_try_load_async(async { Err(()) }).await).unwrap_err();
    eventually("it is released", async || field("lease:1").await.is_none()).await;
    assert!(ms(resumes().await.unwrap().abs_diff(first)) < LONG_TIME / 8);
}

async fn an_expired_value_is_no_stale_hit() {
    let relay = Relay::closed().await;
    let builder = Fleet::at(relay.url()).builder().time_to_live(ms(1));
    let cache = builder.connect_lazy().unwrap();
    load(&cache, "k", "old").await;
    sleep(ms(20)).await;
    assert_eq!(cache.get_async("k").await, None);
    fail(&cache, "k").await.unwrap_err();
    let stats = cache.stats();
    assert_eq!(
        (stats.stale_hits, stats.memory_hits, stats.memory_misses),
        (0, 0, 3)
    );
}
