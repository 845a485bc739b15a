//! The default hasher: ahash behind types of our own, so that it is no part of the public API.

use std::fmt;
use std::hash::{BuildHasher, Hasher};

/// The default way to hash keys: fast, and seeded at random for each cache.
///
/// The algorithm and its output may change in any release.
#[derive(Clone)]
pub struct RandomState(ahash::RandomState);

impl Default for RandomState {
    fn default() -> Self {
        Self(crate::sync::hash_seed())
    }
}

impl BuildHasher for RandomState {
    type Hasher = DefaultHasher;

    #[inline]
    fn build_hasher(&self) -> DefaultHasher {
        DefaultHasher(self.0.build_hasher())
    }
}

/// The hasher that [`RandomState`] builds.
#[derive(Clone)]
pub struct DefaultHasher(ahash::AHasher);

macro_rules! forward {
    ($($method:ident($input:ty)),*) => {$(
        #[inline]
        fn $method(&mut self, input: $input) {
            self.0.$method(input);
        }
    )*};
}

impl Hasher for DefaultHasher {
    forward!(
        write(&[u8]),
        write_u8(u8),
        write_u16(u16),
        write_u32(u32),
        write_u64(u64),
        write_u128(u128),
        write_usize(usize)
    );

    #[inline]
    fn finish(&self) -> u64 {
        self.0.finish()
    }
}

// Neither shows its seed.
impl fmt::Debug for RandomState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RandomState").finish_non_exhaustive()
    }
}

impl fmt::Debug for DefaultHasher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("DefaultHasher").finish_non_exhaustive()
    }
}
