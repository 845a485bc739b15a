//! The store that packs its entries into a few large files, and why nothing comes back in it.
//!
//! An entry is a **record**, appended to a **segment** with one write and read with one read. An
//! index in memory gives each key's record by the key's hash. After each **run** of records comes a
//! **summary** of them, so opening reads only summaries and the short **tail** after the last one.
//!
//! # A record's states
//!
//! A record is **live** until it is killed, and then **dead**: its four-byte **mark** is overwritten
//! in place. The mark that counts is in the record's summary, or in the record itself while that is
//! in the tail. A mark is a checksum of the record's hash, length and place, so a damaged one is not
//! live. A record is also gone once its file is deleted, or its segment's number is below the floor
//! in the control file.
//!
//! # Invariants
//!
//! 1. **The index knows every live record**, and so a hash has at most one. A put or removal kills
//!    that one before anything else. So no record depends on a later one to hide it: there are no
//!    tombstones to lose, segments can go in any order, and damage can only take entries away.
//! 2. **A failure that breaks the first leaves a repair**, and no write returns `Ok` while one is
//!    owed. If a repair fails, the segment is deleted. Opening finds the repairs that a kill left.
//! 3. **A summary is never bypassed.** The header says where the last one is. If the header or a
//!    summary is lost the whole segment is, since its records' own marks are out of date.
//! 4. **Bytes mean something in one place only.** Checksums are seeded with the store's random
//!    seed, the segment's number and the offset, and a read compares the whole key. Two keys with
//!    one hash only evict each other.
//! 5. **In durable mode a write returns once all writes so far are synced.** A file whose sync
//!    fails is deleted.
//! 6. **Room is counted before it is taken**, in whole blocks, summaries and copies included.
//!
//! # What is assumed of the storage
//!
//! A completed write is seen by later reads, even if the process dies. Synced bytes and names stay.
//! Unsynced ones may be lost, in any order, but a write within one sector arrives whole or not at all
//! and harms no other bytes. Damage may garble, cut or delete any file; it does not put back the
//! bytes that a file once had, as restoring a backup does.
//!
//! # Locks
//!
//! One mutex, the log's, covers all writing except the last sync. Readers never take it. The order
//! is `syncing`, the log, a shard of the index, and the table of segments.

mod accounts;
mod eviction;
mod format;
mod home;
mod index;
mod inspect;
mod log;
mod migration;
mod opening;
mod repair;
mod scan;
mod segment;
mod shared;
#[cfg(test)]
mod tests;

use std::io;
use std::ops::{Deref, DerefMut};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::{Buf, Bytes};
use eldest::tier::clock;
use parking_lot::{Mutex, MutexGuard};

use self::format::{MAX_RECORD_LEN, RECORD_FIXED_LEN, Record, hash_key};
use self::home::Layout;
use self::index::Cursor;
pub(in crate::tiered) use self::inspect::inspect;
use self::log::Log;
use self::repair::delete_segment;
pub(super) use self::segment::entry_at_fault;
use self::shared::Shared;
use super::{Context, Entry, MAX_META_LEN, Options, Store, Stored, Usage, with_room};
use crate::error::{Error, Result};
use crate::files::{Directory, FileId};
use crate::index::HitFlag;
use crate::recovery::Report;
use crate::tiered::item::Deadline;

/// A shorter value is copied behind its record's head, since one buffer is written sooner than two.
const MAX_COPIED_LEN: usize = 8 << 10;

/// Looking for the control file at its path costs half as much as a small put, so puts that follow
/// one another this closely share one look. Tests on the fake disk must not depend on timing.
const PATH_CHECK_NANOS: u64 = if cfg!(test) { 0 } else { 50_000 };

pub(super) struct PackedStore {
    shared: Arc<Shared>,
    log: Mutex<Log>,
    /// Held over a sync, so that the writers behind it share the next one.
    syncing: Mutex<()>,
    /// A copy of the log's directory and control file, to look for them without its lock.
    home: Mutex<(Arc<Directory>, FileId)>,
    /// On the monotonic clock. Relaxed: a stale value costs one more look.
    next_path_check: AtomicU64,
    path: PathBuf,
    max_size: u64,
    max_record_len: u64,
    durable: bool,
    recovery: Report,
    /// Tests narrow it, so that keys collide.
    hash_mask: u64,
}

/// The log's lock, which publishes the usage when it is released.
struct Locked<'a>(MutexGuard<'a, Log>);

impl Deref for Locked<'_> {
    type Target = Log;

    fn deref(&self) -> &Log {
        &self.0
    }
}

impl DerefMut for Locked<'_> {
    fn deref_mut(&mut self) -> &mut Log {
        &mut self.0
    }
}

impl Drop for Locked<'_> {
    fn drop(&mut self) {
        self.publish_usage();
    }
}

/// Opening knows no clock, so it takes nothing as expired.
struct Opening;

impl Context for Opening {
    fn now(&self) -> u64 {
        0
    }

    fn count_error(&self, _: &Error) {}
}

/// Whether the directory holds a packed store, of any version. If that cannot be told, the file
/// store meets the same trouble, or refuses the control file.
pub(super) fn is_packed(options: &Options) -> bool {
    let dir = Directory::open(&*options.fs, &options.path);
    match dir.and_then(|dir| Layout::of(&Arc::new(dir))) {
        Ok(layout) => layout != Layout::Other,
        Err(error) => error.kind() == io::ErrorKind::Unsupported,
    }
}

impl PackedStore {
    pub(super) fn open(mut options: Options) -> Result<Self> {
        if options.max_size == 0 || options.max_entries == 0 {
            return Err(Error::ZeroLimit);
        }
        // So that a change of working directory does not look like a deleted cache.
        options.path = std::path::absolute(&options.path)
            .map_err(|cause| Error::io("open", &options.path, cause))?;
        let (mut log, mut recovery) = Log::open(options.clone())?;
        // On a failing disk the entries are still readable, and the first write reports the error.
        let _ = log.repair().and_then(|()| log.enforce_limits(&Opening));
        log.publish_usage();
        let mut store = Self {
            shared: log.shared.clone(),
            syncing: Mutex::default(),
            home: Mutex::new((log.home.dir.clone(), log.home.control_id)),
            next_path_check: 0.into(),
            path: options.path.clone(),
            max_size: options.max_size,
            max_record_len: (log.budget / 4).min(MAX_RECORD_LEN),
            durable: options.durable,
            recovery: Report::default(),
            hash_mask: u64::MAX,
            log: Mutex::new(log),
        };
        migration::finish(&store, &options, &Opening, &mut recovery)?;
        store.recovery = recovery;
        Ok(store)
    }

    fn lock(&self) -> Locked<'_> {
        Locked(self.log.lock())
    }

    fn hash(&self, key: &str) -> u64 {
        hash_key(self.shared.seed, key.as_bytes()) & self.hash_mask
    }

    /// A record's bytes, in two parts.
    fn encode<'a>(&self, key: &str, entry: Entry<'a>) -> (Vec<u8>, &'a [u8]) {
        let (copied, body) = match entry.value {
            value if value.len() <= MAX_COPIED_LEN => (value, &[][..]),
            value => (&[][..], value),
        };
        let record = record(key, entry);
        let mut head = Vec::with_capacity(record.len() as usize - body.len());
        record.encode_head(self.shared.seed, self.hash(key), &mut head);
        head.extend_from_slice(copied);
        (head, body)
    }

    /// Runs a change that writes `len` bytes, and syncs it in durable mode.
    fn write<T>(
        &self,
        len: u64,
        context: &dyn Context,
        mut change: impl FnMut(&mut Log) -> Result<T>,
    ) -> Result<T> {
        let make_room = |round| self.lock().free_file_system(len, round, context.now());
        with_room(context, make_room, || {
            let mut log = self.lock();
            let failed_syncs = log.failed_syncs;
            let outcome = change(&mut log)?;
            drop(log);
            self.sync(Some(failed_syncs)).map(|()| outcome)
        })
    }

    /// In durable mode, syncs all that has been written. It fails if any sync has since the log
    /// counted `failed_syncs`, for another writer's may have covered this one's bytes.
    fn sync(&self, failed_syncs: Option<u64>) -> Result<()> {
        if !self.durable {
            return Ok(());
        }
        let _syncing = self.syncing.lock();
        let unsynced = std::mem::take(&mut self.lock().unsynced);
        let mut outcome = Ok(());
        for (id, segment, file) in unsynced {
            if let Err(cause) = file.sync() {
                self.lock().sync_failed(id);
                outcome = outcome.and(Err(segment.error("sync", cause)));
            }
        }
        outcome?;
        if failed_syncs.is_some_and(|count| count != self.lock().failed_syncs) {
            let cause = io::Error::other("a sync that covered this write failed");
            return Err(Error::io("sync", &self.path, cause));
        }
        Ok(())
    }

    /// Starts afresh if the control file is not at its path, by the test `is_lost`.
    fn reattach_if(&self, is_lost: fn(&Directory, FileId) -> bool) -> Result<()> {
        let (dir, control_id) = self.home.lock().clone();
        if !is_lost(&dir, control_id) {
            return Ok(());
        }
        let mut log = self.lock();
        if is_lost(&log.home.dir, log.home.control_id) {
            log.reopen()?;
            *self.home.lock() = (log.home.dir.clone(), log.home.control_id);
        }
        Ok(())
    }

    /// Makes a change even if there is no starting afresh: the old directory is still being read.
    fn invalidate(
        &self,
        context: &dyn Context,
        change: impl FnMut(&mut Log) -> Result<()>,
    ) -> Result<()> {
        let attached = self.reattach_if(Directory::has_lost_journal);
        attached.and(self.write(0, context, change))
    }

    fn delete_leftovers(&self) -> Result<()> {
        let (mut outcome, mut from) = (Ok(()), 0);
        loop {
            let log = self.lock();
            let Some((&number, _)) = log.leftovers.range(from..).next() else {
                return outcome;
            };
            let dir = log.home.dir.clone();
            drop(log);
            let deleted = delete_segment(&dir, number, false);
            outcome = outcome.and(deleted.map(|()| self.lock().forget_leftover(number)));
            from = number + 1;
        }
    }
}

fn record<'a>(key: &'a str, entry: Entry<'a>) -> Record<'a> {
    Record {
        deadline: entry.deadline.0,
        key: key.as_bytes(),
        meta: entry.meta,
        value: entry.value,
    }
}

impl Store for PackedStore {
    fn contains(&self, key: &str) -> bool {
        self.shared.with(self.hash(key), |_, _| ()).is_some()
    }

    fn get(&self, key: &str) -> Result<Option<Stored>> {
        let (hash, hit) = (self.hash(key), HitFlag::default());
        hit.renew(self.shared.epoch());
        let find = || {
            self.shared.with(hash, |segment, location| {
                segment.hit(location);
                (segment.clone(), location.slot())
            })
        };
        let mut found = find();
        while let Some((segment, slot)) = found {
            let error = match segment.read(slot) {
                Ok(bytes) => match Record::parse(self.shared.seed, segment.salt, slot, &bytes) {
                    Some(record) if record.key != key.as_bytes() => break,
                    Some(record) => {
                        let (deadline, meta) = (
                            Deadline(record.deadline),
                            Bytes::copy_from_slice(record.meta),
                        );
                        let start = RECORD_FIXED_LEN as usize + key.len() + meta.len();
                        let mut value = Bytes::from(bytes);
                        value.advance(start);
                        return Ok(Some(Stored {
                            value,
                            deadline,
                            meta,
                            hit,
                        }));
                    }
                    None => segment.checksum_error(slot),
                },
                Err(error) => error,
            };
            // Eviction may have moved or dropped the record, and deleted its file, since it was found.
            let is_discarded = segment.is_discarded();
            found = find();
            if (found.as_ref())
                .is_some_and(|(other, at)| Arc::ptr_eq(other, &segment) && *at == slot)
            {
                return if is_discarded { Ok(None) } else { Err(error) };
            }
        }
        Ok(None)
    }

    fn record_hit(&self, key: &str, hit: &HitFlag) {
        if hit.renew(self.shared.epoch()) {
            self.shared
                .with(self.hash(key), |segment, location| segment.hit(location));
        }
    }

    fn can_hold(&self, key: &str, entry: Entry<'_>) -> bool {
        entry.meta.len() <= MAX_META_LEN
            && u32::try_from(key.len()).is_ok()
            && record(key, entry).len() <= self.max_record_len
    }

    fn put(&self, key: &str, entry: Entry<'_>, context: &dyn Context) -> Result<bool> {
        let now = clock::now();
        if now >= self.next_path_check.load(Relaxed) {
            self.reattach_if(Directory::has_lost_journal)?;
            self.next_path_check.store(now + PATH_CHECK_NANOS, Relaxed);
        }
        let (mut head, body) = self.encode(key, entry);
        self.write((head.len() + body.len()) as u64, context, |log| {
            log.put((&mut head, body), entry.hit.is_set(), context)
        })
    }

    fn remove(&self, key: &str, context: &dyn Context) -> Result<()> {
        let hash = self.hash(key);
        self.invalidate(context, |log| log.remove(hash).map(drop))
    }

    fn clear(&self, context: &dyn Context) -> Result<()> {
        self.invalidate(context, Log::clear)
    }

    fn sweep(&self) -> Result<()> {
        let deleted = self.delete_leftovers();
        if std::mem::take(&mut self.lock().has_orphans) {
            let mut next = Some(Cursor::default());
            while let Some(at) = next {
                next = self.shared.purge_some(at);
            }
        }
        deleted
    }

    fn flush(&self, context: &dyn Context) -> Result<()> {
        self.invalidate(context, |log| {
            log.repair()?;
            // Opening may have failed to evict down to a lower limit.
            log.enforce_limits(context)
        })?;
        self.delete_leftovers()
    }

    fn make_room(&self, len: u64, context: &dyn Context) -> bool {
        self.lock().free_file_system(len, 0, context.now())
    }

    fn reattach_if_replaced(&self) -> Result<()> {
        self.reattach_if(Directory::has_other_journal)
    }

    fn usage(&self) -> Usage {
        Usage {
            size: self.shared.room.load(Relaxed),
            max_size: self.max_size,
            len: self.shared.len.load(Relaxed),
        }
    }

    fn directory(&self) -> Arc<Directory> {
        self.home.lock().0.clone()
    }

    fn path(&self) -> &Path {
        &self.path
    }

    fn recovery(&self) -> &Report {
        &self.recovery
    }
}

impl Drop for PackedStore {
    /// Nothing depends on this: an opening finds the same entries after a kill.
    fn drop(&mut self) {
        let _ = self.log.get_mut().summarize_open_segments();
        let _ = self.sync(None);
    }
}
