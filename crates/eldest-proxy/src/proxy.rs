//! A request's way through the cache.

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use axum::body::{Body, Bytes};
use axum::extract::{Request, State};
use axum::http::{HeaderValue, Method, StatusCode};
use axum::response::{IntoResponse, Response};
use futures_util::{StreamExt, stream};

use crate::metrics::{Metrics, Outcome};
use crate::origin::{Failure, Origin, Reply, target};
use crate::store::Store;
use crate::{entry, sharing};

/// What all requests share.
pub struct Proxy {
    pub origin: Origin,
    pub store: Store,
    pub metrics: Metrics,
    pub time_to_live: Duration,
    pub max_body: u64,
}

/// Why a load left nothing to cache. Every request that waited for it is told.
enum NoEntry {
    /// The response is only for the request that fetched it.
    Unshareable,
    Failed(Failure),
}

/// What a loader leaves for its own request, which the waiters must not see.
enum Fetched {
    Nothing,
    Entry,
    Unshareable(Response),
}

type Answer = Result<(Outcome, Response), Failure>;

/// Answers any request outside the reserved prefix.
pub async fn handle(State(proxy): State<Arc<Proxy>>, request: Request) -> Response {
    let answer = if request.method() == Method::CONNECT || !request.uri().path().starts_with('/') {
        let cause = "the request target must be a path";
        Err(Failure::new(StatusCode::BAD_REQUEST, cause))
    } else if proxy.origin.has_sent(&request) {
        let cause = "the origin leads back to this proxy";
        Err(Failure::new(StatusCode::LOOP_DETECTED, cause))
    } else if !request.method().is_safe() {
        // In a task of its own, since hyper drops this future if the client hangs up.
        let task = tokio::spawn(Arc::clone(&proxy).write_through(request));
        task.await.expect("the task is never aborted")
    } else if sharing::may_use_cache(&request) {
        proxy.through_cache(request).await
    } else {
        proxy.bypass(request).await
    };

    let (outcome, mut response) =
        answer.unwrap_or_else(|failure| (Outcome::Error, failure.into_response()));
    proxy.metrics.count(outcome);
    let label = match outcome {
        Outcome::Hit => const { HeaderValue::from_static("HIT") },
        _ => const { HeaderValue::from_static("MISS") },
    };
    response.headers_mut().insert("x-cache", label);
    response
}

impl Proxy {
    /// The origin is part of the key, since a disk cache may outlive a change of `--origin`.
    pub fn key(&self, target: &str) -> String {
        ["http://", self.origin.authority(), target].concat()
    }

    async fn through_cache(&self, request: Request) -> Answer {
        let key = self.key(&target(request.uri()));
        let (head, _no_body) = request.into_parts();
        let mut fetched = Fetched::Nothing;

        // Of all the requests that miss one key, only one has this future polled. If its client
        // hangs up, the future is dropped and the cache polls a waiter's instead.
        let load = async {
            let request = sharing::for_everyone(head.clone());
            let entry = self.load(request, &mut fetched).await?;
            fetched = Fetched::Entry;
            Ok::<_, NoEntry>(entry)
        };
        let lookup = self.store.get_or_load(&key, load);
        let result = self.metrics.count_if_waiting(lookup).await;

        let outcome = match fetched {
            Fetched::Nothing => Outcome::Hit,
            Fetched::Entry => Outcome::Miss,
            Fetched::Unshareable(response) => return Ok((Outcome::Bypass, response)),
        };
        match result {
            Ok(entry) => match entry::response(&entry, SystemTime::now()) {
                Some(response) => return Ok((outcome, response)),
                // Damaged on disk, or written by a later release.
                None => self.forget(&key).await,
            },
            Err(why) => match &*why {
                NoEntry::Failed(failure) => return Err(failure.clone()),
                NoEntry::Unshareable => {}
            },
        }
        // Not through the cache again, where the waiters would go to the origin one at a time.
        self.bypass(Request::from_parts(head, Body::empty())).await
    }

    /// Fetches a response and makes an entry of it, or else leaves it in `fetched`.
    async fn load(&self, request: Request, fetched: &mut Fetched) -> Result<Bytes, NoEntry> {
        let mut reply = self.origin.send(request).await.map_err(NoEntry::Failed)?;
        let freshness = sharing::freshness(&reply, self.time_to_live, SystemTime::now());
        if let Some(freshness) = freshness
            && let Some(body) = self.buffer(&mut reply).await.map_err(NoEntry::Failed)?
        {
            return Ok(entry::encode(freshness, &reply.headers, &body));
        }
        *fetched = Fetched::Unshareable(reply.into_response());
        Err(NoEntry::Unshareable)
    }

    /// Reads the whole body. If it proves too large or too slow, puts back what was read.
    async fn buffer(&self, reply: &mut Reply) -> Result<Option<Vec<u8>>, Failure> {
        if reply.length.is_some_and(|length| length > self.max_body) {
            return Ok(None);
        }
        let started = Instant::now();
        let mut body = Vec::new();
        while let Some(chunk) = reply.body.next().await {
            body.extend_from_slice(&chunk?);
            if body.len() as u64 > self.max_body || started.elapsed() > self.origin.timeout() {
                let rest = std::mem::replace(&mut reply.body, stream::empty().boxed());
                reply.body = stream::iter([Ok(body.into())]).chain(rest).boxed();
                return Ok(None);
            }
        }
        Ok(Some(body))
    }

    async fn bypass(&self, request: Request) -> Answer {
        let reply = self.origin.send(request).await?;
        Ok((Outcome::Bypass, reply.into_response()))
    }

    /// Purges even after a failure, since the origin may have acted before it failed.
    async fn write_through(self: Arc<Self>, request: Request) -> Answer {
        let key = self.key(&target(request.uri()));
        let answer = self.bypass(request).await;
        self.forget(&key).await;
        answer
    }

    /// A purge on the side, whose failure is not the client's concern.
    async fn forget(&self, key: &str) {
        if let Err(error) = self.store.remove(key).await {
            eprintln!("warning: cannot purge {key:?}: {error:#}");
        }
    }
}
