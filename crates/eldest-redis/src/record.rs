//! The record that Redis holds for a key, and every command that touches one.
//!
//! For each app version, a record may have:
//!
//! - A value, until its deadline. In version 2 of the format, a meta field gives its age and the
//!   tokens of its tags. That field repeats the deadline, since a writer of version 1 leaves it.
//! - A lease: one process is loading or refreshing. Only its token can store a value. A lease's
//!   deadline with no token is the pause after a failed refresh.
//! - A joint lease: the value cannot be stored, so each process may load it and keep its own.
//!
//! Deleting the record revokes every version's leases.

use std::sync::Arc;
use std::time::Duration;

use redis::{ToRedisArgs, Value};

use crate::Error;
use crate::link::{Command, Name, Reply, Script};
use crate::tags::{self, Tokens};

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
static RENEW: Script = script!("#!lua flags=allow-oom", "record/renew.lua");
static RELEASE: Script = script!("#!lua flags=allow-oom", "record/release.lua");
static VACATE: Script = script!("#!lua flags=allow-oom", "record/vacate.lua");
static REMOVE: Script = Script::new(include_str!("record/remove.lua"));

/// The records of one namespace, as one app version sees them.
pub(crate) struct Records {
    version: String,
    /// Whether the cache refreshes or has tags. One that does neither keeps to version 1.
    has_meta: bool,
    all_fields: Arc<[String]>,
    value_fields: Arc<[String]>,
    joint_fields: Arc<[String]>,
}

/// What a read found, with the times that were left by the server's clock.
pub(crate) struct Record {
    pub(crate) value: Option<Stored>,
    /// The token of a lease that has not run out.
    pub(crate) holder: Option<Vec<u8>>,
    /// What is left of the lease or the pause.
    pub(crate) lease_left: Duration,
    pub(crate) seen: Seen,
}

pub(crate) struct Stored {
    pub(crate) bytes: Vec<u8>,
    pub(crate) left: Duration,
    /// Unknown in version 1.
    pub(crate) age: Option<Duration>,
    pub(crate) tokens: Tokens,
}

/// What `acquire` needs of the read that came before it.
pub(crate) struct Seen {
    /// Of the value and the lease, by which it tells that the record is unchanged.
    deadlines: [Vec<u8>; 2],
    /// Whether a tag of the value has been removed. It then drops the value, so a lease that is found
    /// beside such a value dates from before the removal, and is not worth waiting for.
    pub(crate) is_removed: bool,
    /// What is left of a pause, which the lease replaces.
    pub(crate) pause_left: Option<Duration>,
}

/// What `acquire` answered.
pub(crate) enum Grant {
    Exclusive,
    /// With its token.
    Joint(Arc<str>),
    /// The record has changed since it was read.
    Lost,
}

impl Records {
    pub(crate) fn new(app_version: u32, has_meta: bool) -> Self {
        let all = ["value", "deadline", "lease", "lease_deadline", "meta"];
        let all = all.map(|field| format!("{field}:{app_version}"));
        let joint = |field| format!("{field}:joint");
        Self {
            version: app_version.to_string(),
            has_meta,
            all_fields: all[..if has_meta { 5 } else { 4 }].into(),
            value_fields: all[..if has_meta { 5 } else { 2 }].into(),
            joint_fields: [
                all[0].clone(),
                all[1].clone(),
                joint(&all[2]),
                joint(&all[3]),
            ]
            .into(),
        }
    }

    /// The reply starts with the value and its deadline, by which the link recognises its puts.
    pub(crate) fn read(&self, key: &Key) -> Command {
        Command::read(Name::Key(key.clone()), &self.all_fields)
    }

    /// Like `read`, but it may leave out the lease.
    pub(crate) fn read_value(&self, key: &Key) -> Command {
        Command::read(Name::Key(key.clone()), &self.value_fields)
    }

    /// Like `read`, with the joint lease in place of the other.
    pub(crate) fn read_joint(&self, key: &Key) -> Command {
        Command::read(Name::Key(key.clone()), &self.joint_fields)
    }

    /// The link repeats this at will, for writes that failed or that Redis has lost.
    pub(crate) fn remove(&self, name: Name) -> Command {
        Command::run(&REMOVE, name, &self.version)
    }

    /// A tag's removal runs this first.
    #[expect(clippy::unused_self, reason = "the link has its commands from here")]
    pub(crate) fn log_removal(&self, tag: &Key) -> Command {
        tags::log_removal(tag)
    }

    /// Its reply is the value's deadline.
    pub(crate) fn put(&self, key: &Key, value: &[u8], ttl: Duration, tokens: &Tokens) -> Command {
        self.eval(&PUT, key, (millis(ttl), value, self.meta(tokens)))
    }

    /// For a refresh, the value that was `seen` must still be there.
    pub(crate) fn acquire(
        &self,
        key: &Key,
        (token, ttl): (&str, Duration),
        seen: &Seen,
        is_refresh: bool,
    ) -> Command {
        let [value, lease] = &seen.deadlines;
        let flags = (is_refresh, seen.is_removed);
        let arguments = (token, millis(ttl), &value[..], &lease[..], flags);
        self.eval(&ACQUIRE, key, arguments)
    }

    pub(crate) fn renew(&self, key: &Key, token: &str, ttl: Duration) -> Command {
        self.eval(&RENEW, key, (token, millis(ttl)))
    }

    /// Leaves the value, if there is one, and keeps anyone from refreshing it for `pause`.
    pub(crate) fn release(&self, key: &Key, token: &str, pause: Duration) -> Command {
        self.eval(&RELEASE, key, (token, millis(pause)))
    }

    /// Drops the value. Unless `joint_ttl` is zero, the lease goes on for so long as a joint one.
    pub(crate) fn vacate(&self, key: &Key, token: &str, joint_ttl: Duration) -> Command {
        self.eval(&VACATE, key, (token, millis(joint_ttl)))
    }

    pub(crate) fn store(
        &self,
        key: &Key,
        token: &str,
        (value, ttl): (&[u8], Duration),
        tokens: &Tokens,
    ) -> Command {
        self.eval(&STORE, key, (token, millis(ttl), value, self.meta(tokens)))
    }

    fn meta<'a>(&self, tokens: &'a Tokens) -> Option<&'a str> {
        self.has_meta.then_some(tokens.as_str())
    }

    fn eval(&self, script: &'static Script, key: &Key, arguments: impl ToRedisArgs) -> Command {
        Command::run(script, Name::Key(key.clone()), (&self.version, arguments))
    }
}

/// Whether a script did what it was asked, rather than finding the record changed.
pub(crate) fn succeeded(reply: &Reply) -> bool {
    reply.value == Value::Int(1)
}

impl Grant {
    pub(crate) fn parse(reply: Reply) -> Self {
        match reply.value {
            Value::Int(1) => Self::Exclusive,
            Value::BulkString(token) => Self::Joint(String::from_utf8_lossy(&token).into()),
            _ => Self::Lost,
        }
    }
}

/// A reply to `HMGET` of up to `N` fields.
pub(crate) fn fields<const N: usize>(reply: Value) -> Result<[Option<Vec<u8>>; N], Error> {
    let Value::Array(fields) = reply else {
        return Err(Error::unexpected_reply("HMGET"));
    };
    let mut fields = fields.into_iter();
    Ok(std::array::from_fn(|_| match fields.next() {
        Some(Value::BulkString(bytes)) => Some(bytes),
        _ => None,
    }))
}

pub(crate) fn number(field: &[u8]) -> Option<u64> {
    // Not through `str`, which would double the cost: each Redis hit has one.
    let digit =
        |number: u64, byte: &u8| Some(number * 10 + u64::from(char::from(*byte).to_digit(10)?));
    (1..20)
        .contains(&field.len())
        .then(|| field.iter().try_fold(0, digit))?
}

impl Record {
    /// Interprets the reply to a read. `now` is the server's time since the Unix epoch.
    pub(crate) fn parse(reply: Value, now: Duration) -> Result<Self, Error> {
        let [value, deadline, lease, lease_deadline, meta] = fields(reply)?;
        let deadlines = [deadline, lease_deadline].map(Option::unwrap_or_default);
        let value = value
            .zip(time_left(&deadlines[0], now))
            .map(|(bytes, left)| {
                let meta = meta.and_then(|meta| parse_meta(&meta, &deadlines[0]));
                let (stored_at, tokens) = meta.unzip();
                Stored {
                    bytes,
                    left,
                    age: stored_at.map(|stored_at| now.saturating_sub(stored_at)),
                    tokens: tokens.unwrap_or_default(),
                }
            });
        let lease_left = time_left(&deadlines[1], now);
        let pause_left = lease_left.filter(|_| lease.is_none());
        Ok(Self {
            value,
            holder: lease_left.and(lease),
            lease_left: lease_left.unwrap_or_default(),
            seen: Seen {
                deadlines,
                is_removed: false,
                pause_left,
            },
        })
    }
}

/// When the value with this deadline was stored, and its tokens.
fn parse_meta(meta: &[u8], deadline: &[u8]) -> Option<(Duration, Tokens)> {
    let rest = meta.strip_prefix(b"2 ")?.strip_prefix(deadline)?;
    let mut words = str::from_utf8(rest).ok()?.strip_prefix(' ')?.split(' ');
    let stored_at = Duration::from_millis(words.next()?.parse().ok()?);
    Some((stored_at, words.collect()))
}

pub(crate) fn time_left(deadline: &[u8], now: Duration) -> Option<Duration> {
    let deadline = Duration::from_millis(number(deadline)?);
    deadline.checked_sub(now).filter(|left| !left.is_zero())
}

pub(crate) fn millis(span: Duration) -> u64 {
    u64::try_from(span.as_millis()).unwrap_or(u64::MAX)
}
