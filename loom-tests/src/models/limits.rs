//! `max_entries`, which is a second number to keep in step with the size, and a limit of zero.

use crate::support::Preemptions::AtMost;
use crate::support::{Setup, explore, in_each_policy};

fn with_room_for(entries: u64) -> Setup {
    let setup = Setup::new(99).sized();
    setup.with(|settings| settings.max_entries(entries).allow_zero())
}

in_each_policy!(two_puts_race_for_the_last_entry);
fn two_puts_race_for_the_last_entry() {
    explore(AtMost(3), &["1+0", "0+1"], || {
        let rig = with_room_for(1).empty();
        rig.race(|rig| rig.put('a', 1), |rig| rig.put('x', 2));
        rig.finish().evictions_by_racer()
    });
}

in_each_policy!(a_remove_makes_the_place_that_a_put_needs);
fn a_remove_makes_the_place_that_a_put_needs() {
    explore(
        AtMost(3),
        &["removed None: x", "removed Some(1): x"],
        || {
            let rig = with_room_for(1).holding(&[('a', 1)]);
            let (_, removed) = rig.race(|rig| rig.put('x', 2), |rig| rig.remove(&'a'));
            format!("removed {removed:?}: {}", rig.finish().keys())
        },
    );
}

in_each_policy!(a_weightless_put_against_a_resize);
/// The put adds nothing to the size, but it cannot leave its entry too many to the resizer.
fn a_weightless_put_against_a_resize() {
    explore(AtMost(2), &["1+0", "0+1"], || {
        let rig = with_room_for(1).holding(&[('a', 1)]);
        rig.race(|rig| rig.put('x', 0), |rig| rig.resize(50));
        rig.finish().evictions_by_racer()
    });
}

in_each_policy!(a_weightless_put_against_turning_the_cache_off);
fn a_weightless_put_against_turning_the_cache_off() {
    explore(AtMost(2), &["1+0", "0+1"], || {
        let rig = with_room_for(2).empty();
        rig.race(|rig| rig.put('x', 0), |rig| rig.resize(0));
        rig.finish().evictions_by_racer()
    });
}
