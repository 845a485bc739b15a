//! Sending commands on one session, in as few round trips as its limits allow.
//!
//! Redis closes a connection whose unsent replies outgrow its output buffer, and a read's size is not
//! known until it is answered. So reads are plain only while they should fit. Otherwise a script
//! answers with the size of what is too large, and that is read again, a few megabytes at a time.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::Duration;

use parking_lot::Mutex;
use redis::{Cmd, Pipeline, Value};

use super::Link;
use super::command::{Action, Command, Script};
use super::session::{Session, stalled};
use super::topology::Blocked;
use crate::Error;

/// A round trip is closed at these limits, so that a bulk call leaves gaps for the heartbeat.
const BATCH_COMMANDS: usize = 256;
const BATCH_BYTES: usize = 1 << 20;
const LARGE_BATCH_BYTES: usize = 4 << 20;

/// For the replies under way, beside one batch of large ones. With the allocator's rounding, they
/// stay within a buffer of 32 MB.
const REPLY_ROOM: usize = 12 << 20;

/// Asking twice for a value this small would cost more than its reply.
const MIN_REPLY_LIMIT: usize = 256;

/// The script makes a bulk read several times slower, so after this many values the largest so far
/// is taken as the largest there is. If that is wrong and costs the connection, the read is repeated.
const VALUES_TO_LEARN_FROM: usize = 1000;

static LIMITED_READ: Script = Script::new(
    "#!lua flags=no-writes
local reply, size = redis.call('HMGET', KEYS[1], unpack(ARGV, 2)), 0
for _, field in ipairs(reply) do size = size + (field and #field or 0) end
return size > tonumber(ARGV[1]) and size or reply",
);

/// `Relaxed` throughout: a late estimate is only a worse one.
#[derive(Default)]
pub(super) struct ValueSizes {
    seen: AtomicUsize,
    largest: AtomicUsize,
}

impl ValueSizes {
    fn add(&self, count: usize, largest: usize) {
        if largest > self.largest.load(Relaxed) {
            self.largest.fetch_max(largest, Relaxed);
        }
        if self.seen.load(Relaxed) < VALUES_TO_LEARN_FROM {
            self.seen.fetch_add(count, Relaxed);
        }
    }

    fn expected(&self, max_value_len: usize) -> usize {
        match self.seen.load(Relaxed) {
            VALUES_TO_LEARN_FROM.. => self.largest.load(Relaxed),
            _ => self.largest.load(Relaxed).max(max_value_len),
        }
    }
}

#[derive(Default)]
pub(super) struct ReplyRoom {
    bytes: AtomicUsize,
    reads: AtomicUsize,
    large_reads: tokio::sync::Mutex<()>,
}

/// Nobody waits for one, so a future that is not being polled holds up no other.
struct Reservation<'a> {
    session: &'a Session,
    reads: usize,
    bytes: usize,
    is_guess: bool,
    /// The most bytes that each read may return, if they go through the script.
    limit: Option<usize>,
}

impl<'a> Reservation<'a> {
    fn new(link: &Link, session: &'a Session, reads: usize) -> Self {
        let (room, max_value_len) = (&session.room, link.settings.max_value_len);
        let all_reads = room.reads.fetch_add(reads, Relaxed) + reads;
        let share = REPLY_ROOM.saturating_sub(room.bytes.load(Relaxed)) / reads.max(1);
        let expected = link.sizes.expected(max_value_len);
        // Only half, so that the next call has room too.
        let limit = (expected > share.max(MIN_REPLY_LIMIT) && all_reads > 1)
            .then(|| MIN_REPLY_LIMIT.max(share / 2));
        let bytes = reads.saturating_mul(limit.unwrap_or(expected));
        let is_guess = reads > 0
            && limit.is_none()
            && all_reads > 1
            && all_reads.saturating_mul(max_value_len) > REPLY_ROOM;
        room.bytes.fetch_add(bytes, Relaxed);
        session.signals.guesses.fetch_add(is_guess.into(), Relaxed);
        Self {
            session,
            reads,
            bytes,
            is_guess,
            limit,
        }
    }
}

impl Drop for Reservation<'_> {
    fn drop(&mut self) {
        self.session.room.reads.fetch_sub(self.reads, Relaxed);
        self.session.room.bytes.fetch_sub(self.bytes, Relaxed);
        (self.session.signals.guesses).fetch_sub(self.is_guess.into(), Relaxed);
    }
}

/// A session sends each script whole once, and then by its hash.
#[derive(Default)]
pub(super) struct Scripts {
    may_use_hashes: AtomicBool,
    sent: Mutex<Vec<&'static Script>>,
}

impl Scripts {
    pub(super) fn allow_hashes(&self, is_allowed: bool) {
        self.may_use_hashes.store(is_allowed, Relaxed);
    }

    /// Starts a call of the script, and returns whether it goes by hash.
    fn begin(&self, script: &'static Script, must_be_whole: bool, command: &mut Cmd) -> bool {
        let by_hash = !must_be_whole && self.may_use_hashes.load(Relaxed) && {
            let mut sent = self.sent.lock();
            let was_sent = sent.iter().any(|other| std::ptr::eq(*other, script));
            sent.extend((!was_sent).then_some(script));
            was_sent
        };
        match by_hash {
            true => command.arg(("EVALSHA", script.hash(), "1")),
            false => command.arg(("EVAL", script.text, "1")),
        };
        by_hash
    }
}

/// One try at a command.
pub(super) struct Attempt<'a> {
    pub(super) command: &'a Command,
    pub(super) is_asking: bool,
    pub(super) must_be_whole: bool,
    /// Of a read that was too large for its last attempt.
    pub(super) size: Option<usize>,
}

pub(super) struct Answer {
    /// A refusal is a value too. A read that was too large has its size instead.
    pub(super) value: Value,
    pub(super) server_time: Duration,
    pub(super) was_by_hash: bool,
}

impl Link {
    /// Either every attempt has a size, or none. If the session ends, there are fewer answers.
    pub(super) async fn send(
        &self,
        session: &Arc<Session>,
        attempts: &[Attempt<'_>],
    ) -> (Vec<Answer>, Option<Error>) {
        let mut answers = Vec::with_capacity(attempts.len());
        while answers.len() < attempts.len() {
            let batch = next_batch(&attempts[answers.len()..]);
            if let Err(cause) = self.send_batch(session, batch, &mut answers).await {
                return (answers, Some(cause));
            }
        }
        (answers, None)
    }

    async fn send_batch(
        &self,
        session: &Arc<Session>,
        attempts: &[Attempt<'_>],
        answers: &mut Vec<Answer>,
    ) -> Result<(), Error> {
        let is_unsized_read = |each: &&Attempt<'_>| each.command.is_read() && each.size.is_none();
        let reservation = Reservation::new(
            self,
            session,
            attempts.iter().filter(is_unsized_read).count(),
        );
        let mut batch = Pipeline::with_capacity(attempts.len() + 1);
        let (mut name, mut by_hash) = (Vec::new(), Vec::with_capacity(attempts.len()));
        for attempt in attempts {
            if attempt.is_asking {
                batch.cmd("ASKING");
            }
            let limit = reservation.limit.filter(|_| attempt.size.is_none());
            self.names.write(attempt.command.name.as_ref(), &mut name);
            let (command, is_by_hash) = encode(attempt, &name, &session.scripts, limit);
            batch.add_command(command);
            by_hash.push(is_by_hash);
        }

        let outcome = match attempts[0].size {
            None => session.timed_trip(batch).await,
            Some(_) => Box::pin(self.send_large(session, batch)).await,
        };
        if outcome.is_err() && reservation.is_guess {
            self.sizes.seen.store(0, Relaxed);
        }
        let (values, server_time) = outcome?;

        let (mut values, mut count, mut largest) = (values.into_iter(), 0, 0);
        for (attempt, was_by_hash) in attempts.iter().zip(by_hash) {
            // Without the right to `ASKING`, that refusal says more than the redirection after it.
            let asked = attempt.is_asking.then(|| values.next()).flatten();
            let refusal = asked.filter(|asked| matches!(asked, Value::ServerError(_)));
            let value = refusal.or(values.next()).unwrap_or_default();
            let size = match (&attempt.command.action, &value) {
                (Action::Read(_), Value::Int(size)) => usize::try_from(*size).unwrap_or(0),
                (Action::Read(_), Value::Array(fields)) => fields.iter().map(len).sum(),
                _ => 0,
            };
            count += usize::from(size > 0);
            largest = largest.max(size).max(attempt.command.argument_bytes());
            answers.push(Answer {
                value,
                server_time,
                was_by_hash,
            });
        }
        self.sizes.add(count, largest);
        Ok(())
    }

    /// Large batches take turns, in tasks of their own, so that none waits on a caller's polling.
    async fn send_large(
        &self,
        session: &Arc<Session>,
        batch: Pipeline,
    ) -> Result<(Vec<Value>, Duration), Error> {
        let (sender, mut receiver) = tokio::sync::oneshot::channel();
        let shared = Arc::clone(session);
        self.runtime.spawn(async move {
            let _turn = shared.room.large_reads.lock().await;
            if !sender.is_closed() {
                let _ = sender.send(shared.timed_trip(batch).await);
            }
        });
        loop {
            match tokio::time::timeout(self.settings.max_staleness, &mut receiver).await {
                Ok(outcome) => return outcome.unwrap_or_else(|_| Err(stalled())),
                Err(_) if self.state.read().topology.health().is_stalled => {
                    return Err(self.give_up(Blocked::Stalled(Arc::clone(session))));
                }
                Err(_) => {}
            }
        }
    }
}

fn next_batch<'a, 'b>(attempts: &'a [Attempt<'b>]) -> &'a [Attempt<'b>] {
    let (mut sent, mut expected) = (0, 0);
    let fits = |attempt: &&Attempt<'_>| {
        let fits = sent < BATCH_BYTES && expected < LARGE_BATCH_BYTES;
        sent += attempt.command.name.len() + attempt.command.argument_bytes();
        expected += attempt.size.unwrap_or(0);
        fits
    };
    &attempts[..attempts
        .iter()
        .take(BATCH_COMMANDS)
        .take_while(fits)
        .count()]
}

fn encode(
    attempt: &Attempt<'_>,
    name: &[u8],
    scripts: &Scripts,
    limit: Option<usize>,
) -> (Cmd, bool) {
    let mut command = match &attempt.command.action {
        // No larger than a plain read needs: this is the path of every Redis hit.
        Action::Read(fields) => {
            let field_bytes: usize = fields.iter().map(String::len).sum();
            Cmd::with_capacity(2 + fields.len(), "HMGET".len() + name.len() + field_bytes)
        }
        Action::Run(_, arguments) => Cmd::with_capacity(
            4 + arguments.len(),
            64 + name.len() + attempt.command.argument_bytes(),
        ),
    };
    let mut by_hash = false;
    match (&attempt.command.action, limit) {
        (Action::Read(fields), None) => command.arg("HMGET").arg(name).arg(&fields[..]),
        (Action::Read(fields), Some(limit)) => {
            by_hash = scripts.begin(&LIMITED_READ, attempt.must_be_whole, &mut command);
            command.arg(name).arg(limit).arg(&fields[..])
        }
        (Action::Run(script, arguments), _) => {
            by_hash = scripts.begin(script, attempt.must_be_whole, &mut command);
            command.arg(name).arg(arguments)
        }
    };
    (command, by_hash)
}

fn len(field: &Value) -> usize {
    match field {
        Value::BulkString(bytes) => bytes.len(),
        _ => 0,
    }
}
