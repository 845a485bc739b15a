//! The file system on Unix. Calls are relative to a descriptor of the directory, so the kernel
//! resolves one name rather than a whole path.

use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::{fs, io};

use rustix::fs::{AtFlags, FileType, Mode, OFlags};
use rustix::io::Errno;

use super::names::JOURNAL;
use super::traits::{Access, Dir, DirLock, File, FileId, FileSystem, Space, Stat, not_a_file};

pub(crate) struct Unix;

impl FileSystem for Unix {
    fn open_dir(&self, path: &Path) -> io::Result<Box<dyn Dir>> {
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
        let handle: fs::File = rustix::fs::open(path, flags, Mode::empty())?.into();
        Ok(Box::new(UnixDir {
            id: stat(&handle.metadata()?).id,
            handle,
            journal: path.join(JOURNAL),
        }))
    }
}

struct UnixDir {
    handle: fs::File,
    id: FileId,
    journal: PathBuf,
}

/// An `flock` on the directory itself: no lock file to leave behind, or to lose to `rm *`.
struct Flock(fs::File);

impl Drop for Flock {
    fn drop(&mut self) {
        // Closing is not enough: snapshots, and children not yet past `exec`, share the descriptor.
        let _ = self.0.unlock();
    }
}

impl Dir for UnixDir {
    fn try_lock(&self) -> io::Result<Option<DirLock>> {
        let handle = self.handle.try_clone()?;
        match handle.try_lock() {
            Ok(()) => Ok(Some(Box::new(Flock(handle)))),
            Err(fs::TryLockError::WouldBlock) => Ok(None),
            Err(fs::TryLockError::Error(cause)) => Err(cause),
        }
    }

    fn open(&self, name: &str, access: Access) -> io::Result<Box<dyn File>> {
        let flags = match access {
            Access::Read => OFlags::RDONLY,
            Access::Append => OFlags::WRONLY | OFlags::APPEND,
            Access::Create => OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL,
            Access::Update => OFlags::RDWR,
            Access::CreateToUpdate => OFlags::RDWR | OFlags::CREATE | OFlags::EXCL,
        };
        // NONBLOCK does nothing to a regular file, and stops a FIFO from hanging the call.
        let flags = flags | OFlags::CLOEXEC | OFlags::NOFOLLOW | OFlags::NONBLOCK;
        let open = || rustix::fs::openat(&self.handle, name, flags, Mode::from_raw_mode(0o666));
        match rustix::io::retry_on_intr(open) {
            Ok(descriptor) => Ok(Box::new(UnixFile(descriptor.into()))),
            Err(Errno::LOOP | Errno::NXIO | Errno::ISDIR) => Err(not_a_file()),
            Err(errno) => Err(errno.into()),
        }
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        Ok(rustix::fs::renameat(&self.handle, from, &self.handle, to)?)
    }

    #[cfg(target_os = "linux")]
    fn exchange(&self, first: &str, second: &str) -> bool {
        let flags = rustix::fs::RenameFlags::EXCHANGE;
        rustix::fs::renameat_with(&self.handle, first, &self.handle, second, flags).is_ok()
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        Ok(rustix::fs::unlinkat(&self.handle, name, AtFlags::empty())?)
    }

    fn list(&self, visit: &mut dyn FnMut(&str)) -> io::Result<()> {
        for entry in rustix::fs::Dir::read_from(&self.handle)? {
            let entry = entry?;
            if entry.file_type() != FileType::Directory
                && let Ok(name) = entry.file_name().to_str()
            {
                visit(name);
            }
        }
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        self.handle.sync_all()
    }

    fn id(&self) -> FileId {
        self.id
    }

    fn space(&self) -> Option<Space> {
        let found = rustix::fs::fstatvfs(&self.handle).ok()?;
        Some(Space {
            block_size: found.f_frsize,
            available: found.f_bavail.checked_mul(found.f_frsize),
        })
    }

    fn journal_id(&self) -> io::Result<FileId> {
        fs::symlink_metadata(&self.journal).map(|metadata| stat(&metadata).id)
    }
}

struct UnixFile(fs::File);

impl File for UnixFile {
    fn stat(&self) -> io::Result<Stat> {
        self.0.metadata().map(|metadata| stat(&metadata))
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        self.0.read_at(buffer, offset)
    }

    fn write(&self, bytes: &[u8]) -> io::Result<usize> {
        io::Write::write(&mut &self.0, bytes)
    }

    fn write_at(&self, parts: &[io::IoSlice<'_>], offset: u64) -> io::Result<usize> {
        match parts {
            #[cfg(target_os = "linux")]
            [_, _, ..] => Ok(rustix::io::pwritev(&self.0, parts, offset)?),
            [first, ..] => self.0.write_at(first, offset),
            [] => Ok(0),
        }
    }

    #[cfg(target_os = "linux")]
    fn allocate(&self, offset: u64, len: u64) {
        let _ = rustix::fs::fallocate(&self.0, rustix::fs::FallocateFlags::empty(), offset, len);
    }

    fn set_len(&self, len: u64) -> io::Result<()> {
        self.0.set_len(len)
    }

    fn sync(&self) -> io::Result<()> {
        self.0.sync_data()
    }

    /// Spares the default's pass of zeros over the buffer.
    fn read_to_vec(&self, buffer: &mut Vec<u8>, limit: usize, offset: u64) -> io::Result<usize> {
        let start = buffer.len();
        let read = rustix::io::pread(&self.0, rustix::buffer::spare_capacity(buffer), offset)?;
        buffer.truncate(start + limit);
        Ok(read.min(limit))
    }
}

fn stat(metadata: &fs::Metadata) -> Stat {
    Stat {
        len: metadata.len(),
        is_file: metadata.is_file(),
        id: FileId(metadata.dev(), metadata.ino()),
    }
}
