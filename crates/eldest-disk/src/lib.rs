//! A disk LRU cache for many threads, compatible on disk with Android's `DiskLruCache`.
//!
//! A [`DiskLruCache`] keeps entries in one directory and evicts the least recently used to stay
//! within a size. A directory written by AOSP, OkHttp, Glide or Coil opens here with the same
//! entries in the same order, and the reverse.
//!
//! ```
//! use std::io::{Read, Write};
//! use eldest_disk::DiskLruCache;
//!
//! # let temp = tempfile::tempdir()?;
//! # let dir = temp.path();
//! // App version 1, two values to an entry, 10 MiB in all.
//! let cache = DiskLruCache::open(dir, 1, 2, 10 << 20)?;
//!
//! // `None` would mean that another edit of this key is open.
//! if let Some(mut editor) = cache.edit("logo")? {
//!     editor.set(0, "image/svg+xml")?;
//!     editor.writer(1)?.write_all(b"<svg/>")?;
//!     editor.commit()?;
//! }
//!
//! let mut snapshot = cache.get("logo")?.expect("it was just committed");
//! assert_eq!(snapshot.read(0)?, b"image/svg+xml");
//! let mut body = String::new();
//! snapshot.reader(1).read_to_string(&mut body)?;
//! assert_eq!(body, "<svg/>");
//! # Ok::<(), std::io::Error>(())
//! ```
//!
//! # Consistency
//!
//! A commit publishes all of an [`Editor`]'s values together, and the size limit holds when it
//! returns. A [`Snapshot`] has the values of one commit, and keeps them whatever happens to the
//! entry. Editing through a snapshot succeeds only if the entry is unchanged, so an update can
//! depend on what it read:
//!
//! ```
//! # let temp = tempfile::tempdir()?;
//! # let cache = eldest_disk::DiskLruCache::open(temp.path(), 1, 2, 1000)?;
//! # let mut editor = cache.edit("page")?.unwrap();
//! # editor.set(0, "etag: 1")?;
//! # editor.set(1, "body")?;
//! # editor.commit()?;
//! let snapshot = cache.get("page")?.expect("it is cached");
//! if let Some(mut editor) = snapshot.edit()? {
//!     editor.set(0, "etag: 2")?; // Value 1 stays as it is.
//!     editor.commit()?;
//! }
//! assert!(snapshot.edit()?.is_none(), "the entry has changed since");
//! # Ok::<(), std::io::Error>(())
//! ```
//!
//! # Threads
//!
//! The handle is `Clone + Send + Sync`. Values are read, written, renamed and deleted outside the
//! cache's lock, so slow I/O on one key does not hold up another. Calls block: in async code, make
//! them on a thread meant for that. One cache at a time may have a directory open.
//!
//! # Crashes and damage
//!
//! A commit that has returned survives the death of the process; with [`Builder::durable`] it
//! survives power loss too. Opening keeps what still checks out and says what it dropped, and
//! [`inspect()`] gives the same report without changing anything.
//!
//! ```
//! use eldest_disk::DiskLruCache;
//!
//! # let temp = tempfile::tempdir()?;
//! # let dir = temp.path();
//! let cache = DiskLruCache::builder(dir, 1, 1, 1 << 30)
//!     .durable(true)
//!     .max_entries(100_000)
//!     .open()?;
//! for finding in cache.recovery().findings() {
//!     eprintln!("cache: {finding}");
//! }
//! assert_eq!(eldest_disk::inspect(dir)?.app_version, Some(1));
//! # Ok::<(), std::io::Error>(())
//! ```
//!
//! # Memory, then disk, then the origin
//!
//! [`TieredCache`] puts an in-memory cache in front of this one, takes any string as a key, and runs
//! a loader once for everyone who misses both. It can refresh values, serve old ones while the
//! origin fails, and remove groups by tag. The `tokio` feature adds its async calls, and `serde`,
//! `metrics` and `tracing` add what they do to [`eldest`].

#![forbid(unsafe_code)]

// Each module imports only from those above it.
mod bounds;

mod error;

mod files;

mod index;

mod journal;

mod recovery;

mod cache;

mod tiered;

#[cfg(test)]
mod tests;

pub use cache::{Builder, DiskLruCache, Editor, Iter, Snapshot, ValueWriter};
pub use eldest::{Found, Source, TagError};
pub use error::{Error, Result};
pub use files::ValueReader;
pub use recovery::{EntryInfo, Finding, Inspection, Report};
pub use tiered::{Lookup, Refresh, TieredBuilder, TieredCache, TieredStats, inspect, verify};

#[cfg(doctest)]
#[doc = include_str!("../README.md")]
struct Readme;
