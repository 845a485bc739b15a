//! One of the web servers. Its database is a directory with a file for each user.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::{self, State};
use axum::http::StatusCode;
use axum::routing::get;
use eldest_redis::FleetCache;
use tokio::net::TcpListener;

use crate::Outcome;

const QUERY_TIME: Duration = Duration::from_millis(500);

struct Service {
    names: FleetCache<String>,
    database: PathBuf,
}

type Reply = Result<String, (StatusCode, String)>;

/// Prints its address, and serves until its standard input closes.
pub async fn run(redis_url: &str, database: &Path) -> Outcome {
    let names = FleetCache::builder(redis_url, "names", 10_000)
        .time_to_live(Duration::from_secs(300))
        .connect()
        .await?;
    let database = database.to_owned();
    let routes = Router::new()
        .route("/users/{id}", get(read_name).put(write_name))
        .route("/stats", get(stats))
        .with_state(Arc::new(Service { names, database }));

    let listener = TcpListener::bind("127.0.0.1:0").await?;
    println!("{}", listener.local_addr()?);
    tokio::spawn(axum::serve(listener, routes).into_future());
    tokio::io::copy(&mut tokio::io::stdin(), &mut tokio::io::sink()).await?;
    Ok(())
}

async fn read_name(
    State(service): State<Arc<Service>>,
    extract::Path(id): extract::Path<u64>,
) -> Reply {
    let key = id.to_string();
    let query = async {
        tokio::time::sleep(QUERY_TIME).await;
        std::fs::read_to_string(service.database.join(&key))
    };
    let name = service.names.try_get_with_async(&key, query).await;
    name.map_err(|error| (StatusCode::NOT_FOUND, error.to_string()))
}

/// The source changes first, and then the cached copies go.
async fn write_name(
    State(service): State<Arc<Service>>,
    extract::Path(id): extract::Path<u64>,
    name: String,
) -> Reply {
    let key = id.to_string();
    std::fs::write(service.database.join(&key), &name).map_err(failure)?;
    service.names.remove_async(&key).await.map_err(failure)?;
    Ok(name)
}

async fn stats(State(service): State<Arc<Service>>) -> Reply {
    serde_json::to_string(&service.names.stats()).map_err(failure)
}

fn failure(error: impl ToString) -> (StatusCode, String) {
    (StatusCode::INTERNAL_SERVER_ERROR, error.to_string())
}
