//! Caching "not found": store an `Option`, and give `None` a shorter life.
//!
//! `or_load_optional` is for the opposite wish: it never caches a `None`.

use std::cell::Cell;
use std::sync::Arc;
use std::time::Duration;

use eldest::{LruCache, ManualClock};

fn main() {
    let clock = ManualClock::new(); // so that the example need not wait
    let emails = LruCache::<String, Option<Arc<str>>>::builder(1 << 20)
        .size_of(|name, email| (name.len() + email.as_deref().map_or(0, str::len)) as u64)
        // Anyone can make up names, long or many.
        .reject_oversized()
        .max_entries(10_000)
        .time_to_live(Duration::from_secs(3_600))
        .time_to_live_of(|_name, email| email.is_none().then_some(Duration::from_secs(10)))
        .clock(clock.clone())
        .build();

    let queries = Cell::new(0);
    let query = |name: &str| {
        queries.set(queries.get() + 1);
        (name == "ann").then(|| Arc::from("ann@example.com"))
    };
    let email_of = |name: &str| emails.lookup(name).or_load(|| query(name)).value;

    for _ in 0..50 {
        assert!(email_of("ann").is_some());
        assert!(email_of("bob").is_none());
    }
    assert_eq!(queries.get(), 2);
    println!("100 lookups, half of them of a missing user, made 2 queries");

    clock.advance(Duration::from_secs(10));
    email_of("ann");
    email_of("bob");
    assert_eq!(queries.get(), 3);
    println!("Ten seconds later, only the missing user was asked for again");
}
