//! The plain map that says what a tiered cache may serve. It may always miss.

use std::collections::HashMap;
use std::ops::RangeInclusive;
use std::time::Duration;

use bytes::Bytes;

pub(super) const KEYS: [&str; 6] = ["a", "b", "c", "d", "e", "f"];

/// The tags of two successive `tags_of`. Each value has one of each pair of them.
pub(super) const TAGS: [[&str; 4]; 2] = [
    ["key 0", "key 1", "version 0", "version 1"],
    ["new key 0", "new key 1", "new version 0", "new version 1"],
];

pub(super) fn tags_of(tags: [&'static str; 4], value: &[u8]) -> [&'static str; 2] {
    let (key, version) = (usize::from(value[0]), usize::from(value[7]));
    [tags[key % 2], tags[2 + version % 2]]
}

pub(super) fn version_of(value: &[u8]) -> Version {
    str::from_utf8(&value[1..8]).unwrap().parse().unwrap()
}

/// Orders puts, removals and the starts of loaders.
pub(super) type Version = u64;

/// For each key and tag, the oldest version that has been neither replaced nor removed.
pub(super) type MinVersions = HashMap<&'static str, Version>;

struct Stored {
    key: String,
    version: Version,
    deadline: Duration,
    /// When it was first and last stored. A refresh may store it again.
    stored_at: RangeInclusive<Duration>,
}

#[derive(Default)]
pub(super) struct Reference {
    last_version: Version,
    values: HashMap<Bytes, Stored>,
    /// The open cache honours a write from its first poll, whatever it returns.
    pub(super) min_versions: MinVersions,
    /// Its successor honours those that returned `Ok`.
    acknowledged: MinVersions,
}

impl Reference {
    pub(super) fn next_version(&mut self) -> Version {
        self.last_version += 1;
        self.last_version
    }

    /// A value unlike any other. Most have one length, so that only a checksum tells them apart.
    pub(super) fn value(
        &mut self,
        key: &str,
        version: Version,
        now: Duration,
        life: Duration,
    ) -> Bytes {
        let repeats = [1, 1, 1, 1, 1, 40, 700][version as usize % 7];
        let value = Bytes::from(format!("{key}{version:07}").repeat(repeats));
        let stored = Stored {
            key: key.to_owned(),
            version,
            deadline: now + life,
            stored_at: now..=now,
        };
        self.values.insert(value.clone(), stored);
        value
    }

    pub(super) fn renew(&mut self, value: &Bytes, now: Duration, life: Duration) {
        let stored = self.values.get_mut(value).unwrap();
        stored.deadline = stored.deadline.max(now + life);
        stored.stored_at = *stored.stored_at.start()..=now;
    }

    pub(super) fn stored_at(&self, value: &Bytes) -> RangeInclusive<Duration> {
        self.values[value].stored_at.clone()
    }

    /// Starts a write, or the removal of a tag. Returns its version, and what to acknowledge if it succeeds.
    pub(super) fn invalidate(&mut self, keys: &[&'static str]) -> (Version, MinVersions) {
        let version = self.next_version();
        let raised: MinVersions = keys.iter().map(|&key| (key, version)).collect();
        self.min_versions.extend(&raised);
        (version, raised)
    }

    pub(super) fn acknowledge(&mut self, min_versions: MinVersions) {
        for (key, floor) in min_versions {
            let known = self.acknowledged.entry(key).or_default();
            *known = floor.max(*known);
        }
    }

    pub(super) fn restart(&mut self) {
        self.min_versions = self.acknowledged.clone();
    }

    /// Judges a value by how things stood when its lookup began.
    pub(super) fn check(
        &self,
        key: &str,
        value: &Bytes,
        (min_versions, now): &(MinVersions, Duration),
    ) {
        let stored = self.values.get(value).filter(|stored| stored.key == key);
        let stored = stored.unwrap_or_else(|| panic!("{key} never had the value {value:?}"));
        let version = stored.version;
        let tags = TAGS.into_iter().flat_map(|tags| tags_of(tags, value));
        for name in tags.chain([key]) {
            let floor = min_versions.get(name).copied().unwrap_or(0);
            assert!(version >= floor, "{name}: served {version} after {floor}");
        }
        assert!(*now < stored.deadline, "{key}: {version} has expired");
    }
}
