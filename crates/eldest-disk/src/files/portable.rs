//! The file system through `std` alone, for Windows. Tests run it on every platform.

use std::fs::{self, OpenOptions};
use std::io::{self, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};

use super::names::JOURNAL;
use super::seam::{Access, Dir, DirLock, File, FileId, FileSystem, Stat, not_a_file};

/// Windows cannot lock a directory. Java ignores the extra file.
const LOCK: &str = "journal.lock";

pub(crate) struct Portable;

impl FileSystem for Portable {
    fn open_dir(&self, path: &Path) -> io::Result<Box<dyn Dir>> {
        // On Windows this gives a verbatim path, in which keys such as `con` and `nul` are not
        // devices, and long keys do not run into MAX_PATH.
        Ok(Box::new(PortableDir(path.canonicalize()?)))
    }
}

struct PortableDir(PathBuf);

struct FileLock(fs::File);

impl Drop for FileLock {
    fn drop(&mut self) {
        // Windows may take a while to release the lock of a file that is only closed.
        let _ = self.0.unlock();
    }
}

impl PortableDir {
    fn regular_file(&self, name: &str) -> io::Result<PathBuf> {
        let path = self.0.join(name);
        match fs::symlink_metadata(&path) {
            Ok(metadata) if !metadata.is_file() => Err(not_a_file()),
            _ => Ok(path),
        }
    }
}

impl Dir for PortableDir {
    fn try_lock(&self) -> io::Result<Option<DirLock>> {
        let file = OpenOptions::new()
            .write(true)
            .create(true)
            .truncate(false)
            .open(self.regular_file(LOCK)?)?;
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
            Access::Create => fs::File::create_new(self.0.join(name)),
        };
        Ok(Box::new(PortableFile(file?)))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        fs::rename(self.0.join(from), self.0.join(to))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        fs::remove_file(self.0.join(name))
    }

    fn list(&self, visit: &mut dyn FnMut(&str)) -> io::Result<()> {
        for entry in fs::read_dir(&self.0)? {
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
        options.read(true).open(&self.0)?.sync_all()
    }

    fn journal_id(&self) -> io::Result<FileId> {
        fs::symlink_metadata(self.0.join(JOURNAL)).map(|_| FileId::default())
    }
}

struct PortableFile(fs::File);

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
        // Each file has one reader, which reads through `&mut`, so nothing comes between these.
        (&self.0).seek(SeekFrom::Start(offset))?;
        (&self.0).read(buffer)
    }

    fn write(&self, bytes: &[u8]) -> io::Result<usize> {
        io::Write::write(&mut &self.0, bytes)
    }

    fn sync(&self) -> io::Result<()> {
        self.0.sync_data()
    }
}
