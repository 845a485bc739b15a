//! Prints outcomes as a table or as JSON.

use std::io::{self, Write};

use super::driver::Outcome;
use crate::text::grouped;

const HEADINGS: [&str; 5] = [
    "max size",
    "requests",
    "hit ratio",
    "evictions",
    "requests/s",
];

pub fn table(out: &mut impl Write, outcomes: &[Outcome]) -> io::Result<()> {
    let mut rows = vec![HEADINGS.map(str::to_owned)];
    rows.extend(outcomes.iter().map(|outcome| {
        [
            grouped(outcome.max_size),
            grouped(outcome.requests),
            format!("{:.2}%", outcome.hit_ratio * 100.0),
            grouped(outcome.evictions),
            rate(outcome.requests_per_second),
        ]
    }));
    let widths: [usize; HEADINGS.len()] =
        std::array::from_fn(|column| rows.iter().map(|row| row[column].len()).max().unwrap_or(0));
    for row in &rows {
        let cells: Vec<String> = std::iter::zip(row, widths)
            .map(|(cell, width)| format!("{cell:>width$}"))
            .collect();
        writeln!(out, "{}", cells.join("   "))?;
    }
    out.flush()
}

pub fn json(out: &mut impl Write, outcomes: &[Outcome]) -> io::Result<()> {
    serde_json::to_writer_pretty(&mut *out, outcomes)?;
    writeln!(out)?;
    out.flush()
}

/// More digits would be noise: runs differ by several percent.
fn rate(per_second: f64) -> String {
    if per_second >= 1e6 {
        format!("{:.1} M", per_second / 1e6)
    } else {
        format!("{:.0} k", per_second / 1e3)
    }
}
