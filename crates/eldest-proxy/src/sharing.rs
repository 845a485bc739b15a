//! Which requests may use the cache, which responses may enter it, and for how long.

use std::time::{Duration, SystemTime};

use axum::body::{Body, HttpBody};
use axum::extract::Request;
use axum::http::request::Parts;
use axum::http::{HeaderMap, HeaderValue, Method, StatusCode, header};

use crate::entry::Freshness;
use crate::origin::{Reply, list};

const CREDENTIALS: [&str; 3] = ["authorization", "cookie", "x-api-key"];

/// A whole cached response is no answer to a request with one of these.
const ONLY_THE_ORIGIN_CAN_ANSWER: [&str; 3] = ["range", "if-match", "if-unmodified-since"];

/// A response with one of these may not suit the next client.
const TAILORED: [&str; 3] = ["set-cookie", "vary", "content-encoding"];

/// HTTP's own ceiling on an age or a lifetime, in seconds.
const MAX_SECONDS: u64 = 1 << 31;

pub fn may_use_cache(request: &Request) -> bool {
    let headers = request.headers();
    request.method() == Method::GET
        && request.body().is_end_stream()
        && !has_any(headers, CREDENTIALS)
        && !has_any(headers, ONLY_THE_ORIGIN_CAN_ANSWER)
        && directive(headers, "no-store").is_none()
}

/// Turns one client's request into a request for the whole, uncompressed response.
pub fn for_everyone(mut head: Parts) -> Request {
    head.headers.remove(header::IF_NONE_MATCH);
    head.headers.remove(header::IF_MODIFIED_SINCE);
    let identity = HeaderValue::from_static("identity");
    head.headers.insert(header::ACCEPT_ENCODING, identity);
    Request::from_parts(head, Body::empty())
}

/// How long a response may be shared, if at all. The origin can shorten `longest`, not extend it.
pub fn freshness(reply: &Reply, longest: Duration, now: SystemTime) -> Option<Freshness> {
    let headers = &reply.headers;
    let is_forbidden = ["private", "no-store", "no-cache"]
        .into_iter()
        .any(|name| directive(headers, name).is_some());
    let is_endless = list(headers, "content-type").any(|it| it.starts_with("text/event-stream"));
    if reply.status != StatusCode::OK
        || reply.ends_at_close
        || is_forbidden
        || is_endless
        || has_any(headers, TAILORED)
    {
        return None;
    }

    let age = list(headers, "age").next();
    let age = age.map_or(Duration::ZERO, |text| seconds(&text));
    let allowed = lifetime(headers, now).map_or(Duration::MAX, |it| it.saturating_sub(age));
    let left = allowed.min(longest).min(Duration::from_secs(MAX_SECONDS));
    (!left.is_zero()).then(|| Freshness {
        made: now - age,
        expires: now + left,
    })
}

/// The lifetime that the origin gave, if any. One that cannot be read is zero.
fn lifetime(headers: &HeaderMap, now: SystemTime) -> Option<Duration> {
    if let Some(text) = directive(headers, "s-maxage").or_else(|| directive(headers, "max-age")) {
        return Some(seconds(&text));
    }
    let date = |value: &HeaderValue| httpdate::parse_http_date(value.to_str().ok()?).ok();
    let expires = date(headers.get(header::EXPIRES)?);
    let sent = headers.get(header::DATE).and_then(date).unwrap_or(now);
    let lifetime = expires.and_then(|expires| expires.duration_since(sent).ok());
    Some(lifetime.unwrap_or_default())
}

/// The argument of a `Cache-Control` directive, which is empty if it has none.
fn directive(headers: &HeaderMap, wanted: &str) -> Option<String> {
    list(headers, "cache-control").find_map(|item| {
        let (name, argument) = item.split_once('=').unwrap_or((&item, ""));
        (name.trim() == wanted).then(|| argument.trim_matches(['"', ' ']).to_owned())
    })
}

fn seconds(text: &str) -> Duration {
    Duration::from_secs(text.parse().unwrap_or(0).min(MAX_SECONDS))
}

fn has_any(headers: &HeaderMap, names: [&str; 3]) -> bool {
    names.into_iter().any(|name| headers.contains_key(name))
}

#[cfg(test)]
mod tests {
    use futures_util::{StreamExt, stream};

    use super::*;

    #[test]
    fn the_origin_can_shorten_a_lifetime_but_not_extend_it() {
        const NOON: &str = "Mon, 01 Jan 2024 12:00:00 GMT";
        const LATER: &str = "Mon, 01 Jan 2024 12:00:20 GMT";
        let control = |value| ("cache-control", value);
        for (headers, expected) in [
            (vec![], Some(60)),
            (vec![control("public, Max-Age=\"5\"")], Some(5)),
            (vec![control("max-age=18446744073709551615")], Some(60)),
            (vec![control("max-age=5, s-maxage=9")], Some(9)),
            (vec![control("max-age=30"), ("age", "10")], Some(20)),
            (vec![control("max-age=30"), ("age", "30")], None),
            (vec![control("max-age=soon")], None),
            (vec![("age", "18446744073709551615")], Some(60)),
            (vec![("date", NOON), ("expires", LATER)], Some(20)),
            (vec![("date", LATER), ("expires", NOON)], None),
            (vec![("expires", "0")], None),
            (vec![("expires", "0"), control("max-age=5")], Some(5)),
        ] {
            let pairs = headers.iter();
            let pairs = pairs.map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap()));
            let reply = Reply {
                status: StatusCode::OK,
                headers: pairs.collect(),
                length: Some(0),
                ends_at_close: false,
                body: stream::empty().boxed(),
            };
            let now = SystemTime::now();
            let left = freshness(&reply, Duration::from_secs(60), now)
                .map(|it| it.expires.duration_since(now).unwrap().as_secs());
            assert_eq!(left, expected, "{headers:?}");
        }
    }
}
