//! A value with its deadline, and how the two are named and laid out on disk.

use std::time::Duration;

use bytes::Bytes;
use sha2::{Digest as _, Sha256};

/// The indexes of an entry's values on disk.
pub(super) const HEADER: usize = 0;
pub(super) const BODY: usize = 1;
pub(super) const VALUE_COUNT: usize = 2;

const FORMAT_VERSION: u8 = 1;
/// The version and the deadline, which come before the key.
const FIXED_LEN: usize = 1 + size_of::<u64>();

/// The SHA-256 of a key.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Digest([u8; 32]);

impl Digest {
    pub(super) fn of(key: &str) -> Self {
        Self(Sha256::digest(key).into())
    }

    pub(super) fn disk_key(&self) -> String {
        let nibbles = self.0.iter().flat_map(|byte| [byte >> 4, byte & 0xf]);
        nibbles
            .map(|nibble| char::from(b"0123456789abcdef"[usize::from(nibble)]))
            .collect()
    }
}

/// When a value expires, in nanoseconds since the Unix epoch.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Deadline(u64);

impl Deadline {
    /// Sums saturate to this, so `Duration::MAX` means "never".
    const NEVER: Self = Self(u64::MAX);

    pub(super) fn after(now: Duration, time_to_live: Duration) -> Self {
        let nanos = now.saturating_add(time_to_live).as_nanos();
        nanos.try_into().map_or(Self::NEVER, Self)
    }

    /// `None` if it never comes.
    pub(super) fn remaining(self, now: Duration) -> Option<Duration> {
        (self != Self::NEVER).then(|| Duration::from_nanos(self.0).saturating_sub(now))
    }

    pub(super) fn has_passed(self, now: Duration) -> bool {
        self.remaining(now) == Some(Duration::ZERO)
    }
}

#[derive(Clone)]
pub(super) struct Item {
    pub(super) bytes: Bytes,
    pub(super) deadline: Deadline,
}

pub(super) fn header_len(key: &str) -> u64 {
    (FIXED_LEN + key.len()) as u64
}

pub(super) fn encode_header(key: &str, deadline: Deadline) -> Vec<u8> {
    let deadline = deadline.0.to_le_bytes();
    [&[FORMAT_VERSION][..], &deadline, key.as_bytes()].concat()
}

/// `None` unless the header is of this format and this key.
pub(super) fn decode_header(key: &str, header: &[u8]) -> Option<Deadline> {
    let rest = header.strip_prefix(&[FORMAT_VERSION])?;
    let (deadline, stored_key) = rest.split_first_chunk()?;
    (stored_key == key.as_bytes()).then(|| Deadline(u64::from_le_bytes(*deadline)))
}
