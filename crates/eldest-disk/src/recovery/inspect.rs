//! Reading a cache's directory without opening the cache.

use std::io::{self, ErrorKind};
use std::sync::Arc;

use super::findings::Report;
use super::journal_reader::Source;
use super::scan::{Purpose, Scan};
use crate::error::Result;
use crate::files::Directory;
use crate::files::names::JOURNAL;

/// What [`inspect`](crate::inspect) found in a directory.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Inspection {
    /// The journal's app version, unless its header is damaged.
    pub app_version: Option<i32>,
    /// The journal's value count, unless its header is damaged. A packed store's is 1.
    pub value_count: Option<usize>,
    /// The sound entries, least recently used first. In a packed store, the records on probation
    /// and then the protected ones, each oldest first.
    pub entries: Vec<EntryInfo>,
    /// The sum of their values' lengths.
    pub size: u64,
    /// What is amiss.
    pub report: Report,
    /// How many of the entries have a checksum, which they match. `None` unless
    /// [`verify`](crate::verify) found the directory to be a [`TieredCache`](crate::TieredCache)'s.
    pub verified: Option<u64>,
}

/// An entry in an [`Inspection`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct EntryInfo {
    /// The key. One of AOSP's, Glide's or a packed store's may hold control characters: escape it
    /// for display.
    pub key: String,
    /// The length of each value.
    pub lengths: Vec<u64>,
}

impl EntryInfo {
    /// The sum of the values' lengths.
    pub fn size(&self) -> u64 {
        self.lengths
            .iter()
            .fold(0, |sum, &length| sum.saturating_add(length))
    }
}

/// Lists the entries of a `DiskLruCache`, and checks every value's length.
pub(crate) fn inspect_journal(dir: &Arc<Directory>) -> Result<Inspection> {
    let source = Source::find(dir)?.ok_or_else(|| {
        dir.error(
            "open",
            JOURNAL,
            io::Error::new(ErrorKind::NotFound, "the directory has no journal"),
        )
    })?;
    let header = source.header;
    let scan = Scan::new(dir, Some(source), 0, Purpose::Inspect, None)?;
    let index = &scan.replay.index;
    let entries = index.iter_committed().map(|(key, committed)| EntryInfo {
        key: key.to_string(),
        lengths: committed.lengths.to_vec(),
    });
    Ok(Inspection {
        app_version: header.map(|header| header.app_version),
        value_count: header.map(|header| header.value_count),
        entries: entries.collect(),
        size: index.size(),
        report: scan.report,
        verified: None,
    })
}
