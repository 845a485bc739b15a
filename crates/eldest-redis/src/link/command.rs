//! What the link is asked to send, and what it answers. Every command touches one hash, by whose
//! name the link finds its node.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use redis::{ToRedisArgs, Value};

use super::name::Name;
use super::trust::Trust;
use crate::clock::Nanos;

/// Lua whose only key is `KEYS[1]`. The link may run it twice: on a slot that is migrating, a
/// script fails if it touches its key after deleting it, and is then run on the new node.
pub(crate) struct Script {
    pub(super) text: &'static str,
    hash: OnceLock<String>,
}

impl Script {
    pub(crate) const fn new(text: &'static str) -> Self {
        let hash = OnceLock::new();
        Self { text, hash }
    }

    pub(super) fn hash(&self) -> &str {
        (self.hash).get_or_init(|| redis::Script::new(self.text).get_hash().to_owned())
    }
}

pub(super) enum Action {
    Read(Arc<[String]>),
    Run(&'static Script, Vec<Vec<u8>>),
}

pub(crate) struct Command {
    pub(super) name: Name,
    pub(super) action: Action,
    pub(super) is_before_write: bool,
    /// Of a put's value.
    pub(super) value_hash: Option<u64>,
}

impl Command {
    /// Answers as `HMGET` does. The link keeps large replies within Redis's output buffer, and ends
    /// the tracking of a name that has none of the fields.
    pub(crate) fn read(name: Name, fields: &Arc<[String]>) -> Self {
        Self::new(name, Action::Read(Arc::clone(fields)))
    }

    /// Its reply must be small.
    pub(crate) fn run(script: &'static Script, name: Name, arguments: impl ToRedisArgs) -> Self {
        Self::new(name, Action::Run(script, arguments.to_redis_args()))
    }

    fn new(name: Name, action: Action) -> Self {
        Self {
            name,
            action,
            is_before_write: false,
            value_hash: None,
        }
    }

    /// For a read whose caller goes on to write the name if it is absent, which ends its tracking.
    pub(crate) fn before_write(mut self) -> Self {
        self.is_before_write = true;
        self
    }

    pub(super) fn is_read(&self) -> bool {
        matches!(self.action, Action::Read(_))
    }

    pub(super) fn argument_bytes(&self) -> usize {
        match &self.action {
            Action::Read(_) => 0,
            Action::Run(_, arguments) => arguments.iter().map(Vec::len).sum(),
        }
    }
}

pub(crate) struct Reply {
    pub(crate) value: Value,
    /// By the clock of the node that answered, since the Unix epoch, just after the command ran.
    pub(crate) server_time: Duration,
    /// Unless it is tracked, it may answer only the calls that begin before this.
    pub(crate) good_until: Nanos,
    /// Whether a change to what was read will be reported for as long as `trust` lasts.
    pub(crate) is_tracked: bool,
    pub(crate) trust: Trust,
}

/// Why a command has no reply. The link has recorded the cause.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum NoReply {
    /// Redis answered with an error.
    Refused,
    /// It may or may not have run: its node is away, or this process owes its name a removal.
    Unanswered,
}
