//! Decodes bytes into numbered lines of bounded length, and drops the blank ones.

use std::collections::VecDeque;
use std::io::Read;

use anyhow::{Result, bail, ensure};
use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};

use super::source::peek;

/// The longest line, in bytes of UTF-8 without its ending. Servers refuse URLs long before this.
pub const MAX_LINE_BYTES: usize = 64 * 1024;

/// How many lines the layout is judged from. Later lines are held to it.
const SAMPLE_LINES: usize = 1000;

const BLOCK_BYTES: u64 = 64 * 1024;

#[derive(Debug, Clone, Default)]
pub struct Line {
    /// As an editor counts: from 1, blank lines included.
    pub number: u64,
    pub text: String,
}

pub struct Lines<'a> {
    input: Box<dyn Read + 'a>,
    decoder: Decoder,
    /// Decoded text, of which `text[..consumed]` has been handed out.
    text: String,
    consumed: usize,
    /// What follows `text`.
    rest: Rest,
    /// The last line ended in CR, so a LF that comes next belongs to it.
    after_cr: bool,
    lines_seen: u64,
    /// Lines that were sampled and have yet to be read.
    ahead: VecDeque<Line>,
}

#[derive(Clone, Copy)]
enum Rest {
    Unread,
    Nothing,
    Malformed,
}

impl<'a> Lines<'a> {
    /// A byte-order mark overrides `encoding`.
    pub fn new(input: impl Read + 'a, encoding: Option<&'static Encoding>) -> Result<Self> {
        let (start, input) = peek(input, 512)?;
        ensure!(
            !start.starts_with(b"\xff\xfe\0\0") && !start.starts_with(b"\0\0\xfe\xff"),
            "this is UTF-32; save it as UTF-8 or UTF-16"
        );
        let encoding = encoding.unwrap_or_else(|| unmarked_encoding(&start));
        Ok(Self {
            input: Box::new(input),
            decoder: encoding.new_decoder(),
            text: String::new(),
            consumed: 0,
            rest: Rest::Unread,
            after_cr: false,
            lines_seen: 0,
            ahead: VecDeque::new(),
        })
    }

    /// Overwrites `line` with the next one that is not blank. Returns false at the end.
    pub fn read(&mut self, line: &mut Line) -> Result<bool> {
        match self.ahead.pop_front() {
            Some(sampled) => {
                *line = sampled;
                Ok(true)
            }
            None => self.read_unsampled(line),
        }
    }

    /// The next lines, which stay unread.
    pub fn sample(&mut self) -> Result<&[Line]> {
        let mut line = Line::default();
        while self.ahead.len() < SAMPLE_LINES && self.read_unsampled(&mut line)? {
            self.ahead.push_back(line.clone());
        }
        Ok(self.ahead.make_contiguous())
    }

    /// Drops every line up to and including line `number`.
    pub fn skip_through(&mut self, number: u64) -> Result<()> {
        self.ahead.retain(|line| line.number > number);
        while self.lines_seen < number && self.next_raw()?.is_some() {}
        Ok(())
    }

    fn read_unsampled(&mut self, line: &mut Line) -> Result<bool> {
        loop {
            line.number = self.lines_seen + 1;
            let Some(text) = self.next_raw()? else {
                return Ok(false);
            };
            // Joined files leave byte-order marks inside, and DOS tools a closing Ctrl-Z.
            let text = text.trim_start_matches('\u{feff}').trim_end_matches('\x1a');
            ensure!(
                !text.contains('\0'),
                "line {}: holds a NUL byte, so this is not text; for UTF-16, pass --encoding \
                 utf-16le or utf-16be",
                line.number
            );
            if !text.trim_start().is_empty() {
                text.clone_into(&mut line.text);
                return Ok(true);
            }
        }
    }

    /// The next line, ended by LF, CRLF, CR or the end of the input.
    fn next_raw(&mut self) -> Result<Option<&str>> {
        let number = self.lines_seen + 1;
        loop {
            if self.after_cr && self.consumed < self.text.len() {
                self.after_cr = false;
                self.consumed += usize::from(self.text.as_bytes()[self.consumed] == b'\n');
            }
            let start = self.consumed;
            let unread = &self.text.as_bytes()[start..];
            let ending = memchr::memchr2(b'\n', b'\r', unread);
            let length = ending.unwrap_or(unread.len());
            ensure!(
                length <= MAX_LINE_BYTES,
                "line {number}: longer than the limit of {MAX_LINE_BYTES} bytes"
            );
            match (ending, self.rest) {
                (Some(_), _) => {
                    self.after_cr = unread[length] == b'\r';
                    self.consumed += length + 1;
                }
                (None, Rest::Nothing) if length == 0 => return Ok(None),
                (None, Rest::Nothing) => self.consumed += length,
                (None, Rest::Malformed) => bail!(
                    "line {number}: not valid {}; name the file's encoding, as in --encoding \
                     windows-1252",
                    self.decoder.encoding().name()
                ),
                (None, Rest::Unread) => {
                    self.decode_block()?;
                    continue;
                }
            }
            self.lines_seen = number;
            return Ok(Some(&self.text[start..start + length]));
        }
    }

    /// Never substitutes U+FFFD for bad bytes: that would merge different keys.
    fn decode_block(&mut self) -> Result<()> {
        self.text.drain(..self.consumed);
        self.consumed = 0;

        let mut block = Vec::with_capacity(BLOCK_BYTES as usize);
        (&mut self.input)
            .take(BLOCK_BYTES)
            .read_to_end(&mut block)?;
        let last = block.is_empty();
        let room = self
            .decoder
            .max_utf8_buffer_length_without_replacement(block.len());
        self.text.reserve(room.expect("a block is small"));
        let (result, _) =
            self.decoder
                .decode_to_string_without_replacement(&block, &mut self.text, last);
        self.rest = match result {
            DecoderResult::InputEmpty if last => Rest::Nothing,
            DecoderResult::InputEmpty => Rest::Unread,
            DecoderResult::Malformed(..) => Rest::Malformed,
            DecoderResult::OutputFull => unreachable!("room was reserved for the worst case"),
        };
        Ok(())
    }
}

/// Recognises UTF-16 without a mark by its ASCII characters, each of which has a zero high byte.
fn unmarked_encoding(start: &[u8]) -> &'static Encoding {
    let units = start.len() / 2;
    let ascii_at = |low: usize| {
        let is_ascii = |unit: &&[u8]| matches!(unit[low], b'\t'..=b'~') && unit[1 - low] == 0;
        start.chunks_exact(2).filter(is_ascii).count()
    };
    if ascii_at(0) * 2 > units {
        UTF_16LE
    } else if ascii_at(1) * 2 > units {
        UTF_16BE
    } else {
        UTF_8
    }
}
