//! A sum of `u64` sizes that cannot overflow, and is one atomic word until it would.

use crate::sync::Ordering::SeqCst;
use crate::sync::{AtomicU64, Mutex};

/// In `narrow`: the sum is this or more, and is kept in `wide`.
const SPILLED: u64 = u64::MAX;

pub(crate) struct Total {
    /// Becomes or stops being `SPILLED` only under the lock of `wide`. `SeqCst` because it may
    /// double as the cache's length: see `Coordinator::retune`.
    narrow: AtomicU64,
    wide: Mutex<u128>,
}

impl Total {
    pub(crate) fn new() -> Self {
        Self {
            narrow: AtomicU64::new(0),
            wide: Mutex::new(0),
        }
    }

    /// The sum, or `u64::MAX` if it is more.
    #[inline]
    pub(crate) fn saturated(&self) -> u64 {
        self.narrow.load(SeqCst)
    }

    #[inline]
    pub(crate) fn exceeds(&self, limit: u64) -> bool {
        match self.saturated() {
            SPILLED => self.update_wide(0, 0, Some(limit)).is_some(),
            sum => sum > limit,
        }
    }

    /// Adds `add` and subtracts `subtract` in one step, and returns the saturated result. Given
    /// `above`, does so only if the sum with `add` exceeds that.
    #[inline]
    pub(crate) fn update(&self, add: u64, subtract: u64, above: Option<u64>) -> Option<u64> {
        let mut sum = self.saturated();
        loop {
            let raised = sum.saturating_add(add);
            if raised == SPILLED {
                return self.update_wide(add, subtract, above);
            }
            if above.is_some_and(|limit| raised <= limit) {
                return None;
            }
            // Swapping like for like, the usual eviction, leaves this shared line unwritten.
            if add == subtract {
                return Some(sum);
            }
            let result = raised - subtract;
            match self.narrow.compare_exchange(sum, result, SeqCst, SeqCst) {
                Ok(_) => return Some(result),
                Err(current) => sum = current,
            }
        }
    }

    #[cold]
    fn update_wide(&self, add: u64, subtract: u64, above: Option<u64>) -> Option<u64> {
        let mut wide = self.wide.lock();
        let mut narrow = self.saturated();
        loop {
            let sum = if narrow == SPILLED {
                *wide
            } else {
                narrow.into()
            };
            let raised = sum + u128::from(add);
            if above.is_some_and(|limit| raised <= limit.into()) {
                return None;
            }
            let result = raised - u128::from(subtract);
            let saturated = u64::try_from(result).unwrap_or(SPILLED);
            match self
                .narrow
                .compare_exchange(narrow, saturated, SeqCst, SeqCst)
            {
                Ok(_) => {
                    *wide = result;
                    return Some(saturated);
                }
                Err(current) => narrow = current,
            }
        }
    }
}
