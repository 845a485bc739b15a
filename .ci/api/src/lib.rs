//! What the release promised and its own tests leave unchecked. It only has to compile.

#![allow(unused)]

mod futures;
mod items;
mod traits;

// The release's unit tests, which name the engine's types as `crate::..`.
#[cfg(test)]
mod tests;
#[cfg(test)]
use eldest::*;
