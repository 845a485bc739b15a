//! Storing an entry in a locked shard. Every put, load and `create` comes through `Locked::write`.

use super::{Locked, Store, capacity};
use crate::coordinator::When;
use crate::order::{AnyOrder, Eviction, Need, Order, uncount, with_order};
use crate::removal::{Cause, Removed};
use crate::shard::{Event, KeyHash, NewEntry, Shard, Slot};
use crate::tags::TagHash;
use crate::time::{Lifetime, Nanos};

/// What user code had to say about an entry before it is stored.
pub(crate) struct Incoming {
    pub(crate) size: u64,
    pub(crate) time_to_live: Nanos,
    /// Apart, since most caches ask for none.
    pub(crate) annotations: Option<Box<Annotations>>,
}

pub(crate) struct Annotations {
    pub(crate) refresh_after: Nanos,
    /// `None` if they were refused. The entry then has no time to live at all.
    pub(crate) tags: Option<Vec<TagHash>>,
}

/// What is left to do after a write, once the lock is released.
#[must_use]
pub(crate) struct Written<K, V> {
    /// The key's previous value.
    pub(crate) previous: Option<Removed<K, V>>,
    /// An entry that was evicted on the spot.
    pub(crate) victim: Option<(K, V)>,
    pub(crate) to_free: ToFree,
    /// Whether the shard grew, which may call for more shards.
    pub(crate) has_grown: bool,
    /// The request for further victims.
    pub(crate) eviction: Eviction,
}

/// How much of an excess a call is to evict for. Any more is another call's.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum ToFree {
    Nothing,
    /// At least one entry, and at least this much.
    Size(u64),
    All,
}

impl ToFree {
    /// What is left after an eviction.
    #[inline]
    pub(crate) fn less(self, freed: u64) -> Self {
        match self {
            Self::Size(size) if size > freed => Self::Size(size - freed),
            Self::All => Self::All,
            _ => Self::Nothing,
        }
    }
}

impl<K, V> Locked<'_, K, V> {
    #[inline]
    pub(super) fn begin_write(
        &self,
        need: Need,
        (hash, slot): (KeyHash, Slot),
        to_free: ToFree,
    ) -> Written<K, V> {
        let (when, now) = (When::OverLimit, self.now);
        Written {
            previous: None,
            victim: None,
            to_free,
            has_grown: false,
            eviction: Eviction {
                when,
                need,
                hash,
                slot,
                now,
            },
        }
    }

    /// Stores an entry. `found` is from `find_to_write`, and `copy` is a clone of the value for the
    /// listener, if it replaces one.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn write(
        &mut self,
        hash: KeyHash,
        found: Option<Slot>,
        (key, value): (K, V),
        incoming: Incoming,
        copy: Option<V>,
    ) -> Written<K, V> {
        self.store.trims.note_put(hash);
        let mut written = self.begin_write(
            Need::Room,
            (hash, found.unwrap_or(0)),
            ToFree::Size(incoming.size),
        );
        if let Some(slot) = found {
            if !self.is_expired(slot)
                && !self.is_pinned(slot)
                && !self.check_rejection(incoming.size, &mut written)
            {
                let old = self.overwrite(slot, value, incoming);
                written.previous =
                    Some(Removed::new((key, old), Cause::Replaced).replaced_by(copy));
                return written;
            }
            written.previous = Some(self.remove_to_replace(slot).replaced_by(copy));
        } else {
            // It is `None`, with no entry to replace. This spares the check that would drop it.
            std::mem::forget(copy);
        }
        if self.check_rejection(incoming.size, &mut written) {
            self.count(Event::Eviction);
            (written.eviction.need, written.victim) = (Need::Trim, Some((key, value)));
        } else {
            self.add(hash, (key, value), incoming, &mut written);
        }
        written
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn add(
        &mut self,
        hash: KeyHash,
        item: (K, V),
        incoming: Incoming,
        written: &mut Written<K, V>,
    ) {
        let (store, size) = (self.store, incoming.size);
        let is_timed = !store.is_plain();
        let is_born_expired = || incoming.time_to_live.min(store.lifetime.idle) == 0;
        // Expired entries go before any live one, and finding those is the trim's work. The room is
        // read second, so that it includes what another thread has just freed by expiry.
        let may_expire = is_timed && (store.shard_due(self.now).is_some() || is_born_expired());
        let may_evict = !may_expire && !store.budget().has_room_for(size);
        let entry = NewEntry {
            item,
            hash,
            size,
            mark: 0,
        };
        let (order, shard, _) = self.parts();
        let slot = match order {
            AnyOrder::Lru(lru) => store.insert(lru, shard, entry, may_evict, written),
            AnyOrder::Frecency(frecency) => {
                store.insert(&mut **frecency, shard, entry, may_evict, written)
            }
        };
        written.eviction.slot = slot;
        self.restart(slot, incoming, !is_timed);
        // Last, so that whoever sees an excess can also find a victim.
        if written.victim.is_none() {
            store.coordinator.add_entry(size);
        }
    }

    #[inline]
    fn overwrite(&mut self, slot: Slot, value: V, incoming: Incoming) -> V {
        let old = std::mem::replace(self.value_mut(slot), value);
        self.change_size(slot, incoming.size);
        self.restart(slot, incoming, self.store.is_plain());
        self.touch(slot);
        old
    }

    /// Takes out a value that has expired, is pinned, or gives way to one that cannot stay.
    #[cold]
    fn remove_to_replace(&mut self, slot: Slot) -> Removed<K, V> {
        if !self.is_expired(slot) {
            // The key must not seem to be absent in between.
            self.close_to_readers();
        }
        self.remove(slot, Cause::Replaced)
    }

    /// Accounts for a live entry whose value was changed in place, and now has this size and these tags.
    /// If its tags were refused, it is evicted.
    pub(crate) fn updated(
        &mut self,
        slot: Slot,
        size: u64,
        tags: Option<&[TagHash]>,
    ) -> Written<K, V> {
        self.count(Event::Update);
        self.set_tags(slot, tags.unwrap_or_default());
        let is_pinned = self.is_pinned(slot);
        // A pin that passes the limit sends off every other entry, even those of size 0.
        let to_free = if is_pinned {
            ToFree::All
        } else {
            ToFree::Size(size)
        };
        let mut written = self.begin_write(Need::Room, (self.hash(slot), slot), to_free);
        if tags.is_none() || !is_pinned && self.check_rejection(size, &mut written) {
            let removed = self.remove(slot, Cause::Evicted);
            written.victim = Some((removed.key, removed.old));
        } else {
            self.change_size(slot, size);
            self.touch(slot);
        }
        written
    }

    #[inline]
    fn change_size(&mut self, slot: Slot, size: u64) {
        let old_size = self.size(slot);
        if size != old_size {
            if self.is_pinned(slot) {
                self.store.budget().resize_pin(size, old_size);
            }
            (self.store.coordinator).swap_entry(size, old_size, When::Always);
            self.set_size(slot, size);
        }
    }

    /// Gives the entry that was just added its saved lifetime, and makes it outlast those before it.
    pub(crate) fn restore(&mut self, written: &Written<K, V>, lifetime: Lifetime) {
        let slot = written.eviction.slot;
        if written.eviction.is_for_room() {
            self.set_lifetime(slot, lifetime);
            let (order, shard, _) = self.parts();
            with_order!(order, order => order.promote(shard, slot));
        }
    }

    /// Gives a slot the timers and tags of its new value.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn restart(&mut self, slot: Slot, incoming: Incoming, is_plain: bool) {
        if is_plain {
            // It has no annotations. This spares the check that would drop them.
            std::mem::forget(incoming);
        } else {
            self.restart_timers_and_tags(slot, incoming.time_to_live, incoming.annotations);
        }
    }

    #[inline(never)]
    fn restart_timers_and_tags(
        &mut self,
        slot: Slot,
        live: Nanos,
        annotations: Option<Box<Annotations>>,
    ) {
        let mut lifetime = Lifetime {
            live,
            ..self.store.lifetime
        };
        if let Some(annotations) = annotations {
            lifetime.refresh = self.annotate(slot, annotations);
        }
        self.set_lifetime(slot, lifetime);
    }

    /// Sets the tags, and returns the refresh time.
    #[cold]
    #[expect(clippy::boxed_local, reason = "its callers are spared the freeing")]
    fn annotate(&mut self, slot: Slot, annotations: Box<Annotations>) -> Nanos {
        self.set_tags(slot, annotations.tags.as_deref().unwrap_or_default());
        annotations.refresh_after
    }

    /// Gives a live entry another time to live, from now, and leaves its other timers alone.
    pub(crate) fn set_time_to_live(&mut self, slot: Slot, live: Nanos) {
        // Its mark may promise a later deadline to lookups without the lock.
        self.unpublish(slot);
        if (self.guard.shard).restart_live_timer(slot, live, self.now) {
            self.update_deadline_bound();
        }
    }

    /// Stops any timers that the slot has, and starts these.
    #[inline]
    pub(super) fn set_lifetime(&mut self, slot: Slot, lifetime: Lifetime) {
        self.cancel_timers(slot);
        if lifetime != Lifetime::FOREVER
            && (self.guard.shard).start_timers(slot, lifetime, self.now)
        {
            self.update_deadline_bound();
        }
    }
}

impl<K, V> Store<K, V> {
    /// The core of every write of a new key. If the cache is full and this shard has the victim, the
    /// entry takes its slot and its place in the budget. Otherwise it takes a free slot, and if no
    /// other shard has given up a victim either, the caller must count it.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn insert(
        &self,
        order: &mut impl Order,
        shard: &mut Shard<K, V>,
        mut entry: NewEntry<K, V>,
        may_evict: bool,
        written: &mut Written<K, V>,
    ) -> Slot {
        let (coordinator, size) = (&self.coordinator, entry.size);
        let mark = order.admit(shard, coordinator, entry.hash, size);
        entry.mark = mark;
        let slot = if may_evict
            && let Some(slot) = order.local_victim(shard, coordinator, mark)
            && let freed = shard.size(slot)
            // Swapping like for like, the usual eviction, leaves the shared total alone.
            && (size == freed || uncount(shard, coordinator, slot, When::NoRoomFor(size)))
        {
            order.evict(shard, slot);
            shard.count(Event::Eviction);
            written.to_free = ToFree::Size(size).less(freed);
            written.victim = Some(shard.reuse(slot, entry));
            slot
        } else {
            if shard.is_full() {
                self.grow(shard);
                written.has_grown = true;
            }
            if may_evict
                && self.policy.evicts_oldest(coordinator)
                && let Some((victim, freed)) = self.try_evict_elsewhere(size, entry.hash)
            {
                (written.victim, written.to_free) = (Some(victim), ToFree::Size(size).less(freed));
            }
            if written.eviction.need == Need::Room {
                written.eviction.need = Need::RoomElsewhere;
            }
            shard.insert(entry)
        };
        order.enqueue(shard, coordinator, slot, mark);
        slot
    }

    #[cold]
    fn grow(&self, shard: &mut Shard<K, V>) {
        let share = self.share(self.budget().len_when_full(), shard.bits());
        shard.grow(capacity::grown(shard.capacity(), share));
    }
}
