//! `eldest disk`: lists or checks a disk cache's directory, without changing it.

use std::io::{self, BufWriter, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use eldest_disk::{Finding, Inspection};
use serde::Serialize;

use crate::text::{counted, grouped, print_stderr, printable};

/// Apart from 1 and 2, so that a script can tell a damaged cache from a check that did not run.
const DAMAGED: u8 = 3;

#[derive(clap::Subcommand)]
pub enum Command {
    /// List the entries, eldest first
    Ls(Args),
    /// Check the journal, every value's length and a tiered cache's checksums; exit with status 3 on damage
    Check(Args),
}

#[derive(clap::Args)]
pub struct Args {
    /// A DiskLruCache directory, from eldest, OkHttp, Glide, Coil or Android, or a packed store's
    dir: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(command: &Command) -> anyhow::Result<ExitCode> {
    let (Command::Ls(args) | Command::Check(args)) = command;
    let found = match command {
        Command::Ls(_) => eldest_disk::inspect(&args.dir)?,
        Command::Check(_) => eldest_disk::verify(&args.dir)?,
    };
    let mut out = BufWriter::new(io::stdout().lock());
    let printed = match (command, args.json) {
        (Command::Ls(_), false) => list(&mut out, &found),
        (Command::Ls(_), true) => json(&mut out, &Listing::new(&found)),
        (Command::Check(_), false) => check(&mut out, &found),
        (Command::Check(_), true) => json(&mut out, &Check::new(&found)),
    };
    let printed = printed.and_then(|()| out.flush());
    match command {
        // The verdict stands even if `head` has closed the pipe.
        Command::Check(_) if found.report.is_damaged() => return Ok(DAMAGED.into()),
        Command::Check(_) => printed?,
        Command::Ls(_) => {
            printed?;
            print_stderr(&summary(&found));
            if found.report.is_damaged() {
                print_stderr(
                    "warning: the cache is damaged, and only sound entries are listed; see `eldest disk check`",
                );
            }
        }
    }
    Ok(ExitCode::SUCCESS)
}

fn summary(found: &Inspection) -> String {
    let Some((app_version, value_count)) = found.app_version.zip(found.value_count) else {
        return "no entries can be read".to_owned();
    };
    let count = found.entries.len() as u64;
    let noun = if count == 1 { "entry" } else { "entries" };
    let bytes = counted(found.size, "byte");
    format!(
        "{} {noun}, {bytes}; app version {app_version}, value count {value_count}",
        grouped(count)
    )
}

/// A line for each entry: its key, then each value's length, separated by tabs.
fn list(out: &mut impl Write, found: &Inspection) -> io::Result<()> {
    for entry in &found.entries {
        write!(out, "{}", printable(&entry.key))?;
        entry
            .lengths
            .iter()
            .try_for_each(|length| write!(out, "\t{length}"))?;
        writeln!(out)?;
    }
    Ok(())
}

fn check(out: &mut impl Write, found: &Inspection) -> io::Result<()> {
    for finding in found.report.findings() {
        let label = if finding.is_damage() {
            "damage"
        } else {
            "note"
        };
        writeln!(out, "{label}: {}", printable(&finding.to_string()))?;
    }
    if found.report.omitted() > 0 {
        writeln!(
            out,
            "and {}",
            counted(found.report.omitted(), "more finding")
        )?;
    }
    let verdict = if found.report.is_damaged() {
        "damaged"
    } else {
        "ok"
    };
    if let Some(verified) = found.verified {
        writeln!(out, "note: {} verified", counted(verified, "checksum"))?;
    }
    writeln!(out, "{verdict}: {}", summary(found))
}

fn json(out: &mut impl Write, value: &impl Serialize) -> io::Result<()> {
    // serde_json escapes only ASCII's control characters, and a terminal obeys others too.
    for c in serde_json::to_string_pretty(value)?.chars() {
        if c < '\x7f' {
            out.write_all(&[c as u8])?;
        } else {
            c.encode_utf16(&mut [0; 2])
                .iter()
                .try_for_each(|unit| write!(out, "\\u{unit:04x}"))?;
        }
    }
    writeln!(out)
}

/// The fields that both subcommands print.
#[derive(Serialize)]
struct Totals {
    app_version: Option<i32>,
    value_count: Option<usize>,
    entry_count: usize,
    size: u64,
    damaged: bool,
}

impl Totals {
    fn new(found: &Inspection) -> Self {
        Self {
            app_version: found.app_version,
            value_count: found.value_count,
            entry_count: found.entries.len(),
            size: found.size,
            damaged: found.report.is_damaged(),
        }
    }
}

#[derive(Serialize)]
struct Listing<'a> {
    #[serde(flatten)]
    totals: Totals,
    entries: Vec<Entry<'a>>,
}

#[derive(Serialize)]
struct Entry<'a> {
    key: &'a str,
    lengths: &'a [u64],
}

impl<'a> Listing<'a> {
    fn new(found: &'a Inspection) -> Self {
        let entries = found.entries.iter().map(|entry| Entry {
            key: &entry.key,
            lengths: &entry.lengths,
        });
        Self {
            totals: Totals::new(found),
            entries: entries.collect(),
        }
    }
}

#[derive(Serialize)]
struct Check<'a> {
    #[serde(flatten)]
    totals: Totals,
    findings: Vec<Problem<'a>>,
    omitted: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    verified: Option<u64>,
}

impl<'a> Check<'a> {
    fn new(found: &'a Inspection) -> Self {
        Self {
            totals: Totals::new(found),
            findings: found.report.findings().iter().map(Problem::new).collect(),
            omitted: found.report.omitted(),
            verified: found.verified,
        }
    }
}

#[derive(Serialize)]
struct Problem<'a> {
    code: &'static str,
    damage: bool,
    message: String,
    #[serde(flatten)]
    place: Option<Place<'a>>,
}

#[derive(Serialize)]
#[serde(rename_all = "lowercase")]
enum Place<'a> {
    Line(u64),
    Key(&'a str),
    File(&'a str),
}

impl<'a> Problem<'a> {
    fn new(finding: &'a Finding) -> Self {
        let place = match finding {
            Finding::BadLine { line, .. } | Finding::TornLine { line, .. } => {
                Some(Place::Line(*line))
            }
            Finding::MissingValue { key, .. }
            | Finding::WrongLength { key, .. }
            | Finding::BadChecksum { key, .. }
            | Finding::UnfinishedEdit { key, .. } => Some(Place::Key(key)),
            Finding::StrayFile { name, .. }
            | Finding::BadSegment { name, .. }
            | Finding::BadRecord { name, .. }
            | Finding::TornRecord { name, .. } => Some(Place::File(name)),
            _ => None,
        };
        Self {
            code: finding.code(),
            damage: finding.is_damage(),
            message: finding.to_string(),
            place,
        }
    }
}
