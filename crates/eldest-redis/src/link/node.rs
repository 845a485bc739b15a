//! The work for one primary: it connects, sends heartbeats, makes repairs, and starts over.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{sleep, timeout};

use super::Link;
use super::endpoint::Endpoint;
use super::repair::Repair;
use super::sentinel::Sentinels;
use super::session::{Session, timed_out};
use super::topology::Node;
use super::view::View;
use crate::clock::{self, Nanos};
use crate::{Error, ErrorKind};

/// Three, so that one may be slow without memory's trust running out.
const HEARTBEATS_PER_STALENESS: u32 = 3;

/// A little under `max_staleness`, so that the calls that wait are released in time, with a cause.
pub(super) fn time_to_answer(max_staleness: Duration) -> Duration {
    max_staleness * 9 / 10
}

pub(super) struct BackOff {
    pause: Duration,
    longest: Duration,
}

impl BackOff {
    const FIRST: Duration = Duration::from_millis(20);

    pub(super) fn new(longest: Duration) -> Self {
        let pause = Self::FIRST;
        Self { pause, longest }
    }

    pub(super) fn reset(&mut self) {
        self.pause = Self::FIRST;
    }

    /// With jitter, so that a fleet does not come back all at once.
    pub(super) fn next(&mut self) -> Duration {
        let pause = self.pause.min(self.longest);
        self.pause = pause * 2;
        pause.mul_f64(0.5 + fastrand::f64() / 2.0)
    }
}

pub(super) struct NodeTask {
    link: Arc<Link>,
    node: Arc<Node>,
    /// The server that it uses, or last used.
    endpoint: Endpoint,
    sentinels: Option<Sentinels>,
    /// The URL's server has yet to say whether it is a node of a cluster.
    may_be_seed: bool,
}

impl NodeTask {
    pub(super) fn new(
        link: &Arc<Link>,
        node: Arc<Node>,
        endpoint: Endpoint,
        sentinels: Option<Sentinels>,
    ) -> Self {
        Self {
            may_be_seed: sentinels.is_none() && !link.names.is_cluster(),
            link: Arc::clone(link),
            node,
            endpoint,
            sentinels,
        }
    }

    /// Returns only if the server turns out to be the seed of a cluster.
    pub(super) async fn run(mut self) {
        let max_staleness = self.link.settings.max_staleness;
        let mut back_off = BackOff::new(max_staleness);
        loop {
            let began = clock::now();
            let cause = match timeout(time_to_answer(max_staleness), self.connect()).await {
                Ok(Ok(None)) => return,
                Ok(Ok(Some((session, view)))) => {
                    let Err(cause) = self.serve(&session, view, began).await;
                    // A connection that fails at once, again and again, must not reset it.
                    if !clock::is_before(clock::after(began, max_staleness)) {
                        back_off.reset();
                    }
                    self.named(cause)
                }
                Ok(Err(cause)) => cause,
                Err(_) => self.named(timed_out()),
            };
            self.link.record_error(&cause);
            self.link.update(|state| {
                state
                    .topology
                    .disconnect(&self.node, cause, &mut state.journal);
                // The others may know of its replacement.
                state.topology.wake_heartbeats();
            });
            sleep(back_off.next()).await;
        }
    }

    fn named(&self, cause: Error) -> Error {
        match self.link.names.is_cluster() {
            true => cause.context(&self.endpoint),
            false => cause,
        }
    }

    async fn connect(&mut self) -> Result<Option<(Arc<Session>, View)>, Error> {
        self.endpoint = self.locate().await?;
        let (link, endpoint) = (&self.link, &self.endpoint);
        let opened = async {
            if link.names.is_cluster() && !self.node.address.is_known() {
                return Err(Error::config(
                    "the cluster prefers host names, and this node has none",
                ));
            }
            let session = Session::open(endpoint, link).await?;
            if session.is_cluster && self.may_be_seed {
                return Ok(None);
            } else if session.is_cluster != link.names.is_cluster() {
                let problem = match session.is_cluster {
                    true => "it is a node of a cluster, but the cache is set up for one server",
                    false => "it is not a node of a cluster",
                };
                return Err(Error::new(ErrorKind::Unsupported, problem));
            }
            session.prepare(link).await?;
            link.listen_for_eviction(&session).await?;
            let view = session.heartbeat().await?;
            Ok(Some((Arc::new(session), view)))
        };
        (opened.await).map_err(|error| error.context(format_args!("cannot use {endpoint}")))
    }

    async fn locate(&mut self) -> Result<Endpoint, Error> {
        let grace = self.link.settings.max_staleness / 20;
        Ok(match &mut self.sentinels {
            Some(sentinels) => self.endpoint.at(&sentinels.primary(grace).await?),
            None => self.endpoint.clone(),
        })
    }

    /// `asked` is a moment before the node gave `view`.
    async fn serve(
        &mut self,
        session: &Arc<Session>,
        view: View,
        asked: Nanos,
    ) -> Result<Infallible, Error> {
        let (link, node) = (Arc::clone(&self.link), Arc::clone(&self.node));
        let period = link.settings.max_staleness / HEARTBEATS_PER_STALENESS;
        link.connections.add(1);
        self.may_be_seed = false;
        self.report(session, view, asked);
        let keep_listening = async {
            loop {
                session.signals.eviction_heard.notified().await;
                link.listen_for_eviction(session).await?;
            }
        };
        tokio::select! {
            cause = session.ended() => Err(cause),
            outcome = self.send_heartbeats(session, asked, period) => outcome,
            outcome = Repair::new(&link, &node, session, period).run() => outcome,
            outcome = keep_listening => outcome,
        }
    }

    fn report(&self, session: &Arc<Session>, view: View, asked: Nanos) {
        (self.link).update(|state| {
            state
                .topology
                .heard(&self.node, session, (view, asked), &state.journal)
        });
    }

    async fn send_heartbeats(
        &mut self,
        session: &Arc<Session>,
        mut asked: Nanos,
        period: Duration,
    ) -> Result<Infallible, Error> {
        let max_staleness = self.link.settings.max_staleness;
        let mut back_off = BackOff::new(period);
        loop {
            self.wait_for_heartbeat(clock::after(asked, period), &mut back_off)
                .await;
            let sent = clock::now();
            // If it is this process that is late, Redis still gets one period to answer.
            let time_limit =
                clock::until(clock::after(asked, time_to_answer(max_staleness))).max(period);
            let checks = async { tokio::try_join!(session.heartbeat(), self.locate()) };
            let (view, primary) =
                (timeout(time_limit, checks).await).map_err(|_| self.heartbeat_timed_out())??;
            if !primary.is_at(&self.endpoint) {
                return Err(Error::unreachable(format!(
                    "the primary has moved to {primary}"
                )));
            }
            asked = sent;
            self.report(session, view, asked);
        }
    }

    /// While too few others confirm the node, they are all asked again sooner than that.
    async fn wait_for_heartbeat(&self, due: Nanos, back_off: &mut BackOff) {
        let state = || self.link.state.read();
        if state().topology.is_confirmed(&self.node) {
            back_off.reset();
            let _ = timeout(clock::until(due), self.node.heartbeat_wanted.notified()).await;
            return;
        }
        sleep(back_off.next().min(clock::until(due))).await;
        if let Some(error) = state().topology.doubt_about(&self.node) {
            self.link.record_error(&error);
        }
        if !state().topology.is_confirmed(&self.node) {
            state().topology.wake_heartbeats();
        }
    }

    fn heartbeat_timed_out(&self) -> Error {
        match self.sentinels {
            Some(_) => {
                Error::unreachable("Redis or its Sentinels did not answer within max_staleness")
            }
            None => timed_out(),
        }
    }
}
