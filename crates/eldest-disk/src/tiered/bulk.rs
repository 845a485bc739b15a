//! Loading many keys with one call to a loader.
//!
//! What is on disk is promoted before any key is claimed, so a loader that is slow or fails affects
//! only the keys that needed it. The claimed keys are looked for again, since another caller may
//! have loaded them in between.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use bytes::Bytes;

use super::handle::{TieredCache, infallible};
use super::hold::Value;
use super::item::Item;
use super::ledger::Ticket;
use super::tiers::Tiers;

impl TieredCache {
    /// Returns the keys' values, passing those that are in neither tier to `load`.
    ///
    /// Each key follows the rules of [`get_with`](Self::get_with), and keys that another caller is
    /// already loading are waited for. `load` runs again only if such a load is abandoned, or a
    /// value from disk expires while it runs. A key that it leaves out is left out of the result,
    /// and a pair that it was not asked for is ignored.
    pub fn get_all_with<L: IntoIterator<Item = (String, Bytes)>>(
        &self,
        keys: impl IntoIterator<Item = impl AsRef<str>>,
        mut load: impl FnMut(Vec<String>) -> L,
    ) -> HashMap<String, Bytes> {
        infallible(self.try_get_all_with(keys, |missing| Ok(load(missing))))
    }

    /// Like [`get_all_with`](Self::get_all_with), for a loader that can fail.
    ///
    /// # Errors
    ///
    /// The error of `load`, or of another caller's load of one of the keys if it has the same `E`.
    /// Values that were loaded stay cached.
    pub fn try_get_all_with<L: IntoIterator<Item = (String, Bytes)>, E: Send + Sync + 'static>(
        &self,
        keys: impl IntoIterator<Item = impl AsRef<str>>,
        mut load: impl FnMut(Vec<String>) -> Result<L, E>,
    ) -> Result<HashMap<String, Bytes>, Arc<E>> {
        let tiers = &self.tiers;
        let mut batch = Batch::from_memory(tiers, keys);
        batch.promote(tiers);
        let (mut fills, mut evicted) = (Vec::new(), Vec::new());
        let loaded = tiers.memory.try_get_all_with(batch.missing(), |claimed| {
            let tickets = tickets_for(tiers, &claimed);
            let mut round = Round::from_disk(tiers, claimed, &tickets);
            while let Some(missing) = round.missing(tiers) {
                fills.extend(round.accept(tiers, load(missing)?, &tickets, &mut evicted));
            }
            Ok(round.finish())
        });
        tiers.disk.write_fills(fills);
        Ok(batch.finish(loaded?))
    }
}

pub(super) type Tickets = HashMap<Arc<str>, Ticket>;

pub(super) fn tickets_for(tiers: &Tiers, claimed: &[Arc<str>]) -> Tickets {
    let ticket = |key: &Arc<str>| (key.clone(), tiers.ticket(key));
    claimed.iter().map(ticket).collect()
}

/// One bulk call's progress.
pub(super) struct Batch {
    found: HashMap<String, Bytes>,
    missing: Vec<Arc<str>>,
}

impl Batch {
    pub(super) fn from_memory(
        tiers: &Tiers,
        keys: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Self {
        let mut seen = HashSet::new();
        let keys = keys.into_iter().map(|key| Arc::<str>::from(key.as_ref()));
        let mut batch = Self {
            found: HashMap::new(),
            missing: keys.filter(|key| seen.insert(key.clone())).collect(),
        };
        batch.look(|key| tiers.in_memory(key));
        batch
    }

    /// Blocks.
    pub(super) fn promote(&mut self, tiers: &Tiers) {
        self.look(|key| tiers.promote(key));
    }

    fn look(&mut self, find: impl Fn(&str) -> Option<Bytes>) {
        self.missing.retain(|key| {
            let found = find(key).map(|bytes| self.found.insert(key.to_string(), bytes));
            found.is_none()
        });
    }

    pub(super) fn missing(&self) -> Vec<Arc<str>> {
        self.missing.clone()
    }

    pub(super) fn finish(mut self, loaded: HashMap<Arc<str>, Item>) -> HashMap<String, Bytes> {
        let loaded = loaded.into_iter();
        (self.found).extend(loaded.map(|(key, item)| (key.to_string(), item.value.into_bytes())));
        self.found
    }
}

/// The keys that a bulk call has claimed at one time.
pub(super) struct Round {
    read: Vec<(Arc<str>, Item)>,
    loaded: Vec<(Arc<str>, Item)>,
    missing: Vec<Arc<str>>,
}

impl Round {
    /// Blocks.
    pub(super) fn from_disk(tiers: &Tiers, claimed: Vec<Arc<str>>, tickets: &Tickets) -> Self {
        let mut round = Self {
            read: Vec::new(),
            loaded: Vec::new(),
            missing: Vec::new(),
        };
        for key in claimed {
            match tiers.count_if_missing(tiers.read(&key, &tickets[&key])) {
                Some(item) => round.read.push((key, item)),
                None => round.missing.push(key),
            }
        }
        round
    }

    /// The keys for the loader, if there are any. They include those that have expired since they
    /// were read, because a caller may have begun to wait for one after that.
    pub(super) fn missing(&mut self, tiers: &Tiers) -> Option<Vec<String>> {
        let expired = (self.read).extract_if(.., |(_, item)| !tiers.disk.is_live(item));
        self.missing.extend(expired.map(|(key, _)| key));
        let keys = self.missing.iter().map(|key| key.to_string());
        (!self.missing.is_empty()).then(|| keys.collect())
    }

    /// Takes the loader's first pair for each missing key. Returns the tickets to write.
    pub(super) fn accept(
        &mut self,
        tiers: &Tiers,
        pairs: impl IntoIterator<Item = (String, Bytes)>,
        tickets: &Tickets,
        evicted: &mut Vec<Value>,
    ) -> Vec<Ticket> {
        let mut asked: HashSet<_> = self.missing.drain(..).collect();
        let mut fills = Vec::new();
        for (key, bytes) in pairs {
            let Some(key) = asked.take(&*key) else {
                continue;
            };
            let (item, ticket) = (tiers.loaded(&key, bytes), &tickets[&key]);
            if tiers.fill(&key, &item, ticket, evicted) {
                fills.push(ticket.clone());
            }
            self.loaded.push((key, item));
        }
        fills
    }

    pub(super) fn finish(mut self) -> Vec<(Arc<str>, Item)> {
        self.loaded.append(&mut self.read);
        self.loaded
    }
}
