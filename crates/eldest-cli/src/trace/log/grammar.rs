//! What each kind of log must be able to say about a line.

use std::borrow::Cow;

use anyhow::Result;

use crate::trace::lines::Line;

pub trait Grammar {
    /// An error is for a line that is a request, but one that cannot be read.
    fn record<'a>(&self, line: &'a Line) -> Result<Record<'a>>;

    /// Completes "this cannot be read as".
    fn name(&self) -> &'static str;

    /// Says how the log was read, so that a wrong reading shows.
    fn describe(&self) -> String;

    /// Completes "skipped 3 lines", for those that are [`Record::Other`].
    fn others(&self) -> String;

    /// The field that the user said holds sizes.
    fn size_field(&self) -> Option<String> {
        None
    }

    /// Whether the line is evidence of this kind of log.
    fn recognises(&self, line: &Line) -> bool {
        !matches!(
            self.record(line),
            Ok(Record::Padding | Record::Partial(_) | Record::Foreign(_))
        )
    }
}

/// What a line holds. Each cause completes "this line".
pub enum Record<'a> {
    /// A request, with a size of its own.
    Request {
        key: Cow<'a, str>,
        size: Option<u64>,
    },
    /// One or more requests, without sizes.
    Requests(Vec<Cow<'a, str>>),
    /// The key was seen with this size, and its requests all take the largest one seen.
    Sighting {
        key: Cow<'a, str>,
        size: u64,
        is_read: bool,
    },
    /// Something sound that asks nothing of a cache, such as a write.
    Other,
    /// As good as blank, and not counted.
    Padding,
    /// A line of this log, with junk where the request should be.
    Junk(&'static str),
    /// What could be the start of a line of this log: junk, unless the file ends there.
    Partial(&'static str),
    /// Junk of any other kind.
    Foreign(&'static str),
}

/// Truncating a log under its writer, as logrotate can, leaves NULs before the next line.
pub fn content(line: &Line) -> &str {
    line.text.trim_start_matches('\0').trim()
}

/// Digits only, unlike `str::parse`, which takes a sign.
pub fn whole_number(text: &str) -> Option<u64> {
    text.parse().ok().filter(|_| !text.starts_with('+'))
}

/// Seconds, with or without a fraction.
pub fn is_time(text: &str) -> bool {
    let (whole, fraction) = text.split_once('.').unwrap_or((text, "0"));
    whole_number(whole).is_some() && whole_number(fraction).is_some()
}

/// The positions of the quotes that no backslash escapes.
pub fn quotes(text: &str) -> impl Iterator<Item = usize> {
    let bytes = text.as_bytes();
    memchr::memchr_iter(b'"', bytes).filter(|&quote| {
        let backslashes = bytes[..quote].iter().rev().take_while(|&&b| b == b'\\');
        backslashes.count().is_multiple_of(2)
    })
}
