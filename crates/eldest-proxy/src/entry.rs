//! A cached response as one run of bytes, the same in memory and on disk.
//!
//! | Bytes | Content |
//! |---|---|
//! | 1 | The version, 1 |
//! | 8 | When the origin made the response, in big-endian milliseconds since 1970 |
//! | 8 | When it expires, likewise |
//! | any | `name:value\n` for each header, then `\n` |
//! | the rest | The body. The status is always 200. |
//!
//! Directories in this format are in use, so any change to it needs a new version.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use axum::body::Bytes;
use axum::http::{HeaderMap, HeaderName, HeaderValue, header};
use axum::response::Response;

const VERSION: u8 = 1;

#[derive(Clone, Copy)]
pub struct Freshness {
    pub made: SystemTime,
    pub expires: SystemTime,
}

/// Copies everything into one allocation of the exact size. The headers and chunks that hyper
/// hands out are slices of its read buffer, and keeping one would keep the whole buffer, uncounted.
pub fn encode(freshness: Freshness, headers: &HeaderMap, body: &[u8]) -> Bytes {
    let mut head = vec![VERSION];
    for time in [freshness.made, freshness.expires] {
        let millis = time.duration_since(UNIX_EPOCH).unwrap_or_default();
        head.extend((millis.as_millis() as u64).to_be_bytes());
    }
    for (name, value) in headers {
        head.extend([name.as_str().as_bytes(), b":", value.as_bytes(), b"\n"].concat());
    }
    [&head, &b"\n"[..], body].concat().into()
}

/// The time left. It is zero for bytes that are not an entry.
pub fn time_to_live(entry: &[u8], now: SystemTime) -> Duration {
    let left = split(entry).and_then(|(freshness, _)| freshness.expires.duration_since(now).ok());
    left.unwrap_or_default()
}

/// A response that shares the entry's memory, or `None` for bytes that are not an entry.
pub fn response(entry: &Bytes, now: SystemTime) -> Option<Response> {
    let (freshness, mut rest) = split(entry)?;
    let mut headers = HeaderMap::new();
    loop {
        let line = &rest[..rest.iter().position(|&byte| byte == b'\n')?];
        rest = &rest[line.len() + 1..];
        if line.is_empty() {
            break;
        }
        let colon = line.iter().position(|&byte| byte == b':')?;
        let name = HeaderName::from_bytes(&line[..colon]).ok()?;
        let value = HeaderValue::from_maybe_shared(entry.slice_ref(&line[colon + 1..])).ok()?;
        headers.try_append(name, value).ok()?;
    }
    // Without an age, a cache further on would start the response's lifetime afresh.
    let age = now.duration_since(freshness.made).unwrap_or_default();
    headers.try_insert(header::AGE, age.as_secs().into()).ok()?;
    let length = rest.len().into();
    headers.try_insert(header::CONTENT_LENGTH, length).ok()?;

    let mut response = Response::new(entry.slice_ref(rest).into());
    *response.headers_mut() = headers;
    Some(response)
}

fn split(entry: &[u8]) -> Option<(Freshness, &[u8])> {
    let time = |bytes| UNIX_EPOCH.checked_add(Duration::from_millis(u64::from_be_bytes(bytes)));
    let (made, rest) = entry.strip_prefix(&[VERSION])?.split_first_chunk()?;
    let (expires, rest) = rest.split_first_chunk()?;
    let (made, expires) = (time(*made)?, time(*expires)?);
    Some((Freshness { made, expires }, rest))
}

#[cfg(test)]
mod tests {
    use super::*;

    const HEAD: &[u8] = b"\x01\0\0\0\0\0\0\x03\xe8\0\0\0\0\0\0\xee\x48\
        etag:\"a:b\"\nlink:one\nlink:caf\xe9\nx-empty:\n\n";
    const BODY: &[u8] = b"\nbody\0\xff";

    fn at(seconds: u64) -> SystemTime {
        UNIX_EPOCH + Duration::from_secs(seconds)
    }

    fn headers() -> HeaderMap {
        let mut headers = HeaderMap::new();
        headers.append("etag", HeaderValue::from_static("\"a:b\""));
        headers.append("link", HeaderValue::from_static("one"));
        headers.append("link", HeaderValue::from_bytes(b"caf\xe9").unwrap());
        headers.append("x-empty", HeaderValue::from_static(""));
        headers
    }

    #[test]
    fn version_1_is_written_byte_for_byte_with_no_spare_capacity() {
        let (made, expires) = (at(1), at(61));
        let entry = encode(Freshness { made, expires }, &headers(), BODY);
        assert_eq!(entry, [HEAD, BODY].concat());
        let length = entry.len();
        assert_eq!(entry.try_into_mut().unwrap().capacity(), length);
    }

    #[tokio::test]
    async fn version_1_is_read() {
        let entry = Bytes::from([HEAD, BODY].concat());
        assert_eq!(time_to_live(&entry, at(11)), Duration::from_secs(50));
        let (head, body) = response(&entry, at(11)).unwrap().into_parts();
        let mut expected = headers();
        expected.insert("age", 10.into());
        expected.insert("content-length", 7.into());
        assert_eq!(head.headers, expected);
        assert_eq!(axum::body::to_bytes(body, 7).await.unwrap(), BODY);
    }

    #[test]
    fn a_cut_head_or_another_version_is_not_an_entry() {
        for length in 0..HEAD.len() {
            assert!(
                response(&HEAD[..length].into(), at(1)).is_none(),
                "{length}"
            );
        }
        assert!(response(&[b"\x02", &HEAD[1..]].concat().into(), at(1)).is_none());
    }
}
