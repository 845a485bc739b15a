//! Snapshots of entries, and iteration over them.

use std::fmt;
use std::iter::FusedIterator;
use std::sync::{Arc, Weak};

use super::editor::Editor;
use super::locking::{Lookup, Opened, Shared};
use crate::error::{Error, Result};
use crate::files::ValueReader;
use crate::index::Key;

/// The values of one commit of an entry, all held open.
///
/// They stay readable when the entry is updated, removed or evicted, or the cache is closed.
/// Methods that take an index panic if it is not below the cache's value count.
pub struct Snapshot {
    /// Weak, so that a snapshot does not keep the directory locked.
    shared: Weak<Shared>,
    opened: Opened,
}

impl Snapshot {
    pub(crate) fn open(shared: &Arc<Shared>, key: &str, lookup: Lookup) -> Result<Option<Self>> {
        Ok(shared.read(key, lookup)?.map(|opened| Self {
            shared: Arc::downgrade(shared),
            opened,
        }))
    }

    /// The entry's key.
    pub fn key(&self) -> &str {
        &self.opened.key
    }

    /// The length of a value in bytes.
    #[track_caller]
    pub fn length(&self, index: usize) -> u64 {
        self.opened.values[self.checked(index)].length()
    }

    /// A value's reader. There is one for each value, and it keeps its position between calls.
    #[track_caller]
    pub fn reader(&mut self, index: usize) -> &mut ValueReader {
        let index = self.checked(index);
        &mut self.opened.values[index]
    }

    /// Closes the other values and returns the reader of this one.
    #[track_caller]
    pub fn into_reader(mut self, index: usize) -> ValueReader {
        self.opened.values.swap_remove(self.checked(index))
    }

    /// Reads a whole value, wherever its reader is.
    ///
    /// # Errors
    ///
    /// If the file cannot be read, or does not fit in memory.
    #[track_caller]
    pub fn read(&mut self, index: usize) -> Result<Vec<u8>> {
        self.reader(index).read_whole()
    }

    /// Begins an edit, unless the entry has been committed, removed or evicted since this snapshot
    /// was taken, or another edit of it is open.
    ///
    /// # Errors
    ///
    /// If the cache is closed, or the journal cannot be written.
    pub fn edit(&self) -> Result<Option<Editor>> {
        let shared = self.shared.upgrade().ok_or(Error::Closed)?;
        Editor::begin(&shared, self.key(), Some(self.opened.version))
    }

    #[track_caller]
    fn checked(&self, index: usize) -> usize {
        let value_count = self.opened.values.len();
        assert!(
            index < value_count,
            "{}",
            Error::InvalidIndex { index, value_count }
        );
        index
    }
}

impl fmt::Debug for Snapshot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Snapshot")
            .field("key", &self.key())
            .field("values", &self.opened.values)
            .finish()
    }
}

/// The iterator of [`DiskLruCache::iter`](crate::DiskLruCache::iter).
pub struct Iter<'a> {
    shared: &'a Arc<Shared>,
    keys: std::vec::IntoIter<Key>,
}

impl<'a> Iter<'a> {
    pub(crate) fn new(shared: &'a Arc<Shared>) -> Self {
        let state = shared.lock();
        let entries = state
            .catalog
            .iter()
            .flat_map(|catalog| catalog.index.iter_committed());
        let keys: Vec<Key> = entries.map(|(key, _)| key.clone()).collect();
        Self {
            shared,
            keys: keys.into_iter(),
        }
    }
}

impl Iterator for Iter<'_> {
    type Item = Result<Snapshot>;

    fn next(&mut self) -> Option<Self::Item> {
        self.keys
            .find_map(|key| Snapshot::open(self.shared, &key, Lookup::Peek).transpose())
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (0, Some(self.keys.len()))
    }
}

impl FusedIterator for Iter<'_> {}

impl fmt::Debug for Iter<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Iter")
            .field("remaining", &self.keys.len())
            .finish_non_exhaustive()
    }
}
