//! A value as memory holds it and as callers share it, with the limits on serving it.

use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::time::Duration;

use eldest::{Found, Source};

use crate::clock::Nanos;
use crate::link::{Trust, TrustTable};
use crate::tags::Validity;

/// Stands for a value that is never refreshed.
const NOT_DUE: u32 = u32::MAX;

/// It dereferences to its [`Limits`].
#[derive(Clone)]
pub(crate) struct Item<V> {
    pub(crate) value: V,
    limits: AnyLimits,
}

#[derive(Clone)]
enum AnyLimits {
    Own(Limits),
    /// With the trusts of the other nodes that its tags were read from, which few entries need.
    WithTags(Arc<(Limits, Vec<Trust>)>),
}

const _: () = assert!(size_of::<Item<()>>() <= 16, "every entry pays for this");

#[derive(Clone)]
pub(crate) struct Limits {
    /// With `trust_word`, the deadline and the trust of the node that it was read from.
    until_and_generation: u64,
    trust_word: u16,
    /// The milliseconds from when it enters memory until a caller should try to refresh it.
    due_in: u32,
    /// Whether it was stale on entering. The engine knows only when it comes due.
    pub(crate) is_stale: bool,
    /// Whether those who waited for it waited for a loader.
    pub(crate) is_loaded: bool,
}

impl Limits {
    #[inline]
    fn unpack(&self) -> (Trust, Nanos) {
        Trust::unpack(self.trust_word, self.until_and_generation)
    }

    /// It is for the calls that begin before this.
    pub(crate) fn until(&self) -> Nanos {
        self.unpack().1
    }

    pub(crate) fn trust_until(&mut self, trust: Trust, until: Nanos) {
        (self.trust_word, self.until_and_generation) = trust.pack(until);
    }

    pub(crate) fn end_by(&mut self, deadline: Nanos) {
        let (trust, until) = self.unpack();
        self.trust_until(trust, until.min(deadline));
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
    fn service(&self, table: &TrustTable) -> Service {
        let (trust, until) = self.unpack();
        Service(until.min(table.valid_until(trust)) | u64::from(self.is_stale))
    }
}

/// Until when an item may be served, and in the lowest bit whether it is stale. One word, because a
/// flag beside a hit's value would stall the copy of that.
#[derive(Clone, Copy)]
pub(crate) struct Service(u64);

impl Service {
    #[inline]
    pub(crate) fn until(self) -> Nanos {
        self.0
    }

    #[inline]
    pub(crate) fn is_stale(self) -> bool {
        self.0 & 1 == 1
    }
}

impl<V> Item<V> {
    pub(crate) fn new(value: V, until: Nanos, trust: Trust) -> Self {
        let (trust_word, until_and_generation) = trust.pack(until);
        let limits = AnyLimits::Own(Limits {
            until_and_generation,
            trust_word,
            due_in: NOT_DUE,
            is_stale: false,
            is_loaded: false,
        });
        Self { value, limits }
    }

    pub(crate) fn limit_by_tags(&mut self, Validity { until, mut trusts }: Validity) {
        self.end_by(until);
        let limits = Limits::clone(self);
        trusts.retain(|&trust| trust != limits.unpack().0);
        self.limits = match trusts.is_empty() {
            true => AnyLimits::Own(limits),
            false => AnyLimits::WithTags(Arc::new((limits, trusts))),
        };
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn service(&self, table: &TrustTable) -> Service {
        match &self.limits {
            AnyLimits::Own(limits) => limits.service(table),
            AnyLimits::WithTags(tagged) => earliest(tagged, table),
        }
    }

    #[inline]
    pub(crate) fn found(self, source: Source) -> Found<V> {
        let is_stale = self.is_stale;
        eldest::tier::found(self.value, source, is_stale)
    }
}

#[inline(never)]
fn earliest((limits, trusts): &(Limits, Vec<Trust>), table: &TrustTable) -> Service {
    let ends = trusts.iter().map(|&trust| table.valid_until(trust));
    Service(ends.fold(limits.service(table).0, Nanos::min) | u64::from(limits.is_stale))
}

impl<V> Deref for Item<V> {
    type Target = Limits;

    #[inline]
    fn deref(&self) -> &Limits {
        match &self.limits {
            AnyLimits::Own(limits) => limits,
            AnyLimits::WithTags(tagged) => &tagged.0,
        }
    }
}

impl<V> DerefMut for Item<V> {
    fn deref_mut(&mut self) -> &mut Limits {
        match &mut self.limits {
            AnyLimits::Own(limits) => limits,
            AnyLimits::WithTags(tagged) => &mut Arc::make_mut(tagged).0,
        }
    }
}
