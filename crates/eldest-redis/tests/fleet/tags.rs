//! Removing by tag: in every process, under running loads, and whatever Redis loses.

use eldest_redis::{ErrorKind, FleetCache, MAX_TAG_LEN, MAX_TAGS};
use futures_util::FutureExt;
use futures_util::future::join_all;

use crate::support::fleet::*;
use crate::support::relay::Relay;
use crate::support::server::Server;
use crate::support::*;

scenarios!(
    a_removal_takes_the_tag_s_values_from_every_process,
    a_value_has_only_its_latest_tags,
    a_removal_overtakes_only_the_loads_that_have_the_tag,
    a_load_just_after_a_removal_is_stored,
    waiters_do_not_get_the_value_of_an_overtaken_load,
    a_caller_after_a_removal_does_not_wait_for_the_overtaken_refresh,
    processes_that_miss_after_a_removal_load_once,
    values_from_before_tags_do_not_escape,
    a_removal_reaches_every_app_version,
    bad_tags_are_named_and_nothing_is_stored,
);

harness::list!(own_server_tests:
    a_removal_holds_whichever_key_redis_loses,
    a_log_that_has_gone_back_in_time_hides_no_removal,
    a_lost_tag_is_a_miss_and_then_mends,
    what_is_kept_of_removals_is_bounded,
    a_removal_sends_the_same_for_any_number_of_values,
    a_tag_outlives_its_values,
    a_tagged_hit_sends_and_allocates_nothing,
    a_removal_that_failed_or_was_dropped_is_repeated,
    a_put_that_gets_no_token_removes_the_old_value,
    a_removal_in_an_outage_overtakes_loads_here,
    a_late_waiter_gets_no_value_whose_tags_were_refused,
    a_late_waiter_is_spared_a_removal_that_only_the_log_shows,
    a_call_dropped_while_it_checks_tags_leaves_nothing_tracked,
    tags_need_no_tracking,
    refresh_and_tags_work_under_the_first_release_s_acl,
);

pub fn tests() -> Vec<libtest_mimic::Trial> {
    on_one_server()
        .into_iter()
        .chain(own_server_tests())
        .collect()
}

async fn present(cache: &Cache, keys: &[&str]) -> Vec<String> {
    let mut keys = Vec::from_iter(cache.get_all_async(keys).await.into_keys());
    keys.sort();
    keys
}

async fn a_removal_takes_the_tag_s_values_from_every_process(fleet: Fleet) {
    let (a, b) = fleet.pair().await;
    let admin = fleet.plain().connect().await.unwrap();
    let keys = ["both", "none", "other", "put"];
    for remover in [&a, &b, &admin] {
        load(&a, "both", "v #t #u #t").await;
        load(&b, "other", "v #u #{é} #").await;
        load(&b, "none", "v").await;
        put(&a, "put", "v #t").await;
        for cache in [&a, &b] {
            eventually("all are there", async || {
                present(cache, &keys).await == keys
            })
            .await;
            eventually_serves(cache, "put", Some("v #t")).await;
        }
        remover.remove_tagged_async("t").await.unwrap();
        for cache in [&a, &b, &fleet.cache().await] {
            if !std::ptr::eq(cache, remover) {
                eventually("it hears", async || present(cache, &keys).await.len() == 2).await;
            }
            assert_eq!(present(cache, &keys).await, ["none", "other"]);
        }
    }
    assert!(b.stats().bulk_removals >= 3);
    for tag in ["{é}", ""] {
        put(&a, "other", "v #{é} #").await;
        eventually_serves(&b, "other", Some("v #{é} #")).await;
        a.remove_tagged_async(tag).await.unwrap();
        eventually_serves(&b, "other", None).await;
    }
}

async fn a_value_has_only_its_latest_tags(fleet: Fleet) {
    let cache = fleet.cache().await;
    load(&cache, "k", "old #first").await;
    load(&cache, "k", "v #second").await;
    cache.remove_tagged_async("first").await.unwrap();
    assert_eq!(
        fleet.cache().await.get_async("k").await.unwrap(),
        "v #second"
    );
    cache.remove_tagged_async("second").await.unwrap();
    assert_eq!(cache.get_async("k").await, None);
}

async fn a_removal_overtakes_only_the_loads_that_have_the_tag(fleet: Fleet) {
    let (a, b) = fleet.pair().await;
    load(&a, "seed", "v #known").await;
    for (remover, tag) in [(&a, "known"), (&b, "known"), (&a, "new"), (&b, "newer")] {
        // Enough other tags that some share the removed one's log.
        let others = Vec::from_iter((0..50).map(|number| format!("{tag}{number}")));
        let keys = others.iter().map(String::as_str).chain([tag]);
        let found = a.get_all_with_async(keys.clone(), |keys| async {
            remover.remove_tagged_async(tag).await.unwrap();
            (keys.into_iter()).map(|key| (key.clone(), format!("v #all #{key}")))
        });
        assert_eq!(found.await.len(), 51);
        for cache in [&a, &fleet.cache().await] {
            let found = cache.get_all_async(keys.clone()).await;
            assert_eq!((found.len(), found.get(tag)), (50, None));
        }
        a.remove_tagged_async("all").await.unwrap();
    }
}

async fn a_load_just_after_a_removal_is_stored(fleet: Fleet) {
    let (a, b) = fleet.pair().await;
    for round in 0..20 {
        let key = round.to_string();
        [&a, &b][round % 2].remove_tagged_async("t").await.unwrap();
        load(&a, &key, "v #t").await;
        assert_eq!(a.stats().unshared_loads, 0);
    }
}

async fn waiters_do_not_get_the_value_of_an_overtaken_load(fleet: Fleet) {
    for (key, is_local) in [("1", true), ("2", false)] {
        let (a, b) = fleet.pair().await;
        let stalled = Stalled::on(&a, key).await;
        let remover = if is_local { &a } else { &b };
        remover.remove_tagged_async("t").await.unwrap();
        let waiters = [&a, &b].map(|cache| spawn_load(cache, key, "after #t"));
        tokio::join!(missed(&a, 2), missed(&b, 1));
        assert_eq!(stalled.end("before #t").await, "before #t");
        for waiter in waiters {
            assert_eq!(waiter.await.unwrap(), "after #t");
        }
    }
}

async fn a_caller_after_a_removal_does_not_wait_for_the_overtaken_refresh(fleet: Fleet) {
    let (a, b) = fleet.pair().await;
    put(&a, "k", "old #t").await;
    let stalled = Stalled::on(&a, "k").await;
    b.remove_tagged_async("t").await.unwrap();
    assert_eq!(look_up(&b, "k", "after #t").await, loaded("after #t"));
    stalled.end("before #t").await;
    eventually_serves(&a, "k", Some("after #t")).await;
}

async fn processes_that_miss_after_a_removal_load_once(fleet: Fleet) {
    let (a, b) = fleet.pair().await;
    put(&a, "k", "before #t").await;
    a.remove_tagged_async("t").await.unwrap();
    let stalled = Stalled::on(&a, "k").await;
    let end = async {
        // Its reply follows that of the waiter's read.
        assert_eq!(b.get_async("k").await, None);
        stalled.end("after #t").await
    };
    assert_eq!(
        tokio::join!(biased; load(&b, "k", "own"), end).0,
        "after #t"
    );
}

async fn values_from_before_tags_do_not_escape(fleet: Fleet) {
    let released = fleet.plain().connect().await.unwrap();
    let fewer_tags = fleet.plain().tags_of(|_, _| ["u"]).connect().await.unwrap();
    for (key, writer) in [("1", &released), ("2", &fewer_tags)] {
        put(writer, key, "before #t #u").await;
        put(writer, "untagged", "v").await;
        let cache = fleet.cache().await;
        cache.remove_tagged_async("t").await.unwrap();
        assert_eq!(present(&cache, &[key, "untagged"]).await, ["untagged"]);
        load(&cache, key, "after #t #u").await;
        eventually_serves(writer, key, Some("after #t #u")).await;
    }
}

async fn a_removal_reaches_every_app_version(fleet: Fleet) {
    let first = fleet.cache().await;
    let second = fleet.builder().app_version(2).connect().await.unwrap();
    load(&first, "k", "1 #t").await;
    load(&second, "k", "2 #t").await;
    eventually_serves(&first, "k", Some("1 #t")).await;
    second.remove_tagged_async("t").await.unwrap();
    assert_eq!(second.get_async("k").await, None);
    eventually_serves(&first, "k", None).await;
}

async fn bad_tags_are_named_and_nothing_is_stored(fleet: Fleet) {
    let (a, b) = fleet.pair().await;
    let many = |count: usize| String::from_iter((0..count).map(|tag| format!(" #{tag}")));
    let long = |len: usize| format!("#{}", "t".repeat(len));
    for value in [many(MAX_TAGS), long(MAX_TAG_LEN)] {
        put(&a, "k", &value).await;
        eventually_serves(&b, "k", Some(&value)).await;
    }
    let too_long = "a tag has 257 bytes, and the limit is 256";
    for (value, message) in [
        (many(MAX_TAGS + 1), "a value has more than 64 tags"),
        (long(MAX_TAG_LEN + 1), too_long),
    ] {
        put(&a, "k", "old").await;
        let error = a.put_async("k", value.clone()).await.unwrap_err();
        assert_eq!(
            (error.kind(), &*error.to_string()),
            (ErrorKind::TooLarge, message)
        );
        assert_eq!(a.get_async("k").await, None);

        put(&a, "k", "old").await;
        assert_eq!(load(&a, "k", &value).await, value);
        assert_eq!(a.stats().last_error.unwrap(), message);
        assert_eq!(a.get_async("k").await, None);
        eventually_serves(&b, "k", None).await;

        put(&fleet.plain().connect().await.unwrap(), "k", &value).await;
        assert_eq!(a.get_async("k").await, None);
    }
    assert_eq!(a.stats().tag_errors, 4);
    let error = a.remove_tagged_async(&long(MAX_TAG_LEN)).await.unwrap_err();
    assert_eq!(error.to_string(), too_long);
}

/// Deletes the keys whose names match, as an eviction does, and returns their number.
async fn evict(server: &Server, pattern: &str) -> usize {
    let script = "local names = redis.call('KEYS', ARGV[1])
        for _, name in ipairs(names) do redis.call('DEL', name) end return #names";
    server.ask(&["EVAL", script, "0", pattern]).await
}

async fn a_removal_holds_whichever_key_redis_loses() {
    let server = Server::start().await;
    let fleet = Fleet::at(server.url());
    let (a, b) = fleet.pair().await;
    for lost in ["*}tag:*", "*}log", "*}*", "*"] {
        for (is_before, is_recreated) in
            [(true, false), (false, false), (false, true), (true, true)]
        {
            server.run("FLUSHALL").await;
            put(&a, "stored", "before #t").await;
            let stalled = Stalled::on(&a, "loading").await;
            if is_before {
                assert!(evict(&server, lost).await > 0);
            }
            b.remove_tagged_async("t").await.unwrap();
            if !is_before {
                evict(&server, lost).await;
            }
            if is_recreated {
                load(&b, "other", "after #t").await;
            }
            stalled.end("before #t").await;
            for cache in [&a, &b] {
                assert!(
                    present(cache, &["stored", "loading"]).await.is_empty(),
                    "{lost}"
                );
            }
        }
    }
}

async fn a_log_that_has_gone_back_in_time_hides_no_removal() {
    let server = Server::start().await;
    let (a, b) = Fleet::at(server.url()).pair().await;
    let copy = async |from: &str, to: &str| {
        let script = "local log = redis.call('KEYS', '*{3}log')[1]
            redis.call('COPY', log .. ARGV[1], log .. ARGV[2], 'REPLACE')";
        server.ask::<()>(&["EVAL", script, "0", from, to]).await;
    };
    load(&a, "seed", "v #t").await;
    copy("", ".snapshot").await;
    b.remove_tagged_async("t").await.unwrap();
    let stalled = Stalled::on(&a, "k").await;
    copy(".snapshot", "").await;
    // It gets the number of the one from before the load.
    b.remove_tagged_async("t").await.unwrap();
    stalled.end("before #t").await;
    assert_eq!(b.get_async("k").await, None);
}

async fn a_lost_tag_is_a_miss_and_then_mends() {
    let server = Server::start().await;
    let (a, b) = Fleet::at(server.url()).pair().await;
    load(&a, "k", "first #t").await;
    eventually_serves(&b, "k", Some("first #t")).await;
    assert_eq!(evict(&server, "*}*").await, 17);
    for cache in [&a, &b] {
        eventually_serves(cache, "k", None).await;
    }
    load(&a, "k", "second #t").await;
    eventually_serves(&b, "k", Some("second #t")).await;
    a.remove_tagged_async("t").await.unwrap();
    eventually_serves(&b, "k", None).await;
}

async fn what_is_kept_of_removals_is_bounded() {
    let server = Server::start().await;
    let cache = Fleet::at(server.url()).cache().await;
    // A tag's log depends only on the low four bits of its bytes.
    let same_log = |number: u32| {
        let digits = format!("{number:08o}");
        String::from_iter(
            digits
                .bytes()
                .map(|digit| char::from((digit - b'0') * 16 + 1)),
        )
    };
    let stalled = Stalled::on(&cache, "forgotten").await;
    for numbers in [0..1, 1..600, 600..1200] {
        let tags = Vec::from_iter(numbers.map(same_log));
        let removals = join_all(tags.iter().map(|tag| cache.remove_tagged_async(tag))).await;
        assert!(removals.iter().all(Result::is_ok));
    }
    let script = "local fields = 0 for _, name in ipairs(redis.call('KEYS', '*}*')) do
        fields = fields + redis.call('HLEN', name) assert(redis.call('TTL', name) > 0) end
        return fields";
    assert_eq!(
        server.ask::<usize>(&["EVAL", script, "0"]).await,
        16 * 2 + 2 + 2 * 512
    );

    stalled.end(&format!("v #{}", same_log(0))).await;
    let reader = Fleet::at(server.url()).cache().await;
    assert_eq!(reader.get_async("forgotten").await, None);
}

async fn a_removal_sends_the_same_for_any_number_of_values() {
    let server = Server::start().await;
    let cache = Fleet::at(server.url()).cache().await;
    let mut sent = Vec::new();
    for count in [1, 10, 1000] {
        let keys = (0..count).map(|number| number.to_string());
        let tagged = |keys: Vec<String>| async { keys.into_iter().map(|key| (key, "#t".into())) };
        cache.get_all_with_async(keys, tagged).await;
        assert_eq!(cache.stats().memory_len, count);
        server.run("CONFIG RESETSTAT").await;
        cache.remove_tagged_async("t").await.unwrap();
        let stats: String = server.ask(&["INFO", "commandstats"]).await;
        let mut calls = Vec::from_iter(stats.lines().map(|it| it.split(',').next().unwrap()));
        calls.retain(|line| line.starts_with("cmdstat_h") || line.starts_with("cmdstat_del"));
        calls.sort_unstable();
        assert!(!stats.contains("scan") && cache.stats().memory_len == 0);
        sent.push(calls.join(" "));
    }
    assert_eq!(sent[1], sent[2]);
}

async fn a_tag_outlives_its_values() {
    let server = Server::start().await;
    let cache = Fleet::at(server.url()).cache().await;
    let script = "return redis.call('TTL', redis.call('KEYS', '*}tag:t')[1])";
    let mut longest = 0;
    for seconds in [100, 1000, 10] {
        let ttl = std::time::Duration::from_secs(seconds);
        (cache
            .put_with_ttl_async(&seconds.to_string(), "#t".into(), ttl)
            .await)
            .unwrap();
        longest = seconds.max(longest);
        assert!((longest..=2 * longest).contains(&server.ask(&["EVAL", script, "0"]).await));
    }
    assert_eq!(present(&cache, &["100", "1000"]).await.len(), 2);
}

async fn a_tagged_hit_sends_and_allocates_nothing() {
    let server = Server::start().await;
    let relay = Relay::to(&server).await;
    let cache = untimed(FleetCache::<u64>::builder(relay.url(), "test", 10))
        .tags_of(|_, value| [format!("team:{value}"), "all".to_owned()])
        .refresh_after_of(|key, _| (key == "stale").then_some(ms(0)))
        .refresh_retry_after(LONG_TIME);
    let cache = cache.connect().await.unwrap();
    for key in ["fresh", "stale", "stale"] {
        cache.put_async("redis", 7).await.unwrap();
        let load = async { (cache.stats().loads < 2).then_some(7).ok_or(()) };
        cache.try_get_with_async(key, load).await.unwrap();
    }

    let round_trips = relay.round_trips();
    let allocations = allocation_counter::measure(|| {
        for key in ["fresh", "stale"] {
            assert_eq!(cache.get_async(key).now_or_never(), Some(Some(7)));
            let lookup = cache.lookup(key).reload_if(|&value| value == 0);
            let found = lookup.or_load_async(async { 0 }).now_or_never().unwrap();
            assert_eq!((found.value, found.is_stale), (7, key == "stale"));
        }
    });
    assert_eq!(allocations.count_total, 0);
    // Nor do tags that the process knows add to a Redis hit.
    assert_eq!(cache.get_async("redis").await, Some(7));
    assert_eq!(relay.round_trips(), round_trips + 1);
}

async fn a_removal_that_failed_or_was_dropped_is_repeated() {
    let server = Server::start().await;
    let relay = Relay::to(&server).await;
    let (a, b) = (
        Fleet::at(relay.url()).cache().await,
        Fleet::at(server.url()).cache().await,
    );
    load(&b, "dropped", "v #d").await;
    load(&b, "failed", "v #f").await;
    let stalled = Stalled::on(&b, "loading").await;
    relay.delay(ms(20));
    assert!(a.remove_tagged_async("d").now_or_never().is_none());
    assert_eq!(a.get_async("dropped").await, None);
    eventually_serves(&b, "dropped", None).await;

    relay.close();
    a.remove_tagged_async("f").await.unwrap_err();
    relay.open(&server);
    eventually("it is replayed", async || {
        assert_eq!(a.get_async("failed").await, None);
        b.get_async("failed").await.is_none()
    })
    .await;
    stalled.end("v #f").await;
    assert_eq!(b.get_async("loading").await, None);
}

async fn a_put_that_gets_no_token_removes_the_old_value() {
    let server = Server::with("maxmemory-policy noeviction").await;
    let relay = Relay::to(&server).await;
    let (a, b) = (
        Fleet::at(relay.url()).cache().await,
        Fleet::at(server.url()).cache().await,
    );
    for key in ["dropped", "refused"] {
        load(&b, key, "before").await;
    }
    relay.delay(ms(20));
    assert!(
        a.put_async("dropped", "v #t".into())
            .now_or_never()
            .is_none()
    );
    eventually_serves(&b, "dropped", None).await;

    server.run("CONFIG SET maxmemory 1").await;
    let error = a.put_async("refused", "v #u".into()).await.unwrap_err();
    assert!(
        error.kind() == ErrorKind::Refused && error.to_string().contains("OOM"),
        "{error}"
    );
    assert_eq!(a.get_async("refused").await, None);
    eventually_serves(&b, "refused", None).await;
}

async fn a_removal_in_an_outage_overtakes_loads_here() {
    let relay = Relay::closed().await;
    let cache = Fleet::at(relay.url()).builder().connect_lazy().unwrap();
    load(&cache, "stored", "before #t").await;
    let (overtaken, other) = (
        Stalled::on(&cache, "k").await,
        Stalled::on(&cache, "other").await,
    );
    cache.remove_tagged_async("t").await.unwrap_err();
    let waiter = spawn_load(&cache, "k", "after #t");
    missed(&cache, 4).await;
    overtaken.end("before #t").await;
    other.end("v #u").await;
    assert_eq!(waiter.await.unwrap(), "after #t");
    assert_eq!(
        present(&cache, &["k", "other", "stored"]).await,
        ["k", "other"]
    );
}

async fn tags_need_no_tracking() {
    let server = Server::start().await;
    let fleet = Fleet::at(server.url());
    let builder = fleet.builder().without_tracking().max_staleness(STALENESS);
    let (a, b) = (builder.connect().await.unwrap(), fleet.cache().await);
    load(&a, "stored", "before #t").await;
    let stalled = Stalled::on(&a, "loading").await;
    b.remove_tagged_async("t").await.unwrap();
    let removed = tokio::time::Instant::now();
    stalled.end("before #t").await;
    load(&a, "later", "after #t").await;
    tokio::time::sleep_until(removed + STALENESS).await;
    assert_eq!(
        present(&a, &["stored", "loading", "later"]).await,
        ["later"]
    );
}

async fn refresh_and_tags_work_under_the_first_release_s_acl() {
    let server = Server::start().await;
    let commands = "+client|tracking +role +time +select +eval +hmget +hget +hkeys +hset +hdel \
                    +pexpireat +del +scan +unlink";
    server
        .run(&format!(
            "ACL SETUSER app on >secret ~eldest:1:test:* {commands}"
        ))
        .await;
    let fleet = Fleet::at(server.url().replace("//", "//app:secret@"));
    let builder = fleet
        .builder()
        .refresh_retry_after(LONG_TIME)
        .max_value_len(20);
    let cache = builder.connect().await.unwrap();
    put(&cache, "failed", "old #t").await;
    assert_eq!(fail(&cache, "failed").await, Ok(stale("old #t")));
    load(&cache, "refreshed", "old #t").await;
    assert_eq!(
        look_up(&cache, "refreshed", "new #t").await,
        loaded("new #t")
    );
    load(&cache, "large", "far too long to be shared #t").await;
    let keys = ["failed", "large", "refreshed"];
    assert_eq!(present(&cache, &keys).await, keys);
    fleet.cache().await.remove_tagged_async("t").await.unwrap();
    eventually("all have gone", async || {
        present(&cache, &keys).await.is_empty()
    })
    .await;
    // The one is the value that was too large.
    assert_eq!(cache.stats().errors, 1);
}

async fn a_late_waiter_gets_no_value_whose_tags_were_refused() {
    let relay = Relay::closed().await;
    let cache = Fleet::at(relay.url()).builder().connect_lazy().unwrap();
    let refused = format!("before #t #{}", "t".repeat(MAX_TAG_LEN + 1));
    for (misses, is_removed, expected) in [(2, false, &*refused), (4, true, "after #t")] {
        let stalled = Stalled::on(&cache, "k").await;
        if is_removed {
            cache.remove_tagged_async("t").await.unwrap_err();
        }
        let waiter = spawn_load(&cache, "k", "after #t");
        missed(&cache, misses).await;
        assert_eq!(stalled.end(&refused).await, refused);
        assert_eq!(waiter.await.unwrap(), expected);
    }
}

/// Under a joint lease, callers join the load itself. Without tracking, no report voids it.
async fn a_late_waiter_is_spared_a_removal_that_only_the_log_shows() {
    let server = Server::start().await;
    let builder = || Fleet::at(server.url()).builder().max_value_len(5);
    let a = builder().without_tracking().connect().await.unwrap();
    let b = builder().connect().await.unwrap();
    load(&b, "k", "too large").await;
    let stalled = Stalled::on(&a, "k").await;
    b.remove_tagged_async("t").await.unwrap();
    let waiter = spawn_load(&a, "k", "after #t");
    missed(&a, 2).await;
    stalled.end("before #t").await;
    assert_eq!(waiter.await.unwrap(), "after #t");
}

async fn a_call_dropped_while_it_checks_tags_leaves_nothing_tracked() {
    let server = Server::start().await;
    let fleet = Fleet::at(server.url());
    put(&fleet.cache().await, "0", "v #t").await;
    let (checking, mut checks) = tokio::sync::mpsc::unbounded_channel();
    let builder = fleet.plain().tags_of(move |_, value| {
        let _ = checking.send(());
        tags_in(value)
    });
    let cache = builder.connect().await.unwrap();
    let keys = (0..100).map(|number| number.to_string());
    tokio::select! {
        biased;
        _ = checks.recv() => {}
        _ = cache.get_all_with_async(keys, |_| std::future::pending::<Vec<_>>()) => unreachable!(),
    }
    eventually("the absent keys are forgotten", async || {
        let stats: String = server.ask(&["INFO", "stats"]).await;
        let (_, rest) = stats.split_once("tracking_total_keys:").unwrap();
        rest.lines().next().unwrap().parse::<usize>().unwrap() < 30
    })
    .await;
}
