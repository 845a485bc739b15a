//! The members of the fleet, and what they do in a round.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use eldest_redis::{FleetCache, FleetStats};
use fastrand::Rng;
use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::calls::{Answer, Loader, Member};
use super::check::{Coverage, check_round};
use super::data::{self, FIRST_STAGED, Key, REFRESH_AFTER, Value};
use super::record::{History, Span, Target, Time, Write, now};
use super::{LEASE, MAX_STALENESS, MAX_WAIT};
use crate::support::server::Server;
use crate::support::{LONG_TIME, SLACK, eventually, ms, record};

/// The members below this one refresh in their callers.
const WITH_REFRESHER: usize = 2;
const WITHOUT_TRACKING: usize = 3;
/// It only reads, and has room for no value, so it shows what Redis holds.
pub const OBSERVER: usize = 4;
pub const MEMBERS: usize = 5;

const CALLERS: usize = 2;

/// A fault writes a third of the cold keys at each of these.
#[derive(Clone, Copy)]
pub enum Moment {
    Before,
    During,
    After,
}

impl Moment {
    pub fn keys(self) -> impl Iterator<Item = Key> {
        data::COLD.filter(move |key| key % 3 == self as usize)
    }
}

pub struct Fleet {
    members: Vec<Member>,
    pub history: Arc<Mutex<History>>,
    coverage: Mutex<Coverage>,
    /// In this round it reads only what its memory holds, so none of its calls notices a fault.
    quiet: AtomicUsize,
    next_staged: AtomicUsize,
}

impl Fleet {
    pub async fn connect(url: impl Fn(usize) -> String, random: &mut Rng) -> Result<Self, String> {
        let history = Arc::<Mutex<History>>::default();
        let connect = |member| {
            let history = Arc::clone(&history);
            let loader = Loader { member, history };
            let cache = connect(url(member), &loader, random.fork());
            Member { cache, loader }
        };
        let fleet = Self {
            members: (0..MEMBERS).map(connect).collect(),
            history,
            coverage: Mutex::default(),
            quiet: AtomicUsize::new(0),
            next_staged: AtomicUsize::new(FIRST_STAGED),
        };
        fleet.recover().await?;
        fleet.read_everything(random).await;
        Ok(fleet)
    }

    fn stats(&self) -> impl Iterator<Item = FleetStats> {
        self.members.iter().map(|member| member.cache.stats())
    }

    fn is_whole(&self) -> bool {
        (self.stats())
            .all(|it| it.is_reachable && it.pending_removals == 0 && !it.is_evict_all_pending)
    }

    pub fn quiet_member(&self) -> usize {
        self.quiet.load(Relaxed)
    }

    pub fn writer(&self, random: &mut Rng) -> &Member {
        let others = (0..OBSERVER).filter(|&member| member != self.quiet_member());
        &self.members[random.choice(Vec::from_iter(others)).unwrap()]
    }

    pub fn member(&self, member: usize) -> &Member {
        &self.members[member]
    }

    /// Puts or removes each of the moment's keys, or removes its tag.
    pub async fn write_cold_keys(&self, moment: Moment, random: &mut Rng) {
        let write = |key| {
            let (writer, mut random) = (self.writer(random), random.fork());
            async move {
                match random.u8(..4) {
                    0 => writer.put_within(key, LONG_TIME, &mut random).await,
                    1.. if data::has_tags(key) => writer.remove(Target::Tag(key)).await,
                    _ => writer.remove(Target::Key(key)).await,
                }
            }
        };
        join_all(moment.keys().map(write)).await;
    }

    /// As another program would. Nobody repeats it, so the server must be one that will not lose it.
    pub async fn delete(&self, server: &Server, key: Key) {
        let (began, name) = (now(), record(&key.to_string()));
        // On a busy machine a cluster may be down for a moment.
        let is_done = async || server.try_run::<()>(&["DEL", &name]).await.is_ok();
        eventually("the key is deleted", is_done).await;
        let write = Write {
            member: None,
            span: Span::since(began),
            target: Target::Key(key),
            is_confirmed: true,
        };
        self.history.lock().writes.push(write);
    }

    pub fn note_loss_since(&self, began: Time) {
        self.history.lock().losses.push(Span::since(began));
    }

    pub async fn round(
        &self,
        strike: impl Future<Output = ()>,
        random: &mut Rng,
    ) -> Result<(), String> {
        self.quiet.store(random.usize(..=WITH_REFRESHER), Relaxed);
        let stop = CancellationToken::new();
        let callers = Vec::from_iter((0..MEMBERS * CALLERS).map(|caller| {
            let member = self.members[caller % MEMBERS].clone();
            let is_quiet = caller % MEMBERS == self.quiet_member();
            tokio::spawn(call_until(stop.clone(), member, is_quiet, random.fork()))
        }));
        strike.await;
        // After this, a member that says that Redis is reachable has heard from it since it healed.
        sleep(MAX_STALENESS).await;
        stop.cancel();
        for caller in callers {
            caller.await.map_err(|error| error.to_string())?;
        }
        self.recover().await?;

        let outdated = sleep(MAX_STALENESS);
        self.stage_stampedes(random).await;
        self.stage_races(random).await;
        self.stage_dropped_removals(random).await;
        outdated.await;
        self.read_everything(random).await;
        check_round(&mut self.history.lock(), &mut self.coverage.lock())
    }

    /// Reconnection pauses for at most `max_staleness`, and the attempt before it may take as long.
    /// Time counts only while the machine keeps up, and the round's own limit ends the rest.
    async fn recover(&self) -> Result<(), String> {
        let (mut waited, pause) = (Duration::ZERO, ms(50));
        while !self.is_whole() {
            if waited > 2 * MAX_STALENESS + SLACK {
                let stats = Vec::from_iter(self.stats().map(|stats| format!("{stats:?}")));
                return Err(format!("the fleet did not recover:\n{}", stats.join("\n")));
            }
            let began = now();
            tokio::spawn(sleep(pause)).await.unwrap();
            waited += pause * u32::from(now() - began < pause + pause / 5);
        }
        self.history.lock().recoveries.push(now());
        Ok(())
    }

    /// Shows any value that should have gone, and leaves the cold keys in every memory.
    async fn read_everything(&self, random: &mut Rng) {
        let keys = Vec::from_iter(data::ALL);
        join_all(self.members.iter().map(|member| member.get_all(&keys))).await;
        for member in &self.members[..OBSERVER] {
            (member.get_all_with(&keys, Answer::Value, random)).await;
        }
    }

    /// All members want one key at once: absent, then stale with its origin down, then just stale.
    async fn stage_stampedes(&self, random: &mut Rng) {
        let key = self.next_staged.fetch_add(1, Relaxed);
        for answer in [Answer::Value, Answer::Failure, Answer::Value] {
            let faults = || Vec::from_iter(self.stats().map(|it| (it.errors, it.connections)));
            let (before, was_whole, began) = (faults(), self.is_whole(), now());
            let was_stored = self.members[OBSERVER].get(key).await.is_some();
            let look_up = |caller: usize| {
                let (member, mut random) = (&self.members[caller % OBSERVER], random.fork());
                let stall = async { sleep(ms(20)).await };
                async move { member.look_up((key, 0), answer, stall, &mut random).await }
            };
            let answered = join_all((0..OBSERVER * CALLERS).map(look_up)).await;
            let (is_whole, span) = (self.is_whole(), Span::since(began));
            if was_whole && is_whole && faults() == before && span.len() < LEASE / 2 {
                let mut history = self.history.lock();
                history.calms.push(span);
                if was_stored && answered.contains(&false) {
                    let breach = format!("the old value of key {key} was not served in {span:?}");
                    history.breaches.push(breach);
                }
            }
            sleep(REFRESH_AFTER).await;
        }
    }

    /// Removals by key and by tag overtake a load and a refresh, and then everyone reads. On a busy
    /// machine chance alone may make too few calls for that.
    async fn stage_races(&self, random: &mut Rng) {
        let race = |(target, is_refresh): (fn(Key) -> Target, bool)| {
            let (key, mut random) = (self.next_staged.fetch_add(1, Relaxed), random.fork());
            async move {
                let loader = &self.members[random.usize(..WITH_REFRESHER)];
                let remover = &self.members[random.usize(..OBSERVER)];
                if is_refresh {
                    loader.get_with(key, async {}, &mut random).await;
                    sleep(REFRESH_AFTER + ms(20)).await;
                }
                let removal = Box::pin(remover.remove(target(key)));
                loader.get_with(key, removal, &mut random).await;
                join_all(self.members.iter().map(|member| member.get(key))).await;
            }
        };
        let targets: [fn(Key) -> Target; 2] = [Target::Key, Target::Tag];
        let races = targets.into_iter().flat_map(|it| [(it, false), (it, true)]);
        join_all(races.map(race)).await;
    }

    /// A member drops a removal as soon as it has begun, and reads before that can be repeated.
    async fn stage_dropped_removals(&self, random: &mut Rng) {
        for target in [Target::Key, Target::Tag] {
            let (key, member) = (self.next_staged.fetch_add(1, Relaxed), self.writer(random));
            member.get_with(key, async {}, random).await;
            member.remove_within(target(key), Duration::ZERO).await;
            member.get(key).await;
        }
    }

    /// Says what the run covered, and fails if that is too little.
    pub async fn conclude(&self, random: &mut Rng) -> Result<String, String> {
        // A busy machine may have been too slow for each scene so far.
        let limit = now() + Duration::from_secs(60);
        while self.coverage.lock().values().any(|&count| count == 0) && now() < limit {
            self.round(async {}, random).await?;
        }
        let mut coverage = self.coverage.lock().clone();
        let total = |count: fn(FleetStats) -> u64| self.stats().map(count).sum::<u64>() as usize;
        coverage.insert("memory hits", total(|stats| stats.memory_hits));
        coverage.insert("refreshes", total(|stats| stats.refreshes));
        match coverage.iter().find(|&(_, &count)| count == 0) {
            Some((what, _)) => Err(format!("there were no {what}: {coverage:?}")),
            None => Ok(format!("{coverage:?}")),
        }
    }
}

fn connect(url: String, loader: &Loader, random: Rng) -> FleetCache<Value> {
    let builder = FleetCache::builder(url, "test", 1000)
        .time_to_live(LONG_TIME)
        .time_to_live_of(|key, _| Some(data::time_to_live(key.parse().unwrap())))
        .refresh_after_of(|key, _| data::refresh_after(key.parse().unwrap()))
        .refresh_retry_after(REFRESH_AFTER / 2)
        .tags_of(|_, value: &Value| Vec::from_iter(value.tags.iter().map(usize::to_string)))
        .max_value_len(data::MAX_VALUE_LEN)
        .max_staleness(MAX_STALENESS)
        .lease(LEASE)
        .max_wait(MAX_WAIT);
    let (loader, random) = (loader.clone(), Mutex::new(random));
    let builder = match loader.member {
        WITH_REFRESHER => builder.refresher(move |refresh| {
            tokio::spawn(loader.clone().refresh(refresh, random.lock().fork()));
        }),
        WITHOUT_TRACKING => builder.without_tracking(),
        OBSERVER => builder.size_of(|_, _| 1001),
        _ => builder,
    };
    builder.connect_lazy().unwrap()
}

async fn call_until(stop: CancellationToken, member: Member, is_quiet: bool, mut random: Rng) {
    while !stop.is_cancelled() {
        if is_quiet {
            member.get(random.usize(data::COLD)).await;
        } else if member.loader.member == OBSERVER {
            let keys = [data::HOT, data::WARM, data::COLD].map(|keys| random.usize(keys));
            member.get_all(&keys).await;
        } else {
            member.call_at_random(&mut random).await;
        }
        sleep(ms(random.u64(..15))).await;
    }
}
