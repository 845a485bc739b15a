//! The limits on what a caller may ask for.

pub(crate) const MAX_KEY_LEN: usize = 120;
/// A snapshot holds a descriptor for each value, so more would be of no use.
pub(crate) const MAX_VALUE_COUNT: usize = 1024;
