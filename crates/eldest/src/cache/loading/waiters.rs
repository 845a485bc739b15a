//! Where callers wait, blocking or async, for another caller's load.

use std::any::Any;
use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use crate::panics::Panics;
use crate::shard::InFlight;
use crate::sync::{Condvar, Mutex};
use crate::time::{NEVER, Nanos, system_now};

/// A value or an error with its type erased, because each waiter may expect a different error.
pub(super) type Erased = Arc<dyn Any + Send + Sync>;

/// How the load that a caller waited for ended.
#[derive(Debug)]
pub struct Outcome(pub(super) Ending);

#[derive(Clone, Debug)]
pub(super) enum Ending {
    Loaded(Erased),
    Failed(Erased),
    /// An optional or bulk loader found that the key has no value.
    Absent,
    /// The loader panicked, was dropped, never ran, is overdue, or gave a value that nobody may share.
    Abandoned,
}

struct State {
    ending: Option<Ending>,
    wakers: Vec<Option<Waker>>,
    /// Places in `wakers` left by dropped futures, so that a stuck load does not collect them.
    vacant: Vec<usize>,
}

/// Its lock is never held together with another. Wakers are woken and dropped outside it.
struct Waiters {
    state: Mutex<State>,
    completed: Condvar,
}

/// Gives an ending to a load's waiters, present and future. No lock may be held.
#[inline(never)]
pub(super) fn wake(
    all: impl IntoIterator<Item = Erased>,
    ending: impl FnOnce() -> Ending,
    panics: &mut Panics,
) {
    let ending = panics.attempt(ending).unwrap_or(Ending::Abandoned);
    for erased in all {
        let waiters: &Waiters = (erased.downcast_ref()).expect("only `Wait::on` sets them");
        let mut state = waiters.state.lock();
        state.ending = Some(ending.clone());
        let wakers = std::mem::take(&mut state.wakers);
        drop(state);
        waiters.completed.notify_all();
        for waker in wakers.into_iter().flatten() {
            panics.attempt(|| waker.wake());
        }
        panics.discard(erased);
    }
    panics.discard(ending);
}

/// One caller's wait for another's load. As a future it has no timer.
pub struct Wait {
    waiters: Arc<Waiters>,
    /// When the load is overdue, by the system's clock.
    deadline: Nanos,
    /// Where this future's waker is in `State::wakers`.
    place: Option<usize>,
}

impl Wait {
    /// `now` is by the cache's clock, and before the load is overdue.
    pub(super) fn on<K>(load: &mut InFlight<K>, now: Nanos) -> Self {
        let waiters = load.waiters.get_or_insert_with(|| {
            Arc::new(Waiters {
                state: Mutex::new(State {
                    ending: None,
                    wakers: Vec::new(),
                    vacant: Vec::new(),
                }),
                completed: Condvar::new(),
            })
        });
        Self {
            waiters: (Arc::clone(waiters).downcast()).expect("only `Wait::on` sets them"),
            deadline: match load.overdue_at {
                NEVER => NEVER,
                overdue_at => system_now().saturating_add(overdue_at - now),
            },
            place: None,
        }
    }

    /// Blocks until the load ends or is overdue.
    #[must_use]
    pub fn block(self) -> Outcome {
        let Waiters { state, completed } = &*self.waiters;
        let mut state = state.lock();
        loop {
            if let Some(ending) = &state.ending {
                return Outcome(ending.clone());
            }
            state = match self.deadline {
                NEVER => completed.wait(state),
                deadline => match deadline.saturating_sub(system_now()) {
                    0 => return Outcome(Ending::Abandoned),
                    left => completed.wait_for(state, Duration::from_nanos(left)),
                },
            };
        }
    }
}

impl fmt::Debug for Wait {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Wait").finish_non_exhaustive()
    }
}

impl Future for Wait {
    type Output = Outcome;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Outcome> {
        let mut waker = Some(context.waker().clone());
        let Self { waiters, place, .. } = self.get_mut();
        let mut state = waiters.state.lock();
        if let Some(ending) = &state.ending {
            return Poll::Ready(Outcome(ending.clone()));
        }
        let place = *place.get_or_insert_with(|| {
            state.vacant.pop().unwrap_or_else(|| {
                state.wakers.push(None);
                state.wakers.len() - 1
            })
        });
        std::mem::swap(&mut state.wakers[place], &mut waker);
        Poll::Pending
    }
}

impl Drop for Wait {
    fn drop(&mut self) {
        let Some(place) = self.place else { return };
        let mut state = self.waiters.state.lock();
        let waker = state.wakers.get_mut(place).and_then(Option::take);
        state.vacant.push(place);
        drop(state);
        drop(waker);
    }
}
