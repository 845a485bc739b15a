//! A few chosen cases in a few seconds, for trying a change or for running under a profiler.

#![forbid(unsafe_code)]

use std::process::ExitCode;
use std::time::Duration;

use eldest_benches::Result;
use eldest_benches::contender::Contender;
use eldest_benches::crew::Limit;
use eldest_benches::options::{self, Capacity, Options, UpTo};
use eldest_benches::speed::{self, Case};
use eldest_benches::table::grouped;
use eldest_benches::workload::{Pattern, USUAL_CAPACITY, Usage, Workload};

const USAGE: &str = "\
Prints interleaved medians, and the first contender's ratio to each of the others.
A LIST is comma-separated.

  --contenders LIST  eldest, strict or relaxed, each with an optional @SHARDS;
                     quick_cache, scc, mutex-lru, sharded-lru, read-only;
                     with default features also moka and foyer
                     [eldest,quick_cache,mutex-lru]
  --workloads LIST   hits, mixed, churn or hot-key, alone or after strings-,
                     get_with- or ttl- [hits,mixed,churn]
  --threads LIST     [1,2]
  --capacity LIST    in entries [131072]
  --rounds N         timed stretches for each contender [5]
  --millis N         the length of a stretch; doubled if threads outnumber cores [50]
";

fn main() -> ExitCode {
    options::main(USAGE, run)
}

fn run(mut options: Options) -> Result<()> {
    let usual_field = vec![
        Contender::ELDEST,
        Contender::QuickCache,
        Contender::MutexLru,
    ];
    let contenders = options.list("--contenders")?.unwrap_or(usual_field);
    let usual_workloads = Pattern::MAIN.map(|pattern| Workload(Usage::Plain, pattern));
    let workloads = options
        .list("--workloads")?
        .unwrap_or(usual_workloads.to_vec());
    let threads = options.list::<UpTo<1_024>>("--threads")?;
    let threads = threads.unwrap_or(vec![UpTo(1), UpTo(2)]);
    let capacities = options.list::<Capacity>("--capacity")?;
    let capacities = capacities.unwrap_or(vec![UpTo(USUAL_CAPACITY)]);
    let rounds = options
        .value::<UpTo<10_000>>("--rounds")?
        .map_or(5, |n| n.0);
    let millis = options
        .value::<UpTo<600_000>>("--millis")?
        .map_or(50, |n| n.0);
    options.finish()?;

    for UpTo(capacity) in capacities {
        for workload in &workloads {
            let mut contenders = contenders.clone();
            contenders.retain(|&contender| workload.suits(contender));
            if contenders.is_empty() {
                return Err(format!("none of these contenders can run {workload}").into());
            }
            let case = Case {
                workload: workload.clone(),
                capacity,
                threads: threads.iter().map(|count| count.0).collect(),
                contenders,
                rounds,
            };
            let speeds = case.run(Limit::Time(Duration::from_millis(millis as u64)));
            println!("{workload}, capacity {}", grouped(capacity as u64));
            println!("{}", speed::table(&speeds));
        }
    }
    Ok(())
}
