//! The command line.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use axum::http::uri::{Authority, Uri};
use clap::{ArgGroup, Parser};
use eldest::Policy;

/// A small caching reverse proxy for one plain-HTTP origin.
#[derive(Parser)]
#[command(version, group = ArgGroup::new("source").required(true))]
pub struct Args {
    /// The server to stand in front of, as in http://127.0.0.1:3000
    #[allow(rustdoc::bare_urls, reason = "this is help text")]
    #[arg(long, value_name = "URL", value_parser = origin, group = "source")]
    pub origin: Option<Authority>,

    /// Stand in front of a slow built-in origin, and print what to try
    #[arg(long, group = "source")]
    pub demo: bool,

    /// Where to listen; port 0 picks a free one
    #[arg(long, value_name = "IP:PORT", default_value = "127.0.0.1:8080")]
    pub listen: SocketAddr,

    /// The memory for cached responses, with their URLs and headers
    #[arg(long, value_name = "SIZE", value_parser = size, default_value = "64MiB")]
    pub max_size: u64,

    /// What memory evicts: lru, or frecency, which a crawler's scan does not flush
    #[arg(long, value_name = "NAME", value_parser = policy, default_value = "lru")]
    pub policy: Policy,

    /// The largest body to cache; larger ones stream through
    #[arg(long, value_name = "SIZE", value_parser = size, default_value = "1MiB")]
    pub max_body: u64,

    /// Also keep responses in this directory, across restarts
    #[arg(long, value_name = "DIR", requires = "disk_size")]
    pub disk: Option<PathBuf>,

    /// The room for responses on disk
    #[arg(long, value_name = "SIZE", value_parser = size, requires = "disk")]
    pub disk_size: Option<u64>,

    /// How long to keep a response, unless the origin allows less
    #[arg(long, value_name = "TIME", value_parser = duration, default_value = "60s")]
    pub ttl: Duration,

    /// How long the origin may stay silent, and how long a shutdown waits
    #[arg(long, value_name = "TIME", value_parser = duration, default_value = "30s")]
    pub timeout: Duration,
}

fn origin(text: &str) -> Result<Authority, &'static str> {
    const EXPECTED: &str = "expected http://HOST or http://HOST:PORT";
    let uri: Uri = text.parse().map_err(|_| EXPECTED)?;
    if uri.scheme_str().ok_or(EXPECTED)? != "http" {
        return Err("only http:// origins are supported; this proxy has no TLS");
    }
    let authority = uri.authority().filter(|it| !it.host().is_empty());
    let authority = authority.ok_or(EXPECTED)?;
    if authority.as_str().contains('@') {
        return Err("an origin cannot have a user name or password");
    }
    // The client would take a port that it cannot read for port 80.
    if authority.as_str() != authority.host() && authority.port_u16().unwrap_or(0) == 0 {
        return Err("the port must be from 1 to 65535");
    }
    if uri.path() != "/" || text.contains(['?', '#']) {
        return Err("an origin cannot have a path, query or fragment");
    }
    Ok(authority.clone())
}

fn size(text: &str) -> Result<u64, String> {
    // These options have always allowed an empty exponent before the unit, as in `1ek`.
    let lower = text.to_ascii_lowercase();
    let text = match lower.split_once('e') {
        Some((number, unit)) if unit.starts_with(['k', 'm', 'g', 't', 'p', 'e']) => {
            &[number, unit].concat()
        }
        _ => text,
    };
    match crate::size::parse(text) {
        Ok(0) => Err("the size must be at least 1 byte".to_owned()),
        parsed => parsed.map_err(|error| error.to_string()),
    }
}

fn policy(text: &str) -> Result<Policy, &'static str> {
    match text {
        "lru" => Ok(Policy::Lru),
        "frecency" => Ok(Policy::Frecency),
        _ => Err("expected lru or frecency"),
    }
}

fn duration(text: &str) -> Result<Duration, &'static str> {
    match humantime::parse_duration(text) {
        Ok(Duration::ZERO) => Err("the time must be more than zero"),
        Ok(duration) => Ok(duration),
        Err(_) => Err("expected a number and a unit, as in 500ms, 60s or 2h"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_take_decimal_and_binary_units() {
        for (text, expected) in [
            ("4096", 4096),
            ("512B", 512),
            ("10k", 10_000),
            ("10 KB", 10_000),
            ("1.5ki", 1536),
            ("64MiB", 64 << 20),
            ("100.0", 100),
            ("1EiB", 1 << 60),
            ("2eKi", 2048),
        ] {
            assert_eq!(size(text), Ok(expected), "{text}");
        }
        for text in [
            "", "0", "k", "-1", "12x", "5i", "1..2k", "1.5", "1.000", "0.5B", "1 2", "1,000",
            "1e3", "16EiB",
        ] {
            assert!(size(text).is_err(), "{text}");
        }
    }

    #[test]
    fn an_origin_is_a_host_and_a_port() {
        for (text, expected) in [
            ("http://localhost", "localhost"),
            ("HTTP://127.0.0.1:3000/", "127.0.0.1:3000"),
            ("http://[::1]:81", "[::1]:81"),
        ] {
            assert_eq!(origin(text).unwrap(), expected);
        }
        for (text, cause) in [
            ("https://localhost", "no TLS"),
            ("localhost:3000", "expected http://"),
            ("http://:3000", "expected http://"),
            ("http://me:secret@localhost", "password"),
            ("http://localhost:99999", "port"),
            ("http://localhost:0", "port"),
            ("http://localhost/api", "path"),
            ("http://localhost/?a", "query"),
        ] {
            assert!(origin(text).unwrap_err().contains(cause), "{text}");
        }
    }
}
