//! What the shards share: the budget, the recency clock, and which shard is next to evict or expire.
//! It never sees a key or a value.

mod budget;
mod minima;
mod slack;
mod total;

use crossbeam_utils::CachePadded;

pub(crate) use budget::{Budget, Limits, When};
pub(crate) use minima::{Minima, NOTHING};
pub use slack::Recency;
pub(crate) use slack::{GRANT, MIN_SLACK_LEN, Slack};

use crate::sync::Ordering::{Relaxed, SeqCst};
use crate::sync::{AtomicU64, fence};

/// A reading of the coordinator's clock, which counts uses rather than time. It is never zero.
pub(crate) type Stamp = u64;

pub(crate) struct Coordinator {
    /// The last stamp given out. `Relaxed`: the stamps of calls that do not overlap are ordered by
    /// coherence alone, and those of one shard by its lock.
    clock: CachePadded<AtomicU64>,
    pub(crate) budget: Budget,
    /// Bounds on the stamps of the shards' heads.
    pub(crate) heads: CachePadded<Minima>,
    /// Bounds on the shards' earliest deadlines.
    pub(crate) deadlines: CachePadded<Minima>,
    /// The `Slack` of a shard that has a grant.
    slack: AtomicU64,
    slack_follows_len: bool,
    /// There are two to the power of this many shards.
    pub(crate) shard_bits: u32,
}

impl Coordinator {
    pub(crate) fn new(limits: Limits, shards: usize, has_slack: bool) -> Self {
        Self {
            clock: AtomicU64::new(1).into(),
            budget: Budget::new(limits),
            heads: Minima::new(shards).into(),
            deadlines: Minima::new(shards).into(),
            slack: AtomicU64::new(0),
            slack_follows_len: has_slack,
            shard_bits: shards.ilog2(),
        }
    }

    #[inline]
    pub(crate) fn latest_stamp(&self) -> Stamp {
        self.clock.load(Relaxed)
    }

    #[inline]
    pub(crate) fn tick(&self, ticks: u64) -> Stamp {
        self.clock.fetch_add(ticks, Relaxed) + ticks
    }

    #[inline]
    pub(crate) fn slack(&self) -> Slack {
        Slack(self.slack.load(SeqCst))
    }

    // Forced: stays inline among many callers. docs/architecture.md gives the gain.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn add_entry(&self, size: u64) {
        self.follow(self.budget.change(Some(size), None, When::Always));
    }

    /// Accounts for an entry's removal, if `when` holds.
    // Forced: saves 12 instructions an LRU eviction.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn remove_entry(&self, size: u64, when: When) -> bool {
        self.follow(self.budget.change(None, Some(size), when))
    }

    /// Accounts for one entry taking another's place, if `when` would hold with both present.
    #[inline]
    pub(crate) fn swap_entry(&self, new_size: u64, old_size: u64, when: When) -> bool {
        (self.budget.change(Some(new_size), Some(old_size), when)).is_some()
    }

    /// Keeps the slack in step with a change to the budget, and returns whether there was one.
    #[inline]
    fn follow(&self, change: Option<(u64, Option<u64>)>) -> bool {
        if let Some((size, Some(len))) = change
            && self.slack_follows_len
            && self.needs_retuning(len, size)
        {
            self.retune();
        }
        change.is_some()
    }

    /// Entries that are over the limit are about to go, so they earn no slack.
    #[inline]
    fn needs_retuning(&self, len: u64, size: u64) -> bool {
        let (slack, budget) = (self.slack(), &self.budget);
        slack.is_too_much_for(len)
            || (slack.is_too_little_for(len)
                && size <= budget.limit()
                && !budget.has_too_many(budget.limit()))
    }

    /// Hits read the slack, not the length, because it changes far less often.
    #[cold]
    fn retune(&self) {
        loop {
            // Another thread may have changed the length and seen no need to retune, before the
            // store below. Looking again after the fence catches that change.
            fence(SeqCst);
            let len = self.budget.len();
            if !self.needs_retuning(len, self.budget.size()) {
                return;
            }
            self.slack.store(Slack::for_len(len).0, SeqCst);
        }
    }

    #[cfg(any(test, eldest_loom))]
    pub(crate) fn validate_slack(&self) {
        assert!(!(self.slack_follows_len && self.slack().is_too_much_for(self.budget.len())));
    }

    /// Fixes the slack at that of a cache of `len` entries, which no model could fill.
    #[cfg(eldest_loom)]
    pub(crate) fn force_slack(&mut self, len: u64) {
        self.slack_follows_len = false;
        self.slack = AtomicU64::new(len);
    }
}
