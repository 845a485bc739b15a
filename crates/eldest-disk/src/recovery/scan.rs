//! Working out, without changing anything, which entries of a directory can be trusted and which
//! files are stray. Opening and inspecting share it.

use std::cell::LazyCell;
use std::collections::HashSet;
use std::hash::BuildHasher;
use std::num::Wrapping;
use std::sync::Arc;
use std::thread;

use super::findings::{Finding, Report};
use super::journal_reader::{Replay, Source};
use super::ownership::{Recognize, find_stray_files};
use crate::error::Result;
use crate::files::names::{JOURNAL_BACKUP, REMOVED_TAGS, Stage, ValueFile, value_name};
use crate::files::{Access, Directory, Found, Listing};
use crate::index::{Committed, Index, Key, Limits};

/// Listing a directory takes as long as replaying its journal. From this journal size, about
/// 3,000 entries, doing both at once repays a thread many times over.
const LIST_IN_PARALLEL_FROM: u64 = 256 * 1024;

/// Why a directory is scanned.
#[derive(Clone, Copy)]
pub(crate) enum Purpose {
    /// Lengths are checked only on a sign of trouble, since every `get` checks them anyway.
    Open(Limits),
    /// Every length is checked.
    Inspect,
    /// No entry is kept.
    Discard,
}

pub(crate) struct Scan {
    /// Its index holds only committed entries.
    pub(crate) replay: Replay,
    /// Files of the cache's that nothing uses.
    pub(crate) stray_files: Vec<String>,
    pub(crate) report: Report,
    /// Some file of another's is named like a value.
    pub(crate) has_foreign_values: bool,
    /// Keys that the journal names but that are not kept.
    dropped: HashSet<Key>,
}

impl Scan {
    /// Files with an index below `value_count`, or below the journal's count, may be the cache's.
    pub(crate) fn new(
        dir: &Arc<Directory>,
        source: Option<Source>,
        value_count: usize,
        purpose: Purpose,
        recognize: Option<Recognize>,
    ) -> Result<Self> {
        let has_journal = source.is_some();
        let header = source.as_ref().and_then(|source| source.header);
        let value_count = value_count.max(header.map_or(0, |header| header.value_count));
        let reads_backup = source
            .as_ref()
            .is_some_and(|source| source.name == JOURNAL_BACKUP);
        let mut report = Report::default();
        let (replay, listing) = replay_and_list(dir, source, &mut report)?;
        let mut scan = Self {
            replay,
            stray_files: Vec::new(),
            report,
            has_foreign_values: false,
            dropped: HashSet::new(),
        };

        if let Purpose::Discard = purpose {
            scan.dropped = std::mem::take(&mut scan.replay.index)
                .iter()
                .map(|(key, _)| key.clone())
                .collect();
        }
        scan.drop_unfinished_edits(&listing);
        let mut unused = unused_names(&scan.replay.index, &listing, value_count);
        let used = listing.names().len() - unused.len();
        let check_lengths = match purpose {
            // The last case stops one huge length from evicting every sound entry.
            Purpose::Open(limits) => {
                scan.report.is_damaged()
                    || used != scan.replay.index.committed_count() * value_count
                    || scan.replay.index.excess(limits).remains()
            }
            Purpose::Inspect | Purpose::Discard => true,
        };
        if check_lengths && scan.drop_broken_entries(dir, purpose)? {
            unused = unused_names(&scan.replay.index, &listing, value_count);
        }
        unused.retain(|&name| !(reads_backup && name == JOURNAL_BACKUP));
        if recognize.is_some() || matches!(purpose, Purpose::Inspect) {
            // A tier's own files are no sign that the directory is shared.
            unused.retain(|name| !name.starts_with(REMOVED_TAGS));
        }
        let index = &scan.replay.index;
        let is_known = |key: &str| scan.dropped.contains(key) || index.get(key).is_some();
        let strays =
            find_stray_files(dir, unused, (has_journal, value_count), is_known, recognize)?;
        scan.has_foreign_values = strays.has_foreign_values;
        for name in strays.ours {
            // The files of a dropped key go with a finding that is already made.
            if !ValueFile::parse(name).is_some_and(|file| scan.dropped.contains(file.key)) {
                scan.report.add(Finding::StrayFile {
                    name: name.to_owned(),
                });
            }
            scan.stray_files.push(name.to_owned());
        }
        Ok(scan)
    }

    fn drop_entry(&mut self, key: Key, finding: Finding) {
        self.replay.index.remove(&key);
        self.replay.needs_rewrite = true;
        self.dropped.insert(key);
        self.report.add(finding);
    }

    fn drop_unfinished_edits(&mut self, listing: &Listing) {
        // A garbled line may have been a DIRTY. Then a temporary file is the only sign of a commit
        // that renamed some values and not others. Zeroed lines are exempt: durable mode syncs
        // DIRTY before it renames, and must not lose an entry to an aborted edit's file.
        let mut maybe_dirty = HashSet::new();
        if self.replay.is_garbled {
            let temps = listing
                .names()
                .filter_map(ValueFile::parse)
                .filter(|file| file.stage != Stage::Committed);
            maybe_dirty.extend(temps.map(|file| file.key));
        }
        let entries = self.replay.index.iter();
        let unfinished =
            entries.filter(|(key, entry)| entry.edit.is_some() || maybe_dirty.contains(&***key));
        for key in unfinished.map(|(key, _)| key.clone()).collect::<Vec<_>>() {
            let finding = Finding::UnfinishedEdit {
                key: key.to_string(),
            };
            self.drop_entry(key, finding);
        }
    }

    /// Returns whether there were any.
    fn drop_broken_entries(&mut self, dir: &Directory, purpose: Purpose) -> Result<bool> {
        let mut broken = Vec::new();
        for (key, committed) in self.replay.index.iter_committed() {
            match check_values(dir, key, committed) {
                Ok(finding) => broken.extend(finding.map(|finding| (key.clone(), finding))),
                Err(error) if matches!(purpose, Purpose::Inspect) => return Err(error),
                // One unreadable file must not keep the cache shut; a `get` of it will say why.
                Err(_) => {}
            }
        }
        let any = !broken.is_empty();
        for (key, finding) in broken {
            self.drop_entry(key, finding);
        }
        Ok(any)
    }
}

fn replay_and_list(
    dir: &Directory,
    source: Option<Source>,
    report: &mut Report,
) -> Result<(Replay, Listing)> {
    let Some(source) = source else {
        return Ok((Replay::default(), dir.list()?));
    };
    thread::scope(|scope| {
        let spawn = || {
            thread::Builder::new()
                .spawn_scoped(scope, || dir.list())
                .ok()
        };
        let lister = (source.len >= LIST_IN_PARALLEL_FROM).then(spawn).flatten();
        let mut listing = LazyCell::new(|| match lister {
            Some(lister) => lister
                .join()
                .unwrap_or_else(|panic| std::panic::resume_unwind(panic)),
            None => dir.list(),
        });
        let replay = source.replay(dir, || listing.as_ref().ok(), report)?;
        let listing = std::mem::replace(&mut *listing, Ok(Listing::default()))?;
        Ok((replay, listing))
    })
}

/// The names that are not values of an entry in the index.
fn unused_names<'a>(index: &Index, listing: &'a Listing, value_count: usize) -> Vec<&'a str> {
    let as_value = |name| {
        ValueFile::parse(name)
            .filter(|file| file.stage == Stage::Committed && file.index < value_count)
    };

    // Looking every name up misses the processor's cache each time. As a rule the value files are
    // exactly the index's, and equal sums of hashes show that in one pass over each. A collision
    // would only leave a stray file until the next open, or a missing file for `get` to find.
    let hasher = hashlink::DefaultHashBuilder::default();
    let mut difference = Wrapping(0u64);
    let mut others = Vec::new();
    for name in listing.names() {
        match as_value(name) {
            Some(file) => difference += hasher.hash_one((file.key, file.index)),
            None => others.push(name),
        }
    }
    for (key, _) in index.iter() {
        (0..value_count).for_each(|index| difference -= hasher.hash_one((&**key, index)));
    }
    if difference.0 == 0 {
        return others;
    }
    let is_unused =
        |&name: &&'a str| as_value(name).is_none_or(|file| index.get(file.key).is_none());
    listing.names().filter(is_unused).collect()
}

fn check_values(dir: &Directory, key: &str, committed: &Committed) -> Result<Option<Finding>> {
    for (index, &expected) in committed.lengths.iter().enumerate() {
        return Ok(Some(
            match dir.find(&value_name(key, index), Access::Read)? {
                Found::File(_, stat) if stat.len == expected => continue,
                Found::File(_, stat) => Finding::WrongLength {
                    key: key.to_owned(),
                    index,
                    expected,
                    actual: stat.len,
                },
                Found::Nothing | Found::Other => Finding::MissingValue {
                    key: key.to_owned(),
                    index,
                },
            },
        ));
    }
    Ok(None)
}
