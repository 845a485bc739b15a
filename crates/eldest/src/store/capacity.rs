//! How many slots a shard should have.
//!
//! Hashing gives each shard a length that wanders around its share of the cache, with a standard
//! deviation of the share's square root. A shard that allows for that never allocates again.

/// Room for six deviations, which a shard exceeds about once in a billion observations.
fn settled(share: usize) -> usize {
    share.saturating_add(6 * share.isqrt() + 4)
}

/// The next capacity of a full shard that will hold about `share` entries when the cache is full.
pub(super) fn grown(capacity: usize, share: usize) -> usize {
    let geometric = capacity + capacity / 2 + 4;
    let surely_reached = share.saturating_sub(4 * share.isqrt());
    if geometric < surely_reached {
        return geometric;
    }
    // The share is an estimate, and a poor hasher ignores it: keep growth geometric regardless.
    settled(share).max(capacity + capacity / 8 + 4)
}

/// A smaller capacity for a shard of `len` entries, if it would free a third of the slots.
pub(super) fn shrunk(capacity: usize, len: usize, share: usize) -> Option<usize> {
    let needed = if len == 0 { 0 } else { settled(share).max(len) };
    (needed + needed / 2 <= capacity).then_some(needed)
}
