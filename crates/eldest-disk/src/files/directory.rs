//! The cache's directory: file operations whose errors name their path.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use super::names::value_name;
use super::traits::{Access, Dir, DirLock, File, FileId, FileSystem, Space, Stat};
use crate::error::{Error, Result};

/// Where the file system does not tell: the default of ext4, APFS and NTFS.
const USUAL_BLOCK_SIZE: u64 = 4096;

pub(crate) struct Directory {
    path: PathBuf,
    handle: Box<dyn Dir>,
}

/// What stands under a name.
pub(crate) enum Found {
    File(Box<dyn File>, Stat),
    Nothing,
    /// A directory, a link, a device or the like.
    Other,
}

impl Directory {
    pub(crate) fn open(fs: &dyn FileSystem, path: &Path) -> Result<Self> {
        let handle = fs
            .open_dir(path)
            .map_err(|cause| Error::io("open", path, cause))?;
        Ok(Self {
            path: path.to_owned(),
            handle,
        })
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    pub(crate) fn is_same_as(&self, other: &Self) -> bool {
        self.handle.id() == other.handle.id()
    }

    pub(crate) fn space(&self) -> Space {
        let found = self.handle.space();
        // ZFS and some virtual file systems report the size of a transfer, which files do not take.
        let block_size = found
            .map(|it| it.block_size)
            .filter(|size| (512..=65_536).contains(size));
        Space {
            block_size: block_size.unwrap_or(USUAL_BLOCK_SIZE),
            available: found.and_then(|it| it.available),
        }
    }

    pub(crate) fn error(&self, operation: &'static str, name: &str, cause: io::Error) -> Error {
        Error::io(operation, self.path.join(name), cause)
    }

    pub(crate) fn lock(&self) -> Result<DirLock> {
        let lock = self
            .handle
            .try_lock()
            .map_err(|cause| Error::io("lock", &self.path, cause))?;
        lock.ok_or_else(|| Error::Locked {
            path: self.path.clone(),
        })
    }

    pub(crate) fn find(&self, name: &str, access: Access) -> Result<Found> {
        match self
            .handle
            .open(name, access)
            .and_then(|file| Ok((file.stat()?, file)))
        {
            Ok((stat, file)) if stat.is_file => Ok(Found::File(file, stat)),
            Ok(_) => Ok(Found::Other),
            Err(cause) => match cause.kind() {
                ErrorKind::NotFound | ErrorKind::InvalidFilename => Ok(Found::Nothing),
                ErrorKind::InvalidData => Ok(Found::Other),
                _ => Err(self.error("open", name, cause)),
            },
        }
    }

    pub(crate) fn create(&self, name: &str) -> io::Result<Box<dyn File>> {
        self.handle.open(name, Access::Create)
    }

    pub(crate) fn create_to_update(&self, name: &str) -> io::Result<Box<dyn File>> {
        self.handle.open(name, Access::CreateToUpdate)
    }

    /// Creates an empty file, unless the name is taken.
    pub(crate) fn touch(&self, name: &str) -> Result<()> {
        match self.create(name) {
            Err(cause) if cause.kind() != ErrorKind::AlreadyExists => {
                Err(self.error("create", name, cause))
            }
            _ => Ok(()),
        }
    }

    pub(crate) fn rename(&self, from: &str, to: &str) -> Result<()> {
        self.handle
            .rename(from, to)
            .map_err(|cause| self.error("rename", from, cause))
    }

    /// Like [`rename`](Self::rename), and as atomic. But renaming over a file makes ext4 and btrfs
    /// start writing the new one out, which takes far longer than compacting a small journal.
    pub(crate) fn replace(&self, from: &str, to: &str) -> Result<()> {
        if !self.handle.exchange(from, to) {
            return self.rename(from, to);
        }
        // The new file is in place whether or not the old one goes.
        let _ = self.remove(from);
        Ok(())
    }

    /// Succeeds if the file is already gone.
    pub(crate) fn remove(&self, name: &str) -> Result<()> {
        match self.handle.remove(name) {
            Err(cause) if cause.kind() != ErrorKind::NotFound => {
                Err(self.error("delete", name, cause))
            }
            _ => Ok(()),
        }
    }

    /// Tries every value, and returns the first error. Value 0 goes last, so that what a kill leaves
    /// can be told from a rotated log.
    pub(crate) fn remove_values(&self, key: &str, value_count: usize) -> Result<()> {
        (0..value_count)
            .rev()
            .map(|index| self.remove(&value_name(key, index)))
            .fold(Ok(()), Result::and)
    }

    pub(crate) fn list(&self) -> Result<Listing> {
        let mut listing = Listing::default();
        let mut add = |name: &str| {
            let start = listing.text.len();
            listing.text.push_str(name);
            listing.spans.push(start..listing.text.len());
        };
        self.handle
            .list(&mut add)
            .map_err(|cause| Error::io("list", &self.path, cause))?;
        Ok(listing)
    }

    pub(crate) fn sync(&self) -> Result<()> {
        self.handle
            .sync()
            .map_err(|cause| Error::io("sync", &self.path, cause))
    }

    /// Whether there is a journal at the directory's path, and it is not `id`.
    pub(crate) fn has_other_journal(&self, id: FileId) -> bool {
        self.handle.journal_id().is_ok_and(|found| found != id)
    }

    /// Whether the journal `id` was deleted, replaced or moved away, alone or with the directory.
    pub(crate) fn has_lost_journal(&self, id: FileId) -> bool {
        match self.handle.journal_id() {
            Ok(found) => found != id,
            // Any other error proves nothing; if it lasts, the next operation reports it.
            Err(cause) => matches!(cause.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory),
        }
    }
}

/// The names in a directory, without an allocation for each.
#[derive(Default)]
pub(crate) struct Listing {
    text: String,
    spans: Vec<std::ops::Range<usize>>,
}

impl Listing {
    pub(crate) fn names(&self) -> impl ExactSizeIterator<Item = &str> {
        self.spans.iter().map(|span| &self.text[span.clone()])
    }
}
