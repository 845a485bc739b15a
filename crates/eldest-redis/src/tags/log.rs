//! Telling whether a tag was removed while a loader ran.
//!
//! Each tag belongs to one of a few logs, which numbers its removals and keeps the latest. A removal
//! is logged before the tag's key is deleted. A load notes each log's position before it begins, and
//! afterwards takes its tags' tokens and only then reads their logs. So either it sees the removal,
//! or the removal deletes the token that it took.
//!
//! A log that has been lost, has overflowed, or is now read over another connection, and so may have
//! gone back in time, proves nothing. Its tags then count as removed.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use eldest::tier::Load;

use super::{Cached, Tags, Verdict};
use crate::clock;
use crate::link::{Command, Link, Name, Reply, Script, Trust, tag_log};
use crate::record;

static LOG: Script = Script::new(include_str!("log.lua"));

/// As many as `tag_log` chooses among.
const TAG_LOGS: u8 = 16;

/// The removals that one log keeps. Every process must agree.
const CAPACITY: u64 = 512;

/// A load's logs have at least half of this left when it begins, unless `max_wait` asks for more.
const MIN_LIFE: Duration = Duration::from_secs(3600);

pub(crate) fn log_removal(tag: &str) -> Command {
    Command::run(&LOG, Name::TagLog(tag_log(tag)), (tag, CAPACITY))
}

#[derive(Clone)]
pub(super) struct Position {
    token: Arc<[u8]>,
    count: u64,
    trust: Trust,
}

impl Position {
    /// The position in a reply, unless the log is absent, and the field that follows it.
    fn parse(reply: Reply) -> Option<(Self, Option<Vec<u8>>)> {
        let [token, count, next] = record::fields(reply.value).ok()?;
        let position = Self {
            token: token?.into(),
            count: count.map_or(Some(0), |count| record::number(&count))?,
            trust: reply.trust,
        };
        Some((position, next))
    }
}

/// Each log's position at some moment before a load, if Redis gave it.
#[derive(Default)]
pub(crate) struct Positions(Vec<Option<Position>>);

fn read(log: u8, next_field: String) -> Command {
    let fields = ["token".to_owned(), "count".to_owned(), next_field];
    // There are too few logs for the tracking of an absent one to matter.
    Command::read(Name::TagLog(log), &fields.into()).before_write()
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
        let reads = (watches.iter()).map(|watch| read(*watch.key(), "expires".to_owned()));
        let replies = link.query(reads.collect()).await;
        let mut unopened = Vec::new();
        for (watch, reply) in watches.into_iter().zip(replies) {
            let (log, Ok(reply)) = (*watch.key(), reply) else {
                continue;
            };
            let (now, is_tracked) = (reply.server_time, reply.is_tracked);
            let (position, expires) = Position::parse(reply).unzip();
            let left = (expires.flatten()).and_then(|expires| record::time_left(&expires, now));
            match position.clone().filter(|_| left > Some(life)) {
                Some(value) => {
                    let (until, trust) = (clock::after(clock::now(), life / 2), value.trust);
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
                if let Some((position, _)) = reply.ok().and_then(Position::parse) {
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
            let reads = (tags.iter()).map(|(tag, _)| read(tag_log(tag), format!("tag:{tag}")));
            let replies = link.query(reads.collect()).await;
            for ((tag, start), reply) in tags.into_iter().zip(replies) {
                let Ok(reply) = reply else { continue };
                let is_spared = Position::parse(reply).is_some_and(|(end, removal)| {
                    (&end.token, end.trust) == (&start.token, start.trust)
                        && (end.count.checked_sub(start.count)).is_some_and(|new| new <= CAPACITY)
                        && removal.is_none_or(|removal| {
                            record::number(&removal).is_some_and(|number| number <= start.count)
                        })
                });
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
