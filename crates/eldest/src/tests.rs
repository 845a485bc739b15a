//! The engine's tests. They use the public API, and live inside the crate to reach the validator.

mod android;
mod bulk;
mod conformance;
mod expiry;
mod loading;
mod panics;
mod pitfalls;
mod properties;
mod reference;
mod refresh;
#[cfg(feature = "serde")]
mod saved;
mod script;
pub(crate) mod shared_writes;
mod slack;
mod stress;
mod support;
