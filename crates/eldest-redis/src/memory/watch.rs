//! Telling a lookup that its key changed while it was reading, loading or waiting.
//!
//! The engine's own rule for overtaken loads will not do here. Redis reports a process's own lease
//! and store to it like anyone's, so every load would overtake itself.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::record::Key;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Change {
    /// Redis says that the record changed, which may only be a lease coming or going.
    Reported,
    /// This process wrote the key, or has invalidated all that it holds.
    Local,
}

#[derive(Clone, Copy, Default)]
struct Counts {
    all: u64,
    local: u64,
}

#[derive(Default)]
struct WatchedKey {
    /// No other lock is taken while this is held.
    counts: Mutex<Counts>,
    waiters: Notify,
}

impl WatchedKey {
    fn add(&self, change: Change) {
        let mut counts = self.counts.lock();
        counts.all += 1;
        counts.local += u64::from(change == Change::Local);
        drop(counts);
        self.waiters.notify_waiters();
    }
}

/// The keys that lookups are working on now, each with its number of watches.
#[derive(Default)]
pub(super) struct Watches(Mutex<HashMap<Key, (Arc<WatchedKey>, usize)>>);

impl Watches {
    pub(super) fn begin(&self, key: Key) -> Watch<'_> {
        let mut table = self.0.lock();
        let (state, count) = table.entry(key.clone()).or_default();
        *count += 1;
        let seen = *state.counts.lock();
        Watch {
            watches: self,
            key,
            state: Arc::clone(state),
            seen,
        }
    }

    pub(super) fn mark(&self, key: &str, change: Change) {
        let state = self.0.lock().get(key).map(|(state, _)| Arc::clone(state));
        if let Some(state) = state {
            state.add(change);
        }
    }

    pub(super) fn keys(&self) -> Vec<Key> {
        self.0.lock().keys().cloned().collect()
    }

    pub(super) fn mark_all(&self) {
        let watched: Vec<_> = self.0.lock().values().cloned().collect();
        for (state, _) in watched {
            state.add(Change::Local);
        }
    }
}

/// One lookup's interest in one key.
pub(crate) struct Watch<'a> {
    watches: &'a Watches,
    key: Key,
    state: Arc<WatchedKey>,
    seen: Counts,
}

impl Watch<'_> {
    pub(crate) fn key(&self) -> &Key {
        &self.key
    }

    /// Disregards the changes so far. This comes before the read or load that the watch guards.
    pub(crate) fn reset(&mut self) {
        self.seen = *self.state.counts.lock();
    }

    pub(crate) fn has_changed(&self) -> bool {
        self.state.counts.lock().all != self.seen.all
    }

    /// Like `has_changed`, without Redis's reports, which include a lease holder's own writes.
    pub(crate) fn has_changed_locally(&self) -> bool {
        self.state.counts.lock().local != self.seen.local
    }

    pub(crate) async fn changed(&self) {
        let marked = self.state.waiters.notified();
        if !self.has_changed() {
            marked.await;
        }
    }
}

impl Drop for Watch<'_> {
    fn drop(&mut self) {
        let mut table = self.watches.0.lock();
        if let Some((_, count)) = table.get_mut(&self.key) {
            *count -= 1;
            if *count == 0 {
                table.remove(&self.key);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_is_watched_until_its_last_watch_ends() {
        let watches = Watches::default();
        let (first, second) = (watches.begin("k".into()), watches.begin("k".into()));
        drop(first);
        watches.mark("k", Change::Reported);
        assert!(second.has_changed() && !second.has_changed_locally());
        drop(second);
        assert!(watches.0.lock().is_empty());
    }
}
