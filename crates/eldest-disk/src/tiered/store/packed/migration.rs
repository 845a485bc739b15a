//! Moving a directory's entries from the file store to the packed one.
//!
//! The old journal is first renamed, and the control file takes its name. From then on the directory
//! opens only as packed, and each opening goes on with the move before it serves a call. An entry's
//! files are deleted after its record is written, so the two layouts never both take their full
//! room, and a kill loses nothing.

use std::sync::Arc;

use super::PackedStore;
use super::opening::is_shortage;
use crate::error::{Error, Result};
use crate::files::{Directory, ValueReader};
use crate::index::{HitFlag, Limits};
use crate::recovery::{Finding, Purpose, Report, Scan, Source};
use crate::tiered::store::files::format::{BODY, HEADER, Header, VALUE_COUNT, is_tiered_entry};
use crate::tiered::store::{Context, Entry, Options, Store, is_full};

/// The file store's journal, for as long as entries remain to be moved.
pub(super) const OLD_JOURNAL: &str = "journal.unpacked";

/// One sync, in durable mode, covers this many entries or bytes.
const BATCH_ENTRIES: usize = 256;
const BATCH_BYTES: u64 = 4 << 20;

/// Moves what is left of the file store, least recently used first.
pub(super) fn finish(
    store: &PackedStore,
    options: &Options,
    context: &dyn Context,
    report: &mut Report,
) -> Result<()> {
    let dir = &store.directory();
    let Some(source) = old_journal(dir)? else {
        return Ok(());
    };
    let found = source.header.map(|it| (it.app_version, it.value_count));
    if found != Some((options.app_version, VALUE_COUNT)) {
        return discard(dir, options.durable);
    }
    let purpose = Purpose::Open(Limits {
        max_size: u64::MAX,
        max_entries: usize::MAX,
    });
    // Its findings are left out: after a kill, the entries that were moved look damaged.
    let scan = Scan::new(
        dir,
        Some(source),
        VALUE_COUNT,
        purpose,
        Some(is_tiered_entry),
    )?;
    (scan.stray_files.iter().rev()).for_each(|name| drop(dir.remove(name)));

    let (mut batch, mut batch_bytes) = (Vec::new(), 0);
    let delete = |batch: &mut Vec<&str>| {
        store.sync(None)?;
        // A file that stays is never read again.
        (batch.drain(..)).for_each(|key| drop(dir.remove_values(key, VALUE_COUNT)));
        Ok::<_, Error>(())
    };
    for (disk_key, committed) in scan.replay.index.iter_committed() {
        if let Some([header, body]) = read(dir, disk_key, &committed.lengths)? {
            let sound = Header::parse(&header).filter(|it| it.is_sound(disk_key, &body));
            match sound.and_then(|it| Some((str::from_utf8(it.key).ok()?, it))) {
                Some((key, header)) => {
                    let entry = Entry {
                        value: &body,
                        deadline: header.deadline,
                        meta: header.meta,
                        hit: &HitFlag::default(),
                    };
                    move_entry(store, key, entry, context, || delete(&mut batch))?;
                }
                None => report.add(Finding::BadChecksum {
                    key: disk_key.to_string(),
                }),
            }
            batch_bytes += body.len() as u64;
        }
        batch.push(disk_key);
        if batch.len() >= BATCH_ENTRIES || batch_bytes >= BATCH_BYTES {
            delete(&mut batch)?;
            batch_bytes = 0;
        }
    }
    delete(&mut batch)?;
    end(dir, options.durable)
}

/// An entry's header and value. One that cannot be read comes back empty, and so as damaged: it must
/// not keep the cache shut.
fn read(dir: &Arc<Directory>, disk_key: &str, lengths: &[u64]) -> Result<Option<[Vec<u8>; 2]>> {
    let values = match ValueReader::open_all(dir, disk_key, lengths) {
        Err(error) if !is_shortage(&error) => return Ok(Some(Default::default())),
        opened => opened?,
    };
    Ok(values.map(
        |mut values| match [HEADER, BODY].map(|at| values[at].read_whole()) {
            [Ok(header), Ok(body)] => [header, body],
            _ => Default::default(),
        },
    ))
}

/// `free` deletes the files of the entries that have been moved.
fn move_entry(
    store: &PackedStore,
    key: &str,
    entry: Entry<'_>,
    context: &dyn Context,
    free: impl FnOnce() -> Result<()>,
) -> Result<()> {
    if !store.can_hold(key, entry) {
        return Ok(());
    }
    let (mut head, body) = store.encode(key, entry);
    let mut put = || {
        store
            .lock()
            .put((&mut head, body), false, context)
            .map(drop)
    };
    match put() {
        Err(error) if is_full(&error) => free()?,
        outcome => return outcome,
    }
    // If there is still no room, deleting this entry's files makes some for the next.
    put().or_else(|error| if is_full(&error) { Ok(()) } else { Err(error) })
}

/// Deletes what is left of a file store, without moving it.
pub(super) fn discard(dir: &Arc<Directory>, durable: bool) -> Result<()> {
    let Some(source) = old_journal(dir)? else {
        return Ok(());
    };
    let scan = Scan::new(
        dir,
        Some(source),
        VALUE_COUNT,
        Purpose::Discard,
        Some(is_tiered_entry),
    )?;
    (scan.stray_files.iter().rev()).for_each(|name| drop(dir.remove(name)));
    end(dir, durable)
}

fn old_journal(dir: &Arc<Directory>) -> Result<Option<Source>> {
    match Source::open(dir, OLD_JOURNAL) {
        // Damaged beyond recognition, so it lists nothing.
        Err(Error::NotAJournal { .. }) => dir.remove(OLD_JOURNAL).map(|()| None),
        opened => opened,
    }
}

/// Until this has succeeded no removal may, since the next opening would move the entry again.
fn end(dir: &Directory, durable: bool) -> Result<()> {
    let sync = || if durable { dir.sync() } else { Ok(()) };
    sync()?;
    dir.remove(OLD_JOURNAL)?;
    sync()
}
