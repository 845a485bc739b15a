//! Deriving routes, confirmations and trust from what the nodes last said.

use std::collections::BTreeSet;
use std::mem::take;

use super::{Primary, Topology};
use crate::Error;
use crate::clock::{self, Nanos};
use crate::link::journal::Journal;
use crate::link::slots::{Slot, SlotSet};
use crate::link::view::{Assignment, Report, assign, unassigned};

/// What is left to do once the link's lock is released.
#[derive(Default)]
pub(in crate::link) struct Effects {
    pub(in crate::link) distrusted: SlotSet,
    pub(in crate::link) must_empty_memory: bool,
    /// Some slots have no primary.
    pub(in crate::link) gap: Option<Error>,
    /// Whether Redis is up, if that has changed.
    pub(in crate::link) health: Option<bool>,
}

/// The slots that a primary is agreed to have, and since when for all of them.
type Holding = (SlotSet, Option<Nanos>);

impl Topology {
    pub(in crate::link) fn reconcile(&mut self, journal: &mut Journal) -> Effects {
        let mut effects = Effects::default();
        // A pause and an attempt to connect each take up to max_staleness.
        self.next_news = clock::after(clock::now(), 3 * self.max_staleness);
        let old_gap = self.first_gap();
        let mut assignments = self.assignments();
        if self.disconnect_replaced(&assignments, journal) {
            assignments = self.assignments();
        }
        self.add_and_retire(&assignments, journal, &mut effects);
        let holdings = self.set_routes(assignments);
        for (index, holding) in holdings.iter().enumerate() {
            self.confirm(index, holding);
        }
        self.renew_trust(holdings, &mut effects);
        effects.gap = self
            .first_gap()
            .filter(|_| old_gap.is_none())
            .map(unassigned);

        let is_expected = |primary: &Primary| clock::is_before(primary.expected_until);
        let is_settled =
            !clock::is_before(self.expected_until) && !self.primaries.iter().any(is_expected);
        let is_whole = self.health().is_whole;
        if is_whole != self.was_whole && (is_whole || is_settled) {
            (self.was_whole, effects.health) = (is_whole, Some(is_whole));
        }
        effects
    }

    fn first_gap(&self) -> Option<Slot> {
        self.unrouted_slots()
            .first()
            .filter(|_| !self.routes.is_empty())
    }

    fn assignments(&self) -> Vec<Assignment> {
        let reports = Vec::from_iter(self.primaries.iter().filter_map(|primary| {
            let connected = primary.connected.as_ref()?;
            Some(Report {
                address: &primary.node.address,
                view: &connected.view,
                asked: connected.asked,
            })
        }));
        let assignments = assign(&reports, None);
        match assignments.iter().any(|each| each.agreed.is_some()) {
            true => assignments,
            false => assign(&reports, self.hint.as_ref()),
        }
    }

    /// A primary whose slots have all gone to others without its knowledge has been failed over, and
    /// what it confirmed since is lost.
    fn disconnect_replaced(&mut self, assignments: &[Assignment], journal: &mut Journal) -> bool {
        let mut has_found = false;
        for index in 0..self.primaries.len() {
            let Primary {
                node, connected, ..
            } = &self.primaries[index];
            let Some(connected) = connected.as_ref().filter(|each| each.has_held_slots) else {
                continue;
            };
            let claimed = connected.view.slots_of(&node.address);
            let agreed = || assignments.iter().filter(|each| each.agreed.is_some());
            if !agreed().any(|each| each.address == node.address)
                && let Some(taken) = agreed().find(|each| claimed.contains(*each.slots.start()))
            {
                let cause =
                    Error::unreachable(format!("the primary has moved to {}", taken.address));
                self.disconnect_at(index, cause, journal);
                has_found = true;
            }
        }
        has_found
    }

    /// Every node that anyone takes for a primary is wanted, since it has a vote or may win one.
    fn add_and_retire(
        &mut self,
        assignments: &[Assignment],
        journal: &mut Journal,
        effects: &mut Effects,
    ) {
        let connected = self
            .primaries
            .iter()
            .filter_map(|each| each.connected.as_ref());
        let named = connected.flat_map(|connected| &connected.view.primaries);
        let wanted = BTreeSet::from_iter(named.chain(assignments.iter().map(|each| &each.address)));
        let wanted = BTreeSet::from_iter(wanted.into_iter().cloned());
        for address in &wanted {
            self.find_or_add(address);
        }
        for index in (0..self.primaries.len()).rev() {
            let primary = &self.primaries[index];
            if !wanted.contains(&primary.node.address) && !clock::is_before(primary.kept_until) {
                let cause = Error::unreachable(format!("{} has no slots", primary.node.address));
                self.disconnect_at(index, cause, journal);
                let primary = self.primaries.remove(index);
                primary.node.retired.cancel();
                self.end_trust(&primary.trusted, effects);
            }
        }
    }

    fn set_routes(&mut self, assignments: Vec<Assignment>) -> Vec<Holding> {
        let mut holdings = vec![Holding::default(); self.primaries.len()];
        for primary in &mut self.primaries {
            primary.slots = SlotSet::default();
        }
        self.routes.clear();
        for assignment in assignments {
            let index = self.find_or_add(&assignment.address);
            (self.primaries[index].slots).insert_range(assignment.slots.clone());
            if let Some(moment) = assignment.agreed {
                let (slots, since) = &mut holdings[index];
                slots.insert_range(assignment.slots.clone());
                *since = Some(moment.min(since.unwrap_or(moment)));
            }
            self.routes.push((assignment, index));
        }
        holdings
    }

    fn confirm(&mut self, index: usize, (_, since): &Holding) {
        let soon = self.soon_after(clock::now());
        let primary = &mut self.primaries[index];
        let Some(connected) = &mut primary.connected else {
            return;
        };
        let claimed = connected.view.slots_of(&primary.node.address);
        // One that claims nothing has only the keys that are migrating to it.
        let confirmed = since.or(claimed.is_empty().then_some(connected.asked));
        match (connected.confirmed, confirmed) {
            (None, Some(_)) => primary.node.repair_wanted.notify_one(),
            // It has just been given its first slot, as the others are about to hear.
            (Some(_), None) if !connected.has_held_slots => primary.expected_until = soon,
            (_, Some(_)) if connected.is_replayed => primary.expected_until = 0,
            _ => {}
        }
        connected.confirmed = confirmed;
        if since.is_some() {
            connected.has_held_slots = true;
            connected.witness.set_slots(claimed);
            if self.hint.as_ref() != Some(&connected.view) {
                self.hint = Some(connected.view.clone());
            }
        }
    }

    fn renew_trust(&mut self, holdings: Vec<Holding>, effects: &mut Effects) {
        let now = clock::now();
        let mut renewals = Vec::new();
        // Endings come first, since a slot may be going from one primary to another.
        for (index, (mut slots, since)) in holdings.into_iter().enumerate() {
            let until = since.map_or(0, |since| clock::after(since, self.max_staleness));
            if until <= now {
                slots = SlotSet::default();
            }
            let primary = &mut self.primaries[index];
            if primary.trusted_until <= now {
                let lapsed = take(&mut primary.trusted);
                self.end_trust(&lapsed, effects);
            }
            let lost = self.primaries[index].trusted.without(&slots);
            self.end_trust(&lost, effects);
            renewals.push((slots, until));
        }
        for (primary, (slots, until)) in self.primaries.iter_mut().zip(renewals) {
            // Every node's heartbeat moves it a little, and each store costs the readers a cache miss.
            let is_worthwhile =
                clock::after(primary.trusted_until, self.max_staleness / 16) < until;
            if is_worthwhile || slots != primary.trusted {
                (slots.ranges()).for_each(|range| self.trust.extend(range, until));
                (primary.trusted, primary.trusted_until) = (slots, until);
            }
        }
    }

    fn end_trust(&self, slots: &SlotSet, effects: &mut Effects) {
        for slot in slots.iter() {
            effects.must_empty_memory |= self.trust.end(slot);
        }
        effects.distrusted = effects.distrusted.union(slots);
    }

    /// For a slot whose primary has said that it has moved. A heartbeat decides what comes next.
    pub(in crate::link) fn distrust(&mut self, slot: Slot) -> Effects {
        let mut effects = Effects::default();
        if self.trust.current(slot).is_some() {
            self.end_trust(&SlotSet::of(slot..=slot), &mut effects);
        }
        effects
    }
}
