//! The built-in origin of `--demo`.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use axum::Router;
use axum::http::header::CACHE_CONTROL;
use axum::http::uri::Authority;
use axum::routing::get;

/// The body of every `/fast/` page. The load test relies on its size.
static FAST_PAGE: [u8; 16 << 10] = [b'.'; 16 << 10];

/// Serves on a free loopback port until the process ends.
pub async fn start() -> anyhow::Result<Authority> {
    let listener = crate::listen((Ipv4Addr::LOCALHOST, 0).into())?;
    let authority = listener.local_addr()?.to_string().parse()?;
    let private = async || ([(CACHE_CONTROL, "private")], slow_page().await);
    let app = Router::new()
        .route("/private", get(private))
        .route("/fast/{name}", get(async || &FAST_PAGE[..]))
        .fallback(slow_page);
    tokio::spawn(axum::serve(listener, app).into_future());
    Ok(authority)
}

async fn slow_page() -> String {
    static PAGES: AtomicU64 = AtomicU64::new(1);
    let number = PAGES.fetch_add(1, Relaxed);
    tokio::time::sleep(Duration::from_secs(1)).await;
    format!("The origin took a second to make page number {number}.\n")
}

pub fn suggestions(proxy: SocketAddr) -> String {
    format!(
        "
A slow MISS, then the same page as a quick HIT:
  curl -i http://{proxy}/hello
  curl -i http://{proxy}/hello
Twenty clients at once share one page:
  for i in $(seq 20); do curl -s http://{proxy}/crowd & done; wait
A private page is never shared:
  curl -i http://{proxy}/private
Purge a page, and read the counters:
  curl -X DELETE http://{proxy}/_eldest/cache/hello
  curl http://{proxy}/_eldest/metrics
Ctrl-C stops the proxy.
"
    )
}
