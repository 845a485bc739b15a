//! Loading by a borrowed key, with options.

use std::borrow::Borrow;
use std::convert::identity;
use std::fmt;
use std::hash::{BuildHasher, Hash};
use std::sync::Arc;

use super::request::{Found, Request, infallible, present};
use crate::shard::Event;
use crate::{LruCache, RandomState};

/// A request for one key's value, to be finished with a loader. See [`LruCache::lookup`].
#[must_use = "a lookup does nothing until it is given a loader"]
pub struct Lookup<'a, K, V, Q: ?Sized, S = RandomState, P = fn(&V) -> bool> {
    cache: &'a LruCache<K, V, S>,
    key: &'a Q,
    reload_if: Option<P>,
}

impl<K, V, S> LruCache<K, V, S>
where
    K: Hash + Eq + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher,
{
    /// Like [`get_with`](Self::get_with), whose loads and rules it shares, but it borrows the key, so
    /// that a hit allocates nothing, and it says where the value came from. Nothing happens until
    /// the [`Lookup`] is given a loader.
    ///
    /// ```
    /// use eldest::{LruCache, Source};
    ///
    /// let versions = LruCache::<String, u32>::new(100);
    /// assert_eq!(versions.lookup("a").or_load(|| 1).source, Source::Loader);
    /// assert_eq!(versions.lookup("a").or_load(|| 1).source, Source::Cache);
    ///
    /// let found = versions.lookup("a").reload_if(|&old| old < 2).or_load(|| 2);
    /// assert_eq!((found.value, found.source), (2, Source::Loader));
    /// ```
    #[inline]
    pub fn lookup<'a, Q>(&'a self, key: &'a Q) -> Lookup<'a, K, V, Q, S>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned + ?Sized,
        Q::Owned: Into<K>,
    {
        Lookup {
            cache: self,
            key,
            reload_if: None,
        }
    }
}

impl<'a, K, V, Q: ?Sized, S> Lookup<'a, K, V, Q, S> {
    /// Makes a value for which `rejects` returns true a miss, for this caller only. Others keep
    /// getting it until the load replaces it, and a failed load leaves it.
    ///
    /// `rejects` runs with no lock held, and may run more than once. It also judges a value that
    /// another caller loads meanwhile, but never the one from this caller's own loader.
    pub fn reload_if<P: FnMut(&V) -> bool>(self, rejects: P) -> Lookup<'a, K, V, Q, S, P> {
        Lookup {
            cache: self.cache,
            key: self.key,
            reload_if: Some(rejects),
        }
    }
}

impl<'a, K, V, Q, S, P> Lookup<'a, K, V, Q, S, P>
where
    K: Hash + Eq + Borrow<Q> + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    Q: Hash + Eq + ToOwned + ?Sized,
    Q::Owned: Into<K>,
    S: BuildHasher,
    P: FnMut(&V) -> bool,
{
    #[inline]
    fn request(self, is_optional: bool) -> Request<'a, K, V, S, &'a Q, P> {
        Request::new(self.cache, self.key, is_optional, self.reload_if)
    }

    /// For a loader that can tell absence from failure.
    #[inline]
    fn try_optional_request(self) -> Request<'a, K, V, S, &'a Q, P> {
        let mut request = self.request(true);
        request.absence = Event::Update;
        request
    }

    /// Returns the key's value, running `load` on a miss and storing its result.
    ///
    /// # Panics
    ///
    /// If `load` loads its own key. See [`get_with`](LruCache::get_with) for that, and for deadlocks.
    #[inline]
    pub fn or_load(self, load: impl FnOnce() -> V) -> Found<V> {
        infallible(self.or_try_load(|| Ok(load())))
    }

    /// Like [`or_load`](Self::or_load), for a loader that can fail.
    ///
    /// # Errors
    ///
    /// As for [`try_get_with`](LruCache::try_get_with).
    #[inline]
    pub fn or_try_load<E: Send + Sync + 'static>(
        self,
        load: impl FnOnce() -> Result<V, E>,
    ) -> Result<Found<V>, Arc<E>> {
        present(self.request(false).run(|| load().map(Some)))
    }

    /// Like [`or_load`](Self::or_load), for a key that may have no value.
    ///
    /// `None` is shared with the optional and bulk callers that waited, but never cached. If the
    /// loader was to refresh or reload a value, `None` removes that value.
    #[inline]
    pub fn or_load_optional(self, load: impl FnOnce() -> Option<V>) -> Option<Found<V>> {
        infallible(self.request(true).run(|| Ok(load())))
    }

    /// Like [`or_load_optional`](Self::or_load_optional), for a loader that can fail: the shape of a
    /// database query. `None` does not count as a load failure.
    ///
    /// # Errors
    ///
    /// As for [`try_get_with`](LruCache::try_get_with).
    #[inline]
    pub fn or_try_load_optional<E: Send + Sync + 'static>(
        self,
        load: impl FnOnce() -> Result<Option<V>, E>,
    ) -> Result<Option<Found<V>>, Arc<E>> {
        self.try_optional_request().run(load)
    }

    /// Like [`or_load`](Self::or_load), under any executor. `load` is polled only if this caller is
    /// the one to load, and dropping the returned future is safe at any point.
    #[inline]
    pub fn or_load_async(self, load: impl Future<Output = V>) -> impl Future<Output = Found<V>> {
        let widen = |value| Ok(Some(value));
        (self.request(false)).run_async(load, widen, |answer| infallible(present(answer)))
    }

    /// Like [`or_try_load`](Self::or_try_load), under any executor.
    ///
    /// # Errors
    ///
    /// As for [`try_get_with`](LruCache::try_get_with).
    #[inline]
    pub fn or_try_load_async<E: Send + Sync + 'static>(
        self,
        load: impl Future<Output = Result<V, E>>,
    ) -> impl Future<Output = Result<Found<V>, Arc<E>>> {
        (self.request(false)).run_async(load, |loaded| loaded.map(Some), present)
    }

    /// Like [`or_load_optional`](Self::or_load_optional), under any executor.
    #[inline]
    pub fn or_load_optional_async(
        self,
        load: impl Future<Output = Option<V>>,
    ) -> impl Future<Output = Option<Found<V>>> {
        self.request(true).run_async(load, Ok, infallible)
    }

    /// Like [`or_try_load_optional`](Self::or_try_load_optional), under any executor.
    ///
    /// # Errors
    ///
    /// As for [`try_get_with`](LruCache::try_get_with).
    #[inline]
    pub fn or_try_load_optional_async<E: Send + Sync + 'static>(
        self,
        load: impl Future<Output = Result<Option<V>, E>>,
    ) -> impl Future<Output = Result<Option<Found<V>>, Arc<E>>> {
        (self.try_optional_request()).run_async(load, identity, identity)
    }
}

impl<K, V, Q: fmt::Debug + ?Sized, S, P> fmt::Debug for Lookup<'_, K, V, Q, S, P> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Lookup").field(&self.key).finish()
    }
}
