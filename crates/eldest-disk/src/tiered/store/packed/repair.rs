//! Keeping the files in step with the index: after a failure, when segments go, and when the power
//! may fail.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::accounts::Accounts;
use super::format::{Control, Queue, segment_name};
use super::index::Cursor;
use super::log::Log;
use crate::error::Result;
use crate::files::{Access, Directory, File, Found};

/// One table of the index is purged in this many writes, which hardly slows them.
const WRITES_PER_PURGE: u32 = 16;

/// What a segment needs before its live records are exactly those in the index.
pub(super) enum Repair {
    /// Cut off what follows the last record that the accounts know.
    Truncate,
    /// Write these bytes at this offset.
    Write(u64, Vec<u8>),
    Discard,
}

impl Log {
    /// Makes the repairs that are owed. No write may return `Ok` before this has.
    pub(super) fn repair(&mut self) -> Result<()> {
        while let Some((id, repair)) = self.repairs.pop() {
            let is_repaired = match &repair {
                Repair::Truncate => self.truncate(id).is_ok(),
                Repair::Write(offset, bytes) => self.write(id, *offset, &[bytes]).is_ok(),
                Repair::Discard => false,
            };
            if !is_repaired && let Err(error) = self.discard(id) {
                self.repairs.push((id, repair));
                return Err(error);
            }
        }
        Ok(())
    }

    pub(super) fn truncate(&mut self, id: u32) -> Result<()> {
        let file = self.accounts[id].segment.existing_file()?;
        self.note_unsynced(id, &file);
        let account = &self.accounts[id];
        (file.set_len(account.len)).map_err(|cause| account.segment.error("truncate", cause))?;
        self.accounts.update(id, |account| account.extended_len = 0);
        Ok(())
    }

    /// Deletes a segment with all its entries. The file goes first: until it has, a removal must
    /// still find its record.
    pub(super) fn discard(&mut self, id: u32) -> Result<()> {
        self.accounts.close(id);
        let segment = self.accounts[id].segment.clone();
        segment.set_discarded(true);
        delete_segment(&self.home.dir, segment.number, self.options.durable)
            .inspect_err(|_| segment.set_discarded(false))?;
        self.shared.segments.write().remove(&id);
        let account = self.accounts.remove(id).expect("a segment's account");
        self.has_orphans |= account.live_count > 0;
        self.victim.take_if(|victim| victim.id == id);
        self.repairs.retain(|&(other, _)| other != id);
        self.unsynced.retain(|&(other, ..)| other != id);
        self.shared.ask_for_hits_again();
        Ok(())
    }

    /// Removes every entry with one write. The files become leftovers, and the index's locations
    /// orphans.
    pub(super) fn clear(&mut self) -> Result<()> {
        let control = Control {
            floor: self.next_number,
            ..self.home.control
        };
        // Whether or not the write arrives, new records must not go below the floor.
        for queue in [Queue::Probation, Queue::Protected] {
            if let Some(id) = self.accounts.open_segment(queue) {
                self.accounts.close(id);
            }
        }
        self.home.rewrite_control(control, self.options.durable)?;
        self.forget_segments();
        Ok(())
    }

    /// For segments that no opening will read again.
    pub(super) fn forget_segments(&mut self) {
        let _dropped_unlocked = std::mem::take(&mut *self.shared.segments.write());
        let empty = Accounts::new(self.accounts.block_size());
        let old = std::mem::replace(&mut self.accounts, empty);
        for (_, account) in old.iter() {
            self.add_leftover(account.segment.number, old.room_of(account));
        }
        self.victim = None;
        self.repairs.clear();
        self.unsynced.clear();
        self.has_orphans = true;
    }

    pub(super) fn add_leftover(&mut self, number: u64, room: u64) {
        self.leftover_room += room;
        self.leftovers.insert(number, room);
    }

    pub(super) fn forget_leftover(&mut self, number: u64) {
        self.leftover_room -= self.leftovers.remove(&number).unwrap_or(0);
    }

    pub(super) fn delete_leftover(&mut self, number: u64) -> Result<()> {
        delete_segment(&self.home.dir, number, false)?;
        self.forget_leftover(number);
        Ok(())
    }

    /// Now and then, frees the memory of a few orphans.
    pub(super) fn purge_some(&mut self) {
        self.purge = match self.purge {
            None => std::mem::take(&mut self.has_orphans).then(|| (Cursor::default(), 0)),
            Some((at, WRITES_PER_PURGE)) => self.shared.purge_some(at).map(|next| (next, 0)),
            Some((at, writes)) => Some((at, writes + 1)),
        };
    }

    pub(super) fn note_unsynced(&mut self, id: u32, file: &Arc<dyn File>) {
        let is_noted = |(_, _, other): &(_, _, Arc<dyn File>)| Arc::ptr_eq(other, file);
        if self.options.durable && !self.unsynced.iter().any(is_noted) {
            let segment = self.accounts[id].segment.clone();
            self.unsynced.push((id, segment, file.clone()));
        }
    }

    /// In durable mode, syncs a segment before the next write depends on it.
    pub(super) fn sync_now(&mut self, id: u32) -> Result<()> {
        if !self.options.durable {
            return Ok(());
        }
        let segment = self.accounts[id].segment.clone();
        let sync = |file: Arc<dyn File>| file.sync().map_err(|it| segment.error("sync", it));
        let synced = segment.existing_file().and_then(sync);
        synced.inspect_err(|_| self.sync_failed(id))
    }

    /// The kernel may have given up the pages and report the next sync as good, so nothing more
    /// can be known of the file.
    pub(super) fn sync_failed(&mut self, id: u32) {
        self.failed_syncs += 1;
        if self.accounts.get(id).is_some() {
            self.accounts.close(id);
            self.repairs.push((id, Repair::Discard));
        }
    }

    pub(super) fn publish_usage(&self) {
        self.shared.room.store(self.room(), Relaxed);
        self.shared.len.store(self.live_count(), Relaxed);
    }
}

/// Deletes a segment's file, or failing that empties it.
pub(super) fn delete_segment(dir: &Directory, number: u64, sync: bool) -> Result<()> {
    let name = segment_name(number);
    let Err(error) = dir.remove(&name) else {
        return if sync { dir.sync() } else { Ok(()) };
    };
    match dir.find(&name, Access::Update) {
        Ok(Found::File(file, _)) if file.set_len(0).is_ok() && (!sync || file.sync().is_ok()) => {
            Ok(())
        }
        // No opening reads what is not a file.
        Ok(Found::Other) => Ok(()),
        _ => Err(error),
    }
}
