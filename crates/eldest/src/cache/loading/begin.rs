//! The start of a load: recording it as in flight, or joining another's, under the probe's lock.

use std::borrow::Borrow;
use std::hash::{BuildHasher, Hash};
use std::sync::Arc;

use equivalent::Equivalent;

use super::end::{LoadGuard, LoadToken};
use super::waiters::{Ending, Outcome, Wait};
use crate::context::{Activity, LoadId};
use crate::shard::{InFlight, InFlightId, KeyHash, Purpose};
use crate::store::Locked;
use crate::sync::Ordering::Relaxed;
use crate::telemetry::LoadSpan;
use crate::time::{NEVER, Nanos, UNREAD, system_now};
use crate::{LruCache, context};

/// After this many waits that gave it nothing, a caller overtakes the next load instead of joining
/// it. Otherwise a stream of callers that each begin a load and give up could keep it waiting for ever.
const MAX_WAITS: u32 = 32;

/// A key as its caller has it.
pub(super) trait KeyRef<K> {
    type Form: Hash + Equivalent<K> + ?Sized;

    fn form(&self) -> &Self::Form;
    fn to_key(&self) -> K;
    fn into_key(self) -> K;
}

pub(super) struct Owned<K>(pub(super) K);

impl<K: Hash + Eq + Clone> KeyRef<K> for Owned<K> {
    type Form = K;

    #[inline]
    fn form(&self) -> &K {
        &self.0
    }

    #[inline]
    fn to_key(&self) -> K {
        self.0.clone()
    }

    #[inline]
    fn into_key(self) -> K {
        self.0
    }
}

impl<K, Q> KeyRef<K> for &Q
where
    K: Borrow<Q>,
    Q: Hash + Eq + ToOwned + ?Sized,
    Q::Owned: Into<K>,
{
    type Form = Q;

    #[inline]
    fn form(&self) -> &Q {
        self
    }

    #[inline]
    fn to_key(&self) -> K {
        Q::to_owned(self).into()
    }

    #[inline]
    fn into_key(self) -> K {
        self.to_key()
    }
}

/// What a caller that has a loader does about a miss.
pub(super) enum Load<'a, K, V, S> {
    Run(LoadGuard<'a, K, V, S>),
    Wait(Wait),
}

impl<K, V, S> LruCache<K, V, S>
where
    K: Hash + Eq + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher,
{
    /// For a caller that has waited so many times before.
    #[inline]
    pub(super) fn begin_load<'a>(
        &'a self,
        mut shard: Locked<'a, K, V>,
        (hash, key): (KeyHash, &impl KeyRef<K>),
        (purpose, waits): (Purpose, u32),
        new_id: impl FnOnce() -> InFlightId,
    ) -> Load<'a, K, V, S> {
        let now = self.time_for_max_wait(&shard);
        if let Some(other) = shard.in_flight().load_of(hash, key.form(), now) {
            if context::is_directly_inside(other.id.load) {
                drop(shard);
                panic!(
                    "a loader asked the cache to load its own key, which would wait for itself for ever"
                );
            }
            if other.purpose != Purpose::HandedOff
                && waits < MAX_WAITS
                && !context::is_listening_inside_a_load()
            {
                return Load::Wait(Wait::on(other, now));
            }
            other.is_overtaken = true;
        }
        let id = new_id();
        let token = LoadToken { hash, id, purpose };
        self.record_load_at(now, &mut shard, key.to_key(), token);
        Load::Run(LoadGuard::new(self, token))
    }

    /// What a waiter makes of another caller's outcome. `None` means that it should try again.
    pub(super) fn share<E: Send + Sync + 'static>(
        &self,
        outcome: Outcome,
        is_optional: bool,
    ) -> Option<Result<Option<V>, Arc<E>>> {
        let result = match outcome.0 {
            Ending::Loaded(value) => Ok(Some(V::clone(value.downcast_ref()?))),
            Ending::Failed(error) => Err(error.downcast().ok()?),
            Ending::Absent if is_optional => Ok(None),
            Ending::Absent | Ending::Abandoned => return None,
        };
        Some(result)
    }

    pub(super) fn count_shared_load(&self) {
        self.shared.shared_loads.fetch_add(1, Relaxed);
    }
}

impl<K, V, S> LruCache<K, V, S> {
    /// The exact time, if the cache has a `max_wait`. A user's clock was read before the lock.
    #[inline]
    fn time_for_max_wait(&self, shard: &Locked<'_, K, V>) -> Nanos {
        match (self.hooks().max_wait, &self.hooks().clock) {
            (NEVER, _) => UNREAD,
            (_, Some(_)) => shard.now(),
            (_, None) => system_now(),
        }
    }

    /// Records a load as in flight. Its owner must end it.
    pub(in crate::cache) fn record_load(
        &self,
        shard: &mut Locked<'_, K, V>,
        key: K,
        token: LoadToken,
    ) {
        self.record_load_at(shard.time(), shard, key, token);
    }

    #[inline]
    fn record_load_at(&self, now: Nanos, shard: &mut Locked<'_, K, V>, key: K, token: LoadToken) {
        let hooks = self.hooks();
        shard.in_flight().insert(InFlight {
            hash: token.hash,
            key,
            id: token.id,
            purpose: token.purpose,
            is_overtaken: false,
            overdue_at: now.saturating_add(hooks.max_wait),
            tag_removal: (hooks.tagging.as_ref()).map_or(0, |tagging| tagging.latest_removal()),
            waiters: None,
        });
    }

    #[inline]
    pub(super) fn begin_load_span(&self) -> LoadSpan {
        LoadSpan::begin(self.hooks().named.as_ref())
    }

    /// Runs a blocking loader.
    #[inline]
    pub(super) fn run_loader<R>(&self, load: LoadId, loader: impl FnOnce() -> R) -> R {
        Activity::Loading(load).run(|| self.begin_load_span().in_scope(loader))
    }
}
