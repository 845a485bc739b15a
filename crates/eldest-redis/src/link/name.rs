//! The names of a namespace's keys in Redis.

use crate::record::Key;

/// No user's key has this byte, since it is not UTF-8.
const TAG: &[u8] = b"\xfftag:";

/// One of the namespace's hashes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Name<S = Key> {
    /// A key's record.
    Key(S),
    Tag(S),
}

impl Name {
    pub(crate) fn as_ref(&self) -> Name<&str> {
        match self {
            Self::Key(key) => Name::Key(key),
            Self::Tag(tag) => Name::Tag(tag),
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
            Name::Tag(tag) => [self.0.as_bytes(), TAG, tag.as_bytes()].concat(),
        }
    }

    pub(super) fn split<'a>(&self, full: &'a [u8]) -> Option<Name<&'a str>> {
        let rest = full.strip_prefix(self.0.as_bytes())?;
        match rest.strip_prefix(TAG) {
            Some(tag) => str::from_utf8(tag).ok().map(Name::Tag),
            None => str::from_utf8(rest).ok().map(Name::Key),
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
            for name in [Name::Key(&*key), Name::Tag(&*key)] {
                let full = Prefix::new(&theirs).join(name);
                let expected = (ours == theirs).then_some(name);
                assert_eq!(Prefix::new(&ours).split(&full), expected);
            }
        }
    }
}
