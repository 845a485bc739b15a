//! A TCP relay in front of a server, which can cut, delay or swallow traffic, and counts it.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::AbortHandle;
use tokio_util::sync::CancellationToken;

use super::server::Server;

#[derive(Default)]
struct State {
    /// With none, connections are closed as they arrive.
    upstream: Option<u16>,
    delay: Duration,
    /// Each connection holds the two tokens that were here when it arrived.
    cut: CancellationToken,
    swallowed: CancellationToken,
    round_trips: usize,
    is_awaiting_reply: bool,
}

pub struct Relay {
    pub port: u16,
    state: Arc<Mutex<State>>,
    listener: AbortHandle,
}

impl Relay {
    /// One with nothing behind it, like a server that is down.
    pub async fn closed() -> Self {
        let socket = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (port, state) = (
            socket.local_addr().unwrap().port(),
            Arc::<Mutex<State>>::default(),
        );
        let shared = Arc::clone(&state);
        let listener = tokio::spawn(async move {
            while let Ok((client, _)) = socket.accept().await {
                tokio::spawn(carry(client, Arc::clone(&shared)));
            }
        });
        let listener = listener.abort_handle();
        Self {
            port,
            state,
            listener,
        }
    }

    pub async fn to(server: &Server) -> Self {
        let relay = Self::closed().await;
        relay.open(server);
        relay
    }

    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    /// New connections work again. Swallowed ones stay silent for ever.
    pub fn open(&self, server: &Server) {
        let mut state = self.state.lock();
        (state.upstream, state.delay) = (Some(server.port), Duration::ZERO);
        if state.swallowed.is_cancelled() {
            state.swallowed = CancellationToken::new();
        }
    }

    pub fn close(&self) {
        self.state.lock().upstream = None;
        self.cut();
    }

    pub fn cut(&self) {
        std::mem::take(&mut self.state.lock().cut).cancel();
    }

    /// Holds up each piece of traffic, in both directions.
    pub fn delay(&self, delay: Duration) {
        self.state.lock().delay = delay;
    }

    /// Drops all traffic, and closes nothing.
    pub fn swallow(&self) {
        self.state.lock().swallowed.cancel();
    }

    /// How often a client has sent something other than straight after sending.
    pub fn round_trips(&self) -> usize {
        self.state.lock().round_trips
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.listener.abort();
        self.cut();
    }
}

async fn carry(mut client: TcpStream, state: Arc<Mutex<State>>) -> Option<()> {
    let (upstream, cut, swallowed) = {
        let state = state.lock();
        (state.upstream?, state.cut.clone(), state.swallowed.clone())
    };
    let mut server = TcpStream::connect(("127.0.0.1", upstream)).await.ok()?;
    client
        .set_nodelay(true)
        .and(server.set_nodelay(true))
        .ok()?;
    let ((from_client, to_client), (from_server, to_server)) = (client.split(), server.split());
    tokio::select! {
        _ = copy(from_client, to_server, true, &state, &swallowed) => {}
        _ = copy(from_server, to_client, false, &state, &swallowed) => {}
        () = cut.cancelled() => {}
    }
    if swallowed.is_cancelled() {
        cut.cancelled().await;
    }
    None
}

async fn copy(
    mut from: impl AsyncRead + Unpin,
    mut to: impl AsyncWrite + Unpin,
    is_request: bool,
    state: &Mutex<State>,
    swallowed: &CancellationToken,
) -> Option<()> {
    let mut buffer = vec![0; 1 << 18];
    loop {
        let len = from.read(&mut buffer).await.ok().filter(|&len| len > 0)?;
        let delay = {
            let mut state = state.lock();
            state.round_trips += usize::from(is_request && !state.is_awaiting_reply);
            state.is_awaiting_reply = is_request;
            state.delay
        };
        if !delay.is_zero() {
            tokio::time::sleep(delay).await;
        }
        if !swallowed.is_cancelled() {
            to.write_all(&buffer[..len]).await.ok()?;
        }
    }
}
