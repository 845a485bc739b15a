//! The removals that the disk still owes: those that failed or were abandoned, and clears.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};

use eldest::tier::PendingRemovals;
use parking_lot::Mutex;

#[derive(Default)]
pub(super) struct Owed {
    state: Mutex<State>,
    /// Spares calls the lock while the disk is sound. Whoever sees it clear also sees the removals
    /// that cleared it.
    is_any: AtomicBool,
}

#[derive(Default)]
struct State {
    keys: PendingRemovals,
    /// Counts, not a flag, so that a clear satisfies only the requests made before it began.
    clears_requested: u64,
    clears_done: u64,
}

impl State {
    fn request_clear(&mut self) {
        self.clears_requested += 1;
        self.keys = PendingRemovals::default();
    }

    fn clear(&self) -> Option<u64> {
        (self.clears_requested > self.clears_done).then_some(self.clears_requested)
    }
}

impl Owed {
    pub(super) fn is_any(&self) -> bool {
        self.is_any.load(Acquire)
    }

    fn read<T: Default>(&self, read: impl FnOnce(&State) -> T) -> T {
        match self.is_any() {
            true => read(&self.state.lock()),
            false => T::default(),
        }
    }

    fn change(&self, change: impl FnOnce(&mut State)) {
        let mut state = self.state.lock();
        change(&mut state);
        let is_any = !state.keys.is_empty() || state.clear().is_some();
        self.is_any.store(is_any, Release);
    }

    /// Too many keys become one clear.
    pub(super) fn insert(&self, key: Arc<str>) {
        self.change(|state| {
            state.keys.insert(key);
            if state.keys.is_everything() {
                state.request_clear();
            }
        });
    }

    pub(super) fn remove(&self, key: &str) {
        if self.is_any() {
            self.change(|state| state.keys.remove(key));
        }
    }

    pub(super) fn has_key(&self, key: &str) -> bool {
        self.read(|state| state.keys.contains(key))
    }

    /// Whether the key's entry, if there is one, must not be served.
    pub(super) fn covers(&self, key: &str) -> bool {
        self.read(|state| state.clear().is_some() || state.keys.contains(key))
    }

    pub(super) fn key_count(&self) -> usize {
        self.read(|state| state.keys.len())
    }

    pub(super) fn keys(&self, limit: usize) -> Vec<Arc<str>> {
        self.read(|state| state.keys.keys().take(limit).cloned().collect())
    }

    pub(super) fn request_clear(&self) {
        self.change(State::request_clear);
    }

    /// The number to pass to `cleared`, if a clear is owed.
    pub(super) fn clear(&self) -> Option<u64> {
        self.read(State::clear)
    }

    pub(super) fn cleared(&self, number: u64) {
        self.change(|state| state.clears_done = number);
    }
}
