//! moka's blocking cache, with its default TinyLFU policy.

use ahash::RandomState;

use super::{Config, hasher};
use crate::entries::{Key, Value};
use crate::subject::{Cache, Loading, Upkeep};

type Moka<K, V> = moka::sync::Cache<K, V, RandomState>;

pub fn build<K: Key, V: Value>(config: &Config) -> Moka<K, V> {
    let mut builder = moka::sync::Cache::builder().max_capacity(config.budget());
    if config.preallocate {
        builder = builder.initial_capacity(config.capacity);
    }
    if config.max_size.is_some() {
        builder = builder.weigher(|_key, value: &V| value.size().try_into().unwrap_or(u32::MAX));
    }
    if let Some(time_to_live) = config.time_to_live {
        builder = builder.time_to_live(time_to_live);
    }
    builder.build_with_hasher(hasher())
}

impl<K: Key, V: Value> Cache<K, V> for Moka<K, V> {
    #[inline]
    fn get(&self, key: &K) -> Option<V> {
        self.get(key)
    }

    #[inline]
    fn put(&self, key: K, value: V) {
        self.insert(key, value);
    }
}

impl<K: Key, V: Value> Loading<K, V> for Moka<K, V> {
    #[inline]
    fn get_with(&self, key: &K, load: impl FnOnce() -> V) -> V {
        self.get_with(key.clone(), load)
    }
}

impl<K: Key, V: Value> Upkeep for Moka<K, V> {
    fn settle(&self) {
        self.run_pending_tasks();
    }

    fn entries(&self) -> usize {
        self.settle();
        self.entry_count() as usize
    }

    fn evict_all(&self) {
        self.invalidate_all();
        // That only marks the entries. Each round of upkeep then removes a limited number.
        let mut before = usize::MAX;
        while self.entries() < before {
            before = self.entry_count() as usize;
        }
    }
}
