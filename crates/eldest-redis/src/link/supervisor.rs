//! The background task: it connects, replays the backlog, sends heartbeats, and starts over.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{sleep, timeout};

use super::sentinel::Sentinels;
use super::session::{Session, timed_out};
use super::{Endpoint, Link, State};
use crate::Error;
use crate::clock::{self, Nanos};

const FIRST_BACK_OFF: Duration = Duration::from_millis(20);

/// Three, so that one may be slow without memory's validity running out.
const HEARTBEATS_PER_STALENESS: u32 = 3;

pub(crate) struct Supervisor {
    link: Arc<Link>,
    /// The server that the link uses, or last used.
    primary: Endpoint,
    /// Until then, no server has confirmed a write that a failover could lose.
    has_served: bool,
    sentinels: Option<Sentinels>,
}

impl Supervisor {
    /// With Sentinels, the host of `endpoint` is the name of their service.
    pub(crate) fn new(
        link: Arc<Link>,
        endpoint: Endpoint,
        sentinels: Option<Vec<Endpoint>>,
    ) -> Result<Self, Error> {
        let sentinels = match (sentinels, endpoint.host()) {
            (None, _) => None,
            (Some(all), Some(service)) if !all.is_empty() => Some(Sentinels::new(service, all)),
            (Some(_), _) => {
                let needs = "sentinels needs at least one URL, and the service's name as the host";
                return Err(Error::config(needs));
            }
        };
        Ok(Self {
            link,
            primary: endpoint,
            has_served: false,
            sentinels,
        })
    }

    pub(crate) async fn run(mut self) {
        let max_staleness = self.link.settings.max_staleness;
        let mut back_off = FIRST_BACK_OFF;
        loop {
            let began = clock::now();
            let cause = match timeout(max_staleness, self.connect()).await {
                Ok(Ok(session)) => {
                    let Err(cause) = self.serve(&session, began).await;
                    // A connection that fails at once, again and again, must not reset it.
                    if !clock::is_before(clock::after(began, max_staleness)) {
                        back_off = FIRST_BACK_OFF;
                    }
                    cause
                }
                Ok(Err(cause)) => cause,
                Err(_) => timed_out(),
            };
            self.go_down(cause);
            // Jitter, so that a fleet does not come back all at once.
            sleep(back_off.mul_f64(0.5 + fastrand::f64() / 2.0)).await;
            back_off = (back_off * 2).min(max_staleness);
        }
    }

    async fn connect(&mut self) -> Result<Session, Error> {
        let primary = self.locate_primary().await?;
        if self.has_served && !primary.is_at(&self.primary) {
            self.link.backlog.lock().primary_replaced();
        }
        self.primary = primary;
        let opened = async {
            let session = Session::open(&self.primary, &self.link).await?;
            session.confirm_primary().await.map(|()| session)
        };
        (opened.await).map_err(|error| error.context(format_args!("cannot use {}", self.primary)))
    }

    async fn locate_primary(&mut self) -> Result<Endpoint, Error> {
        let grace = self.link.settings.max_staleness / 20;
        Ok(match &mut self.sentinels {
            Some(sentinels) => self.primary.at(sentinels.primary(grace).await?),
            None => self.primary.clone(),
        })
    }

    /// `confirmed` is a moment before the server last proved to be the primary.
    async fn serve(&mut self, session: &Session, confirmed: Nanos) -> Result<Infallible, Error> {
        let link = Arc::clone(&self.link);
        link.connections.add(1);
        self.has_served = true;
        self.extend_validity(confirmed);
        tokio::select! {
            cause = session.ended() => Err(cause),
            outcome = self.send_heartbeats(session, confirmed) => outcome,
            outcome = keep_backlog_empty(&link, session) => outcome,
        }
    }

    async fn send_heartbeats(
        &mut self,
        session: &Session,
        mut confirmed: Nanos,
    ) -> Result<Infallible, Error> {
        let max_staleness = self.link.settings.max_staleness;
        let period = max_staleness / HEARTBEATS_PER_STALENESS;
        loop {
            sleep(clock::until(clock::after(confirmed, period))).await;
            let sent = clock::now();
            // A little early, so that waiting calls are released within max_staleness. If it is this
            // process that is late, Redis still gets one period to answer.
            let time_limit =
                clock::until(clock::after(confirmed, max_staleness * 9 / 10)).max(period);
            let checks =
                async { tokio::try_join!(session.confirm_primary(), self.locate_primary()) };
            let ((), primary) = timeout(time_limit, checks)
                .await
                .map_err(|_| self.heartbeat_timed_out())??;
            if !primary.is_at(&self.primary) {
                return Err(Error::unreachable(format!(
                    "the primary has moved to {primary}"
                )));
            }
            confirmed = sent;
            self.extend_validity(confirmed);
            self.link.backlog.lock().primary_confirmed();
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

    fn extend_validity(&self, confirmed: Nanos) {
        let until = clock::after(confirmed, self.link.settings.max_staleness);
        self.link.trust.set(until);
    }

    fn go_down(&self, cause: Error) {
        let link = &self.link;
        link.record_error(&cause);
        // First, so that every read on the old connection began before its watch is marked.
        let previous = link.state.send_replace(State::Down(cause.clone()));
        if let State::Up(session) | State::Replaying(session) = previous {
            link.local.invalidate_all();
            session.end(cause);
        }
        link.trust.set(0);
    }
}

async fn keep_backlog_empty(link: &Link, session: &Session) -> Result<Infallible, Error> {
    while link.has_backlog() {
        link.state.send_replace(State::Replaying(session.clone()));
        link.replay(session).await?;
    }
    // What was loaded without Redis need not wait out its time.
    link.local.invalidate_all();
    link.state.send_replace(State::Up(session.clone()));
    loop {
        link.backlog_grew.notified().await;
        link.replay(session).await?;
    }
}

/// The cache was dropped, or the runtime has shut down and left it to work alone.
impl Drop for Supervisor {
    fn drop(&mut self) {
        self.go_down(Error::unreachable(
            "the runtime that the cache connected on has shut down",
        ));
    }
}
