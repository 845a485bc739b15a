//! The proxy's own routes. Nothing under their prefix reaches the origin.

use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::http::{StatusCode, Uri, header};
use axum::response::IntoResponse;
use axum::routing::{any, delete, get};

use crate::origin::{Failure, target};
use crate::proxy::Proxy;

const CACHE: &str = "/_eldest/cache";

pub fn routes() -> Router<Arc<Proxy>> {
    Router::new()
        .route("/_eldest/metrics", get(metrics))
        .route(CACHE, delete(purge))
        .route(&format!("{CACHE}/"), delete(purge))
        .route(&format!("{CACHE}/{{*path}}"), delete(purge))
        .route("/_eldest/", any(unknown))
        .route("/_eldest/{*rest}", any(unknown))
}

async fn metrics(State(proxy): State<Arc<Proxy>>) -> impl IntoResponse {
    let format = "application/openmetrics-text; version=1.0.0; charset=utf-8";
    (
        [(header::CONTENT_TYPE, format)],
        proxy.metrics.encode(&proxy.store),
    )
}

async fn purge(State(proxy): State<Arc<Proxy>>, uri: Uri) -> Result<StatusCode, Failure> {
    // From the raw URI, since keys are not percent-decoded.
    let result = match &target(&uri)[CACHE.len()..] {
        "" => proxy.store.clear().await,
        path if path.starts_with('/') => proxy.store.remove(&proxy.key(path)).await,
        _ => {
            let cause = format!("put the path to purge after {CACHE}, not in a query");
            return Err(Failure::new(StatusCode::BAD_REQUEST, cause));
        }
    };
    result.map(|()| StatusCode::NO_CONTENT).map_err(|error| {
        let cause = format!("cannot purge: {error:#}");
        Failure::new(StatusCode::INTERNAL_SERVER_ERROR, cause)
    })
}

async fn unknown() -> Failure {
    let cause = format!("the routes here are GET /_eldest/metrics and DELETE {CACHE}[/PATH]");
    Failure::new(StatusCode::NOT_FOUND, cause)
}
