//! The project's speed and memory targets, each marked as met or missed.

use super::{Report, thread_label};
use crate::contender::Contender::{self, Foyer, Moka, MutexLru, QuickCache, Scc};
use crate::memory::Footprint;
use crate::table::{ABSENT, Table, grouped};
use crate::workload::{Pattern, Usage, Workload};

const MAX_BYTES_AN_ENTRY: f64 = 56.0;
const EMPTY_BYTES_LIMIT: u64 = 32_000;
/// Memory has come back when no more than this percentage of a full cache's is left.
const MAX_PERCENT_LEFT: f64 = 5.0;

/// The least ratio of our speed to a peer's, on hits, mixed and churn.
#[derive(Clone, Copy)]
struct Target {
    ours: Contender,
    peer: Contender,
    usage: Usage,
    large: bool,
    threads: &'static [usize],
    least: [f64; 3],
}

const fn against(peer: Contender, threads: &'static [usize], least: [f64; 3]) -> Target {
    Target {
        ours: Contender::ELDEST,
        peer,
        usage: Usage::Plain,
        large: false,
        threads,
        least,
    }
}

const LEVEL: [f64; 3] = [1.0; 3];

#[rustfmt::skip]
const TARGETS: &[Target] = &[
    against(QuickCache, &[2, 8], [1.25, 1.5, 1.8]),
    against(MutexLru, &[2, 8], [2.5, 2.5, 3.0]),
    against(QuickCache, &[1], [0.8, 1.0, 1.0]),
    against(MutexLru, &[1], LEVEL),
    Target { ours: Contender::Strict(None), ..against(MutexLru, &[2], [0.8; 3]) },
    against(Moka, &[1, 2, 8], [5.0; 3]),
    against(Foyer, &[1, 2, 8], [4.0; 3]),
    Target { usage: Usage::Strings, ..against(QuickCache, &[2], LEVEL) },
    Target { large: true, ..against(QuickCache, &[2], LEVEL) },
    against(Scc, &[2], LEVEL),
    Target { usage: Usage::Loading, ..against(Moka, &[2], [3.0; 3]) },
    Target { usage: Usage::Loading, ..against(QuickCache, &[2], LEVEL) },
    Target { usage: Usage::Expiring, ..against(Moka, &[2], [3.0; 3]) },
];

impl Target {
    fn label(&self, threads: usize) -> String {
        let setting = match self.usage {
            Usage::Plain if self.large => ", ten times the size",
            Usage::Plain => "",
            Usage::Strings => ", String keys",
            Usage::Loading => ", get_with",
            Usage::Expiring => ", time to live",
        };
        format!(
            "{} ÷ {}, {}{setting}",
            self.ours,
            self.peer,
            thread_label(threads)
        )
    }

    fn ratio(&self, report: &Report, pattern: Pattern, threads: usize) -> Option<f64> {
        let capacity = if self.large {
            report.plan.large()
        } else {
            report.plan.usual()
        };
        let workload = Workload(self.usage, pattern);
        let speed = |who| report.speed(&workload, capacity, threads, who);
        Some(speed(self.ours)?.over(speed(self.peer)?))
    }
}

/// Writes cells and keeps count. Figures are rounded away from their target's side, so that a
/// narrow miss never reads as the target itself.
#[derive(Default)]
struct Score {
    met: usize,
    judged: usize,
}

impl Score {
    fn judge(&mut self, met: bool, measured: &str, target: &str) -> String {
        self.judged += 1;
        self.met += usize::from(met);
        format!(
            "{measured} {} {target}",
            if met { "met" } else { "**missed**" }
        )
    }

    fn at_least(&mut self, ratio: Option<f64>, least: f64) -> String {
        let Some(ratio) = ratio else {
            return self.judge(false, "not run:", &format!("{least}×"));
        };
        let measured = format!("{:.2}×", (ratio * 100.0).floor() / 100.0);
        self.judge(ratio >= least, &measured, &format!("{least}×"))
    }

    fn at_most(&mut self, value: f64, most: f64, unit: &str) -> String {
        let measured = format!("{:.1}{unit}", (value * 10.0).ceil() / 10.0);
        self.judge(value <= most, &measured, &format!("{most}{unit}"))
    }
}

/// Both tables, and the count of targets met.
pub fn markdown(report: &Report) -> String {
    let mut score = Score::default();
    let speed = speed(report, &mut score);
    let memory = memory(&report.footprints, &mut score);
    format!(
        "{speed}\n{memory}\n{} of {} targets met.\n",
        score.met, score.judged
    )
}

fn speed(report: &Report, score: &mut Score) -> Table {
    let mut table = Table::new(["speed", "hits", "mixed", "churn"]);
    for target in TARGETS {
        for &threads in target.threads {
            let cells = Pattern::MAIN
                .into_iter()
                .zip(target.least)
                .map(|(pattern, least)| {
                    score.at_least(target.ratio(report, pattern, threads), least)
                });
            table.row([target.label(threads)].into_iter().chain(cells));
        }
    }
    let hits = Workload(Usage::Plain, Pattern::Hits);
    let speed = |threads| report.speed(&hits, report.plan.usual(), threads, Contender::ELDEST);
    let scaling = score.at_least(speed(2).zip(speed(1)).map(|(two, one)| two.over(one)), 1.0);
    table.row(["eldest, 2 threads ÷ 1 thread", &scaling, ABSENT, ABSENT]);
    table
}

fn memory(footprints: &[Footprint], score: &mut Score) -> Table {
    let mut table = Table::new([
        "memory, at capacity",
        "bytes an entry",
        "bytes when empty",
        "left after evict_all",
        "left when shrunk to 1%",
    ]);
    for ours in footprints
        .iter()
        .filter(|f| f.contender == Contender::ELDEST)
    {
        let left = |bytes: u64| 100.0 * bytes as f64 / ours.full as f64;
        let limit = grouped(EMPTY_BYTES_LIMIT);
        table.row([
            grouped(ours.capacity as u64),
            score.at_most(ours.per_entry(), MAX_BYTES_AN_ENTRY, ""),
            score.judge(ours.empty < EMPTY_BYTES_LIMIT, &grouped(ours.empty), &limit),
            score.at_most(left(ours.evicted), MAX_PERCENT_LEFT, "%"),
            score.at_most(
                left(ours.shrunk.unwrap_or(ours.full)),
                MAX_PERCENT_LEFT,
                "%",
            ),
        ]);
    }
    table
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::plan::Plan;

    #[test]
    fn a_narrow_miss_reads_as_a_miss() {
        let mut score = Score::default();
        assert_eq!(score.at_least(Some(1.499), 1.5), "1.49× **missed** 1.5×");
        assert_eq!(score.at_least(Some(1.5), 1.5), "1.50× met 1.5×");
        assert_eq!(score.at_most(56.01, 56.0, ""), "56.1 **missed** 56");
        assert_eq!(score.at_least(None, 1.0), "not run: **missed** 1×");
        assert_eq!((score.met, score.judged), (1, 4));
    }

    #[test]
    fn every_plan_runs_what_every_target_needs() {
        for plan in [Plan::Full, Plan::Quick, Plan::Smoke] {
            let cases = plan.cases();
            for target in TARGETS {
                let capacity = if target.large {
                    plan.large()
                } else {
                    plan.usual()
                };
                let covering = cases.iter().filter(|case| {
                    case.workload.0 == target.usage
                        && Pattern::MAIN.contains(&case.workload.1)
                        && case.capacity == capacity
                        && target
                            .threads
                            .iter()
                            .all(|count| case.threads.contains(count))
                        && [target.ours, target.peer]
                            .iter()
                            .all(|c| case.contenders.contains(c))
                });
                assert_eq!(covering.count(), 3, "{plan:?}: {}", target.label(2));
            }
        }
    }
}
