#![doc = include_str!("guide.md")]
#![deny(unsafe_code, clippy::undocumented_unsafe_blocks)]

mod builder;
mod cache;
mod context;
mod coordinator;
mod hasher;
mod order;
mod panics;
mod policy;
mod removal;
mod shard;
mod stats;
mod store;
mod sync;
mod tags;
mod telemetry;
#[cfg(test)]
mod tests;
#[doc(hidden)]
pub mod tier;
mod time;

pub use builder::{Builder, ConfigError};
#[cfg(feature = "serde")]
pub use cache::Saved;
pub use cache::{Entries, Found, Iter, Lookup, LruCache, Op, Pinned, Refresh, Source};
pub use coordinator::Recency;
pub use equivalent::Equivalent;
pub use hasher::{DefaultHasher, RandomState};
pub use policy::Policy;
pub use removal::{Cause, Removal};
pub use stats::Stats;
pub use tags::{MAX_TAG_LEN, MAX_TAGS, TagError};
pub use time::{Clock, ManualClock};
