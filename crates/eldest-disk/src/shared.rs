//! What a cache's handles share, and the locking that keeps value files out of its one lock.
//!
//! The lock covers the index and the journal. Value files are touched only without it:
//!
//! - A thread that renames or deletes a key's values first claims the key, under the lock. Reads
//!   and commits of that key wait for the claim to end; other keys do not.
//! - A reader claims nothing. It notes the entry's version, opens the files, and starts again if
//!   the key has been claimed or its version has changed meanwhile.
//!
//! A thread never waits while it holds a claim, and the store is closed or replaced only when
//! there are no claims.

use std::sync::Arc;

use parking_lot::{Condvar, Mutex, MutexGuard};

use crate::builder::Config;
use crate::directory::Directory;
use crate::error::{Error, Result};
use crate::index::{Key, Limits};
use crate::names::{EditId, is_valid_key, temp_name};
use crate::report::Report;
use crate::store::Store;
use crate::value::ValueReader;

pub(crate) struct Shared {
    pub(crate) config: Config,
    pub(crate) recovery: Report,
    state: Mutex<State>,
    claim_ended: Condvar,
}

pub(crate) struct State {
    /// `None` once closed, or while a lost directory cannot be set up again.
    pub(crate) store: Option<Store>,
    pub(crate) limits: Limits,
    pub(crate) is_closed: bool,
}

pub(crate) type Guard<'a> = MutexGuard<'a, State>;

impl State {
    /// For a caller that holds a claim, or has held the lock since it saw the store.
    pub(crate) fn store(&mut self) -> &mut Store {
        self.store
            .as_mut()
            .expect("the store is not replaced under a claim or the lock")
    }

    pub(crate) fn is_claimed(&self, key: &str) -> bool {
        self.store
            .as_ref()
            .is_some_and(|store| store.claimed.contains(key))
    }

    fn has_claims(&self) -> bool {
        self.store
            .as_ref()
            .is_some_and(|store| !store.claimed.is_empty())
    }

    pub(crate) fn is_editing(&self, key: &str, edit: EditId) -> bool {
        !self.is_closed
            && self
                .store
                .as_ref()
                .is_some_and(|store| store.index.is_editing(key, edit))
    }

    /// A key that another implementation wrote is usable for as long as its entry lasts.
    pub(crate) fn check_key(&self, key: &str) -> Result<()> {
        let is_resident = || {
            self.store
                .as_ref()
                .is_some_and(|store| store.index.get(key).is_some())
        };
        if is_valid_key(key) || is_resident() {
            Ok(())
        } else {
            Err(Error::invalid_key(key))
        }
    }

    pub(crate) fn check_open(&self) -> Result<()> {
        if self.is_closed {
            Err(Error::Closed)
        } else {
            Ok(())
        }
    }
}

/// All the values of one commit, open.
pub(crate) struct Opened {
    pub(crate) key: Key,
    pub(crate) version: EditId,
    pub(crate) values: Vec<ValueReader>,
}

/// Whether a read makes its entry newest.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Lookup {
    Hit,
    Peek,
}

impl Shared {
    pub(crate) fn open(config: Config, limits: Limits) -> Result<Self> {
        let (store, recovery) = Store::load(&config, limits)?;
        let state = Mutex::new(State {
            store: Some(store),
            limits,
            is_closed: false,
        });
        Ok(Self {
            config,
            recovery,
            state,
            claim_ended: Condvar::new(),
        })
    }

    pub(crate) fn lock(&self) -> Guard<'_> {
        self.state.lock()
    }

    /// Locks an open cache whose journal is in place, starting afresh if it was deleted.
    pub(crate) fn lock_for_writing(&self) -> Result<Guard<'_>> {
        let mut state = self.lock();
        loop {
            state.check_open()?;
            if state
                .store
                .as_ref()
                .is_some_and(|store| !store.journal.is_lost())
            {
                return Ok(state);
            }
            if !state.has_claims() {
                // The old store must let go of the directory's lock first.
                state.store = None;
                state.store = Some(Store::load(&self.config, state.limits)?.0);
                return Ok(state);
            }
            self.claim_ended.wait(&mut state);
        }
    }

    pub(crate) fn wait_until_unclaimed(&self, state: &mut Guard<'_>, key: &str) {
        self.claim_ended
            .wait_while(state, |state| state.is_claimed(key));
    }

    pub(crate) fn end_claim(&self, state: &mut Guard<'_>, key: &str) {
        state.store().claimed.remove(key);
        self.claim_ended.notify_all();
    }

    pub(crate) fn read(&self, key: &str, lookup: Lookup) -> Result<Option<Opened>> {
        let mut state = self.lock();
        loop {
            state.check_open()?;
            let found = state
                .store
                .as_ref()
                .and_then(|store| Some((store, store.index.committed(key)?)));
            let Some((store, (key, committed))) = found else {
                return Ok(None);
            };
            if store.claimed.contains(key) {
                self.claim_ended.wait(&mut state);
                continue;
            }
            let (dir, key, committed) = (store.dir.clone(), key.clone(), committed.clone());
            drop(state);

            let values = ValueReader::open_all(&dir, &key, &committed.lengths);

            state = self.lock();
            let is_current = |store: &Store| store.index.has_version(&key, committed.version);
            if state.is_closed
                || state.is_claimed(&key)
                || !state.store.as_ref().is_some_and(is_current)
            {
                // These may be the last descriptors of deleted files, and then closing them is slow.
                MutexGuard::unlocked(&mut state, || drop(values));
                continue;
            }
            let store = state.store();
            let Some(values) = values? else {
                let doomed = store.unlist(&key).into_iter().collect();
                // The entry is a miss whether or not its remains can be cleared away.
                let _ = self.settle(state, doomed);
                return Ok(None);
            };
            if lookup == Lookup::Hit {
                store.index.touch(&key);
                store.journal.record_hit(&key, &store.index);
            }
            return Ok(Some(Opened {
                key,
                version: committed.version,
                values,
            }));
        }
    }

    /// Ends a change to the index: writes its records, deletes the files of the removed keys in
    /// `doomed`, and in durable mode syncs the journal.
    pub(crate) fn settle(&self, mut state: Guard<'_>, doomed: Vec<Key>) -> Result<()> {
        let store = state.store();
        let mut written = store.journal.write(&store.index);
        let deleted = self.delete_files(&mut state, &doomed);
        let store = state.store();
        if written.is_err() && !doomed.is_empty() {
            // The deletions may have made room.
            written = store.journal.write(&store.index);
        }
        if written.is_ok() {
            // A failed compaction loses nothing, and the next edit reports it.
            let _ = store.journal.maintain(&store.index);
            written = store.journal.repair(&store.index);
        }
        let journal = store.journal.to_sync();
        drop(state);
        written
            .and_then(|()| journal.map_or(Ok(()), |journal| journal.sync()))
            .and(deleted)
    }

    /// Deletes removed keys' files without the lock. Each key is claimed only in its turn, so that
    /// one slow deletion does not hold up the others' commits.
    pub(crate) fn delete_files(&self, state: &mut Guard<'_>, doomed: &[Key]) -> Result<()> {
        let mut outcome = Ok(());
        for key in doomed {
            if !state.store().claim_for_deletion(key) {
                continue;
            }
            let dir = state.store().dir.clone();
            let value_count = self.config.header.value_count;
            if let Err(error) = MutexGuard::unlocked(state, || dir.remove_values(key, value_count))
            {
                state.store().undeleted.insert(key.clone());
                outcome = outcome.and(Err(error));
            }
            self.end_claim(state, key);
        }
        outcome
    }

    pub(crate) fn close(&self) -> Result<()> {
        let mut state = self.lock();
        state.is_closed = true;
        self.claim_ended
            .wait_while(&mut state, |state| state.has_claims());
        // The lock is kept, so that a second `close` returns only once the directory is free.
        let Some(mut store) = state.store.take() else {
            return Ok(());
        };
        if store.journal.is_lost() {
            return Ok(());
        }
        let edits = store
            .index
            .iter()
            .filter_map(|(key, entry)| Some((key.clone(), entry.edit?)));
        for (key, edit) in edits.collect::<Vec<_>>() {
            store.abort_edit(&key);
            self.remove_temp_files(&store.dir, &key, edit);
        }
        let mut undeleted = store.take_undeleted(usize::MAX);
        undeleted.retain(|key| store.claim_for_deletion(key));
        let delete = |key: &Key| store.dir.remove_values(key, self.config.header.value_count);
        let deleted = undeleted.iter().map(delete).fold(Ok(()), Result::and);
        store.journal.compact_or_write(&store.index)?;
        store
            .journal
            .to_sync()
            .map_or(Ok(()), |journal| journal.sync())
            .and(deleted)
    }

    fn remove_temp_files(&self, dir: &Arc<Directory>, key: &str, edit: EditId) {
        for index in 0..self.config.header.value_count {
            // The editor tries again when it is dropped, and so does the next open.
            let _ = dir.remove(&temp_name(key, index, edit));
        }
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        let _ = self.close();
    }
}
