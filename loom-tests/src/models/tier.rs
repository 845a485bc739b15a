//! The steps by which a tier keeps its memory in step with what lies below it.

use std::sync::Arc;

use eldest::tier::{self, Begin, Caller, Load, Request};
use loom::sync::Mutex;

use crate::support::Preemptions::{Any, AtMost};
use crate::support::{CheckedCache, Setup, Value, explore, in_each_policy};

/// The value of `a` in a lower tier.
#[derive(Clone)]
struct Below(Arc<Mutex<Option<Value>>>);

impl Below {
    fn holding(value: Option<Value>) -> Self {
        Self(Arc::new(Mutex::new(value)))
    }

    fn get(&self) -> Option<Value> {
        *self.0.lock().unwrap()
    }

    fn set(&self, value: Option<Value>) {
        *self.0.lock().unwrap() = value;
    }

    fn write(&self, cache: &CheckedCache, value: Option<Value>) {
        let made = value.map(|value| cache.make(value));
        tier::write(cache, 'a', made, || self.set(value));
    }

    /// Runs two calls, and returns what this is left with, which memory must not contradict.
    fn race(self, first: fn(&Self, &CheckedCache), second: fn(&Self, &CheckedCache)) -> String {
        let (cache, other) = (Setup::new(2).empty(), self.clone());
        cache.race(
            |cache| first(&self, cache),
            move |cache| second(&other, cache),
        );
        let end = cache.finish();
        assert!(
            end.held.iter().all(|held| Some(held.1) == self.get()),
            "{end}"
        );
        format!("{:?}", self.get())
    }

    fn copy_up(&self, cache: &CheckedCache) {
        let watch = Load::watch(cache, 'a');
        if let Some(value) = self.get() {
            watch.commit_if(cache.make(value), |present| present.is_none());
        }
    }

    fn load(&self, cache: &CheckedCache) {
        let mut request: Request<'_, _, _, _> = Request::new(cache, 'a', false, None);
        if let Begin::Lead(load) = request.begin(&Caller::new()) {
            load.commit_if(cache.make(7), |_| (self.set(Some(7)), true).1);
        }
    }
}

in_each_policy!(two_writes_reach_both_tiers_in_one_order);
fn two_writes_reach_both_tiers_in_one_order() {
    explore(Any.or_under_frecency(4), &["Some(1)", "Some(2)"], || {
        Below::holding(None).race(
            |below, cache| below.write(cache, Some(1)),
            |below, cache| below.write(cache, Some(2)),
        )
    });
}

in_each_policy!(a_copy_from_below_against_a_removal);
fn a_copy_from_below_against_a_removal() {
    explore(Any.or_under_frecency(4), &["None"], || {
        Below::holding(Some(1)).race(Below::copy_up, |below, cache| below.write(cache, None))
    });
}

in_each_policy!(a_copy_from_below_against_clear);
fn a_copy_from_below_against_clear() {
    explore(AtMost(3), &["None"], || {
        let clear = |below: &Below, cache: &CheckedCache| tier::clear(cache, || below.set(None));
        Below::holding(Some(1)).race(Below::copy_up, clear)
    });
}

in_each_policy!(a_copy_from_below_against_a_load_that_replaces_it);
fn a_copy_from_below_against_a_load_that_replaces_it() {
    explore(
        AtMost(4).or_under_frecency(3),
        &["Some(1)", "Some(7)"],
        || Below::holding(Some(1)).race(Below::copy_up, Below::load),
    );
}

in_each_policy!(a_load_against_a_write_of_both_tiers);
fn a_load_against_a_write_of_both_tiers() {
    explore(AtMost(4).or_under_frecency(3), &["Some(2)"], || {
        Below::holding(None).race(Below::load, |below, cache| below.write(cache, Some(2)))
    });
}
