//! Reads libCacheSim's oracleGeneral format: bare little-endian records, with no header or mark.
//!
//! | Bytes | Field |
//! |---|---|
//! | 0..4 | Time, `u32` |
//! | 4..12 | Id, `u64` |
//! | 12..16 | Size, `u32` |
//! | 16..24 | Position of the id's next request, `i64`; -1 or `i64::MAX` if there is none |

use std::io::Read;

use anyhow::{Result, bail, ensure};

use super::requests::{Collector, Trace};
use crate::text::{counted, grouped};

const RECORD_BYTES: usize = 24;
type Record = [u8; RECORD_BYTES];

/// How much of a file's start is judged.
pub const START_BYTES: u64 = 16 * RECORD_BYTES as u64;

const BLOCK_BYTES: u64 = 4096 * RECORD_BYTES as u64;

pub fn is_named(file_name: &str) -> bool {
    file_name.to_ascii_lowercase().contains("oraclegeneral")
}

/// Tells records from a text dump that kept their name. The top of every next use holds one of
/// these pairs of bytes, and no text does, not even in UTF-16.
pub fn is_binary(start: &[u8]) -> bool {
    let (pairs, _) = start.as_chunks();
    pairs.iter().any(|pair| matches!(pair, [0, 0] | [255, 255]))
}

/// Only enough to suggest the format: other binary data can pass.
pub fn resembles(start: &[u8]) -> bool {
    let (records, _) = start.as_chunks();
    !records.is_empty() && records.iter().all(is_plausible)
}

/// The next use is not needed for a replay, but is the one field that can show other data up.
fn is_plausible(record: &Record) -> bool {
    // libCacheSim writes -2 where it has not worked the field out. No trace has 2^48 requests.
    matches!(
        i64::from_le_bytes(field(record, 16)),
        -2..0x1_0000_0000_0000 | i64::MAX
    )
}

fn field<const N: usize>(record: &Record, offset: usize) -> [u8; N] {
    std::array::from_fn(|index| record[offset + index])
}

pub fn read(mut input: impl Read, mut collector: Collector) -> Result<Trace> {
    let (mut count, mut implausible, mut first_implausible) = (0, 0, None);
    let mut block = Vec::new();
    loop {
        block.clear();
        input.by_ref().take(BLOCK_BYTES).read_to_end(&mut block)?;
        let (records, rest) = block.as_chunks();
        for record in records {
            if !is_plausible(record) {
                implausible += 1;
                first_implausible.get_or_insert(count);
            }
            let id = u64::from_le_bytes(field(record, 4));
            collector.push_number(id, u32::from_le_bytes(field(record, 12)).into())?;
            count += 1;
        }
        if let Some(first) = first_implausible.filter(|_| implausible * 2 > count) {
            bail!(
                "{}: its next use is impossible, as in {} of the first {}; this is junk, or not \
                 oracleGeneral's {RECORD_BYTES}-byte records",
                place(first),
                grouped(implausible),
                counted(count, "record")
            );
        }
        ensure!(
            rest.is_empty(),
            "{}: cut off after {} of its {RECORD_BYTES} bytes",
            place(count),
            rest.len()
        );
        if records.is_empty() {
            break;
        }
    }
    ensure!(count > 0, "the trace has no requests");

    let mut trace = collector.finish("libCacheSim's oracleGeneral records".to_owned(), None);
    if let Some(first) = first_implausible {
        trace.warnings.push(format!(
            "the file may be damaged: the next use is impossible in {}, first in {}",
            counted(implausible, "record"),
            place(first)
        ));
    }
    Ok(trace)
}

fn place(index: u64) -> String {
    let offset = index * RECORD_BYTES as u64;
    format!("record {}, at byte {offset}", index + 1)
}
