//! An axum handler over a slow database: twenty requests at once cost one query.
//!
//! It calls itself and exits. With `-- --serve` it then keeps serving.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use axum::extract::{Path, State};
use axum::{Router, http::StatusCode, routing::get};
use eldest::{LruCache, Policy};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;

#[derive(Default)]
struct Database {
    queries: AtomicU32,
}

impl Database {
    async fn profile(&self, name: &str) -> io::Result<Arc<str>> {
        self.queries.fetch_add(1, Relaxed);
        tokio::time::sleep(Duration::from_millis(100)).await;
        Ok(format!("Profile of {name}\n").into())
    }
}

#[derive(Clone)]
struct App {
    database: Arc<Database>,
    profiles: LruCache<String, Arc<str>>,
}

async fn profile(State(app): State<App>, Path(name): Path<String>) -> Result<String, StatusCode> {
    let found = (app.profiles.lookup(&name))
        .or_try_load_async(app.database.profile(&name))
        .await
        .map_err(|_| StatusCode::SERVICE_UNAVAILABLE)?;
    Ok(found.value.to_string())
}

#[tokio::main]
async fn main() -> io::Result<()> {
    let app = App {
        database: Arc::default(),
        profiles: LruCache::<String, Arc<str>>::builder(16 << 20)
            .size_of(|name, profile| (name.len() + profile.len()) as u64)
            .reject_oversized() // or one huge row would empty the cache
            .max_entries(100_000) // tiny entries cost more memory than their size says
            .policy(Policy::Frecency) // a crawler does not flush the popular profiles
            .time_to_live(Duration::from_secs(300))
            .build(),
    };
    let router = Router::new()
        .route("/users/{name}", get(profile))
        .with_state(app.clone());
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let address = listener.local_addr()?;
    let server = tokio::spawn(axum::serve(listener, router).into_future());

    let requests: JoinSet<_> = (0..20).map(|_| request(address, "/users/ann")).collect();
    for response in requests.join_all().await {
        assert!(response?.ends_with("Profile of ann\n"));
    }
    let queries = app.database.queries.load(Relaxed);
    println!("20 requests for http://{address}/users/ann made {queries} query");
    assert_eq!(queries, 1);

    if std::env::args().any(|argument| argument == "--serve") {
        server.await??;
    }
    Ok(())
}

async fn request(address: SocketAddr, path: &str) -> io::Result<String> {
    let mut stream = TcpStream::connect(address).await?;
    let head = format!("GET {path} HTTP/1.0\r\n\r\n");
    stream.write_all(head.as_bytes()).await?;
    let mut response = String::new();
    stream.read_to_string(&mut response).await?;
    Ok(response)
}
