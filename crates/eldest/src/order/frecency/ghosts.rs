//! What a shard remembers of the keys that it evicted: eight bytes for each entry that it holds.

use super::usage::{Epoch, MAX_COUNT, Usage};
use crate::shard::prefetch;

/// The queue that gave an entry up.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Side {
    Window,
    Main,
}

/// From the low end: 4 bits of count, 12 of epoch, 16 of fingerprint. Zero is no ghost.
#[derive(Clone, Copy, Default)]
struct Ghost(u32);

const EPOCHS: Epoch = 1 << 12;

/// Older ghosts are swept away, long before their epochs can wrap and make them look young.
const MAX_AGE: Epoch = EPOCHS / 2;

impl Ghost {
    #[inline]
    fn new(print: u16, usage: Usage, now: Epoch) -> Self {
        let stamp = now.wrapping_sub(usage.age.min(MAX_AGE)) % EPOCHS;
        Self(u32::from(print) << 16 | stamp << 4 | u32::from(usage.count))
    }

    #[inline]
    fn print(self) -> u16 {
        (self.0 >> 16) as u16
    }

    #[inline]
    fn usage(self, now: Epoch) -> Usage {
        Usage {
            age: now.wrapping_sub(self.0 >> 4) % EPOCHS,
            count: self.0 as u8 & MAX_COUNT,
        }
    }
}

#[derive(Clone, Copy, Default)]
#[repr(align(16))]
struct Bucket([Ghost; 4]);

/// Empty until the first eviction.
#[derive(Default)]
pub(super) struct Ghosts {
    buckets: Box<[Bucket]>,
    /// The fingerprints of each side's last few victims.
    shadows: Box<[[u16; 2]]>,
    next_to_sweep: usize,
}

/// The hash's low bits; its high ones choose the place. Never zero.
#[inline]
fn fingerprint(hash: u32) -> u16 {
    (hash as u16).max(1)
}

#[inline]
fn place(hash: u32, places: usize) -> usize {
    ((u64::from(hash) * places as u64) >> 32) as usize
}

impl Ghosts {
    /// The length of the shard that these were made for.
    #[inline]
    pub(super) fn sized_for(&self) -> usize {
        2 * self.buckets.len()
    }

    /// Whether they are far too many for a shard of `len` entries.
    #[inline]
    pub(super) fn are_too_many_for(&self, len: usize) -> bool {
        len + 1 < self.sized_for() / 2
    }

    #[inline]
    pub(super) fn prefetch(&self, hash: u32) {
        prefetch(self.buckets.get(place(hash, self.buckets.len())));
    }

    /// Notes a victim of a shard of `len` entries, in place of the worst ghost near it.
    #[inline]
    pub(super) fn remember(
        &mut self,
        hash: u32,
        (usage, side): (Usage, Side),
        now: Epoch,
        len: usize,
    ) {
        if len > 2 * self.sized_for() || self.are_too_many_for(len) {
            self.start_over(len);
        }
        let print = fingerprint(hash);
        self.shadows[place(hash, self.shadows.len())][side as usize] = print;
        let Bucket(ghosts) = &mut self.buckets[place(hash, self.buckets.len())];
        // The way rides in the low bits, so that this compiles without branches.
        let ranked: [i32; 4] = std::array::from_fn(|way| {
            let badness = ghosts[way].usage(now).rough_badness().to_bits() as i32;
            let badness = if ghosts[way].0 == 0 {
                i32::MAX
            } else {
                badness
            };
            badness & !3 | way as i32
        });
        let worst = ranked.into_iter().fold(0, i32::max) as usize & 3;
        ghosts[worst] = Ghost::new(print, usage, now);
    }

    #[cold]
    fn start_over(&mut self, len: usize) {
        *self = Self {
            buckets: vec![Bucket::default(); len.div_ceil(2)].into(),
            shadows: vec![[0; 2]; (3 * len).div_ceil(100)].into(),
            next_to_sweep: 0,
        };
    }

    /// Takes a returning key's ghost, and says which side lost the key only just now, if one did.
    #[inline]
    pub(super) fn recall(&mut self, hash: u32, now: Epoch) -> Option<(Usage, Option<Side>)> {
        let print = fingerprint(hash);
        let Bucket(ghosts) = self.buckets.get_mut(place(hash, self.buckets.len()))?;
        let ghost = std::mem::take(ghosts.iter_mut().find(|ghost| ghost.print() == print)?);
        let shadows = &mut self.shadows[place(hash, self.shadows.len())];
        let side = [Side::Window, Side::Main]
            .into_iter()
            .find(|&side| shadows[side as usize] == print);
        if let Some(side) = side {
            shadows[side as usize] = 0;
        }
        Some((ghost.usage(now), side))
    }

    /// Clears the next bucket of ghosts that are too old to matter.
    pub(super) fn sweep(&mut self, now: Epoch) {
        if let Some(Bucket(ghosts)) = self.buckets.get_mut(self.next_to_sweep) {
            for ghost in ghosts
                .iter_mut()
                .filter(|ghost| ghost.usage(now).age >= MAX_AGE)
            {
                *ghost = Ghost::default();
            }
            self.next_to_sweep = (self.next_to_sweep + 1) % self.buckets.len();
        }
    }
}
