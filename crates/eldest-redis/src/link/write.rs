//! Writes, and what becomes of those that Redis does not confirm.

use std::sync::Arc;

use bytes::Bytes;
use redis::Value;

use super::dispatch::Failure;
use super::journal::{Receipt, hash_value};
use super::session::Session;
use super::slots::{Slot, SlotSet};
use super::topology::Access;
use super::{Command, Link, Name, NoReply};
use crate::Error;
use crate::record::Key;

/// Writes that are under way. However they end, with their future dropped included, this process
/// invalidates its copies. Those that were not confirmed join the backlog as removals.
pub(super) struct WriteGuard<'a> {
    link: &'a Link,
    /// Each with whether it is confirmed.
    names: Vec<(Name, bool)>,
    slots: SlotSet,
    unconfirmed_slots: SlotSet,
}

impl<'a> WriteGuard<'a> {
    pub(super) fn new(
        link: &'a Link,
        names: impl IntoIterator<Item = Name>,
        slots: SlotSet,
    ) -> Self {
        Self {
            link,
            names: names.into_iter().map(|name| (name, false)).collect(),
            unconfirmed_slots: slots.clone(),
            slots,
        }
    }

    fn of(link: &'a Link, name: Name) -> Self {
        Self::new(link, [name], SlotSet::default())
    }

    /// Removes all that it can. Of several failures, it returns one that is not passing.
    pub(super) async fn remove(&mut self, access: Access) -> Result<(), Failure> {
        let link = self.link;
        let mut failures = Vec::new();
        let mut ready = Vec::from_iter(0..self.names.len());

        let (tags, logs): (Vec<_>, Vec<_>) = (self.names.iter().enumerate())
            .filter_map(|(index, (name, _))| match name {
                Name::Tag(tag) => Some((index, link.records.log_removal(tag))),
                _ => None,
            })
            .unzip();
        let mut unlogged = Vec::new();
        for (index, outcome) in tags.into_iter().zip(link.dispatch(&logs, access).await) {
            if let Err(failure) = outcome {
                unlogged.push(index);
                failures.push(failure);
            }
        }
        ready.retain(|index| unlogged.binary_search(index).is_err());

        let removal = |&index: &usize| link.records.remove(self.names[index].0.clone());
        let removals = Vec::from_iter(ready.iter().map(removal));
        for (index, outcome) in ready
            .into_iter()
            .zip(link.dispatch(&removals, access).await)
        {
            self.names[index].1 = outcome.is_ok();
            failures.extend(outcome.err());
        }
        if !self.slots.is_empty() {
            failures.extend(Box::pin(link.empty_slots(&mut self.unconfirmed_slots)).await);
        }
        let worst = failures
            .into_iter()
            .min_by_key(|failure| failure.is_passing);
        worst.map_or(Ok(()), Err)
    }
}

impl Drop for WriteGuard<'_> {
    fn drop(&mut self) {
        let link = self.link;
        // Owed first: a read that was sent before then is one that the invalidation overtakes.
        let unconfirmed = self.names.iter().filter(|(_, is_confirmed)| !is_confirmed);
        link.owe(
            unconfirmed.map(|(name, _)| name.clone()),
            &self.unconfirmed_slots,
        );
        for (name, _) in &self.names {
            link.local.invalidate_written(name.as_ref());
        }
        link.interrupt(&self.slots);
    }
}

impl Link {
    /// Runs a put. `prepare` gives the command and its value. If that fails, or Redis refuses the
    /// command, being full for example, the old value is removed instead.
    pub(crate) async fn put(
        &self,
        key: Key,
        prepare: impl Future<Output = Result<(Command, Bytes), Error>>,
    ) -> Result<(), Error> {
        let mut guard = WriteGuard::of(self, Name::Key(key));
        let error = match prepare.await {
            Ok((mut put, value)) => {
                put.value_hash = Some(hash_value(&value));
                let Err(failure) = self.dispatch(&[put], Access::Write).await.remove(0) else {
                    guard.names[0].1 = true;
                    return Ok(());
                };
                if failure.kind == NoReply::Unanswered {
                    return Err(failure.error);
                }
                self.record_error(&failure.error);
                failure.error
            }
            Err(error) => error,
        };
        // If this fails, it is replayed.
        let _ = Box::pin(guard.remove(Access::Write)).await;
        Err(error)
    }

    pub(crate) async fn remove(&self, name: Name) -> Result<(), Error> {
        let outcome = WriteGuard::of(self, name).remove(Access::Write).await;
        outcome.map_err(|failure| failure.error)
    }

    pub(crate) async fn evict_all(&self) -> Result<(), Error> {
        let outcome = WriteGuard::new(self, [], SlotSet::all())
            .remove(Access::Write)
            .await;
        outcome.map_err(|failure| failure.error)
    }

    pub(super) fn owe(&self, names: impl Iterator<Item = Name>, slots: &SlotSet) {
        let mut names = names.peekable();
        if names.peek().is_none() && slots.is_empty() {
            return;
        }
        let mut state = self.state.write();
        if !slots.is_empty() {
            (state.backlog.owed).add_slots(&slots.intersection(&self.names.all_slots()));
            state.topology.wake_repairs();
        }
        for name in names {
            let slot = self.names.slot(name.as_ref());
            state.backlog.owed.add(name, slot);
            state.topology.wake_repair_of(slot);
        }
    }

    /// Journals a confirmed write. If its session has ended meanwhile, the journal may have been
    /// checked without it, so it is repeated.
    pub(super) fn remember(
        &self,
        session: &Arc<Session>,
        write: &Command,
        slot: Slot,
        reply: &Value,
    ) {
        if matches!(write.name, Name::TagLog(_)) {
            return;
        }
        let receipt = match (write.value_hash, reply) {
            (Some(value_hash), &Value::Int(deadline)) => Some(Receipt {
                value_hash,
                deadline: deadline.unsigned_abs(),
            }),
            _ => None,
        };
        let mut guard = self.state.write();
        let state = &mut *guard;
        if let Some((connected, _, node)) = state.topology.connected(session) {
            (state.journal).add(&mut connected.witness, write.name.clone(), slot, receipt);
            if connected.witness.is_marker_urgent() {
                node.repair_wanted.notify_one();
            }
        } else {
            drop(guard);
            self.repeated_writes.add(1);
            self.owe([write.name.clone()].into_iter(), &SlotSet::default());
        }
    }

    /// The same, for slots that were emptied.
    pub(super) fn remember_emptied(&self, session: &Arc<Session>, slots: &SlotSet) {
        let mut guard = self.state.write();
        let state = &mut *guard;
        if let Some((connected, ..)) = state.topology.connected(session) {
            state.journal.add_emptied(&mut connected.witness, slots);
        } else {
            drop(guard);
            self.repeated_writes.add(1);
            self.owe(std::iter::empty(), slots);
        }
    }
}
