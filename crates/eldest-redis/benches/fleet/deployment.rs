//! One server or a cluster, with bare connections and the servers' own counts.

use std::ops::RangeInclusive;

use redis::aio::MultiplexedConnection;

use crate::cluster::{Cluster, PRIMARIES};
use crate::server::Server;

/// Room to track every key, and the stock node timeout.
const CONFIG: &str = "tracking-table-max-keys 2000000\ncluster-node-timeout 15000";

/// What the benchmark and the replicas send to a primary.
const UNCOUNTED: [&str; 4] = ["info", "client|setinfo", "replconf", "ping"];

pub enum Deployment {
    Server(Server),
    Cluster(Cluster),
}

impl Deployment {
    pub async fn start_both() -> [Self; 2] {
        let (server, cluster) = tokio::join!(Server::with(CONFIG), Cluster::with(CONFIG));
        [Self::Server(server), Self::Cluster(cluster)]
    }

    pub fn name(&self) -> &'static str {
        match self {
            Self::Server(_) => "One server",
            Self::Cluster(_) => "Cluster",
        }
    }

    pub fn url(&self) -> String {
        self.primaries()[0].url()
    }

    pub fn primaries(&self) -> Vec<&Server> {
        match self {
            Self::Server(server) => vec![server],
            Self::Cluster(cluster) => {
                Vec::from_iter(cluster.nodes[..PRIMARIES].iter().map(|node| &node.server))
            }
        }
    }

    /// The sum of a field of `INFO` over the primaries.
    pub async fn total(&self, field: &str) -> f64 {
        let mut total = 0.0;
        for server in self.primaries() {
            total += server.info(field).await.unwrap().parse::<f64>().unwrap();
        }
        total
    }

    /// How many commands the primaries have run for caches, and in how many microseconds.
    pub async fn commands(&self) -> [f64; 2] {
        let mut totals = [0.0; 2];
        for server in self.primaries() {
            let info: String = server.ask(&["INFO", "commandstats"]).await;
            let lines = info.lines().filter_map(|it| it.strip_prefix("cmdstat_"));
            for (name, fields) in lines.filter_map(|line| line.split_once(':')) {
                let numbers = fields.split(',').filter_map(|field| field.split_once('='));
                for (total, (_, number)) in totals.iter_mut().zip(numbers) {
                    if !UNCOUNTED.contains(&name) {
                        *total += number.parse::<f64>().unwrap();
                    }
                }
            }
        }
        totals
    }

    /// Through the same client as the cache's, set up alike.
    pub async fn connect_bare(&self) -> Bare {
        let untimed = redis::AsyncConnectionConfig::new()
            .set_connection_timeout(None)
            .set_response_timeout(None);
        let mut bare = Bare::default();
        for (index, server) in self.primaries().into_iter().enumerate() {
            let client = redis::Client::open(format!("{}/?protocol=resp3", server.url())).unwrap();
            let connection = client.get_multiplexed_async_connection_with_config(&untimed);
            bare.connections.push(connection.await.unwrap());
            bare.slots.push(match self {
                Self::Server(_) => 0..=u16::MAX,
                Self::Cluster(cluster) => cluster.slots_of(index).await.remove(0),
            });
        }
        bare
    }
}

/// A connection to each primary.
#[derive(Default)]
pub struct Bare {
    pub connections: Vec<MultiplexedConnection>,
    slots: Vec<RangeInclusive<u16>>,
}

impl Bare {
    /// The index of the connection for a name that has no braces.
    pub fn route(&self, name: &str) -> usize {
        let slot = crc16::State::<crc16::XMODEM>::calculate(name.as_bytes()) % 16_384;
        let owner = self.slots.iter().position(|slots| slots.contains(&slot));
        owner.unwrap()
    }

    /// Sends one command for each name, in a pipeline for each node, side by side.
    pub async fn send_all<T: redis::FromRedisValue>(
        &mut self,
        names: &[String],
        command: &str,
        arguments: impl redis::ToRedisArgs,
    ) -> Vec<T> {
        let mut pipelines = vec![redis::pipe(); self.connections.len()];
        for name in names {
            let pipeline = &mut pipelines[self.route(name)];
            pipeline.cmd(command).arg(name).arg(&arguments);
        }
        let sends = (pipelines.iter().zip(&mut self.connections))
            .filter(|(pipeline, _)| !pipeline.is_empty())
            .map(|(pipeline, connection)| pipeline.query_async::<Vec<T>>(connection));
        let replies = futures_util::future::join_all(sends).await;
        replies.into_iter().flat_map(Result::unwrap).collect()
    }
}
