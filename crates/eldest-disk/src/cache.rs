//! [`DiskLruCache`]. From the bottom up: `config`, `catalog`, `opening`, `locking`, `commit`,
//! `editor`, `snapshot`, `handle`, and then `builder` and `tier_calls`.

mod builder;
mod catalog;
mod commit;
mod config;
mod editor;
mod handle;
mod locking;
mod opening;
mod snapshot;
mod tier_calls;

pub use self::builder::Builder;
pub use self::editor::{Editor, ValueWriter};
pub use self::handle::DiskLruCache;
pub use self::snapshot::{Iter, Snapshot};
