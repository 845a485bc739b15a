//! A web server's access log: the common format, with any fields before or after it.
//!
//! `host ident user [time] "GET target HTTP/1.1" status size "referrer" "agent"`
//!
//! nginx writes an odd byte or a quote as `\x22`, and Apache a quote as `\"`. Either way a target
//! has one spelling, so keys keep their escapes.

use anyhow::Result;

use super::grammar::{Grammar, Record, content, quotes, whole_number};
use crate::trace::lines::Line;

pub struct AccessLog;

impl Grammar for AccessLog {
    fn record<'a>(&self, line: &'a Line) -> Result<Record<'a>> {
        let text = content(line);
        let Some(rest) = after_time(text) else {
            let cause = "has no [time] and \"request\"";
            return Ok(if starts_like_a_line(text) {
                Record::Partial(cause)
            } else {
                Record::Foreign(cause)
            });
        };
        // Old servers leave a request's own quotes bare, so its end is told by what follows.
        let fields = quotes(rest).find_map(|end| Some((end, size_after(&rest[end + 1..])?)));
        let Some((end, size)) = fields else {
            return Ok(Record::Partial("has no status and size after its request"));
        };
        if !line.ended && !quotes(&rest[end + 1..]).count().is_multiple_of(2) {
            return Ok(Record::Partial("never closes its last quote"));
        }
        Ok(match method_and_target(&rest[..end]) {
            Some(("GET", target)) => Record::Sighting {
                key: target.into(),
                size,
                is_read: true,
            },
            Some(_) => Record::Other,
            None => Record::Junk("has no HTTP request"),
        })
    }

    fn name(&self) -> &'static str {
        "an access log"
    }

    fn describe(&self) -> String {
        "an access log, with each GET's target as the key and its largest response as the size"
            .to_owned()
    }

    fn others(&self) -> String {
        "with other methods".to_owned()
    }
}

/// What follows the request's opening quote. The client chooses the user's name, which may hold
/// spaces and brackets but no bare quote.
fn after_time(text: &str) -> Option<&str> {
    quotes(text)
        .find_map(|quote| {
            let before = text[..quote].trim_end().strip_suffix(']')?;
            Some((before, &text[quote + 1..]))
        })
        .filter(|(before, _)| {
            before.rsplit_once('[').is_some_and(|(who, time)| {
                who.split_whitespace().nth(2).is_some() && time.contains(':')
            })
        })
        .map(|(_, rest)| rest)
}

fn starts_like_a_line(text: &str) -> bool {
    let mut words = text.split_whitespace();
    let is_address = |word: &str| {
        word.starts_with(|c: char| c.is_ascii_digit() || c == ':')
            || (word.contains(['.', ':']) && word.is_ascii() && !word.ends_with(['.', ':']))
    };
    match (words.next(), words.next()) {
        (Some(host), None) => is_address(host),
        (Some(host), Some(next)) => next == "-" || (is_address(host) && is_address(next)),
        (None, _) => false,
    }
}

/// Reads ` 200 5120`. Apache writes `-` for an empty body.
fn size_after(text: &str) -> Option<u64> {
    // Bounded, or a line of quotes would be read once for each of them.
    let text = &text[..text.floor_char_boundary(64)];
    let mut words = text.strip_prefix([' ', '\t'])?.split_whitespace();
    let status = words.next()?;
    whole_number(status).filter(|_| status.len() == 3)?;
    match words.next()? {
        "-" => Some(0),
        size => whole_number(size),
    }
}

/// HTTP/0.9 names no version, and a careless client leaves spaces in the target.
fn method_and_target(request: &str) -> Option<(&str, &str)> {
    let (method, rest) = request.split_once(' ')?;
    let target = match rest.rsplit_once(' ') {
        Some((target, version)) if version.starts_with("HTTP/") => target.trim(),
        _ => rest.trim(),
    };
    let is_method = method.starts_with(|c: char| c.is_ascii_uppercase())
        && method
            .bytes()
            .all(|byte| matches!(byte, b'A'..=b'Z' | b'-' | b'_'));
    (is_method && !target.is_empty() && !target.starts_with("HTTP/")).then_some((method, target))
}
