//! Work that cannot be done where it arises, and waits until its thread is able.
//!
//! A destructor may have work for the cache inside a closure that holds the cache's locks: that waits
//! for the unlock. A listener may cause a removal when listeners are already nested too deeply for
//! the stack: that waits until the listener has returned.

use std::collections::VecDeque;

use super::LruCache;
use super::loading::LoadToken;
use crate::context;
use crate::panics::Panics;
use crate::removal::Removed;
use crate::shard::{KeyHash, PinId};
use crate::sync::{AtomicBool, Mutex, Ordering::Relaxed};
use crate::time::Nanos;

pub(super) enum DeferredOp<K, V> {
    /// A load's future, or a `Refresh`, was dropped. It may have a pause of its own.
    Abandon(LoadToken, Option<Nanos>),
    Unpin(KeyHash, PinId),
    Notify(Removed<K, V>),
}

pub(super) struct Deferred<K, V> {
    /// Whether there has ever been any. `Relaxed`: the thread that sets it is the one that must see it.
    any: AtomicBool,
    queues: Mutex<Vec<ThreadQueue<K, V>>>,
}

struct ThreadQueue<K, V> {
    thread: u64,
    /// Whether a frame of that thread is working through the notifications.
    is_notifying: bool,
    /// In the order of the variants. Every load ends before a listener runs that might wait for one.
    ops: VecDeque<DeferredOp<K, V>>,
}

impl<K, V> Deferred<K, V> {
    pub(super) fn new() -> Self {
        Self {
            any: AtomicBool::new(false),
            queues: Mutex::new(Vec::new()),
        }
    }

    /// Returns whether the caller is to `pop` this thread's notifications until there are none.
    pub(super) fn push(&self, op: DeferredOp<K, V>) -> bool {
        self.any.store(true, Relaxed);
        self.with_own_queue(|own| {
            let is_notification = matches!(op, DeferredOp::Notify(_));
            let position = match op {
                DeferredOp::Abandon(..) => 0,
                DeferredOp::Unpin(..) => own
                    .ops
                    .partition_point(|op| !matches!(op, DeferredOp::Notify(_))),
                DeferredOp::Notify(_) => own.ops.len(),
            };
            own.ops.insert(position, op);
            is_notification && !std::mem::replace(&mut own.is_notifying, true)
        })
    }

    /// This thread's next operation. Notifications go only to the caller that `push` chose.
    pub(super) fn pop(&self, is_notifying: bool) -> Option<DeferredOp<K, V>> {
        self.with_own_queue(|own| {
            own.is_notifying &= !(is_notifying && own.ops.is_empty());
            let is_wanted = is_notifying || !matches!(own.ops.front(), Some(DeferredOp::Notify(_)));
            is_wanted.then(|| own.ops.pop_front())?
        })
    }

    fn with_own_queue<R>(&self, change: impl FnOnce(&mut ThreadQueue<K, V>) -> R) -> R {
        let (thread, mut queues) = (context::thread(), self.queues.lock());
        let found = queues.iter().position(|queue| queue.thread == thread);
        let mut own = found.map_or_else(
            || ThreadQueue {
                thread,
                is_notifying: false,
                ops: VecDeque::new(),
            },
            |position| queues.swap_remove(position),
        );
        let result = change(&mut own);
        if own.is_notifying || !own.ops.is_empty() {
            queues.push(own);
        }
        result
    }
}

impl<K, V, S> LruCache<K, V, S> {
    /// For a destructor, which may be running under the cache's locks.
    pub(super) fn run_or_defer(&self, op: DeferredOp<K, V>) {
        if self.store().is_running_under_lock() {
            self.shared.deferred.push(op);
        } else {
            as_destructor(|panics| self.run_op(op, panics));
        }
    }

    /// For a call that has run a closure under a lock, once it has unlocked and before any callback.
    #[inline]
    pub(super) fn run_deferred(&self, panics: &mut Panics) {
        let deferred = &self.shared.deferred;
        if deferred.any.load(Relaxed) && !self.store().is_running_under_lock() {
            // Taken together, or each unpin's listener could run the next, and nest without end.
            for op in Vec::from_iter(std::iter::from_fn(|| deferred.pop(false))) {
                self.run_op(op, panics);
            }
        }
    }

    /// The same when this is dropped, for a closure whose panic is not caught.
    pub(super) fn run_deferred_on_drop(&self) -> impl Drop {
        struct Guard<'a, K, V, S>(&'a LruCache<K, V, S>);
        impl<K, V, S> Drop for Guard<'_, K, V, S> {
            fn drop(&mut self) {
                as_destructor(|panics| self.0.run_deferred(panics));
            }
        }
        Guard(self)
    }

    #[inline(never)]
    pub(super) fn run_op(&self, op: DeferredOp<K, V>, panics: &mut Panics) {
        match op {
            DeferredOp::Abandon(token, pause) => self.abandon(token, pause, panics),
            DeferredOp::Unpin(hash, id) => self.unpin(hash, id, panics),
            DeferredOp::Notify(removed) => self.notify_now(removed, panics),
        }
    }
}

/// Resumes `work`'s first panic, unless that would abort.
#[inline]
pub(super) fn as_destructor(work: impl FnOnce(&mut Panics)) {
    let mut panics = Panics::default();
    work(&mut panics);
    if !panics.is_empty() && !std::thread::panicking() {
        panics.finish(());
    }
}
