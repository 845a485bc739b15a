//! How long what was read from each node may be served.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};

use crate::clock::{NEVER, Nanos};

/// Where a value was read. Each heartbeat extends it, and once it has ended it never returns.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Trust(pub(super) u16);

impl Trust {
    /// For a value that did not come from Redis, and has only its own deadline.
    pub(crate) const ALWAYS: Self = Self(0);
}

pub(crate) struct TrustTable([AtomicU64; 2]);

impl Default for TrustTable {
    fn default() -> Self {
        Self([NEVER, 0].map(AtomicU64::new))
    }
}

impl TrustTable {
    /// It may be asked after the entry has been looked up.
    #[inline]
    pub(crate) fn valid_until(&self, trust: Trust) -> Nanos {
        self.0[usize::from(trust.0)].load(Acquire)
    }

    pub(super) fn set(&self, until: Nanos) {
        self.0[1].store(until, Release);
    }
}
