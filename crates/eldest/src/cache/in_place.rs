//! Reading or changing a value where it lies.

use std::hash::{BuildHasher, Hash};

use equivalent::Equivalent;

use super::LruCache;
use super::probe::ProbeOptions;
use crate::panics::Panics;

impl<K, V, S> LruCache<K, V, S>
where
    K: Hash + Eq + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher,
{
    /// Like [`get_if_present`](Self::get_if_present), but shows the value to `read` instead of
    /// cloning it. `read` runs under the lock of the key's shard, so keep it short.
    ///
    /// ```
    /// let pages = eldest::LruCache::new(100);
    /// pages.put("/", vec![0_u8; 4096]);
    /// assert_eq!(pages.read("/", Vec::len), Some(4096));
    /// ```
    ///
    /// # Panics
    ///
    /// If `read` calls this cache.
    pub fn read<Q, R>(&self, key: &Q, read: impl FnOnce(&V) -> R) -> Option<R>
    where
        Q: Hash + Equivalent<K> + ?Sized,
    {
        let _deferred = self.run_deferred_on_drop();
        let read = |value: &V| self.store().run_under_lock(|| read(value));
        let (key, time) = ((self.route(key), key), self.coarse_time());
        (self.probe(key, time, ProbeOptions::GET, read, |_, _| ())).into_option()
    }

    /// Changes the key's value in place and returns `change`'s result, or `None` if it has no value.
    ///
    /// This is a write: the entry is measured and tagged again and becomes the newest, the cache is trimmed,
    /// and a load of the key that is under way will not be stored. But the entry keeps its time to
    /// live, the listener is not told, and it counts as neither a hit nor a put. Clones that were
    /// handed out, a [`Pinned`](crate::Pinned)'s among them, keep the old value.
    ///
    /// `change`, `size_of` and `tags_of` run under the lock of the key's shard, so keep them short. If `change`
    /// panics, the value is measured as it was left.
    ///
    /// ```
    /// let requests = eldest::LruCache::new(100);
    /// requests.put("ann", 0);
    /// let count = requests.update("ann", |count| {
    ///     *count += 1;
    ///     *count
    /// });
    /// assert_eq!(count, Some(1));
    /// ```
    ///
    /// # Panics
    ///
    /// If `change` calls this cache.
    pub fn update<Q, R>(&self, key: &Q, change: impl FnOnce(&mut V) -> R) -> Option<R>
    where
        Q: Hash + Equivalent<K> + ?Sized,
    {
        let (store, hash, now) = (self.store(), self.hash_of(key), self.now());
        let mut panics = Panics::default();
        let mut shard = store.enter(hash, now);
        let found = shard.find_to_write(hash, key);
        let Some(slot) = shard.live(hash, found) else {
            drop(shard);
            self.expire_some(now, &mut panics);
            return panics.finish(None);
        };
        let (result, size, tags) = store.run_under_lock(|| {
            let result = panics.attempt(|| change(shard.value_mut(slot)));
            let size = panics.attempt(|| self.size_of(shard.key(slot), shard.value(slot)));
            let tags = panics.attempt(|| self.tags_of(shard.key(slot), shard.value(slot)));
            (result, size.unwrap_or(shard.size(slot)), tags.flatten())
        });
        let written = shard.updated(slot, size, tags.as_deref());
        drop(shard);
        self.run_deferred(&mut panics);
        self.finish_write(written, &mut panics);
        panics.finish(result)
    }
}
