//! Random scripts, run on the cache and on the reference side by side.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::RngSeed;
use proptest::{option, prop_oneof};

use super::reference::Reference;
use super::script::{Call, Setup, Subject};
use super::support::{Event, Hashing};
use crate::{Cause, Op, Recency};

const KEYS: std::ops::Range<u64> = 0..40;
const SIZES: std::ops::Range<u64> = 1..60;

/// Its last two digits are its size: mostly small, sometimes zero or above any limit.
fn value() -> impl Strategy<Value = u64> + Clone {
    let size = prop_oneof![12 => 0..6_u64, 1 => 0..100_u64];
    (1..10_000_u64, size).prop_map(|(id, size)| id * 100 + size)
}

fn plain_call() -> impl Strategy<Value = Call> + Clone {
    prop_oneof![
        3 => KEYS.prop_map(Call::get),
        6 => (KEYS, value()).prop_map(|(key, value)| Call::Put(key, value)),
        1 => KEYS.prop_map(Call::Remove),
    ]
}

fn call(timed: bool) -> BoxedStrategy<Call> {
    let op = prop_oneof![value().prop_map(Op::Put), Just(Op::Keep), Just(Op::Remove)];
    let sweep = prop_oneof![
        (0..60_u64).prop_map(Call::TrimToSize),
        SIZES.prop_map(Call::Resize),
        Just(Call::EvictAll),
        Just(Call::PopEldest),
        KEYS.prop_map(Call::RemoveIfEqual),
    ];
    let untimed = prop_oneof![
        20 => plain_call(),
        4 => (KEYS, value(), option::of(value()))
            .prop_map(|(key, value, racing)| Call::Get { key, create: Some(value), racing }),
        3 => sweep,
        1 => KEYS.prop_map(Call::Peek),
        2 => (KEYS, value()).prop_map(|(key, value)| Call::PutIfAbsent(key, value)),
        2 => (KEYS, value()).prop_map(|(key, value)| Call::GetWith(key, value)),
        2 => (KEYS, op).prop_map(|(key, op)| Call::Compute(key, op)),
    ];
    if !timed {
        return untimed.boxed();
    }
    let with_ttl =
        (KEYS, value(), 0..30_u64).prop_map(|(key, value, ttl)| Call::PutWithTtl(key, value, ttl));
    prop_oneof![8 => untimed, 2 => with_ttl].boxed()
}

/// A call, and one for its first notification to make.
fn step(timed: bool) -> impl Strategy<Value = (Call, Option<Call>)> {
    prop_oneof![
        20 => (call(timed), option::weighted(0.3, call(timed))),
        1 => vec(plain_call(), 0..8).prop_map(|calls| (Call::Atomically(calls), None)),
        3 => (1..6_u64).prop_map(|time| (Call::Advance(time), None)),
    ]
}

fn setup(timed: bool) -> impl Strategy<Value = Setup> {
    let time = move || option::of(1..40_u64).prop_map(move |time| time.filter(|_| timed));
    let layout = (
        select(&[1, 2, 8, 64][..]),
        select(&[Hashing::Spread, Hashing::Colliding][..]),
    );
    let recency = select(
        &[
            Recency::Adaptive,
            Recency::Strict,
            Recency::Relaxed,
            Recency::Insertion,
        ][..],
    );
    (
        SIZES,
        layout,
        recency,
        any::<(bool, bool)>(),
        time(),
        time(),
    )
        .prop_map(
            |(
                max_size,
                (shards, hashing),
                recency,
                (sized, reject_oversized),
                time_to_live,
                time_to_idle,
            )| Setup {
                max_size,
                shards,
                hashing,
                recency,
                sized,
                reject_oversized,
                time_to_live,
                time_to_idle,
            },
        )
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
    for (call, listener) in steps {
        reference.listener = listener.clone();
        let expected = reference.run(&call);
        let expected_events = std::mem::take(&mut reference.events);
        let (returned, events) = subject.step(&call, listener);
        assert_eq!(returned, expected, "{call:?}");
        assert_eq!(
            without_expiries(events, &mut expired),
            without_expiries(expected_events, &mut expected_expired),
        );
        assert_eq!(subject.cache.snapshot(), reference.snapshot());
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
