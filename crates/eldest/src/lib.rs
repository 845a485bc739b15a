#![doc = include_str!("guide.md")]
#![forbid(unsafe_code)]

mod builder;
mod cache;
mod context;
mod coordinator;
mod flight;
mod hasher;
mod panics;
mod removal;
mod shard;
mod stats;
mod store;
mod sync;
#[cfg(test)]
mod tests;
mod time;

pub use builder::{Builder, ConfigError};
#[cfg(feature = "serde")]
pub use cache::Saved;
pub use cache::{Entries, LruCache, Op, Refresh};
pub use coordinator::Recency;
pub use equivalent::Equivalent;
pub use hasher::{DefaultHasher, RandomState};
pub use removal::{Cause, Removal};
pub use stats::Stats;
pub use time::{Clock, ManualClock};
