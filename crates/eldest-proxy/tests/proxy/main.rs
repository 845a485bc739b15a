//! The built binary, between raw loopback clients and an origin that each test plays by hand.

mod caching;
mod disk;
mod failures;
mod forwarding;
mod loading;
mod metrics;
mod process;
mod retrying;
mod sharing;
mod streaming;
mod support;
mod wire;
mod writing;
