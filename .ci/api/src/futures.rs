//! Each async call's future is `Send`, given a loader that is `Send` and nothing else.

use std::collections::HashMap;
use std::hash::{BuildHasher, Hash};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use eldest::{Found, LruCache};
use eldest_disk::TieredCache;
use eldest_redis::{FleetBuilder, FleetCache};

/// Awaits inside another future, as a spawned task does: that can fail where a bare check passes.
macro_rules! is_send {
    ($($call:expr => $output:ty;)*) => {$(
        let _: &(dyn Future<Output = $output> + Send) = &async { $call.await };
    )*};
}

fn load<T>() -> impl Future<Output = T> + Send {
    std::future::pending()
}

fn load_all<K, T>() -> impl FnMut(Vec<K>) -> std::pin::Pin<Box<dyn Future<Output = T> + Send>> + Send
where
    T: 'static,
{
    |_| Box::pin(std::future::pending())
}

fn engine<K, V, S, E>(cache: &LruCache<K, V, S>, key: &K)
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher + Send + Sync,
    E: Send + Sync + 'static,
{
    is_send! {
        cache.get_with_async(key.clone(), load()) => V;
        cache.try_get_with_async(key.clone(), load()) => Result<V, Arc<E>>;
        cache.get_all_with_async([key.clone()], load_all::<_, Vec<_>>()) => HashMap<K, V>;
        cache.try_get_all_with_async([key.clone()], load_all::<_, Result<Vec<_>, _>>())
            => Result<HashMap<K, V>, Arc<E>>;
        cache.lookup(key).or_load_async(load()) => Found<V>;
        cache.lookup(key).or_try_load_async(load()) => Result<Found<V>, Arc<E>>;
        cache.lookup(key).reload_if(|_| true).or_load_optional_async(load()) => Option<Found<V>>;
        cache.lookup(key).or_try_load_optional_async(load()) => Result<Option<Found<V>>, Arc<E>>;
    }
}

fn tiered<E: Send + Sync + 'static>(cache: &TieredCache, key: &str) {
    is_send! {
        cache.get_async(key) => Option<Bytes>;
        cache.get_with_async(key, load()) => Bytes;
        cache.try_get_with_async(key, load()) => Result<Bytes, Arc<E>>;
        cache.get_all_with_async([key], load_all::<_, Vec<_>>()) => HashMap<String, Bytes>;
        cache.try_get_all_with_async([key], load_all::<_, Result<Vec<_>, _>>())
            => Result<HashMap<String, Bytes>, Arc<E>>;
        cache.lookup(key).or_load_async(load()) => Found<Bytes>;
        cache.lookup(key).or_try_load_async(load()) => Result<Found<Bytes>, Arc<E>>;
        cache.lookup(key).reload_if(|_| true).or_load_optional_async(load()) => Option<Found<Bytes>>;
        cache.lookup(key).or_try_load_optional_async(load()) => Result<Option<Found<Bytes>>, Arc<E>>;
        cache.remove_tagged_async(key) => eldest_disk::Result<()>;
        cache.put_async(key, "value") => eldest_disk::Result<()>;
        cache.put_with_ttl_async(key, "value", Duration::MAX) => eldest_disk::Result<()>;
        cache.remove_async(key) => eldest_disk::Result<()>;
        cache.evict_all_async() => eldest_disk::Result<()>;
        cache.flush_async() => eldest_disk::Result<()>;
    }
}

fn fleet<V, E>(builder: FleetBuilder<V>, cache: &FleetCache<V>, key: &str, value: V)
where
    V: Clone + Send + Sync + 'static,
    E: Send + Sync + 'static,
{
    is_send! {
        builder.connect() => Result<FleetCache<V>, eldest_redis::Error>;
        cache.get_async(key) => Option<V>;
        cache.get_all_async([key]) => HashMap<String, V>;
        cache.get_with_async(key, load()) => V;
        cache.try_get_with_async(key, load()) => Result<V, Arc<E>>;
        cache.get_all_with_async([key], load_all::<_, Vec<_>>()) => HashMap<String, V>;
        cache.try_get_all_with_async([key], load_all::<_, Result<Vec<_>, _>>())
            => Result<HashMap<String, V>, Arc<E>>;
        cache.lookup(key).or_load_async(load()) => Found<V>;
        cache.lookup(key).or_try_load_async(load()) => Result<Found<V>, Arc<E>>;
        cache.lookup(key).reload_if(|_| true).or_load_optional_async(load()) => Option<Found<V>>;
        cache.lookup(key).or_try_load_optional_async(load()) => Result<Option<Found<V>>, Arc<E>>;
        cache.remove_tagged_async(key) => Result<(), eldest_redis::Error>;
        cache.put_async(key, value.clone()) => Result<(), eldest_redis::Error>;
        cache.put_with_ttl_async(key, value.clone(), Duration::MAX) => Result<(), eldest_redis::Error>;
        cache.remove_async(key) => Result<(), eldest_redis::Error>;
        cache.evict_all_async() => Result<(), eldest_redis::Error>;
    }
}
