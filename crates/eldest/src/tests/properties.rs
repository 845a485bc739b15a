//! Random scripts, run on the cache and on the reference side by side.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::RngSeed;
use proptest::{option, prop_oneof};

use super::reference::Reference;
use super::script::{Call, Lookup, Setup, Subject};
use super::support::{Event, Hashing, sorted};
use crate::Recency::{Adaptive, Insertion, Relaxed, Strict};
use crate::{Cause, Op};

const SIZES: std::ops::Range<u64> = 0..60;

/// Often one of a few, so that calls meet on a key.
fn key() -> impl Strategy<Value = u64> + Clone {
    prop_oneof![0..4_u64, 0..40_u64]
}

/// Its last two digits are its size: mostly small, sometimes zero or above any limit.
fn value() -> impl Strategy<Value = u64> + Clone {
    let size = prop_oneof![12 => 0..6_u64, 1 => 0..100_u64];
    (1..10_000_u64, size).prop_map(|(id, size)| id * 100 + size)
}

fn plain_call() -> impl Strategy<Value = Call> + Clone {
    prop_oneof![
        3 => key().prop_map(Call::get),
        6 => (key(), value()).prop_map(|(key, value)| Call::Put(key, value)),
        1 => key().prop_map(Call::Remove),
    ]
}

fn simple_call(timed: bool) -> BoxedStrategy<Call> {
    let op = prop_oneof![value().prop_map(Op::Put), Just(Op::Keep), Just(Op::Remove)];
    let sweep = prop_oneof![
        (0..60_u64).prop_map(Call::TrimToSize),
        SIZES.prop_map(Call::Resize),
        Just(Call::EvictAll),
        Just(Call::PopEldest),
        key().prop_map(Call::RemoveIfEqual),
        key().prop_map(Call::RetainKeysBut),
        Just(Call::Iter),
    ];
    let untimed = prop_oneof![
        20 => plain_call(),
        4 => (key(), value(), option::of(value()))
            .prop_map(|(key, value, racing)| Call::Get { key, create: Some(value), racing }),
        6 => prop_oneof![2 => sweep, 1 => (0..8_u64).prop_map(Call::RemoveTagged)],
        1 => key().prop_map(Call::Read),
        3 => (key(), value()).prop_map(|(key, value)| Call::Update(key, value)),
        3 => key().prop_map(Call::Pin),
        2 => (0..9_usize).prop_map(Call::Unpin),
        1 => prop_oneof![key().prop_map(Call::Peek), key().prop_map(Call::ExpiresIn)],
        2 => (key(), value()).prop_map(|(key, value)| Call::PutIfAbsent(key, value)),
        2 => (key(), value()).prop_map(|(key, value)| Call::GetWith(key, value)),
        2 => (key(), op).prop_map(|(key, op)| Call::Compute(key, op)),
    ];
    if !timed {
        return untimed.boxed();
    }
    let with_ttl =
        (key(), value(), 0..30_u64).prop_map(|(key, value, ttl)| Call::PutWithTtl(key, value, ttl));
    let set_ttl = (key(), 0..30_u64).prop_map(|(key, ttl)| Call::SetTtl(key, ttl));
    prop_oneof![16 => untimed, 4 => with_ttl, 1 => set_ttl].boxed()
}

fn call(timed: bool) -> impl Strategy<Value = Call> {
    let loaded = prop_oneof![3 => value().prop_map(|value| Ok(Some(value))), 1 => Just(Ok(None)), 1 => Just(Err(()))];
    let parts = (
        key(),
        option::of(value()),
        option::of(simple_call(timed)),
        loaded,
        any::<bool>(),
    );
    let lookup = parts.prop_map(|(key, at_least, meanwhile, loaded, is_async)| {
        let is_allowed = |call: &Call| !matches!(*call, Call::GetWith(own, _) if own == key);
        Call::Lookup(Lookup {
            key,
            at_least,
            meanwhile: meanwhile.filter(is_allowed).map(Box::new),
            loaded,
            is_async,
        })
    });
    prop_oneof![4 => simple_call(timed), 1 => lookup]
}

/// A call, and one for its first notification to make.
fn step(timed: bool) -> impl Strategy<Value = (Call, Option<Call>)> {
    prop_oneof![
        40 => (call(timed), option::weighted(0.3, call(timed))),
        2 => vec(plain_call(), 0..8).prop_map(|calls| (Call::Atomically(calls), None)),
        // Leaves the cache over its limit, or with more to pin than it has room for.
        1 => (0..4_u64, key()).prop_map(|(size, key)| (Call::Resize(size), Some(Call::Pin(key)))),
        3 => SIZES.prop_map(|size| (Call::Resize(size), None)),
        6 => (1..6_u64).prop_map(|time| (Call::Advance(time), None)),
    ]
}

fn setup(timed: bool) -> impl Strategy<Value = Setup> {
    let time = move || option::of(1..40_u64).prop_map(move |time| time.filter(|_| timed));
    let limits = (
        SIZES,
        option::weighted(0.3, 0..20_u64),
        any::<(bool, bool, bool)>(),
    );
    let layout = (
        select(&[1, 2, 8, 64][..]),
        select(&[Hashing::Spread, Hashing::Colliding][..]),
        option::weighted(0.6, select(&[Adaptive, Strict, Relaxed, Insertion][..])),
    );
    let times = (time(), time(), time(), time());
    (limits, layout, times).prop_map(|(limits, layout, times)| {
        let (max_size, max_entries, (sized, reject_oversized, annotated)) = limits;
        let (shards, hashing, recency) = layout;
        let (time_to_live, time_to_idle, refresh, pause) = times;
        Setup {
            max_size,
            max_entries,
            shards,
            hashing,
            recency,
            sized,
            annotated,
            reject_oversized,
            time_to_live,
            time_to_idle,
            refresh: refresh.map(|age| (age / 4, pause)),
        }
    })
}

/// Moves expiries, which the cache may report later than the reference does, to `expired`.
fn without_expiries(mut events: Vec<Event>, expired: &mut Vec<(u64, u64)>) -> Vec<Event> {
    let expiries = events.extract_if(.., |event| event.0 == Cause::Expired);
    expired.extend(expiries.map(|(_, key, value, _)| (key, value)));
    events
}

fn compare(setup: &Setup, steps: Vec<(Call, Option<Call>)>, timed: bool) {
    let (subject, mut reference) = (Subject::new(setup), Reference::new(setup));
    let (mut expired, mut expected_expired) = (Vec::new(), Vec::new());
    for (call, mut listener) in steps {
        // `evict_all` takes pinned entries in no particular order.
        let is_unordered =
            reference.has_guards() && listener.iter().chain([&call]).any(Call::evicts_all);
        listener.take_if(|_| is_unordered && call.evicts_all());
        let (returned, events) = subject.step(&call, listener.clone());
        let mut events = without_expiries(events, &mut expired);
        let (expected, expected_events) = reference.step(&call, listener, &events);
        let mut expected_events = without_expiries(expected_events, &mut expected_expired);
        if is_unordered {
            for events in [&mut events, &mut expected_events] {
                events.sort_by_key(|&(cause, key, old, _)| (key, old, cause as u8));
            }
        }
        assert_eq!((returned, events), (expected, expected_events), "{call:?}");
        let (entries, expected) = (subject.cache.snapshot(), reference.snapshot());
        match setup.recency {
            Some(_) => assert_eq!(entries, expected),
            None => assert_eq!(sorted(entries), sorted(expected)),
        }
        if !timed {
            assert_eq!(subject.cache.stats(), reference.full_stats());
        }
        subject.cache.validate();
    }
    subject.cache.remove_expired();
    assert_eq!(without_expiries(subject.take_events(), &mut expired), []);
    expired.sort_unstable();
    expected_expired.sort_unstable();
    assert_eq!(expired, expected_expired);
    assert_eq!(subject.cache.stats(), reference.full_stats());
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn the_cache_matches_the_reference(setup in setup(false), steps in vec(step(false), 0..200)) {
        compare(&setup, steps, false);
    }

    #[test]
    fn the_cache_matches_the_reference_as_entries_expire(setup in setup(true), steps in vec(step(true), 0..200)) {
        compare(&setup, steps, true);
    }
}
