//! Runs a model under loom, and checks which outcomes it reached.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use eldest::Policy;
use loom::thread::JoinHandle;

/// How often one run may switch away from a thread that could have gone on.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Preemptions {
    Any,
    AtMost(usize),
}

impl Preemptions {
    /// A tighter bound for `in_each_policy!`'s second run, whose lookups take many more steps.
    pub(crate) fn or_under_frecency(self, count: usize) -> Self {
        match super::POLICY.get() {
            Policy::Frecency => Self::AtMost(count),
            _ => self,
        }
    }
}

/// Far more steps than a model takes. Loom fails a run that needs more, as a livelock would.
const MAX_BRANCHES: usize = 5_000;

/// Loom's default is too small for an unoptimised build, or for printing a backtrace.
const STACK_WORDS: usize = 1 << 15;

/// Runs `model` in every interleaving within the bound. It must return each of `outcomes` at least
/// once, and nothing else.
pub(crate) fn explore<O: Into<String>>(
    bound: Preemptions,
    outcomes: &[&str],
    model: impl Fn() -> O + Send + Sync + 'static,
) {
    count_outcomes(bound, outcomes, Arc::new(move || model().into()));
}

fn count_outcomes(
    bound: Preemptions,
    outcomes: &[&str],
    model: Arc<dyn Fn() -> String + Send + Sync>,
) {
    super::placement::prepare();
    let mut loom = loom::model::Builder::new();
    // Loom reads these from the environment, and each would end a partial search as a pass.
    loom.max_duration = None;
    loom.max_permutations = None;
    loom.checkpoint_file = None;
    loom.max_branches = MAX_BRANCHES;
    loom.preemption_bound = match bound {
        Preemptions::Any => None,
        Preemptions::AtMost(count) => Some(count),
    };

    let unseen = outcomes.iter().map(|&outcome| (outcome.to_owned(), 0_u64));
    let runs = Arc::new(Mutex::new(unseen.collect::<BTreeMap<_, _>>()));
    let tally = Arc::clone(&runs);
    loom.check(move || {
        let model = Arc::clone(&model);
        let outcome = spawn(Box::new(move || model())).join().unwrap();
        match tally.lock().unwrap().get_mut(&outcome) {
            Some(count) => *count += 1,
            None => panic!("a forbidden outcome: {outcome}"),
        }
    });

    let runs = runs.lock().unwrap();
    println!("runs by outcome, with preemptions {bound:?}: {runs:#?}");
    for (outcome, &count) in runs.iter() {
        assert!(count > 0, "an outcome was never reached: {outcome}");
    }
}

pub(crate) fn spawn<T: Send + 'static>(work: Box<dyn FnOnce() -> T + Send>) -> JoinHandle<T> {
    let thread = loom::thread::Builder::new().stack_size(STACK_WORDS);
    thread.spawn(work).expect("loom's threads always start")
}
