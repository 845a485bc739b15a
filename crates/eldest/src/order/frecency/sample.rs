//! Finding the worst of main by looking at a few of its entries.

use super::usage::{Epoch, Mark, weight};
use super::{Frecency, badness_of, mark_of};
use crate::shard::{Shard, Slot};

/// How many slots one look covers. Neighbouring slots rather than the front of the queue, because
/// those would be a chain of cache misses.
const SAMPLE: Slot = 12;

/// If fewer of those than this are main's, the front of its queue is looked at too.
const FEW: usize = 3;

/// A look at main.
#[derive(Clone, Copy, Default)]
pub(super) struct Sample {
    /// Zero if main has nothing to offer.
    pub(super) badness: u64,
    pub(super) worst: Option<Slot>,
    /// How many entries were seen at the front of the queue, for want of any under the hand.
    from_queue: usize,
}

impl Sample {
    #[inline]
    fn offer(&mut self, slot: Slot, badness: u64) {
        if badness > self.badness {
            (self.worst, self.badness) = (Some(slot), badness);
        }
    }
}

/// What a sample is for.
#[derive(Clone, Copy)]
pub(super) struct Quest {
    pub(super) now: Epoch,
    /// An entry that is not to be chosen.
    pub(super) spared: Option<Slot>,
    /// Whether entries are going with none coming.
    pub(super) is_trim: bool,
}

impl Quest {
    #[inline]
    pub(super) fn for_a_put(now: Epoch) -> Self {
        Self {
            now,
            spared: None,
            is_trim: false,
        }
    }

    /// Offers each of `slots` that may be chosen, and returns how many those were.
    #[inline]
    fn consider<K, V>(
        self,
        shard: &Shard<K, V>,
        slots: impl IntoIterator<Item = Slot>,
        sample: &mut Sample,
    ) -> usize {
        let mut seen = 0;
        for slot in slots {
            let mark = mark_of(shard, slot);
            if mark.is_in_main() && !shard.is_pinned(slot) && self.spared != Some(slot) {
                sample.offer(slot, badness_of(shard, slot, self.now));
                seen += 1;
            }
        }
        seen
    }

    /// The same for the slots from `hand` on, if every one of main's may be chosen. It reads no
    /// links, and has no branch to guess at.
    #[inline]
    fn consider_all<K, V>(self, shard: &Shard<K, V>, hand: Slot, sample: &mut Sample) -> usize {
        const LEN: usize = SAMPLE as usize;
        let Some(marks) = shard.marks::<LEN>(hand) else {
            let end = (hand.saturating_add(SAMPLE)).min(shard.capacity() as Slot);
            return self.consider(shard, hand..end, sample);
        };
        let mut badness: [f32; LEN] =
            std::array::from_fn(|at| Mark(marks[at]).usage(self.now).rough_badness());
        if let Some(sizes) = shard.sizes::<LEN>(hand) {
            badness = std::array::from_fn(|at| badness[at] * weight(sizes[at]));
        }
        // The place rides in the low bits, and the first wins a tie.
        let ranked: [i32; LEN] = std::array::from_fn(|at| match Mark(marks[at]).is_in_main() {
            true => (badness[at].to_bits() as i32 | 15) - at as i32,
            false => 0,
        });
        let worst = ranked.into_iter().fold(0, i32::max);
        if worst != 0 {
            let slot = hand + (!worst & 15) as Slot;
            sample.offer(slot, badness_of(shard, slot, self.now));
        }
        ranked
            .into_iter()
            .map(|rank| u32::from(rank != 0))
            .sum::<u32>() as usize
    }
}

impl Frecency {
    /// The worst of the last suspect and the entries of main that are under the hand. Where those
    /// are few, the front of the queue adds some, so that one is found in bounded time.
    pub(super) fn sample<K, V>(&self, shard: &Shard<K, V>, quest: Quest) -> Sample {
        let mut sample = Sample::default();
        if let Some(suspect) = self.suspect.filter(|&slot| quest.spared != Some(slot)) {
            sample.offer(suspect, badness_of(shard, suspect, quest.now));
        }
        let spares_one_under_hand =
            (quest.spared).is_some_and(|slot| slot.wrapping_sub(self.hand) < SAMPLE);
        let seen = if quest.is_trim {
            quest.consider(shard, self.scattered(shard.capacity()), &mut sample)
        } else if !spares_one_under_hand && !shard.has_pins() {
            quest.consider_all(shard, self.hand, &mut sample)
        } else {
            let end = (self.hand.saturating_add(SAMPLE)).min(shard.capacity() as Slot);
            quest.consider(shard, self.hand..end, &mut sample)
        };
        if seen < FEW {
            let front = self.main.iter(shard.links()).take(2 * FEW - seen);
            let mut from_queue = 0;
            quest.consider(shard, front.inspect(|_| from_queue += 1), &mut sample);
            sample.from_queue = from_queue;
        }
        sample
    }

    /// A sample for a trim, which differs with each entry that comes or goes. Keys that came together
    /// are neighbours, so taking a victim at each stop of the hand would thin out the best as well.
    fn scattered(&self, capacity: usize) -> impl Iterator<Item = Slot> + use<> {
        let first = (self.queued ^ self.additions << 16).wrapping_mul(SAMPLE);
        let point = move |step: Slot| first.wrapping_add(step).wrapping_mul(0x9e37_79b9);
        (0..SAMPLE.min(capacity as Slot))
            .map(move |step| ((u64::from(point(step)) * capacity as u64) >> 32) as Slot)
    }

    /// Makes the next sample a different one, but for this one's worst.
    #[inline]
    pub(super) fn move_on<K, V>(&mut self, shard: &mut Shard<K, V>, sample: Sample) {
        self.suspect = sample.worst;
        let next = self.hand.saturating_add(SAMPLE);
        self.hand = if (next as usize) < shard.capacity() {
            next
        } else {
            0
        };
        shard.prefetch_marks::<{ SAMPLE as usize }>(self.hand);
        for _ in 0..sample.from_queue {
            if let Some(head) = self.main.head() {
                self.main.remove(shard.links_mut(), head);
                self.main.push(shard.links_mut(), head);
            }
        }
    }
}
