//! Work that a destructor has for the cache. If it runs inside a closure that holds the cache's
//! locks, the work waits for the unlock.

use super::LruCache;
use super::loading::Ticket;
use crate::panics::Panics;
use crate::shard::PinId;
use crate::store::Place;
use crate::sync::{AtomicBool, Mutex, Ordering::Relaxed};

pub(super) enum Chore {
    /// A load's future, or a `Refresh`, was dropped.
    Abandon(Ticket),
    Unpin(Place, PinId),
}

pub(super) struct Deferred {
    /// Whether there has ever been one. `Relaxed`: the thread that sets it is the one that must see it.
    any: AtomicBool,
    chores: Mutex<Vec<Chore>>,
}

impl Deferred {
    pub(super) fn new() -> Self {
        Self {
            any: AtomicBool::new(false),
            chores: Mutex::new(Vec::new()),
        }
    }
}

impl<K, V, S> LruCache<K, V, S> {
    pub(super) fn do_or_defer(&self, chore: Chore) {
        if self.store().is_running_under_lock() {
            self.shared.deferred.chores.lock().push(chore);
            self.shared.deferred.any.store(true, Relaxed);
        } else {
            self.do_chores([chore]);
        }
    }

    /// For a call that runs a closure under a lock, to hold until it has unlocked.
    pub(super) fn catch_up_on_drop(&self) -> impl Drop {
        struct Guard<'a, K, V, S>(&'a LruCache<K, V, S>);
        impl<K, V, S> Drop for Guard<'_, K, V, S> {
            fn drop(&mut self) {
                let deferred = &self.0.shared.deferred;
                if deferred.any.load(Relaxed) && !self.0.store().is_running_under_lock() {
                    let chores = std::mem::take(&mut *deferred.chores.lock());
                    self.0.do_chores(chores);
                }
            }
        }
        Guard(self)
    }

    /// For what a lookup does once it has unlocked. If it was `read`'s, a callback that comes next
    /// might wait for a load that the closure dropped.
    pub(super) fn catch_up(&self, panics: &mut Panics) {
        panics.attempt(|| drop(self.catch_up_on_drop()));
    }

    fn do_chores(&self, chores: impl IntoIterator<Item = Chore>) {
        let mut panics = Panics::default();
        // Every claim ends before an unpin can set off a listener that might wait for one.
        let mut unpinned = Vec::new();
        for chore in chores {
            match chore {
                Chore::Abandon(ticket) => self.abandon(ticket, &mut panics),
                Chore::Unpin(place, id) => unpinned.extend(self.unpin(place, id)),
            }
        }
        for mut written in unpinned {
            // Read only now, since most guards leave nothing to trim.
            written.now = panics.attempt(|| self.now()).unwrap_or(written.now);
            self.settle(written, &mut panics);
        }
        if !std::thread::panicking() {
            panics.finish(());
        }
    }
}
