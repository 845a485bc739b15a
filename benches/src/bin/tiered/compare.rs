//! The tables beside foyer.
//!
//! The subjects take turns in rounds. A figure is the median of its rounds, and a lead the median
//! of the rounds' ratios.

use eldest_benches::speed::median;
use eldest_benches::table::{Table, figure, times};

use crate::sample::{self, Case, Sample};
use crate::subjects::Result;

type Subjects = [&'static str; 3];
pub const PACKED: Subjects = ["packed", "packed, async", "foyer"];
pub const FILES: Subjects = ["files", "files, async", "foyer"];
const FOYER: usize = 2;

type Round = [Sample; 3];

/// With its number of rounds.
const fn case(entries: usize, value_len: usize, threads: usize, rounds: usize) -> (Case, usize) {
    let case = Case {
        entries,
        value_len,
        threads,
    };
    (case, rounds)
}

pub const FULL: [(Case, usize); 6] = [
    case(10_000, 200, 1, 5),
    case(10_000, 4 << 10, 1, 5),
    case(10_000, 256 << 10, 1, 3),
    case(100_000, 200, 1, 3),
    case(100_000, 4 << 10, 1, 3),
    case(100_000, 200, 2, 3),
];
pub const SMOKE: [(Case, usize); 3] = [
    case(20, 200, 1, 1),
    case(20, 4 << 10, 2, 1),
    case(4, 256 << 10, 1, 1),
];

/// A table of one figure: its heading, the figure, and whether more is better.
type Measure = (&'static str, fn(&Sample) -> f64, bool);

const MEASURES: [Measure; 6] = [
    ("Writes a second", |it| it.writes_per_second, true),
    ("Disk reads a second", |it| it.reads_per_second, true),
    ("Milliseconds to open", |it| it.open_seconds * 1e3, false),
    (
        "Milliseconds to open after a kill",
        |it| it.open_after_kill_seconds * 1e3,
        false,
    ),
    ("MiB of blocks", |it| it.disk_bytes / 1_048_576.0, false),
    (
        "Bytes written for each byte stored",
        |it| it.bytes_written,
        false,
    ),
];

pub fn run(cases: &[(Case, usize)], subjects: Subjects) -> Result<()> {
    let mut results = Vec::new();
    for &(case, rounds) in cases {
        let rounds = (0..rounds).map(|number| round(case, subjects, number));
        results.push((case, rounds.collect::<Result<Vec<_>>>()?));
    }
    let table = |heading| {
        Table::new(
            [
                &[heading][..],
                &subjects,
                &["Lead over foyer", "Lead, async"],
            ]
            .concat(),
        )
    };
    for (heading, of, more_is_better) in MEASURES {
        let mut table = table(heading);
        for (case, rounds) in &results {
            let value = |which: usize| figure(median(rounds.iter().map(|it| of(&it[which]))));
            let lead = |which: usize| {
                let ratio = median(rounds.iter().map(|it| of(&it[which]) / of(&it[FOYER])));
                times(if more_is_better { ratio } else { ratio.recip() })
            };
            table.row([case.label(), value(0), value(1), value(2), lead(0), lead(1)]);
        }
        println!("{table}");
    }
    Ok(())
}

/// What opening a filled cache adds to a process. With many entries, an empty one hardly counts.
pub fn memory(entries: usize) -> Result<()> {
    let (case, _) = case(entries, 200, 1, 1);
    let per_entry = |which: usize| {
        let dir = tempfile::tempdir()?;
        sample::run_phase("write", PACKED[which], case, dir.path())?;
        let [_, resident, _] = sample::run_phase("open", PACKED[which], case, dir.path())?;
        Result::Ok(resident / entries as f64)
    };
    let (ours, foyers) = (per_entry(0)?, per_entry(FOYER)?);
    let mut table = Table::new([
        "Bytes of memory for each entry",
        PACKED[0],
        PACKED[FOYER],
        "Lead over foyer",
    ]);
    table.row([
        case.label(),
        figure(ours),
        figure(foyers),
        times(foyers / ours),
    ]);
    print!("{table}");
    Ok(())
}

fn round(case: Case, subjects: Subjects, number: usize) -> Result<Round> {
    let mut round = Round::default();
    // Deleted together at the end: ext4 is slow to reuse the inodes of files just deleted.
    let parent = tempfile::tempdir()?;
    for which in (0..round.len()).map(|turn| (number + turn) % subjects.len()) {
        let dir = parent.path().join(which.to_string());
        round[which] = sample::take(subjects[which], case, &dir)?;
        // So that the kernel does not slow the next subject's writes to write out this one's.
        for file in dir.read_dir()? {
            let file = file?;
            if file.metadata()?.len() >= 64 << 10 {
                std::fs::File::create(file.path())?;
            }
        }
    }
    Ok(round)
}
