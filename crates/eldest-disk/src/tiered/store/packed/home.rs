//! The directory that the store has locked, and its control file.
//!
//! The control file is named `journal`. A `DiskLruCache` finds that it is no journal of its own, and
//! so refuses the directory and leaves it alone.

use std::hash::{BuildHasher, RandomState};
use std::io::{self, ErrorKind};
use std::sync::Arc;

use super::format::{CONTROL_LEN, Control, ControlError, segment_number};
use super::migration::OLD_JOURNAL;
use super::scan::Input;
use super::segment::write_all;
use crate::error::{Error, Result};
use crate::files::names::{JOURNAL, JOURNAL_BACKUP};
use crate::files::{Access, DirLock, Directory, File, FileId, Found};
use crate::recovery::Source;
use crate::tiered::store::Options;

/// An empty file, by which the layout is known when the control file is damaged or lost.
const PACKED_MARK: &str = "journal.packed";
const NEW_CONTROL: &str = "journal.packed.tmp";

/// What a directory holds.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Layout {
    Packed(Control),
    /// A packed store whose control file is damaged.
    Damaged,
    /// A packed store that has no control file: it was deleted, or is yet to be written.
    Unfinished,
    /// Anything else.
    Other,
}

impl Layout {
    pub(super) fn of(dir: &Arc<Directory>) -> Result<Self> {
        let start = match dir.find(JOURNAL, Access::Read)? {
            Found::File(file, stat) => {
                let read = (&*file).read(0, stat.len.min(CONTROL_LEN as u64));
                Some(read.map_err(|cause| dir.error("read", JOURNAL, cause))?)
            }
            Found::Nothing => None,
            Found::Other => return Ok(Self::Other),
        };
        let is_marked = || {
            dir.find(PACKED_MARK, Access::Read)
                .map(|it| matches!(it, Found::File(..)))
        };
        let has_entries =
            |name| matches!(Source::open(dir, name), Ok(Some(it)) if it.header.is_some());
        let Some(start) = start else {
            let is_packed = is_marked()? && !has_entries(JOURNAL_BACKUP);
            return Ok(if is_packed {
                Self::Unfinished
            } else {
                Self::Other
            });
        };
        match Control::parse(&start) {
            Ok(control) => Ok(Self::Packed(control)),
            Err(ControlError::OtherVersion) => {
                let cause = "the packed store has a format that only a later release can read";
                Err(dir.error(
                    "open",
                    JOURNAL,
                    io::Error::new(ErrorKind::Unsupported, cause),
                ))
            }
            _ if Control::has_magic(&start) => Ok(Self::Damaged),
            _ if is_marked()? && !is_journal(&start) => Ok(Self::Damaged),
            _ => Ok(Self::Other),
        }
    }
}

fn is_journal(start: &[u8]) -> bool {
    memchr::memmem::find(start, b"DiskLruCache").is_some()
}

pub(super) struct Home {
    pub(super) dir: Arc<Directory>,
    pub(super) lock: Arc<DirLock>,
    pub(super) control: Control,
    control_file: Box<dyn File>,
    pub(super) control_id: FileId,
}

pub(super) fn create_directory(options: &Options) -> Result<Arc<Directory>> {
    let created = options.fs.create_dir(&options.path, options.durable);
    created.map_err(|cause| Error::io("create the directory", &options.path, cause))?;
    Ok(Arc::new(Directory::open(&*options.fs, &options.path)?))
}

/// The numbers of the files that are named like segments, in order.
pub(super) fn list_segments(dir: &Directory) -> Result<Vec<u64>> {
    let mut numbers: Vec<_> = dir.list()?.names().filter_map(segment_number).collect();
    numbers.sort_unstable();
    Ok(numbers)
}

pub(super) fn random_seed() -> u64 {
    RandomState::new().hash_one(0)
}

impl Home {
    /// Takes up the control file that is there.
    pub(super) fn resume(
        dir: Arc<Directory>,
        lock: Arc<DirLock>,
        control: Control,
    ) -> Result<Self> {
        let Found::File(control_file, stat) = dir.find(JOURNAL, Access::Update)? else {
            return Err(dir.error("open", JOURNAL, ErrorKind::NotFound.into()));
        };
        Ok(Self {
            dir,
            lock,
            control,
            control_file,
            control_id: stat.id,
        })
    }

    /// Writes a new control file. A `DiskLruCache`'s journal is set aside for migration, and any
    /// other file of that name is an error.
    pub(super) fn create(
        (dir, lock): (Arc<Directory>, Arc<DirLock>),
        layout: Layout,
        control: Control,
        durable: bool,
    ) -> Result<Self> {
        let old_journal = match layout {
            Layout::Other => Source::find(&dir)?.map(|source| source.name),
            _ => None,
        };
        let sync = || if durable { dir.sync() } else { Ok(()) };
        // First, so that a full disk leaves the directory as it was.
        dir.remove(NEW_CONTROL)?;
        let written = dir.create_to_update(NEW_CONTROL).and_then(|file| {
            write_all(&*file, 0, &[&control.encode()])?;
            if durable { file.sync() } else { Ok(()) }
        });
        if let Err(cause) = written {
            let _ = dir.remove(NEW_CONTROL);
            return Err(dir.error("write", NEW_CONTROL, cause));
        }
        dir.touch(PACKED_MARK)?;
        if let Some(name) = old_journal {
            if name == JOURNAL && matches!(Source::open(&dir, JOURNAL_BACKUP), Ok(Some(_))) {
                // It is out of date, and must not be read once the journal has moved.
                dir.remove(JOURNAL_BACKUP)?;
            }
            sync()?;
            dir.rename(name, OLD_JOURNAL)?;
        } else if layout == Layout::Other {
            // Whatever it lists, a `DiskLruCache` may have changed since.
            dir.remove(OLD_JOURNAL)?;
        }
        sync()?;
        dir.rename(NEW_CONTROL, JOURNAL)?;
        sync()?;
        Self::resume(dir, lock, control)
    }

    /// In place, so that it takes no room. A write that is torn leaves no segment valid.
    pub(super) fn rewrite_control(&mut self, control: Control, durable: bool) -> Result<()> {
        write_all(&*self.control_file, 0, &[&control.encode()])
            .map_err(|cause| self.dir.error("write", JOURNAL, cause))?;
        if durable {
            self.sync_control()?;
        }
        self.control = control;
        Ok(())
    }

    pub(super) fn sync_control(&self) -> Result<()> {
        (self.control_file.sync()).map_err(|cause| self.dir.error("sync", JOURNAL, cause))
    }

    /// Puts back the mark of the layout, in case it was lost.
    pub(super) fn mark(&self) {
        let _ = self.dir.touch(PACKED_MARK);
    }
}
