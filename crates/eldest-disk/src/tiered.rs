//! A memory cache in front of a disk cache, and why it serves nothing stale.
//!
//! The memory tier gives single flight: a load's disk read and its loader both run inside one of
//! its loads. The [`ledger`] orders the two tiers. Its lock is never held over file I/O or a loader,
//! and a hit in memory does not take it.
//!
//! 1. **A write takes effect at one instant.** Under the ledger's lock, `put`, `remove` and
//!    `evict_all` change memory, which detaches the key's load; void the key's tickets; and note
//!    what the disk is owed. The disk catches up afterwards.
//! 2. **The disk is read only when it is owed nothing** for the key. Otherwise the ledger answers,
//!    with the pending value or a miss. So a read that starts after a write cannot see older bytes.
//! 3. **An overtaken read or load stores nothing.** It takes a ticket before it looks at the
//!    disk, so a write from then on both voids the ticket and detaches the load. Memory refuses a
//!    detached load, and the ledger refuses a void ticket's fill or promotion. A write just before
//!    the ticket only detaches, so a fill changes memory itself, and yields to a value that is there.
//! 4. **The disk never goes back.** One thread at a time writes a key, and it applies the key's
//!    latest change rather than its own. The change stays in the ledger until that has ended. A wipe
//!    excludes all writers, so none that began before `evict_all` ends after the wipe. It only
//!    empties the journal; the files are deleted afterwards, beside other calls.
//! 5. **A debt is never forgotten.** A change that fails, or that nobody is left to apply, makes its
//!    key distrusted: owed a removal. Too many such keys are traded for one owed wipe.
//!
//! An async call does step 1 between two awaits and hands the rest to a worker thread, so dropping
//! its future cannot separate the two.
//!
//! Locks are taken in this order: a key's `reading`, its `writing`, the disk tier's `wiping`, and
//! then either the disk cache's lock or the ledger's followed by those of the memory tier. No user
//! code runs under any of them: see [`hold`].

#[cfg(feature = "tokio")]
mod asynchronous;
mod breaker;
mod builder;
mod bulk;
mod clocks;
mod disk;
mod format;
mod handle;
mod hold;
mod item;
mod ledger;
mod stats;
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
