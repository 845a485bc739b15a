//! The background task: it finds out what Redis is, and runs the work for each primary.

use std::convert::Infallible;
use std::sync::Arc;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::time::{sleep, timeout};

use super::endpoint::{Address, Endpoint};
use super::node::{BackOff, NodeTask, time_to_answer};
use super::sentinel::Sentinels;
use super::session::{Session, timed_out};
use super::view::{View, unassigned};
use super::{Link, Servers};
use crate::{Error, ErrorKind};

/// With no primary to go by, the seeds are asked, and this many of the nodes last heard of.
const KNOWN_NODES_ASKED: usize = 6;

pub(super) struct Seeds {
    /// With Sentinels, its host is the name of their service.
    url: Endpoint,
    sentinels: Option<Sentinels>,
    cluster_nodes: Vec<Endpoint>,
}

impl Seeds {
    pub(super) fn parse(servers: &Servers) -> Result<Self, Error> {
        let url = Endpoint::parse(&servers.url, &servers.certificates)?;
        if servers.certificates.are_given() && !url.is_tls() {
            return Err(Error::config("certificates need a rediss:// URL"));
        }
        let parse_all = |urls: &[String], setting| {
            let parse = |url: &String| Endpoint::parse(url, &servers.certificates);
            let endpoints = urls.iter().map(parse).collect::<Result<Vec<_>, _>>();
            endpoints.map_err(|error| error.context(setting))
        };
        let sentinels = servers
            .sentinels
            .as_ref()
            .map(|urls| parse_all(urls, "sentinels"));
        let sentinels = match (sentinels.transpose()?, url.address()) {
            (None, _) => None,
            _ if !servers.cluster_nodes.is_empty() => {
                return Err(Error::config(
                    "sentinels and cluster_nodes cannot be used together",
                ));
            }
            (Some(all), Some(service)) if !all.is_empty() => {
                Some(Sentinels::new(&service.host, all))
            }
            (Some(_), _) => {
                let needs = "sentinels needs at least one URL, and the service's name as the host";
                return Err(Error::config(needs));
            }
        };
        let nodes = parse_all(&servers.cluster_nodes, "cluster_nodes")?;
        let nodes = nodes.iter().map(|node| Some(url.at(&node.address()?)));
        let cluster_nodes = (nodes.collect::<Option<_>>())
            .ok_or_else(|| Error::config("cluster_nodes needs hosts and ports, not sockets"))?;
        Ok(Self {
            url,
            sentinels,
            cluster_nodes,
        })
    }
}

pub(super) struct Supervisor {
    link: Arc<Link>,
}

impl Supervisor {
    pub(super) fn new(link: Arc<Link>) -> Self {
        Self { link }
    }

    pub(super) async fn run(self, mut seeds: Seeds) -> Infallible {
        let link = &self.link;
        let serve = async {
            if seeds.cluster_nodes.is_empty() {
                link.update(|state| state.topology.discovered(Ok(View::alone())));
                let node = link.state.write().topology.take_new_nodes().remove(0);
                NodeTask::new(link, node, seeds.url.clone(), seeds.sentinels.take())
                    .run()
                    .await;
            }
            link.update(|state| {
                link.names.enter_cluster();
                state.backlog.rehash(&link.names);
                state.topology.enter_cluster();
            });
            tokio::select! {
                never = self.serve_primaries(&seeds.url) => never,
                never = self.keep_finding_primaries(&seeds) => never,
            }
        };
        tokio::select! {
            never = serve => never,
            never = link.keep_ending_tracking() => never,
        }
    }

    async fn serve_primaries(&self, url: &Endpoint) -> Infallible {
        let mut tasks = FuturesUnordered::new();
        loop {
            let changed = self.link.topology_changed.notified();
            for node in self.link.state.write().topology.take_new_nodes() {
                let (retired, endpoint) = (node.retired.clone(), url.at(&node.address));
                let task = NodeTask::new(&self.link, node, endpoint, None).run();
                tasks.push(retired.run_until_cancelled_owned(task));
            }
            tokio::select! {
                () = changed => {}
                Some(_) = tasks.next() => {}
            }
        }
    }

    async fn keep_finding_primaries(&self, seeds: &Seeds) -> Infallible {
        let link = &self.link;
        let mut back_off = BackOff::new(link.settings.max_staleness);
        loop {
            let changed = link.topology_changed.notified();
            let known = link.state.read().topology.nodes_to_ask();
            let Some(known) = known else {
                if link.state.read().topology.health().reachable > 0 {
                    back_off.reset();
                }
                changed.await;
                continue;
            };
            let outcome = self.find_view(seeds, known).await;
            match &outcome {
                Ok(view) if view.primaries.is_empty() => link.record_error(&unassigned(0)),
                Ok(_) => {}
                Err(cause) => link.record_error(cause),
            }
            link.update(|state| state.topology.discovered(outcome));
            sleep(back_off.next()).await;
        }
    }

    /// The first view to arrive that has any primaries. Of errors, a refusal says the most.
    async fn find_view(&self, seeds: &Seeds, mut known: Vec<Address>) -> Result<View, Error> {
        fastrand::shuffle(&mut known);
        known.retain(Address::is_known);
        let known = known
            .iter()
            .take(KNOWN_NODES_ASKED)
            .map(|address| seeds.url.at(address));
        let all = [&seeds.url]
            .into_iter()
            .chain(&seeds.cluster_nodes)
            .cloned()
            .chain(known);
        let mut answers = FuturesUnordered::from_iter(all.map(|endpoint| self.ask(endpoint)));
        let mut best = Err(timed_out());
        while let Some(answer) = answers.next().await {
            match (answer, &best) {
                (Ok(view), _) if !view.primaries.is_empty() => return Ok(view),
                (answer, Err(error)) if error.kind() == ErrorKind::Unreachable => best = answer,
                _ => {}
            }
        }
        best.map_err(|error| error.context("no node of the cluster can be used"))
    }

    async fn ask(&self, endpoint: Endpoint) -> Result<View, Error> {
        let view = async {
            let session = Session::open(&endpoint, &self.link).await?;
            if !session.is_cluster {
                return Err(Error::config("it is not a node of a cluster"));
            }
            session.view().await
        };
        let view = timeout(time_to_answer(self.link.settings.max_staleness), view).await;
        (view.unwrap_or_else(|_| Err(timed_out()))).map_err(|error| error.context(&endpoint))
    }
}

/// The cache was dropped, or the runtime has shut down and left it to work alone.
impl Drop for Supervisor {
    fn drop(&mut self) {
        let link = &self.link;
        let cause = Error::unreachable("the runtime that the cache connected on has shut down");
        link.record_error(&cause);
        link.update(|state| state.topology.stop(cause, &mut state.journal));
    }
}
