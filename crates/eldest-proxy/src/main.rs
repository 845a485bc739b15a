//! A small caching reverse proxy: the worked example of `eldest` inside a server.
//!
//! Start with `proxy.rs`, which takes a request through the cache. This file starts and stops the
//! server.

#![forbid(unsafe_code)]

mod admin;
mod args;
mod body;
mod demo;
mod entry;
mod freshness;
mod headers;
mod metrics;
mod origin;
mod pool;
mod proxy;
mod sharing;
mod size;
mod store;

use std::io::{self, Write};
use std::net::SocketAddr;
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail};
use axum::Router;
use axum::serve::ListenerExt;
use clap::Parser;
use tokio::net::{TcpListener, TcpSocket};
use tokio::sync::{oneshot, watch};

use crate::args::Args;
use crate::metrics::Metrics;
use crate::origin::Origin;
use crate::proxy::Proxy;
use crate::store::Store;

/// The usual 128 makes a burst of new clients wait a second to try again.
const BACKLOG: u32 = 1024;

#[tokio::main]
async fn main() -> ExitCode {
    match run(Args::parse()).await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

async fn run(args: Args) -> anyhow::Result<()> {
    let stop = StopSignals::new().context("cannot handle signals")?;
    let listener =
        listen(args.listen).with_context(|| format!("cannot listen on {}", args.listen))?;
    let address = listener.local_addr()?;
    let origin = match &args.origin {
        Some(origin) => origin.clone(),
        None => demo::start().await.context("cannot start the demo")?,
    };
    let mut greeting = format!("Listening on http://{address} for http://{origin}\n");
    if args.demo {
        greeting += &demo::suggestions(address);
    }

    let store = Store::open(&args)?;
    let writes = watch::Sender::new(());
    let proxy = Arc::new(Proxy {
        origin: Origin::new(origin, args.timeout),
        metrics: Metrics::install()?,
        store: store.clone(),
        time_to_live: args.ttl,
        max_body: args.max_body,
        writes: writes.clone(),
    });
    let app = admin::routes().fallback(proxy::handle).with_state(proxy);

    // A closed standard output is no reason not to serve.
    let _ = io::stdout().write_all(greeting.as_bytes());
    let served = serve(listener, app, writes, stop, args.timeout).await;
    store.flush().await.context("cannot save the disk cache")?;
    served
}

fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = match address {
        SocketAddr::V4(_) => TcpSocket::new_v4()?,
        SocketAddr::V6(_) => TcpSocket::new_v6()?,
    };
    // On Unix this allows a prompt restart. On Windows it would let two servers share the port.
    socket.set_reuseaddr(cfg!(unix))?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

/// Serves until a signal, then gives the requests under way `grace` to finish.
async fn serve(
    listener: TcpListener,
    app: Router,
    writes: watch::Sender<()>,
    mut stop: StopSignals,
    grace: Duration,
) -> anyhow::Result<()> {
    let listener = listener.tap_io(|stream| {
        let _ = stream.set_nodelay(true);
    });
    let (drain, draining) = oneshot::channel();
    let server = axum::serve(listener, app).with_graceful_shutdown(async {
        let _ = draining.await;
    });
    let finished = async {
        server.await?;
        // A write outlives a client that hangs up.
        writes.closed().await;
        Ok(())
    };
    let grace_ended = async {
        stop.next().await;
        let _ = drain.send(());
        let _ = writeln!(io::stdout(), "Stopping once the open requests finish");
        let _ = tokio::time::timeout(grace, stop.next()).await;
    };
    tokio::select! {
        result = finished => result,
        () = grace_ended => bail!("stopped with requests unfinished"),
    }
}

/// SIGINT and SIGTERM, caught from the moment this is made.
#[cfg(unix)]
struct StopSignals([tokio::signal::unix::Signal; 2]);

#[cfg(unix)]
impl StopSignals {
    fn new() -> io::Result<Self> {
        use tokio::signal::unix::{SignalKind, signal};
        let interrupt = signal(SignalKind::interrupt())?;
        Ok(Self([interrupt, signal(SignalKind::terminate())?]))
    }

    async fn next(&mut self) {
        let [interrupt, terminate] = &mut self.0;
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    }
}

/// Ctrl-C, caught from the moment this is made.
#[cfg(windows)]
struct StopSignals(tokio::signal::windows::CtrlC);

#[cfg(windows)]
impl StopSignals {
    fn new() -> io::Result<Self> {
        tokio::signal::windows::ctrl_c().map(Self)
    }

    async fn next(&mut self) {
        self.0.recv().await;
    }
}
