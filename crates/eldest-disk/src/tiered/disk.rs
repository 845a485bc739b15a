//! The disk tier: reading entries, and paying what the ledger says is owed. All file I/O is here.

use std::path::Path;
use std::sync::Arc;

use eldest::Clock;
use parking_lot::{Mutex, RwLock};

use super::breaker::Breaker;
use super::item::{BODY, HEADER, Item, decode_header, encode_header, header_len};
use super::ledger::{Applied, Change, Ledger, Source, Ticket};
use super::stats::TieredStats;
use crate::error::{Error, Result};
use crate::{DiskLruCache, Snapshot};

/// Failed removals retried after each good write: the backlog shrinks, and no call pays for it all.
const RETRIES_PER_WRITE: usize = 4;

pub(super) struct DiskTier {
    cache: DiskLruCache,
    pub(super) ledger: Ledger,
    wall_clock: Arc<dyn Clock>,
    /// Shared by a writer from before it learns its change until it has applied it.
    pub(super) wiping: RwLock<()>,
    /// Two, because a full or read-only disk still serves what it has.
    reads: Breaker,
    writes: Breaker,
    /// The disk's share of the stats. A copy, since the cache's own lock is held over journal I/O.
    stats: Mutex<TieredStats>,
}

impl DiskTier {
    pub(super) fn new(
        cache: DiskLruCache,
        wall_clock: Arc<dyn Clock>,
        steady_clock: &Arc<dyn Clock>,
    ) -> Self {
        let stats = Mutex::new(TieredStats {
            disk_max_size: cache.max_size(),
            ..TieredStats::default()
        });
        let tier = Self {
            cache,
            ledger: Ledger::default(),
            wall_clock,
            wiping: RwLock::default(),
            reads: Breaker::new(steady_clock.clone()),
            writes: Breaker::new(steady_clock.clone()),
            stats,
        };
        tier.note_size();
        tier
    }

    pub(super) fn directory(&self) -> &Path {
        self.cache.directory()
    }

    pub(super) fn stats(&self) -> TieredStats {
        let counted = self.stats.lock().clone();
        TieredStats {
            is_degraded: self.reads.is_tripped()
                || self.writes.is_tripped()
                || self.ledger.owed_wipe().is_some(),
            pending_removals: self.ledger.distrusted_count() as u64,
            ..counted
        }
    }

    fn note_size(&self) {
        let measure = || (self.cache.size(), self.cache.len() as u64);
        // Measured again afterwards, so that a slow thread does not leave an old figure behind.
        let mut noted = None;
        while let Some(size) = Some(measure()).filter(|&size| Some(size) != noted) {
            let mut stats = self.stats.lock();
            (stats.disk_size, stats.disk_len) = size;
            noted = Some(size);
        }
    }

    fn note_error(&self, breaker: &Breaker, error: &Error) {
        breaker.failed();
        let mut stats = self.stats.lock();
        stats.disk_errors += 1;
        stats.last_disk_error = Some(error.to_string());
    }

    /// The key's live value, from the ledger if the disk is behind. An error is a miss.
    pub(super) fn read(&self, key: &str, ticket: &Ticket) -> Option<Item> {
        let item = match ticket.source() {
            Source::Disk => self.read_entry(key, ticket)?,
            Source::Pending(item) if self.is_live(&item) => item,
            Source::Pending(_) | Source::Nowhere => return None,
        };
        self.stats.lock().disk_hits += 1;
        Some(item)
    }

    fn is_live(&self, item: &Item) -> bool {
        !item.deadline.has_passed(self.wall_clock.now())
    }

    fn read_entry(&self, key: &str, ticket: &Ticket) -> Option<Item> {
        let disk_key = ticket.digest.disk_key();
        // A miss in the index says nothing of the disk's health, so it must not use up a retry.
        if !self.cache.contains_key(&disk_key) || !self.reads.admit() {
            return None;
        }
        let read = (self.cache.get(&disk_key))
            .and_then(|found| found.map_or(Ok(None), |snapshot| self.decode(key, snapshot)));
        let item = read
            .inspect_err(|error| self.note_error(&self.reads, error))
            .ok()?;
        self.reads.succeeded();
        if item.is_none() {
            self.discard(&disk_key, ticket);
        }
        item
    }

    /// `None` if the entry has expired, or is of another format or key.
    fn decode(&self, key: &str, mut snapshot: Snapshot) -> Result<Option<Item>> {
        if snapshot.length(HEADER) != header_len(key) {
            return Ok(None);
        }
        let deadline = decode_header(key, &snapshot.read(HEADER)?);
        let Some(deadline) = deadline.filter(|at| !at.has_passed(self.wall_clock.now())) else {
            return Ok(None);
        };
        let bytes = snapshot.read(BODY)?.into();
        // It may have expired during a slow read.
        Ok(Some(Item { bytes, deadline }).filter(|item| self.is_live(item)))
    }

    /// Frees the room of a useless entry, which reading it has just made newest.
    fn discard(&self, disk_key: &str, ticket: &Ticket) {
        // If the key is being written or has been since, the entry is no longer the one we read.
        if let Some(_writing) = ticket.turns.writing.try_lock()
            && !ticket.is_void()
            && let Err(error) = self.cache.remove(disk_key)
        {
            self.note_error(&self.writes, &error);
        }
        self.note_size();
    }

    /// Writes loaded values. Their callers have what they asked for, so errors go to the stats only.
    pub(super) fn write_fills(&self, tickets: impl IntoIterator<Item = Ticket>) {
        for ticket in tickets {
            let _ = self.write(&ticket);
        }
    }

    /// Brings the key's disk entry up to date. An error means that an old entry may survive.
    pub(super) fn write(&self, ticket: &Ticket) -> Result<()> {
        // If the wipe fails, it stays owed.
        let may_wipe = self.writes.is_due() && self.wipe_if_owed().is_ok();
        self.settle(ticket, may_wipe)?;
        if self.writes.is_due() {
            let retries = self.ledger.distrusted(RETRIES_PER_WRITE);
            let _ = (retries.into_iter())
                .try_for_each(|digest| self.settle(&self.ledger.ticket(digest), may_wipe));
        }
        Ok(())
    }

    fn settle(&self, ticket: &Ticket, mut may_wipe: bool) -> Result<()> {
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
        let (applied, outcome) = match self.apply(&ticket.digest.disk_key(), &change) {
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
    fn apply(&self, disk_key: &str, change: &Change) -> Result<Applied> {
        if let Some((key, item)) = &change.entry
            && self.is_live(item)
            // The disk cache would evict everything else for an entry above its limit.
            && header_len(key) + item.bytes.len() as u64 <= self.cache.max_size()
            // Last, so that only a real attempt uses up a retry.
            && self.writes.admit()
        {
            match self.store(disk_key, key, item) {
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
        self.cache.remove(disk_key)?;
        Ok(Applied::Replaced)
    }

    /// `false` if the entry was evicted while it was being written.
    fn store(&self, disk_key: &str, key: &str, item: &Item) -> Result<bool> {
        let editor = self.cache.edit(disk_key)?;
        let mut editor = editor.expect("only the holder of `writing` edits a key");
        editor.set(HEADER, encode_header(key, item.deadline))?;
        editor.set(BODY, &item.bytes)?;
        editor.commit()
    }

    pub(super) fn wipe_if_owed(&self) -> Result<()> {
        if self.ledger.owed_wipe().is_none() {
            return Ok(());
        }
        let _no_writers = self.wiping.write();
        let Some(number) = self.ledger.owed_wipe() else {
            return Ok(());
        };
        let wiped = self.cache.evict_all();
        self.note_size();
        wiped.inspect_err(|error| self.note_error(&self.writes, error))?;
        self.ledger.wiped(number);
        Ok(())
    }

    pub(super) fn flush(&self) -> Result<()> {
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
        self.wipe_if_owed()?;
        let flushed = self.cache.flush();
        flushed.inspect_err(|error| self.note_error(&self.writes, error))
    }
}

impl Drop for DiskTier {
    /// The last chance to keep a distrusted entry from the next process.
    fn drop(&mut self) {
        let _ = self.flush();
    }
}
