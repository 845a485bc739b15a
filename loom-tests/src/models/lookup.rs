//! `reload_if`, which judges a value between two holds of the lock, and absences.

use eldest::Found;

use crate::support::Preemptions::{Any, AtMost};
use crate::support::{Rig, Setup, Value, explore, in_each_policy};

/// Wants `a` to be `least` or more, and can load `value`.
fn at_least(rig: &Rig, least: Value, value: Value) -> String {
    let lookup = rig.lookup(&'a').reload_if(|&old| old < least);
    let Found { value, source, .. } = lookup.or_load(|| rig.make(value));
    format!("{value} from {source:?}")
}

in_each_policy!(two_callers_that_reject_a_value_reload_it_once);
fn two_callers_that_reject_a_value_reload_it_once() {
    let outcomes = [
        "2 from Loader, 2 from Cache",
        "2 from Loader, 2 from Shared",
        "3 from Cache, 3 from Loader",
        "3 from Shared, 3 from Loader",
    ];
    explore(AtMost(4), &outcomes, || {
        let rig = Setup::new(2).holding(&[('a', 1)]);
        let (first, second) = rig.race(|rig| at_least(rig, 2, 2), |rig| at_least(rig, 2, 3));
        assert_eq!(rig.finish().stats.loads, 1);
        format!("{first}, {second}")
    });
}

in_each_policy!(a_caller_rejects_the_load_that_it_waited_for);
fn a_caller_rejects_the_load_that_it_waited_for() {
    explore(
        AtMost(4),
        &["1: [a=2], a=1 Replaced by 2", "2: [a=2]"],
        || {
            let rig = Setup::new(2).empty();
            let (first, second) = rig.race(|rig| rig.load('a', 1), |rig| at_least(rig, 2, 2));
            assert_eq!(second, "2 from Loader");
            format!("{first}: {}", rig.finish())
        },
    );
}

in_each_policy!(others_keep_a_value_that_is_being_reloaded);
fn others_keep_a_value_that_is_being_reloaded() {
    explore(AtMost(4), &["1", "2"], || {
        let rig = Setup::new(2).holding(&[('a', 1)]);
        let (_, got) = rig.race(|rig| at_least(rig, 2, 2), |rig| rig.load('a', 3));
        assert_eq!(rig.finish().stats.shared_loads, 0);
        got.to_string()
    });
}

in_each_policy!(a_choosy_caller_against_a_put_of_a_worse_value);
fn a_choosy_caller_against_a_put_of_a_worse_value() {
    explore(Any, &["2 from Cache", "3 from Loader"], || {
        let rig = Setup::new(2).holding(&[('a', 2)]);
        let (got, _) = rig.race(|rig| at_least(rig, 2, 3), |rig| rig.put('a', 1));
        rig.finish();
        got
    });
}

in_each_policy!(a_caller_joins_a_claim_that_is_withdrawn);
/// The first caller claims the key, and only then sees the put's value, which will do for it.
fn a_caller_joins_a_claim_that_is_withdrawn() {
    let outcomes = [
        "2 from Cache",
        "3 from Loader",
        "9 from Cache",
        "9 from Shared",
    ];
    explore(AtMost(3), &outcomes, || {
        let rig = Setup::new(2).holding(&[('a', 1)]);
        let (first, (_, second)) = rig.race(
            |rig| at_least(rig, 2, 3),
            |rig| (rig.put('a', 2), at_least(rig, 9, 9)),
        );
        assert_eq!(
            (second.as_str(), rig.finish().held),
            ("9 from Loader", vec![('a', 9)])
        );
        first
    });
}

in_each_policy!(an_absence_against_a_put);
fn an_absence_against_a_put() {
    let outcomes = ["[a=2], a=1 Removed", "[a=2], a=1 Replaced by 2"];
    explore(Any, &outcomes, || {
        let rig = Setup::new(2).holding(&[('a', 1)]);
        rig.race(
            |rig| (rig.lookup(&'a').reload_if(|&old| old == 1)).or_load_optional(|| None),
            |rig| rig.put('a', 2),
        );
        rig.finish().to_string()
    });
}

in_each_policy!(an_absence_is_shared_but_not_cached);
fn an_absence_is_shared_but_not_cached() {
    explore(Any, &["1 loaded, 1 shared", "2 loaded, 0 shared"], || {
        let rig = Setup::new(2).empty();
        let (single, all) = rig.race(
            |rig| rig.lookup(&'a').or_load_optional(|| None),
            |rig| rig.get_all_with(['a'], |_| []),
        );
        assert!(single.is_none() && all.is_empty());
        let stats = rig.finish().stats;
        format!(
            "{} loaded, {} shared",
            stats.load_failures, stats.shared_loads
        )
    });
}
