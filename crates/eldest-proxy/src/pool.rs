//! Connections to the origin, and the retry that reusing them calls for.

use std::error::Error as _;
use std::net::SocketAddr;
use std::time::Instant;

use axum::body::{Body, HttpBody};
use axum::extract::Request;
use axum::http::{Extensions, Response, Uri};
use eldest::LruCache;
use hyper::body::Incoming;
use hyper_util::client::legacy::connect::{HttpConnector, HttpInfo};
use hyper_util::client::legacy::{Client, Error};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use tokio::net::TcpStream;
use tower::ServiceExt;
use tower::util::BoxCloneSyncService;

/// A connection that is forgotten counts as reused, which at worst costs one needless retry.
const MAX_UNUSED: u64 = 1024;

type Connector = BoxCloneSyncService<Uri, TokioIo<TcpStream>, tower::BoxError>;

pub struct Pool {
    pooled: Client<Connector, Body>,
    /// For retries: an origin that has closed one idle connection has often closed them all.
    unpooled: Client<HttpConnector, Body>,
    /// When each connection that has yet to answer was opened, by its local address. The client's
    /// errors do not say whether a connection was reused.
    unused: LruCache<SocketAddr, Instant>,
}

impl Pool {
    pub fn new() -> Self {
        let mut connector = HttpConnector::new();
        connector.set_nodelay(true);
        let unused = LruCache::new(MAX_UNUSED);
        let opened = unused.clone();
        let noting = connector.clone().map_result(move |stream| {
            let stream: TokioIo<TcpStream> = stream?;
            opened.put(stream.inner().local_addr()?, Instant::now());
            Ok(stream)
        });
        let mut builder = Client::builder(TokioExecutor::new());
        builder.pool_timer(TokioTimer::new());
        Self {
            pooled: builder.build(Connector::new(noting)),
            unpooled: builder.pool_max_idle_per_host(0).build(connector),
            unused,
        }
    }

    /// An origin may close an idle connection just as a request goes out on it. If that request is
    /// safe to repeat, and has no body that is now spent, it is sent once more.
    pub async fn send(&self, request: Request) -> Result<Response<Incoming>, Error> {
        let started = Instant::now();
        let (head, body) = request.into_parts();
        let again = (head.method.is_idempotent() && body.is_end_stream()).then(|| head.clone());
        match self.pooled.request(Request::from_parts(head, body)).await {
            Ok(response) => {
                self.mark_used(response.extensions());
                Ok(response)
            }
            Err(error) => match again {
                Some(head) if self.was_closed_on_reuse(&error, started) => {
                    let request = Request::from_parts(head, Body::empty());
                    self.unpooled.request(request).await
                }
                _ => Err(error),
            },
        }
    }

    fn was_closed_on_reuse(&self, error: &Error, started: Instant) -> bool {
        let Some(connected) = error.connect_info() else {
            return false;
        };
        let mut connection = Extensions::new();
        connected.get_extras(&mut connection);
        let is_new = self.mark_used(&connection).is_some_and(|at| at >= started);
        let cause = error.source().and_then(|cause| cause.downcast_ref());
        !is_new && !cause.is_some_and(hyper::Error::is_parse)
    }

    /// Returns when the connection was opened, if this was its first use.
    fn mark_used(&self, connection: &Extensions) -> Option<Instant> {
        let address = connection.get::<HttpInfo>()?.local_addr();
        self.unused.remove(&address)
    }
}
