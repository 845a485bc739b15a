//! `eldest replay`: loads a trace, runs it at each size, and reports.

mod args;
mod driver;
mod plot;
mod report;
mod sizes;

use std::fs;
use std::io::{self, IsTerminal};
use std::path::Path;

use anyhow::{Context, Result, ensure};

pub use args::Args;

use crate::text::{counted, grouped};
use crate::trace::{self, Source, Trace};
use crate::{progress, tell};
use driver::{Driver, Outcome};

pub fn run(args: &Args) -> Result<()> {
    // Made first, so that a refused setting does not wait for a long trace.
    let driver = Driver::new(args.threads, args.shards, args.recency)?;
    let (name, trace) = load(args)?;
    introduce(&name, &trace, args);

    let sizes = match &args.max_size[..] {
        [] => sizes::around(trace.footprint),
        given => given.to_vec(),
    };
    let outcomes = replay_each(&driver, &trace, &sizes)?;

    // Each output is attempted even if the other fails, so that a long replay is not lost.
    let mut stdout = io::stdout().lock();
    let printed = if args.json {
        report::json(&mut stdout, &outcomes)
    } else {
        report::table(&mut stdout, &outcomes)
    };
    if let Some(path) = &args.plot {
        let title = Path::new(&name).file_name().unwrap_or(name.as_ref());
        let svg = plot::svg(&title.to_string_lossy(), trace.sizes.is_some(), &outcomes);
        fs::write(path, svg).with_context(|| format!("cannot write {}", path.display()))?;
    }
    printed.context("cannot write the results")
}

/// Returns the trace, and its name for messages.
fn load(args: &Args) -> Result<(String, Trace)> {
    if args.builtin {
        return Ok(("built-in workload".to_owned(), trace::builtin()));
    }
    ensure!(
        args.trace.is_some() || !io::stdin().is_terminal(),
        "name a trace, pipe one in, or pass --builtin"
    );
    let (name, source) = match &args.trace {
        Some(path) if path.as_os_str() != "-" => (path.display().to_string(), Source::file(path)),
        _ => ("standard input".to_owned(), Ok(Source::stdin())),
    };
    let trace = source.and_then(|source| {
        let bar = progress::reading(source.length);
        trace::read(bar.wrap_read(source.bytes), &args.format)
    });
    let trace = trace.with_context(|| name.clone())?;
    Ok((name, trace))
}

/// Goes to standard error, which leaves standard output to the results.
fn introduce(name: &str, trace: &Trace, args: &Args) {
    tell(&format!("{name}: {}", trace.origin));
    let total = match trace.sizes {
        Some(_) => format!(" of total size {}", grouped(trace.footprint)),
        None => String::new(),
    };
    tell(&format!(
        "{} for {}{total}; {}, {} recency",
        counted(trace.requests(), "request"),
        counted(trace.distinct_keys, "key"),
        counted(args.threads as u64, "thread"),
        args.recency
    ));
    for warning in &trace.warnings {
        tell(&format!("warning: {warning}"));
    }
}

fn replay_each(driver: &Driver, trace: &Trace, sizes: &[u64]) -> Result<Vec<Outcome>> {
    let bar = progress::replaying(trace.requests() * sizes.len() as u64);
    let mut outcomes = Vec::with_capacity(sizes.len());
    for &max_size in sizes {
        bar.set_message(format!("at size {}", grouped(max_size)));
        let earlier = trace.requests() * outcomes.len() as u64;
        outcomes.push(driver.replay(trace, max_size, |done| bar.set_position(earlier + done))?);
    }
    Ok(outcomes)
}
