//! What the models share.

mod explore;
mod placement;
mod rig;
mod tasks;

pub(crate) use explore::{Preemptions, explore, spawn};
pub(crate) use placement::{Seeded, hasher};
pub(crate) use rig::{Order, POLICY, Rig, Setup, Value, in_each_order, in_each_policy};
pub(crate) use tasks::{block_on, poll_once, yield_once};
