//! Saving a cache's entries with serde, and restoring them after a restart.

use std::hash::{BuildHasher, Hash};
use std::time::{SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Deserializer, Serialize, de::Error};

use super::LruCache;
use super::write::Origin;
use crate::time::{Lifetime, NEVER, Nanos, nanos};

const VERSION: u32 = 1;

/// A cache's entries, eldest first, with what was left of their lifetimes.
///
/// Make one with [`LruCache::save`], write it in any serde format, and give it to
/// [`LruCache::restore`]. What one release wrote, every later release reads.
///
/// ```
/// use eldest::LruCache;
///
/// let before = LruCache::<String, u32>::new(100);
/// before.extend([("a".to_owned(), 1), ("b".to_owned(), 2)]);
/// let json = serde_json::to_string(&before.save())?;
///
/// let after = LruCache::<String, u32>::new(100);
/// after.restore(serde_json::from_str(&json)?);
/// assert_eq!(after.snapshot(), before.snapshot());
/// # Ok::<(), serde_json::Error>(())
/// ```
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Saved<K, V> {
    #[serde(deserialize_with = "known_version")]
    version: u32,
    /// Nanoseconds since the Unix epoch: the only clock that outlives a process.
    saved_at: Nanos,
    entries: Vec<SavedEntry<K, V>>,
}

/// The times are nanoseconds after `saved_at`; `None` means never.
#[derive(Clone, Debug, Serialize, Deserialize)]
struct SavedEntry<K, V> {
    key: K,
    value: V,
    expires_in: Option<Nanos>,
    idles_in: Option<Nanos>,
    refresh_in: Option<Nanos>,
}

fn known_version<'de, D: Deserializer<'de>>(deserializer: D) -> Result<u32, D::Error> {
    match u32::deserialize(deserializer)? {
        VERSION => Ok(VERSION),
        other => Err(D::Error::custom(format_args!(
            "the saved cache has format version {other}, but this release reads version {VERSION}"
        ))),
    }
}

fn wall_clock() -> Nanos {
    SystemTime::now()
        .duration_since(UNIX_EPOCH)
        .map_or(0, nanos)
}

impl<K, V, S> LruCache<K, V, S>
where
    K: Hash + Eq + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher,
{
    /// A [`snapshot`](Self::snapshot) that serde can write, with each entry's deadlines.
    #[must_use]
    pub fn save(&self) -> Saved<K, V>
    where
        K: Clone,
    {
        let saved_at = wall_clock();
        let entries = self.copy_entries(|shard, slot| {
            (shard.timers()).map_or(Lifetime::FOREVER, |timers| timers.remaining(slot))
        });
        let finite = |span: Nanos| (span != NEVER).then_some(span);
        let entries = entries.into_iter().map(|(key, value, left)| SavedEntry {
            key,
            value,
            expires_in: finite(left.live),
            idles_in: finite(left.idle),
            refresh_in: finite(left.refresh),
        });
        Saved {
            version: VERSION,
            saved_at,
            entries: entries.collect(),
        }
    }

    /// Adds saved entries in their order, each as by [`put_if_absent`](Self::put_if_absent). A
    /// smaller cache keeps the last ones, which were the most worth keeping, whatever the policies.
    ///
    /// Deadlines carry on, and the time since the save, by the system's wall clock, counts against
    /// them. Entries that expired meanwhile are skipped. One that had no deadline gets this cache's.
    pub fn restore(&self, saved: Saved<K, V>) {
        let downtime = wall_clock().saturating_sub(saved.saved_at);
        let left = |span: Option<Nanos>| span.map(|span| span.saturating_sub(downtime));
        for entry in saved.entries {
            let (live, idle) = (left(entry.expires_in), left(entry.idles_in));
            if live == Some(0) || idle == Some(0) {
                continue;
            }
            let usual = Lifetime {
                live: self.time_to_live_of(&entry.key, &entry.value),
                refresh: self.refresh_after_of(&entry.key, &entry.value),
                ..self.store().lifetime
            };
            // Idling and refreshing are this cache's choice; what was saved only brings them nearer.
            let sooner = |usual: Nanos, saved: Option<Nanos>| match usual {
                NEVER => NEVER,
                _ => usual.min(saved.unwrap_or(NEVER)),
            };
            let lifetime = Lifetime {
                live: live.unwrap_or(usual.live),
                idle: sooner(usual.idle, idle),
                refresh: sooner(usual.refresh, left(entry.refresh_in)),
            };
            if lifetime != Lifetime::FOREVER {
                self.become_timed();
            }
            let hash = self.hash_of(&entry.key);
            self.write_if_absent(hash, (entry.key, entry.value), Origin::Put, Some(lifetime));
        }
    }
}
