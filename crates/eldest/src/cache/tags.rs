//! Removing every entry that has a tag.
//!
//! A removal takes the next number, and then visits each shard. A load notes the latest number when it
//! begins, and checks its value's tags against the later ones under its shard's lock. So either it
//! sees the removal, or the removal finds its entry.

use std::hash::{BuildHasher, Hash};

use super::{LruCache, OfEntry};
use crate::panics::Panics;
use crate::sync::Ordering::{Acquire, Release};
use crate::sync::{AtomicU64, Mutex, UnmodelledMutex, hash_seed};
use crate::tags::{RemovedTags, TagError, TagHash, collect_tags_as};
use crate::telemetry;

/// A load that outlasts the removals of this many different tags is not stored, if it has any tag.
const REMEMBERED_REMOVALS: usize = 16_384;

pub(crate) struct Tagging<K, V> {
    tags_of: OfEntry<K, V, Result<Vec<TagHash>, TagError>>,
    hasher: ahash::RandomState,
    /// No other lock is taken while this is held.
    removed: Mutex<RemovedTags>,
    /// `Release` and `Acquire`, so that a load which counts as later than a removal also sees the
    /// change to its source that came before that.
    latest_removal: AtomicU64,
    /// How many values' tags were refused, and why the latest were.
    errors: UnmodelledMutex<(u64, Option<TagError>)>,
}

impl<K, V> Tagging<K, V> {
    pub(crate) fn new<I: IntoIterator<Item: AsRef<str>>>(
        tags_of: impl Fn(&K, &V) -> I + Send + Sync + 'static,
    ) -> Self {
        let hasher = hash_seed();
        Self {
            hasher: hasher.clone(),
            tags_of: Box::new(move |key, value| {
                collect_tags_as(tags_of(key, value), |tag| hasher.hash_one(tag))
            }),
            removed: Mutex::new(RemovedTags::new(REMEMBERED_REMOVALS)),
            latest_removal: AtomicU64::new(0),
            errors: UnmodelledMutex::default(),
        }
    }

    pub(super) fn latest_removal(&self) -> u64 {
        self.latest_removal.load(Acquire)
    }

    /// Whether a value that was loaded after the removal with this number has been removed since.
    /// Tags that are not known may be any.
    pub(super) fn is_removed_since(&self, tags: Option<&[TagHash]>, number: u64) -> bool {
        self.latest_removal() > number
            && tags.is_none_or(|tags| self.removed.lock().is_removed_since(tags, number))
    }

    fn record_removal(&self, tag: TagHash) {
        let mut removed = self.removed.lock();
        let number = removed.latest() + 1;
        removed.record(tag, number);
        self.latest_removal.store(number, Release);
    }

    pub(super) fn error_count(&self) -> u64 {
        self.errors.lock().0
    }
}

impl<K, V, S> LruCache<K, V, S>
where
    K: Hash + Eq + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher,
{
    /// [Removes](Self::remove) every entry to which [`tags_of`](crate::Builder::tags_of) gave this
    /// tag, and returns how many there were. It looks at no other entry.
    ///
    /// A load that is under way, and whose value turns out to have the tag, answers only its own
    /// caller: it is not stored, and those who waited for it load again. Other loads are untouched.
    ///
    /// ```
    /// let teams = eldest::LruCache::<&str, u32>::builder(100)
    ///     .tags_of(|_user, team| [format!("team:{team}")])
    ///     .build();
    /// teams.extend([("ann", 7), ("bob", 7), ("cy", 8)]);
    /// assert_eq!(teams.remove_tagged("team:7"), 2);
    /// assert_eq!(teams.snapshot(), [("cy", 8)]);
    /// ```
    pub fn remove_tagged(&self, tag: &str) -> usize {
        let Some(tagging) = &self.hooks().tagging else {
            return 0;
        };
        self.store().refuse_reentry();
        let (tag, now) = (tagging.hasher.hash_one(tag), self.now());
        tagging.record_removal(tag);

        let (mut panics, mut removals, mut count) = (Panics::default(), Vec::new(), 0);
        for mut shard in self.store().lock_each(now) {
            let slots = shard.slots_tagged(tag);
            for &slot in &slots {
                panics.attempt(|| shard.overtake_loads_of(slot));
                count += usize::from(!shard.is_expired(slot));
                removals.extend(self.take_in_bulk(&mut shard, slot));
            }
            if !slots.is_empty() {
                shard.release_memory();
            }
        }
        // Only now, so that no listener is served an entry that has yet to go.
        for removed in removals {
            self.notify(removed, &mut panics);
        }
        self.expire_some(now, &mut panics);
        panics.finish(count)
    }
}

impl<K, V, S> LruCache<K, V, S> {
    /// Why a value's tags were last refused. [`Stats::tag_errors`](crate::Stats::tag_errors) counts
    /// such values.
    #[must_use]
    pub fn last_tag_error(&self) -> Option<TagError> {
        self.hooks().tagging.as_ref()?.errors.lock().1
    }

    /// Asks user code for an entry's tags. `None` if they are refused.
    pub(super) fn tags_of(&self, key: &K, value: &V) -> Option<Vec<TagHash>> {
        let Some(tagging) = &self.hooks().tagging else {
            return Some(Vec::new());
        };
        let report = |&error: &TagError| {
            let mut errors = tagging.errors.lock();
            *errors = (errors.0 + 1, Some(error));
            drop(errors);
            telemetry::report_refused_tags(self.label(), error);
        };
        (tagging.tags_of)(key, value).inspect_err(report).ok()
    }
}
