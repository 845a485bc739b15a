//! The calls that only a tiered cache makes of its disk cache.

use std::io::{self, ErrorKind};
use std::sync::Arc;

use super::handle::DiskLruCache;
use super::locking::{Lookup, Opened, ReadResult};
use crate::error::{Error, Result};
use crate::files::Directory;
use crate::files::names::value_name;
use crate::index::{Excess, Hint, HitFlag};

/// So that a long sweep never holds the lock for long, even to take its keys.
const SWEEP_BATCH: usize = 64;
/// A CLEAN line with a key of 64 digits and two lengths, rounded up.
const RECORD_LEN: u64 = 96;

impl DiskLruCache {
    /// Like `get`, but an entry that has lost a file, or part of one, is an error.
    pub(crate) fn open_entry(&self, key: &str) -> Result<Option<Opened>> {
        match self.shared.open_values(key, Lookup::Hit)? {
            ReadResult::Open(opened) => Ok(Some(opened)),
            ReadResult::Absent => Ok(None),
            ReadResult::Broken => Err(self.damage_error(
                key,
                "a file of the entry is missing or has the wrong length",
            )),
        }
    }

    pub(crate) fn current_directory(&self) -> Arc<Directory> {
        self.shared.lock().catalog().dir.clone()
    }

    pub(crate) fn damage_error(&self, key: &str, cause: &str) -> Error {
        let path = self.directory().join(value_name(key, 0));
        Error::io("trust", path, io::Error::new(ErrorKind::InvalidData, cause))
    }

    /// Records an entry's deadline, and returns the flag for its hits.
    pub(crate) fn record_deadline(&self, entry: &Opened, deadline: u64) -> HitFlag {
        let hit = HitFlag::default();
        let mut state = self.shared.lock();
        match &mut state.catalog {
            Some(catalog) if catalog.index.has_version(&entry.key, entry.version) => {
                catalog.index.add_hint(&entry.key, Hint { deadline, hit })
            }
            _ => hit,
        }
    }

    /// Whether an entry with these lengths is within the size limit.
    pub(crate) fn can_hold(&self, lengths: &[u64]) -> bool {
        let state = self.shared.lock();
        let entry_size = state
            .catalog
            .as_ref()
            .map(|it| it.index.entry_size(lengths));
        entry_size.is_some_and(|entry_size| entry_size <= state.limits.max_size.into())
    }

    /// Like `evict_all`, in a time that does not grow with the entries: their files are left to
    /// [`sweep`](Self::sweep), and to later commits.
    pub(crate) fn clear(&self) -> Result<()> {
        let (mut state, attached) = self.shared.lock_for_removing()?;
        state.catalog().clear();
        attached.and(self.shared.finish_write(state, Vec::new()))
    }

    /// Deletes the files of the entries that `clear` left.
    pub(crate) fn sweep(&self) -> Result<()> {
        let mut outcome = Ok(());
        loop {
            let mut state = self.shared.lock();
            state.check_open()?;
            let to_delete = state.catalog().take_cleared(SWEEP_BATCH);
            if to_delete.is_empty() {
                return outcome;
            }
            outcome = outcome.and(self.shared.delete_files(&mut state, &to_delete));
        }
    }

    /// Evicts entries because the file system had no room for `len` bytes, more with each `round`.
    /// `false` if that cannot help.
    pub(crate) fn make_room(&self, len: u64, round: u32, now: u64) -> bool {
        let Ok(mut state) = self.shared.lock_for_writing() else {
            return false;
        };
        let catalog = state.catalog();
        let (space, entries) = (catalog.dir.space(), catalog.index.committed_count() as u64);
        let rounding = self.value_count() as u64 * space.block_size;
        let held = catalog.index.size().saturating_add(entries * rounding);
        if !catalog.has_cleared() && held.saturating_add(space.available.unwrap_or(0)) < len {
            return false;
        }
        // The second guess is that the journal needs rewriting, and the later ones that someone
        // else is filling the disk too.
        let wanted = match round {
            0 => len + rounding,
            _ => (len + rounding + entries * RECORD_LEN).saturating_mul(1 << (round - 1)),
        };
        let to_delete = catalog.remove_for_room(Excess::of_room(wanted, space.block_size), now);
        let is_any = !to_delete.is_empty();
        // If the journal still cannot be written, the caller's next attempt says so.
        let _ = self.shared.finish_write(state, to_delete);
        is_any
    }

    /// Makes the entries newest whose flags are set.
    pub(crate) fn record_flagged_hits(&self) {
        if let Some(catalog) = &mut self.shared.lock().catalog {
            let keys = catalog.index.take_hits();
            catalog.touch_all(&keys);
        }
    }

    /// If another journal has taken the place of this one, moves in as a write would. A directory
    /// that is merely away is left alone, since it may come back.
    pub(crate) fn reattach_if_replaced(&self) -> Result<()> {
        let is_replaced =
            (self.shared.lock().catalog.as_ref()).is_some_and(|it| it.journal.is_replaced());
        match is_replaced {
            true => self.shared.lock_for_writing().map(drop),
            false => Ok(()),
        }
    }
}
