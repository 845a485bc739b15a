//! The disk tier and its health. All of a tiered cache's file I/O is below here.

mod reading;
mod writing;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use eldest::Clock;
use parking_lot::Mutex;

pub(super) use self::reading::Read;
use super::breaker::{Breaker, PAUSE};
use super::clocks::Clocks;
use super::counters::{Count, Counters};
use super::defer::when_unlocked;
use super::item::{Deadline, Item};
use super::pending::PendingWrites;
use super::stats::TieredStats;
use super::store::{Context, Store};
use super::tag_log::TagLog;
use crate::error::Error;

pub(super) struct DiskTier {
    pub(super) store: Box<dyn Store>,
    pub(super) pending: PendingWrites,
    /// `None` unless this cache, or an earlier one in its directory, has `tags_of`.
    pub(super) tag_log: Option<TagLog>,
    pub(super) counters: Counters,
    name: Arc<str>,
    clocks: Clocks,
    /// Two, because a full or read-only disk still serves what it has.
    reads: Breaker,
    writes: Breaker,
    /// Whether the last report was that a breaker had tripped. Relaxed, like `next_maintenance`:
    /// they only choose who acts.
    is_reported_down: AtomicBool,
    /// In nanoseconds on the steady clock.
    next_maintenance: AtomicU64,
    errors: Mutex<Errors>,
}

#[derive(Clone)]
struct Errors {
    count: u64,
    latest: Option<String>,
}

impl DiskTier {
    pub(super) fn new(
        store: Box<dyn Store>,
        tag_log: Option<TagLog>,
        name: &str,
        clocks: Clocks,
    ) -> Self {
        let mut findings = store.recovery().findings().iter();
        let errors = Errors {
            count: store.recovery().damage_count(),
            latest: findings.rfind(|it| it.is_damage()).map(ToString::to_string),
        };
        let tier = Self {
            store,
            pending: PendingWrites::new(),
            tag_log,
            counters: Counters::default(),
            name: name.into(),
            reads: Breaker::new(clocks.clone()),
            writes: Breaker::new(clocks.clone()),
            is_reported_down: false.into(),
            next_maintenance: Deadline::after(clocks.now(), PAUSE).0.into(),
            errors: Mutex::new(errors),
            clocks,
        };
        if let Some(damage) = tier.tag_log.as_ref().and_then(TagLog::damage) {
            tier.count_error(damage);
        }
        // A log that is new or was mended. If this fails, it is tried again like any removal.
        let _ = tier.save_removed_tags();
        tier
    }

    /// The disk's share of the stats.
    pub(super) fn stats(&self) -> TieredStats {
        let (usage, errors) = (self.store.usage(), self.errors.lock().clone());
        let unsaved_tags = self.tag_log.as_ref().map_or(0, TagLog::unsaved_count);
        TieredStats {
            disk_size: usage.size,
            disk_max_size: usage.max_size,
            disk_len: usage.len,
            disk_writes: self.counters.get(Count::DiskWrites),
            disk_errors: errors.count,
            last_disk_error: errors.latest,
            is_degraded: self.is_down() || self.pending.owed.clear().is_some(),
            pending_removals: self.pending.owed.key_count() as u64 + unsaved_tags,
            ..TieredStats::default()
        }
    }

    fn is_down(&self) -> bool {
        self.reads.is_tripped() || self.writes.is_tripped()
    }

    fn record_success(&self, breaker: &Breaker) {
        if breaker.succeeded() {
            self.report_health();
        }
    }

    fn record_error(&self, breaker: &Breaker, error: &Error) {
        breaker.failed(error);
        self.count_error(error);
        self.report_health();
    }

    fn report_health(&self) {
        let is_down = self.is_down();
        if self.is_reported_down.swap(is_down, Relaxed) != is_down {
            let name = self.name.clone();
            when_unlocked(move || eldest::tier::report_health(&name, "disk", !is_down));
        }
    }

    pub(super) fn is_live(&self, item: &Item) -> bool {
        !item.deadline().has_passed(|| self.clocks.wall())
    }

    /// Whether one of the item's tags has been removed since its put or load began.
    pub(super) fn is_removed_by_tag(&self, item: &Item) -> bool {
        let log = self.tag_log.as_ref().zip(item.meta().last_removal);
        log.is_some_and(|(log, since)| log.is_removed_since(item.tags(), since))
    }

    pub(super) fn may_serve(&self, item: &Item) -> bool {
        self.is_live(item) && !self.is_removed_by_tag(item)
    }
}

impl Context for DiskTier {
    fn now(&self) -> u64 {
        let now = Deadline::after(self.clocks.wall(), Duration::ZERO);
        now.0.min(u64::MAX - 1)
    }

    fn count_error(&self, error: &Error) {
        let mut errors = self.errors.lock();
        errors.count += 1;
        errors.latest = Some(error.to_string());
    }
}
