//! Whether a call may use a primary now, must wait for it, or must do without.

use std::sync::Arc;

use super::{Node, Primary, Topology};
use crate::Error;
use crate::clock::{self, Nanos};
use crate::link::endpoint::Address;
use crate::link::session::{Session, stalled};
use crate::link::slots::{Slot, SlotSet};
use crate::link::view::unassigned;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::link) enum Access {
    Lookup,
    Write,
    /// A repair's writes, and its reads that check them.
    Repair,
}

pub(in crate::link) enum Blocked {
    /// Ask again when the topology changes, or then.
    Until(Nanos),
    /// Its heartbeat is overdue and has not failed, so the background task is not running.
    Stalled(Arc<Session>),
    Failed(Error),
}

pub(in crate::link) struct Target<'a> {
    pub(in crate::link) session: &'a Arc<Session>,
    /// Until when it may be taken for a primary.
    pub(in crate::link) good_until: Nanos,
}

pub(in crate::link) struct Health {
    pub(in crate::link) primaries: u64,
    pub(in crate::link) reachable: u64,
    pub(in crate::link) is_whole: bool,
    pub(in crate::link) is_stalled: bool,
}

impl Topology {
    pub(super) fn primary_of(&self, slot: Slot) -> Option<&Primary> {
        let at = (self.routes).partition_point(|(route, _)| *route.slots.end() < slot);
        let (route, index) = self.routes.get(at)?;
        route.slots.contains(&slot).then(|| &self.primaries[*index])
    }

    pub(in crate::link) fn route(
        &self,
        slot: Slot,
        access: Access,
        now: Nanos,
    ) -> Result<Target<'_>, Blocked> {
        match self.primary_of(slot) {
            Some(primary) => self.reach(primary, access, now),
            None => Err(self.unrouted(slot)),
        }
    }

    /// `None` if the node has yet to be [kept](Self::keep).
    pub(in crate::link) fn route_to(
        &self,
        address: &Address,
        access: Access,
        now: Nanos,
    ) -> Option<Result<Target<'_>, Blocked>> {
        let primary = &self.primaries[self.find(address)?];
        let is_kept =
            !primary.slots.is_empty() || clock::after(now, self.max_staleness) < primary.kept_until;
        is_kept.then(|| self.reach(primary, access, now))
    }

    /// Divides slots by their primaries. Those that have none are a share too.
    pub(in crate::link) fn shares(&self, slots: &SlotSet) -> Result<Vec<SlotSet>, Blocked> {
        if self.routes.is_empty() {
            return Err(self.unrouted(0));
        } else if self.all_slots != SlotSet::all() {
            // Until it has been reached, one server may turn out to be the seed of a cluster.
            self.route(0, Access::Repair, clock::now())?;
        }
        let shares = self
            .primaries
            .iter()
            .map(|each| each.slots.intersection(slots));
        let shares = shares.chain([self.unrouted_slots().intersection(slots)]);
        Ok(shares.filter(|share| !share.is_empty()).collect())
    }

    pub(super) fn unrouted_slots(&self) -> SlotSet {
        let without = |left: SlotSet, primary: &Primary| left.without(&primary.slots);
        self.primaries.iter().fold(self.all_slots.clone(), without)
    }

    fn unrouted(&self, slot: Slot) -> Blocked {
        match (&self.cause, &self.hint) {
            _ if clock::is_before(self.expected_until) => Blocked::Until(self.expected_until),
            (Some(cause), _) if self.routes.is_empty() => Blocked::Failed(cause.clone()),
            (_, Some(_)) => Blocked::Failed(unassigned(slot)),
            (_, None) => Blocked::Failed(stalled()),
        }
    }

    fn reach<'a>(
        &self,
        primary: &'a Primary,
        access: Access,
        now: Nanos,
    ) -> Result<Target<'a>, Blocked> {
        let wait_or = |until: Nanos, cause: &dyn Fn() -> Error| match now < until {
            true => Blocked::Until(until),
            false => Blocked::Failed(cause()),
        };
        let Some(connected) = &primary.connected else {
            let cause = || primary.cause.clone().unwrap_or_else(stalled);
            return Err(wait_or(primary.expected_until, &cause));
        };
        let session = &connected.session;
        if let Some(ending) = session.ending() {
            let until = if ending.is_brief {
                self.soon_after(ending.moment)
            } else {
                0
            };
            return Err(wait_or(until, &|| ending.cause.clone()));
        }
        let Some(confirmed) = connected.confirmed else {
            let until = self.primaries.iter().map(|each| each.expected_until).max();
            return Err(wait_or(until.unwrap_or(0), &|| self.disagreement(primary)));
        };
        let good_until = clock::after(confirmed, self.max_staleness);
        if access == Access::Lookup && !connected.is_replayed {
            let cause = || Error::unreachable("failed writes are being replayed");
            return Err(wait_or(primary.expected_until, &cause));
        } else if access == Access::Write
            && !connected.is_replayed
            && now < connected.writes_wait_until
        {
            return Err(Blocked::Until(connected.writes_wait_until));
        } else if access == Access::Lookup && good_until <= now {
            return Err(Blocked::Stalled(Arc::clone(session)));
        }
        Ok(Target {
            session,
            good_until,
        })
    }

    /// Why a node that is connected cannot be used, once nothing is expected to change that.
    pub(in crate::link) fn doubt_about(&self, node: &Arc<Node>) -> Option<Error> {
        let primary = &self.primaries[self.index_of(node)?];
        match self.reach(primary, Access::Repair, clock::now()) {
            Err(Blocked::Failed(cause)) => Some(cause),
            _ => None,
        }
    }

    fn disagreement(&self, primary: &Primary) -> Error {
        let problem = format!(
            "fewer than half of the cluster's primaries confirm the slots of {}",
            primary.node.address
        );
        let mut down = self
            .primaries
            .iter()
            .filter(|each| each.connected.is_none());
        match down.find_map(|each| each.cause.clone()) {
            Some(cause) => cause.context(problem),
            None => Error::unreachable(problem),
        }
    }

    /// Ready once no primary is expected, if every slot has one and some can be used.
    pub(in crate::link) fn readiness(&self, may_wait: bool) -> Result<(), Blocked> {
        let (now, mut failure) = (clock::now(), None);
        if self.routes.is_empty() {
            return Err(self.unrouted(0));
        }
        let mut is_usable = false;
        for primary in self.primaries.iter().filter(|each| !each.slots.is_empty()) {
            match self.reach(primary, Access::Lookup, now) {
                Ok(_) => is_usable = true,
                Err(Blocked::Failed(cause)) => failure = Some(cause),
                Err(waiting) if may_wait => return Err(waiting),
                Err(_) => failure = Some(stalled()),
            }
        }
        match (self.unrouted_slots().first(), failure) {
            (Some(slot), _) => Err(self.unrouted(slot)),
            (_, Some(cause)) if !is_usable => Err(Blocked::Failed(cause)),
            _ => Ok(()),
        }
    }

    pub(in crate::link) fn health(&self) -> Health {
        let now = clock::now();
        let is_overdue = |cause: &Option<Error>, until| cause.is_none() && until <= now;
        let mut health = Health {
            primaries: 0,
            reachable: 0,
            is_whole: false,
            is_stalled: !self.is_stopped && self.next_news <= now
                || self.hint.is_none() && is_overdue(&self.cause, self.expected_until),
        };
        for primary in self.primaries.iter().filter(|each| !each.slots.is_empty()) {
            health.primaries += 1;
            health.reachable += u64::from(self.reach(primary, Access::Lookup, now).is_ok());
            health.is_stalled |= match &primary.connected {
                Some(connected) => clock::after(connected.asked, self.max_staleness) <= now,
                None => is_overdue(&primary.cause, primary.expected_until),
            };
        }
        health.is_whole = health.reachable == health.primaries && self.unrouted_slots().is_empty();
        health
    }
}
