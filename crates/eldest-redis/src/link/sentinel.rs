//! Asking Sentinels which server is the primary.

use std::future::ready;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, cmd};

use super::endpoint::{Address, Endpoint};
use crate::Error;

struct Sentinel {
    endpoint: Endpoint,
    /// Taken out for each question and put back with its answer, so a silent one is not reused.
    connection: Option<MultiplexedConnection>,
}

pub(super) struct Sentinels {
    service: String,
    all: Vec<Sentinel>,
}

impl Sentinels {
    pub(super) fn new(service: &str, endpoints: Vec<Endpoint>) -> Self {
        let unconnected = |endpoint| Sentinel {
            endpoint,
            connection: None,
        };
        Self {
            service: service.to_owned(),
            all: endpoints.into_iter().map(unconnected).collect(),
        }
    }

    /// The address that at least half of them give. A failover takes a majority, so that half cannot
    /// all be cut off with an old primary. The rest get `grace` to keep their connections, and to
    /// object: if they all give one other address, either half may be the one that is behind.
    pub(super) async fn primary(&mut self, grace: Duration) -> Result<Address, Error> {
        let needed = self.all.len().div_ceil(2);
        let mut answers = FuturesUnordered::new();
        for sentinel in &mut self.all {
            answers.push(sentinel.query(&self.service));
        }
        let mut votes = Vec::new();
        let mut elects = |address: &Address| {
            votes.push(address.clone());
            votes.iter().filter(|vote| *vote == address).count() == needed
        };
        let mut failure = Error::unreachable("they name different servers");
        while let Some(answer) = answers.next().await {
            match answer {
                Ok(address) if elects(&address) => {
                    let has_rival = answers.any(|late| ready(late.is_ok_and(|late| elects(&late))));
                    return match tokio::time::timeout(grace, has_rival).await {
                        Ok(true) => Err(Error::unreachable(
                            "the two halves of the Sentinels name different servers",
                        )),
                        _ => Ok(address),
                    };
                }
                Ok(_) => {}
                Err(error) => failure = error,
            }
        }
        Err(failure.context("fewer than half of the Sentinels agree on a primary"))
    }
}

impl Sentinel {
    async fn query(&mut self, service: &str) -> Result<Address, Error> {
        // A connection that has closed since the last question says nothing about the Sentinel.
        if let Some(connection) = self.connection.take()
            && let Ok(address) = self.query_on(connection, service).await
        {
            return Ok(address);
        }
        let answer = match self.endpoint.connect(AsyncConnectionConfig::new()).await {
            Ok(connection) => self.query_on(connection, service).await,
            Err(error) => Err(error),
        };
        answer.map_err(|error| error.context(format_args!("Sentinel {}", self.endpoint)))
    }

    async fn query_on(
        &mut self,
        mut connection: MultiplexedConnection,
        service: &str,
    ) -> Result<Address, Error> {
        let mut command = cmd("SENTINEL");
        command.arg("GET-MASTER-ADDR-BY-NAME").arg(service);
        let answer = command.query_async(&mut connection).await;
        let address: Option<(String, u16)> = answer.map_err(Error::from_redis)?;
        self.connection = Some(connection);
        let address = address.map(|(host, port)| Address { host, port });
        address.ok_or_else(|| Error::config(format!("it watches no service named {service:?}")))
    }
}
