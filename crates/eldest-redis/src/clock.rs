//! This machine's monotonic time. It is never compared with another machine's.

use std::time::Duration;

pub(crate) use eldest::tier::clock::{is_before, now};

/// A moment on this machine's clock.
pub(crate) type Nanos = u64;

/// Later than every reading of the clock.
pub(crate) const NEVER: Nanos = Nanos::MAX;

pub(crate) fn after(moment: Nanos, span: Duration) -> Nanos {
    moment.saturating_add(Nanos::try_from(span.as_nanos()).unwrap_or(NEVER))
}

pub(crate) fn until(moment: Nanos) -> Duration {
    Duration::from_nanos(moment.saturating_sub(now()))
}
