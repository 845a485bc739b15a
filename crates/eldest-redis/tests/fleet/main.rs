//! `FleetCache` against real servers, which each test starts on loopback and stops.
//!
//! Without `redis-server` on the PATH they are listed as ignored. Set `REDIS_SERVER` to use another
//! program, such as `valkey-server`.

mod basics;
mod bulk;
mod cluster;
mod cluster_changes;
mod cluster_features;
mod coherence;
mod deployments;
mod failures;
mod format;
mod history;
mod loading;
mod lookup;
mod lost_writes;
mod refresh;
mod sentinel;
mod settings;
mod support;
mod tags;
mod telemetry;
mod unshareable;

use std::collections::BTreeMap;
use std::process::ExitCode;

use libtest_mimic::Arguments;
use support::{harness, process, server};

fn main() -> ExitCode {
    if let Some(options) = process::options_if_child() {
        return process::serve(&options);
    }
    let mut arguments = Arguments::from_args();
    // They mostly sleep.
    arguments.test_threads.get_or_insert(8);

    let needing_redis = [
        basics::tests(),
        bulk::tests(),
        cluster::tests(),
        cluster_features::tests(),
        coherence::tests(),
        deployments::tests(),
        failures::tests(),
        format::tests(),
        history::tests(),
        history::cluster_tests(),
        loading::tests(),
        lost_writes::tests(),
        lookup::tests(),
        refresh::tests(),
        sentinel::tests(),
        tags::tests(),
        telemetry::tests(),
        unshareable::tests(),
    ];
    let redis = server::program();
    let mut missing = BTreeMap::new();
    let mut trials = settings::tests();
    trials.extend(harness::needing(
        &[&redis],
        needing_redis.into_iter().flatten(),
        &mut missing,
    ));
    trials.extend(harness::needing(
        &[&redis, "faketime"],
        coherence::skewed_clock_tests(),
        &mut missing,
    ));

    // Each starts six servers and waits for elections, so `make test-cluster` runs them.
    let slow = [cluster_changes::tests(), cluster_features::slow_tests()];
    let slow = harness::needing(&[&redis], slow.into_iter().flatten(), &mut missing);
    trials.extend(slow.into_iter().map(|trial| trial.with_ignored_flag(true)));

    let conclusion = libtest_mimic::run(&arguments, trials);
    for (program, count) in missing {
        eprintln!("NOT RUN: {count} of eldest-redis's tests, as `{program}` is not on the PATH.");
    }
    conclusion.exit_code()
}
