//! Where callers wait, blocking or async, for another caller's load.

use std::any::Any;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use crate::sync::{Condvar, Mutex};

/// A loader's error, with its type erased because each waiter may expect a different one.
pub(crate) type SharedError = Arc<dyn Any + Send + Sync>;

#[derive(Clone)]
pub(crate) enum Outcome<V> {
    Loaded(V),
    Failed(SharedError),
    /// The loader panicked, was dropped, or gave nothing for this key.
    Abandoned,
}

struct State<V> {
    outcome: Option<Outcome<V>>,
    wakers: Vec<Option<Waker>>,
    /// Places in `wakers` left by dropped futures, so that a stuck load does not collect them.
    vacant: Vec<usize>,
}

/// Its lock is never held together with another. Wakers are woken and dropped outside it.
pub(crate) struct Flight<V> {
    state: Mutex<State<V>>,
    landed: Condvar,
}

impl<V> Flight<V> {
    pub(crate) fn new() -> Arc<Self> {
        Arc::new(Self {
            state: Mutex::new(State {
                outcome: None,
                wakers: Vec::new(),
                vacant: Vec::new(),
            }),
            landed: Condvar::new(),
        })
    }

    /// Gives the outcome to every waiter, present and future. The caller wakes the async ones.
    pub(crate) fn land(&self, outcome: Outcome<V>) -> impl Iterator<Item = Waker> + use<V> {
        let mut state = self.state.lock();
        state.outcome = Some(outcome);
        let wakers = std::mem::take(&mut state.wakers);
        drop(state);
        self.landed.notify_all();
        wakers.into_iter().flatten()
    }
}

impl<V: Clone> Flight<V> {
    pub(crate) fn wait(&self) -> Outcome<V> {
        let mut state = self.state.lock();
        loop {
            if let Some(outcome) = &state.outcome {
                return outcome.clone();
            }
            state = self.landed.wait(state);
        }
    }

    pub(crate) fn wait_async(&self) -> Waiting<'_, V> {
        Waiting {
            flight: self,
            place: None,
        }
    }
}

pub(crate) struct Waiting<'a, V> {
    flight: &'a Flight<V>,
    /// Where this future's waker is in `State::wakers`.
    place: Option<usize>,
}

impl<V: Clone> Future for Waiting<'_, V> {
    type Output = Outcome<V>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Outcome<V>> {
        let mut waker = Some(context.waker().clone());
        let mut state = self.flight.state.lock();
        if let Some(outcome) = &state.outcome {
            return Poll::Ready(outcome.clone());
        }
        let place = *self.place.get_or_insert_with(|| {
            state.vacant.pop().unwrap_or_else(|| {
                state.wakers.push(None);
                state.wakers.len() - 1
            })
        });
        std::mem::swap(&mut state.wakers[place], &mut waker);
        Poll::Pending
    }
}

impl<V> Drop for Waiting<'_, V> {
    fn drop(&mut self) {
        let Some(place) = self.place else { return };
        let mut state = self.flight.state.lock();
        let waker = state.wakers.get_mut(place).and_then(Option::take);
        state.vacant.push(place);
        drop(state);
        drop(waker);
    }
}
