//! [`DiskLruCache`]. From the bottom up: `config`, `catalog`, `locking`, `commit`, `editor`,
//! `snapshot`, `handle`, `builder`.

mod builder;
mod catalog;
mod commit;
mod config;
mod editor;
mod handle;
mod locking;
mod snapshot;

pub use self::builder::Builder;
pub use self::editor::{Editor, ValueWriter};
pub use self::handle::DiskLruCache;
pub use self::snapshot::{Iter, Snapshot};
