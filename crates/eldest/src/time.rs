//! Clocks, and the units in which the engine keeps time.

mod system;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

pub(crate) use system::{system_coarse_time, system_now};

use crate::sync::Mutex;

/// A source of time for expiry and refresh. See [`Builder::clock`](crate::Builder::clock).
pub trait Clock: Send + Sync + 'static {
    /// The time since some fixed moment, of less than 584 years. It should never decrease.
    ///
    /// The cache calls this with no lock held.
    fn now(&self) -> Duration;
}

/// A clock that moves only when told to, for testing expiry without sleeping.
///
/// Clones share one time.
///
/// ```
/// use eldest::{LruCache, ManualClock};
/// use std::time::Duration;
///
/// let clock = ManualClock::new();
/// let cache = LruCache::builder(10)
///     .time_to_live(Duration::from_secs(60))
///     .clock(clock.clone())
///     .build();
/// cache.put(1, "one");
/// clock.advance(Duration::from_secs(60));
/// assert_eq!(cache.get(&1), None);
/// ```
#[derive(Clone)]
pub struct ManualClock(Arc<Mutex<Duration>>);

impl ManualClock {
    /// A clock that stands at zero.
    #[must_use]
    pub fn new() -> Self {
        Self(Arc::new(Mutex::new(Duration::ZERO)))
    }

    /// Moves the clock forward.
    pub fn advance(&self, by: Duration) {
        let mut now = self.0.lock();
        *now = now.saturating_add(by);
    }
}

impl Default for ManualClock {
    fn default() -> Self {
        Self::new()
    }
}

impl Clock for ManualClock {
    fn now(&self) -> Duration {
        *self.0.lock()
    }
}

impl std::fmt::Debug for ManualClock {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("ManualClock").field(&self.now()).finish()
    }
}

impl std::panic::UnwindSafe for ManualClock {}
impl std::panic::RefUnwindSafe for ManualClock {}

/// A user's clock, which might step back.
pub(crate) struct OwnClock {
    clock: Box<dyn Clock>,
    /// The latest reading, to within a `COARSE_UNIT`, so that it is seldom written. It orders
    /// nothing, so loom need not see it.
    latest: AtomicU64,
}

impl OwnClock {
    pub(crate) fn new(clock: impl Clock) -> Self {
        Self {
            clock: Box::new(clock),
            latest: AtomicU64::new(0),
        }
    }

    pub(crate) fn now(&self) -> Nanos {
        let now = nanos(self.clock.now()).min(NEVER - 1);
        if now / COARSE_UNIT > self.latest() / COARSE_UNIT {
            self.latest.fetch_max(now, Relaxed);
        }
        now
    }

    #[inline]
    pub(crate) fn latest(&self) -> Nanos {
        self.latest.load(Relaxed)
    }
}

/// A moment on the cache's clock, or a span of it.
pub(crate) type Nanos = u64;

/// Later than every reading of a clock. Sums saturate to it, so `Duration::MAX` means "never".
pub(crate) const NEVER: Nanos = Nanos::MAX;

/// Stands for the time in a call that has no reason to read the clock. A shard that has timers
/// replaces it with the latest time that it has seen.
pub(crate) const UNREAD: Nanos = 0;

/// How finely a lookup without the lock tells time: about half a second, so that 32 bits last 73 years.
pub(crate) const COARSE_UNIT: Nanos = 1 << 29;

pub(crate) fn nanos(span: Duration) -> Nanos {
    Nanos::try_from(span.as_nanos()).unwrap_or(NEVER)
}

/// What a lookup knows of the time. It needs no more unless a deadline lies in between.
#[derive(Clone, Copy)]
pub(crate) struct CoarseTime {
    pub(crate) earliest: Nanos,
    pub(crate) latest: Nanos,
}

impl CoarseTime {
    pub(crate) const UNREAD: Self = Self::exact(UNREAD);

    pub(crate) const fn exact(now: Nanos) -> Self {
        Self {
            earliest: now,
            latest: now,
        }
    }
}

/// What an entry is good for at some moment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Freshness {
    /// It is served.
    Fresh,
    /// It is served, and is to be refreshed.
    Stale,
    /// It is never served again.
    Expired,
}

impl Freshness {
    /// At the time `now`, on any one clock.
    #[inline]
    pub fn at<T: PartialOrd>(now: T, refresh_at: T, expires_at: T) -> Self {
        if expires_at <= now {
            Self::Expired
        } else if refresh_at <= now {
            Self::Stale
        } else {
            Self::Fresh
        }
    }
}

/// How long after it is written an entry expires, idles out, and is due for a refresh.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Lifetime {
    pub(crate) live: Nanos,
    pub(crate) idle: Nanos,
    pub(crate) refresh: Nanos,
}

impl Lifetime {
    pub(crate) const FOREVER: Self = Self {
        live: NEVER,
        idle: NEVER,
        refresh: NEVER,
    };
}
