//! The disk tier, its health and its counters. All of a tiered cache's file I/O is below here.

mod reading;
mod writing;

use std::path::Path;
use std::time::Duration;

use eldest::Clock;
use parking_lot::{Mutex, RwLock};

use super::breaker::{Breaker, PAUSE};
use super::clocks::Clocks;
use super::item::{Deadline, Item};
use super::pending::PendingWrites;
use super::stats::TieredStats;
use super::store::{Context, Store};
use crate::error::Error;

pub(super) struct DiskTier {
    pub(super) store: Box<dyn Store>,
    pub(super) pending: PendingWrites,
    clocks: Clocks,
    /// Shared by a writer from before it learns its change until it has applied it.
    pub(super) clearing: RwLock<()>,
    /// Two, because a full or read-only disk still serves what it has.
    reads: Breaker,
    writes: Breaker,
    /// The disk's share of the stats.
    stats: Mutex<TieredStats>,
    next_maintenance: Mutex<Duration>,
}

impl DiskTier {
    pub(super) fn new(store: Box<dyn Store>, clocks: Clocks) -> Self {
        let damage = store
            .recovery()
            .findings()
            .iter()
            .rfind(|it| it.is_damage());
        let stats = Mutex::new(TieredStats {
            disk_errors: store.recovery().damage_count(),
            last_disk_error: damage.map(ToString::to_string),
            ..TieredStats::default()
        });
        Self {
            store,
            pending: PendingWrites::default(),
            clearing: RwLock::default(),
            reads: Breaker::new(clocks.clone()),
            writes: Breaker::new(clocks.clone()),
            stats,
            next_maintenance: Mutex::new(clocks.now().saturating_add(PAUSE)),
            clocks,
        }
    }

    pub(super) fn directory(&self) -> &Path {
        self.store.path()
    }

    pub(super) fn stats(&self) -> TieredStats {
        let counted = self.stats.lock().clone();
        let usage = self.store.usage();
        TieredStats {
            disk_size: usage.size,
            disk_max_size: usage.max_size,
            disk_len: usage.len,
            is_degraded: self.reads.is_tripped()
                || self.writes.is_tripped()
                || self.pending.pending_clear().is_some(),
            pending_removals: self.pending.needs_delete_count() as u64,
            ..counted
        }
    }

    fn record_error(&self, breaker: &Breaker, error: &Error) {
        breaker.failed(error);
        self.count_error(error);
    }

    pub(super) fn is_live(&self, item: &Item) -> bool {
        !item.deadline.has_passed(self.clocks.wall())
    }
}

impl Context for DiskTier {
    fn now(&self) -> u64 {
        let now = Deadline::after(self.clocks.wall(), Duration::ZERO);
        now.0.min(u64::MAX - 1)
    }

    fn count_error(&self, error: &Error) {
        let mut stats = self.stats.lock();
        stats.disk_errors += 1;
        stats.last_disk_error = Some(error.to_string());
    }
}
