//! Listing and checking a directory of either layout, without opening the cache.

use std::path::Path;
use std::sync::Arc;

use super::store::files::format::{BODY, Digest, HEADER, Header, VALUE_COUNT, is_tiered_entry};
use super::store::packed;
use crate::error::Result;
use crate::files::{Directory, Native, ValueReader, read_small};
use crate::recovery::{EntryInfo, Finding, Inspection, inspect_journal};

/// Lists a cache's entries and checks every value's length, taking no lock and writing nothing.
///
/// The app version and value count come from the journal, so this works on any DiskLruCache
/// directory, and on a [packed](crate::TieredBuilder::packed) one. While a cache is writing there, entries
/// that change during the call may show up as findings.
///
/// # Errors
///
/// If the directory has no journal, the journal is some other file, or a file cannot be read.
/// Damage is not an error: see [`Inspection::report`].
pub fn inspect(directory: impl AsRef<Path>) -> Result<Inspection> {
    let dir = Arc::new(Directory::open(&Native, directory.as_ref())?);
    packed::inspect(&dir, false)?.map_or_else(|| inspect_journal(&dir), Ok)
}

/// Like [`inspect`], but in the directory of a [`TieredCache`](crate::TieredCache) it also reads
/// every entry and checks its checksum. One that fails is a [`Finding::BadChecksum`], or in a
/// packed store a [`Finding::BadRecord`], and is left out of the entries.
///
/// Unless it is packed, such a directory is known by its entries, which are named after the keys
/// that they hold. Any other has no checksums, and [`Inspection::verified`] is `None`.
///
/// # Errors
///
/// As for `inspect`.
pub fn verify(directory: impl AsRef<Path>) -> Result<Inspection> {
    let dir = Arc::new(Directory::open(&Native, directory.as_ref())?);
    if let Some(found) = packed::inspect(&dir, true)? {
        return Ok(found);
    }
    let mut found = inspect_journal(&dir)?;
    if found.value_count != Some(VALUE_COUNT) || !found.entries.iter().any(|it| is_ours(&dir, it)) {
        return Ok(found);
    }
    let mut verified = 0;
    for entry in std::mem::take(&mut found.entries) {
        // A running cache may have replaced one file between the two opens, so ask twice.
        let mut status = check(&dir, &entry)?;
        if status == Status::Damaged {
            status = check(&dir, &entry)?;
        }
        verified += u64::from(status == Status::Verified);
        match status {
            Status::Verified | Status::Unchecked => found.entries.push(entry),
            Status::Damaged => found.report.add(Finding::BadChecksum { key: entry.key }),
            Status::Gone => {}
        }
    }
    found.size = found.entries.iter().map(EntryInfo::size).sum();
    found.verified = Some(verified);
    Ok(found)
}

#[derive(PartialEq)]
enum Status {
    Verified,
    /// Of version 1, and with a sound header.
    Unchecked,
    Damaged,
    /// A running cache has removed or replaced it since it was listed.
    Gone,
}

/// By its key or by its checksum, since either may be the part that is damaged.
fn is_ours(dir: &Arc<Directory>, entry: &EntryInfo) -> bool {
    let Some(digest) = Digest::from_disk_key(&entry.key) else {
        return false;
    };
    let header = read_small(dir, &entry.key, HEADER).unwrap_or_default();
    let has_checksum = |header: Header<'_>| {
        header.checksum.is_some()
            && matches!(read(dir, entry), Ok(Some([_, body])) if header.matches(&digest, &body))
    };
    is_tiered_entry(&entry.key, &header) || Header::parse(&header).is_some_and(has_checksum)
}

fn check(dir: &Arc<Directory>, entry: &EntryInfo) -> Result<Status> {
    let Some([header, body]) = read(dir, entry)? else {
        return Ok(Status::Gone);
    };
    let sound = Header::parse(&header).filter(|header| header.is_sound(&entry.key, &body));
    Ok(match sound.map(|header| header.checksum) {
        Some(Some(_)) => Status::Verified,
        Some(None) => Status::Unchecked,
        None => Status::Damaged,
    })
}

fn read(dir: &Arc<Directory>, entry: &EntryInfo) -> Result<Option<[Vec<u8>; 2]>> {
    let Some(mut values) = ValueReader::open_all(dir, &entry.key, &entry.lengths)? else {
        return Ok(None);
    };
    Ok(Some([
        values[HEADER].read_whole()?,
        values[BODY].read_whole()?,
    ]))
}
