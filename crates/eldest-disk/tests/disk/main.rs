//! Tests of the caches through their public API, on the real file system.

mod editing;
mod eviction;
mod fixture;
#[cfg(feature = "tokio")]
mod futures;
mod inspection;
mod interop;
mod java;
mod journal;
mod kill;
mod lifecycle;
mod model;
mod moved_directory;
mod packed_kill;
mod pitfalls;
mod recovery;
mod shared_directory;
mod support;
mod threads;
