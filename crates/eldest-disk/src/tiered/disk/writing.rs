//! Paying what the ledger says the disk is owed.

use std::io::ErrorKind;
use std::time::Duration;

use eldest::Clock;

use super::DiskTier;
use crate::error::{Error, Result};
use crate::index::Hint;
use crate::tiered::breaker::PAUSE;
use crate::tiered::format::{BODY, Digest, HEADER, Header};
use crate::tiered::item::{Deadline, Item};
use crate::tiered::ledger::{Applied, Change, Ticket};

/// Failed removals retried after each good write: the backlog shrinks, and no call pays for it all.
const RETRIES_PER_WRITE: usize = 4;
/// The same for a read, which does it only once in a pause.
const RETRIES_PER_TENDING: usize = 64;
/// Bounds what one write evicts when someone else takes all the room that it frees.
const ROUNDS_OF_ROOM: u32 = 3;

impl DiskTier {
    /// Writes loaded values. Their callers have what they asked for, so errors go to the stats only.
    pub(in crate::tiered) fn write_fills(&self, tickets: impl IntoIterator<Item = Ticket>) {
        for ticket in tickets {
            let _ = self.write(&ticket);
        }
    }

    /// Brings the key's disk entry up to date. An error means that an old entry may survive.
    pub(in crate::tiered) fn write(&self, ticket: &Ticket) -> Result<()> {
        // If the wipe fails, it stays owed.
        let may_wipe = self.writes.is_due() && self.wipe_if_owed().is_ok();
        self.settle(ticket, may_wipe)?;
        if self.writes.is_due() {
            self.retry_removals(RETRIES_PER_WRITE, may_wipe);
        }
        Ok(())
    }

    fn retry_removals(&self, count: usize, may_wipe: bool) {
        let mut retries = self.ledger.distrusted(count).into_iter();
        let _ = retries.try_for_each(|digest| self.settle(&self.ledger.ticket(digest), may_wipe));
    }

    /// Once in a pause, does what writes would, so that a cache that is only read recovers too.
    pub(in crate::tiered) fn tend(&self) {
        let now = self.clocks.now();
        match &mut *self.next_tending.lock() {
            next if now >= *next => *next = now.saturating_add(PAUSE),
            _ => return,
        }
        if let Err(error) = self.cache.reattach_if_replaced() {
            self.count_error(&error);
        } else if self.wipe_if_owed().is_ok() {
            self.retry_removals(RETRIES_PER_TENDING, true);
        }
        self.note_size();
    }

    fn settle(&self, ticket: &Ticket, mut may_wipe: bool) -> Result<()> {
        let _hold = self.clocks.hold();
        let _writing = ticket.turns.writing.lock();
        let (_no_wipe, change) = loop {
            let no_wipe = self.wiping.read();
            let Some(change) = ticket.owed() else {
                return Ok(());
            };
            if !may_wipe || change.entry.is_none() || self.ledger.owed_wipe().is_none() {
                break (no_wipe, change);
            }
            // The wipe goes first, or it would take the new entry too.
            drop(no_wipe);
            may_wipe = self.wipe_if_owed().is_ok();
        };
        let (applied, outcome) = match self.apply(&ticket.digest, &change) {
            Ok(applied) => (applied, Ok(())),
            Err(error) => {
                self.note_error(&self.writes, &error);
                (Applied::Failed, Err(error))
            }
        };
        ticket.applied(&change, applied);
        self.note_size();
        outcome
    }

    /// Stores the new entry if it can, and otherwise removes the old one.
    fn apply(&self, digest: &Digest, change: &Change) -> Result<Applied> {
        let disk_key = &digest.disk_key();
        if let Some((key, item)) = &change.entry
            && self.is_live(item)
            // The disk cache would evict everything else for an entry above its limit.
            && self.cache.can_hold(&[Header::len(key), item.value.len() as u64])
            // Last, so that only a real attempt uses up a retry.
            && self.writes.admit()
        {
            let header = Header::encode(key, digest, item.deadline, &item.value);
            let len = header.len() + item.value.len();
            match self.with_room(len, || self.store(disk_key, &header, item)) {
                Ok(true) => {
                    self.writes.succeeded();
                    self.stats.lock().disk_writes += 1;
                    return Ok(Applied::Replaced);
                }
                Ok(false) => {}
                Err(error) => self.note_error(&self.writes, &error),
            }
        }
        if !change.invalidates && !self.cache.contains_key(disk_key) {
            return Ok(Applied::Skipped);
        }
        self.with_room(0, || self.cache.remove(disk_key))?;
        Ok(Applied::Replaced)
    }

    /// `false` if the entry was evicted while it was being written.
    fn store(&self, disk_key: &str, header: &[u8], item: &Item) -> Result<bool> {
        let editor = self.cache.edit(disk_key)?;
        let mut editor = editor.expect("only the holder of `writing` edits a key");
        editor.set(HEADER, header)?;
        editor.set(BODY, &*item.value)?;
        let (deadline, hit) = (item.deadline.0, item.hit.clone());
        editor.commit_with(Hint { deadline, hit }, self.now_in_nanos())
    }

    fn now_in_nanos(&self) -> u64 {
        // Short of "never", which must not pass.
        Deadline::after(self.clocks.wall(), Duration::ZERO)
            .0
            .min(u64::MAX - 1)
    }

    /// Runs a write of `len` bytes, evicting and trying again while the file system is full.
    fn with_room<T>(&self, len: usize, write: impl Fn() -> Result<T>) -> Result<T> {
        let is_full = |error: &Error| {
            matches!(
                error.kind(),
                ErrorKind::StorageFull | ErrorKind::QuotaExceeded
            )
        };
        let make_room = |round| self.cache.make_room(len as u64, round, self.now_in_nanos());
        for round in 0..ROUNDS_OF_ROOM {
            match write() {
                Err(error) if is_full(&error) && make_room(round) => self.count_error(&error),
                outcome => return outcome,
            }
        }
        write()
    }

    /// Pays an owed wipe, and then deletes the files, which holds up no other call.
    pub(in crate::tiered) fn empty(&self) -> Result<()> {
        let wiped = self.wipe_if_owed();
        let swept = self.cache.sweep();
        wiped.and(swept.inspect_err(|error| self.note_error(&self.writes, error)))
    }

    /// Empties the disk's journal, which is quick, and leaves the files.
    pub(in crate::tiered) fn wipe_if_owed(&self) -> Result<()> {
        if self.ledger.owed_wipe().is_none() {
            return Ok(());
        }
        let _hold = self.clocks.hold();
        let _no_writers = self.wiping.write();
        let Some(number) = self.ledger.owed_wipe() else {
            return Ok(());
        };
        let wiped = self.with_room(0, || self.cache.clear());
        self.note_size();
        wiped.inspect_err(|error| self.note_error(&self.writes, error))?;
        self.ledger.wiped(number);
        Ok(())
    }

    pub(in crate::tiered) fn flush(&self) -> Result<()> {
        self.pay_debts()?;
        let flushed = self.with_room(0, || self.cache.flush());
        self.note_size();
        flushed.inspect_err(|error| self.note_error(&self.writes, error))
    }

    fn pay_debts(&self) -> Result<()> {
        self.wipe_if_owed()?;
        let mut outcome = Ok(());
        for digest in self.ledger.unsettled() {
            // After a failure, only entries that are still listed: the others all wait for the same
            // write of the journal, and thousands of tries at that could take minutes.
            if outcome.is_ok() || self.cache.contains_key(&digest.disk_key()) {
                outcome = outcome.and(self.settle(&self.ledger.ticket(digest), true));
            }
        }
        outcome?;
        // Distrusted keys may have been traded for a wipe meanwhile.
        self.wipe_if_owed()
    }
}

impl Drop for DiskTier {
    /// The last chance to keep a distrusted entry from the next process.
    fn drop(&mut self) {
        let _ = self.cache.reattach_if_replaced();
        let _ = self.pay_debts();
        self.cache.record_flagged_hits();
    }
}
