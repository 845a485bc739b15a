//! The writer's account of the segments: what each holds, their order, and the totals. It does no
//! I/O.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::format::{HEADER_LEN, Header, Queue, Slot, Summary};
use super::segment::Segment;

/// What the writer knows of one segment.
pub(super) struct Account {
    pub(super) segment: Arc<Segment>,
    /// As it is to be written next.
    pub(super) header: Header,
    pub(super) summaries: Vec<Summary>,
    /// The records after the last summary, and whether each is live.
    pub(super) tail: Vec<(Slot, bool)>,
    /// What reading the tail would cost an opening, in bytes.
    pub(super) tail_cost: u64,
    /// Where the next record goes.
    pub(super) len: u64,
    /// If it is beyond `len`, how far the file may have been extended with zeros.
    pub(super) extended_len: u64,
    pub(super) live_count: u64,
    /// The weight of the live records.
    pub(super) live_bytes: u64,
}

impl Account {
    pub(super) fn new(segment: Arc<Segment>, queue: Queue, turn: u64) -> Self {
        Self {
            segment,
            header: Header {
                queue,
                turn,
                deadline: 0,
                len: HEADER_LEN,
                last_summary: None,
            },
            summaries: Vec::new(),
            tail: Vec::new(),
            tail_cost: 0,
            len: HEADER_LEN,
            extended_len: 0,
            live_count: 0,
            live_bytes: 0,
        }
    }

    /// The header's bytes, for the records that it has now.
    pub(super) fn renew_header(&mut self) -> Vec<u8> {
        self.header.len = self.len;
        self.header.encode(self.segment.salt)
    }

    /// Its length once its tail has a summary.
    pub(super) fn full_len(&self) -> u64 {
        match self.tail.len() {
            0 => self.len,
            count => self.len + Summary::len_of(count),
        }
    }

    /// The block size is a power of two, and this runs twice for every write.
    fn room(&self, block_size: u64) -> u64 {
        (self.full_len().max(self.extended_len) + block_size - 1) & !(block_size - 1)
    }

    /// The summary that has the record at `offset`, unless that is in the tail.
    pub(super) fn summary_of(&self, offset: u64) -> Option<Summary> {
        let before = self.summaries.partition_point(|it| it.offset < offset);
        self.summaries.get(before).copied()
    }
}

#[derive(Clone, Copy, Default)]
pub(super) struct Totals {
    /// In whole blocks.
    pub(super) room: u64,
    pub(super) live_count: u64,
    pub(super) live_bytes: u64,
}

#[derive(Default)]
pub(super) struct Accounts {
    block_size: u64,
    accounts: BTreeMap<u32, Account>,
    /// For each queue, its segments by turn.
    queues: [BTreeSet<(u64, u32)>; 2],
    totals: [Totals; 2],
    /// The segments that take no more records, by their latest deadline.
    by_deadline: BTreeSet<(u64, u32)>,
    /// For each queue, the segment that takes its records.
    open: [Option<u32>; 2],
}

impl Accounts {
    pub(super) fn new(block_size: u64) -> Self {
        Self {
            block_size,
            ..Self::default()
        }
    }

    pub(super) fn block_size(&self) -> u64 {
        self.block_size
    }

    pub(super) fn len(&self) -> usize {
        self.accounts.len()
    }

    pub(super) fn get(&self, id: u32) -> Option<&Account> {
        self.accounts.get(&id)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (u32, &Account)> {
        self.accounts.iter().map(|(&id, account)| (id, account))
    }

    pub(super) fn room_of(&self, account: &Account) -> u64 {
        account.room(self.block_size)
    }

    pub(super) fn totals(&self, queue: Queue) -> Totals {
        self.totals[queue as usize]
    }

    pub(super) fn total(&self, of: impl Fn(&Totals) -> u64) -> u64 {
        self.totals.iter().map(of).sum()
    }

    /// Adds a closed segment.
    pub(super) fn insert(&mut self, id: u32, account: Account) {
        let header = account.header;
        self.queues[header.queue as usize].insert((header.turn, id));
        self.by_deadline.insert((header.deadline, id));
        count(
            &mut self.totals,
            self.block_size,
            &account,
            u64::wrapping_add,
        );
        self.accounts.insert(id, account);
    }

    pub(super) fn remove(&mut self, id: u32) -> Option<Account> {
        self.close(id);
        let account = self.accounts.remove(&id)?;
        let header = account.header;
        self.queues[header.queue as usize].remove(&(header.turn, id));
        self.by_deadline.remove(&(header.deadline, id));
        count(
            &mut self.totals,
            self.block_size,
            &account,
            u64::wrapping_sub,
        );
        Some(account)
    }

    /// Changes an account, but not its queue or turn, nor its deadline unless it is open.
    pub(super) fn update<T>(&mut self, id: u32, change: impl FnOnce(&mut Account) -> T) -> T {
        let account = self.accounts.get_mut(&id).expect("a segment's account");
        count(
            &mut self.totals,
            self.block_size,
            account,
            u64::wrapping_sub,
        );
        let outcome = change(account);
        count(
            &mut self.totals,
            self.block_size,
            account,
            u64::wrapping_add,
        );
        outcome
    }

    pub(super) fn open_segment(&self, queue: Queue) -> Option<u32> {
        self.open[queue as usize]
    }

    pub(super) fn is_open(&self, id: u32) -> bool {
        self.open.contains(&Some(id))
    }

    /// Makes it the segment that takes its queue's records, which must have none.
    pub(super) fn open(&mut self, id: u32) {
        let header = self[id].header;
        self.by_deadline.remove(&(header.deadline, id));
        self.open[header.queue as usize] = Some(id);
    }

    pub(super) fn close(&mut self, id: u32) {
        if let Some(open) = self.open.iter_mut().find(|open| **open == Some(id)) {
            *open = None;
            self.by_deadline.insert((self[id].header.deadline, id));
        }
    }

    /// The turn and the segment that come first in a queue.
    pub(super) fn eldest(&self, queue: Queue) -> Option<(u64, u32)> {
        self.queues[queue as usize].first().copied()
    }

    pub(super) fn newest(&self, queue: Queue) -> Option<u32> {
        self.queues[queue as usize].last().map(|&(_, id)| id)
    }

    /// A closed segment whose records have all expired.
    pub(super) fn expired(&self, now: u64) -> Option<u32> {
        let &(deadline, id) = self.by_deadline.first()?;
        (deadline <= now).then_some(id)
    }
}

impl std::ops::Index<u32> for Accounts {
    type Output = Account;

    fn index(&self, id: u32) -> &Account {
        &self.accounts[&id]
    }
}

fn count(totals: &mut [Totals; 2], block_size: u64, account: &Account, by: fn(u64, u64) -> u64) {
    let totals = &mut totals[account.header.queue as usize];
    totals.room = by(totals.room, account.room(block_size));
    totals.live_count = by(totals.live_count, account.live_count);
    totals.live_bytes = by(totals.live_bytes, account.live_bytes);
}
