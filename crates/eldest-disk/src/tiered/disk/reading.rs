//! Reading an entry, and checking it.

use super::DiskTier;
use crate::error::Result;
use crate::tiered::format::{BODY, HEADER, Header};
use crate::tiered::hold::Value;
use crate::tiered::item::Item;
use crate::tiered::ledger::{Source, Ticket};

impl DiskTier {
    /// The key's live value, from the ledger if the disk is behind. An error is a miss.
    pub(in crate::tiered) fn read(&self, key: &str, ticket: &Ticket) -> Option<Item> {
        let item = match ticket.source() {
            Source::Disk => self.read_entry(key, ticket)?,
            Source::Pending(item) if self.is_live(&item) => item,
            Source::Pending(_) | Source::Nowhere => return None,
        };
        self.stats.lock().disk_hits += 1;
        Some(item)
    }

    fn read_entry(&self, key: &str, ticket: &Ticket) -> Option<Item> {
        let disk_key = ticket.digest.disk_key();
        // A miss in the index says nothing of the disk's health, so it must not use up a retry.
        if !self.cache.contains_key(&disk_key) || !self.reads.admit() {
            return None;
        }
        match self.decode(key, &disk_key, ticket) {
            Ok(item) => {
                self.reads.succeeded();
                if item.as_ref().is_none_or(|item| self.is_live(item)) {
                    return item;
                }
            }
            Err(error) => {
                self.note_error(&self.reads, &error);
                // Any other error may pass, and leave the entry as good as it was.
                if error.kind() != std::io::ErrorKind::InvalidData {
                    return None;
                }
            }
        }
        self.discard(&disk_key, ticket);
        None
    }

    /// Reads an expired entry whole too, since only the checksum shows that its deadline is true.
    fn decode(&self, key: &str, disk_key: &str, ticket: &Ticket) -> Result<Option<Item>> {
        let Some(mut entry) = self.cache.open_entry(disk_key)? else {
            return Ok(None);
        };
        let not_its_header = || {
            self.cache
                .damage(disk_key, "it is not the header of this key")
        };
        if entry.values[HEADER].length() > Header::len(key) {
            return Err(not_its_header());
        }
        let header = entry.values[HEADER].read_whole()?;
        let header = Header::parse(&header).filter(|header| header.key == key.as_bytes());
        let header = header.ok_or_else(not_its_header)?;
        let body = entry.values[BODY].read_whole()?;
        if !header.matches(&ticket.digest, &body) {
            return Err(self
                .cache
                .damage(disk_key, "the entry does not match its checksum"));
        }
        Ok(Some(Item {
            value: Value::new(body.into()),
            deadline: header.deadline,
            hit: self.cache.learn(&entry, header.deadline.0),
        }))
    }

    /// Frees the room of a useless entry, which reading it has just made newest.
    fn discard(&self, disk_key: &str, ticket: &Ticket) {
        let _hold = self.clocks.hold();
        // If the key is being written or has been since, the entry is no longer the one we read.
        if let Some(_writing) = ticket.turns.writing.try_lock()
            && !ticket.is_void()
            && self.cache.contains_key(disk_key)
            && let Err(error) = self.cache.remove(disk_key)
        {
            self.note_error(&self.writes, &error);
        }
        self.note_size();
    }
}
