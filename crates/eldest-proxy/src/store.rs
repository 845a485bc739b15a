//! The cache itself: in memory, or in memory and on disk.

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use anyhow::Context;
use axum::body::Bytes;
use eldest::LruCache;
use eldest_disk::TieredCache;

use crate::args::Args;
use crate::entry;

/// An allowance for an entry's slot, timer and allocations, so that tiny responses are not free.
const ENTRY_OVERHEAD: u64 = 256;

/// Unless it is packed an entry is two files, and on most file systems even a tiny file takes a 4 KiB block.
/// `count_blocks` would be exact, but would evict from a full directory that was counted in bytes.
const SMALLEST_ON_DISK: u64 = 8 << 10;

/// Empty, so that the metrics of the only cache have no label.
const NAME: &str = "";

/// A cheap handle to the entries, by URL.
#[derive(Clone, Debug)]
pub enum Store {
    Memory(LruCache<Box<str>, Bytes>),
    Tiered(TieredCache),
}

impl Store {
    pub fn open(args: &Args) -> anyhow::Result<Self> {
        let Some((directory, disk_size)) = args.disk.as_ref().zip(args.disk_size) else {
            let cache = LruCache::<Box<str>, Bytes>::builder(args.max_size)
                .size_of(|key, entry| (key.len() + entry.len()) as u64 + ENTRY_OVERHEAD)
                .time_to_live_of(|_key, entry| time_to_live(entry))
                .name(NAME)
                .policy(args.policy)
                .reject_oversized()
                .try_build()?;
            return Ok(Self::Memory(cache));
        };
        let builder = TieredCache::builder(directory, args.max_size, disk_size)
            .time_to_live_of(|_key, entry| time_to_live(entry))
            .name(NAME)
            .policy(args.policy);
        let cache = if has_unpacked_cache(directory) {
            let max_entries = disk_size.div_ceil(SMALLEST_ON_DISK);
            builder
                .max_disk_entries(max_entries.try_into().unwrap_or(usize::MAX))
                .open()
        } else {
            builder.packed().open()
        };
        Ok(Self::Tiered(cache.context("cannot open the disk cache")?))
    }

    /// Returns the entry, polling `load` only if there is none and nobody else is loading it.
    pub async fn get_or_load<E: Send + Sync + 'static>(
        &self,
        key: &str,
        load: impl Future<Output = Result<Bytes, E>>,
    ) -> Result<Bytes, Arc<E>> {
        match self {
            Self::Memory(cache) => cache.try_get_with_async(key.into(), load).await,
            Self::Tiered(cache) => cache.try_get_with_async(key, load).await,
        }
    }

    /// Also keeps a load that is under way from storing its result.
    pub async fn remove(&self, key: &str) -> anyhow::Result<()> {
        match self {
            Self::Memory(cache) => drop(cache.remove(key)),
            Self::Tiered(cache) => cache.remove_async(key).await?,
        }
        Ok(())
    }

    pub async fn clear(&self) -> anyhow::Result<()> {
        match self.clone() {
            Self::Memory(cache) => tokio::task::spawn_blocking(move || cache.evict_all()).await?,
            Self::Tiered(cache) => cache.evict_all_async().await?,
        }
        Ok(())
    }

    pub fn publish_metrics(&self) {
        match self {
            Self::Memory(cache) => cache.publish_metrics(),
            Self::Tiered(cache) => cache.publish_metrics(),
        }
    }

    pub fn memory_size(&self) -> u64 {
        match self {
            Self::Memory(cache) => cache.size(),
            Self::Tiered(cache) => cache.stats().memory_size,
        }
    }

    pub async fn flush(&self) -> anyhow::Result<()> {
        if let Self::Tiered(cache) = self {
            cache.flush_async().await?;
        }
        Ok(())
    }
}

fn time_to_live(entry: &Bytes) -> Option<Duration> {
    Some(entry::time_to_live(entry, SystemTime::now()))
}

/// Such a directory stays as it is, so that an earlier release can still open it.
fn has_unpacked_cache(directory: &Path) -> bool {
    let has = |name| directory.join(name).exists();
    (has("journal") || has("journal.bkp")) && !has("journal.packed")
}
