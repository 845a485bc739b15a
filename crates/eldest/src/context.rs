//! What the current thread is in the middle of, so that a call which would wait for its own thread
//! panics instead of hanging.

use std::cell::{Cell, RefCell};

use crate::sync::{per_thread, unique_number};

per_thread! {
    static THREAD: Cell<u64> = Cell::new(0);
    static LOADS_BEGUN: Cell<u64> = Cell::new(0);
    /// The number of `Activity::Locking` in `ACTIVITIES`: all that an ordinary call has to read.
    static LOCKING: Cell<usize> = Cell::new(0);
    static ACTIVITIES: RefCell<Vec<Activity>> = RefCell::new(Vec::new());
}

/// A number for this thread, never zero and never reused.
pub(crate) fn thread() -> u64 {
    THREAD.with(|number| {
        if number.get() == 0 {
            number.set(unique_number());
        }
        number.get()
    })
}

/// Names one run of a loader, without a write that other threads would see.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct LoadId {
    thread: u64,
    sequence: u64,
}

impl LoadId {
    pub(crate) fn next() -> Self {
        Self {
            thread: thread(),
            sequence: LOADS_BEGUN.with(|count| count.replace(count.get() + 1)),
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Activity {
    /// Running a user's closure under locks of the cache at this address.
    Locking(usize),
    /// Running or polling this loader.
    Loading(LoadId),
}

// `ACTIVITIES` is gone while a thread's destructors run. Calls made from those go unchecked.
impl Activity {
    pub(crate) fn run<R>(self, work: impl FnOnce() -> R) -> R {
        struct Leave(usize);
        impl Drop for Leave {
            fn drop(&mut self) {
                LOCKING.with(|depth| depth.set(depth.get() - self.0));
                let _ = ACTIVITIES.try_with(|stack| stack.borrow_mut().pop());
            }
        }

        let locking = usize::from(matches!(self, Self::Locking(_)));
        let _ = ACTIVITIES.try_with(|stack| stack.borrow_mut().push(self));
        LOCKING.with(|depth| depth.set(depth.get() + locking));
        let _leave = Leave(locking);
        work()
    }

    pub(crate) fn is_running(self) -> bool {
        ACTIVITIES
            .try_with(|stack| stack.borrow().contains(&self))
            .unwrap_or(false)
    }
}

/// Panics if this thread is inside `atomically` or `compute` on the cache at address `cache`.
#[inline(always)]
pub(crate) fn refuse_reentry(cache: usize) {
    #[cold]
    fn check(cache: usize) {
        assert!(
            !Activity::Locking(cache).is_running(),
            "the cache was called from inside its own `atomically` or `compute`, which would \
             deadlock; use the closure's argument instead"
        );
    }
    if LOCKING.with(Cell::get) != 0 {
        check(cache);
    }
}
