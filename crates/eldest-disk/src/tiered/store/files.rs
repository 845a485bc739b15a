//! The store that keeps each entry in two files of a `DiskLruCache`.

pub(in crate::tiered) mod format;

use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

use self::format::{BODY, Digest, HEADER, Header, VALUE_COUNT, is_tiered_entry};
use super::{Context, Entry, MAX_META_LEN, Options, Store, Stored, Usage, with_room};
use crate::cache::DiskLruCache;
use crate::error::Result;
use crate::files::Directory;
use crate::files::names::ValueFile;
use crate::index::{Hint, HitFlag};
use crate::recovery::Report;

pub(super) struct FileStore {
    cache: DiskLruCache,
    /// A copy, since the cache's own lock is held over journal I/O.
    usage: Mutex<Usage>,
}

impl FileStore {
    pub(super) fn open(options: &Options) -> Result<Self> {
        let (app_version, max_size) = (options.app_version, options.max_size);
        let cache = DiskLruCache::builder(&options.path, app_version, VALUE_COUNT, max_size)
            .max_entries(options.max_entries)
            .for_tier(options.fs.clone(), is_tiered_entry, options.count_blocks)
            .durable(options.durable)
            .open()?;
        let usage = Mutex::new(Usage {
            max_size,
            ..Usage::default()
        });
        let store = Self { cache, usage };
        store.update_usage();
        Ok(store)
    }

    fn update_usage(&self) {
        let measure = || (self.cache.size(), self.cache.len() as u64);
        // Measured again afterwards, so that a slow thread does not leave an old figure behind.
        let mut stored = None;
        while let Some(size) = Some(measure()).filter(|&size| Some(size) != stored) {
            let mut usage = self.usage.lock();
            (usage.size, usage.len) = size;
            stored = Some(size);
        }
    }

    /// Runs a write of `len` bytes.
    fn write<T>(
        &self,
        len: u64,
        context: &dyn Context,
        write: impl FnMut() -> Result<T>,
    ) -> Result<T> {
        let make_room = |round| self.cache.make_room(len, round, context.now());
        let outcome = with_room(context, make_room, write);
        self.update_usage();
        outcome
    }
}

impl Store for FileStore {
    fn contains(&self, key: &str) -> bool {
        self.cache.contains_key(&Digest::of(key).disk_key())
    }

    /// Reads an expired entry whole too, since only the checksum shows that its deadline is true.
    fn get(&self, key: &str) -> Result<Option<Stored>> {
        let digest = Digest::of(key);
        let disk_key = &digest.disk_key();
        // An entry that has lost a file is dropped at once.
        let opened = self.cache.open_entry(disk_key);
        let Some(mut entry) = opened.inspect_err(|_| self.update_usage())? else {
            return Ok(None);
        };
        let damaged = |cause| self.cache.damage_error(disk_key, cause);
        let not_its_header = || damaged("it is not the header of this key");
        if entry.values[HEADER].length() > Header::len(key, MAX_META_LEN) {
            return Err(not_its_header());
        }
        let header = entry.values[HEADER].read_whole()?;
        let header = Header::parse(&header).filter(|header| header.key == key.as_bytes());
        let header = header.ok_or_else(not_its_header)?;
        let body = entry.values[BODY].read_whole()?;
        if !header.matches(&digest, &body) {
            return Err(damaged("the entry does not match its checksum"));
        }
        Ok(Some(Stored {
            value: body.into(),
            deadline: header.deadline,
            meta: Bytes::copy_from_slice(header.meta),
            hit: self.cache.record_deadline(&entry, header.deadline.0),
        }))
    }

    fn record_hit(&self, _: &str, hit: &HitFlag) {
        hit.set();
    }

    /// The disk cache would evict everything else for an entry above its limit.
    fn can_hold(&self, key: &str, entry: Entry<'_>) -> bool {
        let lengths = [Header::len(key, entry.meta.len()), entry.value.len() as u64];
        entry.meta.len() <= MAX_META_LEN && self.cache.can_hold(&lengths)
    }

    /// `false` if the entry was evicted while it was being written.
    fn put(&self, key: &str, entry: Entry<'_>, context: &dyn Context) -> Result<bool> {
        let digest = Digest::of(key);
        let (disk_key, header) = (digest.disk_key(), Header::encode(key, &digest, entry));
        self.write((header.len() + entry.value.len()) as u64, context, || {
            let editor = self.cache.edit(&disk_key)?;
            let mut editor = editor.expect("one thread at a time changes a key");
            editor.set(HEADER, &header)?;
            editor.set(BODY, entry.value)?;
            let (deadline, hit) = (entry.deadline.0, entry.hit.clone());
            editor.commit_with(Hint { deadline, hit }, context.now())
        })
    }

    fn remove(&self, key: &str, context: &dyn Context) -> Result<()> {
        let disk_key = Digest::of(key).disk_key();
        self.write(0, context, || self.cache.remove(&disk_key).map(drop))
    }

    fn clear(&self, context: &dyn Context) -> Result<()> {
        self.write(0, context, || self.cache.clear())
    }

    fn sweep(&self) -> Result<()> {
        self.cache.sweep()
    }

    fn flush(&self, context: &dyn Context) -> Result<()> {
        self.write(0, context, || self.cache.flush())
    }

    fn reattach_if_replaced(&self) -> Result<()> {
        let outcome = self.cache.reattach_if_replaced();
        self.update_usage();
        outcome
    }

    fn usage(&self) -> Usage {
        *self.usage.lock()
    }

    fn directory(&self) -> Arc<Directory> {
        self.cache.current_directory()
    }

    fn make_room(&self, len: u64, context: &dyn Context) -> bool {
        let has_helped = self.cache.make_room(len, 0, context.now());
        self.update_usage();
        has_helped
    }

    fn path(&self) -> &Path {
        self.cache.directory()
    }

    fn recovery(&self) -> &Report {
        self.cache.recovery()
    }
}

impl Drop for FileStore {
    fn drop(&mut self) {
        self.cache.record_flagged_hits();
    }
}

/// A number for the entry that a file belongs to.
pub(super) fn entry_at_fault(operation: &str, name: &str) -> Option<u64> {
    let digest = Digest::from_disk_key(ValueFile::parse(name)?.key)?;
    // A temporary file that cannot be created is the directory's fault.
    (operation != "create").then(|| digest.prefix())
}
