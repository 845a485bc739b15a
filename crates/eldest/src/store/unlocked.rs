//! Lookups that take no lock, and holding them up.

use equivalent::Equivalent;

use super::{Locked, Place, Store};
use crate::shard::{Event, Seen};
use crate::time::Nanos;

/// Which results an unlocked lookup counts.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Counting {
    Nothing,
    /// For a caller that goes on to take the lock if it misses.
    Hits,
    HitsAndMisses,
}

impl<K, V> Store<K, V> {
    #[inline]
    pub(crate) fn has_gallery(&self) -> bool {
        self.gallery.is_some()
    }

    /// `None` if this takes the lock. It is no later than `horizon`.
    // Forced: saves 25 instructions an unlocked hit.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn find_unlocked<Q, R>(
        &self,
        (place, key): (Place, &Q),
        horizon: Nanos,
        counting: Counting,
        read: impl FnOnce(&V) -> R,
    ) -> Option<Seen<R>>
    where
        K: Sync,
        V: Sync,
        Q: Equivalent<K> + ?Sized,
    {
        self.refuse_reentry();
        let sight = self.gallery.as_ref()?.visit(place.shard)?;
        Some(match sight.find(place.hash, key, horizon)? {
            Seen::Present(value) => {
                if counting != Counting::Nothing {
                    sight.count(Event::Hit);
                }
                Seen::Present(read(value))
            }
            Seen::Absent => {
                if counting == Counting::HitsAndMisses {
                    // The holder may be storing this very key, and waiting costs less than a miss.
                    if self.shards[place.shard].is_locked() {
                        return None;
                    }
                    sight.count(Event::Miss);
                }
                Seen::Absent
            }
        })
    }

    /// Like `lock_all`, and no unlocked lookup runs until the locks are released.
    pub(crate) fn stop_all(&self, now: Nanos) -> Vec<Locked<'_, K, V>> {
        let mut shards = self.lock_all(now);
        if let Some(gallery) = &self.gallery {
            shards.iter_mut().for_each(|shard| shard.bar_readers());
            gallery.wait_for_visits();
        }
        shards
    }

    /// How often something has happened. `shards` are from `stop_all`.
    pub(crate) fn counted(&self, shards: &[Locked<'_, K, V>], event: Event) -> u64 {
        let unlocked = self.gallery.iter().map(|gallery| gallery.counted(event));
        let locked = shards.iter().map(|shard| shard.counted(event));
        locked.chain(unlocked).sum()
    }
}
