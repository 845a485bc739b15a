//! Making room: which segment goes next, and which of its entries stay.
//!
//! Segments wait in two queues. New records go to probation. When a segment's turn comes, its
//! records that were hit are copied to the protected queue, which keys that are used once do not
//! push out, and the others go. A segment that would be copied nearly whole changes queues instead.
//!
//! The work starts while there is still room for the copies, and is done in small steps, a few to
//! each write. A write that cannot get its room by a bounded amount of it deletes segments whole.

use super::format::{Queue, Record, Slot, State, unplace};
use super::index::Location;
use super::log::Log;
use super::scan::{Found, read_summary};
use crate::error::Result;
use crate::tiered::store::Context;

/// The protected queue gives way above this many quarters of the store. The rest is certain to be
/// there for what was just put.
const PROTECTED_QUARTERS: u64 = 2;
/// It also gives way after the store has been written over this often, or entries that were hit
/// long ago would stay for ever.
const PROTECTED_TURNOVERS: u64 = 4;

/// Work is counted in bytes copied. This is what looking at one record counts as.
const RECORD_WORK: u64 = 256;
/// And this is a step's write, or its read of a summary.
const STEP_WORK: u64 = 2048;
/// What one step may copy, unless one record is more.
const MAX_BATCH_LEN: u64 = 256 << 10;
const MAX_BATCH_RECORDS: usize = 256;
/// A write does this much work for each of its bytes, and a batch's worth besides. So a segment is
/// gone before new records have taken an eighth of the room that was kept for its copies.
const WORK_PER_BYTE: u64 = 8;
/// The further work that a write does when it cannot go on without: a few milliseconds.
const MAX_URGENT_WORK: u64 = 8 << 20;

/// The segment that is being evicted.
pub(super) struct Victim {
    pub(super) id: u32,
    /// How many of its summaries have been read.
    runs_read: usize,
    /// What is left of the last of those, newest first.
    records: Vec<Found>,
}

/// Which live records a step keeps.
#[derive(Clone, Copy, PartialEq)]
enum Keep {
    Nothing,
    Hit,
    All,
}

/// Why a step is taken.
#[derive(Clone, Copy)]
enum Need {
    Room,
    /// To be rid of this many entries.
    FewerEntries(u64),
}

impl Log {
    /// Evicts only if a limit is exceeded, as after it was lowered. Room for copies can wait for the
    /// next put, by when there may be hits to go by.
    pub(super) fn enforce_limits(&mut self, context: &dyn Context) -> Result<()> {
        if self.room() > self.budget || self.live_count() > self.options.max_entries as u64 {
            self.make_room(0, 0, context)?;
        }
        Ok(())
    }

    /// Evicts until `room` more bytes and `count` more entries fit. `false` if they never will.
    pub(super) fn make_room(
        &mut self,
        room: u64,
        count: u64,
        context: &dyn Context,
    ) -> Result<bool> {
        let allowance = room.saturating_mul(WORK_PER_BYTE) + MAX_BATCH_LEN;
        let (mut work, mut may_delete_leftovers) = (0, true);
        loop {
            let excess =
                (self.live_count() + count).saturating_sub(self.options.max_entries as u64);
            let fits = self.room() + room <= self.budget;
            let has_reserve = self.room() + room + self.segment_len <= self.budget;
            if excess == 0 && (has_reserve || fits && work >= allowance) {
                return Ok(true);
            }
            if let Some(&number) = self.leftovers.keys().next()
                && !has_reserve
                && may_delete_leftovers
            {
                let deleted = self.delete_leftover(number);
                may_delete_leftovers = deleted.inspect_err(|it| context.count_error(it)).is_ok();
                continue;
            }
            let need = match excess {
                0 => Need::Room,
                _ => Need::FewerEntries(excess),
            };
            let now = context.now();
            let Some(id) = self.next_victim(need, now) else {
                return Ok(fits);
            };
            let is_out_of_time = work >= allowance + MAX_URGENT_WORK;
            let keep = match need {
                Need::Room if is_out_of_time => {
                    self.discard(id)?;
                    continue;
                }
                _ if is_out_of_time || self.accounts[id].header.deadline <= now => Keep::Nothing,
                // It is dead records that fill the store, so no live one need go.
                Need::Room if self.accounts.total(|it| it.live_bytes) + room < self.budget / 2 => {
                    Keep::All
                }
                _ => Keep::Hit,
            };
            work += STEP_WORK + self.step(id, need, keep, now, context)?;
        }
    }

    /// Deletes segments because the file system had no room for `len` bytes, more with each
    /// `round`. `false` if that cannot help.
    pub(super) fn free_file_system(&mut self, len: u64, round: u32, now: u64) -> bool {
        // Cutting off a failed write frees its room too.
        let _ = self.repair();
        let (held, available) = (self.room(), self.home.dir.space().available);
        if held.saturating_add(available.unwrap_or(0)) < len {
            return false;
        }
        // Later rounds guess that someone else is filling the disk too.
        let wanted = self.room_to_append(len, 1) << round;
        while held - self.room() < wanted {
            let freed = match (
                self.leftovers.keys().next(),
                self.next_victim(Need::Room, now),
            ) {
                (Some(&number), _) => self.delete_leftover(number),
                (None, Some(id)) => self.discard(id),
                (None, None) => break,
            };
            if freed.is_err() {
                break;
            }
        }
        self.room() < held
    }

    fn next_victim(&self, need: Need, now: u64) -> Option<u32> {
        let begun = self.victim.as_ref().map(|victim| victim.id);
        if let Some(id) = begun.or_else(|| self.accounts.expired(now)) {
            return Some(id);
        }
        let probation = self.accounts.eldest(Queue::Probation).map(|(_, id)| id);
        let Some((turn, protected)) = self.accounts.eldest(Queue::Protected) else {
            return probation;
        };
        let totals = self.accounts.totals(Queue::Protected);
        let (held, limit) = match need {
            Need::Room => (totals.room, self.accounts.total(|it| it.room)),
            Need::FewerEntries(_) => (totals.live_count, self.live_count()),
        };
        let is_too_large = 4 * held > PROTECTED_QUARTERS * limit;
        let is_too_old = self.next_number - turn > PROTECTED_TURNOVERS * self.accounts.len() as u64;
        Some(
            probation
                .filter(|_| !is_too_large && !is_too_old)
                .unwrap_or(protected),
        )
    }

    /// Takes the next step in evicting a segment, and returns the work that it did.
    fn step(
        &mut self,
        id: u32,
        need: Need,
        keep: Keep,
        now: u64,
        context: &dyn Context,
    ) -> Result<u64> {
        let account = &self.accounts[id];
        if account.live_count == 0 {
            return self.discard(id).map(|()| 0);
        }
        let mut victim = match self.victim.take() {
            Some(victim) => victim,
            None => {
                let kept = match keep {
                    Keep::Nothing => 0,
                    Keep::Hit => account.segment.hit_bytes(),
                    Keep::All => account.live_bytes,
                };
                let is_mostly_kept = 4 * kept >= 3 * self.accounts.room_of(account);
                self.close_segment(id)?;
                if is_mostly_kept {
                    return self.protect(id).map(|()| 0);
                }
                Victim {
                    id,
                    runs_read: 0,
                    records: Vec::new(),
                }
            }
        };
        if victim.records.is_empty() {
            let read = self.read_next_run(&mut victim);
            if !read
                .inspect_err(|it| context.count_error(it))
                .unwrap_or(false)
            {
                // Only damage to a summary leaves live records after the last one.
                return self.discard(id).map(|()| 0);
            }
        }
        let batch = self.take_batch(&mut victim, need, keep, now, context);
        let work = batch.copies.len() as u64 + batch.records.len() as u64 * RECORD_WORK;
        // After a failure it starts again, and passes over what has left the index.
        self.apply(id, batch)?;
        self.victim = Some(victim);
        self.discard_if_empty(id);
        Ok(work)
    }

    /// Sends a segment to the back of the protected queue, with its hits used up.
    fn protect(&mut self, id: u32) -> Result<()> {
        let mut account = self.accounts.remove(id).expect("a segment's account");
        (account.header.queue, account.header.turn) = (Queue::Protected, self.take_number());
        account.segment.start_lap();
        self.accounts.insert(id, account);
        self.shared.ask_for_hits_again();
        // A turn only guides eviction, and one write may move thousands of segments. So this awaits
        // no sync, which would also keep the file open.
        let awaited = self.unsynced.len();
        let written = self.write_header(id);
        self.unsynced.truncate(awaited);
        written
    }

    /// `false` if there is none.
    fn read_next_run(&self, victim: &mut Victim) -> Result<bool> {
        let account = &self.accounts[victim.id];
        let Some(&summary) = account.summaries.get(victim.runs_read) else {
            return Ok(false);
        };
        let segment = &account.segment;
        let read = read_summary(&&*segment.existing_file()?, segment.salt, summary);
        (_, victim.records) = read.map_err(|cause| segment.error("read", cause))?;
        victim.records.reverse();
        victim.runs_read += 1;
        Ok(true)
    }

    /// Decides the fate of the victim's next few records, and reads those that stay.
    fn take_batch(
        &self,
        victim: &mut Victim,
        need: Need,
        keep: Keep,
        now: u64,
        context: &dyn Context,
    ) -> Batch {
        let segment = &self.accounts[victim.id].segment;
        let max_len = MAX_BATCH_LEN.min(self.segment_len / 4);
        let (mut batch, mut dropped) = (Batch::default(), 0);
        while batch.records.len() < MAX_BATCH_RECORDS
            && !matches!(need, Need::FewerEntries(excess) if dropped >= excess)
            && let Some(&found) = victim.records.last()
        {
            let slot = found.slot;
            let location = (found.state == State::Live).then(|| self.shared.index.get(slot.hash));
            let location = location.flatten().filter(|it| it.is_at(victim.id, slot));
            let is_kept =
                |it: Location| keep == Keep::All || keep == Keep::Hit && segment.is_hit(&it);
            let mut is_copied = false;
            if location.is_some_and(is_kept) {
                let len = batch.copies.len() as u64 + slot.len;
                if len > max_len && !batch.copies.is_empty() {
                    break;
                }
                if self.room() + self.room_to_append(len, batch.copy_count + 1) <= self.budget {
                    let copied = self.copy(victim.id, slot, now, &mut batch.copies);
                    is_copied = copied
                        .inspect_err(|it| context.count_error(it))
                        .unwrap_or(false);
                }
            }
            victim.records.pop();
            batch.copy_count += usize::from(is_copied);
            dropped += u64::from(location.is_some() && !is_copied);
            batch.records.push((found, location.map(|_| is_copied)));
        }
        batch
    }

    /// `false` if the record has expired.
    fn copy(&self, id: u32, slot: Slot, now: u64, copies: &mut Vec<u8>) -> Result<bool> {
        let segment = &self.accounts[id].segment;
        let mut bytes = segment.read(slot)?;
        let record = Record::parse(self.shared.seed, segment.salt, slot, &bytes);
        if record.ok_or_else(|| segment.checksum_error(slot))?.deadline <= now {
            return Ok(false);
        }
        unplace(segment.salt, slot.offset, &mut bytes);
        copies.extend_from_slice(&bytes);
        Ok(true)
    }

    /// Appends the copies, and then kills all the batch's records with one write to their summary.
    fn apply(&mut self, id: u32, mut batch: Batch) -> Result<()> {
        if batch.records.iter().all(|(_, fate)| fate.is_none()) {
            return Ok(());
        }
        let mut next_copy = None;
        if batch.copy_count > 0 {
            next_copy =
                Some(self.append(Queue::Protected, &mut batch.copies, &[], batch.copy_count)?);
        }
        // If this fails the copies' segment is discarded, and the originals stay as they are.
        if let Some(copy) = next_copy {
            self.sync_now(copy.segment)?;
        }
        let (salt, mut slots) = (self.accounts[id].segment.salt, Vec::new());
        let mut next_offset = next_copy.map_or(0, |it| it.slot().offset);
        for &(Found { slot, .. }, fate) in &batch.records {
            slot.encode(salt, false, &mut slots);
            let old = match (fate, &mut next_copy) {
                (Some(true), Some(copy)) => {
                    let offset = next_offset;
                    let new = Location::new(copy.segment, Slot { offset, ..slot }, copy.number);
                    (next_offset, copy.number) = (offset + slot.len, copy.number + 1);
                    self.shared.index.insert(new)
                }
                (Some(_), _) => self.shared.index.remove(slot.hash),
                (None, _) => None,
            };
            old.inspect(|old| self.count_dead(old));
        }
        self.overwrite(id, batch.records[0].0.mark_offset, slots)
    }
}

/// Neighbouring records of one run.
#[derive(Default)]
struct Batch {
    /// With, for each that is in the index, whether it stays.
    records: Vec<(Found, Option<bool>)>,
    copies: Vec<u8>,
    copy_count: usize,
}
