//! Tables that set results from one run against each other.

use super::{Report, thread_label};
use crate::contender::Contender;
use crate::plan::SHARD_COUNTS;
use crate::speed::Speed;
use crate::table::{ABSENT, Table, figure, grouped, times};

/// The default cache against every other: one row for each case and thread count.
pub fn overview(report: &Report) -> Table {
    let others = || {
        Contender::ALL
            .iter()
            .filter(|&&other| other != Contender::ELDEST)
    };
    let headings = ["workload", "capacity", "threads", "M req/s"].map(str::to_owned);
    let mut table = Table::new(
        headings
            .into_iter()
            .chain(others().map(Contender::to_string)),
    );
    for speeds in &report.cases {
        for ours in speeds
            .iter()
            .filter(|speed| speed.contender == Contender::ELDEST)
        {
            let labels = [
                report.name_of(&ours.workload),
                grouped(ours.capacity as u64),
                ours.threads.to_string(),
                figure(ours.rate()),
            ];
            let ratios = others().map(|&other| {
                let theirs = speeds
                    .iter()
                    .find(|s| s.contender == other && s.threads == ours.threads);
                theirs.map_or(ABSENT.to_owned(), |theirs| times(ours.over(theirs)))
            });
            table.row(labels.into_iter().chain(ratios));
        }
    }
    table
}

/// The shard case as series of nanoseconds a request, one value for each of [`SHARD_COUNTS`].
pub fn shard_series(speeds: &[Speed]) -> impl Iterator<Item = (String, Vec<f64>)> {
    speeds.chunks(SHARD_COUNTS.len()).map(|series| {
        let order = match series[0].contender {
            Contender::Strict(_) => "exact",
            _ => "relaxed",
        };
        let name = format!("{order}, {}", thread_label(series[0].threads));
        (
            name,
            series.iter().map(|speed| 1e3 / speed.rate()).collect(),
        )
    })
}

/// The cost of churn by shard count.
pub fn shards(speeds: &[Speed]) -> Table {
    let counts = SHARD_COUNTS.map(|count| grouped(count as u64));
    let mut table = Table::new(["shards".to_owned()].into_iter().chain(counts));
    for (name, nanos) in shard_series(speeds) {
        table.row([name].into_iter().chain(nanos.into_iter().map(figure)));
    }
    table
}
