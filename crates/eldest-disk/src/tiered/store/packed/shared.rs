//! What readers share with the writer. No lock in here is held over I/O.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};

use parking_lot::RwLock;

use super::index::{Cursor, Index, Location};
use super::segment::{OpenFiles, Segment};
use crate::files::Directory;

pub(super) struct Shared {
    pub(super) seed: u64,
    /// Only the writer adds to it. A location whose segment is gone is an orphan, and counts as
    /// absent.
    pub(super) index: Index,
    /// By the short names that locations use. Locked after a shard of the index, if both.
    pub(super) segments: RwLock<BTreeMap<u32, Arc<Segment>>>,
    open_files: Arc<OpenFiles>,
    /// Changes whenever eviction may have used up hits. Always odd, so never that of a new flag.
    /// Relaxed, like the two below: nothing is ordered by them.
    epoch: AtomicU32,
    /// Copies of the writer's totals.
    pub(super) room: AtomicU64,
    pub(super) len: AtomicU64,
}

impl Shared {
    pub(super) fn new(seed: u64) -> Self {
        Self {
            seed,
            index: Index::new(),
            segments: RwLock::default(),
            open_files: Arc::default(),
            epoch: 1.into(),
            room: 0.into(),
            len: 0.into(),
        }
    }

    pub(super) fn segment(&self, dir: &Arc<Directory>, number: u64) -> Arc<Segment> {
        Segment::new(dir, &self.open_files, self.seed, number)
    }

    /// Runs `visit` under the index's locks, if the hash has a record.
    pub(super) fn with<T>(
        &self,
        hash: u64,
        visit: impl FnOnce(&Arc<Segment>, &mut Location) -> T,
    ) -> Option<T> {
        let visit = |it: &mut Location| Some(visit(self.segments.read().get(&{ it.segment })?, it));
        self.index.with(hash, visit).flatten()
    }

    /// Removes the orphans from one table of the index, and returns where to go on.
    pub(super) fn purge_some(&self, at: Cursor) -> Option<Cursor> {
        let mut segments = None;
        self.index.retain_some(at, |location| {
            let segments = segments.get_or_insert_with(|| self.segments.read());
            segments.contains_key(&{ location.segment })
        })
    }

    pub(super) fn epoch(&self) -> u32 {
        self.epoch.load(Relaxed)
    }

    /// A value in memory reports only its first hit in each epoch.
    pub(super) fn ask_for_hits_again(&self) {
        self.epoch.fetch_add(2, Relaxed);
    }
}
