//! Reads a packed store's segment that is built from the input: records, summaries and headers whose
//! checksums hold but whose fields may be anything, with damage among them.

#![no_main]

// The format is private to its crate, so its sources are compiled here.
#[path = "../../crates/eldest-disk/src/tiered/store/packed/format.rs"]
#[allow(dead_code)]
mod format;
#[path = "../../crates/eldest-disk/src/tiered/store/packed/scan.rs"]
#[allow(dead_code)]
mod scan;

use std::io;

use format::{Header, Queue, Record, Salt, Slot, State, Summary};
use scan::Input;

struct Segment {
    bytes: Vec<u8>,
    salt: Salt,
    header: Header,
    /// With the offset of its mark, and whether it is live.
    records: Vec<(Slot, u64, bool)>,
    summarized: usize,
    /// Whether every step so far was one that the store takes.
    is_sound: bool,
    /// Whether a step has made up a checksum, as damage cannot.
    is_forged: bool,
}

impl Input for Segment {
    fn read(&self, offset: u64, len: u64) -> io::Result<Vec<u8>> {
        let bytes = self.bytes.get(offset as usize..(offset + len) as usize);
        Ok(bytes.ok_or_else(|| scan::damage("cut short"))?.to_vec())
    }

    fn file_len(&self) -> io::Result<u64> {
        Ok(self.bytes.len() as u64)
    }
}

impl Segment {
    fn write(&mut self, offset: u64, bytes: &[u8]) {
        let range = offset as usize..offset as usize + bytes.len();
        self.bytes.resize(self.bytes.len().max(range.end), 0);
        self.bytes[range].copy_from_slice(bytes);
    }

    fn point_to(&mut self, summary: Option<Summary>) {
        self.header.last_summary = summary;
        self.header.len = self.bytes.len() as u64;
        self.write(0, &self.header.encode(self.salt));
    }

    fn step(&mut self, [kind, low, high]: [u8; 3]) {
        let (number, salt, end) = (
            u16::from_le_bytes([low, high]),
            self.salt,
            self.bytes.len() as u64,
        );
        let (at, count) = (
            u64::from(number) % end.max(1),
            self.records.len() - self.summarized,
        );
        let any_summary = Some(Summary {
            offset: at << (kind >> 4),
            count: u16::from(kind >> 4),
        });
        self.is_sound &= kind % 16 < 8;
        self.is_forged |= kind % 16 >= 13;
        match kind % 16 {
            0..4 => {
                // The value is a copy of the segment's own bytes.
                let value = &self.bytes[..at.min(5000) as usize];
                let (mut bytes, hash) = (Vec::new(), self.records.len() as u64);
                Record {
                    deadline: 0,
                    key: &[],
                    meta: &[],
                    value,
                }
                .encode_head(0, hash, &mut bytes);
                bytes.extend(value);
                self.records
                    .push((format::place(salt, end, &mut bytes), end, true));
                self.write(end, &bytes);
            }
            4..6 if !self.records.is_empty() => {
                let which = usize::from(number) % self.records.len();
                self.records[which].2 = false;
                let (slot, mark_offset, _) = self.records[which];
                self.write(mark_offset, &slot.mark(salt, false));
            }
            6..8 if count > 0 => {
                let mut bytes = Summary::encode_start(salt, end, self.header.last_summary);
                for (slot, mark_offset, is_live) in &mut self.records[self.summarized..] {
                    *mark_offset = end + bytes.len() as u64;
                    slot.encode(salt, *is_live, &mut bytes);
                }
                self.summarized += count;
                self.write(end, &bytes);
                self.point_to(Some(Summary {
                    offset: end,
                    count: count as u16,
                }));
            }
            8 if end > 0 => self.bytes[at as usize] ^= 1 << (kind >> 5),
            9 => self.bytes.truncate(at as usize),
            10 => self.write(at, &vec![0; usize::from(kind)]),
            11 => self.write(at, &[kind, low, high]),
            13 => self.point_to(any_summary),
            14 => self.write(end, &Summary::encode_start(salt, end, any_summary)),
            15 => {
                let (mut bytes, len) = (Vec::new(), u64::from(high) << (low % 41));
                Slot {
                    hash: 0,
                    offset: end,
                    len,
                }
                .encode(salt, kind < 128, &mut bytes);
                self.write(end, &bytes);
            }
            _ => {}
        }
    }
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let mut segment = Segment {
        bytes: Vec::new(),
        salt: Salt::new(0, 0),
        header: Header {
            queue: Queue::Probation,
            turn: 0,
            deadline: 0,
            len: 0,
            last_summary: None,
        },
        records: Vec::new(),
        summarized: 0,
        is_sound: true,
        is_forged: false,
    };
    segment.point_to(None);
    input
        .as_chunks()
        .0
        .iter()
        .take(200)
        .for_each(|&step| segment.step(step));

    let Ok(contents) = scan::read_segment(&segment, 0, segment.salt) else {
        return assert!(!segment.is_sound);
    };
    let found = contents.records.iter().filter(|it| it.state == State::Live);
    let found: Vec<_> = found.map(|it| (it.slot, it.mark_offset, true)).collect();
    let live: Vec<_> = segment.records.iter().copied().filter(|it| it.2).collect();
    assert!(contents.len <= segment.bytes.len() as u64);
    assert!(
        found
            .iter()
            .all(|(slot, ..)| slot.offset + slot.len <= contents.len)
    );
    assert!(
        segment.is_forged || found.iter().all(|it| live.contains(it)),
        "a record came back"
    );
    assert!(!segment.is_sound || (found, contents.end) == (live, scan::End::Clean));
});
