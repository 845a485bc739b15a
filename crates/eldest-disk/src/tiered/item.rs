//! A value, with what the tier knows of it.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::defer::Value;
use super::meta::Meta;
use crate::index::HitFlag;

/// Roughly what an entry takes in memory besides its key and value. It bounds tiny entries too.
pub(super) const MIN_ITEM_SIZE: usize = 128;

/// When a value expires or becomes stale, in nanoseconds since the Unix epoch.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Deadline(pub(super) u64);

impl Deadline {
    /// Sums saturate to this, so `Duration::MAX` means "never".
    pub(super) const NEVER: Self = Self(u64::MAX);

    pub(super) fn after(now: Duration, span: Duration) -> Self {
        let nanos = now.saturating_add(span).as_nanos();
        nanos.try_into().map_or(Self::NEVER, Self)
    }

    /// `None` if it never comes. The clock is not read then.
    pub(super) fn remaining(self, now: impl FnOnce() -> Duration) -> Option<Duration> {
        (self != Self::NEVER).then(|| Duration::from_nanos(self.0).saturating_sub(now()))
    }

    pub(super) fn has_passed(self, now: impl FnOnce() -> Duration) -> bool {
        self.remaining(now) == Some(Duration::ZERO)
    }
}

#[derive(Clone)]
pub(super) struct Item {
    pub(super) value: Value,
    state: State,
}

/// Two words either way, so a cache without refresh and tags does not pay for them.
#[derive(Clone)]
enum State {
    Plain(Deadline, HitFlag),
    Detailed(Arc<Details>),
}

#[derive(Clone)]
pub(super) struct Details {
    pub(super) deadline: Deadline,
    /// Shared with the disk's copy, which is how that learns of hits in memory.
    pub(super) hit: HitFlag,
    pub(super) refresh_at: Deadline,
    /// Sorted.
    pub(super) tags: Vec<String>,
    pub(super) meta: Meta,
    pub(super) origin: Origin,
}

/// What those who waited for a load must know of its value.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Origin {
    Caller,
    /// The same, but its tags passed a limit, and so are not known.
    CallerWithBadTags,
    /// No loader made it.
    Disk,
}

impl Item {
    pub(super) fn plain(bytes: Bytes, deadline: Deadline, hit: HitFlag) -> Self {
        Self {
            value: Value::new(bytes),
            state: State::Plain(deadline, hit),
        }
    }

    pub(super) fn detailed(bytes: Bytes, details: Details) -> Self {
        Self {
            value: Value::new(bytes),
            state: State::Detailed(Arc::new(details)),
        }
    }

    /// A value that replaces its key's old one and answers those who wait, but is never served again.
    pub(super) fn with_bad_tags(bytes: Bytes, last_removal: Option<u64>) -> Self {
        let details = Details {
            deadline: Deadline(0),
            hit: HitFlag::default(),
            refresh_at: Deadline::NEVER,
            tags: Vec::new(),
            meta: Meta {
                last_removal,
                ..Meta::EMPTY
            },
            origin: Origin::CallerWithBadTags,
        };
        Self::detailed(bytes, details)
    }

    /// A copy for which [`is_from_disk`](Self::is_from_disk) holds.
    pub(super) fn as_from_disk(&self) -> Self {
        let details = match &self.state {
            State::Detailed(details) if details.origin == Origin::Disk => return self.clone(),
            _ => Details {
                deadline: self.deadline(),
                hit: self.hit().clone(),
                refresh_at: self.refresh_at(),
                tags: self.tags().to_vec(),
                meta: self.meta(),
                origin: Origin::Disk,
            },
        };
        Self::detailed(self.value.as_bytes().clone(), details)
    }

    fn details(&self) -> Option<&Details> {
        match &self.state {
            State::Plain(..) => None,
            State::Detailed(details) => Some(details),
        }
    }

    pub(super) fn deadline(&self) -> Deadline {
        match &self.state {
            State::Plain(deadline, _) => *deadline,
            State::Detailed(details) => details.deadline,
        }
    }

    pub(super) fn hit(&self) -> &HitFlag {
        match &self.state {
            State::Plain(_, hit) => hit,
            State::Detailed(details) => &details.hit,
        }
    }

    pub(super) fn refresh_at(&self) -> Deadline {
        self.details().map_or(Deadline::NEVER, |it| it.refresh_at)
    }

    pub(super) fn tags(&self) -> &[String] {
        self.details().map_or(&[], |it| &it.tags)
    }

    pub(super) fn meta(&self) -> Meta {
        self.details().map_or(Meta::EMPTY, |it| it.meta)
    }

    pub(super) fn is_from_disk(&self) -> bool {
        self.details().is_some_and(|it| it.origin == Origin::Disk)
    }

    pub(super) fn has_bad_tags(&self) -> bool {
        (self.details()).is_some_and(|it| it.origin == Origin::CallerWithBadTags)
    }

    /// Roughly what it takes in memory with a key of this length.
    pub(super) fn size(&self, key_len: usize) -> u64 {
        const DETAILS: usize = 128;
        /// Besides its text: its string, and its place in the memory's index of tags.
        const TAG: usize = 96;
        let tags = |it: &Details| it.tags.iter().map(|tag| TAG + tag.len()).sum::<usize>();
        let details = self.details().map_or(0, |it| DETAILS + tags(it));
        (key_len + self.value.len() + MIN_ITEM_SIZE + details) as u64
    }
}
