//! An axum service that keeps answering while its database is down, marks stale responses, removes
//! a team's users by tag, and has Prometheus metrics. The cache calls are the same on `TieredCache`
//! and `FleetCache`.
//!
//! It calls itself and exits. With `-- --serve` it then keeps serving.

use std::error::Error;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use axum::Router;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::routing::{delete, get, put};
use eldest::LruCache;
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

const FRESH_FOR: Duration = Duration::from_millis(500);

#[derive(Clone)]
struct User {
    name: &'static str,
    team: u32,
}

#[derive(Default)]
struct Database {
    is_off: AtomicBool,
}

impl Database {
    async fn user(&self, id: usize) -> io::Result<Option<User>> {
        if self.is_off.load(Relaxed) {
            return Err(io::ErrorKind::ConnectionRefused.into());
        }
        let rows = [("Ann", 7), ("Bob", 7), ("Cy", 8)];
        Ok(rows.get(id).map(|&(name, team)| User { name, team }))
    }
}

#[derive(Clone)]
struct App {
    database: Arc<Database>,
    users: LruCache<usize, User>,
    prometheus: PrometheusHandle,
}

async fn user(State(app): State<App>, Path(id): Path<usize>) -> Response {
    let query = app.database.user(id);
    match app
        .users
        .lookup(&id)
        .or_try_load_optional_async(query)
        .await
    {
        Ok(Some(found)) => {
            let mark = [("x-stale", found.is_stale.to_string())];
            (mark, found.value.name).into_response()
        }
        Ok(None) => StatusCode::NOT_FOUND.into_response(),
        Err(_) => StatusCode::SERVICE_UNAVAILABLE.into_response(),
    }
}

async fn remove_team(State(app): State<App>, Path(team): Path<u32>) -> String {
    let count = app.users.remove_tagged(&format!("team:{team}"));
    format!("removed {count}")
}

async fn metrics(State(app): State<App>) -> String {
    app.users.publish_metrics();
    app.prometheus.render()
}

async fn switch_database(State(app): State<App>, Path(state): Path<String>) {
    app.database.is_off.store(state == "off", Relaxed);
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let app = App {
        database: Arc::default(),
        users: LruCache::builder(10_000)
            .name("users")
            .refresh_after(FRESH_FOR)
            .refresh_retry_after(FRESH_FOR) // spare a database that is down
            .time_to_live(Duration::from_secs(3600)) // the limit on staleness
            .max_wait(Duration::from_secs(2)) // after that, the next request queries again
            .tags_of(|_id, user: &User| [format!("team:{}", user.team)])
            .build(),
        prometheus: PrometheusBuilder::new().install_recorder()?,
    };
    let router = Router::new()
        .route("/users/{id}", get(user))
        .route("/teams/{team}", delete(remove_team))
        .route("/metrics", get(metrics))
        .route("/database/{state}", put(switch_database))
        .with_state(app);
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let address = listener.local_addr()?;
    let server = tokio::spawn(axum::serve(listener, router).into_future());

    println!("Serving on http://{address}");
    show_an_outage(address).await?;
    if std::env::args().any(|argument| argument == "--serve") {
        server.await??;
    }
    Ok(())
}

async fn show_an_outage(address: SocketAddr) -> io::Result<()> {
    let expect = async |request: &str, expected: &str| -> io::Result<()> {
        let mut stream = TcpStream::connect(address).await?;
        let head = format!("{request} HTTP/1.0\r\n\r\n");
        stream.write_all(head.as_bytes()).await?;
        let mut response = String::new();
        stream.read_to_string(&mut response).await?;
        assert!(response.contains(expected), "{request} gave {response}");
        println!("{request:18} {expected}");
        Ok(())
    };
    for request in ["GET /users/0", "GET /users/1", "GET /users/2"] {
        expect(request, "x-stale: false").await?;
    }
    expect("GET /users/9", "404 Not Found").await?;

    expect("PUT /database/off", "200 OK").await?;
    tokio::time::sleep(FRESH_FOR).await;
    expect("GET /users/0", "x-stale: true").await?;
    expect("DELETE /teams/7", "removed 2").await?;
    expect("GET /users/0", "503 Service Unavailable").await?;
    expect("GET /users/2", "x-stale: true").await?;

    expect("PUT /database/on", "200 OK").await?;
    tokio::time::sleep(FRESH_FOR).await;
    expect("GET /users/2", "x-stale: false").await?;
    expect(
        "GET /metrics",
        r#"eldest_stale_hits_total{cache="users"} 2"#,
    )
    .await
}
