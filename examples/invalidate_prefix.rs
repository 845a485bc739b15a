//! Invalidating every key with a prefix, loads under way included.
//!
//! `retain` would discard every load under way, so a cache that is purged often would never fill
//! from a slow origin. `retain_keys` discards only those whose keys it rejects. Both visit every entry.

use std::sync::{Arc, Barrier};
use std::thread;

use eldest::LruCache;

type Pages = LruCache<String, Arc<str>>;

/// Call this after changing the source, never before.
fn invalidate(pages: &Pages, prefix: &str) {
    pages.retain_keys(|path| !path.starts_with(prefix));
}

fn main() {
    let pages = Pages::builder(1 << 20)
        .size_of(|path, page| (path.len() + page.len()) as u64)
        .reject_oversized()
        .build();
    pages.put("/blog/cached".to_owned(), "a post".into());
    pages.put("/shop/cached".to_owned(), "a product".into());

    // Hold two loads open across the invalidation.
    let (loading, invalidated) = (Barrier::new(3), Barrier::new(3));
    let render = || {
        loading.wait();
        invalidated.wait();
        Arc::from("a slow page")
    };
    thread::scope(|scope| {
        scope.spawn(|| pages.lookup("/blog/loading").or_load(render));
        scope.spawn(|| pages.lookup("/shop/loading").or_load(render));
        loading.wait();
        invalidate(&pages, "/blog/");
        invalidated.wait();
    });

    let mut left: Vec<String> = pages.iter().map(|(path, _page)| path).collect();
    left.sort();
    println!("After invalidating /blog/, the cache holds {left:?}");
    assert_eq!(left, ["/shop/cached", "/shop/loading"]);
}
