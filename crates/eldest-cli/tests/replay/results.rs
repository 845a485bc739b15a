//! The counts, against cases worked out on paper and against a plain LRU list.

use std::collections::VecDeque;

use rand_distr::{Distribution, Zipf};
use rand_xoshiro::Xoshiro256PlusPlus;
use rand_xoshiro::rand_core::SeedableRng;

use crate::{Counts, counts, json};

/// Keys and their sizes.
fn skewed_requests() -> Vec<(u64, u64)> {
    Zipf::new(2000.0, 0.9)
        .unwrap()
        .sample_iter(Xoshiro256PlusPlus::seed_from_u64(7))
        .take(10_000)
        .map(|rank| (rank as u64, rank as u64 % 50))
        .collect()
}

fn plain_lru(requests: &[(u64, u64)], max_size: u64) -> Counts {
    let mut counts = Counts::from([max_size, requests.len() as u64, 0, 0, 0, 0]);
    let mut list = VecDeque::new();
    for &(key, size) in requests {
        if let Some(position) = list.iter().position(|&(resident, _)| resident == key) {
            counts.hits += 1;
            let entry = list.remove(position).unwrap();
            list.push_back(entry);
            continue;
        }
        counts.misses += 1;
        counts.final_size += size;
        list.push_back((key, size));
        while counts.final_size > max_size {
            counts.final_size -= list.pop_front().unwrap().1;
            counts.evictions += 1;
        }
    }
    counts
}

#[test]
fn one_thread_equals_a_plain_lru_list() {
    let requests = skewed_requests();
    let expected = [40, 1000, 8192].map(|size| plain_lru(&requests, size));
    for prefix in ["", "/page/"] {
        let line = |(key, size): &(u64, u64)| format!("{prefix}{key} {size}\n");
        let trace: String = requests.iter().map(line).collect();
        for shards in ["1", "64"] {
            let args = ["--max-size", "40,1k,8KiB", "--shards", shards];
            assert_eq!(counts(&args, &trace), expected, "{prefix:?} {shards}");
        }
    }
}

#[test]
fn the_recency_mode_reaches_the_cache() {
    // The hit on `a` saves it from `c`, except in insertion order.
    let hits = |mode| counts(&["--max-size", "2", "--recency", mode], "a\nb\na\nc\na\n")[0].hits;
    assert_eq!(
        ["adaptive", "strict", "relaxed", "insertion"].map(hits),
        [2, 2, 2, 1]
    );
}

#[test]
fn threads_share_one_cache_and_serve_each_request_once() {
    let line = |(key, _): &(u64, u64)| format!("{key}\n");
    let trace: String = skewed_requests().iter().map(line).collect();
    let alone = counts(&["--max-size", "200"], &trace)[0];
    let shared = counts(&["--max-size", "200", "--threads", "8"], &trace)[0];
    assert_eq!(shared.hits + shared.misses, 10_000);
    assert_eq!(shared.final_size, 200);
    // The keys are drawn independently, so any interleaving gives nearly the same ratio.
    assert!(
        shared.hits.abs_diff(alone.hits) < 300,
        "{shared:?} {alone:?}"
    );
}

#[test]
fn one_thread_is_the_default_and_all_is_one_for_each_core() {
    assert_eq!(json(&[], "a\n")[0]["threads"], 1);
    let cores = std::thread::available_parallelism().unwrap().get();
    assert_eq!(json(&["--threads", "all"], "a\n")[0]["threads"], cores);
}

#[test]
fn default_sizes_end_at_one_that_holds_everything() {
    let rows = counts(&["-"], "a 300\nb 400\na 300\n");
    let sizes: Vec<u64> = rows.iter().map(|row| row.max_size).collect();
    assert_eq!(sizes, [10, 20, 50, 100, 200, 500, 1000]);
    assert_eq!(rows[6], Counts::from([1000, 3, 1, 2, 0, 700]));
}

#[test]
fn the_builtin_workload_repeats() {
    let args = ["--builtin", "--max-size", "1M"];
    let first = counts(&args, "")[0];
    assert_eq!(first.requests, 2_000_000);
    assert!((100_000..=200_000).contains(&first.final_size), "{first:?}");
    assert_eq!(counts(&args, ""), [first]);
}
