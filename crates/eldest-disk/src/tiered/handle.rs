//! The public handle, and its blocking calls on single keys.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use eldest::TagError;

use super::pending::KeyToken;
use super::stats::TieredStats;
use super::tiers::Tiers;
use crate::error::{Error, Result};

/// A cache of bytes that looks in memory, then on disk, and then runs a loader.
///
/// ```
/// use eldest_disk::TieredCache;
///
/// # let temp = tempfile::tempdir()?;
/// # let dir = temp.path();
/// // 16 MiB in memory and 1 GiB on disk.
/// let open = || TieredCache::builder(dir, 16 << 20, 1 << 30).packed().open();
/// let cache = open()?;
/// assert_eq!(cache.get_with("/logo.svg", || "<svg/>".into()), "<svg/>");
/// drop(cache);
///
/// let cache = open()?;
/// assert_eq!(cache.get_with("/logo.svg", || unreachable!()), "<svg/>");
/// assert_eq!(cache.stats().disk_hits, 1);
/// # Ok::<(), std::io::Error>(())
/// ```
///
/// Any string is a key. A load or disk read that [`put`](Self::put), [`remove`](Self::remove) or
/// [`evict_all`](Self::evict_all) overtakes still answers those who were waiting for it, but is
/// stored in neither tier. Lookups treat a failing disk as a miss; see [`TieredStats::is_degraded`].
///
/// Clones share one cache. Dropping the last one closes the directory, which does file I/O.
///
/// # Async
///
/// With the `tokio` feature, each call that can touch the disk has an `_async` form, which does its
/// file I/O on threads of the cache's own and works under any executor. Its future may be dropped
/// at any point: a write that has been polled once takes effect, and dropping the last handle waits
/// for the disk to catch up. Once 24 MiB of such writes are waiting, further values skip the disk.
#[derive(Clone)]
pub struct TieredCache {
    /// First, so that the last handle waits for their work and then closes the directory itself.
    #[cfg(feature = "tokio")]
    pub(super) workers: Arc<super::workers::Workers>,
    pub(super) tiers: Arc<Tiers>,
}

impl TieredCache {
    /// Returns the key's value from memory, or else from disk, copying it to memory for the rest of
    /// its life. It does not wait for a loader, but hands a stale value's refresh to a
    /// [`refresher`](crate::TieredBuilder::refresher).
    pub fn get(&self, key: &str) -> Option<Bytes> {
        let tiers = &self.tiers;
        (tiers.in_memory(key)).or_else(|| tiers.answer(key, tiers.promote(&key.into(), true)))
    }

    /// Returns the key's value from either tier, or else runs `load` and stores its result in both.
    ///
    /// Callers that miss together, blocking or async, share one disk read and one run of a loader.
    /// The caller that ran it also waits for the disk write; the others do not. The rules on
    /// abandoned and nested loads, on refresh and on deadlock are those of
    /// [`eldest::LruCache::get_with`].
    ///
    /// # Panics
    ///
    /// If `load` loads its own key.
    pub fn get_with(&self, key: &str, load: impl FnOnce() -> Bytes) -> Bytes {
        self.lookup(key).or_load(load).value
    }

    /// Like [`get_with`](Self::get_with), for a loader that can fail.
    ///
    /// # Errors
    ///
    /// The loader's error, which is not cached. Waiters with the same `E` share it; the others try
    /// their own loaders. A failed refresh returns the old value instead, if that is still there.
    pub fn try_get_with<E: Send + Sync + 'static>(
        &self,
        key: &str,
        load: impl FnOnce() -> Result<Bytes, E>,
    ) -> Result<Bytes, Arc<E>> {
        Ok(self.lookup(key).or_try_load(load)?.value)
    }

    /// Stores a value in both tiers, and waits for the disk. If the disk refuses the value but gives
    /// up the old one, the call succeeds and the value is in memory only.
    ///
    /// # Errors
    ///
    /// If the key's old value may still be on disk. This cache never serves it again and keeps
    /// trying to remove it, but one that opens the directory before then might serve it. Memory has
    /// the new value all the same.
    ///
    /// Also if the value's tags pass a limit. It is then not stored, and the old value is removed.
    pub fn put(&self, key: &str, value: impl Into<Bytes>) -> Result<()> {
        let (token, tags) = self.tiers.put(key, value.into(), None);
        self.write(Some(token), tags)
    }

    /// Like [`put`](Self::put), with a time to live for this value in place of the cache's own.
    /// `Duration::MAX` means never.
    ///
    /// # Errors
    ///
    /// As for `put`.
    pub fn put_with_ttl(
        &self,
        key: &str,
        value: impl Into<Bytes>,
        time_to_live: Duration,
    ) -> Result<()> {
        let (token, tags) = self.tiers.put(key, value.into(), Some(time_to_live));
        self.write(Some(token), tags)
    }

    pub(super) fn write(&self, token: Option<KeyToken>, tags: Result<(), TagError>) -> Result<()> {
        let written = token.map_or(Ok(()), |token| self.tiers.disk.write(&token));
        written.and(tags.map_err(Error::invalid_tags))
    }

    /// Removes the key from both tiers, and waits for the disk.
    ///
    /// # Errors
    ///
    /// As for [`put`](Self::put).
    pub fn remove(&self, key: &str) -> Result<()> {
        self.tiers.disk.write(&self.tiers.set(key, None))
    }

    /// [Removes](Self::remove) every entry to which [`tags_of`](crate::TieredBuilder::tags_of) gives
    /// this tag, from both tiers, and waits for the disk. It looks at no entry on disk: one that has
    /// the tag is dropped when it is next read, or evicted in its turn.
    ///
    /// A load that is under way, and whose value turns out to have the tag, answers only its own
    /// caller. Other loads are untouched.
    ///
    /// ```
    /// # let temp = tempfile::tempdir()?;
    /// let open = || {
    ///     eldest_disk::TieredCache::builder(temp.path(), 1 << 20, 1 << 30)
    ///         .packed()
    ///         .tags_of(|path, _page| path.split('/').next().map(str::to_owned))
    ///         .open()
    /// };
    /// let cache = open()?;
    /// cache.put("news/today", "rain")?;
    /// cache.put("about/us", "hello")?;
    /// cache.remove_tagged("news")?;
    /// drop(cache);
    ///
    /// let cache = open()?;
    /// assert!(cache.get("news/today").is_none() && cache.get("about/us").is_some());
    /// # Ok::<(), std::io::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// If the disk could not record the removal. As with [`put`](Self::put), this cache never serves
    /// those values again and keeps trying. Also if the tag is too long, or there is no `tags_of`.
    pub fn remove_tagged(&self, tag: &str) -> Result<()> {
        self.tiers.remove_tagged(tag)?;
        self.tiers.disk.write_removed_tags()
    }

    /// Empties both tiers, and waits until the files are deleted. Other calls do not wait for that.
    ///
    /// # Errors
    ///
    /// If old values may still be on disk. This cache then reads nothing from the disk until it has
    /// succeeded in emptying it, which later writes and [`flush`](Self::flush) try.
    pub fn evict_all(&self) -> Result<()> {
        self.tiers.clear();
        self.tiers.disk.clear_and_sweep()
    }

    /// Finishes pending disk writes, retries failed removals, and unless the store is packed saves
    /// the order of disk hits. After it succeeds, no later process serves a value that an earlier
    /// call replaced or removed.
    ///
    /// # Errors
    ///
    /// If any of that fails.
    pub fn flush(&self) -> Result<()> {
        self.tiers.disk.flush()
    }

    /// The sizes and counters of both tiers, and the disk's health. It never waits for the disk.
    pub fn stats(&self) -> TieredStats {
        self.tiers.stats()
    }

    /// What [`TieredBuilder::name`](crate::TieredBuilder::name) set.
    pub fn name(&self) -> Option<&str> {
        self.tiers.name.as_deref()
    }
}

impl fmt::Debug for TieredCache {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TieredCache")
            .field("directory", &self.tiers.disk.store.path())
            .field("stats", &self.stats())
            .finish()
    }
}
