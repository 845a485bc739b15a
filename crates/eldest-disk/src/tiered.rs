//! A memory cache in front of a disk cache, and why it serves nothing stale.
//!
//! The memory tier gives single flight: a load's disk read and its loader both run inside one of
//! its in-flight loads. [`pending::PendingWrites`] orders the two tiers. Its lock is never held over
//! file I/O or a loader, and a hit in memory does not take it.
//!
//! 1. **A write takes effect at one instant.** Under that lock, `put`, `remove` and `evict_all`
//!    change memory, which detaches the key's load; make the key's tokens stale; and record a
//!    pending change. The disk catches up afterwards.
//! 2. **The disk is read only when nothing is pending** for the key. Otherwise the answer is the
//!    pending value or a miss. So a read that starts after a write cannot see older bytes.
//! 3. **An overtaken read or load stores nothing.** It takes a token before it looks at the disk,
//!    so a write from then on both makes the token stale and detaches the load. Memory refuses a
//!    detached load, and a stale token can neither fill nor promote. A write just before the token
//!    only detaches, so a fill changes memory itself, and yields to a value that is there.
//! 4. **The disk never goes back.** One thread at a time writes a key, and it applies the key's
//!    latest change rather than its own. The change stays pending until that has ended. A clear
//!    excludes all writers, so none that began before `evict_all` ends after the clear. It only
//!    empties the journal; the files are deleted afterwards, beside other calls.
//! 5. **A failed change is never lost.** One that fails, or that nobody is left to apply, puts its
//!    key in `needs_delete`. Too many such keys are replaced by one pending clear.
//!
//! An async call does step 1 between two awaits and hands the rest to a worker thread, so dropping
//! its future cannot separate the two.
//!
//! Locks are taken in this order: a key's `reading`, its `writing`, the disk tier's `clearing`, and
//! then either the store's locks or that of `PendingWrites` followed by those of the memory
//! tier. No user code runs under any of them: see [`defer`].

#[cfg(feature = "tokio")]
mod asynchronous;
mod breaker;
mod builder;
mod bulk;
mod clocks;
mod defer;
mod disk;
mod handle;
mod item;
mod pending;
mod stats;
mod store;
#[cfg(test)]
mod tests;
mod tiers;
mod verify;
#[cfg(feature = "tokio")]
mod workers;

pub use self::builder::TieredBuilder;
pub use self::handle::TieredCache;
pub use self::stats::TieredStats;
pub use self::verify::verify;
