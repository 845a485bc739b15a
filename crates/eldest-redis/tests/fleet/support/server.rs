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
    launcher: Launcher,
}

/// What stays the same when a server starts again.
struct Launcher {
    flags: &'static [&'static str],
    /// What its log says when it is ready: whatever answers on the port might be something else.
    ready: &'static str,
    directory: TempDir,
}

impl Launcher {
    fn spawn(&self) -> Child {
        let [config, log] = ["conf", "log"].map(|name| self.directory.path().join(name));
        let output = fs::File::create(log).unwrap();
        let mut command = Command::new(program());
        command
            .arg(config)
            .args(self.flags)
            .current_dir(&self.directory)
            .stdin(Stdio::null())
            .stderr(output.try_clone().unwrap())
            .stdout(output);
        (command.spawn()).unwrap_or_else(|error| panic!("cannot run {}: {error}", program()))
    }
}

impl Server {
    pub async fn start() -> Self {
        Self::with("").await
    }

    /// `config` is more lines for the configuration file, in which `{port}` and `{spare_port}` are
    /// replaced.
    pub async fn with(config: &str) -> Self {
        Self::launch(&format!("save \"\"\n{config}"), &[], "Ready to accept").await
    }

    pub async fn sentinel(config: &str) -> Self {
        Self::launch(config, &["--sentinel"], "+monitor").await
    }

    async fn launch(config: &str, flags: &'static [&'static str], ready: &'static str) -> Self {
        let mut log = String::new();
        for _ in 0..5 {
            let (port, directory) = (unused_port(), tempfile::tempdir().unwrap());
            let config = format!("bind 127.0.0.1\nport {{port}}\n{config}\n");
            let config = config.replace("{port}", &port.to_string());
            let config = config.replace("{spare_port}", &unused_port().to_string());
            fs::write(directory.path().join("conf"), config).unwrap();
            let launcher = Launcher {
                flags,
                ready,
                directory,
            };
            let mut server = Self {
                port,
                child: launcher.spawn(),
                launcher,
            };
            if server.becomes_ready().await {
                return server;
            }
            log = server.log();
        }
        panic!("{} did not start:\n{log}", program());
    }

    async fn becomes_ready(&mut self) -> bool {
        while self.child.try_wait().unwrap().is_none() {
            if self.log().contains(self.launcher.ready) {
                return true;
            }
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
        false
    }

    /// Since it last started.
    pub fn log(&self) -> String {
        fs::read_to_string(self.launcher.directory.path().join("log")).unwrap()
    }

    /// Ends it as a crash would, with nothing saved.
    pub fn kill(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }

    /// Kills it, and starts it again on the same port, from its last snapshot if it has one.
    pub async fn restart(&mut self) {
        self.kill();
        self.child = self.launcher.spawn();
        let is_ready = self.becomes_ready().await;
        assert!(is_ready, "the server did not restart:\n{}", self.log());
    }

    /// Stops the process until [`thaw`](Self::thaw). Its sockets stay open.
    pub fn freeze(&self) {
        self.signal("STOP");
    }

    pub fn thaw(&self) {
        self.signal("CONT");
    }

    fn signal(&self, name: &str) {
        let script = format!("kill -{name} {}", self.child.id());
        let status = Command::new("sh").args(["-c", &script]).status();
        assert!(status.unwrap().success());
    }

    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    /// A new connection, with no time limits.
    pub async fn connect(&self) -> redis::RedisResult<redis::aio::MultiplexedConnection> {
        let config = redis::AsyncConnectionConfig::new();
        let config = config
            .set_connection_timeout(None)
            .set_response_timeout(None);
        let client = redis::Client::open(self.url())?;
        (client.get_multiplexed_async_connection_with_config(&config)).await
    }

    pub async fn try_run<T: FromRedisValue>(&self, words: &[&str]) -> redis::RedisResult<T> {
        let mut connection = self.connect().await?;
        redis::cmd(words[0])
            .arg(&words[1..])
            .query_async(&mut connection)
            .await
    }

    pub async fn ask<T: FromRedisValue>(&self, words: &[&str]) -> T {
        let reply = self.try_run(words).await;
        reply.unwrap_or_else(|error| panic!("{words:?}: {error}\n{}", self.log()))
    }

    /// A field of `INFO`, if the server has it.
    pub async fn info(&self, field: &str) -> Option<String> {
        let info: String = self.ask(&["INFO", "everything"]).await;
        let value = |line: &str| Some(line.strip_prefix(field)?.strip_prefix(':')?.to_owned());
        info.lines().find_map(value)
    }

    /// Runs a command whose words have no spaces.
    pub async fn run(&self, line: &str) {
        self.ask::<redis::Value>(&Vec::from_iter(line.split(' ')))
            .await;
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.kill();
    }
}
