//! One large packed store: its rates, its memory, and the longest that any call takes.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Instant;

use eldest_benches::table::{Table, duration, figure, grouped};
use eldest_disk::TieredCache;

use crate::process::{blocks_under, resident_bytes, written_bytes};
use crate::sample::{Case, STRIDE, check, key, run_phase, value};
use crate::subjects::{MEMORY, Result};

const VALUE_LEN: usize = 200;
/// Just enough for each entry, so that a few more start eviction.
const ROOM_PER_ENTRY: u64 = 315;

pub fn run(entries: usize) -> Result<()> {
    let dir = tempfile::tempdir()?;
    let size = ROOM_PER_ENTRY * entries as u64 + (256 << 10);
    let open = || {
        TieredCache::builder(&dir, MEMORY as u64, size)
            .packed()
            .open()
    };
    let put = |cache: &TieredCache, number| Ok(cache.put(&key(number), value(number, VALUE_LEN))?);
    let case = Case {
        entries,
        value_len: VALUE_LEN,
        threads: 1,
    };
    let mut calls = Table::new([&case.label(), "Calls a second", "99.99% within", "Longest"]);
    let mut totals = Table::new([&case.label(), "packed"]);
    let mut total = |name: &str, value| totals.row([name.to_owned(), figure(value)]);

    let (cache, resident) = (open()?, resident_bytes());
    time(&mut calls, "put", 0..entries, |number| put(&cache, number))?;
    let per_entry = |bytes: f64| bytes / cache.stats().disk_len as f64;
    total(
        "Bytes of memory for each entry, filled",
        per_entry(resident_bytes() - resident),
    );
    total(
        "MiB of blocks",
        blocks_under(dir.path())? as f64 / 1_048_576.0,
    );
    drop(cache);
    let [seconds, resident, _] = run_phase("open", "packed", case, dir.path())?;
    total("Milliseconds to open", seconds * 1e3);
    total(
        "Bytes of memory for each entry, opened",
        resident / entries as f64,
    );

    // A fifth of the entries are hit, which eviction then has to copy.
    let cache = open()?;
    let scattered = (0..entries / 5).map(|turn| turn * STRIDE % entries);
    time(&mut calls, "get", scattered, |number| {
        check(number, cache.get(&key(number)))
    })?;
    let (written, more) = (written_bytes(), entries / 2);
    time(
        &mut calls,
        "put, evicting",
        entries..entries + more,
        |number| put(&cache, number),
    )?;
    let stored = more * (key(0).len() + VALUE_LEN);
    total(
        "Bytes written for each byte stored, evicting",
        (written_bytes() - written) / stored as f64,
    );

    let is_cleared = AtomicBool::new(false);
    let cleared = std::thread::scope(|scope| {
        let clearing = scope.spawn(|| {
            let (start, cleared) = (Instant::now(), cache.evict_all());
            is_cleared.store(true, Relaxed);
            cleared.map(|()| start.elapsed())
        });
        let numbers = (0..).take_while(|&number| number == 0 || !is_cleared.load(Relaxed));
        time(&mut calls, "put, beside evict_all", numbers, |number| {
            put(&cache, number)
        })?;
        Result::Ok(clearing.join().expect("it did not panic")?)
    })?;
    total(
        "Milliseconds for evict_all to delete the files",
        cleared.as_secs_f64() * 1e3,
    );
    print!("\n{calls}\n{totals}");
    Ok(())
}

/// Times each call, and adds a row.
fn time(
    table: &mut Table,
    label: &str,
    numbers: impl Iterator<Item = usize>,
    call: impl Fn(usize) -> Result<()>,
) -> Result<()> {
    // By microseconds, so that the record does not grow with the calls.
    let (mut counts, mut longest) = (vec![0_u64; 10_000], 0);
    let start = Instant::now();
    let mut last = start;
    for number in numbers {
        call(number)?;
        let now = Instant::now();
        let nanos = (now - std::mem::replace(&mut last, now)).as_nanos() as usize;
        counts[(nanos / 1000).min(9999)] += 1;
        longest = longest.max(nanos);
    }
    let (calls, mut slower) = (counts.iter().sum::<u64>(), 0);
    let micros = counts.iter().rposition(|count| {
        slower += count;
        slower > calls / 10_000
    });
    let within = match micros {
        Some(micros @ ..9999) => longest.min(1000 * (micros + 1)),
        _ => longest,
    };
    let rate = grouped((calls as f64 / (last - start).as_secs_f64()) as u64);
    table.row([
        label,
        &rate,
        &duration(within as f64),
        &duration(longest as f64),
    ]);
    Ok(())
}
