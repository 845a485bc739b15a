//! The one writer: appending records, summarizing them, and killing them.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::sync::Arc;

use super::accounts::{Account, Accounts};
use super::eviction::Victim;
use super::format::{
    HEADER_LEN, MAX_RUN_RECORDS, OFFSET_BITS, Queue, Record, Salt, Slot, Summary, place, unplace,
};
use super::home::Home;
use super::index::{Cursor, Location};
use super::repair::Repair;
use super::scan::{PADDING_LEN, SMALL_RECORD_LEN};
use super::segment::{Segment, weight, write_all};
use super::shared::Shared;
use crate::error::Result;
use crate::files::File;
use crate::tiered::store::{Context, Options, is_full, removed_tags_room};

/// Deleting a file of this size takes a few milliseconds.
const MAX_SEGMENT_LEN: u64 = 1 << OFFSET_BITS;
/// Below this, too much room is lost in the last block of each file.
const MIN_SEGMENT_LEN: u64 = 32 << 10;
/// Eviction frees a segment at a time and keeps room for one more, so this leaves 2% unused.
const SEGMENTS_PER_STORE: u64 = 64;
/// A tail gets its summary before reading it would take an opening a millisecond.
const MAX_TAIL_COST: u64 = 2 << 20;
/// A shorter tail is left as it is on closing, or brief uses would pile up tiny summaries.
const MIN_TAIL_COST: u64 = 64 << 10;
/// Shorter records mostly fall in a page that the file has already.
const MIN_EXTENDING_LEN: u64 = 1024;

pub(super) struct Log {
    pub(super) shared: Arc<Shared>,
    pub(super) options: Options,
    pub(super) home: Home,
    pub(super) accounts: Accounts,
    /// The room that segments may take.
    pub(super) budget: u64,
    /// The length at which a segment is closed. A longer record has one to itself.
    pub(super) segment_len: u64,
    /// Numbers segments, and their turns in the queues.
    pub(super) next_number: u64,
    next_id: u32,
    pub(super) victim: Option<Victim>,
    pub(super) repairs: Vec<(u32, Repair)>,
    /// The room of each file that no opening would read, but that has yet to be deleted.
    pub(super) leftovers: BTreeMap<u64, u64>,
    pub(super) leftover_room: u64,
    /// In durable mode, the files that were written since they were last synced.
    pub(super) unsynced: Vec<(u32, Arc<Segment>, Arc<dyn File>)>,
    pub(super) failed_syncs: u64,
    /// The index has locations in segments that are gone, and no pass has begun since.
    pub(super) has_orphans: bool,
    /// The pass that removes them, and the writes since its last step.
    pub(super) purge: Option<(Cursor, u32)>,
}

impl Log {
    pub(super) fn new(shared: Arc<Shared>, options: Options, home: Home) -> Self {
        let mut log = Self {
            shared,
            options,
            next_number: home.control.floor,
            home,
            accounts: Accounts::default(),
            budget: 0,
            segment_len: 0,
            next_id: 0,
            victim: None,
            repairs: Vec::new(),
            leftovers: BTreeMap::new(),
            leftover_room: 0,
            unsynced: Vec::new(),
            failed_syncs: 0,
            has_orphans: false,
            purge: None,
        };
        log.start_accounts();
        log
    }

    /// Starts with no segments, on the file system of the present directory.
    pub(super) fn start_accounts(&mut self) {
        let block_size = self.home.dir.space().block_size.next_power_of_two();
        let max_size = self.options.max_size.min(u64::MAX / 16);
        // A block each for the control file and the directory, and a share for names and extents.
        let reserved = 2 * block_size + removed_tags_room(max_size) + max_size / 128;
        self.budget = max_size.saturating_sub(reserved);
        self.accounts = Accounts::new(block_size);
        self.choose_segment_len();
    }

    /// Goes by the file system too, which may fill up long before the store does.
    pub(super) fn choose_segment_len(&mut self) {
        let available = self.home.dir.space().available.unwrap_or(u64::MAX);
        let room = self.budget.min(self.room().saturating_add(available));
        let len = (room / SEGMENTS_PER_STORE).clamp(MIN_SEGMENT_LEN.min(room / 8), MAX_SEGMENT_LEN);
        let block_size = self.accounts.block_size();
        self.segment_len = (len - len % block_size).max(block_size);
    }

    /// The blocks of all the segments' files, in bytes.
    pub(super) fn room(&self) -> u64 {
        self.accounts.total(|it| it.room) + self.leftover_room
    }

    pub(super) fn live_count(&self) -> u64 {
        self.accounts.total(|it| it.live_count)
    }

    /// The most that appending `count` records of `len` bytes in all adds to the room.
    pub(super) fn room_to_append(&self, len: u64, count: usize) -> u64 {
        HEADER_LEN + len + Summary::len_of(count) + self.accounts.block_size()
    }

    /// Stores an encoded record in place of whatever has its hash. `false` if no room can be made.
    pub(super) fn put(
        &mut self,
        (head, body): (&mut [u8], &[u8]),
        is_hit: bool,
        context: &dyn Context,
    ) -> Result<bool> {
        let slot = Slot::fields(0, head).expect("a record starts with a slot");
        let was_hit = self.remove(slot.hash)?;
        if !self.make_room(self.room_to_append(slot.len, 1), 1, context)? {
            return Ok(false);
        }
        let mut location = self.append(Queue::Probation, head, body, 1)?;
        if is_hit || was_hit {
            self.accounts[location.segment].segment.hit(&mut location);
        }
        self.shared.index.insert(location);
        self.purge_some();
        Ok(true)
    }

    /// Kills the record that has this hash. Returns whether there was one that had been hit.
    pub(super) fn remove(&mut self, hash: u64) -> Result<bool> {
        self.repair()?;
        let Some(location) = self.shared.index.get(hash) else {
            return Ok(false);
        };
        let (id, slot) = (location.segment, location.slot());
        let Some(account) = self.accounts.get(id) else {
            return Ok(false);
        };
        let segment = account.segment.clone();
        let Some(file) = segment.file()? else {
            return self.discard(id).map(|()| false);
        };
        let (offset, mark) = (self.mark_offset(&location), slot.mark(segment.salt, false));
        self.note_unsynced(id, &file);
        // On an error the location stays, so that the next try finds it.
        write_all(&*file, offset, &[&mark])
            .map_err(|cause| segment.record_error("write", slot, cause))?;
        let location = self.shared.index.remove(hash).unwrap_or(location);
        self.count_dead(&location);
        self.discard_if_empty(id);
        Ok(segment.is_hit(&location))
    }

    /// Where the mark is that decides whether a record is live.
    pub(super) fn mark_offset(&self, location: &Location) -> u64 {
        let offset = location.slot().offset;
        let summary = self.accounts[location.segment].summary_of(offset);
        summary.map_or(offset, |it| it.slot_offset(location.number.into()))
    }

    /// Accounts for a record that has left the index.
    pub(super) fn count_dead(&mut self, location: &Location) {
        let slot = location.slot();
        self.accounts.update(location.segment, |account| {
            account.segment.forget_hit(location);
            account.live_count -= 1;
            account.live_bytes -= weight(slot);
            if account.summary_of(slot.offset).is_none() {
                account.tail[usize::from(location.number)].1 = false;
            }
        });
    }

    pub(super) fn discard_if_empty(&mut self, id: u32) {
        if self.accounts[id].live_count == 0 && !self.accounts.is_open(id) {
            // If it fails, eviction tries again.
            let _ = self.discard(id);
        }
    }

    /// Appends `count` encoded records in one write, and returns the first one's location. The
    /// others follow it. The caller must put them all in the index.
    pub(super) fn append(
        &mut self,
        queue: Queue,
        head: &mut [u8],
        body: &[u8],
        count: usize,
    ) -> Result<Location> {
        let len = (head.len() + body.len()) as u64;
        let id = self.segment_for(queue, len, count)?;
        let zeros = self.extend(id, len, count);
        let account = &self.accounts[id];
        let (salt, start) = (account.segment.salt, account.len);
        let for_each_record = |head: &mut [u8], change: fn(Salt, u64, &mut [u8]) -> Slot| {
            (0..count).fold(0, |at, _| {
                at + change(salt, start + at, &mut head[at as usize..]).len
            })
        };
        for_each_record(head, place);
        let written = self.write_at_end(id, &[head, body, zeros]);
        // So that the caller can try again, should this or a sync fail.
        for_each_record(head, unplace);
        written?;
        Ok(self.accounts.update(id, |account| {
            let first = account.tail.len();
            for _ in 0..count {
                let bytes = &head[(account.len - start) as usize..];
                let slot = Slot::fields(account.len, bytes).expect("an encoded record");
                let (deadline, ..) = Record::fixed_fields(bytes).expect("an encoded record");
                account.header.deadline = account.header.deadline.max(deadline);
                account.tail.push((slot, true));
                account.tail_cost += slot.len.min(SMALL_RECORD_LEN);
                account.len += slot.len;
                account.live_count += 1;
                account.live_bytes += weight(slot);
            }
            Location::new(id, account.tail[first].0, first as u16)
        }))
    }

    /// Extends the file ahead of an append, where that makes the next ones cheaper. Returns zeros to
    /// write with the records.
    ///
    /// On ext4, a write that needs a new page or two spends half its time on getting them one by
    /// one, and a large write a third of its time on reserving blocks.
    fn extend(&mut self, id: u32, len: u64, count: usize) -> &'static [u8] {
        static ZEROS: [u8; PADDING_LEN as usize] = [0; PADDING_LEN as usize];
        let account = &self.accounts[id];
        let (start, end) = (account.len, account.len + len);
        let most = self.segment_len / 8;
        let is_useful =
            len >= MIN_EXTENDING_LEN && end > account.extended_len && most >= PADDING_LEN;
        // A sync would take the zeros to the disk.
        if !is_useful
            || self.options.durable
            || self.room() + self.room_to_append(len, count) + most > self.budget
        {
            return &[];
        }
        let (extended_len, zeros) = if len < PADDING_LEN / 2 {
            let padded = end.next_multiple_of(PADDING_LEN);
            (padded, &ZEROS[..(padded - end) as usize])
        } else {
            let ahead = (start + most).min(self.segment_len).max(end);
            if let Ok(file) = account.segment.existing_file() {
                file.allocate(start, ahead - start);
            }
            (ahead, &[][..])
        };
        self.accounts
            .update(id, |it| it.extended_len = extended_len);
        zeros
    }

    /// Ends a segment with its summary, and gives back the room that it has no more use for.
    pub(super) fn close_segment(&mut self, id: u32) -> Result<()> {
        self.accounts.close(id);
        self.summarize(id)?;
        self.trim(id);
        Ok(())
    }

    fn trim(&mut self, id: u32) {
        if self.accounts[id].extended_len > self.accounts[id].len {
            // If it fails, the zeros go on being counted.
            let _ = self.truncate(id);
        }
    }

    /// The queue's open segment, ready for `count` more records of `len` bytes in all.
    fn segment_for(&mut self, queue: Queue, len: u64, count: usize) -> Result<u32> {
        let Some(id) = self.accounts.open_segment(queue) else {
            return self.create_segment(queue);
        };
        let account = &self.accounts[id];
        let full_len = account.full_len() + len + Summary::len_of(count);
        if full_len > self.segment_len && account.len > HEADER_LEN {
            self.close_segment(id)?;
            self.discard_if_empty(id);
            return self.create_segment(queue);
        }
        if account.tail.len() + count > MAX_RUN_RECORDS || account.tail_cost >= MAX_TAIL_COST {
            self.summarize(id)?;
        }
        Ok(id)
    }

    fn create_segment(&mut self, queue: Queue) -> Result<u32> {
        self.choose_segment_len();
        let (segment, file) = loop {
            let number = self.take_number();
            let segment = self.shared.segment(&self.home.dir, number);
            match self.home.dir.create_to_update(&segment.name()) {
                Ok(file) => break (segment.clone(), segment.keep_open(file)),
                Err(cause) if cause.kind() == ErrorKind::AlreadyExists => {}
                Err(cause) => return Err(segment.error("create", cause)),
            }
        };
        let account = Account::new(segment.clone(), queue, segment.number);
        let header = account.header.encode(segment.salt);
        let mut written = write_all(&*file, 0, &[&header]).map_err(|it| segment.error("write", it));
        if written.is_ok() && self.options.durable {
            let synced = file.sync().map_err(|cause| segment.error("sync", cause));
            written = synced.and_then(|()| self.home.dir.sync());
        }
        if let Err(error) = written {
            self.add_leftover(segment.number, self.accounts.block_size());
            let _ = self.delete_leftover(segment.number);
            return Err(error);
        }
        let id = self.register(account);
        self.accounts.open(id);
        Ok(id)
    }

    pub(super) fn take_number(&mut self) -> u64 {
        self.next_number += 1;
        self.next_number - 1
    }

    /// Gives a segment the short name by which the index knows it.
    pub(super) fn register(&mut self, account: Account) -> u32 {
        while self.accounts.get(self.next_id).is_some() {
            self.next_id = self.next_id.wrapping_add(1);
        }
        let id = self.next_id;
        self.next_id = id.wrapping_add(1);
        (self.shared.segments.write()).insert(id, account.segment.clone());
        self.accounts.insert(id, account);
        id
    }

    /// Writes the tail's summary. From then on its marks count, and not those in the records.
    pub(super) fn summarize(&mut self, id: u32) -> Result<()> {
        let account = &self.accounts[id];
        if account.tail.is_empty() {
            return Ok(());
        }
        let summary = Summary {
            offset: account.len,
            count: account.tail.len() as u16,
        };
        let salt = account.segment.salt;
        let mut bytes = Summary::encode_start(salt, summary.offset, account.header.last_summary);
        bytes.reserve(Summary::len_of(account.tail.len()) as usize);
        (account.tail.iter()).for_each(|(slot, is_live)| slot.encode(salt, *is_live, &mut bytes));
        self.write_at_end(id, &[&bytes])?;
        // A header that outlived its summary would cost the whole segment.
        self.sync_now(id)?;
        self.accounts.update(id, |account| {
            account.len += bytes.len() as u64;
            account.summaries.push(summary);
            account.header.last_summary = Some(summary);
            (account.tail, account.tail_cost) = (Vec::new(), 0);
        });
        self.write_header(id)
    }

    /// Spares the next opening the reading of long tails, and lets it tell if a short one was cut.
    pub(super) fn summarize_open_segments(&mut self) -> Result<()> {
        self.repair()?;
        for queue in [Queue::Probation, Queue::Protected] {
            let Some(id) = self.accounts.open_segment(queue) else {
                continue;
            };
            let account = &self.accounts[id];
            if account.tail_cost >= MIN_TAIL_COST {
                self.summarize(id)?;
            } else if account.header.len < account.len {
                self.write_header(id)?;
            }
            self.trim(id);
        }
        Ok(())
    }

    pub(super) fn write_header(&mut self, id: u32) -> Result<()> {
        let header = self.accounts.update(id, Account::renew_header);
        self.overwrite(id, 0, header)
    }

    /// Writes in place what the accounts already take as written. A failure is repaired later.
    pub(super) fn overwrite(&mut self, id: u32, offset: u64, bytes: Vec<u8>) -> Result<()> {
        let written = self.write(id, offset, &[&bytes]);
        if written.is_err() {
            self.repairs.push((id, Repair::Write(offset, bytes)));
        }
        written
    }

    fn write_at_end(&mut self, id: u32, parts: &[&[u8]]) -> Result<()> {
        let written = self.write(id, self.accounts[id].len, parts);
        if let Err(error) = &written {
            // Whole records may have arrived, which the index will not know.
            self.repairs.push((id, Repair::Truncate));
            if !is_full(error) {
                // The fault may lie with this file.
                self.accounts.close(id);
            }
        }
        written
    }

    pub(super) fn write(&mut self, id: u32, offset: u64, parts: &[&[u8]]) -> Result<()> {
        let file = self.accounts[id].segment.existing_file()?;
        self.note_unsynced(id, &file);
        write_all(&*file, offset, parts)
            .map_err(|cause| self.accounts[id].segment.error("write", cause))
    }
}
