//! Removing every name of the namespace from some slots.
//!
//! Keys that migrate meanwhile go one way, from a slot's owner to the node that imports it. So each
//! owner is scanned first, and after it the nodes that it says its slots have gone or are going to.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures_util::future::join_all;
use redis::{Pipeline, from_redis_value};

use super::Link;
use super::dispatch::{Failure, Redirection};
use super::endpoint::Address;
use super::session::{Session, command};
use super::slots::{SLOTS, Slot, SlotSet};
use super::topology::{Access, Blocked};
use super::view::unassigned;
use crate::{Error, clock};

/// How often one slot may change hands before the scan gives up.
const MAX_MOVES: usize = 8;

/// Slots to scan on a node that another has pointed to.
type Onward = BTreeMap<Address, SlotSet>;

impl Link {
    /// Scans the primaries side by side, and takes out of `left` the slots that are done.
    pub(super) async fn empty_slots(&self, left: &mut SlotSet) -> Vec<Failure> {
        let shares = match self.wait_for(|state| state.topology.shares(left)).await {
            Ok(shares) => shares,
            Err(cause) => return vec![cause.into()],
        };
        let outcomes = join_all(shares.iter().map(|share| self.empty_share(share))).await;
        let mut failures = Vec::new();
        *left = SlotSet::default();
        for (share, outcome) in shares.iter().zip(outcomes) {
            if let Err(failure) = outcome {
                *left = left.union(share);
                failures.push(failure);
            }
        }
        failures
    }

    async fn empty_share(&self, share: &SlotSet) -> Result<(), Failure> {
        let first = share.first().unwrap_or_default();
        let owner = self.wait_for(|state| {
            let target = state.topology.route(first, Access::Repair, clock::now())?;
            Ok(Arc::clone(target.session))
        });
        let owner = owner.await?;
        self.scan(&owner, share).await?;
        if !owner.is_cluster {
            return self.announce_eviction(&owner).await;
        }
        let mut moves = vec![(owner, share.clone(), None)];
        for _ in 0..MAX_MOVES {
            for (source, slots, before) in std::mem::take(&mut moves) {
                for (address, slots) in self.onward(&source, &slots, before.as_ref()).await? {
                    let target = self.session_at(&address).await?;
                    self.scan(&target, &slots).await?;
                    moves.push((target, slots, Some(source.address.clone())));
                }
            }
            if moves.is_empty() {
                return Ok(());
            }
        }
        Err(Error::unreachable("the slots kept moving while they were being emptied").into())
    }

    async fn session_at(&self, address: &Address) -> Result<Arc<Session>, Error> {
        self.update(|state| state.topology.keep(address));
        self.wait_for(|state| {
            let target = state
                .topology
                .route_to(address, Access::Repair, clock::now());
            let gone = || Blocked::Failed(Error::unreachable(format!("{address} has no slots")));
            Ok(Arc::clone(target.ok_or_else(gone)??.session))
        })
        .await
    }

    async fn scan(&self, session: &Arc<Session>, slots: &SlotSet) -> Result<(), Failure> {
        let (pattern, mut cursor) = (self.names.pattern(), 0);
        loop {
            let scan = command("SCAN", (cursor, "MATCH", &pattern, "COUNT", 1000));
            let page = Failure::of(session.send_unchecked(scan).await?, session)?;
            let (next, mut names): (u64, Vec<Vec<u8>>) =
                from_redis_value(page).map_err(|_| Error::unexpected_reply("SCAN"))?;
            names.retain(|name| {
                !self.names.is_marker(name) && slots.contains(self.names.slot_of_full(name))
            });
            unlink(session, names).await?;
            if next == 0 {
                self.remember_emptied(session, slots);
                return Ok(());
            }
            cursor = next;
        }
    }

    /// Where keys of these slots may have gone from the node. `before` is the one that pointed to it,
    /// which still owns a slot that it is importing.
    async fn onward(
        &self,
        session: &Session,
        slots: &SlotSet,
        before: Option<&Address>,
    ) -> Result<Onward, Failure> {
        let nodes = Failure::of(
            session.send_unchecked(command("CLUSTER", "NODES")).await?,
            session,
        )?;
        let nodes: String =
            from_redis_value(nodes).map_err(|_| Error::unexpected_reply("CLUSTER NODES"))?;
        let mut onward = Onward::new();
        // The list does not say which of a node's addresses clients are to use, but a redirection does.
        for slot in migrating_slots(&nodes).filter(|&slot| slots.contains(slot)) {
            let absent = self.names.new_marker(&SlotSet::of(slot..=slot));
            let reply = session.send_unchecked(command("DEL", absent.name)).await?;
            match Redirection::parse(&reply, session) {
                Some(to) => onward.entry(to.address).or_default().insert(slot),
                None => drop(Failure::of(reply, session)?),
            }
        }
        // Second, so that a migration which ends in between is seen by one or the other.
        let view = session.view().await?;
        for slot in slots.iter() {
            let owner = &view.owner(slot).ok_or_else(|| unassigned(slot))?.address;
            if *owner != session.address && Some(owner) != before {
                onward.entry(owner.clone()).or_default().insert(slot);
            }
        }
        Ok(onward)
    }
}

async fn unlink(session: &Session, names: Vec<Vec<u8>>) -> Result<(), Failure> {
    let mut batch = Pipeline::new();
    if names.is_empty() {
        return Ok(());
    } else if session.is_cluster {
        for name in names {
            batch.cmd("ASKING").cmd("UNLINK").arg(name);
        }
    } else {
        batch.cmd("UNLINK").arg(names);
    }
    for reply in session.timed_trip(batch).await?.0 {
        // A key that has left is found by the scan of its new node.
        if Redirection::parse(&reply, session).is_none() {
            Failure::of(reply, session)?;
        }
    }
    Ok(())
}

/// `CLUSTER NODES` lists each as `[slot->-id]`, and only for the node that answers.
fn migrating_slots(nodes: &str) -> impl Iterator<Item = Slot> {
    let slot = |word: &str| word.strip_prefix('[')?.split_once("->-")?.0.parse().ok();
    nodes
        .split_whitespace()
        .filter_map(slot)
        .filter(|&slot| slot < SLOTS)
}
