//! quick_cache, with its default shards and policy.

use std::convert::Infallible;

use ahash::RandomState;
use quick_cache::{UnitWeighter, Weighter};

use super::{Config, hasher};
use crate::entries::{Key, Value};
use crate::subject::{Cache, Loading, Upkeep};

type Quick<K, V, W> = quick_cache::sync::Cache<K, V, W, RandomState>;

#[derive(Clone)]
pub struct BySize;

impl<K, V: Value> Weighter<K, V> for BySize {
    fn weight(&self, _key: &K, value: &V) -> u64 {
        value.size()
    }
}

pub fn counting(config: &Config) -> Quick<u64, u64, UnitWeighter> {
    build(config, UnitWeighter)
}

pub fn weighing<K: Key, V: Value>(config: &Config) -> Quick<K, V, BySize> {
    build(config, BySize)
}

fn build<K: Key, V: Value, W: Weighter<K, V> + Clone>(
    config: &Config,
    weighter: W,
) -> Quick<K, V, W> {
    let lifecycle = Default::default();
    Quick::with(
        config.capacity,
        config.budget(),
        weighter,
        hasher(),
        lifecycle,
    )
}

impl<K: Key, V: Value, W> Cache<K, V> for Quick<K, V, W>
where
    W: Weighter<K, V> + Clone + Send + Sync + 'static,
{
    #[inline]
    fn get(&self, key: &K) -> Option<V> {
        self.get(key)
    }

    #[inline]
    fn put(&self, key: K, value: V) {
        self.insert(key, value);
    }
}

impl<K: Key, V: Value> Loading<K, V> for Quick<K, V, UnitWeighter> {
    #[inline]
    fn get_with(&self, key: &K, load: impl FnOnce() -> V) -> V {
        let Ok(value) = self.get_or_insert_with(key, || Ok::<_, Infallible>(load()));
        value
    }
}

impl<K: Key, V: Value, W> Upkeep for Quick<K, V, W>
where
    W: Weighter<K, V> + Clone + Send + Sync + 'static,
{
    fn entries(&self) -> usize {
        self.len()
    }

    fn evict_all(&self) {
        self.clear();
    }

    fn resize(&self, capacity: u64) -> bool {
        self.set_capacity(capacity);
        true
    }
}
