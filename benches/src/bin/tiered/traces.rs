//! Replaying traces on the packed store, beside an exact LRU that has no overhead.

use std::collections::HashMap;
use std::path::Path;
use std::process::Command;

use bytes::Bytes;
use eldest::{LruCache, Policy};
use eldest_benches::table::{Table, figure, percent};
use eldest_disk::TieredCache;

use crate::process::written_bytes;
use crate::subjects::Result;

/// The disk sizes, as percentages of all the distinct values' bytes.
const SHARES: [u64; 3] = [2, 10, 30];
/// For a line that has only a key.
const USUAL_LEN: usize = 4000;

pub fn run(files: &[&str]) -> Result<()> {
    let mut table = Table::new([
        "Trace",
        "MiB",
        "Hits, packed",
        "Hits, LRU",
        "Bytes written for each byte stored",
    ]);
    for file in files.iter().map(Path::new) {
        let text = read(file)?;
        let requests = text.lines().filter_map(|line| {
            let mut fields = line.split_whitespace();
            let key = fields.next()?;
            Some(
                fields
                    .next()
                    .map_or(Ok(USUAL_LEN), str::parse)
                    .map(|len| (key, len)),
            )
        });
        let requests = requests.collect::<std::result::Result<Vec<_>, _>>()?;
        let distinct: HashMap<_, _> = requests.iter().copied().collect();
        let total = distinct.values().sum::<usize>() as u64;
        for size in SHARES.map(|share| (total * share / 100).max(1 << 20)) {
            let (hits, written) = replay(&requests, size)?;
            let name = file.file_name().unwrap_or_default().display().to_string();
            let [hits, lru] = [hits, replay_lru(&requests, size)]
                .map(|it| percent(it as f64 / requests.len() as f64));
            table.row([
                name,
                figure(size as f64 / 1_048_576.0),
                hits,
                lru,
                figure(written),
            ]);
        }
    }
    print!("{table}");
    Ok(())
}

fn read(file: &Path) -> Result<String> {
    if file.extension().is_none_or(|it| it != "xz") {
        return Ok(
            std::fs::read_to_string(file).map_err(|it| format!("cannot read {file:?}: {it}"))?
        );
    }
    let output = Command::new("xz").arg("-dc").arg(file).output();
    let output = output.map_err(|error| format!("cannot run xz: {error}"))?;
    match output.status.success() {
        true => Ok(String::from_utf8(output.stdout)?),
        false => Err(String::from_utf8_lossy(&output.stderr).into()),
    }
}

/// The hits, and the bytes written for each byte of the keys and values that missed.
fn replay(requests: &[(&str, usize)], size: u64) -> Result<(usize, f64)> {
    let dir = tempfile::tempdir()?;
    // No value fits in memory.
    let cache = TieredCache::builder(&dir, 1, size).packed().open()?;
    let zeros = Bytes::from(vec![0; requests.iter().map(|it| it.1).max().unwrap_or(0)]);
    let (written, mut hits, mut stored) = (written_bytes(), 0, 0);
    for &(key, len) in requests {
        if cache.get(key).is_some() {
            hits += 1;
        } else {
            let writes = cache.stats().disk_writes;
            cache.put(key, zeros.slice(..len))?;
            stored += (cache.stats().disk_writes - writes) * (key.len() + len) as u64;
        }
    }
    Ok((hits, (written_bytes() - written) / stored as f64))
}

fn replay_lru(requests: &[(&str, usize)], size: u64) -> usize {
    let cache = LruCache::<String, usize>::builder(size)
        .size_of(|key, len| (key.len() + len) as u64)
        .policy(Policy::Lru)
        .reject_oversized()
        .build();
    let is_hit = |&&(key, len): &&(&str, usize)| {
        cache.get_if_present(key).is_some() || cache.put(key.to_owned(), len).is_some()
    };
    requests.iter().filter(is_hit).count()
}
