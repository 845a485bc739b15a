//! Hit ratios on real traces, each replayed on one thread from an empty cache.

use std::borrow::Borrow;
use std::sync::Arc;

use rayon::prelude::*;

use crate::contender::{Config, Contender};
use crate::entries::Entries;
use crate::subject::Subject;
use crate::table::{ABSENT, Table, grouped, percent};
use crate::trace::Trace;

/// One trace at one cache size.
#[derive(Clone, Debug)]
pub struct Replay {
    /// The trace's name.
    pub trace: String,
    /// In entries, or in the trace's sizes if it has them.
    pub max_size: u64,
    /// For each of [`contenders`], unless it cannot weigh the trace's entries.
    pub outcomes: Vec<Option<Outcome>>,
}

/// How one cache did.
#[derive(Clone, Copy, Debug)]
pub struct Outcome {
    /// From 0 to 1.
    pub hit_ratio: f64,
    /// How many entries it held at the end.
    pub entries: usize,
}

/// Who is compared. On one thread eldest is exact, so `Relaxed` stands in for contention.
pub fn contenders() -> Vec<Contender> {
    let peers = Contender::caches()
        .into_iter()
        .filter(|cache| !cache.is_eldest());
    [Contender::ELDEST, Contender::Relaxed(None)]
        .into_iter()
        .chain(peers)
        .collect()
}

/// A trace with sizes. A request's number is its position, since one key's size may vary.
#[derive(Clone)]
struct SizedRequests {
    keys: Arc<[u32]>,
    sizes: Arc<[u32]>,
}

impl Entries for SizedRequests {
    type Key = u64;
    type Value = u64;

    fn key(&self, position: u32) -> impl Borrow<u64> {
        u64::from(self.keys[position as usize])
    }

    fn value(&self, position: u32) -> u64 {
        u64::from(self.sizes[position as usize])
    }
}

/// Replays `trace` through every contender at each of its sizes.
pub fn measure(trace: &Trace) -> Vec<Replay> {
    let at_size = |&max_size: &u64| Replay {
        trace: trace.name.clone(),
        max_size,
        outcomes: contenders()
            .into_par_iter()
            .with_max_len(1)
            .map(|contender| replay(trace, max_size, contender))
            .collect(),
    };
    trace.max_sizes.par_iter().map(at_size).collect()
}

fn replay(trace: &Trace, max_size: u64, contender: Contender) -> Option<Outcome> {
    // Room beyond this changes no result, and some caches would allocate it all.
    let ample = 1_024.max(8 * trace.distinct_keys as u64);
    let Some(sizes) = trace.sizes.clone() else {
        let subject = contender.build(&Config::new(max_size.min(ample) as usize));
        return Some(serve(&*subject, trace.keys.iter().copied()));
    };
    contender.can_weigh().then(|| {
        let requests = sizes.len() as u32;
        let mean_size = sizes.iter().copied().map(u64::from).sum::<u64>() / u64::from(requests);
        let config = Config {
            max_size: Some(max_size),
            ..Config::new((max_size / mean_size.max(1)).clamp(1, ample) as usize)
        };
        let keys = Arc::clone(&trace.keys);
        let subject = contender.build_weighing(&config, SizedRequests { keys, sizes });
        serve(&*subject, 0..requests)
    })
}

fn serve(subject: &dyn Subject, ids: impl ExactSizeIterator<Item = u32>) -> Outcome {
    let requests = ids.len();
    let mut hits = 0_u64;
    for id in ids {
        match subject.serve(&[id]) {
            // A cache that puts evictions off would score hits on entries beyond its budget.
            0 => subject.cache().settle(),
            _ => hits += 1,
        }
    }
    Outcome {
        hit_ratio: hits as f64 / requests as f64,
        entries: subject.cache().entries(),
    }
}

/// The hit ratios, and then the entry counts behind them.
pub fn tables(replays: &[Replay]) -> [Table; 2] {
    let cells: [fn(Outcome) -> String; 2] = [
        |outcome| percent(outcome.hit_ratio),
        |outcome| grouped(outcome.entries as u64),
    ];
    cells.map(|cell| {
        let names = contenders()
            .into_iter()
            .map(|contender| contender.to_string());
        let mut table = Table::new(["trace".into(), "max size".into()].into_iter().chain(names));
        for replay in replays {
            let labels = [replay.trace.clone(), grouped(replay.max_size)];
            let outcomes = replay.outcomes.iter();
            table.row(
                labels
                    .into_iter()
                    .chain(outcomes.map(|o| o.map_or(ABSENT.into(), cell))),
            );
        }
        table
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_decide_what_fits() {
        let mut trace = Trace {
            name: String::new(),
            keys: [0, 1, 0, 1].into(),
            sizes: None,
            distinct_keys: 2,
            max_sizes: Vec::new(),
        };
        let ratio = |trace: &Trace, contender| replay(trace, 10, contender).map(|o| o.hit_ratio);
        assert_eq!(ratio(&trace, Contender::ELDEST), Some(0.5));
        trace.sizes = Some([6; 4].into());
        assert_eq!(ratio(&trace, Contender::ELDEST), Some(0.0));
        assert_eq!(ratio(&trace, Contender::Scc), None);
    }
}
