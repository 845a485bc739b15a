//! The targets for heap use.

use super::score::Score;
use crate::contender::{Call, Contender, Expiry, Kind};
use crate::memory::Footprint;
use crate::table::{Table, figure, grouped};

/// The most bytes for an entry under each policy.
const MAX_BYTES_AN_ENTRY: [(Kind, f64); 2] = [(Kind::Frecency, 60.0), (Kind::Lru, 56.0)];
const MAX_BYTES_FOR_A_TIME_TO_LIVE: f64 = 24.0;
const EMPTY_BYTES_LIMIT: u64 = 32_000;
/// Memory has come back when no more than this percentage of a full cache's is left.
const MAX_PERCENT_LEFT: f64 = 5.0;

/// The footprints of two contenders at each capacity.
fn pairs(
    all: &[Footprint],
    first: Contender,
    second: Contender,
) -> impl Iterator<Item = (&Footprint, &Footprint)> {
    let fields = all.chunk_by(|a, b| a.capacity == b.capacity);
    fields.filter_map(move |field| {
        let of = |who| field.iter().find(|footprint| footprint.contender == who);
        of(first).zip(of(second))
    })
}

pub fn table(footprints: &[Footprint], score: &mut Score) -> Table {
    let mut table = Table::new([
        "cache",
        "capacity",
        "bytes an entry",
        "more with a time to live",
        "bytes when empty",
        "left after `evict_all`",
        "left when shrunk to 1%",
    ]);
    for (kind, most) in MAX_BYTES_AN_ENTRY {
        let expiring = kind.with(Expiry::TimeToLive, Call::Get);
        for (ours, expiring) in pairs(footprints, kind.plain(), expiring) {
            let left = |bytes: u64| 100.0 * bytes as f64 / ours.full as f64;
            let more = expiring.per_entry() - ours.per_entry();
            let limit = grouped(EMPTY_BYTES_LIMIT);
            table.row([
                kind.to_string(),
                grouped(ours.capacity as u64),
                score.at_most(ours.per_entry(), most, ""),
                score.at_most(more, MAX_BYTES_FOR_A_TIME_TO_LIVE, ""),
                score.judge(ours.empty < EMPTY_BYTES_LIMIT, &grouped(ours.empty), &limit),
                score.at_most(left(ours.evicted), MAX_PERCENT_LEFT, "%"),
                score.at_most(
                    left(ours.shrunk.unwrap_or(ours.full)),
                    MAX_PERCENT_LEFT,
                    "%",
                ),
            ]);
        }
    }
    table
}

/// The released engine's bytes over LRU's, so that less than 1 is a loss, as it is for speed.
pub fn against_released(footprints: &[Footprint], least: f64, score: &mut Score) -> Table {
    let mut table = Table::new([
        "capacity",
        "bytes an entry",
        "released",
        "released ÷ now",
        "bytes when empty",
        "released",
        "released ÷ now",
    ]);
    for (now, then) in pairs(footprints, Kind::Lru.plain(), Kind::Released.plain()) {
        table.row([
            grouped(now.capacity as u64),
            figure(now.per_entry()),
            figure(then.per_entry()),
            score.at_least(Some(then.per_entry() / now.per_entry()), least),
            grouped(now.empty),
            grouped(then.empty),
            score.at_least(Some(then.empty as f64 / now.empty as f64), least),
        ]);
    }
    table
}
