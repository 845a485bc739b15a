//! The ways of choosing a victim, as the command line and the JSON spell them.

use std::fmt;

use clap::ValueEnum;
use eldest::Recency;

use crate::text::write_name;

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Policy {
    /// Evicts the least recently used entry
    Lru,
    /// Evicts an entry that was used neither recently nor often
    Frecency,
    /// Belady's ceiling, which knows the future; for traces without sizes
    Optimal,
}

impl fmt::Display for Policy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_name(self, f)
    }
}

/// [`Recency`], which says how exactly LRU keeps its order.
#[derive(Debug, Clone, Copy, ValueEnum, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Mode {
    /// Exact LRU, but slightly coarser while threads contend
    Adaptive,
    /// Always exact LRU
    Strict,
    /// Always as coarse as under contention
    Relaxed,
    /// First in, first out: hits change nothing
    Insertion,
}

impl From<Mode> for Recency {
    fn from(mode: Mode) -> Self {
        match mode {
            Mode::Adaptive => Self::Adaptive,
            Mode::Strict => Self::Strict,
            Mode::Relaxed => Self::Relaxed,
            Mode::Insertion => Self::Insertion,
        }
    }
}

impl fmt::Display for Mode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_name(self, f)
    }
}
