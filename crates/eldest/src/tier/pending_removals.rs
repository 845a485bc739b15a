//! The keys that a tier has yet to remove from its disk or server.

use std::collections::HashSet;
use std::sync::Arc;

const MAX_KEYS: usize = 16_384;
const MAX_KEY_BYTES: usize = 1 << 20;

/// A set of keys that turns into "every key" when it outgrows 16,384 keys or 1 MiB of them.
#[derive(Clone, Debug, Default)]
pub struct PendingRemovals {
    listed: HashSet<Arc<str>>,
    bytes: usize,
    is_everything: bool,
}

impl PendingRemovals {
    /// Adds a key.
    pub fn insert(&mut self, key: Arc<str>) {
        let len = key.len();
        if !self.is_everything && self.listed.insert(key) {
            self.bytes += len;
            if self.listed.len() > MAX_KEYS || self.bytes > MAX_KEY_BYTES {
                self.insert_everything();
            }
        }
    }

    /// Adds every key, and so lists none.
    pub fn insert_everything(&mut self) {
        *self = Self::default();
        self.is_everything = true;
    }

    /// Takes a key off the list. It cannot be taken out of everything.
    pub fn remove(&mut self, key: &str) {
        if !self.listed.is_empty() && self.listed.remove(key) {
            self.bytes -= key.len();
        }
    }

    /// Whether the key is listed, or everything is.
    #[must_use]
    pub fn contains(&self, key: &str) -> bool {
        self.is_everything || self.listed.contains(key)
    }

    /// Whether it has every key.
    #[must_use]
    pub fn is_everything(&self) -> bool {
        self.is_everything
    }

    /// How many keys are listed.
    #[must_use]
    pub fn len(&self) -> usize {
        self.listed.len()
    }

    /// Whether there is nothing to remove.
    #[must_use]
    pub fn is_empty(&self) -> bool {
        !self.is_everything && self.listed.is_empty()
    }

    /// The keys that are listed.
    pub fn keys(&self) -> impl ExactSizeIterator<Item = &Arc<str>> {
        self.listed.iter()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn too_many_keys_or_bytes_become_everything() {
        for (width, fitting) in [(8, MAX_KEYS), (4096, MAX_KEY_BYTES / 4096)] {
            let mut pending = PendingRemovals::default();
            let key = |number: usize| Arc::<str>::from(format!("{number:width$}"));
            (0..fitting)
                .chain(0..10)
                .for_each(|it| pending.insert(key(it)));
            pending.remove(&key(3));
            pending.insert(key(fitting));
            assert_eq!((pending.len(), pending.contains(&key(3))), (fitting, false));
            pending.insert(key(fitting + 1));
            pending.insert(key(0));
            assert_eq!((pending.len(), pending.contains(&key(3))), (0, true));
            assert!(pending.is_everything() && !pending.is_empty());
        }
    }
}
