//! Making items: applying the user's settings to a new value, or to one from disk.
//!
//! All of this runs user code, so its callers hold no lock.

use std::time::Duration;

use bytes::Bytes;
use eldest::{TagError, tier};

use super::counters::Count;
use super::item::{Deadline, Details, Item, Origin};
use super::meta::Meta;
use super::store::Stored;
use super::tag_log::hash_of_all;
use super::tiers::Tiers;
use crate::index::HitFlag;

pub(super) type Rule<T> = Box<dyn Fn(&str, &Bytes) -> T + Send + Sync>;

/// A span for every value, and a rule that may override it. `Duration::MAX` means never.
pub(super) struct Span {
    pub(super) usual: Duration,
    pub(super) rule: Option<Rule<Option<Duration>>>,
}

impl Span {
    pub(super) const NEVER: Self = Self {
        usual: Duration::MAX,
        rule: None,
    };

    pub(super) fn is_set(&self) -> bool {
        self.usual != Duration::MAX || self.rule.is_some()
    }

    fn of(&self, key: &str, bytes: &Bytes) -> Duration {
        (self.rule.as_ref().and_then(|rule| rule(key, bytes))).unwrap_or(self.usual)
    }
}

pub(super) struct Rules {
    pub(super) time_to_live: Span,
    pub(super) refresh_after: Span,
    pub(super) tags_of: Option<Rule<Result<Vec<String>, TagError>>>,
}

impl Rules {
    /// Whether [`Tiers::restore`] runs any of the user's.
    pub(super) fn apply_to_reads(&self) -> bool {
        self.tags_of.is_some() || self.refresh_after.rule.is_some()
    }
}

/// When a put or a load began, among the removals of tags. `None` if the directory has known none.
pub(super) type LastRemoval = Option<u64>;

impl Tiers {
    pub(super) fn last_removal(&self) -> LastRemoval {
        self.disk.tag_log.as_ref().map(|log| log.latest())
    }

    /// Starts a value's life. If its tags are bad, it has expired already.
    pub(super) fn item(
        &self,
        (key, bytes): (&str, Bytes),
        time_to_live: Option<Duration>,
        last_removal: LastRemoval,
    ) -> (Item, Result<(), TagError>) {
        let rules = &self.rules;
        let time_to_live = time_to_live.unwrap_or_else(|| rules.time_to_live.of(key, &bytes));
        let hit = HitFlag::default();
        if last_removal.is_none() && !rules.refresh_after.is_set() {
            let deadline = match time_to_live {
                Duration::MAX => Deadline::NEVER,
                _ => Deadline::after(self.clocks.wall(), time_to_live),
            };
            return (Item::plain(bytes, deadline, hit), Ok(()));
        }
        let tags = match self.tags_of(key, &bytes) {
            Ok(tags) => tags,
            Err(error) => return (Item::with_bad_tags(bytes, last_removal), Err(error)),
        };
        let (refresh_after, now) = (rules.refresh_after.of(key, &bytes), self.clocks.wall());
        let details = Details {
            deadline: Deadline::after(now, time_to_live),
            hit,
            refresh_at: Deadline::after(now, refresh_after),
            meta: Meta {
                stored_at: Some(Deadline::after(now, Duration::ZERO).0),
                last_removal,
                tags_hash: tags.as_deref().map(hash_of_all),
            },
            tags: tags.unwrap_or_default(),
            origin: Origin::Caller,
        };
        (Item::detailed(bytes, details), Ok(()))
    }

    /// The item for an entry from disk, unless it has expired or may have been removed by a tag.
    pub(super) fn restore(&self, key: &str, stored: Stored) -> Option<Item> {
        let Stored {
            value,
            deadline,
            meta,
            hit,
        } = stored;
        let mut meta = Meta::parse(&meta)?;
        if deadline.has_passed(|| self.clocks.wall()) {
            return None;
        }
        let tags = self.tags_of(key, &value).ok()?;
        match &self.disk.tag_log {
            Some(log) => meta.last_removal = Some(log.admit(meta, tags.as_deref())?),
            // The log that it was written under is lost.
            None if meta.last_removal.is_some() => return None,
            None => {}
        }
        if tags.is_none() && !self.rules.refresh_after.is_set() {
            return Some(Item::plain(value, deadline, hit));
        }
        let stored_at = meta.stored_at.map(Duration::from_nanos);
        let refresh_at = match (self.rules.refresh_after.of(key, &value), stored_at) {
            (Duration::MAX, _) => Deadline::NEVER,
            (age, Some(at)) if at <= self.clocks.wall() => Deadline::after(at, age),
            // Its age is not known, or the clock has been set back since.
            _ => Deadline(0),
        };
        let details = Details {
            deadline,
            hit,
            refresh_at,
            tags: tags.unwrap_or_default(),
            meta,
            origin: Origin::Disk,
        };
        Some(Item::detailed(value, details))
    }

    fn tags_of(&self, key: &str, bytes: &Bytes) -> Result<Option<Vec<String>>, TagError> {
        let tags = self.rules.tags_of.as_ref().map(|rule| rule(key, bytes));
        tags.transpose().inspect_err(|&error| {
            self.count(Count::TagErrors);
            tier::report_refused_tags(self.memory.name().unwrap_or_default(), error);
        })
    }
}
