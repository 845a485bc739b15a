//! Prints outcomes as a table or as JSON.

use std::io::{self, Write};

use super::outcome::Outcome;
use super::policy::Policy;
use crate::text::grouped;

/// A heading, and how to fill the cell under it.
type Column = (&'static str, fn(&Outcome) -> Option<String>);

pub fn table(out: &mut impl Write, outcomes: &[Outcome]) -> io::Result<()> {
    let mut columns: Vec<Column> = vec![
        ("max size", |o| Some(grouped(o.max_size))),
        ("requests", |o| Some(grouped(o.requests))),
        ("hit ratio", |o| Some(percent(o.hit_ratio))),
        ("evictions", |o| Some(grouped(o.evictions))),
        ("requests/s", |o| o.requests_per_second.map(rate)),
    ];
    // Without --policy, scripts find the first five columns where they have always been.
    if outcomes.iter().any(|o| o.policy != Policy::Lru) {
        columns.insert(1, ("policy", |o| Some(o.policy.to_string())));
    }
    if outcomes.iter().any(|o| o.byte_hit_ratio.is_some()) {
        columns.push(("byte hit ratio", |o| o.byte_hit_ratio.map(percent)));
    }

    let mut rows = vec![Vec::new(); 1 + outcomes.len()];
    for (heading, fill) in columns {
        let mut cells = vec![heading.to_owned()];
        cells.extend(outcomes.iter().map(|o| fill(o).unwrap_or("-".to_owned())));
        let width = cells.iter().map(String::len).max().unwrap_or(0);
        for (row, cell) in rows.iter_mut().zip(cells) {
            row.push(format!("{cell:>width$}"));
        }
    }
    for row in rows {
        writeln!(out, "{}", row.join("   "))?;
    }
    out.flush()
}

pub fn json(out: &mut impl Write, outcomes: &[Outcome]) -> io::Result<()> {
    serde_json::to_writer_pretty(&mut *out, outcomes)?;
    writeln!(out)?;
    out.flush()
}

fn percent(ratio: f64) -> String {
    format!("{:.2}%", ratio * 100.0)
}

/// More digits would be noise: runs differ by several percent.
fn rate(per_second: f64) -> String {
    if per_second >= 1e6 {
        format!("{:.1} M", per_second / 1e6)
    } else {
        format!("{:.0} k", per_second / 1e3)
    }
}
