//! A load that needs the origin: how a refresh becomes one, and how it ends in both tiers.

use std::sync::Arc;

use bytes::Bytes;
use eldest::tier::{self, Begin, Caller};
use eldest::{Found, Source};

use super::counters::Count;
use super::defer::DeferDrops;
use super::item::Item;
use super::pending::KeyToken;
use super::refreshes::Claim;
use super::rules::LastRemoval;
use super::tiers::{Load, Promoted, Tiers};

/// Dropping it is a failure.
pub(super) struct Loading {
    /// First, so that nobody finds the claim gone and then waits for the load.
    pub(super) load: Load,
    claim: Option<Claim>,
    purpose: Purpose,
    pub(super) last_removal: LastRemoval,
}

enum Purpose {
    Miss,
    /// `reload_if` has rejected the key's value.
    Reload,
    /// With the stale value.
    Refresh(Item),
}

/// What a caller does with a value from disk.
pub(super) enum Served {
    Found(Found<Item>),
    Refresh(Loading),
}

impl Loading {
    pub(super) fn old_value(&self) -> Option<&Item> {
        match &self.purpose {
            Purpose::Refresh(old) => Some(old),
            Purpose::Miss | Purpose::Reload => None,
        }
    }

    /// For a refresher: nobody waits for it from now on.
    pub(super) fn hand_off(self) -> Self {
        let load = self.load.hand_off();
        Self { load, ..self }
    }
}

impl Tiers {
    fn loading(&self, load: Load, claim: Option<Claim>, purpose: Purpose) -> Loading {
        Loading {
            load,
            claim,
            purpose,
            last_removal: self.last_removal(),
        }
    }

    pub(super) fn begin_miss(&self, load: Load) -> Loading {
        self.count(Count::Misses);
        self.loading(load, None, Purpose::Miss)
    }

    /// The claim lets others have a `rejected` value from disk meanwhile, instead of waiting.
    pub(super) fn begin_reload(&self, load: Load, rejected: &Item) -> Loading {
        self.count(Count::Misses);
        let claim = self.refreshes.claim(load.key(), rejected);
        self.loading(load, claim, Purpose::Reload)
    }

    /// Goes on with a refresh that the memory tier has begun, unless the value is in a pause that began
    /// before it came from disk.
    pub(super) fn join_refresh(&self, mut load: Load, old: &Item) -> Option<Loading> {
        match self.refreshes.join(load.key(), old) {
            Ok(claim) => Some(self.loading(load, Some(claim), Purpose::Refresh(old.clone()))),
            Err(pause) => {
                load.pause_refresh(pause);
                load.withdraw();
                None
            }
        }
    }

    /// Begins to refresh a stale value from disk, unless another caller has, it must pause, or the
    /// key has changed since `watch` began.
    fn begin_refresh(&self, watch: &Load, old: &Item, caller: &Caller) -> Option<Loading> {
        let claim = self.refreshes.claim(watch.key(), old)?;
        // Rejecting it makes this a load whether or not memory has kept the value.
        let is_stale = Some(|item: &Item| self.is_stale(item));
        let request = tier::Request::new(&self.memory, watch.key().clone(), true, is_stale);
        match request.uncounted().begin(caller) {
            Begin::Lead(load) if !watch.is_overtaken() && self.disk.may_serve(old) => {
                let purpose = Purpose::Refresh(old.clone());
                return Some(self.loading(load.into_refresh(), Some(claim), purpose));
            }
            Begin::Lead(load) => load.withdraw(),
            Begin::Hit(_) | Begin::Wait(_) => {}
        }
        claim.release();
        None
    }

    /// Counts a value that was promoted. If it is stale, sees to its refresh, which is the caller's to
    /// run if there is no refresher and the caller has a loader.
    pub(super) fn serve(
        self: &Arc<Self>,
        (key, item): (&str, Item),
        promoted: &Promoted,
        with_loader: Option<&Caller>,
    ) -> Served {
        if promoted.is_from_memory {
            self.disk.store.record_hit(key, item.hit());
            return Served::Found(tier::found(item, Source::Cache, false));
        }
        self.count(Count::DiskHits);
        match (&promoted.watch, &self.refresher, with_loader) {
            (Some(watch), Some(_), _) => {
                if let Some(loading) = self.begin_refresh(watch, &item, &Caller::new()) {
                    self.hand_off(loading);
                }
            }
            (Some(watch), None, Some(caller)) => {
                if let Some(loading) = self.begin_refresh(watch, &item, caller) {
                    return Served::Refresh(loading);
                }
            }
            _ => {}
        }
        Served::Found(self.found_outside_memory(item))
    }

    /// Ends a `get` that missed memory.
    pub(super) fn answer(self: &Arc<Self>, key: &str, mut promoted: Promoted) -> Option<Bytes> {
        // The read may have been slow, or this may run long after it.
        let Some(item) = promoted.item.take().filter(|it| self.disk.is_live(it)) else {
            self.count(Count::Misses);
            return None;
        };
        match self.serve((key, item), &promoted, None) {
            Served::Found(found) => Some(found.value.value.into_bytes()),
            Served::Refresh(_) => unreachable!("only a caller with a loader refreshes"),
        }
    }

    /// For a value that the memory tier has not judged and counted.
    pub(super) fn found_outside_memory(&self, item: Item) -> Found<Item> {
        let is_stale = self.is_stale(&item);
        if is_stale {
            self.count(Count::StaleHits);
        }
        tier::found(item, Source::Cache, is_stale)
    }

    /// Makes an item of what a loader returned.
    pub(super) fn loaded(&self, key: &str, bytes: Bytes, last_removal: LastRemoval) -> Item {
        self.item((key, bytes), None, last_removal).0
    }

    /// Stores a loaded value, or with `None` removes the old one, unless the load has been voided.
    /// The caller must have the token written.
    pub(super) fn commit(&self, loading: Loading, item: Option<Item>) -> Option<KeyToken> {
        let (load, purpose) = (loading.load, loading.purpose);
        let (key, mut token) = (load.key().clone(), None);
        if item.is_some() {
            self.count(match purpose {
                Purpose::Refresh(_) => Count::Refreshes,
                Purpose::Miss | Purpose::Reload => Count::Loads,
            });
        }
        let _defer = DeferDrops::new();
        let for_disk = item.clone().filter(|item| self.disk.is_live(item));
        let record = |present: Option<&Item>| {
            // The memory tier voids the refresh of a value that a tag removes only if it has that value.
            if let (Purpose::Refresh(old), None) = (&purpose, present)
                && self.disk.is_removed_by_tag(old)
            {
                return false;
            }
            let replaces = present.is_some() || !matches!(purpose, Purpose::Miss);
            if replaces || for_disk.is_some() {
                token = Some(self.disk.pending.record(key, for_disk, replaces));
            }
            true
        };
        match item {
            Some(item) => load.commit_if(item, record),
            None => load.remove_if(record),
        };
        if let Some(claim) = loading.claim {
            claim.release();
        }
        token
    }

    /// Ends a load with its loader's error. A refresh returns the value that is still to be served.
    pub(super) fn fail<E: Send + Sync + 'static>(
        &self,
        loading: Loading,
        error: Arc<E>,
    ) -> Option<Found<Item>> {
        let is_overtaken = loading.load.is_overtaken();
        let in_memory = loading.load.fail(error);
        drop(loading.claim);
        match loading.purpose {
            Purpose::Refresh(old) if in_memory.is_none() && !is_overtaken => {
                (self.disk.may_serve(&old)).then(|| self.found_outside_memory(old))
            }
            _ => in_memory,
        }
    }
}
