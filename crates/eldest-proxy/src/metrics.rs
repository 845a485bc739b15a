//! Prometheus metrics: the proxy's own counters, and the cache's, read at each scrape.

use std::fmt;
use std::pin::pin;

use futures_util::FutureExt;
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, EncodeMetric, text};
use prometheus_client::metrics::counter::{ConstCounter, Counter};
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::registry::Registry;

use crate::store::Store;

/// How a request was answered.
#[derive(Clone, Copy)]
pub enum Outcome {
    /// From the cache, or from another request's load.
    Hit,
    /// By the origin, with a response that others may share.
    Miss,
    /// By the origin, for this request alone.
    Bypass,
    /// With an error of the proxy's own.
    Error,
}

pub struct Metrics {
    registry: Registry,
    /// By `Outcome`, so that a request takes no lock to find its counter.
    responses: [Counter; 4],
    waits: Counter,
}

impl Metrics {
    pub fn new(store: Store) -> Self {
        let family = Family::<[(&str, &str); 1], Counter>::default();
        let responses = ["hit", "miss", "bypass", "error"]
            .map(|outcome| family.get_or_create(&[("outcome", outcome)]).clone());
        let mut registry = Registry::with_prefix("eldest");
        registry.register("responses", "Responses, by outcome", family);
        let waits = Counter::default();
        registry.register("waits", "Lookups that had to wait", waits.clone());
        registry.register_collector(Box::new(store));
        Self {
            registry,
            responses,
            waits,
        }
    }

    pub fn count(&self, outcome: Outcome) {
        self.responses[outcome as usize].inc();
    }

    /// Counts a lookup as soon as it has to wait, so that a crowd shows before its load ends.
    pub async fn count_if_waiting<T>(&self, lookup: impl Future<Output = T>) -> T {
        let mut lookup = pin!(lookup);
        if let Some(found) = lookup.as_mut().now_or_never() {
            return found;
        }
        self.waits.inc();
        lookup.await
    }

    pub fn encode(&self) -> String {
        let mut page = String::new();
        text::encode(&mut page, &self.registry).expect("a string takes any write");
        page
    }
}

impl Collector for Store {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        // The two kinds of cache give the same figures for their memory.
        let (size, entries, evictions, shared_loads) = match self {
            Self::Memory(cache) => {
                let it = cache.stats();
                (it.size, it.len, it.evictions, it.shared_loads)
            }
            Self::Tiered(cache) => {
                let it = cache.stats();
                let gauges = [
                    ("disk_size_bytes", "Size on disk.", it.disk_size),
                    ("disk_entries", "Entries on disk.", it.disk_len),
                    ("disk_degraded", "1 if out of use.", it.is_degraded.into()),
                ];
                let counters = [
                    ("disk_hits", "Entries read from disk.", it.disk_hits),
                    ("disk_errors", "Failed disk operations.", it.disk_errors),
                ];
                emit(&mut encoder, &gauges, ConstGauge::new)?;
                emit(&mut encoder, &counters, ConstCounter::new)?;
                let (size, entries) = (it.memory_size, it.memory_len);
                (size, entries, it.memory_evictions, it.shared_loads)
            }
        };
        let gauges = [
            ("memory_size_bytes", "Size in memory.", size),
            ("memory_entries", "Entries in memory.", entries),
        ];
        let counters = [
            ("memory_evictions", "Evictions from memory.", evictions),
            ("shared_loads", "Misses that shared a load.", shared_loads),
        ];
        emit(&mut encoder, &gauges, ConstGauge::new)?;
        emit(&mut encoder, &counters, ConstCounter::new)
    }
}

/// Writes rows of name, help and value as metrics of one kind.
fn emit<M: EncodeMetric>(
    encoder: &mut DescriptorEncoder,
    rows: &[(&str, &str, u64)],
    kind: fn(u64) -> M,
) -> fmt::Result {
    rows.iter().try_for_each(|&(name, help, value)| {
        let metric = kind(value);
        metric.encode(encoder.encode_descriptor(name, help, None, metric.metric_type())?)
    })
}
