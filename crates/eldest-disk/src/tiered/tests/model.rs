//! Random calls and mishaps, compared with a plain map. The cache may miss, but never serves a value
//! that was replaced or removed, has expired, or was never stored.
//!
//! One thread polls the futures and runs the workers' jobs, in an order that the seed chooses.
//! `ELDEST_SEEDS` sets the number of seeds.

mod calls;
mod reference;

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Waker};

use eldest::Policy;
use fastrand::Rng;
use parking_lot::Mutex;

use self::calls::{Call, Caller, Ending, REFRESH_AFTER, TIME_TO_LIVE};
use self::reference::{KEYS, TAGS, Version, tags_of};
use super::super::breaker::PAUSE;
use super::*;
use crate::Refresh;

const SEEDS: u64 = 240;
const STEPS: usize = 600;
const MAX_FUTURES: usize = 5;

type Calling = Pin<Box<dyn Future<Output = ()>>>;

struct Run {
    seed: u64,
    rng: Rng,
    env: TestEnv,
    caller: Caller,
    futures: Vec<(Option<Call>, Calling)>,
    /// What the refresher was given in this step, and before it.
    handed_off: Queue,
    refreshes: Vec<(Refresh, Version)>,
    /// Which of `TAGS` is the latest, and those that the open cache has, if any.
    generation: usize,
    tags: Option<[&'static str; 4]>,
    is_healthy: bool,
    /// How often the log of removed tags has been damaged since it was opened, and whether in a way
    /// that may leave no trace.
    log_damage: u32,
    is_log_cut: bool,
    /// Also since it was opened. What is appended to such a file may be lost with it.
    is_segment_damaged: bool,
    /// Over all its restarts: disk hits, disk errors, refreshes, stale hits and removals by tag.
    totals: [u64; 5],
}

type Queue = Arc<Mutex<Vec<Refresh>>>;

fn refreshes(seed: u64) -> bool {
    !seed.is_multiple_of(4)
}

fn is_durable(seed: u64) -> bool {
    seed.is_multiple_of(3)
}

fn open(env: &TestEnv, seed: u64, tags: Option<[&'static str; 4]>, queue: Queue) -> TieredCache {
    let mut rng = Rng::with_seed(!seed);
    // Each tier may hold few of the keys or all, and the memory none.
    let memory_size = [1, 300, 1000, LARGE_SIZE][rng.usize(..4)];
    let options = match rng.u8(0..5) {
        0 => builder(memory_size, 500),
        1 => builder(memory_size, 40_000).count_blocks(),
        2 => builder(memory_size, LARGE_SIZE),
        3 => builder(memory_size, 64 << 10).packed(),
        _ => builder(memory_size, LARGE_SIZE).packed(),
    };
    let mut options = options.policy([Policy::Lru, Policy::Frecency][rng.usize(..2)]);
    if refreshes(seed) {
        options = options.refresh_after(REFRESH_AFTER);
        if rng.bool() {
            options = options.refresh_retry_after(seconds(3));
        }
        if rng.bool() {
            options = options.refresher(move |refresh| queue.lock().push(refresh));
        }
    }
    if rng.bool() {
        options = options.max_wait(seconds(2));
    }
    if let Some(tags) = tags {
        options = options.tags_of(move |_, value| tags_of(tags, value));
    }
    let cache = env.open_with(options.time_to_live(TIME_TO_LIVE).durable(is_durable(seed)));
    cache.workers.pause();
    cache
}

fn poll(future: &mut Calling) -> bool {
    (future
        .as_mut()
        .poll(&mut Context::from_waker(Waker::noop())))
    .is_ready()
}

impl Run {
    fn new(seed: u64) -> Self {
        let (env, handed_off) = (TestEnv::default(), Queue::default());
        let caller = Caller {
            cache: open(&env, seed, None, handed_off.clone()),
            refreshes: refreshes(seed),
            clock: env.clock.clone(),
            reference: Default::default(),
        };
        Self {
            seed,
            rng: Rng::with_seed(seed),
            env,
            caller,
            futures: Vec::new(),
            handed_off,
            refreshes: Vec::new(),
            generation: 0,
            tags: None,
            is_healthy: true,
            log_damage: 0,
            is_log_cut: false,
            is_segment_damaged: false,
            totals: [0; 5],
        }
    }

    fn step(mut self) -> Self {
        let future = self.rng.choice(0..self.futures.len());
        match (self.rng.u8(0..100), future) {
            (0..20, Some(at)) => {
                if poll(&mut self.futures[at].1) {
                    drop(self.futures.remove(at));
                }
            }
            (20..24, Some(at)) => drop(self.futures.remove(at)),
            (24..44, _) => _ = self.caller.cache.workers.pools()[self.rng.usize(..3)].step(),
            (44..47, _) => self.env.advance(self.rng.u64(0..8)),
            (66..70, _) => self.env.advance(1),
            (47..49, _) => self.damage(),
            (49..52, _) => self.start_outage(),
            (52..56, _) => self.end_outage(),
            (56..58, _) => return self.restart(),
            (58..66, _) if !self.refreshes.is_empty() => self.end_refresh(),
            _ => self.call(),
        }
        for refresh in self.handed_off.lock().drain(..) {
            self.refreshes.push((refresh, self.caller.start_loader()));
        }
        self
    }

    fn end_refresh(&mut self) {
        let refresh = self
            .refreshes
            .remove(self.rng.usize(..self.refreshes.len()));
        let endings = [Ending::NewValue, Ending::OldValue, Ending::Removal];
        if let Some(&ending) = endings.get(self.rng.usize(..4)) {
            let end = self.caller.clone().end(refresh, ending, self.rng.bool());
            self.start(None, Box::pin(end));
        }
    }

    fn call(&mut self) {
        let call = Call::random(&mut self.rng, self.tags);
        // A blocking load would wait for ever on a future that only this thread polls.
        let mut loading =
            (self.futures.iter().flat_map(|(call, _)| call)).flat_map(Call::loaded_keys);
        let is_async = loading.any(|key| call.loaded_keys().contains(key)) || self.rng.bool();
        self.start(
            Some(call),
            Box::pin(self.caller.clone().make(call, is_async)),
        );
    }

    fn start(&mut self, call: Option<Call>, mut future: Calling) {
        if !poll(&mut future) && self.futures.len() < MAX_FUTURES {
            self.futures.push((call, future));
        }
    }

    fn damage(&mut self) {
        let (fs, rng) = (&self.env.fs, &mut self.rng);
        let mut files = fs.contents();
        files.retain(|name, bytes| !name.starts_with("journal") && !bytes.is_empty());
        let Some((name, bytes)) = rng.choice(&files) else {
            return;
        };
        let (at, other) = (rng.usize(..bytes.len()), rng.choice(files.values()));
        let kind = rng.u8(0..6);
        if name.starts_with("removed-tags") {
            // The other copy is what shows that one was lost or cut short.
            if self.is_log_cut || self.log_damage > 0 && kind <= 2 {
                return;
            }
            (self.log_damage, self.is_log_cut) = (self.log_damage + 1, kind <= 2);
        }
        self.is_segment_damaged |= name.ends_with(".seg");
        match kind {
            0 => fs.lose(name),
            1 => fs.damage(name, |bytes| bytes.truncate(at)),
            2 => fs.damage(name, |bytes| bytes.clone_from(other.unwrap())),
            _ => fs.damage(name, |bytes| bytes[at] ^= 1 << rng.u8(0..8)),
        }
    }

    fn start_outage(&mut self) {
        self.is_healthy = false;
        let (fs, mut rng) = (&self.env.fs, self.rng.fork());
        let fault = [
            Fault::Io,
            Fault::Denied,
            Fault::DiskFull,
            Fault::TornWrite,
            Fault::UnconfirmedWrite,
        ][rng.usize(..5)];
        let failing = [
            Op::Write,
            Op::Remove,
            Op::Rename,
            Op::Create,
            Op::Sync,
            Op::Truncate,
        ][rng.usize(..6)];
        match rng.u8(0..7) {
            0 => fs.move_away(),
            1 => fs.block_path(),
            2 => fs.set_capacity(Some(rng.u64(0..10))),
            3 => self.env.break_disk(),
            4 => fs.inject(move |op, _| (op == failing).then_some(fault)),
            _ => fs.inject(move |_, _| (rng.u8(0..8) == 0).then_some(fault)),
        }
    }

    fn end_outage(&mut self) {
        self.is_healthy = true;
        self.env.fs.heal();
        self.env.fs.set_capacity(None);
        self.env.fs.move_back();
    }

    /// After a kill, a power cut or a close.
    fn restart(mut self) -> Self {
        let left = match self.rng.u8(0..3) {
            0 => None,
            1 if is_durable(self.seed) => Some(self.env.fs.after_power_loss(self.rng.u64(..))),
            _ => Some(self.env.fs.after_kill()),
        };
        self.futures.clear();
        let (cache, reference) = (self.caller.cache, &self.caller.reference);
        cache.workers.finish();
        assert_eq!(tokens(&cache), 0);
        let it = cache.stats();
        let counts = [
            it.disk_hits,
            it.disk_errors,
            it.refreshes,
            it.stale_hits,
            it.bulk_removals,
        ];
        self.totals = std::array::from_fn(|at| self.totals[at] + counts[at]);
        drop(cache);
        if left.is_none() && self.is_healthy {
            // Closing on a sound disk finishes every write, dropped or failed.
            let min_versions = reference.borrow().min_versions.clone();
            reference.borrow_mut().acknowledge(min_versions);
        }
        reference.borrow_mut().restart();
        self.env.fs = left.unwrap_or_else(|| self.env.fs.after_kill());
        // A fifth of the seeds never have tags. The others gain and lose them, and change them once.
        self.generation |= usize::from(self.rng.u8(0..8) == 0);
        let has_tags = !self.seed.is_multiple_of(5) && self.rng.u8(0..5) > 0;
        self.tags = has_tags.then_some(TAGS[self.generation]);
        self.caller.cache = open(&self.env, self.seed, self.tags, self.handed_off.clone());
        (self.is_healthy, self.log_damage, self.is_log_cut) = (true, 0, false);
        self.is_segment_damaged = false;
        self
    }

    /// Whatever came before, a sound disk is used again.
    fn assert_recovers(&mut self) {
        self.futures.clear();
        self.caller.cache.workers.finish();
        self.end_outage();
        self.env.clock.advance(PAUSE);
        let cache = &self.caller.cache;
        cache.flush().unwrap();
        cache.put(KEYS[0], "the last").unwrap();
        let found = self.env.after_kill().get(KEYS[0]);
        let may_be_lost = self.log_damage > 1 || self.is_segment_damaged;
        assert!(found.map_or(may_be_lost, |found| found == "the last"));
    }
}

#[test]
fn nothing_wrong_is_served_whatever_happens() {
    let seeds = std::env::var("ELDEST_SEEDS").map_or(SEEDS, |seeds| seeds.parse().unwrap());
    let mut totals = [0; 5];
    for seed in 0..seeds {
        println!("seed {seed}");
        let mut run = (0..STEPS).fold(Run::new(seed), |run, _| run.step());
        run.assert_recovers();
        totals = std::array::from_fn(|at| totals[at] + run.totals[at]);
    }
    let least = [10, 10, 1, 1, 1].map(|each| each * seeds);
    assert!(
        totals
            .iter()
            .zip(least)
            .all(|(&total, least)| total > least),
        "{totals:?}"
    );
}
