//! Reading an entry, and checking it.

use super::DiskTier;
use crate::tiered::defer::Value;
use crate::tiered::item::Item;
use crate::tiered::pending::{KeyToken, Source};

impl DiskTier {
    /// The key's live value, from its pending change if the disk is behind. An error is a miss.
    pub(in crate::tiered) fn read(&self, key: &str, token: &KeyToken) -> Option<Item> {
        let item = match token.source() {
            Source::Disk => self.read_entry(key, token)?,
            Source::Pending(item) if self.is_live(&item) => item,
            Source::Pending(_) | Source::Nowhere => return None,
        };
        self.stats.lock().disk_hits += 1;
        Some(item)
    }

    fn read_entry(&self, key: &str, token: &KeyToken) -> Option<Item> {
        // A miss in the index says nothing of the disk's health, so it must not use up a retry.
        if !self.store.contains(key) || !self.reads.admit() {
            return None;
        }
        match self.store.get(key) {
            Ok(stored) => {
                self.reads.succeeded();
                let item = stored.map(|stored| Item {
                    value: Value::new(stored.value),
                    deadline: stored.deadline,
                    hit: stored.hit,
                });
                if item.as_ref().is_none_or(|item| self.is_live(item)) {
                    return item;
                }
            }
            Err(error) => {
                self.record_error(&self.reads, &error);
                // Any other error may pass, and leave the entry as good as it was.
                if error.kind() != std::io::ErrorKind::InvalidData {
                    return None;
                }
            }
        }
        self.discard(key, token);
        None
    }

    /// Frees the room of a useless entry, which reading it has just made newest.
    fn discard(&self, key: &str, token: &KeyToken) {
        let _defer = self.clocks.freeze();
        // If the key is being written or has been since, the entry is no longer the one we read.
        if let Some(_writing) = token.locks.writing.try_lock()
            && !token.is_stale()
            && self.store.contains(key)
            && let Err(error) = self.store.remove(key, self)
        {
            self.record_error(&self.writes, &error);
        }
    }
}
