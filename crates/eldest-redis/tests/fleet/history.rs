//! A fleet loads, refreshes, puts and removes while Redis and the network fail. What it did is
//! recorded, and checked against the promises after each round.
//!
//! The seed picks the faults and the calls; the scheduler picks how they interleave. For a longer
//! run, set `FLEET_SEEDS` to a range such as `1-20`, and `FLEET_PASSES` to repeat each test's faults.

mod calls;
mod check;
mod cluster;
mod data;
mod fleet;
mod record;
mod server;

use std::fmt::Debug;
use std::ops::RangeInclusive;
use std::time::Duration;

use fastrand::Rng;
use libtest_mimic::Trial;

use crate::support::ms;
use fleet::Fleet;

const MAX_STALENESS: Duration = ms(600);
const LEASE: Duration = ms(600);
const MAX_WAIT: Duration = ms(1000);

/// Servers, and the ways in which they fail.
trait Deployment: Sized {
    type Fault: Copy + Debug + Send + Sync + 'static;

    async fn start(random: &mut Rng) -> Self;

    fn url(&self, member: usize) -> String;

    /// Causes the fault while the fleet is busy, and returns when Redis is healthy again.
    async fn strike(&mut self, fault: Self::Fault, fleet: &Fleet, random: &mut Rng);
}

pub fn tests() -> Vec<Trial> {
    trials::<server::OneServer>(server::TESTS)
}

/// Only `make test-cluster` runs these, since they are slow.
pub fn cluster_tests() -> Vec<Trial> {
    let trials = trials::<cluster::SixNodes>(cluster::TESTS).into_iter();
    trials.map(|trial| trial.with_ignored_flag(true)).collect()
}

fn setting(name: &str) -> Option<RangeInclusive<u64>> {
    let text = std::env::var(name).ok()?;
    let (first, last) = text.split_once('-').unwrap_or((&text, &text));
    match (first.parse(), last.parse()) {
        (Ok(first), Ok(last)) if first <= last => Some(first..=last),
        _ => panic!("{name} is {text:?}, which is not a number or a range such as 1-20"),
    }
}

fn trials<D: Deployment>(tests: &[(&str, &'static [D::Fault])]) -> Vec<Trial> {
    let seeds = setting("FLEET_SEEDS");
    let passes = setting("FLEET_PASSES").map_or(1, |passes| *passes.end() as usize);
    let (is_verbose, mut trials) = (seeds.is_some(), Vec::new());
    for seed in seeds.unwrap_or(1..=1) {
        for &(name, faults) in tests {
            let name = format!("history::{name}::seed_{seed}");
            trials.push(Trial::test(name.clone(), move || {
                let mut runtime = tokio::runtime::Builder::new_multi_thread();
                let runtime = runtime.worker_threads(2).enable_all().build()?;
                let summary = runtime.block_on(run::<D>(seed, faults.repeat(passes)))?;
                if is_verbose {
                    eprintln!("{name}: {summary}");
                }
                Ok(())
            }));
        }
    }
    trials
}

async fn run<D: Deployment>(seed: u64, mut faults: Vec<D::Fault>) -> Result<String, String> {
    let mut random = Rng::with_seed(seed);
    random.shuffle(&mut faults);
    let mut deployment = D::start(&mut random).await;
    let fleet = Fleet::connect(|member| deployment.url(member), &mut random).await?;
    for (index, &fault) in faults.iter().enumerate() {
        let mut own_random = random.fork();
        let strike = Box::pin(deployment.strike(fault, &fleet, &mut own_random));
        let round =
            tokio::time::timeout(Duration::from_secs(120), fleet.round(strike, &mut random));
        let outcome = round.await.unwrap_or_else(|_| Err("it hung".to_owned()));
        outcome.map_err(|report| format!("after {:?}: {report}", &faults[..=index]))?;
    }
    fleet.conclude(&mut random).await
}
