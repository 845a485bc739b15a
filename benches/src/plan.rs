//! What a run of the suite measures, and for how long.

use std::thread::available_parallelism;
use std::time::Duration;

use crate::contender::Contender;
use crate::crew::Limit;
use crate::memory;
use crate::speed::Case;
use crate::trace::Trace;
use crate::workload::{Pattern, USUAL_CAPACITY, Usage, Workload};

/// The shard counts at which the cost of eviction is compared.
pub const SHARD_COUNTS: [usize; 6] = [1, 4, 16, 64, 256, 1_024];

/// How thorough a run is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Plan {
    /// Everything.
    Full,
    /// Every target, with fewer rounds and less around them.
    Quick,
    /// Every case once, on tiny caches, to see that it works.
    Smoke,
}

impl Plan {
    /// In lower case.
    pub fn name(self) -> &'static str {
        self.choose("full", "quick", "smoke")
    }

    fn choose<T>(self, full: T, quick: T, smoke: T) -> T {
        match self {
            Self::Full => full,
            Self::Quick => quick,
            Self::Smoke => smoke,
        }
    }

    /// The usual capacity.
    pub fn usual(self) -> usize {
        self.choose(USUAL_CAPACITY, USUAL_CAPACITY, 128)
    }

    /// A capacity too small for any slack.
    pub fn small(self) -> usize {
        self.choose(1_000, 1_000, 50)
    }

    /// A capacity at which memory latency dominates.
    pub fn large(self) -> usize {
        10 * self.usual()
    }

    /// One timed turn.
    pub fn stretch(self) -> Limit {
        let millis = |count| Limit::Time(Duration::from_millis(count));
        self.choose(millis(50), millis(20), Limit::Batches(1))
    }

    /// Rounds of everything but the main cases, which get more.
    pub fn rounds(self) -> usize {
        self.choose(5, 3, 1)
    }

    /// Requests in a round of steady latency, and the entries to which a cache grows.
    pub fn latency_requests(self) -> usize {
        self.choose(1_000_000, 1_000_000, 2_000)
    }

    /// Rounds of the latency measurements.
    pub fn latency_rounds(self) -> usize {
        self.choose(5, 1, 1)
    }

    /// Whose heap use is measured, at which capacity.
    pub fn footprints(self) -> Vec<(Contender, usize)> {
        let capacities = self.choose(&memory::CAPACITIES[..], &memory::CAPACITIES, &[1_000]);
        let mut cases = Vec::new();
        for (index, &capacity) in capacities.iter().enumerate() {
            let everyone = self != Self::Quick || index == 0;
            let caches = Contender::caches().into_iter();
            let caches = caches.filter(|&cache| everyone || cache == Contender::ELDEST);
            cases.extend(caches.map(|cache| (cache, capacity)));
        }
        cases
    }

    fn case(self, workload: Workload, capacity: usize, threads: &[usize]) -> Case {
        let contenders = Contender::ALL.iter().copied();
        Case {
            contenders: contenders
                .filter(|&contender| workload.suits(contender))
                .collect(),
            workload,
            capacity,
            threads: threads.to_vec(),
            rounds: self.rounds(),
        }
    }

    /// The thread counts of the cases that no target needs at every count.
    fn some_threads(self) -> &'static [usize] {
        self.choose(&[1, 2, 8][..], &[2], &[1, 2, 8])
    }

    /// The throughput cases.
    pub fn cases(self) -> Vec<Case> {
        let main = |usage| Pattern::MAIN.map(|pattern| Workload(usage, pattern));
        let (all_threads, some_threads) = (all_threads(), self.some_threads());
        let mut cases = Vec::new();

        cases.extend(main(Usage::Plain).map(|workload| Case {
            rounds: self.choose(11, 3, 1),
            ..self.case(workload, self.usual(), &all_threads)
        }));
        let hot_key = Workload(Usage::Plain, Pattern::HotKey);
        let threads = self.choose(&all_threads[..], some_threads, &all_threads);
        cases.push(self.case(hot_key, self.usual(), threads));
        cases.extend(main(Usage::Plain).map(|w| self.case(w, self.small(), some_threads)));
        cases.extend(main(Usage::Plain).map(|workload| {
            let mut case = self.case(workload, self.large(), some_threads);
            if self == Self::Quick {
                case.contenders = vec![Contender::ELDEST, Contender::QuickCache];
            }
            case
        }));
        cases.extend(main(Usage::Strings).map(|w| self.case(w, self.usual(), some_threads)));
        for usage in [Usage::Loading, Usage::Expiring] {
            cases.extend(main(usage).map(|workload| {
                let mut case = self.case(workload, self.usual(), &[2]);
                case.contenders.retain(|&c| c != Contender::Strict(None));
                case
            }));
        }
        cases
    }

    /// Churn in exact and in relaxed order, at each of [`SHARD_COUNTS`].
    pub fn shard_case(self) -> Case {
        let orders = [Contender::Strict, Contender::Relaxed];
        let contenders = orders.map(|order| SHARD_COUNTS.map(|shards| order(Some(shards))));
        let threads = self.choose(&[1, 2][..], &[1], &[1, 2]);
        Case {
            contenders: contenders.concat(),
            ..self.case(
                Workload(Usage::Plain, Pattern::Churn),
                self.usual(),
                threads,
            )
        }
    }

    /// Throughput on a trace's keys, with room for a tenth of them. Sizes are ignored.
    pub fn trace_case(self, trace: &Trace) -> Case {
        let workload = Workload(Usage::Plain, Pattern::Trace(trace.keys.clone()));
        let capacity = (trace.distinct_keys / 10).next_power_of_two();
        self.case(workload, capacity, self.some_threads())
    }
}

/// 1, 2 and 8, and on a larger machine its core count and one step on the way there.
fn all_threads() -> Vec<usize> {
    let cores = available_parallelism().map_or(1, usize::from);
    let mut counts = vec![1, 2, 8, cores];
    if cores >= 32 {
        counts.push(cores / 2);
    }
    counts.sort_unstable();
    counts.dedup();
    counts
}
