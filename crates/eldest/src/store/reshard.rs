//! Changing how many shards are in use.
//!
//! Frecency judges an entry among those of its shard, and judges badly among few. With sizes, or
//! after a `resize`, a cache can hold far fewer entries than its shards were made for. So a full
//! cache merges shards that are too short, and splits them again when they have grown. Either moves
//! at most a few times `min_shard_len` entries for each shard, and the length must then change
//! severalfold before it happens again.

use super::{Locked, Store, capacity, share_time};
use crate::order::{AnyOrder, Frecency};
use crate::shard::{NewEntry, Pin, shard_of};
use crate::sync::Ordering::Relaxed;
use crate::tags::TagHash;
use crate::time::{Lifetime, Nanos, UNREAD};

/// An entry on its way to another shard.
struct Moving<K, V> {
    entry: NewEntry<K, V>,
    /// Its place in a queue, among the entries of all shards.
    age: u32,
    lifetime: Lifetime,
    /// What is left of its pause after a failed refresh.
    pause: Nanos,
    tags: Vec<TagHash>,
    pin: Option<Pin>,
}

impl<K, V> Store<K, V> {
    /// For a cache that has had to evict.
    #[inline]
    pub(crate) fn merge_short_shards(&self) {
        if self.coordinator.min_shard_len != 0 {
            self.reshard_if(|bits, len, min_len| bits > 0 && len >> bits < min_len);
        }
    }

    #[cold]
    pub(crate) fn split_long_shards(&self) {
        let most = self.shard_count().ilog2();
        self.reshard_if(|bits, len, min_len| {
            min_len > 0 && bits < most && len >> bits >= 16 * min_len
        });
    }

    /// `is_needed` is given the shard bits, the cache's length, and `min_shard_len`.
    fn reshard_if(&self, is_needed: impl Fn(u32, u64, u64) -> bool) {
        let min_len = u64::from(self.coordinator.min_shard_len);
        let is_needed = || is_needed(self.shard_bits(), self.budget().len(), min_len);
        if !is_needed() {
            return;
        }
        let mut shards = self.close_all(UNREAD);
        if is_needed() {
            let count = (self.budget().len() / (4 * min_len)).clamp(1, shards.len() as u64);
            self.reshard(&mut shards, count.ilog2());
        }
    }

    #[cold]
    fn reshard(&self, shards: &mut [Locked<'_, K, V>], bits: u32) {
        share_time(shards);
        let (mut entries, mut loads) = (Vec::new(), Vec::new());
        let pins_made = shards
            .iter()
            .map(|shard| shard.pins_made())
            .fold(0, u64::max);
        for shard in shards.iter_mut() {
            shard.empty_into(bits, &mut entries);
            shard.continue_pin_ids(pins_made);
            loads.extend(shard.take_in_flight());
        }
        self.shard_bits.store(bits as usize, Relaxed);

        // Stable, because a shard's neighbours can share an age.
        entries.sort_by_key(|moving| std::cmp::Reverse(moving.age));
        let share = self.share(entries.len() as u64, bits);
        for moving in entries {
            let shard = &mut shards[shard_of(moving.entry.hash, bits)];
            if shard.is_full() {
                let capacity = capacity::grown(shard.capacity(), share);
                shard.grow(capacity);
            }
            shard.move_in(moving);
        }
        for load in loads {
            shards[shard_of(load.hash, bits)].in_flight().insert(load);
        }
    }
}

impl<K, V> Locked<'_, K, V> {
    /// Takes every entry out, and makes this one of `2^bits` shards. The budget is not told.
    fn empty_into(&mut self, bits: u32, entries: &mut Vec<Moving<K, V>>) {
        let (order, shard, coordinator) = self.parts();
        let slots = Vec::from_iter(order.queued(shard).chain(shard.pinned_slots()));
        let order = frecency(order);
        order.reset(shard, coordinator);
        for slot in slots {
            let hash = shard.hash(slot);
            entries.push(Moving {
                age: order.age(shard, slot),
                lifetime: shard
                    .timers()
                    .map_or(Lifetime::FOREVER, |timers| timers.remaining(slot)),
                pause: shard.pause_left(slot),
                tags: shard.tags(slot),
                pin: (shard.is_pinned(slot))
                    .then(|| shard.pins().take(hash, slot))
                    .flatten(),
                entry: NewEntry {
                    hash,
                    size: shard.size(slot),
                    mark: shard.unpublished_mark(slot),
                    item: shard.take(slot),
                },
            });
        }
        shard.reset(bits);
    }

    fn move_in(&mut self, moving: Moving<K, V>) {
        let (order, shard, _) = self.parts();
        let slot = shard.insert(moving.entry);
        match moving.pin {
            Some(pin) => shard.pins().insert(pin, slot),
            None => frecency(order).enqueue_marked(shard, slot),
        }
        self.set_lifetime(slot, moving.lifetime);
        if moving.pause > 0 {
            self.postpone_refresh(slot, moving.pause);
        }
        self.set_tags(slot, &moving.tags);
    }
}

fn frecency(order: &mut AnyOrder) -> &mut Frecency {
    match order {
        AnyOrder::Frecency(frecency) => frecency,
        AnyOrder::Lru(_) => unreachable!("LRU's shards act as one, and have no least length"),
    }
}
