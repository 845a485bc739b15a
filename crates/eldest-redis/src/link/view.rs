//! What one node says of who has each slot, and what the nodes together agree on.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;

use redis::{Value, from_redis_value_ref};

use super::endpoint::Address;
use super::slots::{SLOTS, Slot, SlotSet};
use crate::clock::Nanos;
use crate::{Error, ErrorKind};

#[derive(Clone, Default, PartialEq)]
pub(super) struct Owner {
    pub(super) address: Address,
    /// Nodes may know one another by different addresses, but not by different ids.
    id: String,
}

#[derive(Clone, Default, PartialEq)]
pub(super) struct View {
    /// In order.
    ranges: Vec<(RangeInclusive<Slot>, Owner)>,
    pub(super) primaries: BTreeSet<Address>,
    pub(super) replicas: BTreeSet<Address>,
}

impl View {
    /// That of a server outside a cluster, which is known by the default address.
    pub(super) fn alone() -> Self {
        Self::of(vec![(0..=0, Owner::default())], BTreeSet::new())
    }

    fn of(mut ranges: Vec<(RangeInclusive<Slot>, Owner)>, replicas: BTreeSet<Address>) -> Self {
        ranges.sort_by_key(|(slots, _)| *slots.start());
        let primaries = ranges.iter().map(|(_, owner)| owner.address.clone());
        Self {
            primaries: primaries.collect(),
            ranges,
            replicas,
        }
    }

    /// Interprets the reply to `CLUSTER SLOTS` from a node on this host.
    pub(super) fn parse(reply: &Value, host: &str) -> Result<Self, Error> {
        let unexpected = || Error::unexpected_reply("CLUSTER SLOTS");
        let slot = |value| {
            from_redis_value_ref(value)
                .ok()
                .filter(|slot| *slot < SLOTS)
        };
        let node = |node: &Value| {
            let [announced, port, id, ..] = node.as_sequence()? else {
                return None;
            };
            let announced: Option<String> = from_redis_value_ref(announced).ok()?;
            let port = from_redis_value_ref(port).ok()?;
            Some(Owner {
                address: Address::announced(&announced.unwrap_or_default(), port, host),
                id: from_redis_value_ref(id).ok()?,
            })
        };
        let (mut ranges, mut replicas) = (Vec::new(), BTreeSet::new());
        for range in reply.as_sequence().ok_or_else(unexpected)? {
            let Some([first, last, primary, rest @ ..]) = range.as_sequence() else {
                return Err(unexpected());
            };
            let slots = slot(first)
                .zip(slot(last))
                .filter(|(first, last)| first <= last);
            let ((first, last), owner) = slots.zip(node(primary)).ok_or_else(unexpected)?;
            ranges.push((first..=last, owner));
            replicas.extend(rest.iter().filter_map(node).map(|replica| replica.address));
        }
        replicas.retain(Address::is_known);
        Ok(Self::of(ranges, replicas))
    }

    pub(super) fn owner(&self, slot: Slot) -> Option<&Owner> {
        let index = (self.ranges).partition_point(|(slots, _)| *slots.end() < slot);
        let (slots, owner) = self.ranges.get(index)?;
        slots.contains(&slot).then_some(owner)
    }

    pub(super) fn slots_of(&self, address: &Address) -> SlotSet {
        let mut own = SlotSet::default();
        for (slots, owner) in &self.ranges {
            if owner.address == *address {
                own.insert_range(slots.clone());
            }
        }
        own
    }
}

pub(super) fn unassigned(slot: Slot) -> Error {
    let message = format!("the cluster has no primary for slot {slot}; are all slots assigned?");
    Error::new(ErrorKind::Unreachable, message)
}

/// The latest heartbeat of a node that is connected.
pub(super) struct Report<'a> {
    pub(super) address: &'a Address,
    pub(super) view: &'a View,
    pub(super) asked: Nanos,
}

#[derive(Debug, PartialEq)]
pub(super) struct Assignment {
    pub(super) slots: RangeInclusive<Slot>,
    pub(super) address: Address,
    /// A moment before the node, and enough others, last said that it has them. Without one, it is
    /// only the node to ask.
    pub(super) agreed: Option<Nanos>,
}

/// Gives each slot that anyone assigns to a node, in order. `hint` is a view that has no vote.
pub(super) fn assign(reports: &[Report<'_>], hint: Option<&View>) -> Vec<Assignment> {
    let views = || reports.iter().map(|report| report.view).chain(hint);
    let ranges = views().flat_map(|view| &view.ranges);
    let bounds =
        BTreeSet::from_iter(ranges.flat_map(|(slots, _)| [*slots.start(), slots.end() + 1]));
    let assign = |(&first, &next): (&Slot, &Slot)| {
        let agreed = agreed_owner(reports, first);
        let address = agreed.map(|(address, _)| address).or_else(|| {
            let named = views().filter_map(|view| Some(&view.owner(first)?.address));
            let named = Vec::from_iter(named);
            let votes = |address: &&Address| named.iter().filter(|each| *each == address).count();
            named.iter().copied().max_by_key(votes)
        })?;
        Some(Assignment {
            slots: first..=next - 1,
            address: address.clone(),
            agreed: agreed.map(|(_, moment)| moment),
        })
    };
    let segments = bounds.iter().zip(bounds.iter().skip(1));
    segments.filter_map(assign).collect()
}

/// A node has a slot if it says so, and so do at least half of the primaries that it knows, and more
/// than object. A failover takes a majority's votes, so that half cannot all have missed one.
fn agreed_owner<'a>(reports: &[Report<'a>], slot: Slot) -> Option<(&'a Address, Nanos)> {
    let judge = |claimant: &Report<'a>| {
        let claim = claimant.view.owner(slot)?;
        if claim.address != *claimant.address {
            return None;
        }
        let (voters, mut support, mut objections) = (&claimant.view.primaries, Vec::new(), 0);
        for voter in reports.iter().filter(|each| voters.contains(each.address)) {
            match voter.view.owner(slot) {
                Some(owner) if owner.id == claim.id => support.push(voter.asked),
                Some(_) => objections += 1,
                None => {}
            }
        }
        support.sort_unstable_by(|a, b| b.cmp(a));
        let moment = claimant
            .asked
            .min(*support.get(voters.len().div_ceil(2) - 1)?);
        (support.len() > objections).then_some((support.len(), claim, moment))
    };
    let claims = Vec::from_iter(reports.iter().filter_map(judge));
    let (most, best, moment) = *claims.iter().max_by_key(|(support, ..)| support)?;
    let has_rival =
        (claims.iter()).any(|(support, claim, _)| *support == most && claim.id != best.id);
    (!has_rival).then_some((&best.address, moment))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn address(node: char) -> Address {
        Address::announced(&node.to_string(), 1, "")
    }

    /// Each report is a node and the owners that it gives for slots 0, 1 and so on. They were asked
    /// at moments 1, 2 and so on.
    fn first_slot(reports: &[(char, &str)]) -> (Address, Option<Nanos>) {
        let owner = |node: char| Owner {
            address: address(node),
            id: node.into(),
        };
        let parts = Vec::from_iter(reports.iter().map(|(node, owners)| {
            let ranges = (0..)
                .zip(owners.chars())
                .map(|(at, node)| (at..=at, owner(node)));
            (address(*node), View::of(ranges.collect(), BTreeSet::new()))
        }));
        let reports = parts
            .iter()
            .zip(1..)
            .map(|((address, view), asked)| Report {
                address,
                view,
                asked,
            });
        let first = assign(&Vec::from_iter(reports), None).remove(0);
        (first.address, first.agreed)
    }

    #[test]
    fn a_slot_is_confirmed_as_of_its_owner_and_the_latest_half() {
        let (a, all) = (address('a'), "abc");
        assert_eq!(
            first_slot(&[('b', all), ('c', all), ('a', all)]),
            (a.clone(), Some(2))
        );
        assert_eq!(
            first_slot(&[('a', all), ('b', all), ('c', all)]),
            (a.clone(), Some(1))
        );
        assert_eq!(first_slot(&[('a', all)]), (a.clone(), None));
        assert_eq!(first_slot(&[('b', all), ('c', all)]), (a.clone(), None));
        assert_eq!(first_slot(&[('a', "ab")]), (a, Some(1)));
    }

    #[test]
    fn a_primary_that_has_missed_its_replacement_is_outvoted() {
        let reports = [('a', "abc"), ('b', "zbc"), ('c', "zbc"), ('z', "zbc")];
        assert_eq!(first_slot(&reports[..3]), (address('z'), None));
        assert_eq!(first_slot(&reports), (address('z'), Some(3)));
        assert_eq!(first_slot(&[('a', "ab"), ('b', "zb")]).1, None);
        assert_eq!(first_slot(&[('a', "a"), ('z', "z")]).1, None);
    }
}
