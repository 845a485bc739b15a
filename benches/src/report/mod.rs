//! The report: everything that a run measured, as Markdown and SVG.

mod bars;
mod charts;
mod ratios;
mod targets;

use std::fmt::{self, Write};
use std::fs;
use std::path::Path;
use std::thread::available_parallelism;

use crate::Result;
use crate::contender::Contender;
use crate::hit_ratio::{self, Replay};
use crate::latency::{self, Latency};
use crate::memory::{self, Footprint};
use crate::plan::Plan;
use crate::speed::{self, Speed};
use crate::table::grouped;
use crate::workload::{Pattern, Workload};

/// The results of one run.
#[derive(Debug)]
pub struct Report {
    /// What kind of run it was.
    pub plan: Plan,
    /// The results of each throughput case.
    pub cases: Vec<Vec<Speed>>,
    /// Churn by shard count.
    pub shards: Vec<Speed>,
    /// Heap use.
    pub footprints: Vec<Footprint>,
    /// Latency on warm caches.
    pub steady: Vec<Latency>,
    /// Latency on filling caches.
    pub growing: Vec<Latency>,
    /// The trace on which throughput was measured, if any.
    pub timed_trace: Option<String>,
    /// Hit ratios on traces.
    pub replays: Vec<Replay>,
}

impl Report {
    /// Writes `report.md` and the charts into `directory`, and returns the Markdown.
    pub fn save(&self, directory: &Path) -> Result<String> {
        let mut markdown = String::new();
        self.write_markdown(&mut markdown)?;
        let mut files = vec![("report.md".to_owned(), markdown.clone())];
        for (name, chart) in charts::all(self) {
            files.push((format!("{name}.svg"), chart.to_svg()?));
        }
        let write = || {
            // An earlier run's chart of other traces must not pass for this one's.
            if directory.exists() {
                fs::remove_dir_all(directory)?;
            }
            fs::create_dir_all(directory)?;
            files
                .iter()
                .try_for_each(|(name, text)| fs::write(directory.join(name), text))
        };
        write().map_err(|error| format!("cannot write to {directory:?}: {error}\n\n{markdown}"))?;
        Ok(markdown)
    }

    fn write_markdown(&self, out: &mut String) -> fmt::Result {
        writeln!(
            out,
            "# Benchmarks: {} run\n\n{}\n",
            self.plan.name(),
            machine()
        )?;
        if self.plan == Plan::Smoke || cfg!(debug_assertions) {
            writeln!(
                out,
                "**A smoke run or an unoptimised build: the figures mean nothing.**\n"
            )?;
        }

        writeln!(out, "## Throughput\n")?;
        writeln!(
            out,
            "Million requests a second: the median and the range of interleaved rounds.\n"
        )?;
        for speeds in &self.cases {
            let (name, capacity) = (self.name_of(&speeds[0].workload), speeds[0].capacity);
            writeln!(out, "### {name}, capacity {}\n", grouped(capacity as u64))?;
            writeln!(out, "{}", speed::table(speeds))?;
        }

        writeln!(out, "## Churn by shard count\n")?;
        writeln!(
            out,
            "Nanoseconds of wall time a request.\n\n{}",
            ratios::shards(&self.shards)
        )?;

        let (threads, entries) = (
            latency::THREADS,
            grouped(self.plan.latency_requests() as u64),
        );
        writeln!(out, "## Latency\n")?;
        writeln!(
            out,
            "Nanoseconds a request on {threads} threads, reading the clock included.\n"
        )?;
        writeln!(out, "### Steady, mixed\n\n{}", latency::table(&self.steady))?;
        writeln!(
            out,
            "### Growing to {entries} entries\n\n{}",
            latency::table(&self.growing)
        )?;

        writeln!(out, "## Heap bytes\n\n{}", memory::table(&self.footprints))?;

        if !self.replays.is_empty() {
            let [ratios, entries] = hit_ratio::tables(&self.replays);
            writeln!(out, "## Hit ratios\n\n{ratios}")?;
            writeln!(out, "### Entries held at the end\n\n{entries}")?;
        }

        writeln!(out, "## Ratios\n")?;
        writeln!(
            out,
            "The default cache's speed divided by each other's: the median over the rounds.\n"
        )?;
        writeln!(out, "{}", ratios::overview(self))?;
        write!(out, "## Targets\n\n{}", targets::markdown(self))
    }

    fn name_of(&self, workload: &Workload) -> String {
        match (&workload.1, &self.timed_trace) {
            (Pattern::Trace(_), Some(name)) => name.clone(),
            _ => workload.to_string(),
        }
    }

    /// Everyone's results in one case at one thread count.
    fn field(&self, workload: &Workload, capacity: usize, threads: usize) -> Vec<&Speed> {
        let speeds = self.cases.iter().flatten();
        speeds
            .filter(|s| s.workload == *workload && s.capacity == capacity && s.threads == threads)
            .collect()
    }

    fn speed(
        &self,
        workload: &Workload,
        capacity: usize,
        threads: usize,
        who: Contender,
    ) -> Option<&Speed> {
        let mut field = self.field(workload, capacity, threads).into_iter();
        field.find(|speed| speed.contender == who)
    }
}

fn machine() -> String {
    let cpuinfo = fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let model = cpuinfo
        .lines()
        .find_map(|line| line.strip_prefix("model name")?.split_once(':'))
        .map_or(std::env::consts::ARCH, |(_, model)| model.trim());
    let cores = available_parallelism().map_or(1, usize::from);
    format!("{model}, {cores} cores, {}", std::env::consts::OS)
}

fn thread_label(threads: usize) -> String {
    match threads {
        1 => "1 thread".to_owned(),
        _ => format!("{threads} threads"),
    }
}
