//! The `eldest` command's trace reader, for the targets that fuzz it.

// The command has no library to depend on, so its sources are compiled here.
#[path = "../../crates/eldest-cli/src"]
#[allow(dead_code, unused_imports)]
mod cli {
    pub mod size;
    pub mod text;
    pub mod trace;
}

use clap::Parser;

use cli::trace::{self, Keys, Options};
use cli::{size, text};

#[derive(Parser)]
struct Flags {
    #[command(flatten)]
    options: Options,
}

/// Returns each request's key and size, or `None` if the input is refused.
pub fn read(bytes: &[u8], flags: &str) -> Option<Vec<(String, u64)>> {
    let flags = Flags::parse_from(["fuzz"].into_iter().chain(flags.split_whitespace()));
    let trace = trace::read(bytes, "trace", &flags.options).ok()?;
    assert!((1..=trace.requests()).contains(&trace.distinct_keys));

    let keys: Vec<String> = match trace.keys {
        Keys::Numbers(keys) => keys.iter().map(u64::to_string).collect(),
        Keys::Text(keys) => keys.iter().map(|key| key.to_string()).collect(),
    };
    let sizes = trace.sizes.unwrap_or_else(|| vec![1; keys.len()]);
    assert_eq!(sizes.len(), keys.len());
    Some(keys.into_iter().zip(sizes).collect())
}
