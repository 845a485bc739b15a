//! The journal's text: reading and writing its header and its records.

use std::io::{self, BufRead, Read, Write};

use crate::bounds::MAX_VALUE_COUNT;
use crate::files::names::is_safe_key;

const MAGIC: &str = "libcore.io.DiskLruCache";
const BYTE_ORDER_MARK: &[u8] = b"\xef\xbb\xbf";

/// Longer than a CLEAN line with the longest key and `MAX_VALUE_COUNT` lengths of 19 digits.
const MAX_LINE_LEN: usize = 32 * 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Header {
    pub(crate) app_version: i32,
    pub(crate) value_count: usize,
}

impl Header {
    pub(crate) fn write(&self, out: &mut Vec<u8>) {
        write!(
            out,
            "{MAGIC}\n1\n{}\n{}\n\n",
            self.app_version, self.value_count
        )
        .expect("a Vec takes any write");
    }
}

#[derive(Debug, PartialEq)]
pub(crate) enum Record<'a> {
    Dirty(&'a str),
    Clean(&'a str, &'a [u64]),
    Read(&'a str),
    Remove(&'a str),
}

impl<'a> Record<'a> {
    pub(crate) fn key(&self) -> &'a str {
        let (Self::Dirty(key) | Self::Clean(key, _) | Self::Read(key) | Self::Remove(key)) = *self;
        key
    }

    pub(crate) fn write(&self, out: &mut Vec<u8>) {
        let (verb, key, lengths): (_, _, &[u64]) = match *self {
            Self::Dirty(key) => ("DIRTY ", key, &[]),
            Self::Clean(key, lengths) => ("CLEAN ", key, lengths),
            Self::Read(key) => ("READ ", key, &[]),
            Self::Remove(key) => ("REMOVE ", key, &[]),
        };
        out.extend_from_slice(verb.as_bytes());
        out.extend_from_slice(key.as_bytes());
        for length in lengths {
            write!(out, " {length}").expect("a Vec takes any write");
        }
        out.push(b'\n');
    }

    /// Parses a line. `lengths` has one place for each value, and receives those of a CLEAN.
    pub(crate) fn parse(line: &'a [u8], lengths: &'a mut [u64]) -> Option<Self> {
        let (verb, rest) = split_field(line);
        let (key, mut rest) = split_field(rest);
        let key = str::from_utf8(key).ok().filter(|key| is_safe_key(key))?;
        let record = match verb {
            b"DIRTY" => Self::Dirty(key),
            b"READ" => Self::Read(key),
            b"REMOVE" => Self::Remove(key),
            b"CLEAN" => {
                for length in &mut *lengths {
                    let field;
                    (field, rest) = split_field(rest);
                    // Through i64, because Java could not read a larger length back.
                    *length = parse_number::<i64>(field)?.try_into().ok()?;
                }
                Self::Clean(key, lengths)
            }
            _ => return None,
        };
        rest.is_empty().then_some(record)
    }
}

fn split_field(text: &[u8]) -> (&[u8], &[u8]) {
    match memchr::memchr(b' ', text) {
        Some(space) => (&text[..space], &text[space + 1..]),
        None => (text, &[]),
    }
}

fn parse_number<T: std::str::FromStr>(text: &[u8]) -> Option<T> {
    str::from_utf8(text).ok()?.parse().ok()
}

/// What the start of a file turned out to be.
pub(crate) enum Start {
    Header(Header),
    /// A journal that is empty, zero-filled, cut off or garbled before its first record.
    Damaged,
    OtherFile,
}

pub(crate) enum Line<'a> {
    /// Without its line ending or trailing spaces.
    Complete(&'a [u8]),
    TooLong,
    /// The last line, with no LF.
    Torn,
    End,
}

/// Reads a journal line by line, in bounded memory.
pub(crate) struct Reader<R> {
    input: R,
    line: Vec<u8>,
    /// Of the line last read, from 1.
    pub(crate) line_number: u64,
    /// Something was accepted that a stricter reader would wipe the directory for.
    pub(crate) was_lenient: bool,
}

impl<R: BufRead> Reader<R> {
    pub(crate) fn new(input: R) -> Self {
        Self {
            input,
            line: Vec::new(),
            line_number: 0,
            was_lenient: false,
        }
    }

    pub(crate) fn start(&mut self) -> io::Result<Start> {
        if self.input.fill_buf()?.starts_with(BYTE_ORDER_MARK) {
            self.input.consume(BYTE_ORDER_MARK.len());
            self.was_lenient = true;
        }
        let ahead = self.input.fill_buf()?;
        let matched = ahead
            .iter()
            .zip(MAGIC.bytes())
            .take_while(|&(&a, b)| a == b)
            .count();
        self.input.consume(matched);
        if matched < MAGIC.len() {
            let is_ours = self.rest_is_zero_filled_journal()?;
            return Ok(if is_ours {
                Start::Damaged
            } else {
                Start::OtherFile
            });
        }
        Ok(self.fields()?.map_or(Start::Damaged, Start::Header))
    }

    /// Power loss leaves zeros up to the end, or up to the middle of a later line. Binary formats
    /// that begin with zeros do not go on with a line of text.
    fn rest_is_zero_filled_journal(&mut self) -> io::Result<bool> {
        let mut any_zeros = false;
        loop {
            let zeros = self
                .input
                .fill_buf()?
                .iter()
                .take_while(|&&b| b == 0)
                .count();
            if zeros == 0 {
                break;
            }
            any_zeros = true;
            self.input.consume(zeros);
        }
        let mut rest = Vec::new();
        (&mut self.input)
            .take(MAX_LINE_LEN as u64)
            .read_to_end(&mut rest)?;
        let ends_a_line = rest.iter().find(|b| !(b' '..=b'~').contains(b)) == Some(&b'\n');
        Ok(rest.is_empty() || any_zeros && ends_a_line)
    }

    /// The header after its magic word.
    fn fields(&mut self) -> io::Result<Option<Header>> {
        let mut lines: [Vec<u8>; 5] = Default::default();
        for line in &mut lines {
            let Line::Complete(text) = self.next_line()? else {
                return Ok(None);
            };
            *line = text.to_vec();
        }
        let [b"", b"1", app_version, value_count, b""] = lines.each_ref().map(Vec::as_slice) else {
            return Ok(None);
        };
        let value_count = parse_number(value_count).filter(|n| (1..=MAX_VALUE_COUNT).contains(n));
        let fields = parse_number(app_version).zip(value_count);
        Ok(fields.map(|(app_version, value_count)| Header {
            app_version,
            value_count,
        }))
    }

    /// Whether the line last read has a zero byte, as unsynced lines may after power loss.
    pub(crate) fn line_has_zeros(&self) -> bool {
        self.line.contains(&0)
    }

    pub(crate) fn next_line(&mut self) -> io::Result<Line<'_>> {
        self.line.clear();
        self.line_number += 1;
        let read = (&mut self.input)
            .take(MAX_LINE_LEN as u64)
            .read_until(b'\n', &mut self.line)?;
        if self.line.pop() != Some(b'\n') {
            return Ok(match read {
                0 => Line::End,
                MAX_LINE_LEN => {
                    self.input.skip_until(b'\n')?;
                    Line::TooLong
                }
                _ => Line::Torn,
            });
        }
        while self.line.pop_if(|b| matches!(b, b'\r' | b' ')).is_some() {
            self.was_lenient = true;
        }
        Ok(Line::Complete(&self.line))
    }
}
