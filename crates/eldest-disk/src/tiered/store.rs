//! What the disk tier needs of the store that holds its entries.
//!
//! A store may be called from many threads. The tier sees to it that only one at a time changes any
//! one key, and that none puts during a [`clear`](Store::clear).

pub(super) mod files;
pub(super) mod packed;

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;

use self::files::FileStore;
use self::packed::PackedStore;
use super::item::Deadline;
use crate::error::{Error, Result};
use crate::files::{Directory, FileSystem};
use crate::index::HitFlag;
use crate::recovery::Report;

/// The most that an entry's `meta` may hold.
pub(super) const MAX_META_LEN: usize = 4096;

/// Bounds what one write evicts when someone else takes all the room that it frees.
const MAX_ROOM_RETRIES: u32 = 3;

/// An entry on its way to a store.
#[derive(Clone, Copy)]
pub(super) struct Entry<'a> {
    pub(super) value: &'a [u8],
    pub(super) deadline: Deadline,
    /// The tier's own bytes, which come back as they were.
    pub(super) meta: &'a [u8],
    /// The flag that will be passed to [`Store::record_hit`].
    pub(super) hit: &'a HitFlag,
}

/// An entry that was read and matches its checksum. It may have expired.
pub(super) struct Stored {
    pub(super) value: Bytes,
    pub(super) deadline: Deadline,
    pub(super) meta: Bytes,
    pub(super) hit: HitFlag,
}

#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct Usage {
    pub(super) size: u64,
    pub(super) max_size: u64,
    pub(super) len: u64,
}

/// What a store may ask of the tier during a write. Both may be called under the store's locks.
pub(super) trait Context {
    /// On the scale of deadlines, and short of "never".
    fn now(&self) -> u64;
    /// Counts an error that the store got past.
    fn count_error(&self, error: &Error);
}

pub(super) trait Store: Send + Sync {
    /// `false` if `get` would certainly find nothing. Reads no file.
    fn contains(&self, key: &str) -> bool;

    /// Counts as a hit. An error of the kind `InvalidData` means that the entry is damaged.
    fn get(&self, key: &str) -> Result<Option<Stored>>;

    /// Counts a hit in memory. It does no I/O, waits for none and allocates nothing.
    fn record_hit(&self, key: &str, hit: &HitFlag);

    /// Whether the entry is small enough to `put`.
    fn can_hold(&self, key: &str, entry: Entry<'_>) -> bool;

    /// Unless this returns `Ok(true)`, the key's old entry may remain, and must be removed.
    fn put(&self, key: &str, entry: Entry<'_>, context: &dyn Context) -> Result<bool>;

    /// After `Ok`, no later process finds the key's entry either.
    fn remove(&self, key: &str, context: &dyn Context) -> Result<()>;

    /// Removes every entry, in a time that does not grow with them. Their room is left to `sweep`.
    fn clear(&self, context: &dyn Context) -> Result<()>;

    /// Deletes the files that `clear` left, beside other calls.
    fn sweep(&self) -> Result<()>;

    /// Retries whatever failed earlier.
    fn flush(&self, context: &dyn Context) -> Result<()>;

    /// If another cache's directory has taken the place of this one, moves in and empties it.
    fn reattach_if_replaced(&self) -> Result<()>;

    /// Waits for no I/O.
    fn usage(&self) -> Usage;

    /// The directory that is in use now, for the tier's own `removed-tags` files.
    fn directory(&self) -> Arc<Directory>;

    /// Evicts, because the file system had no room for `len` bytes of those. `false` if that cannot help.
    fn make_room(&self, len: u64, context: &dyn Context) -> bool;

    /// Absolute.
    fn path(&self) -> &Path;

    /// What opening found amiss.
    fn recovery(&self) -> &Report;
}

#[derive(Clone)]
pub(super) struct Options {
    pub(super) fs: Arc<dyn FileSystem>,
    pub(super) path: PathBuf,
    pub(super) max_size: u64,
    pub(super) max_entries: usize,
    pub(super) app_version: i32,
    pub(super) count_blocks: bool,
    pub(super) packed: bool,
    pub(super) durable: bool,
}

/// The bytes of a packed store's size that are kept for all the `removed-tags` files together.
pub(super) fn removed_tags_room(max_size: u64) -> u64 {
    (max_size / 32).clamp(12 << 10, 12 << 20)
}

pub(super) fn open(options: Options) -> Result<Box<dyn Store>> {
    Ok(match options.packed || packed::is_packed(&options) {
        true => Box::new(PackedStore::open(options)?),
        false => Box::new(FileStore::open(&options)?),
    })
}

/// A number for the entry that the error is about, and whether a working disk would give it again.
/// `None` if the error is about the disk as a whole.
pub(super) fn entry_at_fault(error: &Error) -> Option<(u64, bool)> {
    let Error::Io {
        operation,
        path,
        cause,
    } = error
    else {
        return None;
    };
    let in_files = || files::entry_at_fault(operation, path.file_name()?.to_str()?);
    let entry = packed::entry_at_fault(cause).or_else(in_files)?;
    let is_permanent = matches!(
        error.kind(),
        ErrorKind::PermissionDenied
            | ErrorKind::InvalidData
            | ErrorKind::IsADirectory
            | ErrorKind::DirectoryNotEmpty
            | ErrorKind::ResourceBusy
    );
    Some((entry, is_permanent))
}

pub(super) fn is_full(error: &Error) -> bool {
    matches!(
        error.kind(),
        ErrorKind::StorageFull | ErrorKind::QuotaExceeded
    )
}

/// Runs a write, and tries again while the file system is full and `make_room(round)` helps.
fn with_room<T>(
    context: &dyn Context,
    mut make_room: impl FnMut(u32) -> bool,
    mut write: impl FnMut() -> Result<T>,
) -> Result<T> {
    for round in 0..MAX_ROOM_RETRIES {
        match write() {
            Err(error) if is_full(&error) && make_room(round) => context.count_error(&error),
            outcome => return outcome,
        }
    }
    write()
}
