//! Waking the callers that wait for another process's lease, when its record changes.

use std::collections::HashMap;

use eldest::RandomState;
use parking_lot::Mutex;
use tokio::sync::watch::{Receiver, Sender};

use crate::record::Key;

/// The keys that callers may wait for, each with its number of subscriptions.
#[derive(Default)]
pub(crate) struct Changes(Mutex<HashMap<Key, (Sender<()>, usize), RandomState>>);

impl Changes {
    pub(crate) fn subscribe(&self, key: &Key) -> Subscription<'_> {
        let mut table = self.0.lock();
        let (sender, count) = table.entry(key.clone()).or_default();
        *count += 1;
        Subscription {
            changes: self,
            key: key.clone(),
            receiver: sender.subscribe(),
        }
    }

    pub(super) fn announce(&self, key: &str) {
        let sender = self.0.lock().get(key).map(|(sender, _)| sender.clone());
        if let Some(sender) = sender {
            sender.send_replace(());
        }
    }

    pub(super) fn announce_where(&self, is_affected: impl Fn(&str) -> bool) {
        let keys = Vec::from_iter(self.0.lock().keys().cloned());
        for key in keys.iter().filter(|key| is_affected(key)) {
            self.announce(key);
        }
    }
}

pub(crate) struct Subscription<'a> {
    changes: &'a Changes,
    key: Key,
    receiver: Receiver<()>,
}

impl Subscription<'_> {
    /// Disregards the changes so far. This comes before each read of the record.
    pub(crate) fn reset(&mut self) {
        self.receiver.mark_unchanged();
    }

    pub(crate) async fn changed(&mut self) {
        // The sender outlives its subscriptions.
        let _ = self.receiver.changed().await;
    }
}

impl Drop for Subscription<'_> {
    fn drop(&mut self) {
        let mut table = self.changes.0.lock();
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
    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn a_key_is_listed_until_its_last_subscription_ends() {
        let (changes, key) = (Changes::default(), Key::from("k"));
        let (first, mut second) = (changes.subscribe(&key), changes.subscribe(&key));
        drop(first);
        assert!(second.changed().now_or_never().is_none());
        changes.announce("k");
        assert!(second.changed().now_or_never().is_some());
        drop(second);
        assert!(changes.0.lock().is_empty());
    }
}
