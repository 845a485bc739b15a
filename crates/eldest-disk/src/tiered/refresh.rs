//! Handing a refresh to the user's executor.

use std::fmt;
use std::sync::{Arc, OnceLock, Weak};

use bytes::Bytes;
use eldest::TagError;

use super::defer::when_unlocked;
use super::handle::TieredCache;
use super::loading::Loading;
use super::pending::KeyToken;
use super::tiers::{Load, Tiers};
use crate::error::Result;

/// The duty to renew one entry, given to a [`refresher`](crate::TieredBuilder::refresher).
///
/// Move it to a thread or task, load the value there, and [`complete`](Self::complete) it. Until then
/// callers get the old value from either tier, and no other refresh of the key begins. Dropping it
/// counts as a failed refresh: the old value stays, and a later hit tries again.
///
/// It does not keep the directory open. Once the cache's last handle is gone, ending it does nothing.
///
/// ```
/// use std::{sync::mpsc, thread, time::Duration};
///
/// # let temp = tempfile::tempdir()?;
/// let (queue, work) = mpsc::channel();
/// let clock = eldest::ManualClock::new();
/// let rates = eldest_disk::TieredCache::builder(temp.path(), 1 << 20, 1 << 30)
///     .packed()
///     .refresh_after(Duration::from_secs(30))
///     .refresher(move |refresh| drop(queue.send(refresh)))
///     .clock(clock.clone())
///     .open()?;
/// let worker = thread::spawn(move || work.recv().unwrap().complete("1.09"));
///
/// rates.put("eur", "1.08")?;
/// clock.advance(Duration::from_secs(30));
/// assert_eq!(rates.get("eur").unwrap(), "1.08"); // no waiting
/// worker.join().unwrap()?;
/// assert_eq!(rates.get("eur").unwrap(), "1.09");
/// # Ok::<(), std::io::Error>(())
/// ```
pub struct Refresh {
    cache: WeakCache,
    loading: Loading,
}

/// What is left to write once a refresh has ended in memory.
pub(super) type Unwritten = (TieredCache, Option<KeyToken>, Result<(), TagError>);

impl Refresh {
    /// The key whose value is due.
    #[must_use]
    pub fn key(&self) -> &str {
        self.loading.load.key()
    }

    /// The value that is due. If the origin says that it has not changed, complete the refresh with it.
    #[must_use]
    pub fn old_value(&self) -> &Bytes {
        let old = self.loading.old_value();
        old.expect("only refreshes are handed off").value.as_bytes()
    }

    /// Stores the new value in both tiers and waits for the disk, unless the key was written or removed
    /// since the refresh began, or a tag of either value was.
    ///
    /// # Errors
    ///
    /// As for [`TieredCache::put`].
    pub fn complete(self, value: impl Into<Bytes>) -> Result<()> {
        self.end(Some(value.into())).map_or(Ok(()), write)
    }

    /// Removes the old value from both tiers, because the origin no longer has the key. Like
    /// [`complete`](Self::complete), it yields to a write since the refresh began.
    ///
    /// # Errors
    ///
    /// As for [`TieredCache::remove`].
    pub fn remove(self) -> Result<()> {
        self.end(None).map_or(Ok(()), write)
    }

    /// `None` if the cache is gone.
    pub(super) fn end(self, value: Option<Bytes>) -> Option<Unwritten> {
        let cache = self.cache.upgrade()?;
        let (key, last_removal) = (self.key(), self.loading.last_removal);
        let item = value.map(|bytes| cache.tiers.item((key, bytes), None, last_removal));
        let (item, tags) = item.unzip();
        let token = cache.tiers.commit(self.loading, item);
        Some((cache, token, tags.unwrap_or(Ok(()))))
    }
}

fn write((cache, token, tags): Unwritten) -> Result<()> {
    cache.write(token, tags)
}

impl fmt::Debug for Refresh {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Refresh").field(&self.key()).finish()
    }
}

pub(super) struct Refresher {
    pub(super) hand_off: Box<dyn Fn(Refresh) + Send + Sync>,
    /// Set before the first handle is returned.
    pub(super) cache: Arc<OnceLock<WeakCache>>,
}

#[derive(Clone)]
pub(super) struct WeakCache {
    #[cfg(feature = "tokio")]
    workers: Weak<super::workers::Workers>,
    tiers: Weak<Tiers>,
}

impl WeakCache {
    pub(super) fn of(cache: &TieredCache) -> Self {
        Self {
            #[cfg(feature = "tokio")]
            workers: Arc::downgrade(&cache.workers),
            tiers: Arc::downgrade(&cache.tiers),
        }
    }

    fn upgrade(&self) -> Option<TieredCache> {
        Some(TieredCache {
            #[cfg(feature = "tokio")]
            workers: self.workers.upgrade()?,
            tiers: self.tiers.upgrade()?,
        })
    }

    /// Passes on a refresh that the memory tier has begun.
    pub(super) fn take_over(&self, load: Load) {
        if let Some((tiers, old)) = self.tiers.upgrade().zip(load.old_value().cloned())
            && let Some(loading) = tiers.join_refresh(load, &old)
        {
            tiers.hand_off(loading);
        }
    }
}

impl Tiers {
    pub(super) fn hand_off(self: &Arc<Self>, loading: Loading) {
        let (tiers, loading) = (self.clone(), loading.hand_off());
        when_unlocked(move || {
            if let Some(refresher) = &tiers.refresher
                && let Some(cache) = refresher.cache.get().cloned()
            {
                (refresher.hand_off)(Refresh { cache, loading });
            }
        });
    }
}
