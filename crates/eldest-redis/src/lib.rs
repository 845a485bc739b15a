#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]

mod builder;
mod cache;
mod clock;
mod codec;
mod config;
mod error;
mod lease;
mod link;
mod memory;
mod record;
mod stats;
mod tags;

pub use builder::FleetBuilder;
pub use bytes::Bytes;
pub use cache::{FleetCache, Lookup, Refresh};
pub use codec::{Codec, CodecError, Json, Raw};
pub use eldest::{Found, MAX_TAG_LEN, MAX_TAGS, Policy, Source, TagError};
pub use error::{Error, ErrorKind};
pub use record::MAX_KEY_LEN;
pub use stats::FleetStats;
