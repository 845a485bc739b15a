//! Real traces against the counts that Android's `LruCache` gave on them, and against their optimum.
//!
//! The traces are third-party data, so they are not in the repository; the Caffeine project's
//! simulator has a public collection. Name their directory by its absolute path:
//!
//! ```sh
//! ELDEST_TRACES=/path cargo test --release -p eldest-cli --test replay -- --ignored --nocapture
//! ```
//!
//! It also holds two tables of tab-separated columns under a header:
//!
//! - `expected.tsv` has `trace` (a file name), `max_size`, `requests`, `hits`, `misses`,
//!   `evictions` and `final_size`.
//! - `hit-ratios.tsv` starts with `trace` (a file name up to its first dot) and `max_size`. Its
//!   `optimal` column is a percentage to two places, or `-`.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::{env, fs};

use crate::{COUNT_FIELDS, Counts, counts, json};

/// The engine's promise: slack costs at most this many points of hit ratio.
const ALLOWED_LOSS: f64 = 0.2;

/// Threads reorder requests, so a ratio may also move for reasons that are not the engine's.
const ALLOWED_DRIFT: f64 = 0.5;

fn directory() -> PathBuf {
    let directory = env::var_os("ELDEST_TRACES");
    directory
        .expect("ELDEST_TRACES must name the trace directory")
        .into()
}

struct Recorded {
    path: PathBuf,
    rows: Vec<Counts>,
}

impl Recorded {
    fn all() -> Vec<Self> {
        let directory = directory();
        let table = fs::read_to_string(directory.join("expected.tsv"))
            .expect("ELDEST_TRACES must hold expected.tsv");
        let mut lines = table.lines();
        let header = format!("trace\t{}", COUNT_FIELDS.join("\t"));
        assert_eq!(lines.next(), Some(header.as_str()));

        let mut traces = BTreeMap::<PathBuf, Vec<Counts>>::new();
        for line in lines {
            let (name, numbers) = line.split_once('\t').unwrap();
            let numbers: Vec<u64> = numbers.split('\t').map(|n| n.parse().unwrap()).collect();
            let row = <[u64; 6]>::try_from(numbers).unwrap().into();
            traces.entry(directory.join(name)).or_default().push(row);
        }
        assert!(!traces.is_empty(), "expected.tsv has no rows");
        let traces = traces.into_iter();
        traces.map(|(path, rows)| Self { path, rows }).collect()
    }

    fn longest() -> Self {
        let traces = Self::all().into_iter();
        traces.max_by_key(|trace| trace.rows[0].requests).unwrap()
    }

    fn replay(&self, flags: &[&str]) -> Vec<Counts> {
        let sizes: Vec<String> = self
            .rows
            .iter()
            .map(|row| row.max_size.to_string())
            .collect();
        let args = [self.path.to_str().unwrap(), "--max-size", &sizes.join(",")];
        let rows = counts(&[&args, flags].concat(), "");
        assert_eq!(rows.len(), self.rows.len());
        rows
    }

    /// Replays, and returns how many points of hit ratio each row gained on the recorded one.
    fn gains(&self, flags: &[&str]) -> Vec<f64> {
        let gain = |(row, exact): (Counts, &Counts)| {
            assert_eq!(row.hits + row.misses, exact.requests);
            assert!(row.final_size <= row.max_size, "{row:?}");
            let gain = (row.hits as f64 - exact.hits as f64) * 100.0 / exact.requests as f64;
            println!(
                "{} {} {flags:?}: {gain:+.3}",
                self.path.display(),
                row.max_size
            );
            gain
        };
        self.replay(flags)
            .into_iter()
            .zip(&self.rows)
            .map(gain)
            .collect()
    }
}

#[test]
#[ignore = "needs third-party traces in ELDEST_TRACES"]
fn one_thread_reproduces_every_row() {
    for trace in Recorded::all() {
        for shards in ["1", "16", "64"] {
            let rows = trace.replay(&["--shards", shards]);
            assert_eq!(rows, trace.rows, "{:?}, {shards} shards", trace.path);
        }
    }
}

#[test]
#[ignore = "needs third-party traces in ELDEST_TRACES"]
fn relaxed_recency_loses_little_on_every_row() {
    let mut gains = Vec::new();
    for trace in Recorded::all() {
        gains.extend(trace.gains(&["--recency", "relaxed"]));
        for shards in ["1", "16", "64"] {
            gains.extend(trace.gains(&["--recency", "relaxed", "--shards", shards]));
        }
    }
    gains.retain(|&gain| gain < -ALLOWED_LOSS);
    assert!(gains.is_empty(), "{gains:?}");
}

#[test]
#[ignore = "needs third-party traces in ELDEST_TRACES"]
fn the_longest_trace_keeps_its_hit_ratio_on_several_threads() {
    let longest = Recorded::longest();
    for threads in ["2", "8"] {
        let gains = longest.gains(&["--threads", threads]);
        assert!(
            gains.iter().all(|gain| gain.abs() <= ALLOWED_DRIFT),
            "{gains:?}"
        );
    }
}

#[test]
#[ignore = "needs third-party traces in ELDEST_TRACES"]
fn frecency_keeps_its_hit_ratio_on_several_threads_even_in_a_small_cache() {
    let longest = Recorded::longest();
    let percents = |threads| {
        let (path, sizes) = (longest.path.to_str().unwrap(), "625,2500,10000,40000");
        let flags = ["--policy", "frecency", "--threads", threads];
        let rows = counts(&[&[path, "--max-size", sizes], &flags[..]].concat(), "");
        let percent = |row: &Counts| row.hits as f64 * 100.0 / row.requests as f64;
        rows.iter().map(percent).collect::<Vec<_>>()
    };
    let alone = percents("1");
    for threads in ["2", "8"] {
        let shared = percents(threads);
        println!("{threads} threads: {shared:.2?}, against {alone:.2?}");
        let is_close = |(a, b): (&f64, &f64)| (a - b).abs() <= ALLOWED_DRIFT;
        assert!(alone.iter().zip(&shared).all(is_close));
    }
}

#[test]
#[ignore = "needs third-party traces in ELDEST_TRACES"]
fn the_optimum_reproduces_every_row() {
    let table = fs::read_to_string(directory().join("hit-ratios.tsv"))
        .expect("ELDEST_TRACES must hold hit-ratios.tsv");
    let rows: Vec<Vec<&str>> = table.lines().map(|l| l.split('\t').collect()).collect();
    let column = rows[0].iter().position(|&name| name == "optimal").unwrap();
    let mut traces = BTreeMap::<&str, (Vec<&str>, Vec<&str>)>::new();
    for row in rows[1..].iter().filter(|row| row[column] != "-") {
        let (sizes, percents) = traces.entry(row[0]).or_default();
        sizes.push(row[1]);
        percents.push(row[column]);
    }
    assert!(!traces.is_empty(), "hit-ratios.tsv has no optimum");

    for (name, (sizes, percents)) in traces {
        let mut paths = fs::read_dir(directory())
            .unwrap()
            .map(|e| e.unwrap().path());
        let path = paths.find(|path| path.file_prefix() == Some(name.as_ref()));
        let path = path.unwrap().into_os_string().into_string().unwrap();
        let args = [&path, "--policy", "optimal", "--max-size", &sizes.join(",")];
        let ratios = json(&args, "").into_iter().map(|o| o["hit_ratio"].as_f64());
        let found: Vec<_> = ratios
            .map(|r| format!("{:.2}", r.unwrap() * 100.0))
            .collect();
        assert_eq!(found, percents, "{name}");
    }
}
