//! Which primaries there are, which slots each has, and how far each may be used.
//!
//! Tasks record facts here: a session began or ended, a heartbeat was answered. Everything else
//! follows from them in [`Topology::reconcile`]. A primary goes through these states:
//!
//! - Down: it has no session. Lookups do without it, and writes fail and join the backlog.
//! - Unconfirmed: it has one, but too few primaries agree that it has the slots that it claims.
//! - Replaying: lookups still do without, since it may hold values that this process has removed.
//!   Writes wait a moment and then go through, so its backlog can only shrink.
//! - Up: everything uses it, and heartbeats extend the trust of its slots.
//!
//! Calls wait for a primary only while it is expected: in its first attempt to connect, and briefly
//! when its slots are changing hands.

mod reconcile;
mod routing;

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

pub(super) use reconcile::Effects;
pub(super) use routing::{Access, Blocked};

use super::endpoint::Address;
use super::journal::{Journal, Witness};
use super::session::Session;
use super::slots::{Slot, SlotSet};
use super::trust::TrustTable;
use super::view::{Assignment, View};
use crate::Error;
use crate::clock::{self, NEVER, Nanos};

/// The means of signalling to the task that serves a primary.
#[derive(Default)]
pub(super) struct Node {
    pub(super) address: Address,
    pub(super) heartbeat_wanted: Notify,
    pub(super) repair_wanted: Notify,
    pub(super) retired: CancellationToken,
}

#[derive(Default)]
struct Primary {
    node: Arc<Node>,
    has_task: bool,
    connected: Option<Connected>,
    /// Why its last session or attempt ended.
    cause: Option<Error>,
    expected_until: Nanos,
    /// A redirection named it, so it is kept until then even if it has no slots.
    kept_until: Nanos,
    /// The slots that are routed to it.
    slots: SlotSet,
    trusted: SlotSet,
    trusted_until: Nanos,
}

pub(super) struct Connected {
    pub(super) session: Arc<Session>,
    view: View,
    asked: Nanos,
    /// A moment before it last proved to be a primary.
    confirmed: Option<Nanos>,
    has_held_slots: bool,
    pub(super) is_replayed: bool,
    /// Writes let the first repair go ahead until then, so that it does not remove what they put.
    pub(super) writes_wait_until: Nanos,
    pub(super) witness: Witness,
}

pub(super) struct Topology {
    max_staleness: Duration,
    trust: Arc<TrustTable>,
    all_slots: SlotSet,
    primaries: Vec<Primary>,
    /// In order, each with the index of its primary.
    routes: Vec<(Assignment, usize)>,
    /// A seed's view, or the last of a confirmed primary. It counts while none is confirmed.
    hint: Option<View>,
    /// The same as a primary's, for the slots that have none.
    cause: Option<Error>,
    expected_until: Nanos,
    was_whole: bool,
    is_stopped: bool,
    /// By then the background task will have reported something, if it is running.
    next_news: Nanos,
}

impl Topology {
    pub(super) fn new(max_staleness: Duration, trust: Arc<TrustTable>) -> Self {
        Self {
            max_staleness,
            trust,
            all_slots: SlotSet::of(0..=0),
            primaries: Vec::new(),
            routes: Vec::new(),
            hint: None,
            cause: None,
            expected_until: clock::after(clock::now(), max_staleness),
            was_whole: true,
            is_stopped: false,
            next_news: NEVER,
        }
    }

    /// Forgets the one server, which was never connected. Calls wait for the seeds' answers.
    pub(super) fn enter_cluster(&mut self) {
        (self.all_slots, self.hint) = (SlotSet::all(), None);
        self.routes.clear();
        self.expected_until = clock::after(clock::now(), self.max_staleness);
    }

    /// Forgets every primary, for good.
    pub(super) fn stop(&mut self, cause: Error, journal: &mut Journal) {
        for index in 0..self.primaries.len() {
            self.disconnect_at(index, cause.clone(), journal);
            self.primaries[index].kept_until = 0;
        }
        (self.hint, self.cause, self.expected_until) = (None, Some(cause), 0);
        // A cache that is dropped has not lost Redis.
        self.was_whole = false;
        self.is_stopped = true;
    }

    /// Records what came of asking the seeds.
    pub(super) fn discovered(&mut self, outcome: Result<View, Error>) {
        self.expected_until = 0;
        match outcome {
            Ok(view) => (self.hint, self.cause) = (Some(view), None),
            Err(cause) => self.cause = Some(cause),
        }
    }

    /// The nodes that were last heard of, if no primary leads to the rest or is about to.
    pub(super) fn nodes_to_ask(&self) -> Option<Vec<Address>> {
        let is_promising = |primary: &Primary| {
            clock::is_before(primary.expected_until) || !primary.trusted.is_empty()
        };
        let known = (self.hint.iter()).flat_map(|view| view.primaries.union(&view.replicas));
        (!self.primaries.iter().any(is_promising)).then(|| known.cloned().collect())
    }

    pub(super) fn take_new_nodes(&mut self) -> Vec<Arc<Node>> {
        let new = self.primaries.iter_mut().filter(|each| !each.has_task);
        let start = |primary: &mut Primary| {
            primary.has_task = true;
            Arc::clone(&primary.node)
        };
        new.map(start).collect()
    }

    /// Keeps a connection to a node that a redirection named.
    pub(super) fn keep(&mut self, address: &Address) {
        let index = self.find_or_add(address);
        self.primaries[index].kept_until = clock::after(clock::now(), 10 * self.max_staleness);
    }

    fn find(&self, address: &Address) -> Option<usize> {
        (self.primaries.iter()).position(|primary| primary.node.address == *address)
    }

    fn find_or_add(&mut self, address: &Address) -> usize {
        self.find(address).unwrap_or_else(|| {
            let node = Node {
                address: address.clone(),
                ..Node::default()
            };
            self.primaries.push(Primary {
                node: Arc::new(node),
                expected_until: clock::after(clock::now(), self.max_staleness),
                ..Primary::default()
            });
            self.primaries.len() - 1
        })
    }

    fn index_of(&self, node: &Arc<Node>) -> Option<usize> {
        (self.primaries.iter()).position(|primary| Arc::ptr_eq(&primary.node, node))
    }

    /// Records an answered heartbeat. The first on a session connects the node.
    pub(super) fn heard(
        &mut self,
        node: &Arc<Node>,
        session: &Arc<Session>,
        (view, asked): (View, Nanos),
        journal: &Journal,
    ) {
        let Some(index) = self.index_of(node).filter(|_| session.ending().is_none()) else {
            return;
        };
        let soon = self.soon_after(clock::now());
        match &mut self.primaries[index].connected {
            Some(connected) => (connected.view, connected.asked) = (view, asked),
            absent => {
                *absent = Some(Connected {
                    session: Arc::clone(session),
                    view,
                    asked,
                    confirmed: None,
                    has_held_slots: false,
                    is_replayed: false,
                    writes_wait_until: soon,
                    witness: journal.new_witness(),
                });
            }
        }
    }

    pub(super) fn disconnect(&mut self, node: &Arc<Node>, cause: Error, journal: &mut Journal) {
        if let Some(index) = self.index_of(node) {
            self.disconnect_at(index, cause, journal);
        }
    }

    fn disconnect_at(&mut self, index: usize, cause: Error, journal: &mut Journal) {
        let soon = self.soon_after(clock::now());
        let primary = &mut self.primaries[index];
        primary.expected_until = 0;
        if let Some(connected) = primary.connected.take() {
            connected.session.end(cause.clone());
            if connected.session.ending().is_some_and(|end| end.is_brief) {
                primary.expected_until = soon;
            }
            journal.doubt(connected.witness);
        }
        primary.cause = Some(cause);
    }

    /// How long calls wait for slots to change hands.
    fn soon_after(&self, moment: Nanos) -> Nanos {
        clock::after(moment, self.max_staleness / 3)
    }

    /// Unless the session has been given up.
    pub(super) fn connected(
        &mut self,
        session: &Arc<Session>,
    ) -> Option<(&mut Connected, &SlotSet, &Node)> {
        self.primaries.iter_mut().find_map(|primary| {
            let connected = primary.connected.as_mut()?;
            Arc::ptr_eq(&connected.session, session).then_some((
                connected,
                &primary.slots,
                &*primary.node,
            ))
        })
    }

    pub(super) fn is_confirmed(&self, node: &Arc<Node>) -> bool {
        let connected = self
            .index_of(node)
            .and_then(|at| self.primaries[at].connected.as_ref());
        connected.is_some_and(|connected| connected.confirmed.is_some())
    }

    pub(super) fn wake_heartbeats(&self) {
        (self.primaries.iter()).for_each(|primary| primary.node.heartbeat_wanted.notify_one());
    }

    pub(super) fn wake_repairs(&self) {
        (self.primaries.iter()).for_each(|primary| primary.node.repair_wanted.notify_one());
    }

    pub(super) fn wake_repair_of(&self, slot: Slot) {
        if let Some(primary) = self.primary_of(slot) {
            primary.node.repair_wanted.notify_one();
        }
    }
}
