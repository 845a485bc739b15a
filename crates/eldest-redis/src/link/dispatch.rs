//! Taking each command to its node, and following redirections until it has an outcome.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use redis::Value;
use tokio::time::{sleep, timeout};

use super::batch::{Answer, Attempt};
use super::command::{Command, NoReply, Reply};
use super::endpoint::Address;
use super::session::{Session, stalled};
use super::slots::Slot;
use super::topology::{Access, Blocked};
use super::trust::Trust;
use super::{Link, State};
use crate::Error;
use crate::clock::{self, Nanos};

/// Nodes that are handing a slot over may point at each other for a moment. From the third attempt
/// there is a pause, of a millisecond and then doubling.
const MAX_ATTEMPTS: u32 = 10;

#[derive(Clone)]
pub(super) struct Failure {
    pub(super) error: Error,
    pub(super) kind: NoReply,
    /// It says nothing against the session: the cluster is changing, or the server starting.
    pub(super) is_passing: bool,
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self {
            error,
            kind: NoReply::Unanswered,
            is_passing: true,
        }
    }
}

impl Failure {
    pub(super) fn of(reply: Value, session: &Session) -> Result<Value, Self> {
        let Value::ServerError(refusal) = &reply else {
            return Ok(reply);
        };
        let is_passing = matches!(
            refusal.code(),
            "MOVED" | "ASK" | "TRYAGAIN" | "CLUSTERDOWN" | "LOADING"
        );
        session.check(reply).map_err(|error| Self {
            error,
            kind: NoReply::Refused,
            is_passing,
        })
    }
}

pub(super) struct Redirection {
    pub(super) address: Address,
    /// For this command only, since the slot is migrating.
    pub(super) is_asking: bool,
}

impl Redirection {
    pub(super) fn parse(reply: &Value, session: &Session) -> Option<Self> {
        let Value::ServerError(refusal) = reply else {
            return None;
        };
        let is_asking = refusal.code() == "ASK";
        if !session.is_cluster || !is_asking && refusal.code() != "MOVED" {
            return None;
        }
        let (_slot, address) = refusal.details()?.split_once(' ')?;
        let (host, port) = address.rsplit_once(':')?;
        let address = Address::announced(host, port.parse().ok()?, &session.address.host);
        Some(Self { address, is_asking })
    }
}

/// A command that has no outcome yet.
#[derive(Default)]
struct Job {
    index: usize,
    attempts: u32,
    redirection: Option<Box<Redirection>>,
    must_be_whole: bool,
    size: Option<usize>,
    has_lost_session: bool,
    /// These two are set whenever it is routed.
    slot: Slot,
    trust: Option<Trust>,
}

/// The jobs that go to one session together.
struct Group {
    session: Arc<Session>,
    good_until: Nanos,
    jobs: Vec<Job>,
}

struct Call<'a> {
    link: &'a Link,
    commands: &'a [Command],
    access: Access,
    outcomes: Vec<Option<Result<Reply, Failure>>>,
    /// The jobs for the next round.
    left: Vec<Job>,
}

impl Link {
    /// Sends a lookup's commands, and gives each one's outcome. A read sees the commands before it
    /// that have its name. When this returns, the reports of their own changes have been handled.
    pub(crate) async fn query(&self, commands: Vec<Command>) -> Vec<Result<Reply, NoReply>> {
        let reads = self.watch_for_misses(&commands);
        let outcomes = self.dispatch(&commands, Access::Lookup).await;
        if reads.finish(&outcomes) {
            Box::pin(self.end_due_tracking()).await;
        }
        let simplify = |failure: Failure| {
            if failure.kind == NoReply::Refused {
                self.record_error(&failure.error);
            }
            failure.kind
        };
        (outcomes
            .into_iter()
            .map(|outcome| outcome.map_err(simplify)))
        .collect()
    }

    pub(super) async fn dispatch(
        &self,
        commands: &[Command],
        access: Access,
    ) -> Vec<Result<Reply, Failure>> {
        let job = |index| Job {
            index,
            ..Job::default()
        };
        let mut call = Call {
            link: self,
            commands,
            access,
            outcomes: commands.iter().map(|_| None).collect(),
            left: (0..commands.len()).map(job).collect(),
        };
        let mut now = clock::now();
        let deadline = clock::after(now, self.settings.max_staleness);
        while !call.left.is_empty() {
            let changed = self.topology_changed.notified();
            let (mut groups, wake_at) = call.route(now, deadline);
            if groups.len() > 1 {
                let sent = join_all(groups.iter().map(|group| call.send(group))).await;
                (groups.into_iter().zip(sent)).for_each(|(group, sent)| call.settle(group, sent));
            } else if let Some(group) = groups.pop() {
                let sent = call.send(&group).await;
                call.settle(group, sent);
            } else if !call.left.is_empty() {
                let _ = Box::pin(timeout(clock::until(wake_at), changed)).await;
            }
            let Some(attempts) = call.left.iter().map(|job| job.attempts).max() else {
                break;
            };
            if attempts > 2 {
                Box::pin(sleep(Duration::from_millis(1 << (attempts - 3)))).await;
            }
            now = clock::now();
        }
        let outcome = |outcome: Option<_>| outcome.expect("a job is left until it has an outcome");
        call.outcomes.into_iter().map(outcome).collect()
    }

    /// Asks until the answer is not to wait, for at most `max_staleness`.
    pub(super) async fn wait_for<T>(
        &self,
        mut ask: impl FnMut(&State) -> Result<T, Blocked>,
    ) -> Result<T, Error> {
        let deadline = clock::after(clock::now(), self.settings.max_staleness);
        loop {
            let changed = self.topology_changed.notified();
            let answer = ask(&self.state.read());
            let wake_at = match answer {
                Ok(answer) => return Ok(answer),
                Err(blocked) => self.wake_at(blocked, clock::now(), deadline)?,
            };
            let _ = timeout(clock::until(wake_at), changed).await;
        }
    }

    fn wake_at(&self, blocked: Blocked, now: Nanos, deadline: Nanos) -> Result<Nanos, Error> {
        match blocked {
            Blocked::Until(moment) if now < deadline => Ok(moment.min(deadline)),
            Blocked::Stalled(_) if now < deadline => Ok(deadline),
            blocked => Err(self.give_up(blocked)),
        }
    }

    pub(super) fn give_up(&self, blocked: Blocked) -> Error {
        match blocked {
            Blocked::Until(_) => stalled(),
            // So that later calls do not wait too.
            Blocked::Stalled(session) => session.end(stalled()),
            Blocked::Failed(cause) => cause,
        }
    }
}

impl Call<'_> {
    /// Returns the groups that can be sent, and when to ask again for the jobs that are left.
    fn route(&mut self, now: Nanos, deadline: Nanos) -> (Vec<Group>, Nanos) {
        let (link, count) = (self.link, self.left.len());
        let (mut groups, mut wake_at, mut unknown) = (Vec::<Group>::new(), deadline, Vec::new());
        let state = link.state.read();
        for mut job in std::mem::take(&mut self.left) {
            let name = self.commands[job.index].name.as_ref();
            job.slot = link.names.slot(name);
            let target = match &job.redirection {
                None => state.topology.route(job.slot, self.access, now),
                Some(to) => (state.topology.route_to(&to.address, self.access, now))
                    .unwrap_or_else(|| {
                        unknown.push(to.address.clone());
                        Err(Blocked::Until(now))
                    }),
            };
            let is_withheld =
                || state.backlog.contains(name, job.slot) || state.journal.is_in_doubt(job.slot);
            let target = target.and_then(|target| match self.access {
                Access::Lookup if is_withheld() => {
                    Err(Blocked::Failed(Error::unreachable("a removal is owed")))
                }
                _ => Ok(target),
            });
            match target.map_err(|blocked| link.wake_at(blocked, now, deadline)) {
                Ok(target) => {
                    job.trust = link
                        .trust
                        .current(job.slot)
                        .filter(|_| job.redirection.is_none());
                    let is_alike = |group: &&mut Group| {
                        Arc::ptr_eq(&group.session, target.session)
                            && group.jobs[0].size.is_some() == job.size.is_some()
                    };
                    match groups.iter_mut().find(is_alike) {
                        Some(group) => group.jobs.push(job),
                        None => {
                            let mut jobs = Vec::with_capacity(count >> groups.len().min(4));
                            jobs.push(job);
                            groups.push(Group {
                                session: Arc::clone(target.session),
                                good_until: target.good_until,
                                jobs,
                            });
                        }
                    }
                }
                Err(Ok(moment)) => {
                    wake_at = wake_at.min(moment);
                    self.left.push(job);
                }
                Err(Err(cause)) => self.outcomes[job.index] = Some(Err(cause.into())),
            }
        }
        drop(state);
        if !unknown.is_empty() {
            link.update(|state| {
                unknown
                    .iter()
                    .for_each(|address| state.topology.keep(address))
            });
        }
        (groups, wake_at)
    }

    async fn send(&self, group: &Group) -> (Vec<Answer>, Option<Error>) {
        let attempts = Vec::from_iter(group.jobs.iter().map(|job| Attempt {
            command: &self.commands[job.index],
            is_asking: job.redirection.as_ref().is_some_and(|to| to.is_asking),
            must_be_whole: job.must_be_whole,
            size: job.size,
        }));
        self.link.send(&group.session, &attempts).await
    }

    fn settle(&mut self, group: Group, (answers, loss): (Vec<Answer>, Option<Error>)) {
        let (link, session, first_retry) = (self.link, &group.session, self.left.len());
        let mut answers = answers.into_iter();
        for mut job in group.jobs {
            let command = &self.commands[job.index];
            job.attempts += 1;
            let may_retry = job.attempts < MAX_ATTEMPTS;
            let Some(answer) = answers.next() else {
                // Its slot may have another session by now. A lookup's script must not run twice.
                let is_repeatable = command.is_read() || self.access != Access::Lookup;
                if may_retry && is_repeatable && !job.has_lost_session {
                    (job.has_lost_session, job.redirection) = (true, None);
                    self.left.push(job);
                } else {
                    let cause = loss.clone().unwrap_or_else(stalled);
                    self.outcomes[job.index] = Some(Err(cause.into()));
                }
                continue;
            };
            let has_same_name = |earlier: &Job| self.commands[earlier.index].name == command.name;
            let is_early =
                || command.is_read() && self.left[first_retry..].iter().any(has_same_name);
            if may_retry && (self.amend(&mut job, &answer, session) || is_early()) {
                self.left.push(job);
                continue;
            }
            let outcome = Failure::of(answer.value, session).map(|value| Reply {
                value,
                server_time: answer.server_time,
                good_until: group.good_until,
                is_tracked: link.settings.is_tracking && job.trust.is_some(),
                trust: job.trust.unwrap_or(Trust::ALWAYS),
            });
            if let Ok(reply) = &outcome
                && self.access != Access::Lookup
                && !command.is_read()
            {
                link.remember(session, command, job.slot, &reply.value);
            }
            self.outcomes[job.index] = Some(outcome);
        }
    }

    /// Changes the job for another attempt, if the answer calls for one.
    fn amend(&self, job: &mut Job, answer: &Answer, session: &Session) -> bool {
        let refusal = match &answer.value {
            Value::ServerError(refusal) => refusal,
            Value::Int(size) if self.commands[job.index].is_read() => {
                job.size = Some(usize::try_from(*size).unwrap_or(0));
                return true;
            }
            _ => return false,
        };
        if let Some(redirection) = Redirection::parse(&answer.value, session) {
            if !redirection.is_asking && job.trust.is_some() {
                let effects = self.link.state.write().topology.distrust(job.slot);
                self.link.apply(effects);
            }
            job.redirection = Some(Box::new(redirection));
            return true;
        }
        let details = refusal.details().unwrap_or_default();
        if answer.was_by_hash {
            let is_forbidden = details.to_ascii_lowercase().contains("'evalsha'");
            if is_forbidden {
                session.scripts.allow_hashes(false);
            }
            if is_forbidden || refusal.code() == "NOSCRIPT" {
                job.must_be_whole = true;
                return true;
            }
        }
        // The second is a script that deleted its key from a migrating slot, and then touched it.
        refusal.code() == "TRYAGAIN" || details.contains("access a non local key")
    }
}
