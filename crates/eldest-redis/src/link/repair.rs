//! One session's share of making removals stick: it settles the journal's doubts about its slots,
//! replays their backlog, and keeps its marker up to date.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use redis::{Value, from_redis_value_ref};
use tokio::time::{sleep, timeout};

use super::backlog::Removals;
use super::dispatch::{Failure, Redirection};
use super::journal::{Doubt, Marker, Receipt, hash_value};
use super::node::BackOff;
use super::session::{Session, command};
use super::slots::SlotSet;
use super::topology::{Access, Node};
use super::write::WriteGuard;
use super::{Link, Name, NoReply};
use crate::Error;
use crate::clock::{self, Nanos};

/// A marker outlives its process by this long. A longer outage counts as the loss of every write.
const MARKER_LIFE: Duration = Duration::from_secs(24 * 3600);

/// Without writes it is still stored this often, in case it has been evicted.
const MARKER_RENEWAL: Duration = Duration::from_secs(60);

const MARK: &str = "#!lua flags=allow-oom
redis.call('HSET', KEYS[1], 'number', ARGV[1])
local time = redis.call('TIME')
return redis.call('PEXPIREAT', KEYS[1], time[1] * 1000 + ARGV[2])";

/// Puts are checked this many at a time, which bounds the values in memory.
const CHECKS_AT_ONCE: usize = 64;

pub(super) struct Repair<'a> {
    link: &'a Link,
    node: &'a Arc<Node>,
    session: &'a Arc<Session>,
    /// The least time between markers, unless one is urgent.
    period: Duration,
    next_marker: Nanos,
    next_renewal: Nanos,
}

/// A share of the backlog, whose names are withheld from lookups until this is dropped.
struct UnderWay<'a>(&'a Link, Arc<Removals>);

impl Drop for UnderWay<'_> {
    fn drop(&mut self) {
        self.0.state.write().backlog.finish(&self.1);
    }
}

impl<'a> Repair<'a> {
    pub(super) fn new(
        link: &'a Link,
        node: &'a Arc<Node>,
        session: &'a Arc<Session>,
        period: Duration,
    ) -> Self {
        let next_marker = clock::after(clock::now(), period);
        Self {
            link,
            node,
            session,
            period,
            next_marker,
            next_renewal: next_marker,
        }
    }

    /// A removal that the node refuses ends the session.
    pub(super) async fn run(mut self) -> Result<Infallible, Error> {
        let mut back_off = BackOff::new(self.period);
        loop {
            match self.catch_up().await {
                Ok(()) => {
                    back_off.reset();
                    let wanted = self.node.repair_wanted.notified();
                    let _ = timeout(clock::until(self.next_marker), wanted).await;
                }
                Err(failure) => {
                    let error = failure.error.context("cannot replay failed writes");
                    if !failure.is_passing {
                        return Err(error);
                    }
                    self.link.record_error(&error);
                    self.link.update(|state| {
                        if let Some((connected, ..)) = state.topology.connected(self.session) {
                            connected.writes_wait_until = 0;
                        }
                    });
                    sleep(back_off.next()).await;
                }
            }
        }
    }

    /// The slots that are routed to the node, if it is confirmed.
    fn slots(&self) -> Option<SlotSet> {
        let topology = &mut self.link.state.write().topology;
        let slots = topology.connected(self.session)?.1.clone();
        topology.is_confirmed(self.node).then_some(slots)
    }

    async fn catch_up(&mut self) -> Result<(), Failure> {
        let link = self.link;
        let mut must_mark = false;
        while let Some(slots) = self.slots() {
            let doubt = link.state.read().journal.doubt_for(&slots);
            if let Some(doubt) = doubt {
                self.settle(&doubt).await?;
                must_mark = true;
                continue;
            }
            let share = {
                let mut state = link.state.write();
                if let Some((connected, ..)) = state.topology.connected(self.session) {
                    connected.witness.answers_after = 0;
                }
                state.backlog.begin(&slots, &link.names)
            };
            let mut outcome = Ok(());
            if let Some(share) = share.map(|share| UnderWay(link, share)) {
                let mut guard = WriteGuard::new(link, share.1.names(), share.1.whole_slots.clone());
                outcome = guard.remove(Access::Repair).await;
            }
            // What is owed to another node, which a slot is migrating to, is withheld by name.
            let is_elsewhere = |failure: &Failure| {
                failure.kind == NoReply::Unanswered && self.session.ending().is_none()
            };
            if outcome.as_ref().err().is_none_or(is_elsewhere) {
                self.open_to_lookups(&slots);
                self.mark(&slots, must_mark).await?;
            }
            return outcome;
        }
        self.next_marker = clock::after(clock::now(), self.period);
        Ok(())
    }

    fn open_to_lookups(&self, slots: &SlotSet) {
        let link = self.link;
        let mut state = link.state.write();
        if (state.topology.connected(self.session))
            .is_none_or(|(connected, ..)| connected.is_replayed)
        {
            return;
        }
        let is_first = state.topology.health().reachable == 0;
        drop(state);
        // What was loaded without Redis need not wait out its time.
        match is_first {
            true => link.local.invalidate_all(),
            false => link.interrupt(slots),
        }
        link.update(|state| {
            if let Some((connected, ..)) = state.topology.connected(self.session) {
                connected.is_replayed = true;
            }
        });
    }

    /// Adds to the backlog the writes that the node may have lost.
    async fn settle(&self, doubt: &Doubt) -> Result<(), Failure> {
        let link = self.link;
        let marked = match &doubt.marker {
            Some(marker) => self.read(marker).await?,
            None => 0,
        };
        let suspects = link.state.read().journal.suspects(doubt, marked);
        let (mut lost, mut puts) = (Vec::new(), Vec::new());
        for suspect in suspects.names {
            match suspect {
                (Name::Key(key), Some(receipt)) => puts.push((key, receipt)),
                (name, _) => lost.push(name),
            }
        }
        for puts in puts.chunks(CHECKS_AT_ONCE) {
            let reads = Vec::from_iter(puts.iter().map(|(key, _)| link.records.read(key)));
            for ((key, receipt), reply) in
                puts.iter().zip(link.dispatch(&reads, Access::Repair).await)
            {
                // One that cannot be checked counts as lost, so that another node holds nothing up.
                let found = reply.ok().and_then(|reply| receipt_of(&reply.value));
                if found != Some(*receipt) {
                    lost.push(Name::Key(key.clone()));
                }
            }
        }

        if let Some(ending) = self.session.ending() {
            return Err(ending.cause.clone().into());
        }
        (link.repeated_writes).add(lost.len() + usize::from(!suspects.slots.is_empty()));
        link.owe(lost.into_iter(), &suspects.slots);
        let mut state = link.state.write();
        state.journal.settle(doubt);
        if let Some((connected, ..)) = state.topology.connected(self.session) {
            let witness = &mut connected.witness;
            witness.answers_after = 0;
            witness.marker = witness.marker.take().or_else(|| doubt.marker.clone());
        }
        Ok(())
    }

    async fn read(&self, marker: &Marker) -> Result<u64, Failure> {
        let read = command("HGET", (&marker.name, "number"));
        let reply = self.session.send_unchecked(read).await?;
        if Redirection::parse(&reply, self.session).is_some() {
            return Ok(0);
        }
        Ok(from_redis_value_ref(&Failure::of(reply, self.session)?).unwrap_or(0))
    }

    /// Stores the marker, if it is due. A refusal only means that more writes would be repeated.
    async fn mark(&mut self, slots: &SlotSet, must_mark: bool) -> Result<(), Error> {
        let (link, now) = (self.link, clock::now());
        let is_due = must_mark || self.next_marker <= now;
        if is_due {
            self.next_marker = clock::after(now, self.period);
        }
        let (marker, number) = {
            let state = &mut *link.state.write();
            let number = state.journal.latest();
            let Some((connected, ..)) = state.topology.connected(self.session) else {
                return Ok(());
            };
            let witness = &mut connected.witness;
            let has_news = must_mark || witness.unmarked > 0 || self.next_renewal <= now;
            if number == 0
                || slots.is_empty()
                || !(is_due && has_news || witness.is_marker_urgent())
            {
                return Ok(());
            }
            witness.unmarked = 0;
            (witness.marker.clone(), number)
        };
        let marker = marker.filter(|marker| slots.contains(marker.slot));
        let marker = marker.unwrap_or_else(|| link.names.new_marker(slots));
        let life = MARKER_LIFE.as_millis() as u64;
        let mark = command("EVAL", (MARK, 1, &marker.name, number, life));
        let reply = self.session.send_unchecked(mark).await?;

        let is_stored = !matches!(reply, Value::ServerError(_));
        let has_moved = Redirection::parse(&reply, self.session).is_some();
        self.next_renewal = if is_stored {
            clock::after(now, MARKER_RENEWAL)
        } else {
            now
        };
        if let Some((connected, ..)) = link.state.write().topology.connected(self.session)
            && (is_stored || has_moved)
        {
            connected.witness.marker = is_stored.then_some(marker);
        }
        Ok(())
    }
}

fn receipt_of(record: &Value) -> Option<Receipt> {
    let [Value::BulkString(value), deadline, ..] = record.as_sequence()? else {
        return None;
    };
    Some(Receipt {
        value_hash: hash_value(value),
        deadline: from_redis_value_ref(deadline).ok()?,
    })
}
