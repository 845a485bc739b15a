//! What is known of an entry's past, and how it is packed into the entry's mark.

/// A shard's time. It advances as entries are added, so an idle cache forgets nothing.
pub(crate) type Epoch = u32;

/// Marks keep this much of an epoch. One that wraps only makes its entry look young again for a
/// few epochs in sixteen million.
pub(super) const EPOCH_MASK: Epoch = (1 << 24) - 1;

pub(super) const MAX_COUNT: u8 = 15;

/// When a key was last used, and in how many epochs after its first.
#[derive(Clone, Copy)]
pub(super) struct Usage {
    pub(super) age: Epoch,
    pub(super) count: u8,
}

/// `1 / (count + 1)`, scaled by the least common multiple of 1 to 16 so that each is exact.
const RECIPROCALS: [u32; 16] = {
    let (mut table, mut count) = ([0; 16], 0);
    while count < 16 {
        table[count] = 720_720 / (count as u32 + 1);
        count += 1;
    }
    table
};

/// What an entry's badness is multiplied by: its size's fourth root. A higher power gains more hits,
/// but only by losing bytes that would have been hit.
#[inline]
pub(super) fn weight(size: u64) -> f32 {
    (size.clamp(1, i32::MAX as u64) as i32 as f32).sqrt().sqrt()
}

#[inline]
pub(super) fn weighed(badness: u64, size: u64) -> u64 {
    const FRACTION_BITS: u32 = 8;
    if size <= 1 {
        return badness;
    }
    let weight = (weight(size) * (1 << FRACTION_BITS) as f32) as u64;
    (badness * weight) >> FRACTION_BITS
}

impl Usage {
    /// Roughly the time between uses: `(2 × age + 1) / (count + 1)`, scaled. It is never zero.
    #[inline]
    pub(super) fn badness(self) -> u64 {
        u64::from(2 * self.age + 1) * u64::from(RECIPROCALS[usize::from(self.count & MAX_COUNT)])
    }

    /// The same without its scale, in a form that is worked out for four at a time. Its bits sort
    /// as it does.
    #[inline]
    pub(super) fn rough_badness(self) -> f32 {
        (2 * self.age + 1) as i32 as f32 / (i32::from(self.count) + 1) as f32
    }

    /// Whether an entry of this size deserves the place of one that is so bad. The challenger is
    /// aged by an epoch, so that a tie changes nothing: that is what lets part of a long loop stay.
    #[inline]
    pub(super) fn beats(self, size: u64, badness: u64) -> bool {
        let age = self.age + 1;
        weighed(Self { age, ..self }.badness(), size) < badness
    }

    #[inline]
    pub(super) fn used_again(self) -> Self {
        let count = (self.count + 1).min(MAX_COUNT);
        Self { count, ..self }
    }
}

/// From the low end: a bit that keeps it from being zero, one that is the shard's, `IN_MAIN`,
/// `WAS_HIT`, four bits of count and 24 of epoch. The high half is the shard's too.
#[derive(Clone, Copy)]
pub(super) struct Mark(pub(super) u64);

const PRESENT: u64 = 1;
const IN_MAIN: u64 = 1 << 2;
const WAS_HIT: u64 = 1 << 3;
const COUNT_SHIFT: u32 = 4;
const EPOCH_SHIFT: u32 = 8;

impl Mark {
    /// Of an entry in the window.
    #[inline]
    pub(super) fn new(now: Epoch, count: u8) -> Self {
        Self(PRESENT | u64::from(count) << COUNT_SHIFT | u64::from(now) << EPOCH_SHIFT)
    }

    #[inline]
    pub(super) fn usage(self, now: Epoch) -> Usage {
        Usage {
            age: now.wrapping_sub(self.0 as u32 >> EPOCH_SHIFT) & EPOCH_MASK,
            count: self.0 as u8 >> COUNT_SHIFT,
        }
    }

    /// False for a free slot too.
    #[inline]
    pub(super) fn is_in_main(self) -> bool {
        self.0 & IN_MAIN != 0
    }

    #[inline]
    pub(super) fn in_main(self) -> Self {
        Self(self.0 | IN_MAIN)
    }

    #[inline]
    pub(super) fn was_hit(self) -> bool {
        self.0 & WAS_HIT != 0
    }

    /// The mark after a use, unless that changes nothing.
    #[inline]
    pub(super) fn after_use(self, now: Epoch) -> Option<Self> {
        let usage = self.usage(now);
        if usage.age == 0 {
            return (!self.was_hit()).then_some(Self(self.0 | WAS_HIT));
        }
        let stamped = Self::new(now, usage.used_again().count);
        Some(Self(stamped.0 | WAS_HIT | self.0 & IN_MAIN))
    }
}
