//! Version 1 of the record that Redis holds for a key, and every command that touches one.
//!
//! For each app version, a record is in one of three states:
//!
//! - Vacant: no value and no lease, or only ones whose deadlines have passed.
//! - Leased: one process is loading. Only its token can store a value or renew the lease.
//! - Filled: a value, until its deadline.
//!
//! Deleting the record makes every version vacant, and so revokes the leases.

use std::sync::Arc;
use std::time::Duration;

use redis::Value;

use crate::Error;
use crate::link::{Command, Name, Script, tag_log};

pub(crate) type Key = Arc<str>;

/// The longest key, in bytes.
pub const MAX_KEY_LEN: usize = 4096;

/// The first line makes a full server refuse a script before it starts. Without that line, a script
/// that began by deleting could then write past `maxmemory`.
macro_rules! script {
    ($first_line:literal, $file:literal) => {
        Script::new(concat!(
            $first_line,
            "\n",
            include_str!("record/prelude.lua"),
            include_str!($file)
        ))
    };
}

static ACQUIRE: Script = script!("#!lua", "record/acquire.lua");
static STORE: Script = script!("#!lua", "record/store.lua");
static PUT: Script = script!("#!lua", "record/put.lua");
static REMOVE: Script = script!("#!lua flags=allow-oom", "record/remove.lua");
static RENEW: Script = script!("#!lua flags=allow-oom", "record/renew.lua");
static RELEASE: Script = script!("#!lua flags=allow-oom", "record/release.lua");

/// The records of one namespace, as one app version sees them.
pub(crate) struct Records {
    version: String,
    fields: Arc<[String]>,
}

/// What a read found, with the TTLs that were left by the server's clock.
pub(crate) struct Record {
    pub(crate) value: Option<(Vec<u8>, Duration)>,
    /// The holder's token.
    pub(crate) lease: Option<(Vec<u8>, Duration)>,
    pub(crate) deadlines: Deadlines,
}

/// A record's two deadlines as they were read, by which `acquire` tells that it is unchanged.
#[derive(Default)]
pub(crate) struct Deadlines([Vec<u8>; 2]);

impl Records {
    pub(crate) fn new(app_version: u32) -> Self {
        let fields = ["value", "deadline", "lease", "lease_deadline"];
        Self {
            version: app_version.to_string(),
            fields: fields.map(|field| format!("{field}:{app_version}")).into(),
        }
    }

    /// The reply starts with the value and its deadline, by which the link recognises its puts.
    pub(crate) fn read(&self, key: &Key) -> Command {
        Command::read(Name::Key(key.clone()), &self.fields)
    }

    /// The link repeats this at will, for writes that failed or that Redis has lost.
    pub(crate) fn remove(&self, name: Name) -> Command {
        Command::run(&REMOVE, name, &self.version)
    }

    /// A tag's removal runs this first.
    pub(crate) fn log_removal(&self, tag: &Key) -> Command {
        self.remove(Name::TagLog(tag_log(tag)))
    }

    /// Its reply is the value's deadline.
    pub(crate) fn put(&self, key: &Key, value: &[u8], ttl: Duration) -> Command {
        self.eval(&PUT, key, (millis(ttl), value))
    }

    pub(crate) fn acquire(
        &self,
        key: &Key,
        token: &str,
        ttl: Duration,
        seen: &Deadlines,
    ) -> Command {
        let [value, lease] = &seen.0;
        self.eval(&ACQUIRE, key, (token, millis(ttl), &value[..], &lease[..]))
    }

    pub(crate) fn renew(&self, key: &Key, token: &str, ttl: Duration) -> Command {
        self.eval(&RENEW, key, (token, millis(ttl)))
    }

    pub(crate) fn release(&self, key: &Key, token: &str) -> Command {
        self.eval(&RELEASE, key, token)
    }

    pub(crate) fn store(&self, key: &Key, token: &str, value: &[u8], ttl: Duration) -> Command {
        self.eval(&STORE, key, (token, millis(ttl), value))
    }

    fn eval(
        &self,
        script: &'static Script,
        key: &Key,
        arguments: impl redis::ToRedisArgs,
    ) -> Command {
        Command::run(script, Name::Key(key.clone()), (&self.version, arguments))
    }
}

/// Whether a script did what it was asked, rather than finding the record changed.
pub(crate) fn succeeded(reply: &Value) -> bool {
    *reply == Value::Int(1)
}

impl Record {
    /// Interprets the reply to [`Records::read`]. `now` is the server's time since the Unix epoch.
    pub(crate) fn parse(reply: Value, now: Duration) -> Result<Self, Error> {
        let fields = reply.into_sequence().ok();
        let fields: [Value; 4] = (fields.and_then(|fields| fields.try_into().ok()))
            .ok_or_else(|| Error::unexpected_reply("HMGET"))?;
        let [value, deadline, lease, lease_deadline] = fields.map(|field| match field {
            Value::BulkString(bytes) => Some(bytes),
            _ => None,
        });
        let deadlines = [deadline, lease_deadline].map(Option::unwrap_or_default);
        Ok(Self {
            value: value.zip(ttl_left(&deadlines[0], now)),
            lease: lease.zip(ttl_left(&deadlines[1], now)),
            deadlines: Deadlines(deadlines),
        })
    }
}

fn ttl_left(deadline: &[u8], now: Duration) -> Option<Duration> {
    let deadline = Duration::from_millis(str::from_utf8(deadline).ok()?.parse().ok()?);
    deadline.checked_sub(now).filter(|left| !left.is_zero())
}

fn millis(span: Duration) -> u64 {
    u64::try_from(span.as_millis()).unwrap_or(u64::MAX)
}
