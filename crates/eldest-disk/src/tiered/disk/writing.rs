//! Applying the pending writes to the disk.

use eldest::Clock;

use super::DiskTier;
use crate::error::Result;
use crate::tiered::breaker::PAUSE;
use crate::tiered::pending::{Applied, Change, KeyToken};
use crate::tiered::store::{Context, Entry};

/// Failed removals retried after each good write: the backlog shrinks, and no call pays for it all.
const RETRIES_PER_WRITE: usize = 4;
/// The same for a read, which does it only once in a pause.
const RETRIES_PER_MAINTENANCE: usize = 64;

impl DiskTier {
    /// Writes loaded values. Their callers have what they asked for, so errors go to the stats only.
    pub(in crate::tiered) fn write_fills(&self, tokens: impl IntoIterator<Item = KeyToken>) {
        for token in tokens {
            let _ = self.write(&token);
        }
    }

    /// Brings the key's disk entry up to date. An error means that an old entry may survive.
    pub(in crate::tiered) fn write(&self, token: &KeyToken) -> Result<()> {
        // If the clear fails, it stays pending.
        let may_clear = self.writes.is_due() && self.clear_if_pending().is_ok();
        self.write_pending(token, may_clear)?;
        if self.writes.is_due() {
            self.retry_removals(RETRIES_PER_WRITE, may_clear);
        }
        Ok(())
    }

    fn retry_removals(&self, count: usize, may_clear: bool) {
        let mut retries = self.pending.needs_delete(count).into_iter();
        let _ = retries.try_for_each(|key| self.write_pending(&self.pending.token(key), may_clear));
    }

    /// Once in a pause, does what writes would, so that a cache that is only read recovers too.
    pub(in crate::tiered) fn maintain(&self) {
        let now = self.clocks.now();
        match &mut *self.next_maintenance.lock() {
            next if now >= *next => *next = now.saturating_add(PAUSE),
            _ => return,
        }
        if let Err(error) = self.store.reattach_if_replaced() {
            self.count_error(&error);
        } else if self.clear_if_pending().is_ok() {
            self.retry_removals(RETRIES_PER_MAINTENANCE, true);
        }
    }

    fn write_pending(&self, token: &KeyToken, mut may_clear: bool) -> Result<()> {
        let _defer = self.clocks.freeze();
        let _writing = token.locks.writing.lock();
        let (_no_clear, change) = loop {
            let no_clear = self.clearing.read();
            let Some(change) = token.next_change() else {
                return Ok(());
            };
            if !may_clear || change.entry.is_none() || self.pending.pending_clear().is_none() {
                break (no_clear, change);
            }
            // The clear goes first, or it would take the new entry too.
            drop(no_clear);
            may_clear = self.clear_if_pending().is_ok();
        };
        let (applied, outcome) = match self.apply(&token.key, &change) {
            Ok(applied) => (applied, Ok(())),
            Err(error) => {
                self.record_error(&self.writes, &error);
                (Applied::Failed, Err(error))
            }
        };
        token.applied(&change, applied);
        outcome
    }

    /// Stores the new entry if it can, and otherwise removes the old one.
    fn apply(&self, key: &str, change: &Change) -> Result<Applied> {
        if let Some((_, item)) = &change.entry
            && self.is_live(item)
            && let entry = (Entry {
                value: &item.value,
                deadline: item.deadline,
                meta: &[],
                hit: &item.hit,
            })
            && self.store.can_hold(key, entry)
            // Last, so that only a real attempt uses up a retry.
            && self.writes.admit()
        {
            match self.store.put(key, entry, self) {
                Ok(true) => {
                    self.writes.succeeded();
                    self.stats.lock().disk_writes += 1;
                    return Ok(Applied::Replaced);
                }
                Ok(false) => {}
                Err(error) => self.record_error(&self.writes, &error),
            }
        }
        if !change.invalidates && !self.store.contains(key) {
            return Ok(Applied::Skipped);
        }
        self.store.remove(key, self)?;
        Ok(Applied::Replaced)
    }

    /// Applies a pending clear, and then deletes the files, which holds up no other call.
    pub(in crate::tiered) fn clear_and_sweep(&self) -> Result<()> {
        let cleared = self.clear_if_pending();
        let swept = self.store.sweep();
        cleared.and(swept.inspect_err(|error| self.record_error(&self.writes, error)))
    }

    /// Empties the store, which is quick, and leaves its files.
    pub(in crate::tiered) fn clear_if_pending(&self) -> Result<()> {
        if self.pending.pending_clear().is_none() {
            return Ok(());
        }
        let _defer = self.clocks.freeze();
        let _no_writers = self.clearing.write();
        let Some(number) = self.pending.pending_clear() else {
            return Ok(());
        };
        let cleared = self.store.clear(self);
        cleared.inspect_err(|error| self.record_error(&self.writes, error))?;
        self.pending.cleared(number);
        Ok(())
    }

    pub(in crate::tiered) fn flush(&self) -> Result<()> {
        self.write_all_pending()?;
        let flushed = self.store.flush(self);
        flushed.inspect_err(|error| self.record_error(&self.writes, error))
    }

    fn write_all_pending(&self) -> Result<()> {
        self.clear_if_pending()?;
        let mut outcome = Ok(());
        for key in self.pending.outstanding_keys() {
            // After a failure, only entries that are still listed: the others all wait for the same
            // write of the journal, and thousands of tries at that could take minutes.
            if outcome.is_ok() || self.store.contains(&key) {
                outcome = outcome.and(self.write_pending(&self.pending.token(key), true));
            }
        }
        outcome?;
        // `needs_delete` may have overflowed into a clear meanwhile.
        self.clear_if_pending()
    }
}

impl Drop for DiskTier {
    /// The last chance to keep a stale entry from the next process.
    fn drop(&mut self) {
        let _ = self.store.reattach_if_replaced();
        let _ = self.write_all_pending();
    }
}
