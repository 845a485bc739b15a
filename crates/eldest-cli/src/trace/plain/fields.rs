//! Splits a row into trimmed fields, with CSV's quoting.

use anyhow::{Result, bail, ensure};
use csv_core::{ReadFieldResult, Reader, ReaderBuilder};

use crate::trace::lines::{Line, MAX_LINE_BYTES};
use crate::trace::options::Delimiter;

/// Why a row has no fields yet.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum BadQuote {
    /// A quoted field is still open; it may go on in the next line.
    Open,
    /// Text follows a closing quote.
    Stray,
}

/// The fields of the last row that was split. Its buffers serve every row.
pub struct Fields {
    delimiter: Delimiter,
    reader: Reader,
    /// The row, with the newline that tells `reader` it has ended.
    input: Vec<u8>,
    /// Every field, unquoted, end to end.
    output: Vec<u8>,
    ends: Vec<usize>,
}

impl Fields {
    pub fn new(delimiter: Delimiter) -> Self {
        let mut builder = ReaderBuilder::new();
        match delimiter.byte() {
            Some(byte) => builder.delimiter(byte),
            // No line holds a NUL, so this leaves each line whole.
            None => builder.delimiter(0).quoting(false),
        };
        Self {
            delimiter,
            reader: builder.build(),
            input: Vec::new(),
            output: Vec::new(),
            ends: Vec::new(),
        }
    }

    pub fn delimiter(&self) -> Delimiter {
        self.delimiter
    }

    pub fn split(&mut self, row: &str) -> Result<(), BadQuote> {
        self.reader.reset();
        self.ends.clear();
        self.input.clear();
        self.input.extend(row.trim_matches(' ').as_bytes());
        self.input.push(b'\n');
        self.output.resize(self.input.len(), 0);

        let (mut input, mut end) = (&self.input[..], 0);
        loop {
            // Spaces pad a field, and would hide its opening quote. They also align columns.
            input = &input[input.iter().take_while(|&&byte| byte == b' ').count()..];
            let (result, read, written) = self.reader.read_field(input, &mut self.output[end..]);
            let ReadFieldResult::Field { record_end } = result else {
                return Err(BadQuote::Open);
            };
            // The reader is lenient: it takes `"a"b` for `ab`.
            let raw = input[..read - 1].trim_ascii_end();
            if self.delimiter != Delimiter::None && raw.starts_with(b"\"") && !raw.ends_with(b"\"")
            {
                return Err(BadQuote::Stray);
            }
            input = &input[read..];
            end += written;
            self.ends.push(end);
            if record_end {
                return Ok(());
            }
        }
    }

    /// Like `split`, but extends `line` from `read` for as long as a quoted field is open.
    pub fn split_row(
        &mut self,
        line: &mut Line,
        mut read: impl FnMut(&mut Line) -> Result<bool>,
    ) -> Result<()> {
        let mut next = Line::default();
        let mut last_number = line.number;
        loop {
            match self.split(&line.text) {
                Ok(()) => return Ok(()),
                Err(BadQuote::Stray) => {
                    bail!("text follows a closing quote; inside quotes, write a quote twice")
                }
                Err(BadQuote::Open) => {}
            }
            // Only a quote can close the field, so other lines are not worth a new attempt.
            loop {
                ensure!(read(&mut next)?, "a quote is never closed");
                let line_ends = usize::try_from(next.number - last_number)?;
                last_number = next.number;
                ensure!(
                    line.text.len() + line_ends + next.text.len() <= MAX_LINE_BYTES,
                    "a quote is not closed within the limit of {MAX_LINE_BYTES} bytes"
                );
                line.text.extend(std::iter::repeat_n('\n', line_ends));
                line.text.push_str(&next.text);
                if next.text.contains('"') {
                    break;
                }
            }
        }
    }

    pub fn len(&self) -> usize {
        self.ends.len()
    }

    /// The field at `index`, which is empty past the end of the row.
    pub fn get(&self, index: usize) -> &str {
        let Some(&end) = self.ends.get(index) else {
            return "";
        };
        let start = index.checked_sub(1).map_or(0, |before| self.ends[before]);
        std::str::from_utf8(&self.output[start..end])
            .expect("text that is cut at ASCII characters stays UTF-8")
            .trim()
    }

    pub fn iter(&self) -> impl Iterator<Item = &str> {
        (0..self.len()).map(|index| self.get(index))
    }
}
