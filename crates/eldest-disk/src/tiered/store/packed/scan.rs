//! Finding a segment's records from its summaries and its tail, without changing it. Opening,
//! eviction and inspecting share it.
//!
//! A record is reached only from the header, by way of lengths that are checked. Nothing searches
//! for one, so bytes in a value are never taken for a record.

use std::io::{self, ErrorKind};

use super::format::{
    HEADER_LEN, Header, MAX_RUN_RECORDS, RECORD_FIXED_LEN, Record, SLOT_LEN, SUMMARY_FIXED_LEN,
    Salt, Slot, State, Summary,
};

/// Among records shorter than this, reading ahead is cheaper than a call for each.
pub(super) const SMALL_RECORD_LEN: u64 = 4096;
const READ_AHEAD: u64 = 64 << 10;
/// A file may go on in zeros after its last record. They are written in pieces of this length.
pub(super) const PADDING_LEN: u64 = 64 << 10;

/// A segment's bytes.
pub(super) trait Input {
    /// Fails with `InvalidData` if the file ends first.
    fn read(&self, offset: u64, len: u64) -> io::Result<Vec<u8>>;
    fn file_len(&self) -> io::Result<u64>;
}

#[derive(Clone, Copy)]
pub(super) struct Found {
    pub(super) slot: Slot,
    pub(super) state: State,
    /// Among the records of its run.
    pub(super) number: u16,
    /// Of the mark that counts: the summary's, or the record's own if it is in the tail.
    pub(super) mark_offset: u64,
}

/// Why the records end where they do.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum End {
    Clean,
    /// A write was cut off, as by a kill.
    Torn,
    Damaged,
}

pub(super) struct Contents {
    /// Its deadline covers the tail too.
    pub(super) header: Header,
    pub(super) summaries: Vec<Summary>,
    /// Oldest first.
    pub(super) records: Vec<Found>,
    /// How many of the last records have no summary.
    pub(super) tail_count: usize,
    /// Where the sound part of the file ends.
    pub(super) len: u64,
    pub(super) file_len: u64,
    pub(super) end: End,
}

pub(super) fn damage(cause: &'static str) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, cause)
}

/// An error means that nothing in the segment can be trusted: without its summary, a run's records
/// would all look live.
pub(super) fn read_segment(input: &dyn Input, seed: u64, salt: Salt) -> io::Result<Contents> {
    let header = Header::parse(salt, &input.read(0, HEADER_LEN)?);
    let header = header.ok_or_else(|| damage("its header does not match its checksum"))?;
    let mut runs = Vec::new();
    let mut next = header.last_summary;
    while let Some(summary) = next {
        let (previous, records) = read_summary(input, salt, summary)?;
        runs.push((summary, records));
        next = previous;
    }
    let mut contents = Contents {
        header,
        summaries: runs.iter().rev().map(|&(summary, _)| summary).collect(),
        records: Vec::with_capacity(runs.iter().map(|(_, run)| run.len()).sum()),
        tail_count: 0,
        len: Summary::end_of(header.last_summary),
        // After the header, which a running cache writes last.
        file_len: input.file_len()?,
        end: End::Clean,
    };
    (runs.into_iter().rev()).for_each(|(_, run)| contents.records.extend(run));
    contents.end = read_tail(input, salt, &mut contents)?;
    if let Some(&Found { slot, .. }) = contents.records.last()
        && contents.tail_count > 0
        && is_torn(input, (seed, salt), slot)?
    {
        contents.records.pop();
        contents.tail_count -= 1;
        (contents.len, contents.end) = (slot.offset, End::Torn);
    }
    if contents.len < header.len {
        contents.end = End::Damaged;
    }
    Ok(contents)
}

/// In a file that was extended ahead, a write that is cut off leaves a record that ends in zeros.
fn is_torn(input: &dyn Input, (seed, salt): (u64, Salt), slot: Slot) -> io::Result<bool> {
    Ok(input.read(slot.offset + slot.len - 1, 1)? == [0]
        && Record::parse(seed, salt, slot, &input.read(slot.offset, slot.len)?).is_none())
}

/// Why there is no record at `offset`.
fn end_at(input: &dyn Input, salt: Salt, offset: u64, rest: u64) -> io::Result<End> {
    let bytes = input.read(offset, rest.min(PADDING_LEN))?;
    Ok(match bytes.iter().rposition(|&byte| byte != 0) {
        None => End::Clean,
        Some(last) if (last as u64) < SLOT_LEN || rest < RECORD_FIXED_LEN => End::Torn,
        // A summary counts only once the header points to it.
        _ if Summary::parse_start(salt, offset, &bytes).is_some() => End::Torn,
        _ => End::Damaged,
    })
}

/// The summary before this one, and the records between the two.
pub(super) fn read_summary(
    input: &dyn Input,
    salt: Salt,
    summary: Summary,
) -> io::Result<(Option<Summary>, Vec<Found>)> {
    let bytes = input.read(summary.offset, Summary::len_of(summary.count.into()))?;
    let previous = Summary::parse_start(salt, summary.offset, &bytes);
    let previous = previous.ok_or_else(|| damage("a summary does not match its checksum"))?;
    let mut offset = Summary::end_of(previous);
    let slots = bytes[SUMMARY_FIXED_LEN as usize..].chunks_exact(SLOT_LEN as usize);
    let records = slots.enumerate().map(|(number, bytes)| {
        let (slot, state) = Slot::parse(salt, offset, bytes).expect("a whole slot");
        offset += slot.len;
        Found {
            slot,
            state: match state {
                State::Live if offset > summary.offset => State::Damaged,
                state => state,
            },
            number: number as u16,
            mark_offset: summary.slot_offset(number),
        }
    });
    Ok((previous, records.collect()))
}

/// Goes from record to record after the last summary, up to the first that is amiss.
fn read_tail(input: &dyn Input, salt: Salt, contents: &mut Contents) -> io::Result<End> {
    let (mut buffer, mut buffer_offset, mut is_small) = (Vec::new(), contents.len, false);
    loop {
        let offset = contents.len;
        let rest = match contents.file_len.saturating_sub(offset) {
            0 => return Ok(End::Clean),
            rest @ ..RECORD_FIXED_LEN => return end_at(input, salt, offset, rest),
            rest => rest,
        };
        if offset + RECORD_FIXED_LEN > buffer_offset + buffer.len() as u64 {
            let len = if is_small {
                READ_AHEAD
            } else {
                RECORD_FIXED_LEN
            };
            (buffer, buffer_offset) = (input.read(offset, len.min(rest))?, offset);
        }
        let bytes = &buffer[(offset - buffer_offset) as usize..];
        let (slot, state) = Slot::parse(salt, offset, bytes).expect("a whole slot");
        if state == State::Damaged
            || slot.len < RECORD_FIXED_LEN
            || contents.tail_count == MAX_RUN_RECORDS
        {
            return end_at(input, salt, offset, rest);
        }
        if slot.len > rest {
            return Ok(End::Torn);
        }
        let (deadline, ..) = Record::fixed_fields(bytes).expect("a whole fixed part");
        contents.header.deadline = contents.header.deadline.max(deadline);
        contents.records.push(Found {
            slot,
            state,
            number: contents.tail_count as u16,
            mark_offset: offset,
        });
        contents.tail_count += 1;
        contents.len += slot.len;
        is_small = slot.len < SMALL_RECORD_LEN;
    }
}
