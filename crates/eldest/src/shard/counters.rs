//! What a shard counts.

#[derive(Clone, Copy)]
pub(crate) enum Event {
    Hit,
    Miss,
    Put,
    Eviction,
    Create,
    Expiration,
    Load,
    Refresh,
    LoadFailure,
    /// Any other write. It only changes the shard's version.
    Update,
    StaleHit,
    BulkRemoval,
}

/// The events up to `Eviction`, whose counters lie beside the lock.
pub(super) const FREQUENT: usize = Event::Create as usize;
pub(super) const RARE: usize = Event::BulkRemoval as usize + 1 - FREQUENT;
