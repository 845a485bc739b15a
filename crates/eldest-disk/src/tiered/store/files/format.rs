//! How an entry is named and laid out on disk. docs/tiered.md has the table.

use sha2::{Digest as _, Sha256};
use twox_hash::XxHash3_64;

use crate::tiered::item::Deadline;
use crate::tiered::store::Entry;

/// The indexes of an entry's values on disk.
pub(in crate::tiered) const HEADER: usize = 0;
pub(in crate::tiered) const BODY: usize = 1;
pub(in crate::tiered) const VALUE_COUNT: usize = 2;

const VERSION: u8 = 2;
/// Only for an entry that has `meta`, whose length and bytes follow the checksum.
const VERSION_WITH_META: u8 = 3;
/// The version, the deadline and the checksum, which come before the key. Version 1 has no checksum.
const FIXED_LEN: usize = 17;
const FIXED_LEN_1: usize = 9;

/// The SHA-256 of a key.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(in crate::tiered) struct Digest([u8; 32]);

impl Digest {
    pub(in crate::tiered) fn of(key: impl AsRef<[u8]>) -> Self {
        Self(Sha256::digest(key).into())
    }

    pub(super) fn prefix(&self) -> u64 {
        u64::from_le_bytes(std::array::from_fn(|at| self.0[at]))
    }

    pub(in crate::tiered) fn disk_key(&self) -> String {
        let nibbles = self.0.iter().flat_map(|byte| [byte >> 4, byte & 0xf]);
        nibbles
            .map(|nibble| char::from(b"0123456789abcdef"[usize::from(nibble)]))
            .collect()
    }

    pub(in crate::tiered) fn from_disk_key(disk_key: &str) -> Option<Self> {
        let mut digest = Self([0; 32]);
        for (at, byte) in digest.0.iter_mut().enumerate() {
            *byte = u8::from_str_radix(disk_key.get(2 * at..2 * at + 2)?, 16).ok()?;
        }
        (digest.disk_key() == disk_key).then_some(digest)
    }
}

pub(in crate::tiered) struct Header<'a> {
    pub(in crate::tiered) deadline: Deadline,
    /// `None` in version 1.
    pub(in crate::tiered) checksum: Option<u64>,
    pub(in crate::tiered) meta: &'a [u8],
    pub(in crate::tiered) key: &'a [u8],
}

impl<'a> Header<'a> {
    pub(super) fn len(key: &str, meta_len: usize) -> u64 {
        let meta_len = if meta_len == 0 { 0 } else { 2 + meta_len };
        (FIXED_LEN + meta_len + key.len()) as u64
    }

    pub(super) fn encode(key: &str, digest: &Digest, entry: Entry<'_>) -> Vec<u8> {
        let mut header = Vec::with_capacity(Self::len(key, entry.meta.len()) as usize);
        header.push(version(entry.meta));
        header.extend(entry.deadline.0.to_le_bytes());
        header.extend(checksum(digest, entry.deadline, entry.meta, entry.value).to_le_bytes());
        if !entry.meta.is_empty() {
            header.extend((entry.meta.len() as u16).to_le_bytes());
            header.extend(entry.meta);
        }
        header.extend(key.as_bytes());
        header
    }

    /// The versions put the key at different offsets, so a damaged version byte gives another key
    /// and cannot switch the checksum off.
    pub(in crate::tiered) fn parse(bytes: &'a [u8]) -> Option<Self> {
        let (&version, rest) = bytes.split_first()?;
        let (deadline, rest) = rest.split_first_chunk()?;
        let (checksum, rest) = match version {
            1 => (None, rest),
            VERSION | VERSION_WITH_META => rest
                .split_first_chunk()
                .map(|(sum, rest)| (Some(u64::from_le_bytes(*sum)), rest))?,
            _ => return None,
        };
        let (meta, key) = match version {
            VERSION_WITH_META => split_meta(rest)?,
            _ => (&[][..], rest),
        };
        let deadline = Deadline(u64::from_le_bytes(*deadline));
        Some(Self {
            deadline,
            checksum,
            meta,
            key,
        })
    }

    /// Whether it is the header of this entry and value.
    pub(in crate::tiered) fn is_sound(&self, disk_key: &str, body: &[u8]) -> bool {
        let digest = Digest::of(self.key);
        digest.disk_key() == disk_key && self.matches(&digest, body)
    }

    /// Whether the checksum, if there is one, holds.
    pub(in crate::tiered) fn matches(&self, digest: &Digest, body: &[u8]) -> bool {
        self.checksum
            .is_none_or(|sum| sum == checksum(digest, self.deadline, self.meta, body))
    }
}

fn version(meta: &[u8]) -> u8 {
    match meta {
        [] => VERSION,
        _ => VERSION_WITH_META,
    }
}

/// The `meta` and the key of version 3.
fn split_meta(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let (len, rest) = bytes.split_first_chunk()?;
    let parts = rest.split_at_checked(u16::from_le_bytes(*len).into());
    parts.filter(|(meta, _)| !meta.is_empty())
}

/// It covers the key by its digest, which the entry's name gives even if the header's key is damaged.
fn checksum(digest: &Digest, deadline: Deadline, meta: &[u8], body: &[u8]) -> u64 {
    let mut prefix = [version(meta); FIXED_LEN_1 + 32];
    prefix[1..FIXED_LEN_1].copy_from_slice(&deadline.0.to_le_bytes());
    prefix[FIXED_LEN_1..].copy_from_slice(&digest.0);
    let mut seed = XxHash3_64::oneshot(&prefix);
    if !meta.is_empty() {
        seed = XxHash3_64::oneshot_with_seed(seed, meta);
    }
    XxHash3_64::oneshot_with_seed(seed, body)
}

/// Whether a header ends in the key that its entry is named after, as no other program's does.
pub(in crate::tiered) fn is_tiered_entry(disk_key: &str, header: &[u8]) -> bool {
    let keys = [FIXED_LEN, FIXED_LEN_1].map(|start| header.get(start..));
    let after_meta = keys[0].and_then(split_meta).map(|(_, key)| key);
    (keys.into_iter().flatten().chain(after_meta)).any(|key| Digest::of(key).disk_key() == disk_key)
}
