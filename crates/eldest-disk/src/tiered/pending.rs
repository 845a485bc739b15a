//! The writes that have yet to reach the disk, and whose turn it is with each key. It does no I/O.
//!
//! A key has a [`KeyState`] only while some call holds a [`KeyToken`] for it. For the disk, a key is:
//!
//! - **up to date**: the disk may be read;
//! - **pending**: it has a change that is waiting or being applied;
//! - **owed**: its change failed or was abandoned, or a clear has yet to be applied, so its old entry
//!   must be removed.

mod turns;

use std::hash::BuildHasher;
use std::sync::Arc;

use eldest::RandomState;
use hashbrown::HashTable;
use parking_lot::{Condvar, Mutex};

pub(super) use self::turns::Applied;
use self::turns::Turns;
use super::item::Item;
use super::owed::Owed;

/// Enough that threads with different keys seldom meet.
const SHARDS: usize = 64;

/// Room for this many keys is kept in a shard, so that ordinary traffic does not resize its table.
const SPARE_KEYS: usize = 16;

/// What a key's disk entry is to become.
pub(super) struct Change {
    /// `None` for a removal.
    pub(super) item: Option<Item>,
    /// Whether the old entry is known to be wrong. A load after a miss does not know of one.
    pub(super) invalidates: bool,
    /// The token that brought the value.
    #[cfg_attr(not(feature = "tokio"), expect(dead_code))]
    token_id: Option<u64>,
}

impl Change {
    fn removal(invalidates: bool) -> Arc<Self> {
        Arc::new(Self {
            item: None,
            invalidates,
            token_id: None,
        })
    }
}

struct KeyState {
    key: Arc<str>,
    hash: u64,
    tokens: usize,
    last_token_id: u64,
    change: Option<Arc<Change>>,
    /// The last change failed. Unlike an owed removal, this outlasts an overflow into a clear, so a
    /// caller whose change another thread applied still learns of the failure.
    has_failed: bool,
}

#[derive(Default)]
struct State {
    keys: HashTable<KeyState>,
    turns: Turns,
}

impl State {
    fn find(&self, hash: u64, key: &str) -> Option<&KeyState> {
        self.keys.find(hash, |it| *it.key == *key)
    }

    fn of(&mut self, token: &KeyToken) -> &mut KeyState {
        let key_state = self.keys.find_mut(token.hash, |it| it.key == token.key);
        key_state.expect("a key's state lasts as long as its tokens")
    }
}

#[repr(align(128))]
struct Shard {
    /// Taken before the lock of `owed`. A value is dropped under it only with a `DeferDrops`.
    state: Mutex<State>,
    turn_ended: Condvar,
    owed: Arc<Owed>,
}

/// Where a key's value is, if it is not in memory.
pub(super) enum Location {
    Disk,
    Pending(Item),
    Nowhere,
}

pub(super) struct PendingWrites {
    shards: [Arc<Shard>; SHARDS],
    hasher: RandomState,
    pub(super) owed: Arc<Owed>,
    /// Held by the one thread that is clearing the store.
    clearing: Mutex<()>,
}

impl PendingWrites {
    pub(super) fn new() -> Self {
        let owed = Arc::<Owed>::default();
        let shard = |_| Shard {
            state: Mutex::default(),
            turn_ended: Condvar::new(),
            owed: owed.clone(),
        };
        Self {
            shards: std::array::from_fn(shard).map(Arc::new),
            hasher: RandomState::default(),
            owed,
            clearing: Mutex::default(),
        }
    }

    fn route(&self, key: &str) -> (&Arc<Shard>, u64) {
        let hash = self.hasher.hash_one(key);
        // The tables use the lowest and the highest bits.
        (&self.shards[(hash >> 32) as usize % SHARDS], hash)
    }

    /// For applying whatever is pending or owed for the key.
    pub(super) fn token(&self, key: Arc<str>) -> KeyToken {
        self.token_with(key, |_| ())
    }

    /// Makes a value or a removal pending. The caller holds the key's lock in the memory tier, and a
    /// `DeferDrops`. It must have the token written.
    pub(super) fn record(&self, key: Arc<str>, item: Option<Item>, invalidates: bool) -> KeyToken {
        self.token_with(key, |key_state| {
            let replaced = key_state.change.take();
            key_state.change = Some(Arc::new(Change {
                item,
                invalidates: invalidates
                    || key_state.has_failed
                    || replaced.is_some_and(|old| old.invalidates),
                token_id: Some(key_state.last_token_id),
            }));
        })
    }

    fn token_with(&self, key: Arc<str>, change: impl FnOnce(&mut KeyState)) -> KeyToken {
        let (shard, hash) = self.route(&key);
        let mut state = shard.state.lock();
        let entry = state.keys.entry(hash, |it| it.key == key, |it| it.hash);
        let new = || KeyState {
            key: key.clone(),
            hash,
            tokens: 0,
            last_token_id: 0,
            change: None,
            has_failed: false,
        };
        let key_state = entry.or_insert_with(new).into_mut();
        key_state.tokens += 1;
        key_state.last_token_id += 1;
        change(key_state);
        KeyToken {
            shard: shard.clone(),
            hash,
            key,
            id: key_state.last_token_id,
        }
    }

    pub(super) fn locate(&self, key: &str) -> Location {
        let (shard, hash) = self.route(key);
        let state = shard.state.lock();
        match state.find(hash, key).and_then(|it| it.change.as_ref()) {
            Some(change) => (change.item.clone()).map_or(Location::Nowhere, Location::Pending),
            None if self.owed.covers(key) => Location::Nowhere,
            None => Location::Disk,
        }
    }

    /// Drops the pending values and requests a clear. The caller holds all the locks of the memory
    /// tier, and a `DeferDrops`.
    pub(super) fn clear(&self) {
        for shard in &self.shards {
            for key_state in &mut shard.state.lock().keys {
                // Not `None`: the change's caller must still learn whether the old entry is gone.
                key_state.change = key_state.change.take().map(|_| Change::removal(true));
            }
        }
        // Last, or a writer could apply the clear and then one of those values.
        self.owed.request_clear();
    }

    /// Every key that is pending or owed.
    pub(super) fn outstanding_keys(&self) -> Vec<Arc<str>> {
        let mut keys = Vec::new();
        for shard in &self.shards {
            let state = shard.state.lock();
            let pending = state.keys.iter().filter(|it| it.change.is_some());
            keys.extend(pending.map(|it| it.key.clone()));
        }
        // Last, since a key moves from pending to owed.
        keys.extend(self.owed.keys(usize::MAX));
        keys
    }

    #[cfg(test)]
    pub(super) fn capacity(&self) -> usize {
        let shards = self.shards.iter();
        shards.map(|it| it.state.lock().keys.capacity()).sum()
    }

    /// With the turns that are held or waited for.
    #[cfg(test)]
    pub(super) fn token_count(&self) -> usize {
        let count = |state: &State| {
            let tokens = state.keys.iter().map(|it| it.tokens.max(1));
            tokens.sum::<usize>() + state.turns.count()
        };
        self.shards.iter().map(|it| count(&it.state.lock())).sum()
    }
}

/// The duty to bring one key's disk entry up to date. Dropped with that undone, it leaves the old
/// entry's removal owed.
pub(super) struct KeyToken {
    shard: Arc<Shard>,
    hash: u64,
    pub(super) key: Arc<str>,
    /// Among those of its key.
    #[cfg_attr(not(feature = "tokio"), expect(dead_code))]
    id: u64,
}

#[cfg(feature = "tokio")]
impl KeyToken {
    /// The bytes of the key and value that are waiting for the disk.
    pub(super) fn pending_len(&self) -> usize {
        let mut state = self.shard.state.lock();
        let item = (state.of(self).change.as_ref()).and_then(|it| it.item.as_ref());
        item.map_or(0, |item| self.key.len() + item.value.len())
    }

    /// Gives up writing the value that this token brought, but not removing the old one.
    pub(super) fn skip_value(&self) {
        let _defer = super::defer::DeferDrops::new();
        if let Some(change) = &mut self.shard.state.lock().of(self).change
            && change.token_id == Some(self.id)
        {
            *change = Change::removal(change.invalidates);
        }
    }
}

impl Drop for KeyToken {
    fn drop(&mut self) {
        let mut state = self.shard.state.lock();
        let Ok(mut entry) = state.keys.find_entry(self.hash, |it| it.key == self.key) else {
            return;
        };
        entry.get_mut().tokens -= 1;
        if entry.get().tokens > 0 {
            return;
        }
        let (ended, _) = entry.remove();
        // A change outlives its last token only after a panic, or when the backlog is full.
        if ended.change.is_some() {
            self.shard.owed.insert(ended.key);
        }
        let in_use = state.keys.len();
        if state.keys.capacity() > SPARE_KEYS.max(8 * in_use) {
            state.keys.shrink_to(2 * in_use, |it| it.hash);
        }
        drop(state);
    }
}
