//! Saving and restoring through serde.

use serde_json::{Value, from_str, from_value, json, to_value};

use super::support::{builder, in_each_policy, keys, request, seconds, sorted};
use crate::{ManualClock, Policy, Saved, Stats};

/// Format version 1, which every later release must read. It was saved "in the future", so no time
/// has passed since.
const VERSION_1: &str = r#"{"version":1,"saved_at":18000000000000000000,"entries":[
    {"key":2,"value":20,"expires_in":5000000000,"idles_in":null,"refresh_in":null},
    {"key":1,"value":10,"expires_in":null,"idles_in":null,"refresh_in":null}]}"#;

#[test]
fn version_1_is_what_is_written_and_read() {
    let clock = ManualClock::new();
    let cache = builder(9).clock(clock.clone()).build();
    cache.restore(from_str(VERSION_1).unwrap());
    assert_eq!(cache.snapshot(), [(2, 20), (1, 10)]);

    let (mut written, expected) = (
        to_value(cache.save()).unwrap(),
        from_str::<Value>(VERSION_1).unwrap(),
    );
    written["saved_at"] = expected["saved_at"].clone();
    assert_eq!(written, expected);
    clock.advance(seconds(5));
    assert_eq!(keys(&cache), [1]);
    cache.validate();
}

#[test]
fn an_unknown_version_is_an_error_that_names_it() {
    let error = from_str::<Saved<u64, u64>>(&VERSION_1.replace("n\":1", "n\":2")).unwrap_err();
    assert!(error.to_string().contains("format version 2"), "{error}");
}

#[test]
fn a_smaller_cache_keeps_the_most_recent_and_its_own_newer_values() {
    let before = builder(100).build();
    before.extend((0..100).map(|key| (key, 0)));
    before.get(&7);
    let after = builder(3).shards(1).build();
    after.restore(before.save());
    assert_eq!(keys(&after), [98, 99, 7]);

    before.put(7, 1);
    before.restore(after.save());
    assert_eq!(before.peek(&7), Some(1));
}

in_each_policy!(downtime_counts_against_every_deadline);
fn downtime_counts_against_every_deadline() {
    let hours = |count: u64| seconds(count * 3600);
    let clock = ManualClock::new();
    let timed = || {
        builder(9)
            .time_to_idle(hours(10))
            .refresh_after(hours(1))
            .clock(clock.clone())
            .build()
    };
    let before = timed();
    before.put_with_ttl(1, 0, hours(1));
    before.put_with_ttl(2, 0, hours(3));
    before.extend([(3, 0), (4, 0)]);
    let mut saved = to_value(before.save()).unwrap();
    saved["saved_at"] = json!(saved["saved_at"].as_u64().unwrap() - hours(2).as_nanos() as u64);

    let after = timed();
    after.restore(from_value(saved).unwrap());
    assert_eq!(
        (sorted(keys(&after)), after.get_with(4, || 1)),
        (vec![2, 3, 4], 1)
    );
    clock.advance(hours(1));
    assert_eq!(sorted(keys(&after)), [3, 4]);
    clock.advance(hours(7));
    assert_eq!(keys(&after), [4]);
}

#[test]
fn a_smaller_cache_keeps_what_was_hot_whatever_the_policies() {
    let policies = [Policy::Lru, Policy::Frecency];
    for (from, to) in policies
        .into_iter()
        .flat_map(|from| policies.map(|to| (from, to)))
    {
        let before = builder(4000).policy(from).build();
        for round in 1..=4 {
            let cold = round * 10_000..round * 10_000 + 1500;
            cold.chain(0..500).for_each(|key| request(&before, key));
        }
        let _pinned = before.pin(&0);
        let [whole, smaller] = [4000, 1000].map(|size| builder(size).policy(to).build());
        whole.restore(before.save());
        assert_eq!(sorted(&whole), sorted(&before), "{from:?} to {to:?}");
        smaller.restore(before.save());
        let hot = (0..500).filter(|key| smaller.contains_key(key)).count();
        assert!(
            hot >= 490 && smaller.len() == 1000,
            "{hot} from {from:?} to {to:?}"
        );
        smaller.validate();
    }
}

#[test]
fn stats_serialise_by_name() {
    let cache = builder(9).build();
    cache.get_with(1, || 1);
    let written = to_value(cache.stats()).unwrap();
    assert_eq!(
        (&written["loads"], &written["max_size"]),
        (&json!(1), &json!(9))
    );
    assert_eq!(from_value::<Stats>(written).unwrap(), cache.stats());
}
