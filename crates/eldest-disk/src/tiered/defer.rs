//! Keeping user code from running under the tier's locks, or while its thread has a load in flight.
//!
//! Three kinds could: the destructor of a value's owner, which runs wherever the last clone of its
//! `Bytes` goes, perhaps deep in the memory tier; a callback, such as the refresher; and a clock of
//! the user's. So a thread takes a [`DeferDrops`] before any lock. Until that ends, the values that
//! it drops and the callbacks wait in a list, and the user's clock can be made to stand still.

use std::cell::{Cell, RefCell};
use std::marker::PhantomData;
use std::mem::ManuallyDrop;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::time::Duration;

use bytes::Bytes;
use smallvec::SmallVec;

enum Work {
    Drop(Bytes),
    Call(Box<dyn FnOnce() + Send + Sync>),
}

/// A put or a read from disk seldom drops more values than this, and then allocates nothing for it.
type List = SmallVec<[Work; 3]>;

// None has a destructor, so a cache works from those of other thread-locals too.
thread_local! {
    static DEPTH: Cell<usize> = const { Cell::new(0) };
    static TIME: Cell<Option<Duration>> = const { Cell::new(None) };
    /// Empty, and without a buffer, whenever `DEPTH` is 0.
    static DEFERRED: RefCell<ManuallyDrop<List>> = const { RefCell::new(ManuallyDrop::new(List::new_const())) };
}

/// A guard, which nests. The end of the outermost does what was deferred.
pub(super) struct DeferDrops {
    outer_time: Option<Duration>,
    /// It belongs to its thread, so no future can keep one over an await.
    _not_send: PhantomData<*const ()>,
}

impl DeferDrops {
    /// For code that reads no clock under a lock.
    pub(super) fn new() -> Self {
        Self::at(TIME.get())
    }

    pub(super) fn at(time: Option<Duration>) -> Self {
        DEPTH.set(DEPTH.get() + 1);
        Self {
            outer_time: TIME.replace(time),
            _not_send: PhantomData,
        }
    }

    /// The time at which the user's clock stands, on this thread.
    pub(super) fn time() -> Option<Duration> {
        TIME.get()
    }

    /// Ends the guard, and leaves it to the caller when to do what was deferred.
    pub(super) fn end(self) -> Deferred {
        Deferred(DEFERRED.with_borrow_mut(|list| std::mem::take(&mut **list)))
    }
}

fn push(work: Work) {
    DEFERRED.with_borrow_mut(|deferred| deferred.push(work));
}

/// Runs a callback now, or at the end of this thread's guard if it has one.
pub(super) fn when_unlocked(call: impl FnOnce() + Send + Sync + 'static) {
    match DEPTH.get() {
        0 => call(),
        _ => push(Work::Call(Box::new(call))),
    }
}

impl Drop for DeferDrops {
    #[inline]
    fn drop(&mut self) {
        TIME.set(self.outer_time);
        match DEPTH.get() {
            1 if DEFERRED.with_borrow(|list| !list.is_empty()) => end_outermost(),
            depth => DEPTH.set(depth - 1),
        }
    }
}

fn end_outermost() {
    let mut first_panic = None;
    // Still counted, so that what a destructor drops joins this loop instead of nesting.
    while let Some(work) = DEFERRED.with_borrow_mut(|list| list.pop()) {
        let run = || match work {
            Work::Drop(bytes) => drop(bytes),
            Work::Call(call) => call(),
        };
        first_panic = first_panic.or(catch_unwind(AssertUnwindSafe(run)).err());
    }
    DEFERRED.with_borrow_mut(|list| list.shrink_to_fit());
    DEPTH.set(0);
    if let Some(panic) = first_panic.filter(|_| !std::thread::panicking()) {
        resume_unwind(panic);
    }
}

/// What a guard deferred. Dropping this does it, on any thread.
#[derive(Default)]
pub(super) struct Deferred(List);

impl Deferred {
    pub(super) fn append(&mut self, other: &mut Self) {
        self.0.append(&mut other.0);
    }
}

impl Drop for Deferred {
    fn drop(&mut self) {
        if !self.0.is_empty() {
            let _defer = DeferDrops::new();
            std::mem::take(&mut self.0).into_iter().for_each(push);
        }
    }
}

/// Bytes that may be dropped anywhere. `None` only once they have been taken out.
#[derive(Clone)]
pub(super) struct Value(Option<Bytes>);

impl Value {
    pub(super) fn new(bytes: Bytes) -> Self {
        Self(Some(bytes))
    }

    pub(super) fn as_bytes(&self) -> &Bytes {
        self.0.as_ref().expect("taken only when consumed")
    }

    /// For a caller that has no `DeferDrops`.
    pub(super) fn into_bytes(mut self) -> Bytes {
        self.0.take().unwrap_or_default()
    }
}

impl std::ops::Deref for Value {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        self.as_bytes()
    }
}

impl Drop for Value {
    fn drop(&mut self) {
        // Bytes with an owner are never unique.
        if let Some(bytes) = self.0.take().filter(|bytes| !bytes.is_unique()) {
            let _defer = (DEPTH.get() == 0).then(DeferDrops::new);
            push(Work::Drop(bytes));
        }
    }
}
