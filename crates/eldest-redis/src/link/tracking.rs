//! Keeping Redis's tracking table free of absent keys, and `evict_all` audible without any keys.
//!
//! Redis tracks every name that is read until the name is next written, which for one that does not
//! exist may be never. So a miss is followed by a write that leaves nothing, and is not replicated.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::time::Duration;

use parking_lot::Mutex;
use redis::Value;
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use super::command::{Command, Reply, Script};
use super::dispatch::Failure;
use super::session::{Session, command};
use super::topology::Access;
use super::{Link, Name};
use crate::Error;
use crate::clock::{self, Nanos};

/// Misses are gathered for this long, so that they share a round trip.
const GATHERING: Duration = Duration::from_millis(2);

/// Past this many, lookups do the work themselves, and so cannot outrun it.
const MAX_QUEUED: usize = 1024;

/// Lookups that are dropped or refused cannot help, so past this many theirs are forgotten.
const MAX_QUEUED_UNAIDED: usize = 16 * MAX_QUEUED;

static TOUCH_IF_ABSENT: Script = Script::new(
    "#!lua flags=allow-oom
if #redis.call('HKEYS', KEYS[1]) > 0 then return 0 end
redis.set_repl(redis.REPL_NONE)
redis.call('HSET', KEYS[1], '', '')
return redis.call('HDEL', KEYS[1], '')",
);

#[derive(Default)]
struct Queue {
    /// By when each is due, and then by its serial number.
    names: BTreeMap<(Nanos, u64), Name>,
    serial: u64,
}

#[derive(Default)]
pub(super) struct Misses {
    queue: Mutex<Queue>,
    has_new_first: Notify,
}

/// A lookup's reads. If it is dropped before they are answered, any of them may have missed.
pub(super) struct Reads<'a> {
    link: &'a Link,
    commands: &'a [Command],
}

impl Reads<'_> {
    /// Returns whether the lookup is to [help](Link::end_due_tracking).
    pub(super) fn finish(mut self, outcomes: &[Result<Reply, Failure>]) -> bool {
        let mut queued = 0;
        for (command, outcome) in std::mem::take(&mut self.commands).iter().zip(outcomes) {
            if command.is_read()
                && !command.is_before_write
                && let Ok(Reply {
                    value: Value::Array(fields),
                    ..
                }) = outcome
                && fields.iter().all(|field| *field == Value::Nil)
            {
                queued = self.link.queue_miss(command.name.clone(), 0, usize::MAX);
            }
        }
        queued > MAX_QUEUED
    }
}

impl Drop for Reads<'_> {
    fn drop(&mut self) {
        for read in self.commands.iter().filter(|command| command.is_read()) {
            self.link.end_tracking(read.name.clone(), 0);
        }
    }
}

impl Link {
    /// Ends the tracking of a name, if it is absent at some moment soon after `not_before`.
    pub(crate) fn end_tracking(&self, name: Name, not_before: Nanos) {
        self.queue_miss(name, not_before, MAX_QUEUED_UNAIDED);
    }

    pub(super) fn watch_for_misses<'a>(&'a self, commands: &'a [Command]) -> Reads<'a> {
        Reads {
            link: self,
            commands,
        }
    }

    fn queue_miss(&self, name: Name, due: Nanos, limit: usize) -> usize {
        if !self.settings.is_tracking {
            return 0;
        }
        let Queue {
            names: queue,
            serial,
        } = &mut *self.misses.queue.lock();
        if queue.keys().next().is_none_or(|&(first, _)| due < first) {
            self.misses.has_new_first.notify_one();
        }
        *serial += 1;
        queue.insert((due, *serial), name);
        if queue.len() > limit {
            queue.pop_last();
        }
        queue.len()
    }

    pub(super) async fn end_due_tracking(&self) {
        let due = {
            let queue = &mut self.misses.queue.lock().names;
            let later = queue.split_off(&(clock::now(), 0));
            std::mem::replace(queue, later)
        };
        let touch = |name| Command::run(&TOUCH_IF_ABSENT, name, None::<u8>);
        // A refusal costs only room in the table, which Redis bounds itself.
        (self.dispatch(
            &Vec::from_iter(due.into_values().map(touch)),
            Access::Lookup,
        ))
        .await;
    }

    pub(super) async fn keep_ending_tracking(&self) -> Infallible {
        loop {
            let first = self.misses.queue.lock().names.keys().next().copied();
            let has_new_first = self.misses.has_new_first.notified();
            match first.map(|(due, _)| clock::until(due)) {
                None => has_new_first.await,
                Some(Duration::ZERO) => {
                    sleep(GATHERING).await;
                    self.end_due_tracking().await;
                }
                Some(wait) => drop(timeout(wait, has_new_first).await),
            }
        }
    }

    /// After `SWAPDB`, processes hold keys that the database lacks, so that no scan can find them.
    /// They all track one name instead, which `evict_all` touches. A cluster has no `SWAPDB`.
    pub(super) async fn listen_for_eviction(&self, session: &Session) -> Result<(), Error> {
        if self.settings.is_tracking && !session.is_cluster {
            session
                .send_unchecked(command("HGET", (self.names.eviction(), "")))
                .await?;
        }
        Ok(())
    }

    pub(super) async fn announce_eviction(&self, session: &Session) -> Result<(), Failure> {
        let mut batch = redis::pipe();
        batch.add_command(command(
            "EVAL",
            (TOUCH_IF_ABSENT.text, 1, self.names.eviction()),
        ));
        let (mut replies, _) = session.timed_trip(batch).await?;
        Failure::of(replies.remove(0), session).map(drop)
    }
}
