//! The options for opening a cache.

use std::fmt;
use std::path::Path;
use std::sync::Arc;

use super::config::Config;
use super::handle::DiskLruCache;
use super::locking::Shared;
use crate::bounds::MAX_VALUE_COUNT;
use crate::error::{Error, Result};
use crate::files::{FileSystem, Native};
use crate::index::Limits;
use crate::journal::Header;
use crate::recovery::Recognize;

impl DiskLruCache {
    /// Opens the cache in `directory`, creating it if need be. Files named like values, such as
    /// `a.0`, are deleted if they belong to no entry; but in a directory that is shared with other
    /// files, only those known to be the cache's.
    ///
    /// Change `app_version` to discard what older versions stored. Every entry has `value_count`
    /// values, and `max_size` limits the sum of all their lengths. Damage is repaired, and
    /// described by [`recovery`](Self::recovery).
    ///
    /// # Errors
    ///
    /// If `max_size` is zero, `value_count` is not 1 to 1,024, another cache has the directory
    /// open, `journal` is some other file, or the directory cannot be read or written.
    pub fn open(
        directory: impl AsRef<Path>,
        app_version: i32,
        value_count: usize,
        max_size: u64,
    ) -> Result<Self> {
        Self::builder(directory, app_version, value_count, max_size).open()
    }

    /// Like [`open`](Self::open), with options.
    pub fn builder(
        directory: impl AsRef<Path>,
        app_version: i32,
        value_count: usize,
        max_size: u64,
    ) -> Builder {
        Builder::new(
            directory.as_ref(),
            Header {
                app_version,
                value_count,
            },
            max_size,
        )
    }
}

/// Options for opening a cache, from [`DiskLruCache::builder`].
#[derive(Clone)]
#[must_use = "a builder does nothing until `open` is called"]
pub struct Builder {
    config: Config,
    limits: Limits,
}

impl Builder {
    fn new(path: &Path, header: Header, max_size: u64) -> Self {
        let (fs, path) = (Arc::new(Native), path.to_owned());
        Self {
            config: Config {
                fs,
                path,
                header,
                durable: false,
                reject_mismatch: false,
                count_blocks: false,
                adopts_replacement: true,
                recognize: None,
            },
            limits: Limits {
                max_size,
                max_entries: usize::MAX,
            },
        }
    }

    /// Also limits the number of entries. A value takes at least one block of the disk, so many
    /// tiny values use far more room than the sum of their lengths.
    pub fn max_entries(mut self, max_entries: usize) -> Self {
        self.limits.max_entries = max_entries;
        self
    }

    /// Whether commits and removals are synced before they return, so that they survive power
    /// loss. Off by default: they then survive only the death of the process.
    pub fn durable(mut self, durable: bool) -> Self {
        self.config.durable = durable;
        self
    }

    /// Makes a journal with another app version or value count an [`Error::Mismatch`]. By default
    /// its entries are deleted and the cache starts empty.
    pub fn reject_mismatch(mut self) -> Self {
        self.config.reject_mismatch = true;
        self
    }

    /// A tier adopts no other directory's entries: it may be a copy from before a removal.
    pub(crate) fn for_tier(
        mut self,
        fs: Arc<dyn FileSystem>,
        recognize: Recognize,
        count_blocks: bool,
    ) -> Self {
        self.config.fs = fs;
        self.config.recognize = Some(recognize);
        self.config.count_blocks = count_blocks;
        self.config.adopts_replacement = false;
        self
    }

    #[cfg(test)]
    pub(crate) fn file_system(mut self, fs: impl FileSystem + 'static) -> Self {
        self.config.fs = Arc::new(fs);
        self
    }

    /// Opens the cache.
    ///
    /// # Errors
    ///
    /// As for [`DiskLruCache::open`].
    pub fn open(self) -> Result<DiskLruCache> {
        let Self { mut config, limits } = self;
        if limits.max_size == 0 || limits.max_entries == 0 {
            return Err(Error::ZeroLimit);
        }
        let value_count = config.header.value_count;
        if !(1..=MAX_VALUE_COUNT).contains(&value_count) {
            return Err(Error::InvalidValueCount { value_count });
        }
        // So that a change of working directory does not look like a deleted cache.
        config.path = std::path::absolute(&config.path)
            .map_err(|cause| Error::io("open", &config.path, cause))?;
        Ok(DiskLruCache {
            shared: Arc::new(Shared::open(config, limits)?),
        })
    }
}

impl fmt::Debug for Builder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Builder")
            .field("directory", &self.config.path)
            .field("header", &self.config.header)
            .field("limits", &self.limits)
            .field("durable", &self.config.durable)
            .field("reject_mismatch", &self.config.reject_mismatch)
            .finish()
    }
}
