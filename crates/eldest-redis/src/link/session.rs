//! One connection to a primary. The first sign of trouble ends it for everyone who is using it.

use std::collections::HashMap;
use std::convert::Infallible;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use redis::aio::MultiplexedConnection;
use redis::{
    Arg, AsyncConnectionConfig, Cmd, Pipeline, PushInfo, PushKind, Value, cmd, from_redis_value,
    from_redis_value_ref,
};
use tokio_util::sync::CancellationToken;

use super::{Endpoint, Link};
use crate::{Error, ErrorKind};

/// A round trip is closed at either limit, so that a bulk call leaves gaps for the heartbeat.
const BATCH_COMMANDS: usize = 256;
const BATCH_BYTES: usize = 1 << 20;

/// The connection's queue is never full. Room in a full one is reserved for callers in turn, so
/// futures that nobody is polling would hold up the rest, and the heartbeat. It is bounded all the
/// same: a connection that takes nothing from it ends within `max_staleness`.
const QUEUE_LEN: usize = tokio::sync::Semaphore::MAX_PERMITS;

pub(crate) struct Replies<T> {
    pub(crate) each: Vec<T>,
    /// Since the Unix epoch, when the last command had run.
    pub(crate) server_time: Duration,
}

#[derive(Default)]
struct CloseSignal {
    cause: OnceLock<Error>,
    signal: CancellationToken,
}

impl CloseSignal {
    /// Returns the first cause.
    fn end(&self, cause: Error) -> Error {
        let cause = self.cause.get_or_init(|| cause).clone();
        self.signal.cancel();
        cause
    }
}

#[derive(Clone)]
pub(super) struct Session {
    connection: MultiplexedConnection,
    close_signal: Arc<CloseSignal>,
    time_limit: Duration,
}

impl Session {
    pub(super) async fn open(endpoint: &Endpoint, link: &Arc<Link>) -> Result<Self, Error> {
        let close_signal = Arc::new(CloseSignal::default());
        let listener = {
            let (link, close_signal) = (Arc::downgrade(link), Arc::clone(&close_signal));
            move |push| {
                if let Some(link) = link.upgrade() {
                    on_push(push, &link, &close_signal);
                }
                Ok::<_, Infallible>(())
            }
        };
        let config = AsyncConnectionConfig::new()
            .set_push_sender(listener)
            .set_pipeline_buffer_size(QUEUE_LEN);
        let session = Self {
            connection: endpoint.connect(config).await?,
            close_signal,
            time_limit: link.settings.max_staleness,
        };
        check_server(session.send_one(cmd("HELLO")).await?)?;
        // Every later exchange needs it, so a user who lacks it should hear now.
        session.send_one(cmd("TIME")).await?;
        if link.settings.is_tracking {
            session.start_tracking().await?;
        }
        Ok(session)
    }

    /// In the default mode. `NOLOOP` would stop tracking a key that this process writes without
    /// saying so, and `BCAST` would send every key to every process.
    async fn start_tracking(&self) -> Result<(), Error> {
        let mut command = cmd("CLIENT");
        command.arg("TRACKING").arg("ON");
        match self.send_one(command).await {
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

    /// The heartbeat. Its reply follows every invalidation that Redis sent before it.
    pub(super) async fn confirm_primary(&self) -> Result<(), Error> {
        let reply = self.send_one(cmd("ROLE")).await?;
        let role = reply.as_sequence().and_then(<[_]>::first);
        match role.and_then(text).as_deref() {
            Some("master") => Ok(()),
            Some(_) => Err(demotion()),
            None => Err(Error::unexpected_reply("ROLE")),
        }
    }

    /// Runs commands in order, in as few round trips as the limits allow.
    ///
    /// Each trip ends with `TIME`. Redis reports a command's own changes just after its reply, so
    /// when this returns, those reports have been handled and cannot overtake the caller's next read.
    pub(super) async fn send(
        &self,
        commands: Vec<Cmd>,
    ) -> Result<Replies<Result<Value, Error>>, Error> {
        let mut replies = Replies {
            each: Vec::with_capacity(commands.len()),
            server_time: Duration::ZERO,
        };
        let mut commands = commands.into_iter();
        while commands.len() > 0 {
            let mut batch = Pipeline::with_capacity(commands.len().min(BATCH_COMMANDS) + 1);
            let mut bytes = 0;
            while batch.len() < BATCH_COMMANDS
                && bytes < BATCH_BYTES
                && let Some(command) = commands.next()
            {
                bytes += size(&command);
                batch.add_command(command);
            }
            batch.cmd("TIME");
            let mut values = self.round_trip(&batch).await?;
            let time = self.check(values.pop().unwrap_or_default());
            replies.server_time = time.and_then(parse_time).map_err(|cause| self.end(cause))?;
            (replies.each).extend(values.into_iter().map(|value| self.check(value)));
        }
        Ok(replies)
    }

    pub(super) async fn send_one(&self, command: Cmd) -> Result<Value, Error> {
        let mut batch = Pipeline::new();
        batch.add_command(command);
        self.check(self.round_trip(&batch).await?.pop().unwrap_or_default())
    }

    /// On a silent connection the heartbeat gives up first, which ends every wait at once. The time
    /// limit is for when the heartbeat's runtime is not running.
    async fn round_trip(&self, batch: &Pipeline) -> Result<Vec<Value>, Error> {
        let mut connection = self.connection.clone();
        let exchange = connection.send_packed_commands(batch, 0, batch.len());
        // Queued by the first poll, whatever is left of the task's budget. Otherwise the limit could
        // run out for a caller that is slow to poll again, and Redis would take the blame.
        let exchange = tokio::task::unconstrained(exchange);
        let exchange = self.close_signal.signal.run_until_cancelled(exchange);
        match tokio::time::timeout(self.time_limit, exchange).await {
            Ok(Some(Ok(values))) => Ok(values),
            Ok(Some(Err(error))) => Err(self.end(Error::from_redis(error).context(CLOSED))),
            Ok(None) | Err(_) => Err(self.end(timed_out())),
        }
    }

    fn check(&self, reply: Value) -> Result<Value, Error> {
        match reply {
            Value::ServerError(error) if error.code() == "READONLY" => Err(self.end(demotion())),
            Value::ServerError(error) => Err(Error::from_redis(error)),
            value => Ok(value),
        }
    }

    pub(super) fn end(&self, cause: Error) -> Error {
        self.close_signal.end(cause)
    }

    pub(super) async fn ended(&self) -> Error {
        self.close_signal.signal.cancelled().await;
        self.end(Error::unreachable(CLOSED))
    }
}

const CLOSED: &str = "the connection to Redis was lost";

pub(super) fn timed_out() -> Error {
    Error::unreachable("Redis did not answer within max_staleness")
}

fn demotion() -> Error {
    Error::unreachable("the server is a replica, not the primary")
}

/// This runs in the connection's own task, so that a message takes effect before any later reply.
fn on_push(push: PushInfo, link: &Link, close_signal: &CloseSignal) {
    match (push.kind, push.data.first()) {
        (PushKind::Invalidate, Some(Value::Array(names))) => {
            for name in names {
                if let Value::BulkString(name) = name
                    && let Some(key) = link.prefix.split(name)
                {
                    link.local.invalidate_reported(key);
                    link.invalidations.add(1);
                }
            }
        }
        // A database was flushed.
        (PushKind::Invalidate, _) => link.local.invalidate_all(),
        (PushKind::Disconnection, _) => drop(close_signal.end(Error::unreachable(CLOSED))),
        _ => {}
    }
}

fn check_server(hello: Value) -> Result<(), Error> {
    let facts: HashMap<String, Value> =
        from_redis_value(hello).map_err(|_| Error::unexpected_reply("HELLO"))?;
    let fact = |name: &str| facts.get(name).and_then(text).unwrap_or_default();
    let version = fact("version");
    let major = version
        .split('.')
        .next()
        .and_then(|n| n.parse::<u32>().ok());
    let problem = match &*fact("mode") {
        "cluster" => "Redis Cluster is not supported; use a standalone server or Sentinel".into(),
        "sentinel" => "this is a Sentinel; give its URL to the builder's `sentinels`".into(),
        _ if major.is_some_and(|major| major < 7) => {
            format!("the server is version {version}; Redis 7 or Valkey is needed")
        }
        _ => return Ok(()),
    };
    Err(Error::new(ErrorKind::Unsupported, problem))
}

fn text(value: &Value) -> Option<String> {
    from_redis_value_ref(value).ok()
}

fn parse_time(reply: Value) -> Result<Duration, Error> {
    let (seconds, micros) = from_redis_value(reply).map_err(|_| Error::unexpected_reply("TIME"))?;
    Ok(Duration::from_secs(seconds).saturating_add(Duration::from_micros(micros)))
}

fn size(command: &Cmd) -> usize {
    let len = |argument| match argument {
        Arg::<&[u8]>::Simple(bytes) => bytes.len(),
        _ => 0,
    };
    command.args_iter().map(len).sum()
}
