//! Order by how recently and how often an entry was used. A use changes only the entry's mark.
//!
//! New entries queue in a *window*. When room is needed, the window's head moves on to *main* if it
//! was hit and beats main's victim, and is evicted otherwise. Main's victim is the worst of a
//! sample. An evicted key leaves a *ghost*; if it returns it resumes its count, and enters main at
//! once if it beats the victim. A key that returns right after its eviction moves the boundary in
//! favour of the side that lost it.

mod ghosts;
mod payer;
mod sample;
mod usage;

use std::ops::ControlFlow::{Break, Continue};

use ghosts::{Ghosts, Side};
use payer::Round;
pub(super) use payer::{first_shard, steps};
use sample::{Quest, Sample};
use usage::{EPOCH_MASK, Epoch, Mark, Usage, weighed};

use super::search::{Context, Eviction, Search, Trail};
use crate::coordinator::When;
use crate::shard::{Queue, Renumbering, Shard, Slot, prefetch};

/// An epoch lasts for as many additions as the shard has entries, over this.
const EPOCHS_PER_TURNOVER: usize = 8;

/// One bucket of ghosts is swept in this many additions, which covers all in 256 epochs or fewer.
const SWEEP_INTERVAL: u32 = 32;

/// The whole shard, in the units of the window's share.
const WHOLE: i32 = 1 << 28;

/// The window's part of the shard: at first, and its bounds.
const FIRST_SHARE: i32 = WHOLE / 50 + 1;
const MIN_SHARE: i32 = WHOLE / 100 + 1;
const MAX_SHARE: i32 = WHOLE / 10 * 9;

/// How many entries the boundary moves by, when the window or main has just lost a key.
const STEPS: [i32; 2] = [4, -6];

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
    window_share: i32,
    /// The hash of the window's head and the slot behind it, when its last head left.
    forecast: (u32, Slot),
    calm: Calm,
}

/// What is written seldom, in a cache line of its own.
#[derive(Default)]
#[repr(align(64))]
struct Calm {
    epoch: Epoch,
    ghosts: Ghosts,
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

#[inline]
fn badness_of<K, V>(shard: &Shard<K, V>, slot: Slot, now: Epoch) -> u64 {
    weighed(mark_of(shard, slot).usage(now).badness(), shard.size(slot))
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
            forecast: (0, 0),
            calm: Calm::default(),
        }
    }

    /// Records a use of an entry, which may be pinned.
    #[inline]
    pub(super) fn touch<K, V>(&self, shard: &mut Shard<K, V>, slot: Slot) {
        if let Some(mark) = mark_of(shard, slot).after_use(self.calm.epoch) {
            shard.set_mark(slot, mark.0);
        }
    }

    /// Entries that were only ever put come first, however new they are: a scan leaves those.
    pub(super) fn rank<K, V>(&self, shard: &Shard<K, V>, slot: Slot) -> u64 {
        let mark = mark_of(shard, slot);
        let usage = mark.usage(self.calm.epoch);
        let was_used = mark.was_hit() || usage.count > 0;
        (u64::from(was_used) << 63) + (u64::MAX >> 1) - usage.badness()
    }

    /// Starts loading what adding a key with this hash will read, and evicting the likely victim.
    /// If another core evicted last, those would otherwise be a chain of cache misses.
    #[inline]
    pub(super) fn expect<K, V>(&self, shard: &Shard<K, V>, hash: u32) {
        let (victim, next) = self.forecast;
        self.calm.ghosts.prefetch(victim);
        shard.prefetch_index(victim);
        prefetch(shard.links().get(next as usize));
        self.calm.ghosts.prefetch(hash);
    }

    #[inline]
    pub(super) fn add<K, V>(&mut self, shard: &mut Shard<K, V>, slot: Slot) {
        self.count_addition(shard);
        let now = self.calm.epoch;
        let mark = match self.calm.ghosts.recall(shard.hash(slot), now) {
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
    fn count_addition<K, V>(&mut self, shard: &mut Shard<K, V>) {
        let Calm { epoch, ghosts } = &mut self.calm;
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
            let step =
                STEPS[side as usize] * (WHOLE as usize / self.calm.ghosts.sized_for()) as i32;
            self.window_share = (self.window_share + step).clamp(MIN_SHARE, MAX_SHARE);
        }
        let (usage, sample) = (
            usage.used_again(),
            self.sample(shard, Quest::for_a_put(now)),
        );
        self.move_on(shard, sample);
        let mark = Mark::new(now, usage.count);
        match sample.worst.is_none() || usage.beats(shard.size(slot), sample.badness) {
            true => mark.in_main(),
            false => mark,
        }
    }

    #[inline]
    fn window_target(&self) -> u32 {
        ((self.window_share as u64 * u64::from(self.queued) / WHOLE as u64) as u32).max(1)
    }

    // Forced: saves 25 instructions a load.
    #[cfg_attr(not(debug_assertions), inline(always))]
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
    pub(super) fn requeue<K, V>(&mut self, shard: &mut Shard<K, V>, slot: Slot) {
        self.touch(shard, slot);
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

    // Forced: saves 25 instructions a load that evicts.
    #[cfg_attr(not(debug_assertions), inline(always))]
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
                self.calm.ghosts.prefetch(shard.hash(head));
                if let Some(next) = Queue::newer_than(shard.links(), head) {
                    shard.prefetch_entry(next);
                    self.forecast = (shard.hash(head), next);
                }
            }
        }
    }

    /// Leaves a ghost of an entry that is about to be evicted for room.
    #[inline]
    pub(super) fn remember<K, V>(&mut self, shard: &Shard<K, V>, slot: Slot) {
        let (mark, now) = (mark_of(shard, slot), self.calm.epoch);
        let side = if mark.is_in_main() {
            Side::Main
        } else {
            Side::Window
        };
        (self.calm.ghosts).remember(shard.hash(slot), (mark.usage(now), side), now, shard.len());
    }

    /// It changes nothing, so that a preview names the very entry that would go.
    #[inline]
    fn choose<K, V>(&self, shard: &Shard<K, V>, quest: Quest) -> Option<Choice> {
        let Quest { now, spared, .. } = quest;
        let head = (self.window.iter(shard.links())).find(|&slot| spared != Some(slot));
        let challenger = head.filter(|_| self.window_len >= self.window_target());
        let (mut promoted, mut sample) = (None, None);
        let victim = match challenger {
            Some(head) if !mark_of(shard, head).was_hit() => challenger,
            _ => {
                let main = *sample.insert(self.sample(shard, quest));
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
    ) -> Option<Slot> {
        let coordinator = context.coordinator;
        if coordinator.budget.has_room_for(size)
            || !payer::pays_for_itself(shard.len(), coordinator)
            || payer::tour_len(coordinator) > 0
        {
            return None;
        }
        let choice = self.choose(shard, Quest::for_a_put(self.calm.epoch))?;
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
    ) -> Search {
        let (coordinator, now) = (context.coordinator, self.calm.epoch);
        let choose = |round: &Round| {
            let (spared, is_trim) = (round.spared(context, request), request.writer.is_none());
            self.choose(
                shard,
                Quest {
                    now,
                    spared,
                    is_trim,
                },
            )
        };
        if trail.step == 0 {
            trail.tour = payer::tour_len(coordinator);
        }
        let Some(step) = trail.step.checked_sub(trail.tour) else {
            let offer = choose(&Round::Writer).map(|choice| badness_of(shard, choice.victim, now));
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
                self.remember(shard, choice.victim);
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
        if len == 0 || self.calm.ghosts.are_too_many_for(len) {
            self.calm.ghosts = Ghosts::default();
        }
    }

    #[cfg(test)]
    pub(crate) fn skip_to_epoch(&mut self, later: Epoch) {
        self.calm.epoch = later;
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
