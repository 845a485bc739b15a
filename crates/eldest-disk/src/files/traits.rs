//! The interface to the file system, which tests implement to inject faults.

use std::io::{self, IoSlice};
use std::path::Path;

pub(crate) trait FileSystem: Send + Sync {
    fn open_dir(&self, path: &Path) -> io::Result<Box<dyn Dir>>;

    /// Creates a directory and its parents. If `sync`, they survive power loss.
    fn create_dir(&self, path: &Path, sync: bool) -> io::Result<()> {
        let missing = path.ancestors().take_while(|dir| !dir.exists()).count();
        std::fs::create_dir_all(path)?;
        if sync {
            for parent in path.ancestors().skip(1).take(missing) {
                self.open_dir(parent)?.sync()?;
            }
        }
        Ok(())
    }
}

/// Holds a directory's lock until it is dropped or the process ends.
pub(crate) type DirLock = Box<dyn Send + Sync>;

/// One flat directory. No call follows a symbolic link inside it.
pub(crate) trait Dir: Send + Sync {
    /// `None` if someone else holds the lock.
    fn try_lock(&self) -> io::Result<Option<DirLock>>;
    /// May fail with [`not_a_file`].
    fn open(&self, name: &str, access: Access) -> io::Result<Box<dyn File>>;
    /// Replaces `to` atomically.
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;
    /// Swaps two names atomically. `false` if that cannot be done, here or now.
    fn exchange(&self, _first: &str, _second: &str) -> bool {
        false
    }
    fn remove(&self, name: &str) -> io::Result<()>;
    /// Visits the names that are UTF-8, except those known to be directories.
    fn list(&self, visit: &mut dyn FnMut(&str)) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;
    /// Tells this directory from any other that takes its path.
    fn id(&self) -> FileId;
    /// `None` where the platform does not tell.
    fn space(&self) -> Option<Space> {
        None
    }
    /// The file that is now the journal at the directory's original path.
    fn journal_id(&self) -> io::Result<FileId>;
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Access {
    Read,
    Append,
    /// Fails if the name is taken.
    Create,
    /// To read and write at any offset.
    Update,
    /// `Create` and `Update` at once.
    CreateToUpdate,
}

pub(crate) trait File: Send + Sync {
    fn stat(&self) -> io::Result<Stat>;
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize>;
    fn write(&self, bytes: &[u8]) -> io::Result<usize>;
    /// Writes the parts, or their start, one after the other.
    fn write_at(&self, parts: &[IoSlice<'_>], offset: u64) -> io::Result<usize>;
    fn set_len(&self, len: u64) -> io::Result<()>;
    /// Advice to extend the file over this range, with zeros that have their blocks already.
    fn allocate(&self, _offset: u64, _len: u64) {}
    fn sync(&self) -> io::Result<()>;

    /// Appends one read of at most `limit` bytes to `buffer`, which has room for them.
    fn read_to_vec(&self, buffer: &mut Vec<u8>, limit: usize, offset: u64) -> io::Result<usize> {
        let start = buffer.len();
        buffer.resize(start + limit, 0);
        let read = self.read_at(&mut buffer[start..], offset);
        buffer.truncate(start + *read.as_ref().unwrap_or(&0));
        read
    }
}

impl io::Write for &dyn File {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        File::write(*self, bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Stat {
    pub(crate) len: u64,
    pub(crate) is_file: bool,
    pub(crate) id: FileId,
}

/// The room on a file system.
#[derive(Clone, Copy)]
pub(crate) struct Space {
    pub(crate) block_size: u64,
    pub(crate) available: Option<u64>,
}

/// Device and inode, or zeros where the platform does not tell.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) struct FileId(pub(crate) u64, pub(crate) u64);

pub(crate) fn not_a_file() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, "not a regular file")
}
