//! The models, by the part of the engine that they check.
//!
//! Keys `a`, `b` and `c` are in the first of two shards, and `x`, `y` and `z` in the second. No
//! value is used twice in a model. Each ends with `Rig::finish`, which checks what all must keep.

mod atomic;
mod bulk;
mod coordinator;
mod create;
mod expiry;
mod loading;
mod overtaken;
mod sweep;
mod unlocked;
