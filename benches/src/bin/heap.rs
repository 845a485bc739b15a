//! Measures heap use under a counting allocator.

#![forbid(unsafe_code)]

use std::alloc::System;
use std::process::ExitCode;

use eldest_benches::Result;
use eldest_benches::contender::Kind;
use eldest_benches::memory::{self, Footprint};
use eldest_benches::options::{self, Capacity, Options};
use stats_alloc::{INSTRUMENTED_SYSTEM, StatsAlloc};

#[global_allocator]
static ALLOCATOR: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

const USAGE: &str = "\
Prints the heap bytes of u64 -> u64 caches: after churn, empty, emptied and shrunk.

  --contenders LIST  as for `tune`, such as frecency+ttl [frecency,lru]
  --capacity LIST    in entries [100000,140000,300000,700000,1000000]
";

fn main() -> ExitCode {
    options::main(USAGE, run)
}

fn run(mut options: Options) -> Result<()> {
    let is_child = options.flag("--child");
    let contenders = options
        .list("--contenders")?
        .unwrap_or(vec![Kind::Frecency.plain(), Kind::Lru.plain()]);
    let capacities = match options.list::<Capacity>("--capacity")? {
        Some(capacities) => capacities.iter().map(|capacity| capacity.0).collect(),
        None => memory::CAPACITIES.to_vec(),
    };
    options.finish()?;

    if is_child {
        let footprint = Footprint::measure(contenders[0], capacities[0], live_bytes);
        println!("{}", footprint.to_line());
        return Ok(());
    }
    let cases: Vec<_> = capacities
        .iter()
        .flat_map(|&capacity| {
            contenders
                .iter()
                .map(move |&contender| (contender, capacity))
        })
        .collect();
    let footprints = memory::measure_all(&std::env::current_exe()?, &cases)?;
    print!("{}", memory::table(&footprints));
    Ok(())
}

fn live_bytes() -> u64 {
    let stats = ALLOCATOR.stats();
    (stats.bytes_allocated - stats.bytes_deallocated) as u64
}
