//! One subject's round, in three child processes. The first fills a new cache and is killed. The
//! second opens it and closes it. The third opens it and reads it.

use std::io::{BufRead, BufReader, Read};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Instant;

use bytes::Bytes;
use eldest_benches::table::grouped;
use tokio::runtime::Runtime;

use crate::process::{blocks_under, resident_bytes, written_bytes};
use crate::subjects::{Eldest, Foyer, Result, Subject};

/// A prime, so that reads visit the keys in an order unlike that of the writes.
pub const STRIDE: usize = 7919;
/// Enough for a steady figure.
const MAX_READS: usize = 10_000;

#[derive(Clone, Copy)]
pub struct Case {
    pub entries: usize,
    pub value_len: usize,
    /// Each makes one call at a time, on its own share of the keys.
    pub threads: usize,
}

impl Case {
    pub fn label(self) -> String {
        let entries = grouped(self.entries as u64);
        let label = match self.value_len {
            len @ ..1024 => format!("{entries} × {len} B"),
            len => format!("{entries} × {} KiB", len >> 10),
        };
        match self.threads {
            1 => label,
            threads => format!("{label}, {threads} threads"),
        }
    }
}

pub fn key(number: usize) -> String {
    format!("/images/{number:024x}")
}

/// Different for each entry, so that a wrong read shows.
pub fn value(number: usize, len: usize) -> Bytes {
    let mut value = vec![0xa5; len];
    value[..8].copy_from_slice(&(number as u64).to_le_bytes());
    value.into()
}

pub fn check(number: usize, found: Option<Bytes>) -> Result<()> {
    match found
        .ok_or("an entry was lost")?
        .starts_with(&(number as u64).to_le_bytes())
    {
        true => Ok(()),
        false => Err("another value was read".into()),
    }
}

#[derive(Clone, Copy, Default)]
pub struct Sample {
    pub writes_per_second: f64,
    /// For each byte of the keys and values.
    pub bytes_written: f64,
    pub reads_per_second: f64,
    pub open_seconds: f64,
    pub open_after_kill_seconds: f64,
    pub disk_bytes: f64,
}

pub fn take(subject: &str, case: Case, dir: &Path) -> Result<Sample> {
    let run = |phase| run_phase(phase, subject, case, dir);
    let [writes_per_second, bytes_written, _] = run("write")?;
    if case.threads > 1 {
        // Reopened, foyer lacks some of what several threads wrote. So all read what one did.
        std::fs::remove_dir_all(dir)?;
        run_phase("write", subject, Case { threads: 1, ..case }, dir)?;
    }
    let [open_after_kill_seconds, ..] = run("open")?;
    let disk_bytes = blocks_under(dir)? as f64;
    let [open_seconds, _, reads_per_second] = run("read")?;
    Ok(Sample {
        writes_per_second,
        bytes_written,
        reads_per_second,
        open_seconds,
        open_after_kill_seconds,
        disk_bytes,
    })
}

/// Kills the child once it has printed its figures.
pub fn run_phase(phase: &str, subject: &str, case: Case, dir: &Path) -> Result<[f64; 3]> {
    let mut child = Command::new(std::env::current_exe()?)
        .args(["--child", phase, subject])
        .args([case.entries, case.value_len, case.threads].map(|it| it.to_string()))
        .arg(dir)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()?;
    let mut line = String::new();
    BufReader::new(child.stdout.take().expect("it is piped")).read_line(&mut line)?;
    child.kill()?;
    child.wait()?;
    let figures = line.split_whitespace().map(|it| Ok(it.parse()?));
    let figures = figures.collect::<Result<Vec<_>>>()?.try_into();
    figures.map_err(|_| format!("{subject} failed to {phase}").into())
}

pub fn run_child(args: &[&str]) -> Result<()> {
    let &[phase, subject, entries, value_len, threads, dir] = args else {
        return Err("--child is for the benchmark's own use".into());
    };
    let case = Case {
        entries: entries.parse()?,
        value_len: value_len.parse()?,
        threads: threads.parse()?,
    };
    let run = match subject {
        "packed" => child::<Eldest<true, false>>,
        "packed, async" => child::<Eldest<true, true>>,
        "files" => child::<Eldest<false, false>>,
        "files, async" => child::<Eldest<false, true>>,
        _ => child::<Foyer>,
    };
    run(phase, case, dir.as_ref())
}

fn child<S: Subject>(phase: &str, case: Case, dir: &Path) -> Result<()> {
    let size = case.entries * (case.value_len + (12 << 10)) + (64 << 20);
    let runtime = &Runtime::new()?;
    let (resident, start) = (resident_bytes(), Instant::now());
    let cache = runtime.block_on(S::open(dir, size))?;
    let (open_seconds, resident) = (start.elapsed().as_secs_f64(), resident_bytes() - resident);
    if phase == "write" {
        let written = written_bytes();
        let rate = rate(case.entries, case.threads, |numbers| {
            runtime.block_on(cache.write(numbers.map(|it| (key(it), value(it, case.value_len)))))
        })?;
        let stored = case.entries * (key(0).len() + case.value_len);
        println!("{rate} {} 0", (written_bytes() - written) / stored as f64);
        // Until it is killed, with the cache open.
        std::io::stdin().read_to_end(&mut Vec::new())?;
        return Ok(());
    }
    let reads = case
        .entries
        .min(if phase == "read" { MAX_READS } else { 1 });
    let rate = rate(reads, case.threads, |turns| {
        runtime.block_on(async {
            for number in turns.map(|turn| turn * STRIDE % case.entries) {
                check(number, cache.read(&key(number)).await?)?;
            }
            Ok(())
        })
    })?;
    runtime.block_on(cache.close())?;
    println!("{open_seconds} {resident} {rate}");
    Ok(())
}

/// Shares the calls out among threads, and returns the calls a second.
fn rate(
    calls: usize,
    threads: usize,
    work: impl Fn(std::ops::Range<usize>) -> Result<()> + Sync,
) -> Result<f64> {
    let share = &|thread: usize| work(thread * calls / threads..(thread + 1) * calls / threads);
    let start = Instant::now();
    std::thread::scope(|scope| {
        let others: Vec<_> = (1..threads)
            .map(|it| scope.spawn(move || share(it)))
            .collect();
        share(0)?;
        (others.into_iter()).try_for_each(|it| it.join().expect("it did not panic"))
    })?;
    Ok(calls as f64 / start.elapsed().as_secs_f64())
}
