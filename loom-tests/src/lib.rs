//! Loom models of the engine's races. They run its production code, through its public calls.
//!
//! Each model lists its outcomes. It fails on any other, and if one of them is never reached.

#![cfg(test)]

#[cfg(eldest_loom)]
mod models;
#[cfg(eldest_loom)]
mod support;

#[cfg(not(eldest_loom))]
#[test]
#[ignore = "no model was built: they need `--cfg eldest_loom`, so run `make loom`"]
fn models_need_the_loom_cfg() {
    panic!("no model was built: they need `--cfg eldest_loom`, so run `make loom`");
}
