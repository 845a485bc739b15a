//! What the disk is owed, and which calls have been overtaken. It does no I/O.
//!
//! A key has an account only while some call holds a ticket for it. For the disk, a key is:
//!
//! - **settled**: the disk may be read;
//! - **pending**: its account has a change that is waiting or being applied;
//! - **distrusted**: its change failed or was abandoned, so a removal is owed.
//!
//! While a wipe is owed, every key that is not pending counts as distrusted.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, HashSet};
use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};

use super::format::Digest;
use super::hold::Hold;
use super::item::Item;

/// Keeps the set to about 1 MiB, however long the disk fails.
pub(super) const MAX_DISTRUSTED: usize = 16_384;

/// Room for this many accounts is kept, so that ordinary traffic does not resize their table.
const SPARE_ACCOUNTS: usize = 1024;

/// What a key's disk entry is to become.
pub(super) struct Change {
    /// The full key and its value, or `None` for a removal.
    pub(super) entry: Option<(Arc<str>, Item)>,
    /// Whether a `put` or `remove` has made the old entry wrong. A load's fill alone does not.
    pub(super) invalidates: bool,
    /// The ticket that brought the value.
    #[cfg_attr(not(feature = "tokio"), expect(dead_code))]
    author: Option<u64>,
}

impl Change {
    fn removal() -> Arc<Self> {
        Arc::new(Self {
            entry: None,
            invalidates: true,
            author: None,
        })
    }
}

/// One key's turns at the disk. Only threads that may block take them.
#[derive(Default)]
pub(super) struct Turns {
    /// Held by a `get` over its read, so that the gets behind it find the value in memory.
    pub(super) reading: Mutex<()>,
    /// Held over every edit or removal of the key's disk entry.
    pub(super) writing: Mutex<()>,
}

#[derive(Default)]
struct Account {
    tickets: usize,
    last_ticket_id: u64,
    /// A ticket with an older version is void.
    version: u64,
    pending: Option<Arc<Change>>,
    /// The last change failed. Unlike `State::distrusted`, this outlasts the trade for a wipe, so
    /// a caller whose change another thread applied still learns of the failure.
    has_failed: bool,
    turns: Arc<Turns>,
}

#[derive(Default)]
struct State {
    accounts: HashMap<Digest, Account>,
    distrusted: HashSet<Digest>,
    /// Counts, not a flag, so that a wipe pays only for those that were owed when it began.
    wipes_owed: u64,
    wipes_done: u64,
}

impl State {
    fn account(&mut self, ticket: &Ticket) -> &mut Account {
        let account = self.accounts.get_mut(&ticket.digest);
        account.expect("an account lasts as long as its tickets")
    }

    fn distrust(&mut self, digest: Digest) {
        self.distrusted.insert(digest);
        if self.distrusted.len() > MAX_DISTRUSTED {
            self.owe_wipe();
        }
    }

    fn owe_wipe(&mut self) {
        self.wipes_owed += 1;
        self.distrusted = HashSet::new();
    }

    fn owed_wipe(&self) -> Option<u64> {
        (self.wipes_owed > self.wipes_done).then_some(self.wipes_owed)
    }
}

/// Where a key's value is, if it is not in memory.
pub(super) enum Source {
    Disk,
    Pending(Item),
    Nowhere,
}

/// Clones share one ledger.
#[derive(Clone, Default)]
pub(super) struct Ledger(Arc<Mutex<State>>);

/// The fields drop in this order, so the values that were let go of are dropped after the unlock.
struct Locked<'a> {
    state: MutexGuard<'a, State>,
    _hold: Hold,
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

impl Ledger {
    fn lock(&self) -> Locked<'_> {
        Locked {
            _hold: Hold::new(),
            state: self.0.lock(),
        }
    }

    pub(super) fn ticket(&self, digest: Digest) -> Ticket {
        let mut state = self.lock();
        let account = state.accounts.entry(digest).or_default();
        account.tickets += 1;
        account.last_ticket_id += 1;
        Ticket {
            ledger: self.clone(),
            digest,
            id: account.last_ticket_id,
            version: account.version,
            turns: account.turns.clone(),
        }
    }

    /// Empties memory, voids every ticket and owes a wipe, all at once.
    pub(super) fn clear(&self, clear_memory: impl FnOnce()) {
        let mut state = self.lock();
        state.owe_wipe();
        for account in state.accounts.values_mut() {
            account.version += 1;
            // Not `None`: the change's caller must still learn whether the old entry is gone.
            account.pending = account.pending.take().map(|_| Change::removal());
        }
        clear_memory();
    }

    /// The number to pass to `wiped`, if a wipe is owed.
    pub(super) fn owed_wipe(&self) -> Option<u64> {
        self.lock().owed_wipe()
    }

    pub(super) fn wiped(&self, number: u64) {
        self.lock().wipes_done = number;
    }

    pub(super) fn distrusted_count(&self) -> usize {
        self.lock().distrusted.len()
    }

    pub(super) fn distrusted(&self, limit: usize) -> Vec<Digest> {
        let state = self.lock();
        state.distrusted.iter().take(limit).copied().collect()
    }

    /// Every key that is pending or distrusted.
    pub(super) fn unsettled(&self) -> Vec<Digest> {
        let state = self.lock();
        let accounts = state.accounts.iter();
        let pending = accounts.filter_map(|(key, account)| account.pending.as_ref().and(Some(key)));
        pending.chain(&state.distrusted).copied().collect()
    }

    #[cfg(test)]
    pub(super) fn capacity(&self) -> usize {
        self.lock().accounts.capacity()
    }

    #[cfg(test)]
    pub(super) fn ticket_count(&self) -> usize {
        let state = self.lock();
        let accounts = state.accounts.values();
        accounts.map(|account| account.tickets.max(1)).sum()
    }
}

/// A call's interest in one key. It is void once the key has been stored or removed since.
pub(super) struct Ticket {
    ledger: Ledger,
    pub(super) digest: Digest,
    /// Among those of its account. Its clones share it.
    id: u64,
    version: u64,
    pub(super) turns: Arc<Turns>,
}

impl Ticket {
    pub(super) fn is_void(&self) -> bool {
        self.ledger.lock().account(self).version != self.version
    }

    pub(super) fn source(&self) -> Source {
        let mut state = self.ledger.lock();
        if let Some(change) = &state.account(self).pending {
            let entry = change.entry.as_ref();
            entry.map_or(Source::Nowhere, |(_, item)| Source::Pending(item.clone()))
        } else if state.owed_wipe().is_some() || state.distrusted.contains(&self.digest) {
            Source::Nowhere
        } else {
            Source::Disk
        }
    }

    /// Changes memory, voids the key's tickets and owes the disk `entry`, all at once.
    pub(super) fn set(&self, entry: Option<(Arc<str>, Item)>, change_memory: impl FnOnce()) {
        let mut state = self.ledger.lock();
        let account = state.account(self);
        account.version += 1;
        account.pending = Some(Arc::new(Change {
            entry,
            invalidates: true,
            author: Some(self.id),
        }));
        change_memory();
    }

    /// Owes the disk a loaded value, unless this ticket is void or memory declines the value.
    pub(super) fn fill(
        &self,
        key: &Arc<str>,
        item: &Item,
        offer_to_memory: impl FnOnce() -> bool,
    ) -> bool {
        self.redeem(|account| {
            if !offer_to_memory() {
                return false;
            }
            let replaced = account.pending.take();
            account.pending = Some(Arc::new(Change {
                entry: Some((key.clone(), item.clone())),
                invalidates: account.has_failed || replaced.is_some_and(|old| old.invalidates),
                author: Some(self.id),
            }));
            true
        })
    }

    /// Copies a value to memory, unless this ticket is void.
    pub(super) fn promote(&self, change_memory: impl FnOnce()) {
        self.redeem(|_| {
            change_memory();
            true
        });
    }

    fn redeem(&self, store: impl FnOnce(&mut Account) -> bool) -> bool {
        let mut state = self.ledger.lock();
        let account = state.account(self);
        let is_stored = account.version == self.version && store(account);
        account.version += u64::from(is_stored);
        is_stored
    }

    /// The bytes of the key and value that are waiting for the disk.
    #[cfg(feature = "tokio")]
    pub(super) fn pending_len(&self) -> usize {
        let mut state = self.ledger.lock();
        let entry = state
            .account(self)
            .pending
            .as_ref()
            .and_then(|it| it.entry.as_ref());
        entry.map_or(0, |(key, item)| key.len() + item.value.len())
    }

    /// Gives up writing the value that this ticket set or filled, but not removing the old one.
    #[cfg(feature = "tokio")]
    pub(super) fn skip_value(&self) {
        let mut state = self.ledger.lock();
        let account = state.account(self);
        if let Some(change) = &mut account.pending
            && change.author == Some(self.id)
        {
            let (entry, author, invalidates) = (None, None, change.invalidates);
            *change = Arc::new(Change {
                entry,
                invalidates,
                author,
            });
        }
    }

    /// What the key's disk entry is owed. For the holder of `writing`, who then calls `applied`.
    pub(super) fn owed(&self) -> Option<Arc<Change>> {
        let mut state = self.ledger.lock();
        let is_distrusted = state.distrusted.contains(&self.digest);
        let account = state.account(self);
        let retry = || (is_distrusted || account.has_failed).then(Change::removal);
        account.pending.clone().or_else(retry)
    }

    pub(super) fn applied(&self, change: &Arc<Change>, outcome: Applied) {
        let mut state = self.ledger.lock();
        let account = state.account(self);
        (account.pending).take_if(|latest| Arc::ptr_eq(latest, change));
        match outcome {
            Applied::Replaced => {
                account.has_failed = false;
                state.distrusted.remove(&self.digest);
            }
            Applied::Failed => {
                account.has_failed = true;
                state.distrust(self.digest);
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
    /// A fill was left out, and the key is as trusted as before.
    Skipped,
}

impl Clone for Ticket {
    fn clone(&self) -> Self {
        let mut ticket = self.ledger.ticket(self.digest);
        (ticket.id, ticket.version) = (self.id, self.version);
        ticket
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        let mut state = self.ledger.lock();
        let Entry::Occupied(mut account) = state.accounts.entry(self.digest) else {
            return;
        };
        account.get_mut().tickets -= 1;
        // A change outlives its last ticket only after a panic, or when the backlog is full.
        if account.get().tickets == 0 && account.remove().pending.is_some() {
            state.distrust(self.digest);
        }
        let in_use = state.accounts.len();
        if state.accounts.capacity() > SPARE_ACCOUNTS.max(8 * in_use) {
            state.accounts.shrink_to(2 * in_use);
        }
    }
}
