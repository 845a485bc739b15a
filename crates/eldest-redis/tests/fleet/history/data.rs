//! The keys, and the values that the fleet stores under them.
//!
//! A later write hides a value that an earlier one failed to remove, and so do refresh and expiry.
//! So keys differ in how often they are written, and only some have tags or timers.

use std::ops::Range;
use std::time::Duration;

use fastrand::Rng;
use serde::{Deserialize, Serialize};

use crate::support::{LONG_TIME, ms};

pub type Key = usize;
pub type Tag = usize;

/// Callers write these all the time.
pub const HOT: Range<Key> = 0..6;
/// And these a few times in a round.
pub const WARM: Range<Key> = HOT.end..24;
/// Each is written once in a round, at a moment that the fault chooses.
pub const COLD: Range<Key> = WARM.end..60;
pub const ALL: Range<Key> = HOT.start..COLD.end;

/// From here on, each key is used for one staged scene. All have tags and are refreshed.
pub const FIRST_STAGED: Key = 1000;

pub const HOT_TAGS: Range<Tag> = 0..3;
pub const WARM_TAGS: Range<Tag> = HOT_TAGS.end..9;
/// Never removed. Any tag above it belongs to the one key with that number.
const LASTING_TAG: Tag = WARM_TAGS.end;

pub const REFRESH_AFTER: Duration = ms(100);
pub const MAX_VALUE_LEN: usize = 200;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Value {
    /// The index of its origin in the history.
    pub id: usize,
    pub tags: Vec<Tag>,
    pub padding: String,
}

pub fn has_tags(key: Key) -> bool {
    key % 2 == 1 || key >= FIRST_STAGED
}

/// Unless the key is cold or staged, they differ from one value to the next.
pub fn pick_tags(key: Key, random: &mut Rng) -> Vec<Tag> {
    match key {
        _ if !has_tags(key) => Vec::new(),
        _ if HOT.contains(&key) => vec![random.usize(HOT_TAGS), random.usize(..=LASTING_TAG)],
        _ if WARM.contains(&key) => vec![random.usize(WARM_TAGS)],
        _ => vec![key, LASTING_TAG],
    }
}

pub fn refresh_after(key: Key) -> Option<Duration> {
    (key.is_multiple_of(3) && key < COLD.start || key >= FIRST_STAGED).then_some(REFRESH_AFTER)
}

pub fn time_to_live(key: Key) -> Duration {
    match WARM.contains(&key) && key.is_multiple_of(5) {
        true => 3 * REFRESH_AFTER,
        false => LONG_TIME,
    }
}
