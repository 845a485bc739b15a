//! Leaving a failing disk alone for a while.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use eldest::Clock;
use parking_lot::Mutex;

use super::clocks::Clocks;
use super::store::entry_at_fault;
use crate::error::Error;

/// One bad file or passing error should not cost the whole tier.
pub(super) const FAILURES_TO_TRIP: u32 = 3;
/// Long enough that few calls pay for a slow failure, short enough that a recovery is soon used.
pub(super) const PAUSE: Duration = Duration::from_secs(5);

/// Trips after failures in a row. It then admits one attempt per pause, until one succeeds.
///
/// It judges the disk, not an entry: the failures of one entry's files count once, and not at all
/// if the disk answered that the file is damaged or not ours to touch.
pub(super) struct Breaker {
    clock: Clocks,
    /// In a row. Changed under the lock of `state`, which calls on a sound disk so do not take.
    /// Relaxed: a call that sees an old count makes one attempt more or less.
    failures: AtomicU32,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// The entries whose files have failed in this run of failures, until it trips.
    entries: Vec<u64>,
    retry_at: Duration,
}

impl Breaker {
    pub(super) fn new(clock: Clocks) -> Self {
        Self {
            clock,
            failures: 0.into(),
            state: Mutex::default(),
        }
    }

    pub(super) fn is_tripped(&self) -> bool {
        self.failures.load(Relaxed) >= FAILURES_TO_TRIP
    }

    /// Whether `admit` would agree, for work whose success would not prove the disk sound.
    pub(super) fn is_due(&self) -> bool {
        !self.is_tripped() || self.clock.now() >= self.state.lock().retry_at
    }

    pub(super) fn admit(&self) -> bool {
        if !self.is_tripped() {
            return true;
        }
        let now = self.clock.now();
        let mut state = self.state.lock();
        let is_due = now >= state.retry_at;
        if is_due {
            state.retry_at = now.saturating_add(PAUSE);
        }
        is_due
    }

    /// Returns whether that ended a run of failures.
    pub(super) fn succeeded(&self) -> bool {
        let has_failed = self.failures.load(Relaxed) > 0;
        if has_failed {
            let mut state = self.state.lock();
            *state = State::default();
            self.failures.store(0, Relaxed);
        }
        has_failed
    }

    pub(super) fn failed(&self, error: &Error) {
        let now = self.clock.now();
        let mut state = self.state.lock();
        if let Some((entry, is_permanent)) = entry_at_fault(error) {
            if is_permanent {
                // It may have used up the retry, which it says nothing about.
                state.retry_at = Duration::ZERO;
                return;
            }
            if self.is_tripped() || state.entries.contains(&entry) {
                return;
            }
            state.entries.push(entry);
        }
        let failures = self.failures.load(Relaxed).saturating_add(1);
        self.failures.store(failures, Relaxed);
        // Only on tripping: removals are never refused, and must not put the retry off for ever.
        if failures == FAILURES_TO_TRIP {
            state.retry_at = now.saturating_add(PAUSE);
        }
    }
}
