//! How long a tiered cache takes to remove a tag with 100 entries, among a thousand and among a million.

use std::time::{Duration, Instant};

use eldest_disk::TieredCache;

const TAG_LEN: u64 = 100;
const LENS: [u64; 2] = [1_000, 1_000_000];
const ROUNDS: u64 = 501;

fn main() -> std::io::Result<()> {
    let dirs = [tempfile::tempdir()?, tempfile::tempdir()?];
    let mut caches = Vec::new();
    for (dir, len) in dirs.iter().zip(LENS) {
        // Each value is its entry's tag. Memory holds about a tenth of the million.
        let cache = TieredCache::builder(dir, 40 << 20, 1 << 30)
            .packed()
            .tags_of(|_, tag| [String::from_utf8_lossy(tag).into_owned()])
            .open()?;
        (0..len / TAG_LEN).try_for_each(|tag| put_all(&cache, tag))?;
        assert_eq!(cache.stats().disk_len, len);
        caches.push((cache, len / TAG_LEN));
    }
    let mut times = [Vec::new(), Vec::new()];
    for round in 0..ROUNDS {
        for ((cache, tags), times) in caches.iter().zip(&mut times) {
            let tag = round % tags;
            put_all(cache, tag)?;
            let (name, began) = (tag.to_string(), Instant::now());
            cache.remove_tagged(&name)?;
            times.push(began.elapsed());
            assert_eq!(cache.get(&format!("{tag}/0")), None);
        }
    }
    let [few, many] = times.map(median_micros);
    println!("| Median microseconds | Among 1,000 | Among 1,000,000 | Ratio |\n|---|--:|--:|--:|");
    println!(
        "| Tiered, packed | {few:.1} | {many:.1} | {:.2} |",
        many / few
    );
    Ok(())
}

fn put_all(cache: &TieredCache, tag: u64) -> eldest_disk::Result<()> {
    (0..TAG_LEN).try_for_each(|entry| cache.put(&format!("{tag}/{entry}"), tag.to_string()))
}

fn median_micros(mut times: Vec<Duration>) -> f64 {
    times.sort_unstable();
    times[times.len() / 2].as_secs_f64() * 1e6
}
