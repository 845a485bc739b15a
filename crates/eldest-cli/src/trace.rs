//! A trace, held in memory so that reading it is no part of a timed run.
//!
//! A file passes through `source` (decompression), `lines` (decoding) and then either `words` or
//! `table`, as `layout` decides from its first lines.

mod builtin;
mod fields;
mod header;
mod layout;
mod lines;
mod options;
mod requests;
mod source;
mod table;
mod words;

use std::io::Read;

use anyhow::{Context, Result, bail, ensure};

pub use builtin::builtin;
pub use options::Options;
pub use requests::{Keys, Trace};
pub use source::Source;

use layout::Layout;
use lines::{Line, Lines};
use requests::{Collector, Request};

/// Reads a whole trace, or fails at the first line that cannot be read with certainty.
pub fn read(input: impl Read, options: &Options) -> Result<Trace> {
    let mut lines = Lines::new(source::decompressed(input)?, options.encoding)?;
    lines.skip_through(options.skip_lines)?;
    let mut layout = Layout::detect(&mut lines, options)?;

    let mut collector = Collector::default();
    let mut total = TotalWatch::default();
    let mut line = Line::default();
    while lines.read(&mut line)? {
        let number = line.number;
        let request = layout.request(&mut line, &mut lines);
        if let Some(request) = request.with_context(|| format!("line {number}"))? {
            total.see(&request, number);
            collector.push(&request, number)?;
        }
    }
    ensure!(!collector.is_empty(), "the trace has no requests");
    if let Some(number) = total.last_line_if_total {
        bail!("line {number}: this is the total of the sizes above it, not a request; remove it");
    }
    Ok(collector.finish(layout.describe()))
}

/// Notices a spreadsheet's closing `Total` row, which as a request would flush the cache.
#[derive(Default)]
struct TotalWatch {
    sum: u64,
    last_line_if_total: Option<u64>,
}

impl TotalWatch {
    fn see(&mut self, request: &Request<'_>, line: u64) {
        let is_label = |word: &str| {
            ["total", "sum"]
                .iter()
                .any(|w| word.eq_ignore_ascii_case(w))
        };
        let is_total = request.size == Some(self.sum)
            && request.key.split([' ', ':']).any(is_label)
            && self.sum > 0;
        self.last_line_if_total = is_total.then_some(line);
        self.sum = self.sum.saturating_add(request.size.unwrap_or(0));
    }
}

#[cfg(test)]
mod tests;
