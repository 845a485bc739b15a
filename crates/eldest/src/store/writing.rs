//! Storing an entry in a locked shard.

use super::{Locked, Place, capacity};
use crate::coordinator::{Slack, When};
use crate::order::{Eviction, Writer};
use crate::removal::{Cause, Notice};
use crate::shard::{Event, Slot};
use crate::time::{Lifetime, Nanos};

/// What user code had to say about an entry before it is stored.
#[derive(Clone, Copy)]
pub(crate) struct Incoming {
    pub(crate) size: u64,
    pub(crate) lifetime: Option<Lifetime>,
}

/// What is left to do after a write, once the lock is released.
#[must_use]
pub(crate) struct Written<K, V> {
    /// The key's previous value.
    pub(crate) previous: Option<Notice<K, V>>,
    /// An entry that was evicted on the spot.
    pub(crate) victim: Option<(K, V)>,
    pub(crate) size: u64,
    pub(crate) now: Nanos,
    writer: Writer,
    slack: Slack,
}

impl<K, V> Written<K, V> {
    /// The request for further victims.
    #[inline]
    pub(crate) fn eviction(&self) -> Eviction {
        Eviction {
            when: Some(When::OverLimit),
            slack: self.slack,
            writer: Some(self.writer),
            now: self.now,
        }
    }
}

impl<K, V> Locked<'_, K, V> {
    #[inline]
    pub(super) fn written(&self, slot: Option<Slot>, size: u64) -> Written<K, V> {
        Written {
            previous: None,
            victim: None,
            size,
            now: self.now,
            writer: Writer {
                shard: self.number,
                slot,
                may_have_victim: true,
                is_crowded: false,
            },
            slack: self.slack,
        }
    }

    /// Stores an entry. `found` is from `find_to_write`, and `copy` is a clone of the value for the
    /// notice of a replacement.
    // Forced: saves 10 to 85 instructions a write.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn write(
        &mut self,
        hash: u32,
        found: Option<Slot>,
        (key, value): (K, V),
        incoming: Incoming,
        copy: Option<V>,
    ) -> Written<K, V> {
        let (store, shard) = (self.store, self.number);
        store.sweeps.note_put(Place { shard, hash });
        let mut written = self.written(found, incoming.size);
        if let Some(slot) = found {
            if !self.is_expired(slot)
                && !self.is_pinned(slot)
                && !self.rejects(incoming.size, &mut written.writer.is_crowded)
            {
                let old = self.overwrite(slot, value, incoming);
                written.previous =
                    Some(Notice::new((key, old), Cause::Replaced).in_favour_of(copy));
                return written;
            }
            if !self.is_expired(slot) {
                // The key must not seem to be absent in between.
                self.shut_out_readers();
            }
            written.previous = Some(self.remove(slot, Cause::Replaced).in_favour_of(copy));
        } else {
            // There is a copy only if there is an entry to replace.
            std::mem::forget(copy);
        }
        if self.rejects(incoming.size, &mut written.writer.is_crowded) {
            self.count(Event::Eviction);
            (written.writer.slot, written.victim) = (None, Some((key, value)));
        } else {
            let (slot, victim) = self.add(hash, (key, value), incoming);
            (written.writer.slot, written.victim) = (Some(slot), victim);
            written.writer.may_have_victim = written.victim.is_some();
        }
        written
    }

    #[inline]
    fn overwrite(&mut self, slot: Slot, value: V, incoming: Incoming) -> V {
        let old = self.replace(slot, value);
        self.resize(slot, incoming.size);
        self.start_lifetime(slot, incoming.lifetime);
        self.touch(slot);
        old
    }

    /// Accounts for a live entry whose value was changed in place, and now has this size.
    pub(crate) fn updated(&mut self, slot: Slot, size: u64) -> Written<K, V> {
        self.count(Event::Update);
        let mut written = self.written(Some(slot), size);
        if !self.is_pinned(slot) && self.rejects(size, &mut written.writer.is_crowded) {
            let notice = self.remove(slot, Cause::Evicted);
            written.victim = Some((notice.key, notice.old));
        } else {
            self.resize(slot, size);
            self.touch(slot);
        }
        written
    }

    #[inline]
    fn resize(&mut self, slot: Slot, size: u64) {
        let old_size = self.size(slot);
        if self.is_pinned(slot) {
            self.store.budget().resize_pin(size, old_size);
        }
        (self.store.coordinator).swap_entry(size, old_size, When::Always);
        self.set_size(slot, size);
    }

    /// Adds an entry, and returns its slot, and another entry if that could be evicted here to make room.
    #[inline]
    fn add(&mut self, hash: u32, entry: (K, V), incoming: Incoming) -> (Slot, Option<(K, V)>) {
        self.guard.order.expect(self, hash);
        let victim = self.evict_for(incoming);
        if self.is_full() {
            self.make_room();
        }
        let slot = self.insert(hash, entry, incoming.size);
        self.start_lifetime(slot, incoming.lifetime);
        // Before the size grows, so that whoever sees an excess can also find a victim.
        let (order, shard, context) = self.parts();
        order.add(shard, context, slot);
        if victim.is_none() {
            self.store.coordinator.add_entry(incoming.size);
        }
        (slot, victim)
    }

    /// Makes the entry that was just added outlast those that came before it.
    pub(crate) fn favour(&mut self, written: &Written<K, V>) {
        if let Some(slot) = written.writer.slot {
            let (order, shard, _) = self.parts();
            order.favour(shard, slot);
        }
    }

    #[cold]
    fn make_room(&mut self) {
        let share = self.store.share_of(self.store.budget().len_when_full());
        let capacity = capacity::grown(self.capacity(), share);
        self.grow(capacity);
    }

    // Forced: stays inline among many callers. docs/architecture.md gives the gain.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn start_lifetime(&mut self, slot: Slot, lifetime: Option<Lifetime>) {
        if let Some(lifetime) = lifetime
            && (self.guard.shard).start_timers(slot, lifetime, self.now)
        {
            self.publish_earliest_deadline();
        }
    }
}
