//! Deadlines, in both tiers and across restarts.

use super::*;

const MINUTE: Duration = Duration::from_secs(60);

#[test]
fn a_promoted_entry_keeps_its_remaining_life() {
    let promotions: [fn(&TieredCache) -> Bytes; 3] = [
        |cache| cache.get("k").unwrap(),
        |cache| cache.get_with("k", || unreachable!()),
        |cache| cache.get_all_with(["k"], capitals)["k"].clone(),
    ];
    for promote in promotions {
        let env = TestEnv::default();
        env.open().put_with_ttl("k", "v", MINUTE).unwrap();
        env.advance(40);
        let cache = env.open_with(builder(LARGE_SIZE, LARGE_SIZE).time_to_live(10 * MINUTE));
        assert_eq!(promote(&cache), "v");
        env.advance(19);
        assert_eq!(cache.get("k").unwrap(), "v");
        assert_eq!(cache.stats().memory_hits, 1);
        env.advance(1);
        env.assert_both_tiers(&cache, "k", None);
        assert_eq!(
            cache.stats().disk_len,
            0,
            "an expired entry gives up its room"
        );
    }
}

#[test]
fn an_entry_that_expired_between_runs_is_loaded_again() {
    let env = TestEnv::default();
    env.open().put_with_ttl("k", "old", MINUTE).unwrap();
    env.advance(60);
    let cache = env.open();
    assert_eq!(cache.get_with("k", || "new".into()), "new");
    env.assert_both_tiers(&cache, "k", Some("new"));
}

#[test]
fn the_most_specific_time_to_live_wins() {
    let env = TestEnv::default();
    let seconds = |_: &str, value: &Bytes| str::from_utf8(value).unwrap().parse().ok();
    let options = builder(LARGE_SIZE, LARGE_SIZE)
        .time_to_live(MINUTE)
        .time_to_live_of(move |key, value| seconds(key, value).map(Duration::from_secs));
    let cache = env.open_with(options);
    cache.get_with("loaded", || "10".into());
    cache.put("put", "20").unwrap();
    cache.get_all_with(["30"], capitals);
    cache.put("fallback", "text").unwrap();
    cache.put_with_ttl("forever", "1", Duration::MAX).unwrap();

    let lives = [("loaded", 9), ("put", 9), ("30", 9), ("fallback", 29)];
    for (key, seconds_left) in lives {
        env.advance(seconds_left);
        assert!(cache.get(key).is_some(), "{key}");
        assert!(env.after_kill().get(key).is_some(), "{key}");
        env.advance(1);
        env.assert_both_tiers(&cache, key, None);
    }
    env.advance(500 * 365 * 86_400);
    env.assert_both_tiers(&cache, "forever", Some("1"));
}

#[test]
fn a_value_with_no_life_is_returned_but_not_kept() {
    let env = TestEnv::default();
    let cache = env.open_with(builder(LARGE_SIZE, LARGE_SIZE).time_to_live(Duration::ZERO));
    env.fs.take_log();
    assert_eq!(cache.get_with("k", || "v".into()), "v");
    assert_eq!(env.fs.take_log(), []);
    env.assert_both_tiers(&cache, "k", None);

    cache.put_with_ttl("k", "old", MINUTE).unwrap();
    cache.put("k", "new").unwrap();
    assert_eq!(cache.stats().disk_len, 0);
    env.assert_both_tiers(&cache, "k", None);
}

#[test]
fn an_entry_that_expires_while_it_is_read_or_written_is_a_miss() {
    let env = TestEnv::default();
    let cache = env.open();
    thread::scope(|scope| {
        let stall = env.stall(Op::Write, "k");
        scope.spawn(|| cache.put_with_ttl("k", "v", MINUTE).unwrap());
        stall.wait_until_reached();
        env.advance(60);
        assert_eq!(cache.get("k"), None);
    });
    cache.put_with_ttl("k", "v", MINUTE).unwrap();
    forget(&cache, "k");
    thread::scope(|scope| {
        let stall = env.stall(Op::Read, "k");
        scope.spawn(|| assert_eq!(cache.get("k"), None));
        stall.wait_until_reached();
        env.advance(60);
    });
}

#[test]
fn clearing_away_an_expired_entry_spares_its_successor() {
    let env = TestEnv::default();
    env.open().put_with_ttl("k", "old", MINUTE).unwrap();
    let cache = env.open();
    thread::scope(|scope| {
        let stall = env.stall(Op::Read, "k");
        env.advance(60);
        scope.spawn(|| cache.get("k"));
        stall.wait_until_reached();
        cache.put("k", "new").unwrap();
    });
    env.assert_both_tiers(&cache, "k", Some("new"));
}
