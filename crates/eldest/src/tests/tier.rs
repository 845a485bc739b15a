//! The steps that the tiers take a load through.

use std::sync::Arc;

use super::support::{Cache, Hashing, at_once, builder, in_each_policy, panic_message, seconds};
use crate::tier::{self, Begin, Caller, Freshness, Load, Request};
use crate::{ManualClock, Source};

fn request(cache: &Cache) -> Request<'_, u64, u64, Hashing> {
    Request::new(cache, 1, true, None)
}

#[track_caller]
fn lead(cache: &Cache) -> Load<u64, u64, Hashing> {
    match request(cache).begin(&Caller::new()) {
        Begin::Lead(load) => load,
        other => panic!("{other:?}"),
    }
}

#[test]
fn a_declined_value_answers_the_waiters_and_is_not_stored() {
    for agrees in [false, true] {
        let cache = builder(9).build();
        let (load, mut waiter) = (lead(&cache), request(&cache));
        let Begin::Wait(wait) = waiter.begin(&Caller::new()) else {
            panic!("it did not wait");
        };
        assert_eq!(
            load.commit_if(10, |present| present.is_none() && agrees),
            agrees
        );
        let found = waiter.accept::<()>(at_once(wait));
        assert_eq!(
            found,
            Some(Ok(Some(tier::found(10, Source::Shared, false))))
        );
        assert_eq!(cache.peek(&1), agrees.then_some(10));
    }
}

#[test]
fn whatever_voids_a_load_voids_a_watch_and_neither_is_asked_its_condition() {
    let writes: [fn(&Cache); 6] = [
        |cache| _ = cache.put(1, 11),
        |cache| cache.evict_all(),
        |cache| cache.retain_keys(|_| false),
        |cache| _ = cache.remove_tagged("10"),
        |cache| tier::write(cache, 1, None, || ()),
        |cache| tier::clear(cache, || ()),
    ];
    for write in writes {
        let cache = builder(9).tags_of(|_, value| [value.to_string()]).build();
        let loads = [Load::watch(&cache, 1), lead(&cache)];
        write(&cache);
        for load in loads {
            assert!(!load.commit_if(10, |_| unreachable!()));
        }
        assert_ne!(cache.peek(&1), Some(10));
    }
}

#[test]
fn a_watch_voids_no_load_and_cannot_fail_but_a_stored_load_voids_it() {
    let cache = builder(9).build();
    let (load, [first, second]) = (lead(&cache), [1, 1].map(|key| Load::watch(&cache, key)));
    assert!(first.commit_if(10, |_| true) && !load.is_overtaken());
    assert!(load.commit_if(11, |present| present == Some(&10)) && second.is_overtaken());
    drop(second);
    assert_eq!((cache.peek(&1), cache.stats().load_failures), (Some(11), 0));
    cache.validate();
}

in_each_policy!(a_pause_of_the_tiers_own_holds_however_the_refresh_ends);
fn a_pause_of_the_tiers_own_holds_however_the_refresh_ends() {
    type Ending = fn(Load<u64, u64, Hashing>);
    let endings: [Ending; 4] = [
        drop,
        Load::withdraw,
        |load| assert!(load.commit_if(10, |_| true)),
        |load| assert!(load.fail(Arc::new(())).unwrap().is_stale),
    ];
    for end in endings {
        let clock = ManualClock::new();
        let cache = builder(9)
            .refresh_after(seconds(0))
            .clock(clock.clone())
            .build();
        cache.put(1, 10);
        assert_eq!((tier::get_fresh(&cache, &1), cache.stats().hits), (None, 0));
        let mut load = lead(&cache);
        assert_eq!(load.old_value(), Some(&10));
        load.pause_refresh(seconds(2));
        end(load);
        clock.advance(seconds(1));
        let begun = request(&cache).begin(&Caller::new());
        assert!(matches!(begun, Begin::Hit(found) if found.is_stale));
        clock.advance(seconds(1));
        lead(&cache).withdraw();
    }
}

#[test]
fn a_tiers_loader_cannot_load_its_own_key() {
    let (cache, caller) = (builder(9).build(), Caller::new());
    let _load = request(&cache).begin(&caller);
    let again = || drop(request(&cache).begin(&Caller::new()));
    assert!(panic_message(|| caller.run(&cache, again)).contains("its own key"));
    let polled = || at_once(caller.run_async(&cache, async { again() }));
    assert!(panic_message(polled).contains("its own key"));
}

#[test]
fn each_moment_belongs_to_the_later_state() {
    let states = [1, 2, 4].map(|now| Freshness::at(now, 2, 4));
    assert_eq!(
        states,
        [Freshness::Fresh, Freshness::Stale, Freshness::Expired]
    );
    assert_eq!(Freshness::at(3, 9, 2), Freshness::Expired);
}
