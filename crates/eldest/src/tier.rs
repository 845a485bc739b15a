//! What `eldest-disk` and `eldest-redis` build on. **It is not part of the API**: any release may
//! change it, and those crates pin this one's exact version.
//!
//! A tier keeps its memory in an [`LruCache`](crate::LruCache), which decides who loads, waits or
//! refreshes, and voids the loads that a write, a removal or a tag overtakes. The tier takes a load
//! through those steps itself, so that it can look at its disk or server in between.

mod pending_removals;

pub use pending_removals::PendingRemovals;

pub use crate::cache::steps::{
    Begin, Caller, Load, Outcome, Request, Wait, clear, found, get_fresh, read_fresh, write,
};
#[cfg(feature = "serde")]
pub use crate::stats::as_nanos;
pub use crate::tags::{RemovedTags, check_tag, collect_tags};
#[cfg(feature = "metrics")]
pub use crate::telemetry::{publish_counter, publish_gauge, publish_stats};
pub use crate::telemetry::{report_failed_refresh, report_health, report_refused_tags};
pub use crate::time::Freshness;

/// This machine's monotonic time, in nanoseconds.
pub mod clock {
    use crate::time::{system_coarse_time, system_now};

    /// The exact time.
    #[inline]
    #[must_use]
    pub fn now() -> u64 {
        system_now()
    }

    /// Whether the deadline has yet to come. Only a near one takes the exact time, which costs as
    /// much as the rest of a hit.
    #[inline]
    #[must_use]
    pub fn is_before(deadline: u64) -> bool {
        system_coarse_time().latest < deadline || now() < deadline
    }
}
