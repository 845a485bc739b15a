//! A `redis-server` of our own, on loopback. The benchmark and the demo use this too.

use std::fs;
use std::net::TcpListener;
use std::process::{Child, Command, Stdio};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU16, Ordering::Relaxed};
use std::time::Duration;

use redis::FromRedisValue;
use tempfile::TempDir;

pub fn program() -> String {
    std::env::var("REDIS_SERVER").unwrap_or_else(|_| "redis-server".to_owned())
}

/// No port is given out twice, and they lie below those that the system hands out. So a client that
/// outlives its server does not find another in its place.
pub fn unused_port() -> u16 {
    static NEXT: LazyLock<AtomicU16> = LazyLock::new(|| fastrand::u16(17_000..25_000).into());
    let mut ports = std::iter::repeat_with(|| NEXT.fetch_add(1, Relaxed));
    ports
        .find(|&port| TcpListener::bind(("127.0.0.1", port)).is_ok())
        .unwrap()
}

pub struct Server {
    pub port: u16,
    child: Child,
    _directory: TempDir,
}

impl Server {
    pub async fn start() -> Self {
        Self::with("").await
    }

    /// `config` is more lines for the configuration file, in which `{port}` is replaced.
    pub async fn with(config: &str) -> Self {
        Self::launch(&format!("save \"\"\n{config}"), &[], "Ready to accept").await
    }

    pub async fn sentinel(config: &str) -> Self {
        Self::launch(config, &["--sentinel"], "+monitor").await
    }

    /// It is ready when its own log says so: whatever answers on the port might be something else.
    async fn launch(config: &str, flags: &[&str], ready: &str) -> Self {
        let mut log = String::new();
        for _ in 0..5 {
            let (port, directory) = (unused_port(), tempfile::tempdir().unwrap());
            let [config_file, log_file] = ["conf", "log"].map(|name| directory.path().join(name));
            let config = format!("bind 127.0.0.1\nport {{port}}\n{config}\n");
            fs::write(&config_file, config.replace("{port}", &port.to_string())).unwrap();
            let output = fs::File::create(&log_file).unwrap();
            let mut command = Command::new(program());
            command
                .arg(config_file)
                .args(flags)
                .current_dir(&directory)
                .stdin(Stdio::null());
            let child = command
                .stderr(output.try_clone().unwrap())
                .stdout(output)
                .spawn();
            let mut server = Self {
                port,
                child: child.unwrap_or_else(|error| panic!("cannot run {}: {error}", program())),
                _directory: directory,
            };
            loop {
                let has_exited = server.child.try_wait().unwrap().is_some();
                log = fs::read_to_string(&log_file).unwrap();
                if has_exited {
                    break;
                } else if log.contains(ready) {
                    return server;
                }
                tokio::time::sleep(Duration::from_millis(10)).await;
            }
        }
        panic!("{} did not start:\n{log}", program());
    }

    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    pub async fn try_run<T: FromRedisValue>(&self, words: &[&str]) -> redis::RedisResult<T> {
        let config = redis::AsyncConnectionConfig::new();
        let config = config
            .set_connection_timeout(None)
            .set_response_timeout(None);
        let client = redis::Client::open(self.url())?;
        let mut connection = client
            .get_multiplexed_async_connection_with_config(&config)
            .await?;
        redis::cmd(words[0])
            .arg(&words[1..])
            .query_async(&mut connection)
            .await
    }

    pub async fn ask<T: FromRedisValue>(&self, words: &[&str]) -> T {
        let reply = self.try_run(words).await;
        reply.unwrap_or_else(|error| panic!("{words:?}: {error}"))
    }

    /// Runs a command whose words have no spaces.
    pub async fn run(&self, line: &str) {
        self.ask::<redis::Value>(&Vec::from_iter(line.split(' ')))
            .await;
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
