//! A cache under test: the request loop, compiled for each cache and then put behind one trait.

use std::borrow::Borrow;
use std::hint::black_box;

use crate::entries::Entries;

/// The calls of one cache implementation.
pub(crate) trait Cache<K, V>: Upkeep {
    fn get(&self, key: &K) -> Option<V>;
    fn put(&self, key: K, value: V);
}

/// A cache whose concurrent misses of a key share one load.
pub(crate) trait Loading<K, V>: Upkeep {
    fn get_with(&self, key: &K, load: impl FnOnce() -> V) -> V;
}

/// The calls that are never timed.
pub trait Upkeep: Send + Sync + 'static {
    /// Finishes any work that the cache has put off.
    fn settle(&self) {}
    /// How many entries the cache really holds.
    fn entries(&self) -> usize;
    /// Removes every entry.
    fn evict_all(&self);
    /// Changes the capacity and trims to it. Returns false if the cache cannot.
    fn resize(&self, _capacity: u64) -> bool {
        false
    }
}

/// A cache together with the entries that it is asked for.
///
/// Dispatch is dynamic once a batch; the loop over the batch is monomorphised.
pub trait Subject: Send + Sync {
    /// Serves the requests in order, and returns how many hit.
    fn serve(&self, ids: &[u32]) -> u64;
    /// The cache itself.
    fn cache(&self) -> &dyn Upkeep;
}

/// Serves a request with `get`, then `put` on a miss.
pub(crate) struct GetThenPut<C, E>(pub C, pub E);

impl<C: Cache<E::Key, E::Value>, E: Entries> Subject for GetThenPut<C, E> {
    fn serve(&self, ids: &[u32]) -> u64 {
        let Self(cache, entries) = self;
        let mut hits = 0;
        for &id in ids {
            let key = entries.key(id);
            let key: &E::Key = key.borrow();
            match cache.get(key) {
                Some(value) => {
                    black_box(value);
                    hits += 1;
                }
                None => cache.put(key.clone(), entries.value(id)),
            }
        }
        hits
    }

    fn cache(&self) -> &dyn Upkeep {
        &self.0
    }
}

/// Serves a request with `get_with`. It is a hit unless its own loader ran.
pub(crate) struct GetWith<C, E>(pub C, pub E);

impl<C: Loading<E::Key, E::Value>, E: Entries> Subject for GetWith<C, E> {
    fn serve(&self, ids: &[u32]) -> u64 {
        let Self(cache, entries) = self;
        let mut loads = 0;
        for &id in ids {
            black_box(cache.get_with(entries.key(id).borrow(), || {
                loads += 1;
                entries.value(id)
            }));
        }
        ids.len() as u64 - loads
    }

    fn cache(&self) -> &dyn Upkeep {
        &self.0
    }
}
