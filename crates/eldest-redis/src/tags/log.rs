//! Telling whether a tag was removed while a loader ran.
//!
//! Each tag belongs to one of a few logs, which numbers its removals and keeps the latest. A removal
//! is logged before the tag's key is deleted. A load notes each log's position before it begins, and
//! afterwards takes its tags' tokens and only then reads their logs. So either it sees the removal,
//! or the removal deletes the token that it took.
//!
//! A log that has been lost, has overflowed or has gone back in time proves nothing, and its tags then
//! count as removed. The load can tell, since the entry at its position is no longer the same.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use eldest::tier::Load;
use redis::Value;

use super::{Cached, Tags, Verdict};
use crate::clock;
use crate::lease::new_token;
use crate::link::{Command, Link, Name, Script, tag_log};
use crate::record;

static LOG: Script = Script::new(include_str!("log.lua"));

/// As many as `tag_log` chooses among.
const TAG_LOGS: u8 = 16;

/// The removals that one log keeps. Every process must agree.
const CAPACITY: u64 = 512;

/// A load's logs have at least half of this left when it begins, unless `max_wait` asks for more.
const MIN_LIFE: Duration = Duration::from_secs(3600);

pub(crate) fn log_removal(tag: &str) -> Command {
    Command::run(
        &LOG,
        Name::TagLog(tag_log(tag)),
        (tag, new_token(), CAPACITY),
    )
}

#[derive(Clone)]
pub(super) struct Position {
    token: Arc<[u8]>,
    count: u64,
    /// What the latest entry starts with, which is random.
    nonce: Arc<[u8]>,
}

impl Position {
    /// The position in a reply, unless the log is absent, and the field that follows it.
    fn parse(reply: Value) -> Option<(Self, Option<Vec<u8>>)> {
        let [token, count, nonce, next] = record::fields(reply).ok()?;
        let position = Self {
            token: token?.into(),
            count: count.map_or(Some(0), |count| record::number(&count))?,
            nonce: nonce.unwrap_or_default().into(),
        };
        Some((position, next))
    }

    /// Asks whether the tag has been removed since.
    fn ask(&self, tag: &str) -> Command {
        let place = (self.count % CAPACITY).to_string();
        read(tag_log(tag), &["token", &place, &format!("tag:{tag}")])
    }

    fn spares(&self, reply: Value) -> bool {
        let [token, entry, removal] = record::fields(reply).unwrap_or_default();
        let is_continuous = match self.count {
            0 => entry.is_none(),
            _ => entry.is_some_and(|entry| entry.starts_with(&self.nonce)),
        };
        let is_earlier =
            |number: Vec<u8>| record::number(&number).is_some_and(|it| it <= self.count);
        token.as_deref() == Some(&self.token) && is_continuous && removal.is_none_or(is_earlier)
    }
}

/// Each log's position at some moment before a load, if Redis gave it.
#[derive(Default)]
pub(crate) struct Positions(Vec<Option<Position>>);

fn read(log: u8, fields: &[&str]) -> Command {
    let fields = fields.iter().map(|&field| field.to_owned()).collect();
    // There are too few logs for the tracking of an absent one to matter.
    Command::read(Name::TagLog(log), &fields).before_write()
}

impl Tags {
    /// It sends nothing unless a log has changed, or is not tracked.
    pub(crate) async fn positions(&self, link: &Link, max_wait: Duration) -> Positions {
        let cached = |log| {
            let cached = self.positions.get_if_present(&log)?;
            self.is_valid(&cached).then_some(cached.value)
        };
        let mut positions = Vec::from_iter((0..TAG_LOGS).map(cached));
        let unknown = (0..TAG_LOGS).filter(|&log| positions[usize::from(log)].is_none());
        let watches = Vec::from_iter(unknown.map(|log| Load::watch(&self.positions, log)));
        if watches.is_empty() {
            return Positions(positions);
        }

        let life = MIN_LIFE.max(2 * max_wait);
        let reads = (watches.iter())
            .map(|watch| read(*watch.key(), &["token", "count", "last", "expires"]));
        let replies = link.query(reads.collect()).await;
        let mut unopened = Vec::new();
        for (watch, reply) in watches.into_iter().zip(replies) {
            let (log, Ok(reply)) = (*watch.key(), reply) else {
                continue;
            };
            let (now, is_tracked, trust) = (reply.server_time, reply.is_tracked, reply.trust);
            let (position, expires) = Position::parse(reply.value).unzip();
            let left = (expires.flatten()).and_then(|expires| record::time_left(&expires, now));
            match position.clone().filter(|_| left > Some(life)) {
                Some(value) => {
                    let until = clock::after(clock::now(), life / 2);
                    watch.commit_if(
                        Cached {
                            value,
                            until,
                            trust,
                        },
                        |_| is_tracked,
                    );
                }
                None => unopened.push(log),
            }
            positions[usize::from(log)] = position;
        }

        if !unopened.is_empty() {
            let open = |&log: &u8| super::open(Name::TagLog(log), life);
            let replies = link.query(unopened.iter().map(open).collect()).await;
            for (log, reply) in unopened.into_iter().zip(replies) {
                if let Some((position, _)) =
                    reply.ok().and_then(|reply| Position::parse(reply.value))
                {
                    positions[usize::from(log)] = Some(position);
                }
            }
        }
        Positions(positions)
    }

    /// Judges loaded values by their tags. Their tokens must have been taken already.
    pub(crate) async fn check_logs(
        &self,
        link: &Link,
        began: &Positions,
        values: &[Vec<String>],
    ) -> Vec<Verdict<()>> {
        let start = |tag: &str| began.0.get(usize::from(tag_log(tag)))?.as_ref();
        let tags: HashSet<&str> = values.iter().flatten().map(String::as_str).collect();
        let tags = Vec::from_iter(tags.into_iter().filter_map(|tag| Some((tag, start(tag)?))));
        let mut is_removed = HashMap::new();
        if !tags.is_empty() {
            let reads = tags.iter().map(|(tag, start)| start.ask(tag));
            let replies = link.query(reads.collect()).await;
            for ((tag, start), reply) in tags.into_iter().zip(replies) {
                let Ok(reply) = reply else { continue };
                let is_spared = start.spares(reply.value);
                if !is_spared {
                    // Not every loss of a log is reported.
                    self.invalidate(Name::TagLog(tag_log(tag)));
                }
                is_removed.insert(tag, !is_spared);
            }
        }
        let judge = |tags: &Vec<String>| {
            if tags.iter().any(|tag| is_removed.get(&**tag) == Some(&true)) {
                Verdict::Removed
            } else if tags.iter().all(|tag| is_removed.contains_key(&**tag)) {
                Verdict::Current(())
            } else {
                Verdict::Unknown
            }
        };
        values.iter().map(judge).collect()
    }
}
