//! Counts the writes to cache lines that all threads share, which is what limits many cores.
//!
//! In tests the engine's 64-bit atomics are the counting ones below. To see the counts:
//! `cargo test -p eldest --release shared_writes -- --include-ignored --nocapture`

use std::cell::Cell;
use std::panic::Location;
use std::sync::atomic::{self, Ordering};

use super::support::{request, zipf};
use crate::builder::default_shards;
use crate::{LruCache, Recency};

thread_local! {
    /// Writes to the clock (or length), the size, and the published heads.
    static WRITES: Cell<Option<[u64; 3]>> = const { Cell::new(None) };
}

pub(crate) struct AtomicU64(atomic::AtomicU64);

impl AtomicU64 {
    pub(crate) fn new(value: u64) -> Self {
        Self(value.into())
    }

    #[track_caller]
    fn for_writing(&self) -> &atomic::AtomicU64 {
        if let Some(mut writes) = WRITES.get() {
            let file = Location::caller().file();
            writes[usize::from(file.ends_with("total.rs"))
                + 2 * usize::from(file.ends_with("minima.rs"))] += 1;
            WRITES.set(Some(writes));
        }
        &self.0
    }

    pub(crate) fn load(&self, order: Ordering) -> u64 {
        self.0.load(order)
    }

    #[track_caller]
    pub(crate) fn store(&self, value: u64, order: Ordering) {
        self.for_writing().store(value, order);
    }

    #[track_caller]
    pub(crate) fn fetch_add(&self, value: u64, order: Ordering) -> u64 {
        self.for_writing().fetch_add(value, order)
    }

    #[track_caller]
    pub(crate) fn compare_exchange(
        &self,
        old: u64,
        new: u64,
        ok: Ordering,
        lost: Ordering,
    ) -> Result<u64, u64> {
        self.for_writing().compare_exchange(old, new, ok, lost)
    }
}

const WORKLOADS: [&str; 3] = ["hits", "mixed", "churn"];

/// Writes per request, once warm.
fn count(workload: &str, len: usize, shards: usize, recency: Recency, threads: usize) -> [f64; 3] {
    let mut random = fastrand::Rng::with_seed(1);
    let keys: Vec<u64> = match workload {
        "hits" => (0..len as u64 / 2)
            .chain(zipf(len / 2, 1))
            .take(8 * len)
            .collect(),
        "mixed" => zipf(len * 10, 1).take(8 * len).collect(),
        _ => (0..8 * len)
            .map(|_| random.u64(..10 * len as u64))
            .collect(),
    };
    let cache = LruCache::builder(len as u64)
        .shards(shards)
        .recency(recency)
        .build();
    let (warm_up, measured) = keys.split_at(6 * len);
    warm_up.iter().for_each(|&key| request(&cache, key));
    let run = |keys: &[u64]| {
        WRITES.set(Some([0; 3]));
        keys.iter().for_each(|&key| request(&cache, key));
        WRITES.take().unwrap()
    };
    let counts: Vec<_> = std::thread::scope(|scope| {
        let parts = measured.chunks(measured.len() / threads);
        let running: Vec<_> = parts.map(|part| scope.spawn(|| run(part))).collect();
        running
            .into_iter()
            .map(|thread| thread.join().unwrap())
            .collect()
    });
    [0, 1, 2].map(|line| {
        counts.iter().map(|count| count[line]).sum::<u64>() as f64 / measured.len() as f64
    })
}

#[test]
fn under_slack_few_requests_write_a_shared_line_however_many_threads() {
    for workload in WORKLOADS {
        for threads in [1, 16] {
            let writes = count(workload, 16_384, 8, Recency::Relaxed, threads);
            let total: f64 = writes.iter().sum();
            assert!(
                total > 0.0 && total < 0.1,
                "{workload} on {threads}: {writes:?}"
            );
        }
    }
}

#[test]
fn by_default_no_more_shards_are_made_than_the_slack_can_cover() {
    let sizes = [1, 1_023, 1_024, 16_384, 131_072, 1 << 20, u64::MAX];
    let shards = |sized, order, cores| sizes.map(|max| default_shards(max, sized, order, cores));
    let (adaptive, strict) = (Recency::Adaptive, Recency::Strict);
    assert_eq!(shards(false, adaptive, 2), [1, 1, 4, 32, 64, 64, 64]);
    assert_eq!(shards(false, adaptive, 64), [1, 1, 4, 32, 128, 256, 512]);
    assert_eq!(shards(true, adaptive, 64), [1, 1, 4, 64, 128, 128, 128]);
    assert_eq!(shards(false, strict, 2), [1, 1, 1, 1, 1, 64, 64]);
    assert_eq!(shards(true, strict, 2), [1, 1, 4, 64, 64, 64, 64]);
}

#[test]
fn an_exact_eviction_visits_no_more_shards_when_there_are_more() {
    for shards in [16, 1024] {
        let [.., published] = count("churn", 8_192, shards, Recency::Strict, 1);
        assert!(
            (0.8..1.3).contains(&published),
            "{published} at {shards} shards"
        );
    }
}

#[test]
#[ignore = "prints the table in docs/performance.md, and is slow without --release"]
fn table() {
    println!("| Order | Shards | Threads | {} |", WORKLOADS.join(" | "));
    let rows = [(64, 2), (64, 8), (64, 64), (128, 16), (128, 64), (512, 64)]
        .map(|row| (Recency::Relaxed, row));
    for (recency, (shards, threads)) in [(Recency::Strict, (64, 1))].into_iter().chain(rows) {
        let cells = WORKLOADS.map(|workload| {
            let [clock, size, heads] = count(workload, 131_072, shards, recency, threads);
            assert!(clock > 0.0);
            format!("{clock:.3} + {size:.3} + {heads:.3}")
        });
        println!(
            "| {recency:?} | {shards} | {threads} | {} |",
            cells.join(" | ")
        );
    }
}
