//! The tier's counters, kept so that threads seldom write to the same cache line.

use std::cell::Cell;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

/// More threads than this share stripes, which costs only speed.
const STRIPES: usize = 16;

#[derive(Clone, Copy)]
pub(super) enum Count {
    DiskHits,
    DiskWrites,
    Misses,
    Loads,
    Refreshes,
    /// Those that the memory tier does not know of.
    StaleHits,
    TagErrors,
}

/// Relaxed: nothing is ordered by them.
#[derive(Default)]
#[repr(align(128))]
struct Stripe([AtomicU64; Count::TagErrors as usize + 1]);

#[derive(Default)]
pub(super) struct Counters([Stripe; STRIPES]);

impl Counters {
    pub(super) fn add(&self, count: Count) {
        self.0[stripe()].0[count as usize].fetch_add(1, Relaxed);
    }

    pub(super) fn get(&self, count: Count) -> u64 {
        let stripes = self.0.iter();
        stripes.map(|it| it.0[count as usize].load(Relaxed)).sum()
    }
}

fn stripe() -> usize {
    static THREADS: AtomicUsize = AtomicUsize::new(0);
    thread_local!(static STRIPE: Cell<usize> = const { Cell::new(STRIPES) });
    if STRIPE.get() == STRIPES {
        STRIPE.set(THREADS.fetch_add(1, Relaxed) % STRIPES);
    }
    STRIPE.get()
}
