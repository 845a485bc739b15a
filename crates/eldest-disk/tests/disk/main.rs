//! Tests of `DiskLruCache` through its public API, on the real file system.

mod editing;
mod eviction;
mod fixture;
mod inspection;
mod interop;
mod journal;
mod kill;
mod lifecycle;
mod model;
mod pitfalls;
mod recovery;
mod support;
mod threads;
