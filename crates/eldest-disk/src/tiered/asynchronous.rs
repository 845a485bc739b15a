//! The async calls: the same steps as the blocking ones, with the disk's on tokio's blocking threads.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;

use super::bulk::{Batch, Round, tickets_for};
use super::handle::{TieredCache, infallible};
use super::item::Item;
use super::tiers::Tiers;
use crate::error::{Error, Result};

/// These need the `tokio` feature. See [Async](#async).
impl TieredCache {
    /// The async form of [`get`](Self::get).
    pub async fn get_async(&self, key: &str) -> Option<Bytes> {
        if let Some(bytes) = self.tiers.in_memory(key) {
            return Some(bytes);
        }
        let key = key.to_owned();
        let found = self.offload(move |tiers| tiers.promote(&key)).await;
        self.tiers.count_if_missing(found.flatten())
    }

    /// The async form of [`get_with`](Self::get_with). `load` is polled only if this caller is the
    /// one to load.
    pub async fn get_with_async(&self, key: &str, load: impl Future<Output = Bytes>) -> Bytes {
        infallible(self.try_get_with_async(key, async { Ok(load.await) }).await)
    }

    /// The async form of [`try_get_with`](Self::try_get_with).
    ///
    /// # Errors
    ///
    /// As for `try_get_with`.
    pub async fn try_get_with_async<E: Send + Sync + 'static>(
        &self,
        key: &str,
        load: impl Future<Output = Result<Bytes, E>>,
    ) -> Result<Bytes, Arc<E>> {
        let tiers = &self.tiers;
        if let Some(bytes) = tiers.in_memory(key) {
            return Ok(bytes);
        }
        let key = Arc::<str>::from(key);
        let mut writing = None;
        let read_or_load = async {
            let ticket = tiers.ticket(&key);
            let reader = (key.clone(), ticket.clone());
            let read = self.offload(move |tiers| tiers.disk.read(&reader.0, &reader.1));
            if let Some(item) = tiers.count_if_missing(read.await.flatten()) {
                return Ok(item);
            }
            let item = tiers.loaded(&key, load.await?);
            if tiers.fill(&key, &item, &ticket) {
                writing = Some(self.offload(move |tiers| tiers.disk.write_fills([ticket])));
            }
            Ok(item)
        };
        let item = (tiers.memory.try_get_with_async(key.clone(), read_or_load)).await?;
        if let Some(writing) = writing {
            writing.await;
        }
        Ok(item.bytes)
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
        let load = move |missing| {
            let loading = load(missing);
            async move { Ok(loading.await) }
        };
        infallible(self.try_get_all_with_async(keys, load).await)
    }

    /// The async form of [`try_get_all_with`](Self::try_get_all_with).
    ///
    /// # Errors
    ///
    /// As for `try_get_all_with`.
    pub async fn try_get_all_with_async<L, E, F>(
        &self,
        keys: impl IntoIterator<Item = impl AsRef<str>>,
        load: impl FnMut(Vec<String>) -> F,
    ) -> Result<HashMap<String, Bytes>, Arc<E>>
    where
        L: IntoIterator<Item = (String, Bytes)>,
        E: Send + Sync + 'static,
        F: Future<Output = Result<L, E>>,
    {
        let tiers = &self.tiers;
        let mut batch = Batch::from_memory(tiers, keys);
        if !batch.missing().is_empty() {
            let mut promoted = batch.clone();
            let promoting = self.offload(move |tiers| {
                promoted.promote(tiers);
                promoted
            });
            batch = promoting.await.unwrap_or(batch);
        }
        // Rounds never overlap; the locks only let each round's future borrow these.
        let (load, writes) = (&Mutex::new(load), &Mutex::new(Vec::new()));
        let read_or_load = |claimed: Vec<Arc<str>>| async move {
            let tickets = Arc::new(tickets_for(tiers, &claimed));
            let reader = (claimed.clone(), tickets.clone());
            let read = self.offload(move |tiers| Round::from_disk(tiers, reader.0, &reader.1));
            let mut round = read.await.unwrap_or_else(|| Round::new(claimed));
            if let Some(missing) = round.missing() {
                let loading = (load.lock())(missing);
                let pairs = loading.await?;
                let fills = round.accept(tiers, pairs, &tickets);
                let writing = self.offload(move |tiers| tiers.disk.write_fills(fills));
                writes.lock().push(writing);
            }
            Ok(round.found)
        };
        let loaded = (tiers.memory).try_get_all_with_async(batch.missing(), read_or_load);
        let loaded = loaded.await;
        let writes = std::mem::take(&mut *writes.lock());
        for writing in writes {
            writing.await;
        }
        Ok(batch.finish(loaded?))
    }

    /// The async form of [`put`](Self::put).
    ///
    /// # Errors
    ///
    /// As for `put`; [`Error::Closed`] if the runtime shut down before the disk was written.
    pub async fn put_async(&self, key: &str, value: impl Into<Bytes>) -> Result<()> {
        let item = self.tiers.item(key, value.into(), None);
        self.set_async(key, Some(item)).await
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
        let item = self.tiers.item(key, value.into(), Some(time_to_live));
        self.set_async(key, Some(item)).await
    }

    /// The async form of [`remove`](Self::remove).
    ///
    /// # Errors
    ///
    /// As for [`put_async`](Self::put_async).
    pub async fn remove_async(&self, key: &str) -> Result<()> {
        self.set_async(key, None).await
    }

    /// The async form of [`evict_all`](Self::evict_all).
    ///
    /// # Errors
    ///
    /// As for `evict_all`; [`Error::Closed`] if the runtime shut down before the disk was emptied.
    pub async fn evict_all_async(&self) -> Result<()> {
        self.tiers.clear();
        let wiped = self.offload(|tiers| tiers.disk.wipe_if_owed()).await;
        wiped.unwrap_or(Err(Error::Closed))
    }

    /// The async form of [`flush`](Self::flush).
    ///
    /// # Errors
    ///
    /// As for `flush`; [`Error::Closed`] if the runtime shut down first.
    pub async fn flush_async(&self) -> Result<()> {
        let flushed = self.offload(|tiers| tiers.disk.flush()).await;
        flushed.unwrap_or(Err(Error::Closed))
    }

    async fn set_async(&self, key: &str, item: Option<Item>) -> Result<()> {
        let ticket = self.tiers.set(key, item);
        let written = self.offload(move |tiers| tiers.disk.write(&ticket)).await;
        written.unwrap_or(Err(Error::Closed))
    }

    /// Starts `work` at once, and lets it finish even if the future is dropped. `None` if the
    /// runtime shut down before it ran.
    fn offload<T, W>(&self, work: W) -> impl Future<Output = Option<T>> + Send + use<T, W>
    where
        T: Send + 'static,
        W: FnOnce(&Tiers) -> T + Send + 'static,
    {
        let tiers = self.tiers.clone();
        let task = tokio::task::spawn_blocking(move || work(&tiers));
        async move {
            match task.await.map_err(|error| error.try_into_panic()) {
                Ok(output) => Some(output),
                Err(Ok(panic)) => std::panic::resume_unwind(panic),
                Err(Err(_cancelled)) => None,
            }
        }
    }
}
