//! The demo's three processes and their database, and the requests that it makes of them.

use std::path::Path;
use std::process::Stdio;
use std::time::{Duration, Instant};

use futures_util::future::try_join_all;
use serde_json::Value;
use tempfile::TempDir;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::process::{Child, Command};

use crate::Outcome;

/// Where an answer came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Source {
    Database,
    Redis,
    Memory,
}

impl Source {
    pub const ONE_QUERY: [Self; 3] = [Self::Database, Self::Redis, Self::Redis];
}

/// The counter that each source moves, and what it is called.
const SOURCES: [(Source, &str, &str); 3] = [
    (Source::Database, "loads", "the database"),
    (Source::Redis, "redis_hits", "Redis"),
    (Source::Memory, "memory_hits", "memory"),
];

pub struct WebServers {
    servers: Vec<WebServer>,
    database: TempDir,
}

impl WebServers {
    pub async fn start(redis_urls: [String; 3]) -> Outcome<Self> {
        let (mut servers, database) = (Vec::new(), tempfile::tempdir()?);
        for (name, url) in ('A'..).zip(redis_urls) {
            servers.push(WebServer::start(name, &url, database.path()).await?);
        }
        Ok(Self { servers, database })
    }

    pub fn add_user(&self, user: u64, name: &str) -> Outcome {
        let row = self.database.path().join(user.to_string());
        Ok(std::fs::write(row, name)?)
    }

    /// Through the first server.
    pub async fn rename(&self, user: u64, name: &str) -> Outcome {
        let path = format!("/users/{user}");
        self.servers[0].request("PUT", &path, name).await.map(drop)
    }

    pub async fn stats_of_first(&self) -> Outcome<Value> {
        self.servers[0].stats().await
    }

    /// Asks all at once. They must give this name, from these sources in any order.
    pub async fn get(&self, user: u64, name: &str, expected: [Source; 3]) -> Outcome {
        let gets = self.servers.iter().map(|server| server.get(user, name));
        let mut sources = Vec::new();
        for (source, line) in try_join_all(gets).await? {
            println!("   {line}");
            sources.push(source);
        }
        sources.sort();
        match sources == expected {
            true => Ok(()),
            false => Err(format!("the answers should have come from {expected:?}").into()),
        }
    }

    /// Until the stats of each server show it.
    pub async fn wait_until(&self, what: &str, holds: impl Fn(&Value) -> bool) -> Outcome {
        let began = Instant::now();
        for server in &self.servers {
            while !holds(&server.stats().await?) {
                if began.elapsed() > Duration::from_secs(20) {
                    return Err(format!("timed out until {} {what}", server.name).into());
                }
                tokio::time::sleep(Duration::from_millis(5)).await;
            }
            println!("   {} {what}", server.name);
        }
        Ok(())
    }
}

struct WebServer {
    name: char,
    address: String,
    _process: Child,
}

impl WebServer {
    async fn start(name: char, redis_url: &str, database: &Path) -> Outcome<Self> {
        let mut process = Command::new(std::env::current_exe()?)
            .arg(redis_url)
            .arg(database)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .kill_on_drop(true)
            .spawn()?;
        let mut lines = BufReader::new(process.stdout.take().expect("it is piped")).lines();
        let address = lines.next_line().await?.ok_or("a server did not start")?;
        println!("Server {name} is at http://{address}");
        Ok(Self {
            name,
            address,
            _process: process,
        })
    }

    async fn request(&self, method: &str, path: &str, body: &str) -> Outcome<String> {
        let len = body.len();
        let request = format!("{method} {path} HTTP/1.0\r\nContent-Length: {len}\r\n\r\n{body}");
        let (mut stream, mut response) = (TcpStream::connect(&self.address).await?, String::new());
        stream.write_all(request.as_bytes()).await?;
        stream.read_to_string(&mut response).await?;
        match response.split_once("\r\n\r\n") {
            Some((head, body)) if head.starts_with("HTTP/1.0 200") => Ok(body.to_owned()),
            _ => Err(format!("{method} {path} failed: {response}").into()),
        }
    }

    async fn stats(&self) -> Outcome<Value> {
        Ok(self.request("GET", "/stats", "").await?.parse()?)
    }

    /// Returns the answer's source, and a line that describes it.
    async fn get(&self, user: u64, expected: &str) -> Outcome<(Source, String)> {
        let (before, began) = (self.stats().await?, Instant::now());
        let name = self.request("GET", &format!("/users/{user}"), "").await?;
        let (millis, after) = (began.elapsed().as_millis(), self.stats().await?);
        let (source, _, place) = (SOURCES.into_iter())
            .find(|(_, counter, _)| after[counter] != before[counter])
            .ok_or("no counter moved")?;
        let line = format!("{}: {name:?} from {place}, in {millis} ms", self.name);
        match name == expected {
            true => Ok((source, line)),
            false => Err(format!("{line}, but the name is {expected:?}").into()),
        }
    }
}
