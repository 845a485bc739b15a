//! Which charts a report has, and what each shows.

use super::bars::{Bar, Chart, Panel, Tone};
use super::{Report, machine, ratios, thread_label};
use crate::contender::Contender;
use crate::hit_ratio::{self, Replay};
use crate::latency::{self, Latency};
use crate::plan::SHARD_COUNTS;
use crate::speed::Speed;
use crate::table::{figure, grouped};
use crate::workload::{Pattern, Usage, Workload};

/// Panels in a row, where their number is open.
const COLUMNS: usize = 3;

/// Every chart for which there are results, with its file's stem.
pub fn all(report: &Report) -> Vec<(&'static str, Chart)> {
    let plan = report.plan;
    let main = |usage, capacity, what: &str| {
        let title = format!("{what}, capacity {}", grouped(capacity as u64));
        throughput(&title, grid(report, usage, capacity))
    };
    let plain = |capacity| main(Usage::Plain, capacity, "Throughput");
    let mut charts = vec![
        ("headline", headline(report)),
        ("throughput", plain(plan.usual())),
        ("throughput-small", plain(plan.small())),
        ("throughput-large", plain(plan.large())),
        (
            "strings",
            main(
                Usage::Strings,
                plan.usual(),
                "String keys and byte-sized values",
            ),
        ),
        (
            "get-with",
            main(Usage::Loading, plan.usual(), "Single-flight loading"),
        ),
        (
            "time-to-live",
            main(Usage::Expiring, plan.usual(), "With a time to live"),
        ),
        ("hot-key-and-trace", other_patterns(report)),
        ("shards", shards(&report.shards)),
        ("latency", latencies(report)),
        ("memory", memory(report)),
        ("hit-ratio", hit_ratios(&report.replays)),
    ];
    charts.retain(|(_, chart)| !chart.rows.is_empty());
    charts
}

fn bar(contender: Contender, value: f64, figure: String) -> Bar {
    let tone = match contender {
        Contender::ELDEST => Tone::Ours,
        _ if contender.is_eldest() => Tone::OursVariant,
        _ => Tone::Peer,
    };
    let label = contender.to_string();
    Bar {
        label,
        value,
        figure,
        tone,
    }
}

/// Leaves out the ceiling, beside which every cache's bar would be a sliver. The others are drawn
/// at their round-by-round ratio to the first, so that the bars agree with the tables of ratios.
fn speed_panel<'a>(
    name: &str,
    threads: usize,
    field: impl IntoIterator<Item = &'a Speed>,
) -> Panel {
    let caches: Vec<_> = field
        .into_iter()
        .filter(|speed| speed.contender != Contender::ReadOnly)
        .collect();
    let bar_of = |speed: &&Speed| {
        let rate = caches[0].rate() / caches[0].over(speed);
        bar(speed.contender, rate, figure(rate))
    };
    Panel {
        title: format!("{name}, {}", thread_label(threads)),
        bars: caches.iter().map(bar_of).collect(),
    }
}

fn throughput(title: &str, rows: Vec<Vec<Panel>>) -> Chart {
    Chart {
        title: title.to_owned(),
        subtitle: format!(
            "Million requests a second, each scaled to eldest's in the same rounds. {}.",
            machine()
        ),
        rows,
    }
}

/// The three main patterns side by side.
fn main_row(report: &Report, usage: Usage, capacity: usize, threads: usize) -> Vec<Panel> {
    let panels = Pattern::MAIN.map(|pattern| {
        let name = pattern.to_string();
        speed_panel(
            &name,
            threads,
            report.field(&Workload(usage, pattern), capacity, threads),
        )
    });
    panels.into()
}

/// A row for each thread count that was run.
fn grid(report: &Report, usage: Usage, capacity: usize) -> Vec<Vec<Panel>> {
    let hits = Workload(usage, Pattern::Hits);
    let speeds = report.cases.iter().flatten();
    speeds
        .filter(|s| {
            s.workload == hits && s.capacity == capacity && s.contender == Contender::ELDEST
        })
        .map(|speed| main_row(report, usage, capacity, speed.threads))
        .collect()
}

fn headline(report: &Report) -> Chart {
    let capacity = report.plan.usual();
    let title = format!(
        "Two threads sharing a cache of {} entries",
        grouped(capacity as u64)
    );
    throughput(&title, vec![main_row(report, Usage::Plain, capacity, 2)])
}

fn other_patterns(report: &Report) -> Chart {
    let cases = report.cases.iter();
    let rows = cases
        .filter(|speeds| !Pattern::MAIN.contains(&speeds[0].workload.1))
        .map(|speeds| {
            let name = report.name_of(&speeds[0].workload);
            let fields = speeds.chunk_by(|a, b| a.threads == b.threads);
            fields
                .map(|field| speed_panel(&name, field[0].threads, field))
                .collect()
        });
    let title = match report.timed_trace {
        Some(_) => "One hot key, and a real trace",
        None => "One hot key",
    };
    throughput(title, rows.collect())
}

fn shards(speeds: &[Speed]) -> Chart {
    let panels = ratios::shard_series(speeds).map(|(title, nanos)| {
        let bars = SHARD_COUNTS.iter().zip(nanos).map(|(&count, value)| Bar {
            label: grouped(count as u64),
            value,
            figure: figure(value),
            tone: Tone::OursVariant,
        });
        Panel {
            title,
            bars: bars.collect(),
        }
    });
    Chart {
        title: "The cost of churn by shard count".to_owned(),
        subtitle: format!("Nanoseconds a request; shorter is better. {}.", machine()),
        rows: vec![panels.collect()],
    }
}

fn latencies(report: &Report) -> Chart {
    let row = |name: &str, latencies: &[Latency]| {
        let panel = |(index, (quantile, _))| {
            let bar = |latency: &Latency| {
                let nanos: f64 = latency.nanos[index];
                bar(latency.contender, nanos, duration(nanos))
            };
            Panel {
                title: format!("{name}, {quantile}"),
                bars: latencies.iter().map(bar).collect(),
            }
        };
        latency::QUANTILES
            .into_iter()
            .enumerate()
            .map(panel)
            .collect()
    };
    let entries = grouped(report.plan.latency_requests() as u64);
    Chart {
        title: format!("Latency on two threads: steady, and growing to {entries} entries"),
        subtitle: format!("Time a request; shorter is better. {}.", machine()),
        rows: vec![
            row("steady", &report.steady),
            row("growing", &report.growing),
        ],
    }
}

fn duration(nanos: f64) -> String {
    match nanos {
        ..1e3 => format!("{nanos:.0} ns"),
        ..1e6 => format!("{} µs", figure(nanos / 1e3)),
        _ => format!("{} ms", figure(nanos / 1e6)),
    }
}

fn memory(report: &Report) -> Chart {
    let fields = report.footprints.chunk_by(|a, b| a.capacity == b.capacity);
    let panels = fields.filter(|field| field.len() > 1).map(|field| Panel {
        title: format!("capacity {}", grouped(field[0].capacity as u64)),
        bars: field
            .iter()
            .map(|f| bar(f.contender, f.per_entry(), figure(f.per_entry())))
            .collect(),
    });
    Chart {
        title: "Memory after churn".to_owned(),
        subtitle: "Heap bytes for each entry with a u64 key and value; shorter is better."
            .to_owned(),
        rows: vec![panels.collect()],
    }
}

fn hit_ratios(replays: &[Replay]) -> Chart {
    let panel = |replay: &Replay| {
        let outcomes = hit_ratio::contenders().into_iter().zip(&replay.outcomes);
        let bars = outcomes.filter_map(|(contender, outcome)| {
            let ratio = outcome.as_ref()?.hit_ratio;
            Some(bar(contender, ratio, format!("{:.1}%", 100.0 * ratio)))
        });
        let stem = replay.trace.split('.').next().unwrap_or_default();
        Panel {
            title: format!("{stem:.16}, size {}", grouped(replay.max_size)),
            bars: bars.collect(),
        }
    };
    let traces = replays.chunk_by(|a, b| a.trace == b.trace);
    let rows = traces.flat_map(|sizes| sizes.chunks(COLUMNS));
    Chart {
        title: "Hit ratios on real traces".to_owned(),
        subtitle: "One thread; longer is better. scc rounds its size up to a power of two."
            .to_owned(),
        rows: rows.map(|row| row.iter().map(panel).collect()).collect(),
    }
}
