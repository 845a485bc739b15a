//! The models, by the part of the engine that they check.
//!
//! Keys `a`, `b` and `c` are in the first of two shards, and `x`, `y` and `z` in the second. No
//! value is used twice in a model. Most end with `Rig::finish`, which checks what all must keep.

mod atomic;
mod bulk;
mod coordinator;
mod create;
mod expiry;
mod in_place;
mod limits;
mod loading;
mod lookup;
mod overtaken;
mod pins;
mod sweep;
mod unlocked;
