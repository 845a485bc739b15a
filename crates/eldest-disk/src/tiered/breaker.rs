//! Leaving a failing disk alone for a while.

use std::sync::Arc;
use std::time::Duration;

use eldest::Clock;
use parking_lot::Mutex;

/// One bad file or passing error should not cost the whole tier.
pub(super) const FAILURES_TO_TRIP: u32 = 3;
/// Long enough that few calls pay for a slow failure, short enough that a recovery is soon used.
pub(super) const PAUSE: Duration = Duration::from_secs(5);

/// Trips after failures in a row. It then admits one attempt per pause, until one succeeds.
pub(super) struct Breaker {
    clock: Arc<dyn Clock>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    failures: u32,
    retry_at: Duration,
}

impl Breaker {
    pub(super) fn new(clock: Arc<dyn Clock>) -> Self {
        let state = Mutex::default();
        Self { clock, state }
    }

    pub(super) fn is_tripped(&self) -> bool {
        self.state.lock().failures >= FAILURES_TO_TRIP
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

    pub(super) fn succeeded(&self) {
        self.state.lock().failures = 0;
    }

    pub(super) fn failed(&self) {
        let now = self.clock.now();
        let mut state = self.state.lock();
        state.failures = state.failures.saturating_add(1);
        // Only on tripping: removals are never refused, and must not put the retry off for ever.
        if state.failures == FAILURES_TO_TRIP {
            state.retry_at = now.saturating_add(PAUSE);
        }
    }
}
