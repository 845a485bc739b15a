//! Applying the pending writes, and the removals that are owed, to the disk.

use std::io::ErrorKind;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use eldest::Clock;

use super::DiskTier;
use crate::error::Result;
use crate::tiered::breaker::PAUSE;
use crate::tiered::counters::Count;
use crate::tiered::item::{Deadline, Item};
use crate::tiered::pending::{Applied, Change, KeyToken};
use crate::tiered::store::{Context, Entry, is_full};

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
        // If the clear fails, it stays owed.
        let may_clear = self.writes.is_due() && self.clear_if_owed().is_ok();
        self.write_pending(token, may_clear)?;
        if self.pending.owed.is_any() && self.writes.is_due() {
            self.retry_removals(RETRIES_PER_WRITE, may_clear);
        }
        // Not each time, since that may rewrite the whole log.
        if self.tag_log.is_some() {
            self.maintain();
        }
        Ok(())
    }

    fn retry_removals(&self, count: usize, may_clear: bool) {
        let mut retries = self.pending.owed.keys(count).into_iter();
        let _ = retries.try_for_each(|key| self.write_pending(&self.pending.token(key), may_clear));
    }

    /// Once in a pause, sees to the log of removed tags, and does what writes would, so that a cache
    /// that is only read recovers too.
    pub(in crate::tiered) fn maintain(&self) {
        let now = self.clocks.now();
        let [now, next] = [Duration::ZERO, PAUSE].map(|span| Deadline::after(now, span).0);
        let take = |due| (now >= due).then_some(next);
        if (self.next_maintenance.fetch_update(Relaxed, Relaxed, take)).is_err() {
            return;
        }
        if let Err(error) = self.store.reattach_if_replaced() {
            return self.count_error(&error);
        }
        let _ = self.save_removed_tags();
        if self.clear_if_owed().is_ok() {
            self.retry_removals(RETRIES_PER_MAINTENANCE, true);
        }
    }

    fn write_pending(&self, token: &KeyToken, mut may_clear: bool) -> Result<()> {
        let _defer = self.clocks.freeze();
        let writing = loop {
            let Some(writing) = token.begin_writing() else {
                return Ok(());
            };
            if !may_clear || writing.change.item.is_none() || self.pending.owed.clear().is_none() {
                break writing;
            }
            // The clear goes first, or it would take the new entry too.
            drop(writing);
            may_clear = self.clear_if_owed().is_ok();
        };
        let (applied, outcome) = match self.apply(&token.key, &writing.change) {
            Ok(applied) => (applied, Ok(())),
            Err(error) => {
                self.record_error(&self.writes, &error);
                (Applied::Failed, Err(error))
            }
        };
        writing.end(applied);
        outcome
    }

    /// Stores the new entry if it can, and otherwise removes the old one.
    fn apply(&self, key: &str, change: &Change) -> Result<Applied> {
        if change.item.as_ref().is_some_and(|item| self.put(key, item)) {
            return Ok(Applied::Replaced);
        }
        if !change.invalidates && !self.store.contains(key) {
            return Ok(Applied::Skipped);
        }
        self.store.remove(key, self)?;
        Ok(Applied::Replaced)
    }

    fn put(&self, key: &str, item: &Item) -> bool {
        let mut meta = item.meta();
        if let Some((log, number)) = self.tag_log.as_ref().zip(meta.last_removal.as_mut()) {
            *number = log.number_to_store(*number);
        }
        let entry = Entry {
            value: &item.value,
            deadline: item.deadline(),
            meta: &meta.encode(),
            hit: item.hit(),
        };
        // The breaker comes last, so that only a real attempt uses up a retry.
        if !(self.may_serve(item) && self.store.can_hold(key, entry) && self.writes.admit()) {
            return false;
        }
        let is_stored = self.store.put(key, entry, self).unwrap_or_else(|error| {
            self.record_error(&self.writes, &error);
            false
        });
        if is_stored {
            self.record_success(&self.writes);
            self.counters.add(Count::DiskWrites);
        }
        is_stored
    }

    /// Makes the removals of tags so far hold for later processes.
    pub(in crate::tiered) fn write_removed_tags(&self) -> Result<()> {
        // Another directory in this one's place has not heard of them, so it must be emptied.
        let attached = self.store.reattach_if_replaced();
        let attached = attached.inspect_err(|error| self.record_error(&self.writes, error));
        self.save_removed_tags().and(attached)
    }

    pub(super) fn save_removed_tags(&self) -> Result<()> {
        let Some(log) = &self.tag_log else {
            return Ok(());
        };
        let _defer = self.clocks.freeze();
        let save = || log.save(&self.store.directory());
        let saved = save().or_else(|error| {
            let may_pass = match error.kind() {
                _ if is_full(&error) => self.store.make_room(log.room_to_save(), self),
                // The directory was deleted, and a write makes it anew.
                ErrorKind::NotFound => self.store.flush(self).is_ok(),
                _ => false,
            };
            if !may_pass {
                return Err(error);
            }
            self.count_error(&error);
            save()
        });
        saved.inspect_err(|error| self.record_error(&self.writes, error))
    }

    /// Applies an owed clear, and then deletes the files, which holds up no other call.
    pub(in crate::tiered) fn clear_and_sweep(&self) -> Result<()> {
        let cleared = self.clear_if_owed();
        let swept = self.store.sweep();
        cleared.and(swept.inspect_err(|error| self.record_error(&self.writes, error)))
    }

    /// Empties the store, which is quick, and leaves its files.
    pub(in crate::tiered) fn clear_if_owed(&self) -> Result<()> {
        if self.pending.owed.clear().is_none() {
            return Ok(());
        }
        let _defer = self.clocks.freeze();
        let _no_writers = self.pending.exclude_writers();
        let Some(number) = self.pending.owed.clear() else {
            return Ok(());
        };
        let cleared = self.store.clear(self);
        cleared.inspect_err(|error| self.record_error(&self.writes, error))?;
        self.pending.owed.cleared(number);
        Ok(())
    }

    pub(in crate::tiered) fn flush(&self) -> Result<()> {
        let flushed = self.write_all_pending().and_then(|()| {
            let _defer = self.clocks.freeze();
            let flushed = self.store.flush(self);
            flushed.inspect_err(|error| self.record_error(&self.writes, error))
        });
        // Last, since those writes may have moved the cache to a new directory.
        flushed.and(self.save_removed_tags())
    }

    fn write_all_pending(&self) -> Result<()> {
        self.clear_if_owed()?;
        let mut outcome = Ok(());
        for key in self.pending.outstanding_keys() {
            // After a failure, only entries that are still listed: the others all wait for the same
            // write of the store, and thousands of tries at that could take minutes.
            if outcome.is_ok() || self.store.contains(&key) {
                outcome = outcome.and(self.write_pending(&self.pending.token(key), true));
            }
        }
        outcome?;
        // The owed keys may have overflowed into a clear meanwhile.
        self.clear_if_owed()
    }
}

impl Drop for DiskTier {
    /// The last chance to keep a stale entry from the next process.
    fn drop(&mut self) {
        let _ = self.store.reattach_if_replaced();
        let _ = self.write_all_pending();
        let _ = self.save_removed_tags();
    }
}
