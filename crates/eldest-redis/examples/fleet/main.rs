//! `make fleet`: three web servers share one cache, through a Redis that this starts and stops.
//!
//! `service.rs` is the part to copy. This file starts the processes, and tells what they do.

#[allow(dead_code, reason = "the tests use the rest")]
#[path = "../../tests/fleet/support/server.rs"]
mod redis_server;
mod service;

use std::error::Error;
use std::path::Path;
use std::process::Stdio;
use std::time::{Duration, Instant};

use futures_util::future::try_join_all;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::process::{Child, Command};

type Outcome<T = ()> = Result<T, Box<dyn Error>>;

const USER: &str = "/users/42";

#[tokio::main]
async fn main() -> Outcome {
    match &Vec::from_iter(std::env::args().skip(1))[..] {
        [redis_url, database] => service::run(redis_url, database.as_ref()).await,
        // However this ends, dropping the demo stops its processes and deletes its files.
        _ => tokio::select! {
            biased;
            _ = tokio::signal::ctrl_c() => Err("interrupted".into()),
            outcome = demo() => outcome.map(|()| println!("\nThe servers and Redis have stopped.")),
        },
    }
}

async fn demo() -> Outcome {
    let redis = redis_server::Server::start().await;
    let database = tempfile::tempdir()?;
    std::fs::write(database.path().join("42"), "Ada Byron")?;
    println!("Redis is at {}", redis.url());
    let mut servers = Vec::new();
    for name in ['A', 'B', 'C'] {
        servers.push(WebServer::start(name, &redis.url(), database.path()).await?);
    }

    println!("\n1. All three get {USER} at once. One queries the database, and two wait for it.");
    get_from_all(&servers).await?;

    println!("\n2. They get it again. Each has it in memory.");
    get_from_all(&servers).await?;

    println!("\n3. A changes the name in the database, and removes the key once.");
    servers[0].request("PUT", USER, "Ada Lovelace").await?;
    for server in &servers {
        server.await_empty_memory().await?;
        println!("   {} has dropped its copy", server.name);
    }

    println!("\n4. All three get it again. One more query serves them all.");
    get_from_all(&servers).await
}

async fn get_from_all(servers: &[WebServer]) -> Outcome {
    for line in try_join_all(servers.iter().map(WebServer::get_and_describe)).await? {
        println!("   {line}");
    }
    Ok(())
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

    async fn stats(&self) -> Outcome<serde_json::Value> {
        Ok(self.request("GET", "/stats", "").await?.parse()?)
    }

    /// Where the answer came from is told by the counter that it moved.
    async fn get_and_describe(&self) -> Outcome<String> {
        let (before, began) = (self.stats().await?, Instant::now());
        let name = self.request("GET", USER, "").await?;
        let (millis, after) = (began.elapsed().as_millis(), self.stats().await?);
        let sources = [
            ("loads", "the database"),
            ("redis_hits", "Redis"),
            ("memory_hits", "memory"),
        ];
        let (_, source) = (sources.iter())
            .find(|(counter, _)| after[counter] != before[counter])
            .ok_or("no counter moved")?;
        Ok(format!(
            "{}: {name:?} from {source}, in {millis} ms",
            self.name
        ))
    }

    async fn await_empty_memory(&self) -> Outcome {
        let began = Instant::now();
        while self.stats().await?["memory_len"] != 0 {
            if began.elapsed() > Duration::from_secs(10) {
                return Err(format!("{} still has its copy", self.name).into());
            }
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
        Ok(())
    }
}
