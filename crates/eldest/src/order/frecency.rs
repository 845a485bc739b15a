//! Order by how recently and how often an entry was used. A use changes only the entry's mark.
//!
//! New entries queue in a *window*. When room is needed, the window's head moves on to *main* if it
//! was hit and beats main's victim, and is evicted otherwise. Main's victim is the worst of a
//! sample. An evicted key leaves a *ghost*; if it returns it resumes its count, and enters main at
//! once if it beats the victim. A key that returns right after its eviction moves the boundary in
//! favour of the side that lost it.

mod ghosts;
mod payer;
mod usage;

use std::ops::ControlFlow::{Break, Continue};

use ghosts::{Ghosts, Side};
use payer::Round;
pub(super) use payer::{first_shard, steps};
pub(super) use usage::Epoch;
use usage::{EPOCH_MASK, Mark, Usage, weighed};

use super::search::{Context, Eviction, Search, Trail};
use crate::coordinator::When;
use crate::shard::{Queue, Renumbering, Shard, Slot};

/// An epoch lasts for as many additions as the shard has entries, over this.
const EPOCHS_PER_TURNOVER: usize = 8;

/// How many slots one look for main's victim covers. Neighbouring slots rather than the front of
/// the queue, because those would be a chain of cache misses.
const SAMPLE: Slot = 12;

/// One bucket of ghosts is swept in this many additions, which covers all in 256 epochs or fewer.
const SWEEP_INTERVAL: u32 = 32;

/// The window's part of the shard: at first, and its bounds.
const FIRST_SHARE: f32 = 0.02;
const MIN_SHARE: f32 = 0.01;
const MAX_SHARE: f32 = 0.9;

/// How many entries the boundary moves by, when the window or main has just lost a key.
const STEPS: [f32; 2] = [4.0, -6.0];

/// What every addition writes comes first, in one cache line.
#[repr(C, align(64))]
pub(crate) struct Frecency {
    window: Queue,
    main: Queue,
    window_len: u32,
    /// The entries in either queue: all but the pinned.
    queued: u32,
    /// Since the epoch began.
    additions: u32,
    /// Where the next sample begins.
    hand: Slot,
    /// The worst of main that the last sample found, if it is still there.
    suspect: Option<Slot>,
    window_share: f32,
    ghosts: Own<Ghosts>,
}

#[derive(Default)]
#[repr(align(64))]
struct Own<T>(T);

/// A look at main.
#[derive(Clone, Copy)]
struct Sample {
    /// Zero if main has nothing to offer.
    badness: u64,
    worst: Option<Slot>,
    /// How many entries were seen at the front of the queue, for want of any under the hand.
    from_queue: usize,
}

/// The next victim, and how it was found.
struct Choice {
    victim: Slot,
    promoted: Option<Slot>,
    sample: Option<Sample>,
}

#[inline]
fn mark_of<K, V>(shard: &Shard<K, V>, slot: Slot) -> Mark {
    Mark(shard.mark(slot))
}

/// Records a use of an entry, which may be pinned.
#[inline]
pub(super) fn touch<K, V>(shard: &mut Shard<K, V>, slot: Slot, now: Epoch) {
    if let Some(mark) = mark_of(shard, slot).after_use(now) {
        shard.set_mark(slot, mark.0);
    }
}

/// Entries that were only ever put come first, however new they are: a scan leaves those.
pub(super) fn rank<K, V>(shard: &Shard<K, V>, slot: Slot, now: Epoch) -> u64 {
    let mark = mark_of(shard, slot);
    let usage = mark.usage(now);
    let was_used = mark.was_hit() || usage.count > 0;
    (u64::from(was_used) << 63) + (u64::MAX >> 1) - usage.badness()
}

impl Frecency {
    pub(super) fn new() -> Self {
        Self {
            window: Queue::EMPTY,
            main: Queue::EMPTY,
            window_len: 0,
            queued: 0,
            additions: 0,
            hand: 0,
            suspect: None,
            window_share: FIRST_SHARE,
            ghosts: Own::default(),
        }
    }

    /// Starts loading what adding a key with this hash will read.
    #[inline]
    pub(super) fn expect(&self, hash: u32) {
        self.ghosts.0.prefetch(hash);
    }

    #[inline]
    pub(super) fn add<K, V>(&mut self, shard: &mut Shard<K, V>, slot: Slot, epoch: &mut Epoch) {
        self.count_addition(shard, epoch);
        let now = *epoch;
        let mark = match self.ghosts.0.recall(shard.hash(slot), now) {
            Some(ghost) => self.welcome_back(shard, slot, ghost, now),
            None => Mark::new(now, 0),
        };
        self.enqueue(shard, slot, mark);
        // The window has outgrown its share only if nothing was evicted to make room, so these need
        // not earn their place. Two, so that it shrinks.
        for _ in 0..2 {
            if self.window_len > self.window_target()
                && let Some(head) = self.window.head()
            {
                self.promote(shard, head);
            }
        }
    }

    #[inline]
    fn count_addition<K, V>(&mut self, shard: &mut Shard<K, V>, epoch: &mut Epoch) {
        let ghosts = &mut self.ghosts.0;
        if self.additions.is_multiple_of(SWEEP_INTERVAL) {
            ghosts.sweep(*epoch);
        }
        self.additions += 1;
        // A shard that removals have emptied must not age faster than its ghosts are swept.
        let len = shard.len().max(ghosts.sized_for() / 2);
        if self.additions as usize >= (len + EPOCHS_PER_TURNOVER / 2) / EPOCHS_PER_TURNOVER {
            (self.additions, *epoch) = (0, (*epoch + 1) & EPOCH_MASK);
            shard.begin_epoch(Mark::new(*epoch, 0).0);
        }
    }

    fn welcome_back<K, V>(
        &mut self,
        shard: &mut Shard<K, V>,
        slot: Slot,
        (usage, lost_by): (Usage, Option<Side>),
        now: Epoch,
    ) -> Mark {
        if let Some(side) = lost_by {
            let step = STEPS[side as usize] / self.ghosts.0.sized_for() as f32;
            self.window_share = (self.window_share + step).clamp(MIN_SHARE, MAX_SHARE);
        }
        let (usage, sample) = (usage.used_again(), self.sample(shard, None, false, now));
        self.move_on(shard, sample);
        let mark = Mark::new(now, usage.count);
        match sample.worst.is_none() || usage.beats(shard.size(slot), sample.badness) {
            true => mark.in_main(),
            false => mark,
        }
    }

    #[inline]
    fn window_target(&self) -> u32 {
        ((self.window_share * self.queued as f32) as u32).max(1)
    }

    #[inline]
    fn enqueue<K, V>(&mut self, shard: &mut Shard<K, V>, slot: Slot, mark: Mark) {
        shard.set_mark(slot, mark.0);
        self.queued += 1;
        if mark.is_in_main() {
            self.main.push(shard.links_mut(), slot);
        } else {
            self.window.push(shard.links_mut(), slot);
            self.window_len += 1;
        }
    }

    /// Queues an entry that was pinned, on the side that it was on. It has been in use until now.
    pub(super) fn requeue<K, V>(&mut self, shard: &mut Shard<K, V>, slot: Slot, now: Epoch) {
        touch(shard, slot, now);
        self.enqueue(shard, slot, mark_of(shard, slot));
    }

    /// Moves a queued entry to main, unless it is there.
    #[inline]
    pub(super) fn promote<K, V>(&mut self, shard: &mut Shard<K, V>, slot: Slot) {
        let mark = mark_of(shard, slot);
        if !mark.is_in_main() {
            self.remove(shard, slot);
            self.enqueue(shard, slot, mark.in_main());
        }
    }

    #[inline]
    pub(super) fn remove<K, V>(&mut self, shard: &mut Shard<K, V>, slot: Slot) {
        self.queued -= 1;
        if mark_of(shard, slot).is_in_main() {
            self.main.remove(shard.links_mut(), slot);
            self.suspect.take_if(|suspect| *suspect == slot);
        } else {
            self.window.remove(shard.links_mut(), slot);
            self.window_len -= 1;
            // The next victim, most likely.
            if let Some(head) = self.window.head() {
                shard.prefetch_removal(head);
                self.ghosts.0.prefetch(shard.hash(head));
                if let Some(next) = Queue::newer_than(shard.links(), head) {
                    shard.prefetch_entry(next);
                }
            }
        }
    }

    /// Leaves a ghost of an entry that is about to be evicted for room.
    #[inline]
    pub(super) fn remember<K, V>(&mut self, shard: &Shard<K, V>, slot: Slot, now: Epoch) {
        let mark = mark_of(shard, slot);
        let side = if mark.is_in_main() {
            Side::Main
        } else {
            Side::Window
        };
        (self.ghosts.0).remember(shard.hash(slot), (mark.usage(now), side), now, shard.len());
    }

    #[inline]
    fn advance_hand<K, V>(&mut self, shard: &Shard<K, V>) {
        let next = self.hand.saturating_add(SAMPLE);
        self.hand = if (next as usize) < shard.capacity() {
            next
        } else {
            0
        };
    }

    /// The worst of the last suspect and the entries of main that are under the hand. Where those
    /// are few, the front of the queue makes up the number, so that one is found in bounded time.
    fn sample<K, V>(
        &self,
        shard: &Shard<K, V>,
        spared: Option<Slot>,
        is_trim: bool,
        now: Epoch,
    ) -> Sample {
        let (mut worst, mut badness, mut seen) = (None, 0, 0);
        let mut consider = |slot: Slot| {
            let mark = mark_of(shard, slot);
            let is_eligible = mark.is_in_main() && !shard.is_pinned(slot) && spared != Some(slot);
            let own = if is_eligible {
                weighed(mark.usage(now).badness(), shard.size(slot))
            } else {
                0
            };
            if own > badness {
                (worst, badness) = (Some(slot), own);
            }
            usize::from(is_eligible)
        };
        self.suspect.map(&mut consider);
        let end = (self.hand.saturating_add(SAMPLE)).min(shard.capacity() as Slot);
        if is_trim {
            seen = self.scattered(shard.capacity()).map(&mut consider).sum();
        } else {
            for slot in self.hand..end {
                seen += consider(slot);
            }
        }
        let mut from_queue = 0;
        if seen < SAMPLE as usize / 2 {
            for slot in self.main.iter(shard.links()).take(SAMPLE as usize - seen) {
                consider(slot);
                from_queue += 1;
            }
        }
        Sample {
            badness,
            worst,
            from_queue,
        }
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
    fn move_on<K, V>(&mut self, shard: &mut Shard<K, V>, sample: Sample) {
        self.suspect = sample.worst;
        self.advance_hand(shard);
        for _ in 0..sample.from_queue {
            if let Some(head) = self.main.head() {
                self.main.remove(shard.links_mut(), head);
                self.main.push(shard.links_mut(), head);
            }
        }
    }

    /// It changes nothing, so that a preview names the very entry that would go.
    #[inline]
    fn choose<K, V>(
        &self,
        shard: &Shard<K, V>,
        spared: Option<Slot>,
        is_trim: bool,
        now: Epoch,
    ) -> Option<Choice> {
        let head = (self.window.iter(shard.links())).find(|&slot| spared != Some(slot));
        let challenger = head.filter(|_| self.window_len >= self.window_target());
        let (mut promoted, mut sample) = (None, None);
        let victim = match challenger {
            Some(head) if !mark_of(shard, head).was_hit() => challenger,
            _ => {
                let main = *sample.insert(self.sample(shard, spared, is_trim, now));
                let wins =
                    |head| (mark_of(shard, head).usage(now)).beats(shard.size(head), main.badness);
                if challenger.is_none_or(wins) {
                    promoted = challenger;
                    main.worst.or(head)
                } else {
                    challenger
                }
            }
        }?;
        Some(Choice {
            victim,
            promoted,
            sample,
        })
    }

    #[inline]
    fn commit<K, V>(&mut self, shard: &mut Shard<K, V>, choice: &Choice) {
        if let Some(sample) = choice.sample {
            self.move_on(shard, sample);
        }
        if let Some(promoted) = choice.promoted {
            self.promote(shard, promoted);
        }
    }

    /// The entry to evict for one of this size that is about to be added here, if one must go.
    #[inline]
    pub(super) fn victim_at_hand<K, V>(
        &mut self,
        shard: &mut Shard<K, V>,
        context: Context<'_>,
        size: u64,
        now: Epoch,
    ) -> Option<Slot> {
        let coordinator = context.coordinator;
        if coordinator.budget.has_room_for(size)
            || !payer::pays_for_itself(shard.len(), coordinator)
            || payer::tour_len(coordinator) > 0
        {
            return None;
        }
        let choice = self.choose(shard, None, false, now)?;
        self.commit(shard, &choice);
        shard.conceal(choice.victim);
        Some(choice.victim)
    }

    pub(super) fn release<K, V>(
        &mut self,
        shard: &mut Shard<K, V>,
        context: Context<'_>,
        request: &Eviction,
        trail: &mut Trail,
        now: Epoch,
    ) -> Search {
        let coordinator = context.coordinator;
        let choose = |round: &Round| {
            let spared = round.spared(context, request);
            self.choose(shard, spared, request.writer.is_none(), now)
        };
        if trail.step == 0 {
            trail.tour = payer::tour_len(coordinator);
        }
        let Some(step) = trail.step.checked_sub(trail.tour) else {
            let badness =
                |slot| weighed(mark_of(shard, slot).usage(now).badness(), shard.size(slot));
            let offer = choose(&Round::Writer).map(|choice| badness(choice.victim));
            return Continue(payer::go_on_tour(context, trail, offer));
        };
        let round = Round::of(step, 1 << coordinator.shard_bits);
        let was_chosen = step == 0 && trail.tour > 0;
        let choice =
            (was_chosen || round.takes_from(shard.len(), context, request)).then(|| choose(&round));
        let Some(choice) = choice.flatten() else {
            return payer::next_shard(context, request, step).map_or(Break(None), Continue);
        };
        if let Some(when) = request.when {
            shard.conceal(choice.victim);
            if !coordinator.remove_entry(shard.size(choice.victim), when) {
                return Break(None);
            }
            self.commit(shard, &choice);
            // What is evicted on request says nothing about the workload.
            if when == When::OverLimit && request.writer.is_some() {
                self.remember(shard, choice.victim, now);
            }
            if step > 0 || request.writer.is_none() {
                payer::pass_turn(context);
            }
        }
        Break(Some(choice.victim))
    }

    pub(super) fn queues(&self) -> [&Queue; 2] {
        [&self.window, &self.main]
    }

    /// The shard has shrunk, and now has `len` entries.
    pub(super) fn renumber(&mut self, moves: &Renumbering, len: usize) {
        self.window.renumber(moves);
        self.main.renumber(moves);
        (self.hand, self.suspect) = (0, None);
        if len == 0 || self.ghosts.0.are_too_many_for(len) {
            self.ghosts = Own::default();
        }
    }

    #[cfg(any(test, eldest_loom))]
    pub(super) fn validate<K, V>(&self, shard: &Shard<K, V>) {
        let is_in_main = |slot| mark_of(shard, slot).is_in_main();
        let [window, main] = self
            .queues()
            .map(|queue| Vec::from_iter(queue.iter(shard.links())));
        assert!(main.iter().copied().all(is_in_main) && !window.iter().copied().any(is_in_main));
        assert_eq!(window.len(), self.window_len as usize);
        assert_eq!(window.len() + main.len(), self.queued as usize);
        assert!(self.suspect.is_none_or(|suspect| main.contains(&suspect)));
    }
}
