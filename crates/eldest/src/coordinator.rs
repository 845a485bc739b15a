//! What the shards share: the size and its limit, the recency clock, and which shard is next to
//! evict or expire. It never sees a key or a value.

mod minima;
mod slack;
mod total;

use crossbeam_utils::CachePadded;

pub(crate) use minima::{Minima, NOTHING};
pub use slack::Recency;
pub(crate) use slack::{GRANT, MIN_SLACK_LEN, Slack};
use total::Total;

use crate::shard::Stamp;
use crate::sync::Ordering::{Acquire, Relaxed, Release, SeqCst};
use crate::sync::{AtomicU64, fence};

/// The condition under which an entry is to be removed.
#[derive(Clone, Copy)]
pub(crate) enum When {
    /// The size exceeds `max_size`, as it stands at that moment.
    OverLimit,
    Above(u64),
    Always,
}

/// Changed only under the lock of the shard whose contents it accounts for.
struct Usage {
    size: Total,
    /// Kept only if entries have sizes; otherwise it equals `size`. `SeqCst`: see `retune`.
    len: AtomicU64,
}

pub(crate) struct Coordinator {
    /// The last stamp given out. `Relaxed`: the stamps of calls that do not overlap are ordered by
    /// coherence alone, and those of one shard by its lock.
    clock: CachePadded<AtomicU64>,
    usage: CachePadded<Usage>,
    /// Bounds on the stamps of the shards' heads.
    pub(crate) heads: CachePadded<Minima>,
    /// Bounds on the shards' earliest deadlines.
    pub(crate) deadlines: CachePadded<Minima>,
    max_size: AtomicU64,
    /// The `Slack` of a shard that has a grant.
    slack: AtomicU64,
    slack_follows_len: bool,
    sized: bool,
}

impl Coordinator {
    pub(crate) fn new(max_size: u64, shards: usize, recency: Recency, sized: bool) -> Self {
        Self {
            clock: AtomicU64::new(1).into(),
            usage: CachePadded::new(Usage {
                size: Total::new(),
                len: AtomicU64::new(0),
            }),
            heads: Minima::new(shards).into(),
            deadlines: Minima::new(shards).into(),
            max_size: AtomicU64::new(max_size),
            slack: AtomicU64::new(0),
            slack_follows_len: matches!(recency, Recency::Adaptive | Recency::Relaxed),
            sized,
        }
    }

    #[inline(always)]
    pub(crate) fn latest_stamp(&self) -> Stamp {
        self.clock.load(Relaxed)
    }

    #[inline(always)]
    pub(crate) fn tick(&self, ticks: u64) -> Stamp {
        self.clock.fetch_add(ticks, Relaxed) + ticks
    }

    #[inline(always)]
    pub(crate) fn slack(&self) -> Slack {
        Slack(self.slack.load(SeqCst))
    }

    #[inline(always)]
    pub(crate) fn max_size(&self) -> u64 {
        self.max_size.load(Acquire)
    }

    /// The caller holds every shard's lock, and trims afterwards. So a racing put either added its
    /// size first, for the caller to see, or will see this limit.
    pub(crate) fn set_max_size(&self, max_size: u64) {
        self.max_size.store(max_size, Release);
    }

    /// The size above which `when` wants a victim. It cannot change while a shard is locked.
    #[inline(always)]
    fn threshold(&self, when: When) -> Option<u64> {
        match when {
            When::OverLimit => Some(self.max_size()),
            When::Above(size) => Some(size),
            When::Always => None,
        }
    }

    #[inline(always)]
    pub(crate) fn size(&self) -> u64 {
        self.usage.size.saturated()
    }

    pub(crate) fn len(&self) -> u64 {
        if self.sized {
            self.usage.len.load(SeqCst)
        } else {
            self.size()
        }
    }

    #[inline(always)]
    pub(crate) fn exceeds(&self, limit: u64) -> bool {
        self.usage.size.exceeds(limit)
    }

    /// How many entries a full cache would hold, to judge by the present ones.
    pub(crate) fn len_when_full(&self) -> u64 {
        let average_size = (self.size() as f64 + 1.0) / (self.len() as f64 + 1.0);
        if self.sized {
            (self.max_size() as f64 / average_size) as u64
        } else {
            self.max_size()
        }
    }

    #[inline(always)]
    pub(crate) fn add_entry(&self, size: u64) {
        if let Some(total) = self.usage.size.update(size, 0, None) {
            self.count(1, total);
        }
    }

    /// Accounts for an entry's removal, if `when` holds. Deciding and subtracting in one step is why
    /// two threads never evict for the same excess.
    #[inline(always)]
    pub(crate) fn remove_entry(&self, size: u64, when: When) -> bool {
        let total = self.usage.size.update(0, size, self.threshold(when));
        total.map(|total| self.count(-1, total)).is_some()
    }

    /// Accounts for one entry taking another's place, if `when` would hold with both present.
    #[inline(always)]
    pub(crate) fn swap_entry(&self, new_size: u64, old_size: u64, when: When) -> bool {
        let above = self.threshold(when);
        self.usage.size.update(new_size, old_size, above).is_some()
    }

    #[inline(always)]
    fn count(&self, change: i64, total: u64) {
        let len = if self.sized {
            let before = self.usage.len.fetch_add(change as u64, SeqCst);
            before.wrapping_add_signed(change)
        } else {
            total
        };
        if self.slack_follows_len && self.needs_retuning(len, total) {
            self.retune();
        }
    }

    /// Entries that are over the limit are about to go, so they earn no slack.
    #[inline(always)]
    fn needs_retuning(&self, len: u64, total: u64) -> bool {
        let slack = self.slack();
        slack.is_too_much_for(len) || (slack.is_too_little_for(len) && total <= self.max_size())
    }

    /// Hits read the slack, not the length, because it changes far less often.
    #[cold]
    fn retune(&self) {
        loop {
            // Another thread may have changed the length and seen no need to retune, before the
            // store below. Looking again after the fence catches that change.
            fence(SeqCst);
            let len = self.len();
            if !self.needs_retuning(len, self.size()) {
                return;
            }
            self.slack.store(Slack::for_len(len).0, SeqCst);
        }
    }

    #[cfg(any(test, eldest_loom))]
    pub(crate) fn validate_slack(&self) {
        assert!(!(self.slack_follows_len && self.slack().is_too_much_for(self.len())));
    }

    /// Fixes the slack at that of a cache of `len` entries, which no model could fill.
    #[cfg(eldest_loom)]
    pub(crate) fn force_slack(&mut self, len: u64) {
        self.slack_follows_len = false;
        self.slack = AtomicU64::new(len);
    }
}
