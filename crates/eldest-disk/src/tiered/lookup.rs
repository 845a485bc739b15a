//! Loading one key, with options.

use std::convert::Infallible;
use std::fmt;
use std::sync::Arc;

use bytes::Bytes;
use eldest::Found;
use eldest::tier::Caller;

use super::handle::TieredCache;
use super::item::Item;
use super::request::{Answer, Loaded, Request, Step, into_bytes};

/// A request for one key's value, to be finished with a loader. See [`TieredCache::lookup`].
#[must_use = "a lookup does nothing until it is given a loader"]
pub struct Lookup<'a, P = fn(&Bytes) -> bool> {
    pub(super) cache: &'a TieredCache,
    pub(super) key: &'a str,
    pub(super) reload_if: Option<P>,
}

impl TieredCache {
    /// Like [`get_with`](Self::get_with), whose loads and rules it shares, but it says where the value
    /// came from and whether it is stale. A value from disk is from [`Source::Cache`](crate::Source).
    /// Nothing happens until the [`Lookup`] is given a loader.
    ///
    /// ```
    /// use eldest_disk::{Source, TieredCache};
    ///
    /// # let temp = tempfile::tempdir()?;
    /// let cache = TieredCache::builder(temp.path(), 1 << 20, 1 << 30).packed().open()?;
    /// assert_eq!(cache.lookup("a").or_load(|| "1".into()).source, Source::Loader);
    /// assert_eq!(cache.lookup("a").or_load(|| "1".into()).source, Source::Cache);
    ///
    /// let found = cache.lookup("a").reload_if(|old| old == "1").or_load(|| "2".into());
    /// assert_eq!(found.value, "2");
    /// # Ok::<(), std::io::Error>(())
    /// ```
    pub fn lookup<'a>(&'a self, key: &'a str) -> Lookup<'a> {
        Lookup {
            cache: self,
            key,
            reload_if: None,
        }
    }
}

impl<'a> Lookup<'a> {
    /// Makes a value for which `is_outdated` returns true a miss, for this caller only, whichever tier
    /// has it. See [`eldest::Lookup::reload_if`].
    pub fn reload_if<P: FnMut(&Bytes) -> bool>(self, is_outdated: P) -> Lookup<'a, P> {
        Lookup {
            cache: self.cache,
            key: self.key,
            reload_if: Some(is_outdated),
        }
    }
}

impl<'a, P: FnMut(&Bytes) -> bool> Lookup<'a, P> {
    /// Returns the key's value from either tier, or else runs `load` and stores its result in both.
    ///
    /// # Panics
    ///
    /// If `load` loads its own key.
    pub fn or_load(self, load: impl FnOnce() -> Bytes) -> Found<Bytes> {
        infallible(self.or_try_load(|| Ok(load())))
    }

    /// Like [`or_load`](Self::or_load), for a loader that can fail.
    ///
    /// # Errors
    ///
    /// As for [`try_get_with`](TieredCache::try_get_with).
    pub fn or_try_load<E: Send + Sync + 'static>(
        self,
        load: impl FnOnce() -> Result<Bytes, E>,
    ) -> Result<Found<Bytes>, Arc<E>> {
        present(self.run(false, || load().map(Some)))
    }

    /// Like [`or_load`](Self::or_load), for a key that may have no value.
    ///
    /// `None` is shared with the optional and bulk callers that waited, but never cached. If the
    /// loader was to refresh or reload a value, `None` removes that value from both tiers.
    pub fn or_load_optional(self, load: impl FnOnce() -> Option<Bytes>) -> Option<Found<Bytes>> {
        infallible(self.run(true, || Ok(load())))
    }

    /// Like [`or_load_optional`](Self::or_load_optional), for a loader that can fail.
    ///
    /// # Errors
    ///
    /// As for [`try_get_with`](TieredCache::try_get_with).
    pub fn or_try_load_optional<E: Send + Sync + 'static>(
        self,
        load: impl FnOnce() -> Result<Option<Bytes>, E>,
    ) -> Result<Option<Found<Bytes>>, Arc<E>> {
        self.run(true, load)
    }

    pub(super) fn without_loading(&mut self) -> Option<Found<Bytes>> {
        (self.cache.tiers).without_loading(self.key, self.reload_if.as_mut())
    }

    pub(super) fn into_request<E: Send + Sync + 'static>(
        self,
        is_optional: bool,
    ) -> Request<'a, impl FnMut(&Item) -> bool + use<P, E>, E> {
        let of_item = |mut rejects: P| move |item: &Item| rejects(item.value.as_bytes());
        let reload_if = self.reload_if.map(of_item);
        Request::new(&self.cache.tiers, self.key.into(), is_optional, reload_if)
    }

    fn run<E: Send + Sync + 'static>(
        mut self,
        is_optional: bool,
        load: impl FnOnce() -> Loaded<Bytes, E>,
    ) -> Answer<Bytes, E> {
        if let Some(found) = self.without_loading() {
            return Ok(Some(found));
        }
        let (tiers, key, caller) = (&self.cache.tiers, self.key, Caller::new());
        let mut request = self.into_request(is_optional);
        let mut step = request.begin(&caller);
        let loading = loop {
            step = match step {
                Step::Done(answer) => return into_bytes(answer),
                Step::Read(lead) => {
                    let promoted = tiers.promote(&request.key, lead.is_none());
                    request.after_read(lead, promoted, &caller)
                }
                Step::Wait(wait) => {
                    (request.after_wait(wait.block())).unwrap_or_else(|| request.begin(&caller))
                }
                Step::Run(loading) => break loading,
            };
        };
        let item = |bytes| tiers.loaded(key, bytes, loading.last_removal);
        let loaded = caller.run(&tiers.memory, || Ok(load()?.map(item)));
        let (answer, token) = request.end(loading, loaded);
        tiers.disk.write_fills(token);
        into_bytes(answer)
    }
}

impl<P> fmt::Debug for Lookup<'_, P> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Lookup").field(&self.key).finish()
    }
}

/// For a request that is not optional.
pub(super) fn present<E>(answer: Answer<Bytes, E>) -> Result<Found<Bytes>, Arc<E>> {
    answer.map(|found| found.expect("only an optional request is answered with nothing"))
}

pub(super) fn infallible<T>(result: Result<T, Arc<Infallible>>) -> T {
    result.unwrap_or_else(|never| match *never {})
}
