//! The engine's tests. They use the public API, and live inside the crate to reach the validator.

mod android;
mod bulk;
mod conformance;
mod expiry;
mod frecency;
mod in_place;
mod limits;
mod loading;
mod lock_free;
mod lookup;
mod max_wait;
mod nesting;
mod panics;
mod pins;
mod pitfalls;
mod properties;
mod reentry;
mod reference;
mod refresh;
mod resharding;
#[cfg(feature = "serde")]
mod saved;
mod script;
pub(crate) mod shared_writes;
mod slack;
mod stress;
mod support;
mod tags;
mod telemetry;
mod termination;
mod tier;
mod walking;
pub(crate) mod work;
