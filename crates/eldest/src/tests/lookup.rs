//! `lookup`: sources, absences and `reload_if`.

use std::sync::Arc;
use std::task::Poll::{Pending, Ready};

use super::support::{
    Hashing, at_once, builder, builder_with, in_each_policy, later, logged, poll, seconds, started,
};
use crate::Source::{Cache, Loader, Shared};
use crate::{Cause, Found, ManualClock, Source};

fn found(value: u64, source: Source) -> Found<u64> {
    crate::tier::found(value, source, false)
}

in_each_policy!(a_borrowed_key_loads_and_then_hits);
fn a_borrowed_key_loads_and_then_hits() {
    let cache = builder_with::<Arc<str>, u64>(9, Hashing::Spread).build();
    assert_eq!(cache.lookup("a").or_try_load(|| Err(7)), Err(7.into()));
    assert_eq!(cache.lookup("a").or_load_optional(|| None), None);
    assert_eq!(cache.lookup("a").or_load(|| 1), found(1, Loader));
    assert_eq!(
        cache.lookup("a").or_load_optional(|| None),
        Some(found(1, Cache))
    );
    assert_eq!((cache.hit_count(), cache.miss_count()), (1, 3));
}

in_each_policy!(lookup_and_get_with_share_each_others_loads);
fn lookup_and_get_with_share_each_others_loads() {
    let cache = builder(9).build();
    let mut leader = started(cache.get_with_async(1, later(10)));
    let mut waiter = started(cache.lookup(&1).or_load_async(later(0)));
    assert_eq!(
        (poll(&mut leader), poll(&mut waiter)),
        (Ready(10), Ready(found(10, Shared)))
    );

    let mut leader = started(cache.lookup(&2).or_load_async(later(20)));
    let mut waiter = started(cache.get_with_async(2, later(0)));
    assert_eq!(
        (poll(&mut leader), poll(&mut waiter)),
        (Ready(found(20, Loader)), Ready(20))
    );
}

in_each_policy!(an_absence_is_shared_with_those_who_can_take_it_and_is_not_cached);
fn an_absence_is_shared_with_those_who_can_take_it_and_is_not_cached() {
    let cache = builder(9).build();
    let optional = |value| started(cache.lookup(&1).or_load_optional_async(later(value)));
    let (mut leader, mut waiter) = (optional(None), optional(Some(0)));
    let mut needs_a_value = started(cache.get_with_async(1, async { 5 }));
    assert_eq!([poll(&mut leader), poll(&mut waiter)], [Ready(None); 2]);
    assert!(cache.is_empty());
    assert_eq!(poll(&mut needs_a_value), Ready(5));
    cache.validate();
}

in_each_policy!(an_absence_removes_the_value_that_was_to_be_replaced);
fn an_absence_removes_the_value_that_was_to_be_replaced() {
    for (load_time, cause) in [(9, Cause::Removed), (10, Cause::Expired)] {
        let clock = ManualClock::new();
        let (cache, log) = logged(builder(9).time_to_live(seconds(10)).clock(clock.clone()));
        cache.put(1, 10);
        let load = || (clock.advance(seconds(load_time)), None).1;
        assert_eq!(
            cache.lookup(&1).reload_if(|_| true).or_load_optional(load),
            None
        );
        assert_eq!((cache.len(), log.take()), (0, vec![(cause, 1, 10, None)]));
    }
}

in_each_policy!(a_rejected_value_is_a_miss_for_that_caller_only);
fn a_rejected_value_is_a_miss_for_that_caller_only() {
    let (cache, log) = logged(builder(9));
    cache.put(1, 10);
    let is_stale = |&value: &u64| {
        assert!(
            !cache.is_locked() && value == 10,
            "its own value was tested"
        );
        true
    };
    let failed = cache.lookup(&1).reload_if(is_stale).or_try_load(|| Err(()));
    assert_eq!((failed, cache.peek(&1)), (Err(().into()), Some(10)));

    let mut reloading = started(
        cache
            .lookup(&1)
            .reload_if(is_stale)
            .or_load_async(later(11)),
    );
    assert_eq!((cache.get(&1), cache.get_with(1, || 0)), (Some(10), 10));
    assert_eq!(poll(&mut reloading), Ready(found(11, Loader)));
    assert_eq!(log.take(), [(Cause::Replaced, 1, 10, Some(11))]);
    assert_eq!((cache.hit_count(), cache.miss_count()), (2, 2));
}

in_each_policy!(a_waiter_that_rejects_the_shared_value_loads_for_itself);
fn a_waiter_that_rejects_the_shared_value_loads_for_itself() {
    let cache = builder(9).build();
    cache.put(1, 1);
    let at_least = |least: u64| {
        let lookup = cache.lookup(&1).reload_if(move |&value| value < least);
        started(lookup.or_load_async(later(least)))
    };
    let (mut leader, mut content, mut demanding) = (at_least(3), at_least(2), at_least(4));
    assert_eq!(poll(&mut leader), Ready(found(3, Loader)));
    assert_eq!(poll(&mut content), Ready(found(3, Shared)));
    assert_eq!(poll(&mut demanding), Pending);
    assert_eq!(poll(&mut demanding), Ready(found(4, Loader)));
    assert_eq!((cache.miss_count(), cache.stats().shared_loads), (3, 1));
    cache.validate();
}

in_each_policy!(a_value_that_arrives_while_the_old_one_is_judged_is_judged_too);
fn a_value_that_arrives_while_the_old_one_is_judged_is_judged_too() {
    let writes: [fn(&super::support::Cache); 3] = [
        |cache| _ = cache.put(1, 2),
        |cache| _ = cache.update(&1, |value| *value = 2),
        |cache| _ = cache.lookup(&1).reload_if(|_| true).or_load(|| 2),
    ];
    for write in writes {
        for (least, expected) in [(2, found(2, Cache)), (3, found(9, Loader))] {
            let cache = builder(9).build();
            cache.put(1, 1);
            let lookup = cache.lookup(&1).reload_if(|&value| {
                if value == 1 {
                    write(&cache);
                }
                value < least
            });
            assert_eq!(at_once(lookup.or_load_async(async { 9 })), expected);
            cache.validate();
        }
    }
}

in_each_policy!(a_value_that_was_never_judged_is_never_returned);
fn a_value_that_was_never_judged_is_never_returned() {
    let cache = builder(9).build();
    cache.put(1, 5);
    let lookup = cache
        .lookup(&1)
        .reload_if(|&value| (cache.put(1, 0), value < 5).1);
    assert_eq!(lookup.or_load(|| 9), found(5, Cache));
}

#[test]
fn a_future_is_at_most_twice_its_loader_and_512_bytes() {
    async fn large<T>(output: T) -> T {
        let buffer = [0_u8; 1024];
        later(()).await;
        std::hint::black_box(&buffer);
        output
    }
    let cache = builder_with::<String, String>(9, Hashing::Spread).build();
    let (key, value) = (String::new, String::new);
    let lookup = || cache.lookup("").reload_if(String::is_empty);
    let sizes = [
        size_of_val(&cache.get_with_async(key(), large(value()))),
        size_of_val(&cache.try_get_with_async(key(), large(Err(())))),
        size_of_val(&lookup().or_load_async(large(value()))),
        size_of_val(&lookup().or_try_load_async(large(Err(())))),
        size_of_val(&lookup().or_load_optional_async(large(None))),
        size_of_val(&cache.get_all_with_async([key()], |_| large(Vec::new()))),
        size_of_val(&cache.try_get_all_with_async([key()], |_| large(Err::<Vec<_>, _>(())))),
    ];
    assert!(
        sizes.iter().all(|&size| size <= 2 * 1024 + 512),
        "{sizes:?}"
    );

    let sizes = [
        size_of_val(&cache.get_with_async(key(), async { value() })),
        size_of_val(&lookup().or_load_async(async { value() })),
        size_of_val(&cache.get_all_with_async([key()], |_| async { [] })),
        size_of_val(&cache.try_get_all_with_async([key()], |_| async { Err::<Vec<_>, _>(()) })),
    ];
    assert!(sizes.iter().all(|&size| size <= 512), "{sizes:?}");
}

#[test]
fn a_future_that_hits_lets_go_of_its_key_as_it_finishes() {
    let (cache, key) = (crate::LruCache::new(9), std::sync::Arc::new(1));
    cache.put(key.clone(), 1);
    let mut hit = Box::pin(cache.get_with_async(key.clone(), async { 2 }));
    assert!(super::support::poll(&mut hit).is_ready());
    assert_eq!(std::sync::Arc::strong_count(&key), 2);
}
