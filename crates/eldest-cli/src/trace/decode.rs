//! Decodes bytes into UTF-8 a block at a time, and remembers where they were not valid.

use std::collections::VecDeque;
use std::fmt::Write;
use std::io::Read;

use anyhow::{Result, ensure};
use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};

use super::source::peek;

const BLOCK_BYTES: u64 = 64 * 1024;

/// A bad sequence can start in the block before the one that shows it to be bad, though never
/// this far back.
const KEPT_BYTES: usize = 8;

pub struct Decoded<'a> {
    input: Box<dyn Read + 'a>,
    decoder: Decoder,
    /// The last block, after the end of the one before it.
    bytes: Vec<u8>,
    /// Decoded text, of which `text[..taken]` has been handed out.
    text: String,
    taken: usize,
    /// Where in `text` the bad sequences are that have yet to be handed out.
    bad: VecDeque<usize>,
    finished: bool,
}

impl<'a> Decoded<'a> {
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
            bytes: Vec::new(),
            text: String::new(),
            taken: 0,
            bad: VecDeque::new(),
            finished: false,
        })
    }

    pub fn encoding_name(&self) -> &'static str {
        self.decoder.encoding().name()
    }

    /// What is decoded and not yet taken.
    pub fn ready(&self) -> &[u8] {
        &self.text.as_bytes()[self.taken..]
    }

    /// Returns the first `length` bytes that are ready, and whether they all came from valid ones.
    pub fn take(&mut self, length: usize) -> (&str, bool) {
        let start = self.taken;
        self.taken += length;
        let bad = self.bad.partition_point(|&place| place < self.taken);
        self.bad.drain(..bad);
        (&self.text[start..self.taken], bad == 0)
    }

    /// Decodes another block, or returns false if there is none.
    ///
    /// A bad byte becomes `%XX`, as in a URL. U+FFFD would merge different keys.
    pub fn extend(&mut self) -> Result<bool> {
        if self.finished {
            return Ok(false);
        }
        if self.taken > 0 {
            self.text.drain(..self.taken);
            self.bad.iter_mut().for_each(|place| *place -= self.taken);
            self.taken = 0;
        }
        let mut position = self.bytes.len().min(KEPT_BYTES);
        self.bytes.drain(..self.bytes.len() - position);
        let mut block = self.input.by_ref().take(BLOCK_BYTES);
        self.finished = block.read_to_end(&mut self.bytes)? == 0;

        // Decoding straight into `text` would touch all its spare pages after each bad byte.
        let mut piece = [0; 4096];
        let piece = str::from_utf8_mut(&mut piece).expect("NULs are UTF-8");
        loop {
            let (result, read, written) = self.decoder.decode_to_str_without_replacement(
                &self.bytes[position..],
                piece,
                self.finished,
            );
            position += read;
            self.text.push_str(&piece[..written]);
            match result {
                DecoderResult::InputEmpty => return Ok(true),
                DecoderResult::OutputFull => {}
                DecoderResult::Malformed(length, read_past) => {
                    self.bad.push_back(self.text.len());
                    let end = position.saturating_sub(read_past.into());
                    for byte in &self.bytes[end.saturating_sub(length.into())..end] {
                        write!(self.text, "%{byte:02X}")?;
                    }
                }
            }
        }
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
