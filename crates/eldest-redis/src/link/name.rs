//! The names of a namespace's keys in Redis.

use crate::record::Key;

/// No user's key has this byte, since it is not UTF-8. It starts the names that are not records.
const RESERVED: u8 = 0xff;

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
    pub(crate) fn as_ref(&self) -> Name<&str> {
        match self {
            Self::Key(key) => Name::Key(key),
            Self::Tag(tag) => Name::Tag(tag),
            Self::TagLog(log) => Name::TagLog(*log),
        }
    }
}

/// What every name of a namespace starts with.
pub(super) struct Prefix(String);

impl Prefix {
    pub(super) fn new(namespace: &str) -> Self {
        // With no colon left in it, a namespace cannot run on into a key.
        let namespace = namespace.replace('%', "%25").replace(':', "%3A");
        Self(format!("eldest:1:{namespace}:"))
    }

    pub(super) fn join(&self, name: Name<&str>) -> Vec<u8> {
        match name {
            Name::Key(key) => [self.0.as_bytes(), key.as_bytes()].concat(),
            Name::Tag(tag) => self.reserved(&format!("{{{}}}tag:{tag}", tag_log(tag))),
            Name::TagLog(log) => self.reserved(&format!("{{{log}}}log")),
        }
    }

    pub(super) fn reserved(&self, rest: &str) -> Vec<u8> {
        [self.0.as_bytes(), &[RESERVED], rest.as_bytes()].concat()
    }

    pub(super) fn split<'a>(&self, full: &'a [u8]) -> Option<Name<&'a str>> {
        let rest = full.strip_prefix(self.0.as_bytes())?;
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
        for character in self.0.chars() {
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
            let pieces = [":", "%", "%3A", "%25", "3A", "a"];
            (0..random.usize(..3))
                .map(|_| pieces[random.usize(..6)])
                .collect()
        };
        for _ in 0..5_000 {
            let (ours, theirs, key) = (text(), text(), text());
            for name in [Name::Key(&*key), Name::Tag(&*key), Name::TagLog(15)] {
                let full = Prefix::new(&theirs).join(name);
                let expected = (ours == theirs).then_some(name);
                assert_eq!(Prefix::new(&ours).split(&full), expected);
            }
        }
    }
}
