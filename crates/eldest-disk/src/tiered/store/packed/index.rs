//! Where each key's record is, by the key's hash, in at most 40 bytes an entry.
//!
//! The low bits of a hash choose a shard, which has a lock. The next ones choose one of the shard's
//! tables, by extendible hashing: a table that reaches [`SPLIT_LEN`] entries becomes two. So no
//! step moves more than one small table, however large the index is. The high bits give the place
//! in the table, which is probed linearly and kept from 60% to 83% full.

use std::mem::take;

use parking_lot::Mutex;

use super::format::{OFFSET_BITS, Slot};

const SHARD_BITS: u32 = 6;
/// Moving this many takes some tens of microseconds.
const SPLIT_LEN: usize = 4096;
/// Where the bits that choose a table would run into those that give the place in it.
const MAX_DEPTH: u32 = 32 - SHARD_BITS;
const MIN_CAPACITY: usize = 8;

/// A record's place. Packed, so that it takes 24 bytes with its fingerprint.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[repr(C, packed)]
pub(super) struct Location {
    hash: u64,
    len_and_offset: u64,
    pub(super) segment: u32,
    /// Among the records of its run.
    pub(super) number: u16,
    /// The segment's lap in which it was last hit, or 0.
    pub(super) hit_lap: u8,
}

impl Location {
    pub(super) fn new(segment: u32, slot: Slot, number: u16) -> Self {
        Self {
            hash: slot.hash,
            len_and_offset: slot.len << OFFSET_BITS | slot.offset,
            segment,
            number,
            hit_lap: 0,
        }
    }

    pub(super) fn slot(&self) -> Slot {
        Slot {
            hash: self.hash,
            offset: self.len_and_offset & ((1 << OFFSET_BITS) - 1),
            len: self.len_and_offset >> OFFSET_BITS,
        }
    }

    pub(super) fn is_at(&self, segment: u32, slot: Slot) -> bool {
        self.segment == segment && self.slot() == slot
    }
}

pub(super) struct Index {
    shards: Box<[Mutex<Shard>]>,
}

/// Gathers locations by shard, so that each table is then built once, in the processor's cache.
pub(super) struct Loader([Vec<Location>; 1 << SHARD_BITS]);

impl Loader {
    pub(super) fn new() -> Self {
        Self(std::array::from_fn(|_| Vec::new()))
    }

    pub(super) fn push(&mut self, location: Location) {
        self.0[shard_of(location.hash)].push(location);
    }
}

fn shard_of(hash: u64) -> usize {
    hash as usize % (1 << SHARD_BITS)
}

/// How far a pass over the tables has come.
#[derive(Clone, Copy, Default)]
pub(super) struct Cursor {
    shard: usize,
    table: usize,
}

impl Index {
    pub(super) fn new() -> Self {
        let shard = |_| Mutex::new(Shard::new(&[], &mut Vec::new()));
        Self {
            shards: (0..1 << SHARD_BITS).map(shard).collect(),
        }
    }

    fn shard(&self, hash: u64) -> &Mutex<Shard> {
        &self.shards[shard_of(hash)]
    }

    /// Replaces all that it holds. Returns the locations that were left out because their hash
    /// had one already.
    pub(super) fn load(&self, loader: Loader) -> Vec<Location> {
        let mut repeats = Vec::new();
        for (shard, locations) in self.shards.iter().zip(loader.0) {
            *shard.lock() = Shard::new(&locations, &mut repeats);
        }
        repeats
    }

    /// Runs `visit` under the shard's lock, if the hash has a location.
    pub(super) fn with<T>(&self, hash: u64, visit: impl FnOnce(&mut Location) -> T) -> Option<T> {
        let mut shard = self.shard(hash).lock();
        let table = shard.table(hash);
        let at = table.find(hash).ok()?;
        Some(visit(&mut table.places[at]))
    }

    pub(super) fn get(&self, hash: u64) -> Option<Location> {
        self.with(hash, |location| *location)
    }

    /// Returns the location that the hash had.
    pub(super) fn insert(&self, location: Location) -> Option<Location> {
        let mut shard = self.shard(location.hash).lock();
        if shard.table(location.hash).is_full() {
            shard.grow(location.hash);
        }
        shard.table(location.hash).insert(location)
    }

    pub(super) fn remove(&self, hash: u64) -> Option<Location> {
        self.shard(hash).lock().table(hash).remove(hash)
    }

    /// Filters one table, and returns where to go on. A table that splits adds its other half at
    /// the end, so a pass sees every location that was there when it began.
    pub(super) fn retain_some(
        &self,
        at: Cursor,
        keep: impl FnMut(&Location) -> bool,
    ) -> Option<Cursor> {
        let mut shard = self.shards[at.shard].lock();
        let table = &mut shard.tables[at.table];
        let kept: Vec<_> = table.iter().filter(keep).collect();
        if kept.len() < table.len {
            *table = Table::new(table.depth, kept.len(), kept.into_iter());
        }
        let (shard, table) = match at.table + 1 < shard.tables.len() {
            true => (at.shard, at.table + 1),
            false => (at.shard + 1, 0),
        };
        (shard < self.shards.len()).then_some(Cursor { shard, table })
    }

    /// The number of locations, the bytes that they take, and the most in one table.
    #[cfg(test)]
    pub(super) fn measure(&self) -> (usize, usize, usize) {
        let (mut len, mut bytes, mut largest) = (0, 0, 0);
        for shard in &self.shards {
            for table in &shard.lock().tables {
                len += table.len;
                bytes += size_of_val(&*table.places) + table.fingerprints.len();
                largest = largest.max(table.len);
            }
        }
        (len, bytes, largest)
    }
}

struct Shard {
    /// The table for each value of a hash's next bits. Its length is a power of two.
    directory: Vec<u32>,
    tables: Vec<Table>,
}

impl Shard {
    fn new(locations: &[Location], repeats: &mut Vec<Location>) -> Self {
        let count = locations.len().div_ceil(SPLIT_LEN).next_power_of_two();
        let mut shard = Self {
            directory: (0..count as u32).collect(),
            tables: Vec::with_capacity(count),
        };
        let mut lens = vec![0; count];
        locations
            .iter()
            .for_each(|it| lens[shard.position(it.hash)] += 1);
        let table = |len| Table::new(count.ilog2(), len, std::iter::empty());
        shard.tables.extend(lens.into_iter().map(table));
        for &location in locations {
            repeats.extend(shard.table(location.hash).insert(location));
        }
        shard
    }

    fn position(&self, hash: u64) -> usize {
        (hash >> SHARD_BITS) as usize & (self.directory.len() - 1)
    }

    fn table(&mut self, hash: u64) -> &mut Table {
        let which = self.directory[self.position(hash)];
        &mut self.tables[which as usize]
    }

    #[cold]
    fn grow(&mut self, hash: u64) {
        let old = take(self.table(hash));
        if old.len < SPLIT_LEN || old.depth == MAX_DEPTH {
            *self.table(hash) = Table::new(old.depth, old.len, old.iter());
            return;
        }
        let bit = 1 << old.depth;
        let half = |wanted| {
            let is_in = |it: &Location| (it.hash >> SHARD_BITS) as usize & bit == wanted;
            let locations = || old.iter().filter(is_in);
            Table::new(old.depth + 1, locations().count(), locations())
        };
        *self.table(hash) = half(0);
        if self.directory.len() == bit {
            self.directory.extend_from_within(..);
        }
        let first = self.position(hash) & (bit - 1) | bit;
        for which in self.directory[first..].iter_mut().step_by(2 * bit) {
            *which = self.tables.len() as u32;
        }
        self.tables.push(half(bit));
    }
}

#[derive(Default)]
struct Table {
    /// How many bits, after the shard's, its hashes share.
    depth: u32,
    len: usize,
    /// For each place, a byte of its hash, or 0 if it is empty. A probe reads little else.
    fingerprints: Box<[u8]>,
    places: Box<[Location]>,
}

/// From the bits that matter least to the place in a table.
fn fingerprint(hash: u64) -> u8 {
    ((hash >> 32) as u8).max(1)
}

impl Table {
    /// 70% full, which leaves some of the 40 bytes for what the allocator wastes.
    fn new(depth: u32, len: usize, locations: impl Iterator<Item = Location>) -> Self {
        let capacity = (len * 10 / 7).max(MIN_CAPACITY);
        let mut table = Self {
            depth,
            len: 0,
            fingerprints: vec![0; capacity].into(),
            places: vec![Location::default(); capacity].into(),
        };
        locations.for_each(|location| _ = table.insert(location));
        table
    }

    fn iter(&self) -> impl Iterator<Item = Location> {
        let places = self.places.iter().zip(&self.fingerprints);
        places.filter_map(|(&place, &fingerprint)| (fingerprint != 0).then_some(place))
    }

    fn is_full(&self) -> bool {
        6 * self.len >= 5 * self.places.len()
    }

    fn home(&self, hash: u64) -> usize {
        (((hash >> 32) * self.places.len() as u64) >> 32) as usize
    }

    fn next(&self, at: usize) -> usize {
        if at + 1 == self.places.len() {
            0
        } else {
            at + 1
        }
    }

    /// The hash's place, or else the empty one that it would take.
    fn find(&self, hash: u64) -> Result<usize, usize> {
        let (mut at, wanted) = (self.home(hash), fingerprint(hash));
        while let Some(&found @ 1..) = self.fingerprints.get(at) {
            if found == wanted && self.places[at].hash == hash {
                return Ok(at);
            }
            at = self.next(at);
        }
        Err(at)
    }

    fn insert(&mut self, location: Location) -> Option<Location> {
        match self.find(location.hash) {
            Ok(at) => Some(std::mem::replace(&mut self.places[at], location)),
            Err(at) => {
                (self.fingerprints[at], self.places[at]) = (fingerprint(location.hash), location);
                self.len += 1;
                None
            }
        }
    }

    /// Moves later locations back into the gap, so that no probe stops short of them.
    fn remove(&mut self, hash: u64) -> Option<Location> {
        let mut gap = self.find(hash).ok()?;
        let removed = self.places[gap];
        self.fingerprints[gap] = 0;
        let mut at = self.next(gap);
        while self.fingerprints[at] != 0 {
            let home = self.home(self.places[at].hash);
            // The distances wrap round, which keeps their order.
            if at.wrapping_sub(home) >= at.wrapping_sub(gap) {
                self.fingerprints.swap(gap, at);
                self.places[gap] = self.places[at];
                gap = at;
            }
            at = self.next(at);
        }
        self.len -= 1;
        if 5 * self.len < 3 * self.places.len() && self.places.len() > MIN_CAPACITY {
            *self = Self::new(self.depth, self.len, self.iter());
        }
        Some(removed)
    }
}
