//! Loading with options, and learning where the value came from.

use std::convert::identity;
use std::fmt;
use std::sync::Arc;

use eldest::Found;

use super::request::present;
use super::{FleetCache, Shared, boxed, infallible};

type Answer<V, E> = Result<Option<Found<V>>, Arc<E>>;

/// A request for one key's value, to be finished with a loader. See [`FleetCache::lookup`].
#[must_use = "a lookup does nothing until it is given a loader"]
pub struct Lookup<'a, V, P = fn(&V) -> bool> {
    shared: &'a Arc<Shared<V>>,
    key: &'a str,
    reload_if: Option<P>,
}

impl<V: Clone + Send + Sync + 'static> FleetCache<V> {
    /// Like [`get_with_async`](Self::get_with_async), whose loads and rules it shares, but it says
    /// where the value came from and whether it is stale, and the key may have no value.
    ///
    /// A value from memory or Redis is [`Source::Cache`](crate::Source::Cache), and one whose loader
    /// the call waited for, in any process, is [`Source::Shared`](crate::Source::Shared).
    ///
    /// ```no_run
    /// # async fn query(id: u32) -> std::io::Result<Option<String>> { Ok(None) }
    /// # async fn run(names: eldest_redis::FleetCache<String>) {
    /// match names.lookup("42").or_try_load_optional_async(query(42)).await {
    ///     Ok(Some(found)) if found.is_stale => println!("probably {}", found.value),
    ///     Ok(Some(found)) => println!("{}", found.value),
    ///     Ok(None) => println!("no such user"),
    ///     Err(error) => println!("{error}"),
    /// }
    /// # }
    /// ```
    #[inline]
    pub fn lookup<'a>(&'a self, key: &'a str) -> Lookup<'a, V> {
        Lookup {
            shared: &self.shared,
            key,
            reload_if: None,
        }
    }
}

impl<'a, V> Lookup<'a, V> {
    /// Makes a value for which `is_stale` returns true a miss, for this caller only. Others keep
    /// getting it until the load replaces it, in every process, and a failed load leaves it.
    ///
    /// `is_stale` may run more than once. It also judges a value that another caller loads meanwhile,
    /// but never the one from this caller's own loader.
    pub fn reload_if<P: FnMut(&V) -> bool>(self, is_stale: P) -> Lookup<'a, V, P> {
        Lookup {
            shared: self.shared,
            key: self.key,
            reload_if: Some(is_stale),
        }
    }
}

impl<V: Clone + Send + Sync + 'static, P: FnMut(&V) -> bool> Lookup<'_, V, P> {
    /// Returns the key's value from memory, or Redis, or else `load`, which fills both.
    ///
    /// # Panics
    ///
    /// It may if `load` loads its own key.
    pub fn or_load_async(self, load: impl Future<Output = V>) -> impl Future<Output = Found<V>> {
        let narrow = |answer: Answer<V, _>| infallible(answer.map(present));
        self.run(false, load, |value| Ok(Some(value)), narrow)
    }

    /// Like [`or_load_async`](Self::or_load_async), for a loader that can fail.
    ///
    /// # Errors
    ///
    /// As for [`try_get_with_async`](FleetCache::try_get_with_async).
    pub fn or_try_load_async<E: Send + Sync + 'static>(
        self,
        load: impl Future<Output = Result<V, E>>,
    ) -> impl Future<Output = Result<Found<V>, Arc<E>>> {
        self.run(
            false,
            load,
            |loaded| loaded.map(Some),
            |answer| answer.map(present),
        )
    }

    /// Like [`or_load_async`](Self::or_load_async), for a key that may have no value.
    ///
    /// `None` is never cached. If the loader was to refresh or reload a value, `None` removes that
    /// value from every process, unless the key has been written meanwhile.
    pub fn or_load_optional_async(
        self,
        load: impl Future<Output = Option<V>>,
    ) -> impl Future<Output = Option<Found<V>>> {
        self.run(true, load, Ok, infallible)
    }

    /// Like [`or_load_optional_async`](Self::or_load_optional_async), for a loader that can fail, as
    /// a database's query can.
    ///
    /// # Errors
    ///
    /// As for [`try_get_with_async`](FleetCache::try_get_with_async).
    pub fn or_try_load_optional_async<E: Send + Sync + 'static>(
        self,
        load: impl Future<Output = Result<Option<V>, E>>,
    ) -> impl Future<Output = Result<Option<Found<V>>, Arc<E>>> {
        self.run(true, load, identity, identity)
    }

    /// `widen` is from what this kind of loader returns, and `narrow` to what this kind of call does.
    /// Wrapping the future instead would add a copy of the loader.
    async fn run<F: Future, E: Send + Sync + 'static, T>(
        mut self,
        is_optional: bool,
        load: F,
        widen: impl FnOnce(F::Output) -> Result<Option<V>, E>,
        narrow: impl FnOnce(Answer<V, E>) -> T,
    ) -> T {
        let (shared, key) = (self.shared, self.key);
        let mut rejects = move |value: &V| (self.reload_if.as_mut()).is_some_and(|it| it(value));
        let miss = match shared.memory.first_look(key, &mut rejects) {
            Ok(found) => return narrow(Ok(Some(found))),
            Err(miss) => miss,
        };
        let load = Box::pin(load);
        let load = async { widen(load.await) };
        narrow(boxed(|| shared.load_one((key, miss), is_optional, rejects, load)).await)
    }
}

impl<V, P> fmt::Debug for Lookup<'_, V, P> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Lookup").field(&self.key).finish()
    }
}
