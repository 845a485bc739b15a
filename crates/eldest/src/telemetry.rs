//! What a cache tells of itself beyond its counters: the time in loaders, spans, events and metrics.
//! No key or value passes through here.

#[cfg(feature = "metrics")]
mod publish;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

#[cfg(feature = "metrics")]
pub use publish::{publish_counter, publish_gauge, publish_stats};

use crate::TagError;
use crate::time::{Nanos, system_now};

/// A cache's name, and what only a named cache measures.
pub(crate) struct Named {
    pub(crate) name: Box<str>,
    /// It orders nothing, so loom need not see it.
    load_time: AtomicU64,
}

impl Named {
    pub(crate) fn new(name: String) -> Arc<Self> {
        let (name, load_time) = (name.into(), AtomicU64::new(0));
        Arc::new(Self { name, load_time })
    }

    pub(crate) fn load_time(&self) -> Duration {
        Duration::from_nanos(self.load_time.load(Relaxed))
    }
}

/// What metrics and traces call a cache.
pub(crate) fn label(named: Option<&Arc<Named>>) -> &str {
    named.map_or("", |named| &named.name)
}

/// Adds its own lifetime to a cache's time in loaders.
struct Stopwatch {
    cache: Arc<Named>,
    began: Nanos,
}

impl Stopwatch {
    #[cold]
    fn start(cache: &Arc<Named>) -> Self {
        let (cache, began) = (Arc::clone(cache), system_now());
        Self { cache, began }
    }
}

impl Drop for Stopwatch {
    fn drop(&mut self) {
        let elapsed = system_now().saturating_sub(self.began);
        self.cache.load_time.fetch_add(elapsed, Relaxed);
    }
}

/// Lives as long as one run of a loader, however that ends.
pub(crate) struct LoadSpan {
    _stopwatch: Option<Stopwatch>,
    /// Wrapped, so that the feature takes no auto trait from what holds this.
    #[cfg(feature = "tracing")]
    span: std::panic::AssertUnwindSafe<tracing::Span>,
}

impl LoadSpan {
    #[inline]
    pub(crate) fn begin(named: Option<&Arc<Named>>) -> Self {
        Self {
            _stopwatch: named.map(Stopwatch::start),
            #[cfg(feature = "tracing")]
            span: std::panic::AssertUnwindSafe(
                tracing::info_span!(target: "eldest", "load", cache = label(named)),
            ),
        }
    }

    /// Runs or polls the loader.
    #[inline]
    pub(crate) fn in_scope<R>(&self, loader: impl FnOnce() -> R) -> R {
        #[cfg(feature = "tracing")]
        let _entered = self.span.enter();
        loader()
    }
}

/// An event with the `tracing` feature, and nothing without.
macro_rules! event {
    ($level:ident, $($field:ident),+; $message:literal) => {{
        #[cfg(feature = "tracing")]
        tracing::$level!(target: "eldest", $($field = %$field),+, $message);
        #[cfg(not(feature = "tracing"))]
        let _ = ($($field),+);
    }};
}

/// For a refresh that had no load in the engine. One that had says so itself.
pub fn report_failed_refresh(cache: &str) {
    event!(warn, cache; "a refresh failed");
}

/// Says that a value was not stored because of its tags.
pub fn report_refused_tags(cache: &str, error: TagError) {
    event!(warn, cache, error; "a value was not stored");
}

/// Says that a cache's disk or Redis has gone or returned.
pub fn report_health(cache: &str, backend: &'static str, is_up: bool) {
    match is_up {
        true => event!(info, cache, backend; "the backend has returned"),
        false => event!(warn, cache, backend; "the backend has gone"),
    }
}
