//! Each async call's future is `Send`, given a loader that is `Send` and nothing else.

use std::collections::HashMap;
use std::hash::{BuildHasher, Hash};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use eldest::LruCache;
use eldest_disk::TieredCache;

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
        cache.put_async(key, "value") => eldest_disk::Result<()>;
        cache.put_with_ttl_async(key, "value", Duration::MAX) => eldest_disk::Result<()>;
        cache.remove_async(key) => eldest_disk::Result<()>;
        cache.evict_all_async() => eldest_disk::Result<()>;
        cache.flush_async() => eldest_disk::Result<()>;
    }
}
