//! The cache's link to Redis: a connection to each primary, and what it may conclude from them.
//!
//! One server, with or without Sentinels, is a cluster of one primary with one slot.
//!
//! - Calls: [`dispatch`] takes a [`command`] to its node, where [`batch`] sends it on a [`session`].
//!   [`write`](mod@write) and [`scan`] remove things, and [`tracking`] cleans up after misses.
//! - One background task, the [`supervisor`], finds the primaries. For each, [`node`] connects and
//!   sends heartbeats, and [`repair`] makes the removals that failed or that Redis has lost.
//! - They share the [`topology`], which decides routes and [`trust`] from each node's [`view`], the
//!   [`backlog`] of owed removals, and the [`journal`] of confirmed ones.

mod backlog;
mod batch;
mod command;
mod dispatch;
mod endpoint;
mod journal;
mod name;
mod node;
mod repair;
mod scan;
mod sentinel;
mod session;
mod slots;
mod supervisor;
mod topology;
mod tracking;
mod trust;
mod view;
mod write;

use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, RwLock};
use tokio::runtime::Handle;
use tokio::sync::Notify;
use tokio::task::AbortHandle;

use backlog::Backlog;
use batch::ValueSizes;
pub(crate) use command::{Command, NoReply, Reply, Script};
pub(crate) use endpoint::Certificates;
use journal::Journal;
use name::Names;
pub(crate) use name::{Name, tag_log};
use slots::SlotSet;
use supervisor::Supervisor;
use topology::{Effects, Topology};
use tracking::Misses;
pub(crate) use trust::{Trust, TrustTable};

use crate::Error;
use crate::record::Records;
use crate::stats::{Counter, FleetStats};

/// What the link needs of the values that this process holds. It holds no lock when it calls these.
pub(crate) trait LocalCache: Send + Sync + 'static {
    /// Redis has reported a change to the name.
    fn invalidate_reported(&self, name: Name<&str>);
    /// This process has written the name, or tried to.
    fn invalidate_written(&self, name: Name<&str>);
    fn invalidate_all(&self);
    /// The trust of these names has ended, so their entries need no removing. Lookups that are
    /// working on them are to treat it as a local change.
    fn interrupt(&self, is_affected: &dyn Fn(Name<&str>) -> bool);
}

pub(crate) struct Settings {
    /// For traces.
    pub(crate) cache_name: String,
    pub(crate) namespace: String,
    pub(crate) max_staleness: Duration,
    pub(crate) max_value_len: usize,
    pub(crate) is_tracking: bool,
}

/// Where Redis is, as the user gave it.
#[derive(Default)]
pub(crate) struct Servers {
    pub(crate) url: String,
    pub(crate) sentinels: Option<Vec<String>>,
    pub(crate) cluster_nodes: Vec<String>,
    pub(crate) certificates: Certificates,
}

/// Under one lock, so that no read is routed between a node's loss and the doubts that follow.
struct State {
    topology: Topology,
    backlog: Backlog,
    journal: Journal,
}

pub(crate) struct Link {
    pub(crate) records: Records,
    pub(crate) settings: Settings,
    pub(crate) runtime: Handle,
    names: Names,
    trust: Arc<TrustTable>,
    local: Arc<dyn LocalCache>,
    state: RwLock<State>,
    /// Wakes the calls that wait for a node, and the supervisor.
    topology_changed: Notify,
    sizes: ValueSizes,
    misses: Misses,
    invalidations: Counter,
    connections: Counter,
    repeated_writes: Counter,
    errors: Counter,
    last_error: Mutex<Option<Error>>,
}

impl Link {
    /// Starts to connect, in a task on the current runtime that runs until it is aborted.
    pub(crate) fn start(
        servers: &Servers,
        records: Records,
        settings: Settings,
        trust: Arc<TrustTable>,
        local: Arc<dyn LocalCache>,
    ) -> Result<(Arc<Self>, AbortHandle), Error> {
        let seeds = supervisor::Seeds::parse(servers)?;
        let runtime = Handle::try_current()
            .map_err(|_| Error::config("the cache must be connected inside a tokio runtime"))?;
        let link = Arc::new(Self {
            names: Names::new(&settings.namespace),
            state: RwLock::new(State {
                topology: Topology::new(settings.max_staleness, Arc::clone(&trust)),
                backlog: Backlog::default(),
                journal: Journal::default(),
            }),
            records,
            settings,
            runtime,
            trust,
            local,
            topology_changed: Notify::new(),
            sizes: ValueSizes::default(),
            misses: Misses::default(),
            invalidations: Counter::default(),
            connections: Counter::default(),
            repeated_writes: Counter::default(),
            errors: Counter::default(),
            last_error: Mutex::default(),
        });
        let supervisor = Supervisor::new(Arc::clone(&link));
        let task = link.runtime.spawn(supervisor.run(seeds)).abort_handle();
        Ok((link, task))
    }

    /// Waits for the outcome of the first attempts to connect.
    pub(crate) async fn started(&self) -> Result<(), Error> {
        let outcome = self.wait_for(|state| state.topology.readiness(true)).await;
        // One primary that is still silent is no reason to do without the others.
        outcome.or_else(|cause| {
            self.state
                .read()
                .topology
                .readiness(false)
                .map_err(|_| cause)
        })
    }

    pub(crate) fn ok_or_record<T>(&self, result: Result<T, Error>) -> Option<T> {
        result.inspect_err(|error| self.record_error(error)).ok()
    }

    fn record_error(&self, error: &Error) {
        self.errors.add(1);
        *self.last_error.lock() = Some(error.clone());
    }

    /// Changes the state, and then draws every conclusion from it.
    fn update<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let mut guard = self.state.write();
        let outcome = change(&mut guard);
        let State {
            topology,
            backlog,
            journal,
        } = &mut *guard;
        let effects = topology.reconcile(journal);
        if !backlog.is_empty() || journal.has_doubts() {
            topology.wake_repairs();
        }
        drop(guard);
        self.apply(effects);
        self.topology_changed.notify_waiters();
        outcome
    }

    fn apply(&self, effects: Effects) {
        match effects.must_empty_memory {
            true => self.local.invalidate_all(),
            false => self.interrupt(&effects.distrusted),
        }
        if let Some(gap) = &effects.gap {
            self.record_error(gap);
        }
        if let Some(is_up) = effects.health {
            eldest::tier::report_health(&self.settings.cache_name, "redis", is_up);
        }
    }

    fn interrupt(&self, slots: &SlotSet) {
        if slots.is_empty() {
            return;
        }
        match slots.includes(&self.names.all_slots()) {
            true => self.local.invalidate_all(),
            false => (self.local).interrupt(&|name| slots.contains(self.names.slot(name))),
        }
    }

    pub(crate) fn add_stats(&self, stats: &mut FleetStats) {
        let state = self.state.read();
        let health = state.topology.health();
        (stats.pending_removals, stats.is_evict_all_pending) = state.backlog.pending();
        drop(state);
        stats.is_reachable = health.is_whole;
        stats.primaries = health.primaries;
        stats.reachable_primaries = health.reachable;
        stats.invalidations = self.invalidations.get();
        stats.connections = self.connections.get();
        stats.repeated_writes = self.repeated_writes.get();
        stats.errors = self.errors.get();
        stats.last_error = self.last_error().as_ref().map(Error::to_string);
    }

    pub(crate) fn last_error(&self) -> Option<Error> {
        // A runtime that is not running cannot record that itself.
        let is_stalled = self.state.read().topology.health().is_stalled;
        (is_stalled.then(session::stalled)).or_else(|| self.last_error.lock().clone())
    }
}
