//! How long removing a tag with 100 entries takes, among a thousand entries and among a million.

use std::time::{Duration, Instant};

use eldest::{LruCache, Policy};

const TAG_LEN: u64 = 100;
const LENS: [u64; 2] = [1_000, 1_000_000];
const ROUNDS: u64 = 501;

/// Larger than the processor's caches.
const FLUSH_LEN: usize = 128 << 20;

fn main() {
    println!("| Median microseconds | Among 1,000 | Among 1,000,000 | Ratio |\n|---|--:|--:|--:|");
    for policy in [Policy::Lru, Policy::Frecency] {
        let caches = LENS.map(|len| filled(policy, len));
        // A server seldom has the entries in the processor's caches, but a loop on a small cache does.
        for (state, flush_len) in [("cold", FLUSH_LEN), ("just written", 0)] {
            let mut flush = vec![0_u8; flush_len];
            let mut times = [Vec::new(), Vec::new()];
            for round in 0..ROUNDS {
                for (cache, times) in caches.iter().zip(&mut times) {
                    times.push(time_removal(cache, round, &mut flush));
                }
            }
            let [few, many] = times.map(median_micros);
            println!(
                "| {policy:?}, {state} | {few:.1} | {many:.1} | {:.2} |",
                many / few
            );
        }
    }
}

/// Each value is the number of its entry's tag.
fn filled(policy: Policy, len: u64) -> LruCache<u64, u64> {
    let builder = LruCache::builder(len).policy(policy);
    let cache = builder.tags_of(|_, tag: &u64| [tag.to_string()]).build();
    cache.extend((0..len).map(|key| (key, key % (len / TAG_LEN))));
    cache
}

fn time_removal(cache: &LruCache<u64, u64>, round: u64, flush: &mut [u8]) -> Duration {
    let tags = cache.max_size() / TAG_LEN;
    let tag = round % tags;
    let put_all = || cache.extend((0..TAG_LEN).map(|entry| (tag + entry * tags, tag)));
    put_all();
    (flush.iter_mut().step_by(64)).for_each(|byte| *byte = byte.wrapping_add(1));
    std::hint::black_box(flush);

    let (name, began) = (tag.to_string(), Instant::now());
    let removed = cache.remove_tagged(&name);
    let elapsed = began.elapsed();
    assert_eq!(removed as u64, TAG_LEN);
    put_all();
    elapsed
}

fn median_micros(mut times: Vec<Duration>) -> f64 {
    times.sort_unstable();
    times[times.len() / 2].as_secs_f64() * 1e6
}
