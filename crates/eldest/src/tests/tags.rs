//! `tags_of` and `remove_tagged`, beside loads, refreshes and the limits on tags.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::mpsc;
use std::task::Poll;
use std::thread;

use super::support::{
    Hashing, builder, in_each_policy, keys, later, logged, panic_message, poll, seconds, sorted,
    started,
};
use super::work::steps;
use crate::tier::RemovedTags;
use crate::{Builder, Cause, MAX_TAG_LEN, MAX_TAGS, ManualClock, Source, TagError};

/// A value's tag is its tens.
fn tagged(max_size: u64) -> Builder<u64, u64, Hashing> {
    builder(max_size).tags_of(|_, value| [(value / 10).to_string()])
}

in_each_policy!(a_tag_follows_the_value_through_every_kind_of_write);
fn a_tag_follows_the_value_through_every_kind_of_write() {
    let (cache, log) = logged(tagged(100).create(|_, _| Some(71)));
    cache.extend([(1, 70), (2, 70), (3, 80), (4, 80), (5, 80)]);
    cache.put(1, 80);
    cache.update(&3, |value| *value = 73);
    cache.compute(4, |_| crate::Op::Put(74));
    cache.atomically(|entries| entries.put(5, 75));
    cache.get(&6);
    cache.get_with(7, || 77);
    cache.get_all_with([8], |_| [(8, 78)]);
    let pinned = cache.pin(&2).unwrap();
    (1..=8).for_each(|key| assert!(cache.get_if_present(&key).is_some()));
    log.take();

    assert_eq!(cache.remove_tagged("7"), 7);
    (2..=8).for_each(|key| assert_eq!(cache.get_if_present(&key), None));
    assert_eq!((keys(&cache), *pinned), (vec![1], 70));
    assert!(log.take().iter().all(|event| event.0 == Cause::Removed));
    assert_eq!(
        (cache.remove_tagged("7"), cache.stats().bulk_removals),
        (0, 7)
    );
    cache.validate();
}

in_each_policy!(a_load_is_void_only_if_its_value_has_the_removed_tag);
fn a_load_is_void_only_if_its_value_has_the_removed_tag() {
    let (cache, log) = logged(tagged(100));
    let mut void = started(cache.get_with_async(1, later(70)));
    let mut spared = started(cache.get_with_async(2, later(80)));
    cache.remove_tagged("7");
    let mut joined_since = started(cache.lookup(&1).or_load_async(async { 71 }));
    let mut shares = started(cache.lookup(&2).or_load_async(async { 81 }));

    assert_eq!((poll(&mut void), poll(&mut spared)), (70.into(), 80.into()));
    assert_eq!(log.take(), [(Cause::Conflict, 1, 70, None)]);
    let found = |found: crate::Found<u64>| (found.value, found.source);
    assert_eq!(
        poll(&mut joined_since).map(found),
        Poll::Ready((71, Source::Loader))
    );
    assert_eq!(
        poll(&mut shares).map(found),
        Poll::Ready((80, Source::Shared))
    );
    assert_eq!(sorted(cache.snapshot()), [(1, 71), (2, 80)]);
}

#[test]
fn a_waiter_is_spared_a_removed_tag_even_if_a_write_overtook_the_load_too() {
    let cache = tagged(100).build();
    let mut load = started(cache.get_with_async(1, later(70)));
    cache.remove_tagged("7");
    let mut waiter = started(cache.get_with_async(1, async { 71 }));
    cache.remove(&1);
    assert_eq!((poll(&mut load), poll(&mut waiter)), (70.into(), 71.into()));
}

#[test]
fn a_refresh_undoes_the_removal_of_neither_its_old_tag_nor_its_new_one() {
    for (tag, left) in [("7", None), ("8", Some(70)), ("9", Some(80))] {
        let (clock, (queue, refreshes)) = (ManualClock::new(), mpsc::channel());
        let cache = (tagged(100).clock(clock.clone()).refresh_after(seconds(1)))
            .refresher(move |refresh| queue.send(refresh).unwrap())
            .build();
        cache.put(1, 70);
        clock.advance(seconds(1));
        cache.get(&1);
        cache.remove_tagged(tag);
        refreshes.recv().unwrap().complete(80);
        assert_eq!(cache.peek(&1), left);
    }
}

#[test]
fn a_load_outlasts_the_removals_of_many_other_tags_but_memory_of_them_is_bounded() {
    for (distinct, is_stored) in [(1, true), (16_384, true), (16_385, false)] {
        let cache = tagged(100).shards(1).build();
        cache.get_with(1, || {
            (0..17_000).for_each(|n| _ = cache.remove_tagged(&format!("t{}", n % distinct)));
            70
        });
        assert_eq!(cache.contains_key(&1), is_stored, "{distinct}");
    }
}

#[test]
fn removed_tags_never_miss_a_removal() {
    let mut random = fastrand::Rng::with_seed(1);
    let (mut removed, mut latest) = (RemovedTags::new(8), [0; 20]);
    for number in 1..500 {
        let tag = random.usize(..20);
        removed.record(tag as u64, number);
        removed.record(tag as u64, number / 2);
        latest[tag] = number;
        assert!(removed.iter().len() <= 8 && removed.latest() == number);
        let (tag, since) = (random.usize(..20), random.u64(..=number));
        let is_removed = removed.is_removed_since(&[tag as u64], since);
        assert_eq!(is_removed, latest[tag] > since || removed.floor() > since);
        assert!(!removed.is_removed_since(&[], since));
    }
}

in_each_policy!(a_value_whose_tags_pass_a_limit_is_not_kept_and_neither_is_the_old_one);
fn a_value_whose_tags_pass_a_limit_is_not_kept_and_neither_is_the_old_one() {
    let cache = builder(2)
        .tags_of(|_, &value| {
            let (count, len) = match value {
                0 => (MAX_TAGS, MAX_TAG_LEN),
                1 => (usize::MAX, 1),
                _ => (1, MAX_TAG_LEN + 1),
            };
            (0..count).map(move |tag| format!("{tag:0len$}"))
        })
        .build();
    let writes: [&dyn Fn(u64); 5] = [
        &|value| _ = cache.put(1, value),
        &|value| _ = cache.put_with_ttl(1, value, seconds(9)),
        &|value| _ = cache.update(&1, |old| *old = value),
        &|value| _ = cache.compute(1, |_| crate::Op::Put(value)),
        &|value| {
            assert_eq!(
                cache.lookup(&1).reload_if(|_| true).or_load(|| value).value,
                value
            )
        },
    ];
    for write in writes {
        for (value, error) in [(1, TagError::TooMany), (2, TagError::TooLong(257))] {
            cache.extend([(1, 0), (2, 0)]);
            write(value);
            assert_eq!(
                (keys(&cache), cache.last_tag_error()),
                (vec![2], Some(error))
            );
        }
    }
    assert_eq!(cache.stats().tag_errors, 10);
    assert_eq!(
        TagError::TooLong(257).to_string(),
        "a tag has 257 bytes, and the limit is 256"
    );
    assert_eq!(cache.remove_tagged(&"0".repeat(MAX_TAG_LEN)), 1);
    cache.validate();
}

#[test]
fn an_update_whose_tags_of_panics_takes_the_entry_out() {
    let cache = builder(9)
        .tags_of(|_, value| [(9 / value).to_string()])
        .build();
    cache.put(1, 1);
    panic_message(|| cache.update(&1, |value| *value = 0));
    assert!(cache.is_empty());
}

#[cfg(feature = "serde")]
#[test]
fn entries_saved_without_tags_get_them_when_restored() {
    let before = builder(100).time_to_live(seconds(99)).build();
    before.extend([(1, 70), (2, 80), (3, 0)]);
    let tags_of = |_: &_, &value: &u64| {
        [if value == 0 {
            "x".repeat(999)
        } else {
            value.to_string()
        }]
    };
    let after = builder(100).tags_of(tags_of).build();
    after.restore(before.save());
    assert_eq!((after.remove_tagged("70"), keys(&after)), (1, vec![2]));
}

in_each_policy!(tags_survive_growing_shrinking_and_resharding);
fn tags_survive_growing_shrinking_and_resharding() {
    let cache = tagged(2_000).shards(64).build();
    for (size, round) in [2_000, 20, 2_000, 300].into_iter().zip(0..) {
        cache.resize(size);
        cache.extend((0..3_000).map(|key| (key + round * 3_000, key % 4 * 10)));
        let expected = cache
            .snapshot()
            .iter()
            .filter(|entry| entry.1 / 10 == round)
            .count();
        assert_eq!(cache.remove_tagged(&round.to_string()), expected);
        assert!(expected > 0 && cache.iter().all(|(_, value)| value / 10 != round));
        cache.validate();
    }
}

#[test]
fn a_removal_looks_at_no_entry_without_the_tag() {
    let [few, many] = [1_000, 50_000].map(|len| {
        let cache = tagged(len).build();
        cache.extend((0..len).map(|key| (key, if key < 100 { 70 } else { key * 100 })));
        steps(|| assert_eq!(cache.remove_tagged("7"), 100))
    });
    assert!(many <= few + 100, "{few} and {many}");
}

in_each_policy!(nothing_older_than_a_finished_removal_is_served_among_many_threads);
fn nothing_older_than_a_finished_removal_is_served_among_many_threads() {
    let cache = builder(6).tags_of(|key, _| [(key % 2).to_string()]).build();
    let (source, removed, is_done) = (AtomicU64::new(0), AtomicU64::new(0), AtomicBool::new(false));
    thread::scope(|scope| {
        for seed in 0..8 {
            let (cache, source, removed, is_done) = (&cache, &source, &removed, &is_done);
            scope.spawn(move || {
                let mut random = fastrand::Rng::with_seed(seed);
                while !is_done.load(SeqCst) {
                    let (key, least) = (random.u64(..8), removed.load(SeqCst));
                    let value = cache.get_with(key, || {
                        let value = source.load(SeqCst);
                        thread::yield_now();
                        value
                    });
                    assert!(key % 2 == 1 || value >= least, "{value} after {least}");
                    thread::yield_now();
                }
            });
        }
        for version in 1..300 {
            source.store(version, SeqCst);
            cache.remove_tagged("0");
            removed.store(version, SeqCst);
            thread::yield_now();
        }
        is_done.store(true, SeqCst);
    });
    cache.validate();
}
