//! Reading an entry, and removing one that turns out to be useless.

use super::DiskTier;
use crate::tiered::item::Item;
use crate::tiered::pending::Location;
use crate::tiered::store::Stored;

/// What the disk tier has for a key. It has yet to be checked for expiry and removed tags.
pub(in crate::tiered) enum Read {
    /// A value on its way to the disk.
    Pending(Item),
    Stored(Stored),
    Damaged,
    /// Also after an error that may pass, and leave the entry as good as it was.
    Nothing,
}

impl DiskTier {
    pub(in crate::tiered) fn read(&self, key: &str) -> Read {
        match self.pending.locate(key) {
            Location::Disk => self.read_entry(key),
            Location::Pending(item) => Read::Pending(item),
            Location::Nowhere => Read::Nothing,
        }
    }

    fn read_entry(&self, key: &str) -> Read {
        // A miss in the index says nothing of the disk's health, so it must not use up a retry.
        if self.reads.is_tripped() && !(self.store.contains(key) && self.reads.admit()) {
            return Read::Nothing;
        }
        match self.store.get(key) {
            Ok(Some(stored)) => {
                self.record_success(&self.reads);
                Read::Stored(stored)
            }
            Ok(None) => Read::Nothing,
            Err(error) => {
                self.record_error(&self.reads, &error);
                match error.kind() {
                    std::io::ErrorKind::InvalidData => Read::Damaged,
                    _ => Read::Nothing,
                }
            }
        }
    }

    /// Frees the room of a useless entry, which reading it has just made newest. If the key is being
    /// written or has been since, the entry is no longer the one that was read.
    pub(in crate::tiered) fn discard(&self, key: &str, was_written: impl FnOnce() -> bool) {
        let _defer = self.clocks.freeze();
        if let Some(_turn) = self.pending.try_begin_writing(key)
            && !was_written()
            && self.store.contains(key)
            && let Err(error) = self.store.remove(key, self)
        {
            self.record_error(&self.writes, &error);
        }
    }
}
