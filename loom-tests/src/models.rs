//! The models, by the part of the engine that they check.
//!
//! Keys `a`, `b` and `c` are in the first of two shards, and `x`, `y` and `z` in the second. Only
//! values that stand for sizes repeat. Most models end with the checks of `CheckedCache::finish`.

mod atomic;
mod bulk;
mod coordinator;
mod create;
mod evict;
mod expiry;
mod in_place;
mod limits;
mod loading;
mod lock_free;
mod lookup;
mod max_wait;
mod overtaken;
mod pins;
mod reshard;
mod tags;
mod tier;
mod trim;
