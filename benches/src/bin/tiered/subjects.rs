//! The caches that are compared, set up alike: a memory tier too small to matter, a disk tier that
//! holds everything, and reads through the page cache.

use std::error::Error;
use std::path::Path;

use bytes::Bytes;
use eldest_disk::TieredCache;
use foyer::{
    BlockEngineConfig, DeviceBuilder, FsDeviceBuilder, HybridCache, HybridCachePolicy,
    PsyncIoEngineConfig,
};

pub type Result<T> = std::result::Result<T, Box<dyn Error + Send + Sync>>;

/// Under a tenth of the smallest load. Reads go round all the keys, so each goes to the disk.
pub const MEMORY: usize = 128 << 10;
/// foyer drops writes once 16 MiB are waiting, so the benchmark waits for it this often.
const FOYER_BATCH: usize = 8 << 20;

pub trait Subject: Sized + Sync {
    /// `size` is room for every entry.
    async fn open(dir: &Path, size: usize) -> Result<Self>;
    /// Returns once every entry has been handed to the operating system.
    async fn write(&self, entries: impl Iterator<Item = (String, Bytes)>) -> Result<()>;
    async fn read(&self, key: &str) -> Result<Option<Bytes>>;
    async fn close(self) -> Result<()>;
}

/// `TieredCache` on either store, through its async calls or its blocking ones.
pub struct Eldest<const PACKED: bool, const ASYNC: bool>(TieredCache);

impl<const PACKED: bool, const ASYNC: bool> Subject for Eldest<PACKED, ASYNC> {
    async fn open(dir: &Path, size: usize) -> Result<Self> {
        let options = TieredCache::builder(dir, MEMORY as u64, size as u64);
        Ok(Self(match PACKED {
            true => options.packed().open()?,
            false => options.count_blocks().open()?,
        }))
    }

    async fn write(&self, entries: impl Iterator<Item = (String, Bytes)>) -> Result<()> {
        for (key, value) in entries {
            match ASYNC {
                true => self.0.put_async(&key, value).await?,
                false => self.0.put(&key, value)?,
            }
        }
        Ok(())
    }

    async fn read(&self, key: &str) -> Result<Option<Bytes>> {
        Ok(match ASYNC {
            true => self.0.get_async(key).await,
            false => self.0.get(key),
        })
    }

    async fn close(self) -> Result<()> {
        Ok(self.0.flush()?)
    }
}

pub struct Foyer(HybridCache<String, Bytes>);

impl Subject for Foyer {
    async fn open(dir: &Path, size: usize) -> Result<Self> {
        let device = FsDeviceBuilder::new(dir).with_capacity(size).build()?;
        let cache = HybridCache::builder()
            .with_policy(HybridCachePolicy::WriteOnInsertion)
            .memory(MEMORY)
            .with_weighter(|key: &String, value: &Bytes| key.len() + value.len() + 128)
            .storage()
            .with_io_engine_config(PsyncIoEngineConfig::new())
            .with_engine_config(BlockEngineConfig::new(device));
        Ok(Self(cache.build().await?))
    }

    async fn write(&self, entries: impl Iterator<Item = (String, Bytes)>) -> Result<()> {
        let mut waiting = 0;
        for (key, value) in entries {
            waiting += (key.len() + value.len() + 64).next_multiple_of(4096);
            self.0.insert(key, value);
            if waiting >= FOYER_BATCH {
                self.0.storage().wait().await;
                waiting = 0;
            }
        }
        self.0.storage().wait().await;
        Ok(())
    }

    async fn read(&self, key: &str) -> Result<Option<Bytes>> {
        Ok(self.0.get(key).await?.map(|entry| entry.value().clone()))
    }

    async fn close(self) -> Result<()> {
        Ok(self.0.close().await?)
    }
}
