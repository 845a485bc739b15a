//! This machine's monotonic time. It is never compared with another machine's.

use std::time::Duration;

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

pub(crate) use system::{is_before, now};

#[cfg(target_os = "linux")]
mod system {
    use rustix::time::{ClockId, clock_gettime};

    use super::Nanos;

    /// The coarse clock trails the precise one by a kernel tick, which is at most 10 ms. The rest
    /// allows for ticks that come late.
    const COARSE_LAG: Nanos = 200_000_000;

    #[inline]
    fn read(clock: ClockId) -> Nanos {
        let time = clock_gettime(clock);
        time.tv_sec as Nanos * 1_000_000_000 + time.tv_nsec as Nanos
    }

    pub(crate) fn now() -> Nanos {
        read(ClockId::Monotonic)
    }

    /// The precise clock costs as much as the rest of a hit, so only a near deadline reads it.
    #[inline]
    pub(crate) fn is_before(deadline: Nanos) -> bool {
        read(ClockId::MonotonicCoarse) + COARSE_LAG < deadline || now() < deadline
    }
}

#[cfg(not(target_os = "linux"))]
mod system {
    use std::sync::LazyLock;
    use std::time::Instant;

    use super::Nanos;

    pub(crate) fn now() -> Nanos {
        static START: LazyLock<Instant> = LazyLock::new(Instant::now);
        super::after(0, START.elapsed())
    }

    #[inline]
    pub(crate) fn is_before(deadline: Nanos) -> bool {
        now() < deadline
    }
}
