//! Pins, which take an entry out of the order that evictors are searching, and put it back.

use crate::support::Preemptions::AtMost;
use crate::support::{Setup, explore, in_each_policy};

in_each_policy!(a_pin_against_the_eviction_of_its_entry);
fn a_pin_against_the_eviction_of_its_entry() {
    let outcomes = ["Some(1): [a=1], x=2 Evicted", "None: [x=2], a=1 Evicted"];
    explore(AtMost(3), &outcomes, || {
        let rig = Setup::new(1).holding(&[('a', 1)]);
        let (guard, _) = rig.race(|rig| rig.pin(&'a'), |rig| rig.put('x', 2));
        format!("{:?}: {}", guard.as_deref(), rig.finish())
    });
}

in_each_policy!(a_pin_of_an_entry_that_has_no_room);
/// `x` may be in the cache for a moment, but pinning it too would leave the cache over its limit.
fn a_pin_of_an_entry_that_has_no_room() {
    explore(AtMost(3), &["[Some(1), None]", "[None, Some(2)]"], || {
        let rig = Setup::new(1).holding(&[('a', 1)]);
        let (guards, _) = rig.race(
            |rig| ['a', 'x'].map(|key| rig.pin(&key)),
            |rig| rig.put('x', 2),
        );
        assert_eq!(rig.finish().stats.size, 1);
        format!("{:?}", guards.each_ref().map(Option::as_deref))
    });
}

in_each_policy!(an_unpin_against_a_shrinking_resize);
fn an_unpin_against_a_shrinking_resize() {
    explore(AtMost(3), &["1+0", "0+1"], || {
        let rig = Setup::new(2).holding(&[('a', 1), ('x', 2)]);
        let [dropped, _kept] = ['a', 'x'].map(|key| rig.pin(&key));
        rig.race(|_| drop(dropped), |rig| rig.resize(1));
        rig.finish().evictions_by_racer()
    });
}

in_each_policy!(an_unpin_against_a_pinned_entry_that_grows);
fn an_unpin_against_a_pinned_entry_that_grows() {
    explore(AtMost(3), &["1+0", "0+1"], || {
        let rig = Setup::new(5).sized().holding(&[('a', 1), ('x', 2)]);
        let [dropped, _kept] = ['a', 'x'].map(|key| rig.pin(&key));
        rig.race(|_| drop(dropped), |rig| rig.add('x', 3));
        rig.finish().evictions_by_racer()
    });
}

in_each_policy!(two_unpins_evict_once_for_one_excess);
fn two_unpins_evict_once_for_one_excess() {
    explore(AtMost(2), &["1+0", "0+1"], || {
        let rig = Setup::new(2).holding(&[('a', 1), ('x', 2)]);
        let [first, second] = ['a', 'x'].map(|key| rig.pin(&key));
        rig.resize(1);
        rig.race(|_| drop(first), |rig| rig.atomically(|_| drop(second)));
        rig.finish().evictions_by_racer()
    });
}

in_each_policy!(an_unpin_against_a_pin_of_the_next_value);
fn an_unpin_against_a_pin_of_the_next_value() {
    explore(AtMost(3), &["[a=2], a=1 Replaced by 2"], || {
        let rig = Setup::new(2).holding(&[('a', 1)]);
        let old = rig.pin(&'a');
        let _new = rig.race(|_| drop(old), |rig| (rig.put('a', 2), rig.pin(&'a')));
        rig.trim_to_size(0);
        rig.finish().to_string()
    });
}
