//! Calls that remove many entries, against calls that use them.

use crate::support::Preemptions::{Any, AtMost};
use crate::support::{Order, Setup, explore, in_each_order, in_each_policy};

in_each_order!(evict_all_against_a_put_and_a_hit);
fn evict_all_against_a_put_and_a_hit(order: Order) {
    // The newcomer may survive. An entry that was there at the start may not, even if hit since.
    explore(AtMost(3), &["", "b"], move || {
        let rig = Setup::new(3).order(order).holding(&[('a', 1), ('x', 2)]);
        rig.race(
            |rig| rig.evict_all(),
            |rig| (rig.put('b', 3), rig.get(&'x')),
        );
        rig.finish().keys()
    });
}

in_each_policy!(evict_all_chases_its_listener_while_another_thread_puts);
fn evict_all_chases_its_listener_while_another_thread_puts() {
    explore(AtMost(3), &["", "y"], || {
        let setup = Setup::new(3).listener(|rig, removal| {
            if removal.key == &'x' {
                rig.put('b', 3);
            }
        });
        let rig = setup.holding(&[('a', 1), ('x', 2)]);
        rig.race(|rig| rig.evict_all(), |rig| rig.put('y', 4));
        rig.finish().keys()
    });
}

in_each_order!(two_trims_evict_once_for_one_excess);
fn two_trims_evict_once_for_one_excess(order: Order) {
    explore(AtMost(3), &["1+0", "0+1"], move || {
        let rig = Setup::new(2).order(order).holding(&[('a', 1), ('x', 2)]);
        rig.race(|rig| rig.trim_to_size(1), |rig| rig.trim_to_size(1));
        let end = rig.finish();
        assert!(order != Order::Exact || end.keys() == "x", "{end}");
        end.evictions_by_racer()
    });
}

#[test]
fn two_threads_pop_the_eldest() {
    let outcomes = [
        "Some(('a', 1)) Some(('x', 2))",
        "Some(('x', 2)) Some(('a', 1))",
    ];
    explore(Any, &outcomes, || {
        let rig = Setup::new(3).holding(&[('a', 1), ('x', 2), ('b', 3)]);
        let (first, second) = rig.race(|rig| rig.pop_eldest(), |rig| rig.pop_eldest());
        rig.finish();
        format!("{first:?} {second:?}")
    });
}

in_each_policy!(retain_against_a_replacing_put);
/// A verdict on the old value must not remove the new one.
fn retain_against_a_replacing_put() {
    let outcomes = ["[a=2], a=1 Removed", "[a=2], a=1 Replaced by 2"];
    explore(Any, &outcomes, || {
        let rig = Setup::new(2).holding(&[('a', 1)]);
        rig.race(
            |rig| rig.retain(|_, &value| value != 1),
            |rig| rig.put('a', 2),
        );
        rig.finish().to_string()
    });
}
