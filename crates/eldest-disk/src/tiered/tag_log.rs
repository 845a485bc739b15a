//! Which tags were removed, and when: how `remove_tagged` reaches the disk without looking at it.
//!
//! Removals are numbered. An entry stores the latest number as of when its put or load began, and is
//! checked when it is read. It stores none that the files have yet to get, since the next process might
//! use that again. In case they lose some, a number is also at least the system's time in nanoseconds.

mod files;
mod format;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::{Duration, SystemTime};

use eldest::tier::RemovedTags;
use parking_lot::{Mutex, RwLock};
use smallvec::SmallVec;
use twox_hash::XxHash3_64;

use self::files::{Files, OnDisk};
use self::format::{Contents, Removal};
use super::item::Deadline;
use super::meta::Meta;
use crate::error::{Error, Result};
use crate::files::Directory;

/// With this many removals waiting, they are not listed apart, and the files are written anew.
const MAX_QUEUED: usize = 1024;

/// Its atomics are `SeqCst`, so that they are in one order with the memory tier's locks.
pub(super) struct TagLog {
    /// Never held over I/O.
    state: RwLock<State>,
    /// Changed under that lock. Spares it the entries that are newer than every removal.
    latest: AtomicU64,
    /// The latest number that the files have. Changed under their lock.
    saved: AtomicU64,
    /// The latest number when this cache opened. Up to it, another `tags_of` may have been in use.
    inherited: u64,
    /// The number of the entries that store none, which are older than the log.
    oldest: u64,
    /// Held over saving, and taken before `state`.
    files: Mutex<Files>,
    unsaved_count: AtomicU64,
    damage: Option<Error>,
}

struct State {
    removed: RemovedTags,
    /// What no save has taken yet.
    queued: Vec<Removal>,
}

pub(super) fn hash_of_all(tags: &[String]) -> u64 {
    let add = |hash, tag: &String| XxHash3_64::oneshot_with_seed(hash, tag.as_bytes());
    tags.iter().fold(0, add)
}

fn hash_of(tag: &str) -> u64 {
    XxHash3_64::oneshot(tag.as_bytes())
}

fn number_after(latest: u64) -> u64 {
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    (Deadline::after(now, Duration::ZERO).0).max(latest.saturating_add(1))
}

impl TagLog {
    /// Reads the directory's log, whose files may take `room` bytes in all. If there is none, starts
    /// one only if it `is_needed`.
    pub(super) fn open(
        dir: &Arc<Directory>,
        room: u64,
        is_durable: bool,
        is_needed: bool,
    ) -> Result<Option<Self>> {
        let (files, found, damage) = Files::open(dir, room, is_durable)?;
        // Whatever was tagged under an earlier log counts as removed.
        let floor = number_after(0);
        let contents = match found {
            OnDisk::Nothing if !is_needed => return Ok(None),
            OnDisk::Nothing => Contents::empty(floor, floor),
            OnDisk::Lost => Contents::empty(floor, 0),
            OnDisk::Log(contents) => contents,
        };
        let mut removed = RemovedTags::new(files.capacity());
        removed.raise_floor(contents.floor);
        (contents.removals.iter()).for_each(|it| removed.record(it.tag, it.number));
        let queued = Vec::new();
        Ok(Some(Self {
            state: RwLock::new(State { removed, queued }),
            latest: contents.latest().into(),
            saved: contents.latest().into(),
            inherited: contents.latest(),
            oldest: contents.oldest,
            files: Mutex::new(files),
            unsaved_count: 0.into(),
            damage,
        }))
    }

    /// What opening found amiss.
    pub(super) fn damage(&self) -> Option<&Error> {
        self.damage.as_ref()
    }

    pub(super) fn latest(&self) -> u64 {
        self.latest.load(SeqCst)
    }

    /// What to store for an entry with this number. A lower one costs at most a miss.
    pub(super) fn number_to_store(&self, number: u64) -> u64 {
        number.min(self.saved.load(SeqCst))
    }

    /// Makes a removal hold in this process. The caller must have the log saved.
    pub(super) fn record(&self, tag: &str) {
        let mut state = self.state.write();
        let (tag, number) = (hash_of(tag), number_after(self.latest()));
        state.removed.record(tag, number);
        if state.queued.len() < MAX_QUEUED {
            state.queued.push(Removal { tag, number });
        }
        self.unsaved_count.fetch_add(1, SeqCst);
        self.latest.store(number, SeqCst);
    }

    pub(super) fn is_removed_since(&self, tags: &[String], number: u64) -> bool {
        if tags.is_empty() || number >= self.latest() {
            return false;
        }
        let tags: SmallVec<[u64; 8]> = tags.iter().map(|tag| hash_of(tag)).collect();
        self.state.read().removed.is_removed_since(&tags, number)
    }

    /// The number of an entry from disk that has `tags` now, unless it may have been removed.
    pub(super) fn admit(&self, meta: Meta, tags: Option<&[String]>) -> Option<u64> {
        let number = meta.last_removal.unwrap_or(self.oldest);
        // If `tags_of` has changed, nothing tells which tags an earlier process saw in the entry.
        let is_unchanged = tags.is_some_and(|tags| meta.tags_hash == Some(hash_of_all(tags)));
        // A number above the latest is from a log that has been lost.
        let is_in_doubt = (!is_unchanged && number < self.inherited) || number > self.latest();
        let is_removed = || self.is_removed_since(tags.unwrap_or_default(), number);
        (!is_in_doubt && !is_removed()).then_some(number)
    }

    pub(super) fn unsaved_count(&self) -> u64 {
        self.unsaved_count.load(SeqCst)
    }

    /// The most bytes that a save may need.
    pub(super) fn room_to_save(&self) -> u64 {
        Files::room_to_write(self.state.read().removed.iter().len())
    }

    /// Brings the files in `dir` up to date with every removal recorded before this call.
    pub(super) fn save(&self, dir: &Arc<Directory>) -> Result<()> {
        let mut files = self.files.lock();
        let (queued, count, latest) = {
            let mut state = self.state.write();
            let queued = std::mem::take(&mut state.queued);
            (queued, self.unsaved_count(), self.latest())
        };
        let is_appended = queued.len() < MAX_QUEUED && files.append(dir, &queued);
        if !is_appended {
            files.replace(dir, &self.contents())?;
        }
        self.saved.store(latest, SeqCst);
        self.unsaved_count.fetch_sub(count, SeqCst);
        Ok(())
    }

    fn contents(&self) -> Contents {
        let state = self.state.read();
        let removal = |(tag, number)| Removal { tag, number };
        Contents {
            floor: state.removed.floor(),
            oldest: self.oldest,
            removals: state.removed.iter().map(removal).collect(),
        }
    }
}
