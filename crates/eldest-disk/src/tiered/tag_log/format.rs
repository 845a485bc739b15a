//! The bytes of the log of removed tags. docs/tiered.md has the table.

use twox_hash::XxHash3_64;

/// Ends in the format's version.
const MAGIC: [u8; 8] = *b"eldtags\x01";
/// Two numbers and their checksum. The header is one too.
const RECORD_LEN: usize = 24;

#[derive(Clone, Copy)]
pub(super) struct Removal {
    /// Its hash.
    pub(super) tag: u64,
    pub(super) number: u64,
}

pub(super) struct Contents {
    /// A tagged entry with a lower number counts as removed.
    pub(super) floor: u64,
    /// The number of the entries that store none.
    pub(super) oldest: u64,
    /// Oldest first.
    pub(super) removals: Vec<Removal>,
}

impl Contents {
    pub(super) fn empty(floor: u64, oldest: u64) -> Self {
        Self {
            floor,
            oldest,
            removals: Vec::new(),
        }
    }

    pub(super) fn latest(&self) -> u64 {
        self.floor
            .max(self.removals.last().map_or(0, |it| it.number))
    }

    pub(super) fn encode(&self) -> Vec<u8> {
        let header = record([self.floor, self.oldest], MAGIC.len() as u64);
        [&MAGIC[..], &header, &encode(&self.removals, len_of(0))].concat()
    }

    /// `None` if any part is damaged.
    pub(super) fn parse(bytes: &[u8]) -> Option<Self> {
        let (records, []) = bytes.strip_prefix(&MAGIC)?.as_chunks::<RECORD_LEN>() else {
            return None;
        };
        let offsets = (MAGIC.len() as u64..).step_by(RECORD_LEN);
        let mut records = records.iter().zip(offsets).map(|(bytes, offset)| {
            let fields = [0, 1].map(|at| u64::from_le_bytes(bytes.as_chunks().0[at]));
            (record(fields, offset) == *bytes).then_some(fields)
        });
        let [floor, oldest] = records.next()??;
        let removals = records.map(|fields| fields.map(|[tag, number]| Removal { tag, number }));
        let mut removals: Vec<_> = removals.collect::<Option<_>>()?;
        // One that is recorded while the file is being replaced is appended as well.
        removals.sort_by_key(|it| it.number);
        Some(Self {
            floor,
            oldest,
            removals,
        })
    }
}

/// The length of a file with this many removals.
pub(super) fn len_of(removals: usize) -> u64 {
    (MAGIC.len() + RECORD_LEN * (1 + removals)) as u64
}

/// How many removals fit in a file of this length.
pub(super) fn removals_in(len: u64) -> usize {
    len.saturating_sub(len_of(0)) as usize / RECORD_LEN
}

/// The bytes to append to a file of `len` bytes.
pub(super) fn encode(removals: &[Removal], len: u64) -> Vec<u8> {
    let records = removals.iter().zip((len..).step_by(RECORD_LEN));
    (records.flat_map(|(it, offset)| record([it.tag, it.number], offset))).collect()
}

/// The checksum is seeded with the offset, so that a record that has moved is damage too.
fn record(fields: [u64; 2], offset: u64) -> [u8; RECORD_LEN] {
    let mut bytes = [0; RECORD_LEN];
    let (body, checksum) = bytes.split_at_mut(16);
    body.copy_from_slice(fields.map(u64::to_le_bytes).as_flattened());
    checksum.copy_from_slice(&XxHash3_64::oneshot_with_seed(offset, body).to_le_bytes());
    bytes
}
