//! A rate limiter with fixed windows. `update` keeps an entry's time to live, so a client's window
//! ends a minute after its first request, however many follow.
//!
//! A client whose entry is evicted starts afresh, so make room for all that one window can see.

use std::net::IpAddr;
use std::thread;
use std::time::Duration;

use eldest::{LruCache, ManualClock};

const LIMIT: u64 = 100;
const WINDOW: Duration = Duration::from_secs(60);

fn allow(counts: &LruCache<IpAddr, u64>, client: IpAddr) -> bool {
    loop {
        let counted = counts.update(&client, |count| {
            *count += 1;
            *count <= LIMIT
        });
        if let Some(allowed) = counted {
            return allowed;
        }
        // If another thread opens the window first, go round and count in that one.
        if counts.put_if_absent(client, 1).is_none() {
            return true;
        }
    }
}

fn main() {
    let clock = ManualClock::new(); // so that the example need not wait
    let counts = LruCache::builder(100_000)
        .time_to_live(WINDOW)
        .clock(clock.clone())
        .build();
    let client = IpAddr::from([192, 0, 2, 1]);

    let burst = || (0..250).filter(|_| allow(&counts, client)).count();
    let allowed: usize = thread::scope(|scope| {
        let threads = [(); 4].map(|()| scope.spawn(burst));
        threads.map(|thread| thread.join().unwrap()).iter().sum()
    });
    println!("Of 1000 requests on four threads, {allowed} were allowed");
    assert_eq!(allowed as u64, LIMIT);

    clock.advance(WINDOW / 2);
    assert!(!allow(&counts, client));
    clock.advance(WINDOW / 2);
    assert!(allow(&counts, client));
    println!("A minute after its first request, the client was allowed again");
}
