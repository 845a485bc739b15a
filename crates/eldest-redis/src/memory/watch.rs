//! Telling a lookup that its key changed while it was reading, loading or waiting.
//!
//! The engine's own rule for overtaken loads will not do here. Redis reports a process's own lease
//! and store to it like anyone's, so every load would overtake itself.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::record::Key;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Change {
    /// Redis says that the record changed, which may only be a lease coming or going.
    Reported,
    /// This process wrote the key, or has stopped trusting all that it holds.
    Certain,
}

/// `SeqCst` throughout: these are off the path of a hit, and `changed` pairs them with `Notify`.
#[derive(Default)]
struct Marks {
    all: AtomicU64,
    certain: AtomicU64,
    waiters: Notify,
}

impl Marks {
    fn add(&self, change: Change) {
        (self.certain).fetch_add(u64::from(change == Change::Certain), SeqCst);
        self.all.fetch_add(1, SeqCst);
        self.waiters.notify_waiters();
    }
}

/// The keys that lookups are working on now, each with its number of watches.
#[derive(Default)]
pub(super) struct Watches(Mutex<HashMap<Key, (Arc<Marks>, usize)>>);

impl Watches {
    pub(super) fn begin(&self, key: Key) -> Watch<'_> {
        let mut table = self.0.lock();
        let (marks, count) = table.entry(key.clone()).or_default();
        *count += 1;
        let mut watch = Watch {
            watches: self,
            key,
            marks: Arc::clone(marks),
            all_seen: 0,
            certain_seen: 0,
        };
        watch.reset();
        watch
    }

    pub(super) fn mark(&self, key: &str, change: Change) {
        let marks = self.0.lock().get(key).map(|(marks, _)| Arc::clone(marks));
        if let Some(marks) = marks {
            marks.add(change);
        }
    }

    pub(super) fn mark_all(&self) {
        let watched: Vec<_> = self.0.lock().values().cloned().collect();
        for (marks, _) in watched {
            marks.add(Change::Certain);
        }
    }
}

/// One lookup's interest in one key.
pub(crate) struct Watch<'a> {
    watches: &'a Watches,
    key: Key,
    marks: Arc<Marks>,
    all_seen: u64,
    certain_seen: u64,
}

impl Watch<'_> {
    pub(crate) fn key(&self) -> &Key {
        &self.key
    }

    /// Disregards the changes so far. This comes before the read or load that the watch guards.
    pub(crate) fn reset(&mut self) {
        self.all_seen = self.marks.all.load(SeqCst);
        self.certain_seen = self.marks.certain.load(SeqCst);
    }

    pub(crate) fn has_changed(&self) -> bool {
        self.marks.all.load(SeqCst) != self.all_seen
    }

    /// Like `has_changed`, but deaf to Redis: for the holder of a lease, who hears its own echo.
    pub(crate) fn has_certainly_changed(&self) -> bool {
        self.marks.certain.load(SeqCst) != self.certain_seen
    }

    pub(crate) async fn changed(&self) {
        let marked = self.marks.waiters.notified();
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
        assert!(second.has_changed() && !second.has_certainly_changed());
        drop(second);
        assert!(watches.0.lock().is_empty());
    }
}
