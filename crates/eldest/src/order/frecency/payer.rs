//! Which shard gives up an entry. Shards are kept at about one length, which hashing makes a fair
//! share. Only if they are too short to judge for themselves are several shards' victims compared.

use super::super::search::{Context, Eviction, Trail};
use crate::coordinator::Coordinator;
use crate::shard::Slot;

/// Whether a shard of `len` entries is to evict for a write of its own: unless it is an eighth
/// under its share.
#[inline]
pub(super) fn pays_for_itself(len: usize, coordinator: &Coordinator) -> bool {
    let total = coordinator.budget.len();
    (len as u64) << coordinator.shard_bits >= total - total / 8
}

/// Shards of fewer entries than this have next to no choice of victim.
const SHORT: u64 = 3;

/// How many entries a victim is then chosen among.
const CHOICE: u64 = 12;

/// How many shards a search must compare first. With sizes, or after a `resize`, a cache may have
/// far fewer entries than its shards were made for.
#[inline]
pub(super) fn tour_len(coordinator: &Coordinator) -> usize {
    let (bits, total) = (coordinator.shard_bits, coordinator.budget.len());
    if bits < 2 || total >= SHORT << bits {
        return 0;
    }
    (CHOICE << bits).div_ceil(total.max(1)).min(1 << bits) as usize
}

/// Notes the badness of this shard's victim, and returns the next shard: at the end, the worst's.
pub(super) fn go_on_tour(context: Context<'_>, trail: &mut Trail, offer: Option<u64>) -> usize {
    if offer > trail.worst.map(|(badness, _)| badness) {
        trail.worst = offer.zip(Some(context.number));
    }
    match trail.worst {
        Some((_, shard)) if trail.step + 1 == trail.tour => shard,
        _ => (context.number + 1) & ((1 << context.coordinator.shard_bits) - 1),
    }
}

/// After any tour, a search asks the writer's shard; then each in turn, if it has its share; then each whatever its
/// length; and last the writer's again, for the very entry that was written.
pub(super) enum Round {
    Writer,
    Fair,
    Any,
    Last,
}

impl Round {
    #[inline]
    pub(super) fn of(step: usize, shards: usize) -> Self {
        match step {
            0 => Self::Writer,
            _ if step <= shards => Self::Fair,
            _ if step <= 2 * shards => Self::Any,
            _ => Self::Last,
        }
    }

    #[inline]
    pub(super) fn takes_from(&self, len: usize, context: Context<'_>, request: &Eviction) -> bool {
        let coordinator = context.coordinator;
        match self {
            Self::Writer if request.writer.is_some() => pays_for_itself(len, coordinator),
            Self::Writer | Self::Fair => {
                (len as u64) << coordinator.shard_bits >= coordinator.budget.len()
            }
            Self::Any | Self::Last => true,
        }
    }

    /// The entry of this shard that is not to be chosen.
    #[inline]
    pub(super) fn spared(&self, context: Context<'_>, request: &Eviction) -> Option<Slot> {
        let writer = request
            .writer
            .filter(|writer| writer.shard == context.number)?;
        writer.slot.filter(|_| !matches!(self, Self::Last))
    }
}

pub(in crate::order) fn steps(shards: usize) -> usize {
    3 * shards + 2
}

/// The coordinator's clock, which only LRU stamps with, says whose turn it is.
#[inline]
pub(in crate::order) fn first_shard(coordinator: &Coordinator, request: &Eviction) -> usize {
    let in_turn = || coordinator.latest_stamp() as usize & ((1 << coordinator.shard_bits) - 1);
    request.writer.map_or_else(in_turn, |writer| writer.shard)
}

/// The shard to ask after this one, if any is left.
pub(super) fn next_shard(context: Context<'_>, request: &Eviction, step: usize) -> Option<usize> {
    let shards = 1 << context.coordinator.shard_bits;
    let next = match (Round::of(step + 1, shards), request.writer) {
        (Round::Last, writer) => writer.filter(|_| step == 2 * shards)?.shard,
        (_, Some(_)) if step == 0 => context.coordinator.latest_stamp() as usize,
        _ => context.number + 1,
    };
    Some(next & (shards - 1))
}

/// This shard has paid for another, so the next one is asked first next time.
pub(super) fn pass_turn(context: Context<'_>) {
    let (coordinator, mask) = (
        context.coordinator,
        (1 << context.coordinator.shard_bits) - 1,
    );
    let ahead = (context.number as u64).wrapping_sub(coordinator.latest_stamp()) & mask;
    coordinator.tick(ahead + 1);
}
