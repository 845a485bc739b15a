//! `remove_tagged` against loads, their waiters, refreshes and puts.

use super::overtaken::{FRESH, STALE, Source, with_a_refresh_handed_off};
use crate::support::Preemptions::{Any, AtMost};
use crate::support::{Setup, explore, in_each_policy};

/// Every value has the tag `all`, and itself as another.
fn tagged() -> Setup {
    Setup::new(3).with(|settings| settings.tags_of(|_, value| ["all".into(), value.to_string()]))
}

in_each_policy!(a_load_against_remove_tagged);
fn a_load_against_remove_tagged() {
    let outcomes = [
        "got 10: [], a=10 Removed",
        "got 10: [], a=10 Conflict",
        "got 20: [], a=20 Removed",
        "got 20: [], a=20 Conflict",
        "got 20: [a=20]",
    ];
    explore(AtMost(4).or_under_frecency(3), &outcomes, || {
        let (cache, source) = (tagged().empty(), Source::new());
        let writer = source.clone();
        let (got, _) = cache.race(
            |cache| cache.get_with('a', || cache.make(source.read())),
            move |cache| {
                writer.update();
                cache.remove_tagged("all")
            },
        );
        format!("got {got}: {}", cache.finish())
    });
}

in_each_policy!(a_load_against_the_removal_of_another_tag);
fn a_load_against_the_removal_of_another_tag() {
    explore(AtMost(3), &["[a=1], x=2 Removed"], || {
        let cache = tagged().holding(&[('x', 2)]);
        cache.race(|cache| cache.load('a', 1), |cache| cache.remove_tagged("2"));
        cache.finish().to_string()
    });
}

in_each_policy!(a_caller_after_remove_tagged_never_shares_the_old_load);
fn a_caller_after_remove_tagged_never_shares_the_old_load() {
    explore(
        AtMost(3).or_under_frecency(2),
        &["stale load", "none"],
        || {
            let (cache, source) = (tagged().empty(), Source::new());
            let writer = source.clone();
            let (first, later) = cache.race(
                |cache| cache.get_with('a', || cache.make(source.read())),
                move |cache| {
                    writer.update();
                    cache.remove_tagged("all");
                    cache.load('a', FRESH + 1)
                },
            );
            let end = cache.finish();
            assert!(
                later >= FRESH && end.held == [('a', later)],
                "got {later}: {end}"
            );
            if first == STALE { "stale load" } else { "none" }
        },
    );
}

in_each_policy!(a_refresh_against_the_removal_of_its_old_tag);
fn a_refresh_against_the_removal_of_its_old_tag() {
    let outcomes = ["[a=2], a=1 Replaced by 2", "[], a=1 Removed, a=2 Conflict"];
    explore(Any.or_under_frecency(4), &outcomes, || {
        let (cache, refresh) = with_a_refresh_handed_off(tagged());
        cache.race(
            |cache| refresh.complete(cache.make(2)),
            |cache| cache.remove_tagged("1"),
        );
        cache.finish().to_string()
    });
}

in_each_policy!(two_removals_of_a_tag_against_a_put_without_it);
fn two_removals_of_a_tag_against_a_put_without_it() {
    let outcomes = [
        "0 removed: [x=2], x=1 Replaced by 2",
        "1 removed: [x=2], x=1 Removed",
    ];
    explore(AtMost(2), &outcomes, || {
        let cache = tagged().holding(&[('x', 1)]);
        let remove = |cache: &crate::support::CheckedCache| {
            let removed = cache.remove_tagged("1");
            assert_ne!(cache.peek(&'x'), Some(1));
            removed
        };
        let (first, second, _) = cache.race3(remove, remove, |cache| cache.put('x', 2));
        format!("{} removed: {}", first + second, cache.finish())
    });
}
