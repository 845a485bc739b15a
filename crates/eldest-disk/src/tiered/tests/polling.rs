//! Driving futures by hand, with the cache's workers paused.

use std::pin::pin;
use std::task::{Context, Poll, Waker};

use crate::TieredCache;

/// Drops the future, unless it is borrowed.
pub(super) fn poll_once<T>(future: impl Future<Output = T>) -> Option<T> {
    match pin!(future).poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(output) => Some(output),
        Poll::Pending => None,
    }
}

#[track_caller]
pub(super) fn finish<T>(cache: &TieredCache, future: impl Future<Output = T>) -> T {
    let mut future = pin!(future);
    for _ in 0..10 {
        if let Some(output) = poll_once(&mut future) {
            return output;
        }
        cache.workers.finish();
    }
    panic!("it waits for something other than the workers");
}
