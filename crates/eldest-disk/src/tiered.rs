//! A memory cache in front of a disk cache, and why it serves nothing that was replaced or removed.
//!
//! The memory tier decides who loads, waits or refreshes, and voids the loads that a write overtakes.
//! [`pending::PendingWrites`] orders the disk behind it. No lock of either is held over file I/O or a
//! loader, and a hit in memory takes only the memory's own.
//!
//! 1. **A write takes effect at one instant.** Under the memory's lock, `put`, `remove`, `evict_all`
//!    and the end of a load change memory, void the key's loads, and record a pending change. The disk
//!    catches up afterwards.
//! 2. **The disk is read only when nothing is pending** or owed for the key. Otherwise the answer is
//!    the pending value or a miss. So a read that starts after a write cannot see older bytes.
//! 3. **An overtaken read or load stores nothing.** A read begins a watch in the memory tier before it
//!    looks at the disk, and a write voids that as it does a load.
//! 4. **The disk never goes back.** One thread at a time writes a key, and it applies the key's
//!    latest change rather than its own. The change stays pending until that has ended. A clear
//!    excludes all writers, so none that began before `evict_all` ends after the clear. It only
//!    empties the store's index; the files are deleted afterwards, beside other calls.
//! 5. **A failed change is never lost.** One that fails, or that nobody is left to apply, leaves the
//!    key's removal [`owed`]. Too many such keys are replaced by one clear.
//! 6. **A tag's removal is logged before memory hears of it.** A read checks what it finds against the
//!    [`tag_log`], so either that refuses the value or the memory tier does.
//!
//! An async call does step 1 between two awaits and hands the rest to a worker thread, so dropping
//! its future cannot separate the two.
//!
//! Locks are taken in this order: a key's turn to read; the clear's; a key's turn to write; and then
//! either the store's, or the memory's followed by a shard of `PendingWrites` and by `Owed`. No user
//! code runs under any of them: see [`defer`].

#[cfg(feature = "tokio")]
mod asynchronous;
mod breaker;
mod builder;
mod bulk;
mod clocks;
mod counters;
mod defer;
mod disk;
mod handle;
mod item;
mod loading;
mod lookup;
mod meta;
#[cfg(feature = "metrics")]
mod metrics;
mod owed;
mod pending;
mod refresh;
mod refreshes;
mod request;
mod rules;
mod stats;
mod store;
mod tag_log;
#[cfg(test)]
mod tests;
mod tiers;
mod verify;
#[cfg(feature = "tokio")]
mod workers;

pub use self::builder::TieredBuilder;
pub use self::handle::TieredCache;
pub use self::lookup::Lookup;
pub use self::refresh::Refresh;
pub use self::stats::TieredStats;
pub use self::verify::{inspect, verify};
