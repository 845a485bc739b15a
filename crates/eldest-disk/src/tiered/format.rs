//! How an entry is named and laid out on disk. docs/tiered.md has the table.

use sha2::{Digest as _, Sha256};
use twox_hash::XxHash3_64;

use super::item::Deadline;

/// The indexes of an entry's values on disk.
pub(super) const HEADER: usize = 0;
pub(super) const BODY: usize = 1;
pub(super) const VALUE_COUNT: usize = 2;

const VERSION: u8 = 2;
/// The version, the deadline and the checksum, which come before the key. Version 1 has no checksum.
const FIXED_LEN: usize = 17;
const FIXED_LEN_1: usize = 9;

/// The SHA-256 of a key.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Digest([u8; 32]);

impl Digest {
    pub(super) fn of(key: impl AsRef<[u8]>) -> Self {
        Self(Sha256::digest(key).into())
    }

    pub(super) fn disk_key(&self) -> String {
        let nibbles = self.0.iter().flat_map(|byte| [byte >> 4, byte & 0xf]);
        nibbles
            .map(|nibble| char::from(b"0123456789abcdef"[usize::from(nibble)]))
            .collect()
    }

    pub(super) fn from_disk_key(disk_key: &str) -> Option<Self> {
        let mut digest = Self([0; 32]);
        for (at, byte) in digest.0.iter_mut().enumerate() {
            *byte = u8::from_str_radix(disk_key.get(2 * at..2 * at + 2)?, 16).ok()?;
        }
        (digest.disk_key() == disk_key).then_some(digest)
    }
}

pub(super) struct Header<'a> {
    pub(super) deadline: Deadline,
    /// `None` in version 1.
    pub(super) checksum: Option<u64>,
    pub(super) key: &'a [u8],
}

impl<'a> Header<'a> {
    pub(super) fn len(key: &str) -> u64 {
        (FIXED_LEN + key.len()) as u64
    }

    pub(super) fn encode(key: &str, digest: &Digest, deadline: Deadline, body: &[u8]) -> Vec<u8> {
        let checksum = checksum(digest, deadline, body).to_le_bytes();
        [
            &[VERSION][..],
            &deadline.0.to_le_bytes(),
            &checksum,
            key.as_bytes(),
        ]
        .concat()
    }

    /// The versions put the key at different offsets, so a damaged version byte gives another key
    /// and cannot switch the checksum off.
    pub(super) fn parse(bytes: &'a [u8]) -> Option<Self> {
        let (&version, rest) = bytes.split_first()?;
        let (deadline, rest) = rest.split_first_chunk()?;
        let (checksum, key) = match version {
            1 => (None, rest),
            VERSION => rest
                .split_first_chunk()
                .map(|(sum, key)| (Some(u64::from_le_bytes(*sum)), key))?,
            _ => return None,
        };
        let deadline = Deadline(u64::from_le_bytes(*deadline));
        Some(Self {
            deadline,
            checksum,
            key,
        })
    }

    /// Whether the checksum, if there is one, holds.
    pub(super) fn matches(&self, digest: &Digest, body: &[u8]) -> bool {
        self.checksum
            .is_none_or(|sum| sum == checksum(digest, self.deadline, body))
    }
}

/// It covers the key by its digest, which the entry's name gives even if the header's key is damaged.
fn checksum(digest: &Digest, deadline: Deadline, body: &[u8]) -> u64 {
    let mut prefix = [VERSION; FIXED_LEN_1 + 32];
    prefix[1..FIXED_LEN_1].copy_from_slice(&deadline.0.to_le_bytes());
    prefix[FIXED_LEN_1..].copy_from_slice(&digest.0);
    XxHash3_64::oneshot_with_seed(XxHash3_64::oneshot(&prefix), body)
}

/// Whether a header ends in the key that its entry is named after, as no other program's does.
pub(super) fn is_tiered_entry(disk_key: &str, header: &[u8]) -> bool {
    let keys = [FIXED_LEN, FIXED_LEN_1].map(|start| header.get(start..));
    (keys.into_iter().flatten()).any(|key| Digest::of(key).disk_key() == disk_key)
}
