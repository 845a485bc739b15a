//! Handing a refresh to the user's executor, in the one process that wins its lease.

use std::collections::HashMap;
use std::fmt;
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use super::Shared;
use super::load::{Batch, KeyLoad, LoadMode};
use super::read::Intent;
use crate::lease::Lease;
use crate::memory::Load;
use crate::record::Key;

/// The duty to renew one value for the whole fleet, given to a
/// [`refresher`](crate::FleetBuilder::refresher).
///
/// Move it to a task, load the value there, and [complete](Self::complete_async) it. Until then, or
/// for [`max_wait`](crate::FleetBuilder::max_wait), callers get the old value and no process begins
/// another refresh of the key. Dropping it counts as a failed refresh: the old value stays, and a
/// later hit tries again. If the value goes first, a caller that misses loads for itself rather than
/// wait. It does not keep the cache alive, and completing it once the cache has gone does nothing.
///
/// ```no_run
/// # use std::time::Duration;
/// # use eldest_redis::{FleetCache, Refresh};
/// # async fn query(id: &str) -> std::io::Result<Option<String>> { Ok(None) }
/// let builder = FleetCache::builder("redis://cache.internal", "names", 10_000)
///     .time_to_live(Duration::from_secs(3600))
///     .refresh_after(Duration::from_secs(30))
///     .refresher(|refresh: Refresh<String>| {
///         tokio::spawn(async move {
///             match query(refresh.key()).await {
///                 Ok(Some(name)) => refresh.complete_async(name).await,
///                 Ok(None) => refresh.remove_async().await,
///                 Err(_) => drop(refresh),
///             }
///         });
///     });
/// ```
pub struct Refresh<V> {
    /// Weak, since the refresher may keep this, and the cache keeps the refresher.
    cache: Weak<Shared<V>>,
    /// Of one load.
    batch: Batch<V>,
}

impl<V> Refresh<V> {
    /// The key whose value is due.
    #[must_use]
    pub fn key(&self) -> &str {
        &self.batch.loads[0].key
    }

    /// The value that is due. If the origin says that it has not changed, by an ETag for example,
    /// complete the refresh with a clone of it.
    #[must_use]
    pub fn old_value(&self) -> &V {
        (self.batch.loads[0].old_value()).expect("a refresh begins with a value")
    }
}

impl<V: Clone + Send + Sync + 'static> Refresh<V> {
    /// Stores the new value for every process, unless the key was written or removed since the refresh
    /// began. Like a loader's, a value that Redis does not take is not an error.
    pub async fn complete_async(self, value: V) {
        let key = self.batch.loads[0].key.clone();
        self.end(HashMap::from([(key, value)])).await;
    }

    /// Removes the value from every process, because the origin no longer has it, unless the key was
    /// written since the refresh began. It is not a failure.
    pub async fn remove_async(self) {
        self.end(HashMap::new()).await;
    }

    async fn end(self, values: HashMap<Key, V>) {
        if let Some(cache) = self.cache.upgrade() {
            Box::pin(cache.store(self.batch, values)).await;
        }
    }
}

impl<V> fmt::Debug for Refresh<V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Refresh").field(&self.key()).finish()
    }
}

/// The engine's refresher, which hears that an entry in memory is due.
pub(crate) fn refresh_hook<V: Clone + Send + Sync + 'static>(
    cache: Arc<OnceLock<Weak<Shared<V>>>>,
) -> impl Fn(Load<V>) + Send + Sync + 'static {
    move |load| {
        if let Some(cache) = cache.get().and_then(Weak::upgrade) {
            cache.begin_refresh(load.key().clone(), Some(load));
        }
    }
}

impl<V: Clone + Send + Sync + 'static> Shared<V> {
    pub(super) fn begin_refresh(self: &Arc<Self>, key: Key, in_flight: Option<Load<V>>) {
        let cache = Arc::clone(self);
        self.link.runtime.spawn(async move {
            if let Some(batch) = cache.win_refresh(key, in_flight).await
                && let Some(hand_off) = &cache.config.refresher
            {
                let cache = Arc::downgrade(&cache);
                hand_off(Refresh { cache, batch });
            }
        });
    }

    async fn win_refresh(&self, key: Key, in_flight: Option<Load<V>>) -> Option<Batch<V>> {
        // Before the old value is read, since the refresher may give that back.
        let positions = self.tag_positions().await;
        let keys = [key.clone()];
        let reading = self.read(&keys, Intent::Refresh).await.pop().flatten();
        let is_memory_current = || {
            let load = in_flight.as_ref().filter(|load| !load.is_overtaken());
            (load.and_then(Load::old_value)).is_some_and(|old| self.memory.is_valid(old))
        };
        let (mut lease, mut mode, mut stale) = (None, None, None);
        match reading {
            None => mode = Some(LoadMode::Unshared),
            Some(reading) => {
                let is_wanted = match reading.item {
                    Some(_) => reading.is_due,
                    None => reading.lease.is_none() && is_memory_current(),
                };
                if is_wanted {
                    let request = (&key, &reading.seen, reading.item.is_some());
                    let (granted, mut modes) = self.acquire(vec![request], true).await;
                    (lease, mode, stale) = (granted, modes.pop().flatten(), reading.item);
                }
            }
        }

        // A value that only memory has is refreshed only while it is there. An exclusive lease has
        // ended it, and shows that its joint lease had gone.
        let is_leased = matches!(mode, Some(LoadMode::Leased));
        let Some(mode) = mode.filter(|_| stale.is_some() || is_memory_current()) else {
            in_flight.into_iter().for_each(Load::withdraw);
            match lease {
                Some(lease) if is_leased => self.release(lease, vec![key], Duration::ZERO).await,
                lease => lease.into_iter().for_each(Lease::finish),
            }
            return None;
        };
        let in_flight = in_flight.unwrap_or_else(|| self.memory.watch(&key));
        let load = KeyLoad::new(key, mode, Some(in_flight.hand_off()), stale);
        Some(self.begin_batch(vec![load], lease, positions))
    }
}
