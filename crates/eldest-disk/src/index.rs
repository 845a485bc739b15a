//! The entries in memory, eldest first, and their total size. Knows nothing of files or locks.
//!
//! | State     | `committed` | `edit` | Visible | Its line in a compacted journal |
//! |-----------|-------------|--------|---------|---------------------------------|
//! | Creating  | none        | some   | no      | DIRTY                           |
//! | Committed | some        | none   | yes     | CLEAN                           |
//! | Updating  | some        | some   | yes     | DIRTY                           |

use std::sync::Arc;

use hashlink::LinkedHashMap;
use hashlink::linked_hash_map::RawEntryMut;
use smallvec::SmallVec;

use crate::files::names::EditId;

pub(crate) type Key = Arc<str>;

/// The length of each of an entry's values. The known applications have one or two.
pub(crate) type Lengths = SmallVec<[u64; 2]>;

#[derive(Default)]
pub(crate) struct Entry {
    pub(crate) committed: Option<Committed>,
    pub(crate) edit: Option<EditId>,
}

#[derive(Clone)]
pub(crate) struct Committed {
    pub(crate) version: EditId,
    pub(crate) lengths: Lengths,
}

impl Committed {
    fn size(&self) -> u128 {
        self.lengths.iter().map(|&length| u128::from(length)).sum()
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Limits {
    pub(crate) max_size: u64,
    pub(crate) max_entries: usize,
}

/// Totals over the committed entries.
#[derive(Clone, Copy, Default)]
struct Usage {
    /// Wide, because a damaged journal can claim any lengths.
    size: u128,
    entries: usize,
}

impl Usage {
    fn add(&mut self, committed: &Committed) {
        self.size += committed.size();
        self.entries += 1;
    }

    fn subtract(&mut self, committed: &Committed) {
        self.size -= committed.size();
        self.entries -= 1;
    }

    fn exceeds(&self, limits: Limits) -> bool {
        self.size > u128::from(limits.max_size) || self.entries > limits.max_entries
    }
}

#[derive(Default)]
pub(crate) struct Index {
    entries: LinkedHashMap<Key, Entry>,
    usage: Usage,
}

impl Index {
    pub(crate) fn reserve(&mut self, keys: usize) {
        self.entries.reserve(keys);
    }

    pub(crate) fn size(&self) -> u64 {
        self.usage.size.try_into().unwrap_or(u64::MAX)
    }

    pub(crate) fn committed_count(&self) -> usize {
        self.usage.entries
    }

    /// Includes entries that are being created.
    pub(crate) fn key_count(&self) -> usize {
        self.entries.len()
    }

    pub(crate) fn get(&self, key: &str) -> Option<&Entry> {
        self.entries.get(key)
    }

    pub(crate) fn committed(&self, key: &str) -> Option<(&Key, &Committed)> {
        let (key, entry) = self.entries.get_key_value(key)?;
        Some((key, entry.committed.as_ref()?))
    }

    pub(crate) fn has_version(&self, key: &str, version: EditId) -> bool {
        self.committed(key)
            .is_some_and(|(_, committed)| committed.version == version)
    }

    pub(crate) fn is_editing(&self, key: &str, edit: EditId) -> bool {
        self.get(key).is_some_and(|entry| entry.edit == Some(edit))
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (&Key, &Entry)> {
        self.entries.iter()
    }

    pub(crate) fn iter_committed(&self) -> impl Iterator<Item = (&Key, &Committed)> {
        self.iter()
            .filter_map(|(key, entry)| Some((key, entry.committed.as_ref()?)))
    }

    pub(crate) fn touch(&mut self, key: &str) {
        self.entries.to_back(key);
    }

    pub(crate) fn begin_edit(&mut self, key: &str, edit: EditId) -> &Key {
        let (key, entry) = newest(&mut self.entries, key);
        entry.edit = Some(edit);
        key
    }

    /// Ends the key's edit, if any, and makes these its values.
    pub(crate) fn commit(&mut self, key: &str, committed: Committed) {
        let (_, entry) = newest(&mut self.entries, key);
        self.usage.add(&committed);
        entry.edit = None;
        if let Some(previous) = entry.committed.replace(committed) {
            self.usage.subtract(&previous);
        }
    }

    pub(crate) fn remove(&mut self, key: &str) -> Option<(Key, Entry)> {
        let (key, entry) = self.entries.remove_entry(key)?;
        if let Some(committed) = &entry.committed {
            self.usage.subtract(committed);
        }
        Some((key, entry))
    }

    pub(crate) fn exceeds(&self, limits: Limits) -> bool {
        self.usage.exceeds(limits)
    }

    /// The eldest keys that must go for the limits to hold. Entries being created take no room,
    /// so a slow download is not lost to the traffic that passes it.
    pub(crate) fn victims(&self, limits: Limits) -> Vec<Key> {
        let mut usage = self.usage;
        let mut victims = Vec::new();
        for (key, committed) in self.iter_committed() {
            if !usage.exceeds(limits) {
                break;
            }
            usage.subtract(committed);
            victims.push(key.clone());
        }
        victims
    }
}

/// Makes the key newest, adding it if need be.
fn newest<'a>(
    entries: &'a mut LinkedHashMap<Key, Entry>,
    key: &str,
) -> (&'a mut Key, &'a mut Entry) {
    match entries.raw_entry_mut().from_key(key) {
        RawEntryMut::Occupied(mut found) => {
            found.to_back();
            found.into_key_value()
        }
        RawEntryMut::Vacant(place) => place.insert(key.into(), Entry::default()),
    }
}
