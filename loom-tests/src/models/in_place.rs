//! `update`, which changes a value and its size where they lie.

use crate::support::Preemptions::{Any, AtMost};
use crate::support::{Setup, explore, in_each_policy};

in_each_policy!(two_updates_lose_nothing);
fn two_updates_lose_nothing() {
    explore(AtMost(3), &["Some(3) Some(7)", "Some(7) Some(5)"], || {
        let rig = Setup::new(9).sized().holding(&[('a', 1)]);
        let (first, second) = rig.race(|rig| rig.add('a', 2), |rig| rig.add('a', 4));
        let end = rig.finish();
        assert_eq!((end.to_string().as_str(), end.stats.size), ("[a=7]", 7));
        format!("{first:?} {second:?}")
    });
}

in_each_policy!(an_update_against_a_get_and_a_read);
fn an_update_against_a_get_and_a_read() {
    explore(Any, &["1 1", "1 2", "2 2"], || {
        let rig = Setup::new(2).holding(&[('a', 1)]);
        let (_, (read, got)) = rig.race(
            |rig| rig.add('a', 1),
            |rig| (rig.read(&'a', |value| *value), rig.get(&'a')),
        );
        rig.finish();
        format!("{} {}", read.unwrap(), got.unwrap())
    });
}

in_each_policy!(an_update_against_a_reload);
fn an_update_against_a_reload() {
    let outcomes = [
        "[a=2]",
        "[a=2], a=10 Conflict by 2",
        "[a=11], a=1 Replaced by 10",
    ];
    explore(Any, &outcomes, || {
        let rig = Setup::new(2).holding(&[('a', 1)]);
        rig.race(
            |rig| (rig.lookup(&'a').reload_if(|&old| old == 1)).or_load(|| rig.make(10)),
            |rig| rig.add('a', 1),
        );
        rig.finish().to_string()
    });
}

in_each_policy!(a_growing_update_and_a_put_evict_once_for_one_excess);
fn a_growing_update_and_a_put_evict_once_for_one_excess() {
    explore(AtMost(3), &["1+0", "0+1"], || {
        let rig = Setup::new(10).sized().holding(&[('a', 1)]);
        rig.race(|rig| rig.add('a', 5), |rig| rig.put('x', 5));
        rig.finish().evictions_by_racer()
    });
}

in_each_policy!(a_get_against_an_update_and_the_hit_that_follows_it);
/// Under Frecency that hit lets readers at the new value with no lock, so it must publish it. It is a
/// `read`, because under loom a `get` begins with a fence that would publish the value anyway.
fn a_get_against_an_update_and_the_hit_that_follows_it() {
    explore(AtMost(3), &["Some(1)", "Some(2)"], || {
        let rig = Setup::new(2).holding(&[('a', 1)]);
        rig.get(&'a');
        let (_, got) = rig.race(
            |rig| (rig.add('a', 1), rig.read(&'a', |_| ())),
            |rig| rig.get(&'a'),
        );
        rig.finish();
        format!("{got:?}")
    });
}
