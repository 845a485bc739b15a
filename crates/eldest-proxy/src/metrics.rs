//! Prometheus metrics: the proxy's own counters, and the cache's, read at each scrape.

use std::pin::pin;

use futures_util::FutureExt;
use metrics::{Counter, counter, describe_counter, describe_gauge, gauge};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle};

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
    prometheus: PrometheusHandle,
    /// By `Outcome`, so that a request takes no lock to find its counter.
    responses: [Counter; 4],
    waits: Counter,
}

impl Metrics {
    pub fn install() -> anyhow::Result<Self> {
        let prometheus = PrometheusBuilder::new().install_recorder()?;
        describe_counter!("eldest_responses_total", "Responses, by outcome.");
        describe_counter!("eldest_waits_total", "Lookups that had to wait.");
        describe_gauge!("eldest_memory_size_bytes", "Size in memory.");
        Ok(Self {
            prometheus,
            responses: ["hit", "miss", "bypass", "error"]
                .map(|outcome| counter!("eldest_responses_total", "outcome" => outcome)),
            waits: counter!("eldest_waits_total"),
        })
    }

    pub fn count(&self, outcome: Outcome) {
        self.responses[outcome as usize].increment(1);
    }

    /// Counts a lookup as soon as it has to wait, so that a crowd shows before its load ends.
    pub async fn count_if_waiting<T>(&self, lookup: impl Future<Output = T>) -> T {
        let mut lookup = pin!(lookup);
        if let Some(found) = lookup.as_mut().now_or_never() {
            return found;
        }
        self.waits.increment(1);
        lookup.await
    }

    pub fn encode(&self, store: &Store) -> String {
        store.publish_metrics();
        // The library does not know that this cache's sizes are bytes.
        gauge!("eldest_memory_size_bytes").set(store.memory_size() as f64);
        to_open_metrics(&self.prometheus.render())
    }
}

/// OpenMetrics differs from Prometheus's text in having no blank lines, describing a counter without
/// its `_total`, and marking its end.
fn to_open_metrics(page: &str) -> String {
    let lines = page.lines().filter(|line| !line.is_empty());
    let convert = |line: &str| match line.starts_with('#') {
        true => line.replacen("_total ", " ", 1) + "\n",
        false => format!("{line}\n"),
    };
    lines.map(convert).collect::<String>() + "# EOF\n"
}
