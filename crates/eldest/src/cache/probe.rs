//! Asking for a key, as `get`, `read` and every kind of load do: without the lock if that can tell,
//! and otherwise through `probe`.

use std::hash::{BuildHasher, Hash};

use equivalent::Equivalent;

use super::{LruCache, Refresh};
use crate::panics::Panics;
use crate::removal::Removed;
use crate::shard::{Event, MarkTime, Purpose, Slot};
use crate::store::{Counting, Locked, Route};
use crate::time::{CoarseTime, Nanos, UNREAD};

/// What a probe found: the value, or what the caller did about having none.
pub(super) enum Probe<R, M> {
    Hit(R),
    /// A hit on a value that is past its refresh time, for a caller with a loader.
    Stale(R),
    Miss(M),
}

impl<R> Probe<R, ()> {
    #[inline]
    pub(super) fn into_option(self) -> Option<R> {
        match self {
            Self::Hit(value) | Self::Stale(value) => Some(value),
            Self::Miss(()) => None,
        }
    }
}

#[derive(Clone, Copy)]
pub(super) struct ProbeOptions {
    /// Whether the caller has a loader, for a miss or a refresh.
    pub(super) loads: bool,
    /// A call counts as a hit or a miss on its first probe only.
    pub(super) counts: bool,
    /// Whether the key's value, if it has one, is no use to this caller.
    pub(super) reloads: bool,
    /// False if no entry of the cache can have a lifetime.
    pub(super) is_timed: bool,
}

impl ProbeOptions {
    pub(super) const GET: Self = Self {
        loads: false,
        counts: true,
        reloads: false,
        is_timed: true,
    };

    pub(super) const LOAD: Self = Self {
        loads: true,
        ..Self::GET
    };
}

/// Work that a probe came upon, for after the unlock.
pub(super) enum Due<K, V, S> {
    Refresh(Refresh<K, V, S>),
    Expired(Removed<K, V>),
}

impl<K, V, S> LruCache<K, V, S>
where
    K: Hash + Eq + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher,
{
    /// What `read` makes of the key's value, if that can be told without the lock. Otherwise the time
    /// at which to try with it.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn probe_lock_free<Q: Equivalent<K> + ?Sized, R>(
        &self,
        (route, key): (Route, &Q),
        is_timed: bool,
        counting: Counting,
        read: impl FnOnce(&V) -> R,
    ) -> Result<Option<R>, CoarseTime> {
        let time = is_timed.then(|| self.read_coarse_time());
        self.probe_lock_free_at((route, key), time, counting, read)
    }

    /// `time` is for a timed cache.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn probe_lock_free_at<Q: Equivalent<K> + ?Sized, R>(
        &self,
        (route, key): (Route, &Q),
        time: Option<CoarseTime>,
        counting: Counting,
        read: impl FnOnce(&V) -> R,
    ) -> Result<Option<R>, CoarseTime> {
        let mut latest = MarkTime::after(UNREAD);
        if let Some(time) = time {
            // The locked way also does a call's share of removing them.
            if self.has_expired_entries(time.earliest) {
                return Err(time);
            }
            let clock = self.hooks().clock.as_ref();
            latest =
                MarkTime::after(clock.map_or(time.latest, |clock| clock.latest().max(time.latest)));
        }
        (self
            .store()
            .find_lock_free((route, key), latest, counting, read))
        .ok_or(time.unwrap_or(CoarseTime::UNREAD))
    }

    /// A hit, if the key's value is fresh. Anything else changes nothing. `time` is for a timed cache.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn probe_for_fresh<Q: Hash + Equivalent<K> + ?Sized, R>(
        &self,
        key: &Q,
        time: Option<CoarseTime>,
        read: impl FnOnce(&V) -> R + Copy,
    ) -> Option<R> {
        let route = self.route(key);
        let time = match self.probe_lock_free_at((route, key), time, Counting::Hits, read) {
            Ok(found) => return found,
            Err(time) => time,
        };
        let mut shard = self.store().enter_by(route, time.earliest);
        let found = shard.find(route.hash, key);
        let slot =
            found.filter(|&slot| shard.timers().is_none() || shard.refine_time(slot, time))?;
        shard.restart_idle_timer(slot);
        let value = hit(&mut shard, slot, ProbeOptions::GET, read);
        drop(shard);
        if self.has_expired_entries(time.earliest) {
            return Some(self.finish_probe(value, None, time.earliest));
        }
        Some(value)
    }

    /// Looks the key up under its lock, and then does what has come due. `on_miss` gets the lock.
    #[inline]
    pub(super) fn probe<'a, Q: Equivalent<K> + ?Sized, R, M>(
        &'a self,
        key: (Route, &Q),
        time: CoarseTime,
        options: ProbeOptions,
        read: impl FnOnce(&V) -> R,
        on_miss: impl FnOnce(Locked<'a, K, V>, Purpose) -> M,
    ) -> Probe<R, M> {
        let mut due = None;
        let probe = self.probe_shard(key, time, options, &mut due, read, on_miss);
        // A load that has begun must end before any callback runs.
        let is_loading = options.loads && matches!(probe, Probe::Miss(_));
        if due.is_some()
            || options.is_timed && !is_loading && self.has_expired_entries(time.earliest)
        {
            return self.finish_probe(probe, due, time.earliest);
        }
        probe
    }

    /// The part of `probe` that holds the lock. `due` is the caller's, so that a panic drops it unlocked.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn probe_shard<'a, Q: Equivalent<K> + ?Sized, R, M>(
        &'a self,
        (route, key): (Route, &Q),
        time: CoarseTime,
        options: ProbeOptions,
        due: &mut Option<Due<K, V, S>>,
        read: impl FnOnce(&V) -> R,
        on_miss: impl FnOnce(Locked<'a, K, V>, Purpose) -> M,
    ) -> Probe<R, M> {
        let (hash, mut shard) = (route.hash, self.store().enter_by(route, time.earliest));
        let found = shard.find(hash, key).filter(|_| !options.reloads);
        match found {
            Some(slot) if shard.timers().is_none() => {
                return Probe::Hit(hit(&mut shard, slot, options, read));
            }
            Some(slot) => {
                // A plain cache gets here only in a race, so its code leaves the shortcut out.
                let is_fresh = shard.refine_time(slot, time) && options.is_timed;
                if is_fresh || !shard.is_expired(slot) {
                    shard.restart_idle_timer(slot);
                    if is_fresh || !self.is_callers_refresh(&mut shard, slot, options, due) {
                        let value = hit(&mut shard, slot, options, read);
                        return match options.loads && !is_fresh {
                            true => Probe::Stale(value),
                            false => Probe::Hit(value),
                        };
                    }
                    hit(&mut shard, slot, options, |_| ());
                    return Probe::Miss(on_miss(shard, Purpose::Refresh));
                }
                // A load will replace it.
                if !options.loads {
                    *due = self.take_found(&mut shard, slot).map(Due::Expired);
                }
            }
            None => shard.note_miss(hash),
        }
        if options.counts {
            shard.count(Event::Miss);
        }
        shard.open_to_readers();
        Probe::Miss(on_miss(shard, Purpose::Load))
    }

    /// Whether the caller is to refresh a stale entry. Otherwise it is counted as being served one,
    /// and if a refresher is to, that begins here.
    #[cold]
    fn is_callers_refresh(
        &self,
        shard: &mut Locked<'_, K, V>,
        slot: Slot,
        options: ProbeOptions,
        due: &mut Option<Due<K, V, S>>,
    ) -> bool {
        *due = self.begin_refresh(shard, slot).map(Due::Refresh);
        let is_callers =
            options.loads && self.hooks().refresher.is_none() && shard.needs_refresh(slot);
        if !is_callers {
            shard.count_if_stale(slot);
        }
        is_callers
    }

    #[cold]
    fn finish_probe<T>(&self, result: T, due: Option<Due<K, V, S>>, now: Nanos) -> T {
        let mut panics = Panics::default();
        if let Some(due) = due {
            self.run_due(due, &mut panics);
        }
        self.expire_some(now, &mut panics);
        panics.finish(result)
    }

    pub(super) fn run_due(&self, due: Due<K, V, S>, panics: &mut Panics) {
        match due {
            Due::Refresh(refresh) => self.hand_off(refresh, panics),
            Due::Expired(removed) => self.notify(removed, panics),
        }
    }
}

/// Reads a live entry, and counts and records the hit.
#[cfg_attr(not(debug_assertions), inline(always))]
fn hit<K, V, R>(
    shard: &mut Locked<'_, K, V>,
    slot: Slot,
    options: ProbeOptions,
    read: impl FnOnce(&V) -> R,
) -> R {
    let value = read(shard.value(slot));
    if options.counts {
        shard.count(Event::Hit);
    }
    shard.record_hit(slot);
    value
}
