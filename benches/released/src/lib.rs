//! The engine as it was released, if `ELDEST_RELEASED=1` is set, and otherwise nothing.

#![forbid(unsafe_code)]
// Its sources name a feature and a cfg that this copy has no use for.
#![allow(unexpected_cfgs)]

include!(concat!(env!("OUT_DIR"), "/lib.rs"));
