//! The names of a namespace's keys in Redis.

use std::hash::{BuildHasher, RandomState};
use std::io::Write;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::journal::Marker;
use super::slots::{Slot, SlotSet, slot_of};
use crate::record::Key;

/// No user's key has this byte, since it is not UTF-8. It starts the names that are not records.
const RESERVED: u8 = 0xff;

const MARKER: &[u8] = b"\xffwriter:";

const TAG_LOGS: u64 = 16;

/// The log that has the tag's removals. Every process must agree, so this is FNV-1a.
pub(crate) fn tag_log(tag: &str) -> u8 {
    let step = |hash: u64, byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
    (tag.bytes().fold(0xcbf2_9ce4_8422_2325, step) % TAG_LOGS) as u8
}

/// One of the namespace's hashes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Name<S = Key> {
    /// A key's record.
    Key(S),
    Tag(S),
    /// It shares a slot with its tags.
    TagLog(u8),
}

impl Name {
    pub(super) fn len(&self) -> usize {
        match self {
            Self::Key(text) | Self::Tag(text) => text.len(),
            Self::TagLog(_) => 0,
        }
    }

    pub(crate) fn as_ref(&self) -> Name<&str> {
        match self {
            Self::Key(key) => Name::Key(key),
            Self::Tag(tag) => Name::Tag(tag),
            Self::TagLog(log) => Name::TagLog(*log),
        }
    }
}

/// How one namespace's names are spelt, and which slot each is in.
pub(super) struct Names {
    /// For one server, and for a cluster, where braces would put every name in one slot.
    prefixes: [String; 2],
    /// Set at most once, under the link's lock, before any command is routed.
    is_cluster: AtomicBool,
}

impl Names {
    pub(super) fn new(namespace: &str) -> Self {
        // With no colon left in it, a namespace cannot run on into a key.
        let namespace = namespace.replace('%', "%25").replace(':', "%3A");
        let without_braces = namespace.replace('{', "%7B").replace('}', "%7D");
        Self {
            prefixes: [namespace, without_braces].map(|each| format!("eldest:1:{each}:")),
            is_cluster: AtomicBool::new(false),
        }
    }

    pub(super) fn enter_cluster(&self) {
        self.is_cluster.store(true, Relaxed);
    }

    pub(super) fn is_cluster(&self) -> bool {
        self.is_cluster.load(Relaxed)
    }

    fn prefix(&self) -> &str {
        &self.prefixes[usize::from(self.is_cluster())]
    }

    pub(super) fn all_slots(&self) -> SlotSet {
        match self.is_cluster() {
            true => SlotSet::all(),
            false => SlotSet::of(0..=0),
        }
    }

    pub(super) fn slot(&self, name: Name<&str>) -> Slot {
        if !self.is_cluster() {
            return 0;
        }
        let mut full = Vec::with_capacity(128);
        self.write(name, &mut full);
        slot_of(&full)
    }

    pub(super) fn slot_of_full(&self, full: &[u8]) -> Slot {
        if self.is_cluster() { slot_of(full) } else { 0 }
    }

    /// Replaces what is in `full`.
    pub(super) fn write(&self, name: Name<&str>, full: &mut Vec<u8>) {
        full.clear();
        full.extend_from_slice(self.prefix().as_bytes());
        let written = match name {
            Name::Key(key) => return full.extend_from_slice(key.as_bytes()),
            Name::Tag(tag) => {
                full.push(RESERVED);
                write!(full, "{{{}}}tag:{tag}", tag_log(tag))
            }
            Name::TagLog(log) => {
                full.push(RESERVED);
                write!(full, "{{{log}}}log")
            }
        };
        written.expect("a vector takes any write");
    }

    /// The name that `evict_all` touches. It is never stored.
    pub(super) fn eviction(&self) -> Vec<u8> {
        [self.prefix().as_bytes(), &[RESERVED], b"all"].concat()
    }

    /// A name that nobody has used, in one of these slots, of which there must be some.
    pub(super) fn new_marker(&self, slots: &SlotSet) -> Marker {
        // Not from `fastrand`, whose seeds two processes can share.
        let id = RandomState::new().hash_one(std::process::id());
        let suffixes = (0_u32..).map(|suffix| format!("{{{suffix}}}"));
        let skipped = fastrand::usize(..1000);
        let fits = |suffix: &String| slots.contains(self.slot_of_full(suffix.as_bytes()));
        let suffix = suffixes
            .skip(skipped)
            .find(fits)
            .expect("every slot has a number");
        let name = [
            self.prefix().as_bytes(),
            MARKER,
            format!("{id:016x}{suffix}").as_bytes(),
        ]
        .concat();
        let slot = self.slot_of_full(&name);
        Marker { name, slot }
    }

    pub(super) fn is_marker(&self, full: &[u8]) -> bool {
        (full.strip_prefix(self.prefix().as_bytes())).is_some_and(|rest| rest.starts_with(MARKER))
    }

    pub(super) fn split<'a>(&self, full: &'a [u8]) -> Option<Name<&'a str>> {
        let rest = full.strip_prefix(self.prefix().as_bytes())?;
        let Some(rest) = rest.strip_prefix(&[RESERVED, b'{']) else {
            return str::from_utf8(rest).ok().map(Name::Key);
        };
        match str::from_utf8(rest).ok()?.split_once('}')? {
            (log, "log") => log.parse().ok().map(Name::TagLog),
            (_, rest) => rest.strip_prefix("tag:").map(Name::Tag),
        }
    }

    /// For `SCAN`.
    pub(super) fn pattern(&self) -> String {
        let mut pattern = String::new();
        for character in self.prefix().chars() {
            if matches!(character, '*' | '?' | '[' | ']' | '\\') {
                pattern.push('\\');
            }
            pattern.push(character);
        }
        pattern + "*"
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_namespace_owns_another_one_s_record() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut text = || -> String {
            let pieces = [":", "%", "%3A", "%25", "3A", "a", "{", "%7B"];
            (0..random.usize(..3))
                .map(|_| pieces[random.usize(..pieces.len())])
                .collect()
        };
        for round in 0..5_000 {
            let names = |namespace| {
                let names = Names::new(namespace);
                names.is_cluster.store(round % 2 == 0, Relaxed);
                names
            };
            let (ours, theirs, key) = (text(), text(), text());
            for name in [Name::Key(&*key), Name::Tag(&*key), Name::TagLog(15)] {
                let mut full = Vec::new();
                names(&theirs).write(name, &mut full);
                let expected = (ours == theirs).then_some(name);
                assert_eq!(names(&ours).split(&full), expected);
            }
        }
    }
}
