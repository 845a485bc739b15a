//! The async calls: the same steps as the blocking ones, with the disk's on the cache's workers.
//!
//! A future holds its loader once and little else. What a miss needs is boxed when there is one,
//! the loader first, so that nested caches neither multiply its size nor copy it over the stack.

mod lookup;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use eldest::TagError;
use eldest::tier::Caller;

use super::bulk::{Batch, promote_all};
use super::handle::TieredCache;
use super::lookup::{infallible, present};
use super::pending::KeyToken;
use super::refresh::Refresh;
use super::tiers::Tiers;
use super::workers::Task;
use crate::error::{Error, Result};

/// These need the `tokio` feature. See [Async](#async).
impl TieredCache {
    /// The async form of [`get`](Self::get).
    pub async fn get_async(&self, key: &str) -> Option<Bytes> {
        if let Some(bytes) = self.tiers.in_memory(key) {
            return Some(bytes);
        }
        let owned = key.into();
        let promoted = self.start_read(move |tiers| tiers.promote(&owned, true));
        self.tiers.answer(key, promoted.await)
    }

    /// The async form of [`get_with`](Self::get_with). `load` is polled only if this caller is the
    /// one to load.
    pub fn get_with_async<'a>(
        &'a self,
        key: &'a str,
        load: impl Future<Output = Bytes>,
    ) -> impl Future<Output = Bytes> {
        let narrow = |answer| infallible(present(answer)).value;
        (self.lookup(key)).run_async(false, load, |value| Ok(Some(value)), narrow)
    }

    /// The async form of [`try_get_with`](Self::try_get_with).
    ///
    /// # Errors
    ///
    /// As for `try_get_with`.
    pub fn try_get_with_async<'a, E: Send + Sync + 'static>(
        &'a self,
        key: &'a str,
        load: impl Future<Output = Result<Bytes, E>>,
    ) -> impl Future<Output = Result<Bytes, Arc<E>>> {
        let narrow = |answer| present(answer).map(|found| found.value);
        (self.lookup(key)).run_async(false, load, |loaded| loaded.map(Some), narrow)
    }

    /// The async form of [`get_all_with`](Self::get_all_with).
    pub async fn get_all_with_async<L, F>(
        &self,
        keys: impl IntoIterator<Item = impl AsRef<str>>,
        mut load: impl FnMut(Vec<String>) -> F,
    ) -> HashMap<String, Bytes>
    where
        L: IntoIterator<Item = (String, Bytes)>,
        F: Future<Output = L>,
    {
        let load = Box::new(move |missing| {
            let loading = Box::pin(load(missing));
            async move { Ok(loading.await) }
        });
        let caller = Caller::new();
        let batch = Batch::new(&self.tiers, &caller, keys);
        infallible(Box::pin(self.load_many(batch, &caller, load)).await)
    }

    /// The async form of [`try_get_all_with`](Self::try_get_all_with).
    ///
    /// # Errors
    ///
    /// As for `try_get_all_with`.
    pub async fn try_get_all_with_async<L, E, F>(
        &self,
        keys: impl IntoIterator<Item = impl AsRef<str>>,
        mut load: impl FnMut(Vec<String>) -> F,
    ) -> Result<HashMap<String, Bytes>, Arc<E>>
    where
        L: IntoIterator<Item = (String, Bytes)>,
        E: Send + Sync + 'static,
        F: Future<Output = Result<L, E>>,
    {
        let load = Box::new(move |missing| Box::pin(load(missing)));
        let caller = Caller::new();
        let batch = Batch::new(&self.tiers, &caller, keys);
        Box::pin(self.load_many(batch, &caller, load)).await
    }

    async fn load_many<L, E, F>(
        &self,
        mut batch: Batch<'_, E>,
        caller: &Caller,
        mut load: impl FnMut(Vec<String>) -> F,
    ) -> Result<HashMap<String, Bytes>, Arc<E>>
    where
        L: IntoIterator<Item = (String, Bytes)>,
        E: Send + Sync + 'static,
        F: Future<Output = Result<L, E>>,
    {
        let tiers = &self.tiers;
        while batch.begin_round() {
            while let Some(reads) = batch.reads() {
                let promoted = self.start_read(|tiers| promote_all(tiers, reads)).await;
                batch.after_reads(promoted);
            }
            if let Some((missing, asked)) = batch.missing() {
                let loader = async { Ok(asked.answer(tiers, load(missing).await?)) };
                let loaded = caller.run_async(&tiers.memory, loader).await;
                self.write_fills(batch.end_loads(loaded)).await;
            }
            while let Some((at, wait)) = batch.next_wait() {
                let outcome = wait.await;
                batch.after_wait(at, outcome);
            }
        }
        batch.finish()
    }

    /// The async form of [`put`](Self::put).
    ///
    /// # Errors
    ///
    /// As for `put`.
    pub async fn put_async(&self, key: &str, value: impl Into<Bytes>) -> Result<()> {
        let (token, tags) = self.tiers.put(key, value.into(), None);
        self.write_async(Some(token), tags).await
    }

    /// The async form of [`put_with_ttl`](Self::put_with_ttl).
    ///
    /// # Errors
    ///
    /// As for [`put_async`](Self::put_async).
    pub async fn put_with_ttl_async(
        &self,
        key: &str,
        value: impl Into<Bytes>,
        time_to_live: Duration,
    ) -> Result<()> {
        let (token, tags) = self.tiers.put(key, value.into(), Some(time_to_live));
        self.write_async(Some(token), tags).await
    }

    /// The async form of [`remove`](Self::remove).
    ///
    /// # Errors
    ///
    /// As for [`put_async`](Self::put_async).
    pub async fn remove_async(&self, key: &str) -> Result<()> {
        self.write_async(Some(self.tiers.set(key, None)), Ok(()))
            .await
    }

    /// The async form of [`remove_tagged`](Self::remove_tagged).
    ///
    /// # Errors
    ///
    /// As for `remove_tagged`.
    pub async fn remove_tagged_async(&self, tag: &str) -> Result<()> {
        self.tiers.remove_tagged(tag)?;
        let tiers = self.tiers.clone();
        let write = move |_| tiers.disk.write_removed_tags();
        self.workers.writers.start(Vec::new(), write).await
    }

    /// The async form of [`evict_all`](Self::evict_all).
    ///
    /// # Errors
    ///
    /// As for `evict_all`.
    pub async fn evict_all_async(&self) -> Result<()> {
        self.tiers.clear();
        self.start_sweep(|tiers| tiers.disk.clear_and_sweep()).await
    }

    /// The async form of [`flush`](Self::flush).
    ///
    /// # Errors
    ///
    /// As for `flush`.
    pub async fn flush_async(&self) -> Result<()> {
        self.start_sweep(|tiers| tiers.disk.flush()).await
    }

    async fn write_async(&self, token: Option<KeyToken>, tags: Result<(), TagError>) -> Result<()> {
        if let Some(token) = token {
            let tiers = self.tiers.clone();
            let write = move |tokens: Vec<_>| tiers.disk.write(&tokens[0]);
            self.workers.writers.start(vec![token], write).await?;
        }
        tags.map_err(Error::invalid_tags)
    }

    async fn write_fills(&self, tokens: Vec<KeyToken>) {
        if !tokens.is_empty() {
            let tiers = self.tiers.clone();
            let write = move |tokens| tiers.disk.write_fills(tokens);
            self.workers.writers.start(tokens, write).await;
        }
    }

    fn start_read<T: Send + 'static>(
        &self,
        read: impl FnOnce(&Tiers) -> T + Send + 'static,
    ) -> Task<'_, T> {
        let tiers = self.tiers.clone();
        self.workers
            .readers
            .start(Vec::new(), move |_| read(&tiers))
    }

    fn start_sweep(&self, sweep: fn(&Tiers) -> Result<()>) -> Task<'_, Result<()>> {
        let tiers = self.tiers.clone();
        self.workers
            .sweeper
            .start(Vec::new(), move |_| sweep(&tiers))
    }
}

/// These need the `tokio` feature. As with a put, one that has been polled once takes effect.
impl Refresh {
    /// The async form of [`complete`](Self::complete).
    ///
    /// # Errors
    ///
    /// As for `complete`.
    pub async fn complete_async(self, value: impl Into<Bytes>) -> Result<()> {
        self.end_async(Some(value.into())).await
    }

    /// The async form of [`remove`](Self::remove).
    ///
    /// # Errors
    ///
    /// As for `remove`.
    pub async fn remove_async(self) -> Result<()> {
        self.end_async(None).await
    }

    async fn end_async(self, value: Option<Bytes>) -> Result<()> {
        match self.end(value) {
            Some((cache, token, tags)) => cache.write_async(token, tags).await,
            None => Ok(()),
        }
    }
}
