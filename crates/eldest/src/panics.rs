//! Holds back a panic from user code until the call has finished trimming and notifying.

use std::any::Any;
use std::mem::needs_drop;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

/// The first panic of the current call, if any.
#[derive(Default)]
pub(crate) struct Panics(Option<Box<dyn Any + Send>>);

impl Panics {
    /// Runs user code. `None` means that it panicked.
    #[inline]
    pub(crate) fn attempt<R>(&mut self, user_code: impl FnOnce() -> R) -> Option<R> {
        match catch_unwind(AssertUnwindSafe(user_code)) {
            Ok(result) => Some(result),
            Err(panic) => {
                self.0.get_or_insert(panic);
                None
            }
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    /// Drops one key or value. One at a time, because two panics in one drop would abort.
    #[inline]
    pub(crate) fn discard<T>(&mut self, item: T) {
        if needs_drop::<T>() {
            self.attempt(|| drop(item));
        }
    }

    /// Ends the call with `result`, or with its first panic.
    #[inline]
    pub(crate) fn finish<R>(mut self, result: R) -> R {
        match self.0.take() {
            None => result,
            Some(panic) => {
                self.discard(result);
                resume_unwind(panic)
            }
        }
    }

    /// The same, for a result that is missing only if an attempt panicked.
    #[inline]
    pub(crate) fn finish_attempted<R>(self, result: Option<R>) -> R {
        self.finish(result)
            .expect("a result is missing only after a panic")
    }
}
