//! The file system through `std` alone, for Windows. Tests run it on every platform.

use std::fs::{self, OpenOptions};
use std::io::{self, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};
use std::time::UNIX_EPOCH;

use parking_lot::Mutex;

use super::names::{JOURNAL, LOCK};
use super::traits::{Access, Dir, DirLock, File, FileId, FileSystem, Stat, not_a_file};

pub(crate) struct Portable;

impl FileSystem for Portable {
    fn open_dir(&self, path: &Path) -> io::Result<Box<dyn Dir>> {
        // On Windows this gives a verbatim path, in which keys such as `con` and `nul` are not
        // devices, and long keys do not run into MAX_PATH.
        let path = path.canonicalize()?;
        // `std` gives no file number on Windows, so the time of creation stands in.
        let created = fs::metadata(&path)?.created().ok();
        let age = created.and_then(|time| time.duration_since(UNIX_EPOCH).ok());
        let id = age.map(|age| FileId(age.as_secs(), age.subsec_nanos().into()));
        Ok(Box::new(PortableDir {
            path,
            id: id.unwrap_or_default(),
        }))
    }
}

struct PortableDir {
    path: PathBuf,
    id: FileId,
}

struct FileLock(fs::File);

impl Drop for FileLock {
    fn drop(&mut self) {
        // Windows may take a while to release the lock of a file that is only closed.
        let _ = self.0.unlock();
    }
}

impl PortableDir {
    fn regular_file(&self, name: &str) -> io::Result<PathBuf> {
        let path = self.path.join(name);
        match fs::symlink_metadata(&path) {
            Ok(metadata) if !metadata.is_file() => Err(not_a_file()),
            _ => Ok(path),
        }
    }
}

impl Dir for PortableDir {
    fn try_lock(&self) -> io::Result<Option<DirLock>> {
        let path = self.regular_file(LOCK)?;
        let file = match OpenOptions::new()
            .write(true)
            .create(true)
            .truncate(false)
            .open(&path)
        {
            // Another user's lock file locks as well as our own.
            Err(cause) if cause.kind() == io::ErrorKind::PermissionDenied => {
                fs::File::open(path).map_err(|_| cause)?
            }
            opened => opened?,
        };
        match file.try_lock() {
            Ok(()) => Ok(Some(Box::new(FileLock(file)))),
            Err(fs::TryLockError::WouldBlock) => Ok(None),
            Err(fs::TryLockError::Error(cause)) => Err(cause),
        }
    }

    fn open(&self, name: &str, access: Access) -> io::Result<Box<dyn File>> {
        // `std` opens with FILE_SHARE_DELETE, so an open snapshot does not stop an eviction.
        let file = match access {
            Access::Read => fs::File::open(self.regular_file(name)?),
            Access::Append => OpenOptions::new()
                .append(true)
                .open(self.regular_file(name)?),
            Access::Update => {
                (OpenOptions::new().read(true).write(true)).open(self.regular_file(name)?)
            }
            Access::Create | Access::CreateToUpdate => fs::File::create_new(self.path.join(name)),
        };
        Ok(Box::new(PortableFile(file?, Mutex::default())))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        fs::rename(self.path.join(from), self.path.join(to))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        fs::remove_file(self.path.join(name))
    }

    fn list(&self, visit: &mut dyn FnMut(&str)) -> io::Result<()> {
        for entry in fs::read_dir(&self.path)? {
            let entry = entry?;
            if !entry.file_type().is_ok_and(|kind| kind.is_dir())
                && let Some(name) = entry.file_name().to_str()
            {
                visit(name);
            }
        }
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        let mut options = OpenOptions::new();
        #[cfg(windows)]
        {
            use std::os::windows::fs::OpenOptionsExt;
            /// The only way to open a directory.
            const FILE_FLAG_BACKUP_SEMANTICS: u32 = 0x0200_0000;
            options.write(true).custom_flags(FILE_FLAG_BACKUP_SEMANTICS);
        }
        options.read(true).open(&self.path)?.sync_all()
    }

    fn id(&self) -> FileId {
        self.id
    }

    fn journal_id(&self) -> io::Result<FileId> {
        fs::symlink_metadata(self.path.join(JOURNAL)).map(|_| FileId::default())
    }
}

/// The lock covers the position, from a seek to its read or write.
struct PortableFile(fs::File, Mutex<()>);

impl File for PortableFile {
    fn stat(&self) -> io::Result<Stat> {
        let metadata = self.0.metadata()?;
        Ok(Stat {
            len: metadata.len(),
            is_file: metadata.is_file(),
            id: FileId::default(),
        })
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        let _position = self.1.lock();
        (&self.0).seek(SeekFrom::Start(offset))?;
        (&self.0).read(buffer)
    }

    fn write(&self, bytes: &[u8]) -> io::Result<usize> {
        io::Write::write(&mut &self.0, bytes)
    }

    fn write_at(&self, parts: &[io::IoSlice<'_>], offset: u64) -> io::Result<usize> {
        let _position = self.1.lock();
        (&self.0).seek(SeekFrom::Start(offset))?;
        io::Write::write_vectored(&mut &self.0, parts)
    }

    fn set_len(&self, len: u64) -> io::Result<()> {
        self.0.set_len(len)
    }

    fn sync(&self) -> io::Result<()> {
        self.0.sync_data()
    }
}
