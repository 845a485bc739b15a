//! How many slots a shard should have.
//!
//! Hashing gives each shard a length that wanders around its share of the cache, with a standard
//! deviation of the share's square root. A shard that allows for that never allocates again.

/// How many entries a shard will hold.
#[derive(Clone, Copy)]
pub(super) struct Share {
    pub(super) mean: usize,
    /// How many deviations to leave room for.
    pub(super) deviations: usize,
}

fn settled(share: Share) -> usize {
    // A short shard strays further above its share than below.
    let skew = if share.mean < 256 { 4 } else { 1 };
    (share.mean).saturating_add(share.deviations * share.mean.isqrt() + skew)
}

/// The next capacity of a full shard that will hold about `share` entries when the cache is full.
pub(super) fn grown(capacity: usize, share: Share) -> usize {
    let geometric = capacity + capacity / 2 + 4;
    let surely_reached = share.mean.saturating_sub(4 * share.mean.isqrt());
    if geometric < surely_reached {
        return geometric;
    }
    // The share is an estimate, and a poor hasher ignores it: keep growth geometric regardless.
    settled(share).max(capacity + capacity / 8 + 4)
}

/// A smaller capacity for a shard of `len` entries, if it would free a third of the slots.
pub(super) fn shrunk(capacity: usize, len: usize, share: Share) -> Option<usize> {
    let needed = if len == 0 { 0 } else { settled(share).max(len) };
    (needed + needed / 2 <= capacity).then_some(needed)
}
