//! foyer-memory, with its LRU policy.

use std::thread::available_parallelism;

use ahash::RandomState;
use foyer_memory::{CacheBuilder, LruConfig};

use super::{Config, hasher};
use crate::entries::{Key, Value};
use crate::subject::{Cache, Upkeep};

type Foyer<K, V> = foyer_memory::Cache<K, V, RandomState>;

/// foyer's default, which does not follow the core count.
const DEFAULT_SHARDS: usize = 8;

pub fn build<K: Key, V: Value>(config: &Config) -> Foyer<K, V> {
    // On a larger machine it gets as many shards as quick_cache takes.
    let cores = available_parallelism().map_or(1, usize::from);
    let shards = (4 * cores).min(config.capacity / 32).max(DEFAULT_SHARDS);
    let mut builder = CacheBuilder::new(config.budget() as usize)
        .with_shards(shards)
        .with_eviction_config(LruConfig::default())
        .with_hash_builder(hasher());
    if config.max_size.is_some() {
        builder = builder.with_weighter(|_key: &K, value: &V| value.size() as usize);
    }
    builder.build()
}

impl<K: Key, V: Value> Cache<K, V> for Foyer<K, V> {
    #[inline]
    fn get(&self, key: &K) -> Option<V> {
        self.get(key).map(|entry| entry.value().clone())
    }

    #[inline]
    fn put(&self, key: K, value: V) {
        self.insert(key, value);
    }
}

impl<K: Key, V: Value> Upkeep for Foyer<K, V> {
    fn entries(&self) -> usize {
        self.entries()
    }

    fn evict_all(&self) {
        self.evict_all();
    }

    fn resize(&self, capacity: u64) -> bool {
        self.resize(capacity as usize).is_ok()
    }
}
