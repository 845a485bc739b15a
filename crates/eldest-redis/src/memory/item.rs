//! A value as memory holds it and as callers share it, with the limits on serving it.

use std::sync::Arc;
use std::time::Duration;

use eldest::{Found, Source};

use crate::clock::Nanos;
use crate::link::{Trust, TrustTable};
use crate::tags::Validity;

/// Stands for a value that is never refreshed.
const NOT_DUE: u32 = u32::MAX;

#[derive(Clone)]
pub(crate) struct Item<V> {
    pub(crate) value: V,
    /// It is for the calls that begin before this.
    pub(crate) until: Nanos,
    /// Of the node that it was read from.
    pub(crate) trust: Trust,
    /// Of the other nodes that its tags were read from.
    #[expect(clippy::rc_buffer, reason = "a thin pointer, which few entries need")]
    tag_trusts: Option<Arc<Vec<Trust>>>,
    /// The milliseconds from when it enters memory until a caller should try to refresh it.
    due_in: u32,
    /// Whether it was stale on entering. The engine knows only when it comes due.
    pub(crate) is_stale: bool,
    /// Whether those who waited for it waited for a loader.
    pub(crate) is_loaded: bool,
}

impl<V> Item<V> {
    pub(crate) fn new(value: V, until: Nanos, trust: Trust) -> Self {
        Self {
            value,
            until,
            trust,
            tag_trusts: None,
            due_in: NOT_DUE,
            is_stale: false,
            is_loaded: false,
        }
    }

    pub(crate) fn limit_by_tags(&mut self, Validity { until, mut trusts }: Validity) {
        self.until = self.until.min(until);
        trusts.retain(|&trust| trust != self.trust);
        self.tag_trusts = (!trusts.is_empty()).then(|| Arc::new(trusts));
    }

    /// Rounded up, so that Redis agrees by then. After the most that fits, 49 days, Redis is asked.
    pub(crate) fn set_due_in(&mut self, span: Duration) {
        let millis = u32::try_from(span.as_nanos().div_ceil(1_000_000));
        self.due_in = millis.unwrap_or(u32::MAX).min(NOT_DUE - 1);
    }

    pub(crate) fn due_in(&self) -> Duration {
        match self.due_in {
            NOT_DUE => Duration::MAX,
            millis => Duration::from_millis(millis.into()),
        }
    }

    #[inline]
    pub(crate) fn valid_until(&self, table: &TrustTable) -> Nanos {
        let until = self.until.min(table.valid_until(self.trust));
        match &self.tag_trusts {
            None => until,
            Some(trusts) => earliest(until, trusts, table),
        }
    }

    #[inline]
    pub(crate) fn found(self, source: Source) -> Found<V> {
        eldest::tier::found(self.value, source, self.is_stale)
    }
}

#[inline(never)]
fn earliest(until: Nanos, trusts: &[Trust], table: &TrustTable) -> Nanos {
    let ends = trusts.iter().map(|&trust| table.valid_until(trust));
    ends.fold(until, Nanos::min)
}
