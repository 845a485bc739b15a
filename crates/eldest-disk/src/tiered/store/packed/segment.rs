//! A segment's file, as readers and the writer share it.

use std::collections::VecDeque;
use std::fmt;
use std::io::{self, ErrorKind, IoSlice};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU8};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::format::{SLOT_LEN, Salt, Slot, segment_name};
use super::index::Location;
use super::scan::{Input, damage};
use crate::error::{Error, Result};
use crate::files::{Access, Directory, File, Found};

/// Enough for every segment of a store of 4 GiB, and well within a process's usual 1,024. Opening a
/// file again costs little beside a read that has to go to the disk.
pub(super) const MAX_OPEN_FILES: usize = 128;

/// The segments whose files are open, in the order of opening.
pub(super) type OpenFiles = Mutex<VecDeque<Weak<Segment>>>;

pub(super) struct Segment {
    pub(super) number: u64,
    pub(super) salt: Salt,
    dir: Arc<Directory>,
    open_files: Arc<OpenFiles>,
    file: Mutex<Option<Arc<dyn File>>>,
    /// Set before the file is deleted, so that a reader does not take its loss for damage.
    is_discarded: AtomicBool,
    /// Counts its passes through a queue, from 1. A hit in an earlier lap no longer counts.
    /// Relaxed, like `hit_bytes`: they only guide eviction.
    lap: AtomicU8,
    /// The weight of the live records that were hit in this lap.
    hit_bytes: AtomicI64,
}

/// The room that a record takes, with its slot in a summary.
pub(super) fn weight(slot: Slot) -> u64 {
    slot.len + SLOT_LEN
}

impl Segment {
    pub(super) fn new(
        dir: &Arc<Directory>,
        open_files: &Arc<OpenFiles>,
        seed: u64,
        number: u64,
    ) -> Arc<Self> {
        Arc::new(Self {
            number,
            salt: Salt::new(seed, number),
            dir: dir.clone(),
            open_files: open_files.clone(),
            file: Mutex::default(),
            is_discarded: false.into(),
            lap: 1.into(),
            hit_bytes: 0.into(),
        })
    }

    /// `None` if the file is gone.
    pub(super) fn file(self: &Arc<Self>) -> Result<Option<Arc<dyn File>>> {
        if let Some(file) = &*self.file.lock() {
            return Ok(Some(file.clone()));
        }
        Ok(match self.dir.find(&self.name(), Access::Update)? {
            Found::File(file, _) => Some(self.keep_open(file)),
            Found::Nothing | Found::Other => None,
        })
    }

    pub(super) fn existing_file(self: &Arc<Self>) -> Result<Arc<dyn File>> {
        let missing = || self.error("open", damage("the segment is missing"));
        self.file()?.ok_or_else(missing)
    }

    /// A disk that has turned read-only still serves what it has. Such a file is not kept open,
    /// since the writer could not use it.
    fn file_to_read(self: &Arc<Self>) -> Result<Arc<dyn File>> {
        self.existing_file()
            .or_else(|error| match self.dir.find(&self.name(), Access::Read) {
                Ok(Found::File(file, _)) => Ok(file.into()),
                _ => Err(error),
            })
    }

    pub(super) fn keep_open(self: &Arc<Self>, file: Box<dyn File>) -> Arc<dyn File> {
        let file = Arc::<dyn File>::from(file);
        let _raced = self.file.lock().replace(file.clone());
        let mut open = self.open_files.lock();
        if open.len() == MAX_OPEN_FILES {
            open.retain(|segment| segment.strong_count() > 0);
        }
        let eldest = (open.len() == MAX_OPEN_FILES).then(|| open.pop_front());
        open.push_back(Arc::downgrade(self));
        drop(open);
        if let Some(eldest) = eldest.flatten().and_then(|it| it.upgrade()) {
            let _closed_unlocked = eldest.file.lock().take();
        }
        file
    }

    #[cfg(test)]
    pub(super) fn is_file_open(&self) -> bool {
        self.file.lock().is_some()
    }

    /// A record's bytes, unchecked.
    pub(super) fn read(self: &Arc<Self>, slot: Slot) -> Result<Vec<u8>> {
        let read = (&*self.file_to_read()?).read(slot.offset, slot.len);
        read.map_err(|cause| self.record_error("read", slot, cause))
    }

    pub(super) fn name(&self) -> String {
        segment_name(self.number)
    }

    pub(super) fn error(&self, operation: &'static str, cause: io::Error) -> Error {
        self.dir.error(operation, &self.name(), cause)
    }

    pub(super) fn record_error(
        &self,
        operation: &'static str,
        slot: Slot,
        cause: io::Error,
    ) -> Error {
        let kind = cause.kind();
        self.error(operation, io::Error::new(kind, RecordError { slot, cause }))
    }

    pub(super) fn checksum_error(&self, slot: Slot) -> Error {
        self.record_error("trust", slot, damage("it does not match its checksum"))
    }

    pub(super) fn set_discarded(&self, is_discarded: bool) {
        self.is_discarded.store(is_discarded, SeqCst);
    }

    pub(super) fn is_discarded(&self) -> bool {
        self.is_discarded.load(SeqCst)
    }

    pub(super) fn is_hit(&self, location: &Location) -> bool {
        location.hit_lap == self.lap.load(Relaxed)
    }

    pub(super) fn hit(&self, location: &mut Location) {
        if !self.is_hit(location) {
            location.hit_lap = self.lap.load(Relaxed);
            (self.hit_bytes).fetch_add(weight(location.slot()) as i64, Relaxed);
        }
    }

    pub(super) fn forget_hit(&self, location: &Location) {
        if self.is_hit(location) {
            (self.hit_bytes).fetch_sub(weight(location.slot()) as i64, Relaxed);
        }
    }

    pub(super) fn hit_bytes(&self) -> u64 {
        self.hit_bytes.load(Relaxed).max(0) as u64
    }

    /// Forgets all its hits at once.
    pub(super) fn start_lap(&self) {
        let lap = self.lap.load(Relaxed).wrapping_add(1).max(1);
        self.lap.store(lap, Relaxed);
        self.hit_bytes.store(0, Relaxed);
    }
}

/// A failure that concerns one record, rather than the disk.
#[derive(Debug)]
struct RecordError {
    slot: Slot,
    cause: io::Error,
}

impl fmt::Display for RecordError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the record at byte {}: {}", self.slot.offset, self.cause)
    }
}

impl std::error::Error for RecordError {}

/// A number for the entry that a failure concerns.
pub(in crate::tiered::store) fn entry_at_fault(cause: &io::Error) -> Option<u64> {
    Some(cause.get_ref()?.downcast_ref::<RecordError>()?.slot.hash)
}

impl Input for &dyn File {
    /// One allocation and, as a rule, one system call.
    fn read(&self, offset: u64, len: u64) -> io::Result<Vec<u8>> {
        let len = usize::try_from(len).map_err(|_| ErrorKind::OutOfMemory)?;
        let mut bytes = Vec::new();
        bytes.try_reserve_exact(len)?;
        while let done = bytes.len()
            && done < len
        {
            match self.read_to_vec(&mut bytes, len - done, offset + done as u64) {
                Ok(0) => return Err(damage("the file is cut short")),
                Err(cause) if cause.kind() != ErrorKind::Interrupted => return Err(cause),
                _ => {}
            }
        }
        Ok(bytes)
    }

    fn file_len(&self) -> io::Result<u64> {
        Ok(self.stat()?.len)
    }
}

/// Writes the parts one after the other, as a rule in one system call. There are at most three.
pub(super) fn write_all(file: &dyn File, mut offset: u64, parts: &[&[u8]]) -> io::Result<()> {
    let (mut slices, mut count) = ([IoSlice::new(&[]); 3], 0);
    for part in parts.iter().filter(|part| !part.is_empty()) {
        slices[count] = IoSlice::new(part);
        count += 1;
    }
    let mut parts = &mut slices[..count];
    while !parts.is_empty() {
        match file.write_at(parts, offset) {
            Ok(0) => return Err(ErrorKind::WriteZero.into()),
            Ok(count) => {
                offset += count as u64;
                IoSlice::advance_slices(&mut parts, count);
            }
            Err(cause) if cause.kind() == ErrorKind::Interrupted => {}
            Err(cause) => return Err(cause),
        }
    }
    Ok(())
}
