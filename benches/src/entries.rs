//! The keys and values that request numbers stand for.

use std::borrow::Borrow;
use std::hash::Hash;
use std::sync::Arc;

/// What every contender asks of a key.
pub trait Key: Hash + Eq + Clone + Send + Sync + 'static {}
impl<T: Hash + Eq + Clone + Send + Sync + 'static> Key for T {}

/// What every contender asks of a value.
pub trait Value: Clone + Send + Sync + 'static {
    /// The entry's size in a cache that weighs its entries.
    fn size(&self) -> u64;
}

impl Value for u64 {
    fn size(&self) -> u64 {
        *self
    }
}

impl Value for Arc<[u8]> {
    fn size(&self) -> u64 {
        self.len() as u64
    }
}

/// Turns a request's number into its key and, on a miss, its value.
pub trait Entries: Clone + Send + Sync + 'static {
    /// The cache's key type.
    type Key: Key;
    /// The cache's value type.
    type Value: Value;

    /// The key to look up. Never allocates.
    fn key(&self, id: u32) -> impl Borrow<Self::Key>;
    /// The value to put.
    fn value(&self, id: u32) -> Self::Value;
}

/// `u64 → u64`.
#[derive(Clone, Copy, Debug)]
pub struct Numbers;

impl Entries for Numbers {
    type Key = u64;
    type Value = u64;

    #[inline]
    fn key(&self, id: u32) -> impl Borrow<u64> {
        u64::from(id)
    }

    #[inline]
    fn value(&self, id: u32) -> u64 {
        u64::from(id)
    }
}

/// 24-byte `String` keys, and `Arc<[u8]>` values of 32 to 480 bytes that a miss allocates.
#[derive(Clone, Debug)]
pub struct Strings(Arc<[String]>);

impl Strings {
    /// The mean size of a value in bytes.
    pub const MEAN_SIZE: u64 = 256;
    const MIN_SIZE: usize = 32;
    const MAX_SIZE: usize = 480;

    /// Generates the keys for every request number below `count`.
    pub fn new(count: usize) -> Self {
        let key = |id| format!("/images/{id:012}.png");
        Self((0..count).map(key).collect())
    }
}

impl Entries for Strings {
    type Key = String;
    type Value = Arc<[u8]>;

    #[inline]
    fn key(&self, id: u32) -> impl Borrow<String> {
        &self.0[id as usize]
    }

    #[inline]
    fn value(&self, id: u32) -> Arc<[u8]> {
        static BYTES: [u8; Strings::MAX_SIZE] = [1; Strings::MAX_SIZE];
        let sizes = Self::MAX_SIZE - Self::MIN_SIZE + 1;
        Arc::from(&BYTES[..Self::MIN_SIZE + id as usize % sizes])
    }
}
