//! The result of one policy at one size.

use super::policy::{Mode, Policy};

/// Its field names are those of `--json`, so they cannot change.
#[derive(Debug, serde::Serialize)]
pub struct Outcome {
    pub max_size: u64,
    pub requests: u64,
    pub hits: u64,
    pub misses: u64,
    pub evictions: u64,
    pub final_size: u64,
    pub hit_ratio: f64,
    /// `None` for the optimum, which is worked out and not run.
    pub seconds: Option<f64>,
    pub requests_per_second: Option<f64>,
    pub threads: usize,
    /// Only LRU has one.
    pub recency: Option<Mode>,
    pub policy: Policy,
    /// `None` if the trace has no sizes, or they are all 0.
    pub byte_hit_ratio: Option<f64>,
}
