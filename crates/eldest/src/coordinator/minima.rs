//! Finds the shard with the least of some number, in time logarithmic in the shard count.
//!
//! Each shard publishes a *lower bound*, so a shard whose number only rises need not publish at
//! all. Whoever acts on the leader locks it first and publishes its true number.

use std::hint::select_unpredictable;

use crate::sync::{AtomicU64, AtomicUsize, Mutex, MutexGuard, Ordering::Relaxed};

/// The bound of a shard that has nothing to offer.
pub(crate) const NOTHING: u64 = u64::MAX;

/// A bound and the shard that published it.
type Bound = (u64, usize);

pub(crate) struct Minima {
    // Copies of the root, written under the lock. They guard no other memory, and an old `least` is
    // still a lower bound on all that the reader's call could have seen, so `Relaxed` is enough.
    least: AtomicU64,
    leader: AtomicUsize,
    /// A tournament: node 1 is the root, and the second half holds the leaves. Rivals lie in pairs.
    /// Empty until it is first locked, since a cache may have no use for it.
    tree: Mutex<Box<[[Bound; 2]]>>,
    shards: usize,
}

impl Minima {
    pub(crate) fn new(shards: usize) -> Self {
        Self {
            least: AtomicU64::new(NOTHING),
            leader: AtomicUsize::new(0),
            tree: Mutex::new(Box::default()),
            shards,
        }
    }

    #[inline]
    pub(crate) fn least(&self) -> u64 {
        self.least.load(Relaxed)
    }

    /// The shard to try first.
    #[inline]
    pub(crate) fn leader(&self) -> usize {
        self.leader.load(Relaxed)
    }

    /// The caller holds the lock of each shard that it publishes for.
    #[inline]
    pub(crate) fn lock(&self) -> Tournament<'_> {
        let mut tree = self.tree.lock();
        if tree.is_empty() {
            *tree = self.new_tree();
        }
        Tournament { minima: self, tree }
    }

    #[cold]
    fn new_tree(&self) -> Box<[[Bound; 2]]> {
        vec![[(NOTHING, 0); 2]; self.shards].into()
    }
}

pub(crate) struct Tournament<'a> {
    minima: &'a Minima,
    tree: MutexGuard<'a, Box<[[Bound; 2]]>>,
}

impl Tournament<'_> {
    #[inline]
    pub(crate) fn winner(&self) -> Bound {
        self.tree[0][1]
    }

    #[cfg(any(test, eldest_loom))]
    pub(crate) fn published(&self, shard: usize) -> u64 {
        self.tree.as_flattened()[self.tree.len() + shard].0
    }

    #[inline]
    pub(crate) fn publish(&mut self, shard: usize, bound: u64) {
        let tree = &mut **self.tree;
        let mut node = tree.len() + shard;
        let (mut least, mut leader) = (bound, shard);
        while node > 1 {
            let pair = &mut tree[node / 2];
            pair[node % 2] = (least, leader);
            let rival = pair[1 - node % 2];
            leader = select_unpredictable(rival.0 < least, rival.1, leader);
            least = least.min(rival.0);
            node /= 2;
        }
        tree[0][1] = (least, leader);
        self.minima.least.store(least, Relaxed);
        self.minima.leader.store(leader, Relaxed);
    }
}
