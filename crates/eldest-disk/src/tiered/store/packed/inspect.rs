//! Listing and checking a packed store's directory, without opening the store.

use std::collections::HashMap;
use std::io::{self, ErrorKind};
use std::sync::Arc;

use super::format::{
    HEADER_LEN, RECORD_FIXED_LEN, Record, Salt, Slot, State, hash_key, segment_name,
};
use super::home::{Layout, list_segments};
use super::opening::report_damage;
use super::scan::{Input, damage, read_segment};
use crate::error::Result;
use crate::files::{Access, Directory, Found};
use crate::recovery::{EntryInfo, Finding, Inspection, Report};

/// Most keys come with the first read of their record.
const KEY_READ_AHEAD: u64 = 256;

/// `None` if the directory is not packed. Values are read only to `verify` them.
pub(in crate::tiered) fn inspect(dir: &Arc<Directory>, verify: bool) -> Result<Option<Inspection>> {
    let mut found = Inspection {
        app_version: None,
        value_count: None,
        entries: Vec::new(),
        size: 0,
        report: Report::default(),
        verified: verify.then_some(0),
    };
    let control = match Layout::of(dir)? {
        Layout::Packed(control) => control,
        // A kill came before its first control file.
        Layout::Unfinished if list_segments(dir)?.is_empty() => return Ok(Some(found)),
        Layout::Damaged | Layout::Unfinished => {
            found.report.add(Finding::BadHeader);
            return Ok(Some(found));
        }
        Layout::Other => return Ok(None),
    };
    let mut segments = Vec::new();
    for number in list_segments(dir)? {
        let (name, salt) = (segment_name(number), Salt::new(control.seed, number));
        let Found::File(file, stat) = dir.find(&name, Access::Read)? else {
            continue;
        };
        if number < control.floor || stat.len < HEADER_LEN {
            found.report.add(Finding::StrayFile { name });
            continue;
        }
        let is_damage = |cause: &io::Error| cause.kind() == ErrorKind::InvalidData;
        let read = || read_segment(&&*file, control.seed, salt);
        // A running cache may be rewriting the header, so ask twice.
        let contents = match read().or_else(|_| read()) {
            Ok(contents) => contents,
            Err(cause) if is_damage(&cause) => {
                found.report.add(Finding::BadSegment { name });
                continue;
            }
            Err(cause) => return Err(dir.error("read", &name, cause)),
        };
        report_damage(&name, &contents, &mut found.report);
        let mut entries = Vec::new();
        let live = contents.records.iter().filter(|it| it.state == State::Live);
        for slot in live.map(|it| it.slot) {
            match read_entry(&&*file, (control.seed, salt), slot, verify) {
                Ok(entry) => entries.push((slot.hash, entry)),
                Err(cause) if is_damage(&cause) => found.report.add(Finding::BadRecord {
                    name: name.clone(),
                    offset: slot.offset,
                }),
                Err(cause) => return Err(dir.error("read", &name, cause)),
            }
        }
        segments.push(((contents.header.queue as u8, contents.header.turn), entries));
    }
    segments.sort_by_key(|&(order, _)| order);
    let entries: Vec<_> = segments.into_iter().flat_map(|(_, it)| it).collect();
    // A record that is being copied or replaced can be seen twice.
    let last: HashMap<_, _> = (entries.iter().enumerate().map(|(at, it)| (it.0, at))).collect();
    let entries = entries
        .into_iter()
        .enumerate()
        .filter(|(at, it)| last[&it.0] == *at);
    found.entries = entries.map(|(_, (_, entry))| entry).collect();
    found.size = found.entries.iter().map(EntryInfo::size).sum();
    found.verified = verify.then_some(found.entries.len() as u64);
    (found.app_version, found.value_count) = (Some(control.app_version), Some(1));
    Ok(Some(found))
}

fn read_entry(
    input: &dyn Input,
    (seed, salt): (u64, Salt),
    slot: Slot,
    verify: bool,
) -> io::Result<EntryInfo> {
    let damaged = || damage("the record is damaged");
    let len = if verify {
        slot.len
    } else {
        slot.len.min(KEY_READ_AHEAD)
    };
    let mut bytes = input.read(slot.offset, len)?;
    if verify {
        Record::parse(seed, salt, slot, &bytes).ok_or_else(damaged)?;
    }
    let (_, key_len, meta_len) = Record::fixed_fields(&bytes).ok_or_else(damaged)?;
    let key_end = RECORD_FIXED_LEN + key_len as u64;
    let value_len = slot
        .len
        .checked_sub(key_end + meta_len as u64)
        .ok_or_else(damaged)?;
    if key_end > len {
        bytes = input.read(slot.offset, key_end)?;
    }
    let key = &bytes[RECORD_FIXED_LEN as usize..key_end as usize];
    let key = str::from_utf8(key)
        .ok()
        .filter(|_| hash_key(seed, key) == slot.hash);
    Ok(EntryInfo {
        key: key.ok_or_else(damaged)?.to_owned(),
        lengths: vec![value_len],
    })
}
