//! Listing async tests, and leaving out those whose programs are not installed.

use std::collections::BTreeMap;
use std::process::Command;
use std::time::Duration;

use libtest_mimic::Trial;

/// Declares `tests()`. A function that is left out is dead code, which the compiler reports.
macro_rules! list {
    ($list:ident: $($(#[$condition:meta])* $test:ident),* $(,)?) => {
        pub fn $list() -> Vec<libtest_mimic::Trial> {
            vec![$(
                $(#[$condition])*
                $crate::support::harness::trial(concat!(module_path!(), "::", stringify!($test)), $test),
            )*]
        }
    };
}
pub(crate) use list;

pub fn trial<F: Future<Output = ()> + 'static>(path: &str, test: fn() -> F) -> Trial {
    Trial::test(path.trim_start_matches("fleet::"), move || {
        let mut runtime = tokio::runtime::Builder::new_multi_thread();
        let runtime = runtime.worker_threads(2).enable_all().build()?;
        let limited = async { tokio::time::timeout(Duration::from_secs(90), test()).await };
        runtime
            .block_on(limited)
            .map_err(|_| "the test hung".into())
    })
}

/// `missing` counts the tests that are left out, by the program that they lack.
pub fn needing(
    programs: &[&str],
    trials: impl IntoIterator<Item = Trial>,
    missing: &mut BTreeMap<String, usize>,
) -> Vec<Trial> {
    let is_absent = |program: &&&str| Command::new(program).arg("--version").output().is_err();
    let absent = programs.iter().find(is_absent);
    let ignore = |trial: Trial| match absent {
        Some(_) => trial.with_ignored_flag(true),
        None => trial,
    };
    let trials: Vec<_> = trials.into_iter().map(ignore).collect();
    if let Some(program) = absent {
        *missing.entry(program.to_string()).or_default() += trials.len();
    }
    trials
}
