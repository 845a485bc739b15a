//! The writes that have yet to reach the disk, and which calls have been overtaken. It does no I/O.
//!
//! A key has a [`KeyState`] only while some call holds a [`KeyToken`] for it. For the disk, a key is:
//!
//! - **up to date**: the disk may be read;
//! - **pending**: it has a change that is waiting or being applied;
//! - **in `needs_delete`**: its change failed or was abandoned, so its old entry must be removed.
//!
//! While a clear is pending, every key without a change counts as in `needs_delete`.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, HashSet};
use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};

use super::defer::DeferDrops;
use super::item::Item;

/// Keeps the set to about 1 MiB, however long the disk fails.
pub(super) const MAX_NEEDS_DELETE: usize = 16_384;

/// Room for this many keys is kept, so that ordinary traffic does not resize their table.
const SPARE_KEYS: usize = 1024;

/// What a key's disk entry is to become.
pub(super) struct Change {
    /// The full key and its value, or `None` for a removal.
    pub(super) entry: Option<(Arc<str>, Item)>,
    /// Whether a `put` or `remove` has made the old entry wrong. A load's fill alone does not.
    pub(super) invalidates: bool,
    /// The token that brought the value.
    #[cfg_attr(not(feature = "tokio"), expect(dead_code))]
    token_id: Option<u64>,
}

impl Change {
    fn removal() -> Arc<Self> {
        Arc::new(Self {
            entry: None,
            invalidates: true,
            token_id: None,
        })
    }
}

/// One key's locks on its disk entry. Only threads that may block take them.
#[derive(Default)]
pub(super) struct KeyLocks {
    /// Held by a `get` over its read, so that the gets behind it find the value in memory.
    pub(super) reading: Mutex<()>,
    /// Held over every edit or removal of the key's disk entry.
    pub(super) writing: Mutex<()>,
}

#[derive(Default)]
struct KeyState {
    tokens: usize,
    last_token_id: u64,
    /// A token with an older version is stale.
    version: u64,
    change: Option<Arc<Change>>,
    /// The last change failed. Unlike `State::needs_delete`, this outlasts an overflow into a
    /// clear, so a caller whose change another thread applied still learns of the failure.
    has_failed: bool,
    locks: Arc<KeyLocks>,
}

#[derive(Default)]
struct State {
    keys: HashMap<Arc<str>, KeyState>,
    needs_delete: HashSet<Arc<str>>,
    /// Counts, not a flag, so that a clear satisfies only the requests made before it began.
    clears_requested: u64,
    clears_done: u64,
}

impl State {
    fn key_state(&mut self, token: &KeyToken) -> &mut KeyState {
        let key_state = self.keys.get_mut(&token.key);
        key_state.expect("a key's state lasts as long as its tokens")
    }

    fn mark_needs_delete(&mut self, key: Arc<str>) {
        self.needs_delete.insert(key);
        if self.needs_delete.len() > MAX_NEEDS_DELETE {
            self.request_clear();
        }
    }

    fn request_clear(&mut self) {
        self.clears_requested += 1;
        self.needs_delete = HashSet::new();
    }

    fn pending_clear(&self) -> Option<u64> {
        (self.clears_requested > self.clears_done).then_some(self.clears_requested)
    }
}

/// Where a key's value is, if it is not in memory.
pub(super) enum Source {
    Disk,
    Pending(Item),
    Nowhere,
}

/// Clones share one state.
#[derive(Clone, Default)]
pub(super) struct PendingWrites(Arc<Mutex<State>>);

/// The fields drop in this order, so the deferred values are dropped after the unlock.
struct Locked<'a> {
    state: MutexGuard<'a, State>,
    _defer: DeferDrops,
}

impl Deref for Locked<'_> {
    type Target = State;

    fn deref(&self) -> &State {
        &self.state
    }
}

impl DerefMut for Locked<'_> {
    fn deref_mut(&mut self) -> &mut State {
        &mut self.state
    }
}

impl PendingWrites {
    fn lock(&self) -> Locked<'_> {
        Locked {
            _defer: DeferDrops::new(),
            state: self.0.lock(),
        }
    }

    pub(super) fn token(&self, key: Arc<str>) -> KeyToken {
        let mut state = self.lock();
        let key_state = state.keys.entry(key.clone()).or_default();
        key_state.tokens += 1;
        key_state.last_token_id += 1;
        KeyToken {
            pending: self.clone(),
            key,
            id: key_state.last_token_id,
            version: key_state.version,
            locks: key_state.locks.clone(),
        }
    }

    /// Empties memory, makes every token stale and requests a clear, all at once.
    pub(super) fn clear(&self, clear_memory: impl FnOnce()) {
        let mut state = self.lock();
        state.request_clear();
        for key_state in state.keys.values_mut() {
            key_state.version += 1;
            // Not `None`: the change's caller must still learn whether the old entry is gone.
            key_state.change = key_state.change.take().map(|_| Change::removal());
        }
        clear_memory();
    }

    /// The number to pass to `cleared`, if a clear is pending.
    pub(super) fn pending_clear(&self) -> Option<u64> {
        self.lock().pending_clear()
    }

    pub(super) fn cleared(&self, number: u64) {
        self.lock().clears_done = number;
    }

    pub(super) fn needs_delete_count(&self) -> usize {
        self.lock().needs_delete.len()
    }

    pub(super) fn needs_delete(&self, limit: usize) -> Vec<Arc<str>> {
        let state = self.lock();
        state.needs_delete.iter().take(limit).cloned().collect()
    }

    /// Every key that is pending or in `needs_delete`.
    pub(super) fn outstanding_keys(&self) -> Vec<Arc<str>> {
        let state = self.lock();
        let keys = state.keys.iter();
        let change = keys.filter_map(|(key, key_state)| key_state.change.as_ref().and(Some(key)));
        change.chain(&state.needs_delete).cloned().collect()
    }

    #[cfg(test)]
    pub(super) fn capacity(&self) -> usize {
        self.lock().keys.capacity()
    }

    #[cfg(test)]
    pub(super) fn token_count(&self) -> usize {
        let state = self.lock();
        let keys = state.keys.values();
        keys.map(|key_state| key_state.tokens.max(1)).sum()
    }
}

/// A call's interest in one key. It is stale once the key has been stored or removed since.
pub(super) struct KeyToken {
    pending: PendingWrites,
    pub(super) key: Arc<str>,
    /// Among those of its key. Its clones share it.
    id: u64,
    version: u64,
    pub(super) locks: Arc<KeyLocks>,
}

impl KeyToken {
    pub(super) fn is_stale(&self) -> bool {
        self.pending.lock().key_state(self).version != self.version
    }

    pub(super) fn source(&self) -> Source {
        let mut state = self.pending.lock();
        if let Some(change) = &state.key_state(self).change {
            let entry = change.entry.as_ref();
            entry.map_or(Source::Nowhere, |(_, item)| Source::Pending(item.clone()))
        } else if state.pending_clear().is_some() || state.needs_delete.contains(&self.key) {
            Source::Nowhere
        } else {
            Source::Disk
        }
    }

    /// Changes memory, makes the key's tokens stale and makes `entry` pending, all at once.
    pub(super) fn set(&self, entry: Option<(Arc<str>, Item)>, change_memory: impl FnOnce()) {
        let mut state = self.pending.lock();
        let key_state = state.key_state(self);
        key_state.version += 1;
        key_state.change = Some(Arc::new(Change {
            entry,
            invalidates: true,
            token_id: Some(self.id),
        }));
        change_memory();
    }

    /// Makes a loaded value pending, unless this token is stale or memory declines the value.
    pub(super) fn fill(
        &self,
        key: &Arc<str>,
        item: &Item,
        offer_to_memory: impl FnOnce() -> bool,
    ) -> bool {
        self.store_unless_stale(|key_state| {
            if !offer_to_memory() {
                return false;
            }
            let replaced = key_state.change.take();
            key_state.change = Some(Arc::new(Change {
                entry: Some((key.clone(), item.clone())),
                invalidates: key_state.has_failed || replaced.is_some_and(|old| old.invalidates),
                token_id: Some(self.id),
            }));
            true
        })
    }

    /// Copies a value to memory, unless this token is stale.
    pub(super) fn promote(&self, change_memory: impl FnOnce()) {
        self.store_unless_stale(|_| {
            change_memory();
            true
        });
    }

    fn store_unless_stale(&self, store: impl FnOnce(&mut KeyState) -> bool) -> bool {
        let mut state = self.pending.lock();
        let key_state = state.key_state(self);
        let is_stored = key_state.version == self.version && store(key_state);
        key_state.version += u64::from(is_stored);
        is_stored
    }

    /// The bytes of the key and value that are waiting for the disk.
    #[cfg(feature = "tokio")]
    pub(super) fn pending_len(&self) -> usize {
        let mut state = self.pending.lock();
        let entry = state
            .key_state(self)
            .change
            .as_ref()
            .and_then(|it| it.entry.as_ref());
        entry.map_or(0, |(key, item)| key.len() + item.value.len())
    }

    /// Gives up writing the value that this token set or filled, but not removing the old one.
    #[cfg(feature = "tokio")]
    pub(super) fn skip_value(&self) {
        let mut state = self.pending.lock();
        let key_state = state.key_state(self);
        if let Some(change) = &mut key_state.change
            && change.token_id == Some(self.id)
        {
            let (entry, token_id, invalidates) = (None, None, change.invalidates);
            *change = Arc::new(Change {
                entry,
                invalidates,
                token_id,
            });
        }
    }

    /// What to do to the key's disk entry. For the holder of `writing`, who then calls `applied`.
    pub(super) fn next_change(&self) -> Option<Arc<Change>> {
        let mut state = self.pending.lock();
        let needs_delete = state.needs_delete.contains(&self.key);
        let key_state = state.key_state(self);
        let retry = || (needs_delete || key_state.has_failed).then(Change::removal);
        key_state.change.clone().or_else(retry)
    }

    pub(super) fn applied(&self, change: &Arc<Change>, outcome: Applied) {
        let mut state = self.pending.lock();
        let key_state = state.key_state(self);
        (key_state.change).take_if(|latest| Arc::ptr_eq(latest, change));
        match outcome {
            Applied::Replaced => {
                key_state.has_failed = false;
                state.needs_delete.remove(&self.key);
            }
            Applied::Failed => {
                key_state.has_failed = true;
                state.mark_needs_delete(self.key.clone());
            }
            Applied::Skipped => {}
        }
    }
}

/// What became of a key's old disk entry.
pub(super) enum Applied {
    /// It is gone, whether or not a new one took its place.
    Replaced,
    /// It may survive.
    Failed,
    /// A fill was left out, and the old entry is as valid as before.
    Skipped,
}

impl Clone for KeyToken {
    fn clone(&self) -> Self {
        let mut token = self.pending.token(self.key.clone());
        (token.id, token.version) = (self.id, self.version);
        token
    }
}

impl Drop for KeyToken {
    fn drop(&mut self) {
        let mut state = self.pending.lock();
        let Entry::Occupied(mut key_state) = state.keys.entry(self.key.clone()) else {
            return;
        };
        key_state.get_mut().tokens -= 1;
        // A change outlives its last token only after a panic, or when the backlog is full.
        if key_state.get().tokens == 0 && key_state.remove().change.is_some() {
            state.mark_needs_delete(self.key.clone());
        }
        let in_use = state.keys.len();
        if state.keys.capacity() > SPARE_KEYS.max(8 * in_use) {
            state.keys.shrink_to(2 * in_use);
        }
    }
}
