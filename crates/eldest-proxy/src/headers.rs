//! Reading headers that hold lists, and dropping those that concern one connection.

use axum::http::{HeaderMap, header};

/// Headers about one connection, beside those that `Connection` names.
const HOP_BY_HOP: [&str; 9] = [
    "connection",
    "keep-alive",
    "proxy-authenticate",
    "proxy-authorization",
    "proxy-connection",
    "te",
    "trailer",
    "transfer-encoding",
    "upgrade",
];

/// The items of a comma-separated header, from all of its lines, in lower case.
pub fn list(headers: &HeaderMap, name: &'static str) -> impl Iterator<Item = String> {
    let lines = headers.get_all(name).iter();
    lines
        .flat_map(|line| line.as_bytes().split(|&byte| byte == b','))
        .map(|item| String::from_utf8_lossy(item.trim_ascii()).to_ascii_lowercase())
}

/// The directives of `Cache-Control`, as a name in lower case and an unquoted argument.
///
/// A stray quote or a missing comma gives `None`, since either could be hiding `private`.
pub fn directives(headers: &HeaderMap) -> Option<Vec<(String, String)>> {
    let mut directives = Vec::new();
    for line in headers.get_all(header::CACHE_CONTROL) {
        let mut rest = line.as_bytes();
        while !rest.is_empty() {
            let name = token(&mut rest);
            let argument = match rest.strip_prefix(b"=").map(<[u8]>::trim_ascii_start) {
                Some([b'"', after @ ..]) => {
                    rest = after;
                    quoted(&mut rest)?
                }
                Some(after) => {
                    rest = after;
                    token(&mut rest)
                }
                None => String::new(),
            };
            directives.push((name, argument));
            rest = match rest.trim_ascii_start() {
                [b',', after @ ..] | after @ [] => after,
                _ => return None,
            };
        }
    }
    Some(directives)
}

/// Takes a word, and the spaces around it.
fn token(rest: &mut &[u8]) -> String {
    let text = rest.trim_ascii_start();
    let end = text.iter().position(|byte| b",;=\" \t".contains(byte));
    let (token, after) = text.split_at(end.unwrap_or(text.len()));
    *rest = after.trim_ascii_start();
    String::from_utf8_lossy(token).to_ascii_lowercase()
}

/// Takes a quoted string whose opening quote is already taken.
fn quoted(rest: &mut &[u8]) -> Option<String> {
    let mut text = String::new();
    loop {
        match *rest.split_off_first()? {
            b'"' => return Some(text),
            b'\\' => text.push(char::from(*rest.split_off_first()?)),
            byte => text.push(char::from(byte)),
        }
    }
}

pub fn remove_hop_by_hop(headers: &mut HeaderMap) {
    // Where both are present, the chunks gave the length and this header is false.
    if headers.contains_key(header::TRANSFER_ENCODING) {
        headers.remove(header::CONTENT_LENGTH);
    }
    let named: Vec<_> = list(headers, "connection").collect();
    for name in named.iter().map(String::as_str).chain(HOP_BY_HOP) {
        headers.remove(name);
    }
}
