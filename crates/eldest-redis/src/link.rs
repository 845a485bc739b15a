//! The cache's link to Redis, across one connection after another.
//!
//! The link is in one of four states, which only its background task changes:
//!
//! - Starting: the first attempt to connect is under way. Calls wait for it.
//! - Down: lookups do without Redis, and writes fail and join the backlog.
//! - Replaying: connected. Writes go through, so the backlog can only shrink. Lookups still do
//!   without, since Redis holds values that this process has tried to remove.
//! - Up: everything uses the connection, and each answered heartbeat keeps memory valid for longer.

mod backlog;
mod command;
mod endpoint;
mod name;
mod sentinel;
mod session;
mod supervisor;
mod trust;
mod write;

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::{Notify, watch};
use tokio::task::AbortHandle;

use backlog::Backlog;
pub(crate) use command::{Command, NoReply, Reply, Script};
pub(crate) use endpoint::Certificates;
use endpoint::Endpoint;
use name::Prefix;
pub(crate) use name::{Name, tag_log};
use session::Session;
use supervisor::Supervisor;
pub(crate) use trust::{Trust, TrustTable};

use crate::Error;
use crate::clock;
use crate::record::Records;
use crate::stats::{Counter, FleetStats};

/// What the link needs of the values that this process holds.
pub(crate) trait LocalCache: Send + Sync + 'static {
    /// Redis has reported a change to the name.
    fn invalidate_reported(&self, name: Name<&str>);
    /// This process has written the name, or tried to.
    fn invalidate_written(&self, name: Name<&str>);
    fn invalidate_all(&self);
    /// The trust of these names has ended, so their entries need no removing. Lookups that are
    /// working on them are to treat it as a local change.
    #[allow(dead_code)]
    fn interrupt(&self, is_affected: &dyn Fn(Name<&str>) -> bool);
}

enum State {
    Starting,
    Down(Error),
    Replaying(Session),
    Up(Session),
}

pub(crate) struct Settings {
    /// For traces.
    #[allow(dead_code)]
    pub(crate) cache_name: String,
    pub(crate) namespace: String,
    pub(crate) max_staleness: Duration,
    #[allow(dead_code)]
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

pub(crate) struct Link {
    pub(crate) records: Records,
    pub(crate) settings: Settings,
    pub(crate) runtime: Handle,
    prefix: Prefix,
    has_sentinels: bool,
    trust: Arc<TrustTable>,
    local: Arc<dyn LocalCache>,
    state: watch::Sender<State>,
    backlog: Mutex<Backlog>,
    backlog_grew: Notify,
    invalidations: Counter,
    connections: Counter,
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
        let endpoint = Endpoint::parse(&servers.url, &servers.certificates)?;
        if servers.certificates.are_given() && !endpoint.is_tls() {
            return Err(Error::config("certificates need a rediss:// URL"));
        }
        let parse = |url: &String| {
            Endpoint::parse(url, &servers.certificates).map_err(|error| error.context("sentinels"))
        };
        let sentinels = (servers.sentinels.as_ref()).map(|urls| urls.iter().map(parse).collect());
        let sentinels = sentinels.transpose()?;
        let runtime = Handle::try_current()
            .map_err(|_| Error::config("the cache must be connected inside a tokio runtime"))?;
        let link = Arc::new(Self {
            prefix: Prefix::new(&settings.namespace),
            has_sentinels: sentinels.is_some(),
            trust,
            records,
            settings,
            runtime,
            local,
            state: watch::Sender::new(State::Starting),
            backlog: Mutex::default(),
            backlog_grew: Notify::new(),
            invalidations: Counter::default(),
            connections: Counter::default(),
            errors: Counter::default(),
            last_error: Mutex::default(),
        });
        let supervisor = Supervisor::new(Arc::clone(&link), endpoint, sentinels)?;
        let task = link.runtime.spawn(supervisor.run()).abort_handle();
        Ok((link, task))
    }

    /// Waits for the outcome of the first attempt to connect.
    pub(crate) async fn started(&self) -> Result<(), Error> {
        self.session(false).await.map(drop)
    }

    /// Sends a lookup's commands, and gives each one's outcome. When it returns, the reports of
    /// their own changes have been handled.
    pub(crate) async fn query(&self, commands: Vec<Command>) -> Vec<Result<Reply, NoReply>> {
        let good_until = clock::after(clock::now(), self.settings.max_staleness);
        let encoded = commands.iter().map(|each| each.encode(&self.prefix, false));
        let encoded = encoded.collect();
        let Ok(replies) = async { self.session(false).await?.send(encoded).await }.await else {
            return commands.iter().map(|_| Err(NoReply::Unanswered)).collect();
        };
        let reply = |value| Reply {
            value,
            server_time: replies.server_time,
            good_until,
            is_tracked: self.settings.is_tracking,
            trust: Trust(1),
        };
        let outcome = |value| self.ok_or_record(value).map(reply).ok_or(NoReply::Refused);
        replies.each.into_iter().map(outcome).collect()
    }

    /// Ends the tracking of a name, if it is absent at some moment soon after `not_before`.
    #[allow(dead_code)]
    pub(crate) fn end_tracking(&self, _name: Name, _not_before: clock::Nanos) {}

    pub(crate) fn ok_or_record<T>(&self, result: Result<T, Error>) -> Option<T> {
        result.inspect_err(|error| self.record_error(error)).ok()
    }

    fn record_error(&self, error: &Error) {
        self.errors.add(1);
        *self.last_error.lock() = Some(error.clone());
    }

    async fn session(&self, is_for_write: bool) -> Result<Session, Error> {
        if matches!(*self.state.borrow(), State::Starting) {
            let mut state = self.state.subscribe();
            // The attempt has this limit too. The call needs its own if that runtime stands idle.
            let _ = tokio::time::timeout(self.settings.max_staleness, async {
                drop(
                    state
                        .wait_for(|state| !matches!(state, State::Starting))
                        .await,
                );
            })
            .await;
        }
        match &*self.state.borrow() {
            State::Up(session) => Ok(session.clone()),
            State::Replaying(session) if is_for_write => Ok(session.clone()),
            State::Replaying(_) => Err(Error::unreachable("failed writes are being replayed")),
            State::Down(error) => Err(error.clone()),
            State::Starting => Err(session::timed_out()),
        }
    }

    pub(crate) fn add_stats(&self, stats: &mut FleetStats) {
        stats.is_reachable = matches!(*self.state.borrow(), State::Up(_));
        (stats.pending_removals, stats.is_evict_all_pending) = self.backlog.lock().pending();
        stats.invalidations = self.invalidations.get();
        stats.connections = self.connections.get();
        stats.errors = self.errors.get();
        stats.last_error = self.last_error.lock().as_ref().map(Error::to_string);
    }
}
