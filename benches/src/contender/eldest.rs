//! Eldest itself.

use ahash::RandomState;
use eldest::{LruCache, Recency};

use super::{Config, hasher};
use crate::entries::{Key, Value};
use crate::subject::{Cache, Loading, Upkeep};

type Eldest<K, V> = LruCache<K, V, RandomState>;

pub fn build<K: Key, V: Value>(
    config: &Config,
    (recency, shards): (Recency, Option<usize>),
) -> Eldest<K, V> {
    let mut builder =
        Eldest::<K, V>::builder_with_hasher(config.budget(), hasher()).recency(recency);
    if let Some(shards) = shards {
        builder = builder.shards(shards);
    }
    if config.max_size.is_some() {
        builder = builder.size_of(|_key, value| value.size());
    }
    if let Some(time_to_live) = config.time_to_live {
        builder = builder.time_to_live(time_to_live);
    }
    builder.build()
}

impl<K: Key, V: Value> Cache<K, V> for Eldest<K, V> {
    #[inline]
    fn get(&self, key: &K) -> Option<V> {
        self.get(key)
    }

    #[inline]
    fn put(&self, key: K, value: V) {
        self.put(key, value);
    }
}

impl<K: Key, V: Value> Loading<K, V> for Eldest<K, V> {
    #[inline]
    fn get_with(&self, key: &K, load: impl FnOnce() -> V) -> V {
        self.get_with(key.clone(), load)
    }
}

impl<K: Key, V: Value> Upkeep for Eldest<K, V> {
    fn entries(&self) -> usize {
        self.len()
    }

    fn evict_all(&self) {
        self.evict_all();
    }

    fn resize(&self, capacity: u64) -> bool {
        self.resize(capacity);
        true
    }
}
