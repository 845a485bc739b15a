//! `atomically` and `compute`: no other call sees their middle.

use eldest::Op;

use crate::support::Preemptions::{Any, AtMost};
use crate::support::{Order, Rig, Setup, explore, in_each_order, in_each_policy};

/// Empties a cache that holds only `from`, and then fills it again.
fn move_entry(rig: &Rig, from: char, to: char) {
    rig.atomically(|entries| {
        if let Some(value) = entries.remove(&from) {
            entries.put(to, rig.make(value + 1));
        }
    });
}

in_each_policy!(readers_against_a_move_between_shards);
fn readers_against_a_move_between_shards() {
    let outcomes = ["[('a', 1)] 1", "[('x', 2)] 1"];
    explore(Any, &outcomes, || {
        let rig = Setup::new(2).holding(&[('a', 1)]);
        let (_, (snapshot, size)) = rig.race(
            |rig| move_entry(rig, 'a', 'x'),
            |rig| (rig.snapshot(), rig.size()),
        );
        rig.finish();
        format!("{snapshot:?} {size}")
    });
}

in_each_policy!(two_gets_against_a_move_between_shards);
fn two_gets_against_a_move_between_shards() {
    // Once `x` has gone, `a` must be there.
    let outcomes = ["Some(1) None", "Some(1) Some(2)", "None Some(2)"];
    explore(Any.or_under_frecency(4), &outcomes, || {
        let rig = Setup::new(2).holding(&[('x', 1)]);
        let (_, (old, new)) = rig.race(
            |rig| move_entry(rig, 'x', 'a'),
            |rig| (rig.get(&'x'), rig.get(&'a')),
        );
        rig.finish();
        format!("{old:?} {new:?}")
    });
}

in_each_policy!(two_sections_take_their_keys_in_opposite_orders);
fn two_sections_take_their_keys_in_opposite_orders() {
    let outcomes = ["[a=3], a=1 Removed, x=2 Removed", "[x=2], a=1 Removed"];
    explore(Any, &outcomes, || {
        let rig = Setup::new(2).holding(&[('a', 1)]);
        rig.race(
            |rig| move_entry(rig, 'a', 'x'),
            |rig| move_entry(rig, 'x', 'a'),
        );
        rig.finish().to_string()
    });
}

in_each_order!(a_section_against_a_put_at_the_limit);
fn a_section_against_a_put_at_the_limit(order: Order) {
    explore(AtMost(3), &["1+1", "2+0"], move || {
        let rig = Setup::new(2).order(order).holding(&[('a', 1), ('b', 2)]);
        let (size, _) = rig.race(
            |rig| {
                rig.atomically(|entries| {
                    entries.put('c', rig.make(3));
                    entries.size()
                })
            },
            |rig| rig.put('x', 4),
        );
        assert_eq!(size, 2, "a put in a section trims at once");
        rig.finish().evictions_by_racer()
    });
}

in_each_order!(a_section_against_a_resize);
fn a_section_against_a_resize(order: Order) {
    explore(AtMost(4), &["sizes 2 2", "sizes 1 1"], move || {
        let rig = Setup::new(2).order(order).holding(&[('a', 1)]);
        let (sizes, ()) = rig.race(
            |rig| {
                rig.atomically(|entries| {
                    [('x', 2), ('y', 3)].map(|(key, value)| {
                        entries.put(key, rig.make(value));
                        entries.size()
                    })
                })
            },
            |rig| rig.resize(1),
        );
        let keys = rig.finish().keys();
        assert!(order != Order::Exact || keys == "y", "{keys}");
        format!("sizes {} {}", sizes[0], sizes[1])
    });
}

/// The size dips inside the section, and the trim must not conclude from that that it is done.
#[test]
fn a_section_against_trim_to_size() {
    explore(Any, &["x", "b"], || {
        let rig = Setup::new(2).holding(&[('a', 1), ('x', 5)]);
        rig.race(|rig| rig.trim_to_size(1), |rig| move_entry(rig, 'a', 'b'));
        rig.finish().keys()
    });
}

in_each_policy!(two_computes_lose_no_update);
fn two_computes_lose_no_update() {
    explore(Any, &["Some(1) Some(2)", "Some(2) Some(1)"], || {
        let count = |rig: &Rig| rig.compute('a', |old| Op::Put(rig.make(old.map_or(1, |n| n + 1))));
        let rig = Setup::new(1).empty();
        let (first, second) = rig.race(count, count);
        assert_eq!(rig.finish().to_string(), "[a=2], a=1 Replaced by 2");
        format!("{first:?} {second:?}")
    });
}

in_each_policy!(peek_eldest_against_an_entry_that_keeps_moving);
/// The cache is never empty, though the entry may leave each shard just before the search comes.
fn peek_eldest_against_an_entry_that_keeps_moving() {
    explore(Any, &["a", "x"], || {
        let rig = Setup::new(2).holding(&[('x', 1)]);
        let moves = [('x', 'a'), ('a', 'x')].into_iter().cycle().take(5);
        let (peeked, ()) = rig.race(
            |rig| rig.peek_eldest(),
            |rig| moves.for_each(|(from, to)| move_entry(rig, from, to)),
        );
        rig.finish();
        peeked.expect("the search found nothing").0
    });
}
