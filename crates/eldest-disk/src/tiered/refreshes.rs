//! Which keys are being refreshed, or pause after a failed refresh, whether or not they are in memory.
//!
//! The memory tier knows that of its own entries, and forgets it with them. A caller that finds a stale
//! value on disk asks here, so that it neither waits for another's refresh nor begins one too soon.

use std::hash::BuildHasher;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use eldest::{Clock, LruCache, Op, RandomState};

use super::clocks::Clocks;
use super::item::Item;

/// Past this many keys the oldest are forgotten, which only lets their refreshes begin early.
const MAX_KEYS: u64 = 16_384;

#[derive(Clone, Copy)]
struct State {
    /// When the old value was stored. Nothing here applies to another value of the key.
    version: Option<u64>,
    /// The id of the running claim, or `None` for a pause.
    claim: Option<u64>,
    /// On the steady clock: when the pause ends, or the claim holds nobody up any more.
    until: Duration,
}

pub(super) struct Refreshes {
    /// By the hash of the key.
    states: LruCache<u64, State>,
    hasher: RandomState,
    /// Their difference spares a miss the table. `SeqCst`, so that whoever has seen a load in the
    /// memory tier also sees the claim that came before it.
    begun: AtomicU64,
    ended: AtomicU64,
    pause: Duration,
    max_wait: Duration,
    clocks: Clocks,
}

impl Refreshes {
    pub(super) fn new(pause: Duration, max_wait: Duration, clocks: Clocks) -> Arc<Self> {
        Arc::new(Self {
            states: LruCache::new(MAX_KEYS),
            hasher: RandomState::default(),
            begun: 0.into(),
            ended: 0.into(),
            pause,
            max_wait,
            clocks,
        })
    }

    /// Whether a load is under way that is to replace a value of the key.
    pub(super) fn is_running(&self, key: &str) -> bool {
        self.ended.load(SeqCst) != self.begun.load(SeqCst)
            && (self.states.peek(&self.hasher.hash_one(key))).is_some_and(|it| it.claim.is_some())
    }

    /// Whether [`claim`](Self::claim) would refuse.
    pub(super) fn is_taken(&self, key: &str, old: &Item) -> bool {
        let state = self.states.peek(&self.hasher.hash_one(key));
        state.is_some_and(|it| it.version == old.meta().stored_at && self.clocks.now() < it.until)
    }

    /// For the caller that is to refresh a value, unless another is or it must pause.
    pub(super) fn claim(self: &Arc<Self>, key: &str, old: &Item) -> Option<Claim> {
        self.claim_unless(key, old, |_| true).ok()
    }

    /// For a refresh that the memory tier has begun. The error is what is left of a pause.
    pub(super) fn join(self: &Arc<Self>, key: &str, old: &Item) -> Result<Claim, Duration> {
        self.claim_unless(key, old, |state| state.claim.is_none())
    }

    fn claim_unless(
        self: &Arc<Self>,
        key: &str,
        old: &Item,
        is_in_the_way: impl FnOnce(&State) -> bool,
    ) -> Result<Claim, Duration> {
        let (now, version) = (self.clocks.now(), old.meta().stored_at);
        let mut claim = Claim {
            refreshes: self.clone(),
            key: self.hasher.hash_one(key),
            id: self.begun.fetch_add(1, SeqCst),
            has_failed: false,
        };
        let mut left = None;
        self.states.compute(claim.key, |state| {
            let state = state.filter(|it| it.version == version && now < it.until);
            left = state
                .filter(|it| is_in_the_way(it))
                .map(|it| it.until - now);
            match left {
                Some(_) => Op::Keep,
                None => Op::Put(State {
                    version,
                    claim: Some(claim.id),
                    until: now.saturating_add(self.max_wait),
                }),
            }
        });
        claim.has_failed = left.is_none();
        left.map_or(Ok(claim), Err)
    }
}

/// One running refresh. Dropping it is a failure, which begins the pause.
pub(super) struct Claim {
    refreshes: Arc<Refreshes>,
    key: u64,
    id: u64,
    has_failed: bool,
}

impl Claim {
    /// Ends it without a pause.
    pub(super) fn release(mut self) {
        self.has_failed = false;
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        let table = &self.refreshes;
        let pause = (self.has_failed && !table.pause.is_zero()).then_some(table.pause);
        let until = pause.map(|pause| table.clocks.now().saturating_add(pause));
        table.states.compute(self.key, |state| {
            match (state.filter(|it| it.claim == Some(self.id)), until) {
                (None, _) => Op::Keep,
                (Some(_), None) => Op::Remove,
                (Some(&state), Some(until)) => Op::Put(State {
                    claim: None,
                    until,
                    ..state
                }),
            }
        });
        table.ended.fetch_add(1, SeqCst);
    }
}
