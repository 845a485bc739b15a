//! One connection to a node. The first sign of trouble ends it for everyone who is using it.

use std::collections::HashMap;
use std::convert::Infallible;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use redis::aio::MultiplexedConnection;
use redis::{
    AsyncConnectionConfig, Cmd, Pipeline, PushInfo, PushKind, Value, cmd, from_redis_value,
    from_redis_value_ref,
};
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

use super::Link;
use super::batch::{ReplyRoom, Scripts};
use super::endpoint::{Address, Endpoint};
use super::view::View;
use crate::clock::{self, Nanos};
use crate::{Error, ErrorKind};

/// The connection's queue is never full. Room in a full one is reserved for callers in turn, so
/// futures that nobody is polling would hold up the rest, and the heartbeat. It is bounded all the
/// same: a connection that takes nothing from it ends within `max_staleness`.
const QUEUE_LEN: usize = tokio::sync::Semaphore::MAX_PERMITS;

/// Trying `EVALSHA` would leave a refusal in the server's ACL log.
const MAY_USE_HASHES: &str = "#!lua flags=no-writes
return redis.acl_check_cmd('EVALSHA', '', '0') and 1 or 0";

pub(super) struct Ending {
    pub(super) cause: Error,
    /// Whether another session is likely to have its slots in a moment, so calls should wait.
    pub(super) is_brief: bool,
    pub(super) moment: Nanos,
}

/// What the connection's own task shares with its users.
#[derive(Default)]
pub(super) struct Signals {
    ending: OnceLock<Ending>,
    ended: CancellationToken,
    /// The round trips under way whose replies were only guessed to fit the server's output buffer.
    pub(super) guesses: AtomicUsize,
    /// The name that announces `evict_all` is not being tracked.
    pub(super) eviction_heard: Notify,
}

impl Signals {
    /// Returns the first cause.
    fn end(&self, cause: Error, is_brief: bool) -> Error {
        let ending = self.ending.get_or_init(|| Ending {
            cause,
            is_brief,
            moment: clock::now(),
        });
        self.ended.cancel();
        ending.cause.clone()
    }

    fn closed(&self, cause: Error) -> Error {
        self.end(cause, self.guesses.load(Relaxed) > 0)
    }
}

pub(super) struct Session {
    connection: MultiplexedConnection,
    time_limit: Duration,
    pub(super) address: Address,
    pub(super) is_cluster: bool,
    pub(super) signals: Arc<Signals>,
    pub(super) scripts: Scripts,
    pub(super) room: ReplyRoom,
}

impl Session {
    pub(super) async fn open(endpoint: &Endpoint, link: &Arc<Link>) -> Result<Self, Error> {
        let signals = Arc::new(Signals::default());
        let listener = {
            let (link, signals) = (Arc::downgrade(link), Arc::clone(&signals));
            move |push| {
                if let Some(link) = link.upgrade() {
                    on_push(push, &link, &signals);
                }
                Ok::<_, Infallible>(())
            }
        };
        let config = AsyncConnectionConfig::new()
            .set_push_sender(listener)
            .set_pipeline_buffer_size(QUEUE_LEN);
        let mut session = Self {
            connection: endpoint.connect(config).await?,
            time_limit: link.settings.max_staleness,
            address: endpoint.address().unwrap_or_else(Address::local),
            is_cluster: false,
            signals,
            scripts: Scripts::default(),
            room: ReplyRoom::default(),
        };
        session.is_cluster = Hello::parse(session.send(cmd("HELLO")).await?)?.check()?;
        Ok(session)
    }

    /// Readies it for the cache's commands.
    pub(super) async fn prepare(&self, link: &Link) -> Result<(), Error> {
        // Every later exchange needs it, so a user who lacks it should hear now.
        self.send(cmd("TIME")).await?;
        if link.settings.is_tracking {
            self.start_tracking().await?;
        }
        let may_use_hashes = self.send(command("EVAL", (MAY_USE_HASHES, 0))).await;
        self.scripts
            .allow_hashes(matches!(may_use_hashes, Ok(Value::Int(1))));
        Ok(())
    }

    /// In the default mode. `NOLOOP` would stop tracking a key that this process writes without
    /// saying so, and `BCAST` would send every key to every process.
    async fn start_tracking(&self) -> Result<(), Error> {
        match self.send(command("CLIENT", ("TRACKING", "ON"))).await {
            Err(error) if error.kind() == ErrorKind::Refused => Err(Error::new(
                ErrorKind::Unsupported,
                format!(
                    "CLIENT TRACKING is not available ({error}); allow it, or call the builder's \
                     `without_tracking` to keep entries in memory for max_staleness only"
                ),
            )),
            outcome => outcome.map(drop),
        }
    }

    /// Fails unless the node is a primary. Its reply follows every invalidation that Redis sent
    /// before it. Unlike `ROLE`, `HELLO` is open to every user.
    pub(super) async fn heartbeat(&self) -> Result<View, Error> {
        let mut batch = Pipeline::new();
        if self.is_cluster {
            // First, so that a view in which it has lost its slots comes with the role that says why.
            batch.cmd("CLUSTER").arg("SLOTS");
        }
        let mut replies = self.round_trip(batch.cmd("HELLO")).await?;
        let hello = Hello::parse(self.check(replies.pop().unwrap_or_default())?)?;
        match (&*hello.fact("role"), replies.pop()) {
            ("master", None) => Ok(View::alone()),
            ("master", Some(slots)) => View::parse(&self.check(slots)?, &self.address.host),
            ("replica" | "slave", _) => Err(self.demoted()),
            _ => Err(Error::unexpected_reply("HELLO")),
        }
    }

    pub(super) async fn view(&self) -> Result<View, Error> {
        View::parse(
            &self.send(command("CLUSTER", "SLOTS")).await?,
            &self.address.host,
        )
    }

    pub(super) async fn send(&self, command: Cmd) -> Result<Value, Error> {
        self.check(self.send_unchecked(command).await?)
    }

    /// A refusal is returned as a value.
    pub(super) async fn send_unchecked(&self, command: Cmd) -> Result<Value, Error> {
        let mut batch = Pipeline::new();
        let mut replies = self.round_trip(batch.add_command(command)).await?;
        Ok(replies.pop().unwrap_or_default())
    }

    /// Ends the trip with `TIME`. Redis reports a command's own changes just after its reply, so when
    /// this returns, those reports have been handled and cannot overtake the caller's next read.
    pub(super) async fn timed_trip(
        &self,
        mut batch: Pipeline,
    ) -> Result<(Vec<Value>, Duration), Error> {
        let mut replies = self.round_trip(batch.cmd("TIME")).await?;
        let time = self.check(replies.pop().unwrap_or_default());
        let time = time.and_then(parse_time).map_err(|cause| self.end(cause))?;
        Ok((replies, time))
    }

    /// On a silent connection the heartbeat gives up first, which ends every wait at once. The time
    /// limit is for when the heartbeat's runtime is not running.
    async fn round_trip(&self, batch: &Pipeline) -> Result<Vec<Value>, Error> {
        let mut connection = self.connection.clone();
        let exchange = connection.send_packed_commands(batch, 0, batch.len());
        // Queued by the first poll, whatever is left of the task's budget. Otherwise the limit could
        // run out for a caller that is slow to poll again, and Redis would take the blame.
        let exchange = tokio::task::unconstrained(exchange);
        let exchange = self.signals.ended.run_until_cancelled(exchange);
        match tokio::time::timeout(self.time_limit, exchange).await {
            Ok(Some(Ok(values))) => Ok(values),
            Ok(Some(Err(error))) => Err(self
                .signals
                .closed(Error::from_redis(error).context(CLOSED))),
            Ok(None) | Err(_) => Err(self.end(stalled())),
        }
    }

    pub(super) fn check(&self, reply: Value) -> Result<Value, Error> {
        match reply {
            Value::ServerError(error) if error.code() == "READONLY" => Err(self.demoted()),
            Value::ServerError(error) => Err(Error::from_redis(error)),
            value => Ok(value),
        }
    }

    fn demoted(&self) -> Error {
        let cause = Error::unreachable("the server is a replica, not the primary");
        self.signals.end(cause, self.is_cluster)
    }

    /// Returns the first cause.
    pub(super) fn end(&self, cause: Error) -> Error {
        self.signals.end(cause, false)
    }

    pub(super) fn ending(&self) -> Option<&Ending> {
        self.signals.ending.get()
    }

    pub(super) async fn ended(&self) -> Error {
        self.signals.ended.cancelled().await;
        self.end(Error::unreachable(CLOSED))
    }
}

pub(super) fn command(name: &str, arguments: impl redis::ToRedisArgs) -> Cmd {
    let mut command = cmd(name);
    command.arg(arguments);
    command
}

const CLOSED: &str = "the connection to Redis was lost";

pub(super) fn timed_out() -> Error {
    Error::unreachable("Redis did not answer within max_staleness")
}

/// For when the background task should have given up on Redis by now, and has not.
pub(super) fn stalled() -> Error {
    Error::unreachable(
        "Redis did not answer within max_staleness, or the runtime that the cache connected on is \
         idle or blocked",
    )
}

/// This runs in the connection's own task, so that a message takes effect before any later reply.
fn on_push(push: PushInfo, link: &Link, signals: &Signals) {
    let invalidate_all = || {
        link.local.invalidate_all();
        signals.eviction_heard.notify_one();
    };
    match (push.kind, push.data.first()) {
        (PushKind::Invalidate, Some(Value::Array(names))) => {
            for name in names {
                let Value::BulkString(name) = name else {
                    continue;
                };
                if let Some(name) = link.names.split(name) {
                    link.local.invalidate_reported(name);
                    link.invalidations.add(1);
                } else if *name == link.names.eviction() {
                    invalidate_all();
                }
            }
        }
        // A database was flushed.
        (PushKind::Invalidate, _) => invalidate_all(),
        (PushKind::Disconnection, _) => drop(signals.closed(Error::unreachable(CLOSED))),
        _ => {}
    }
}

struct Hello(HashMap<String, Value>);

impl Hello {
    fn parse(reply: Value) -> Result<Self, Error> {
        (from_redis_value(reply).map(Self)).map_err(|_| Error::unexpected_reply("HELLO"))
    }

    fn fact(&self, name: &str) -> String {
        let text = |value| from_redis_value_ref(value).ok();
        self.0.get(name).and_then(text).unwrap_or_default()
    }

    /// Returns whether the server is a node of a cluster.
    fn check(&self) -> Result<bool, Error> {
        let version = self.fact("version");
        let major = (version.split('.').next()).and_then(|major| major.parse::<u32>().ok());
        let problem = match &*self.fact("mode") {
            "sentinel" => "this is a Sentinel; give its URL to the builder's `sentinels`".into(),
            _ if major.is_some_and(|major| major < 7) => {
                format!("the server is version {version}; Redis 7 or Valkey is needed")
            }
            mode => return Ok(mode == "cluster"),
        };
        Err(Error::new(ErrorKind::Unsupported, problem))
    }
}

fn parse_time(reply: Value) -> Result<Duration, Error> {
    let (seconds, micros) = from_redis_value(reply).map_err(|_| Error::unexpected_reply("TIME"))?;
    Ok(Duration::from_secs(seconds).saturating_add(Duration::from_micros(micros)))
}
