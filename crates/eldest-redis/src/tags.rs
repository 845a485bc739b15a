//! Removing by tag, with no scan, no script over two keys and no comparison of clocks.
//!
//! A tag is a key in Redis that holds a random token, and a record holds its tags' tokens. If one is
//! different or missing, the record is a miss. So a removal deletes the tag's key, and an eviction
//! of that key costs only misses. Redis tracks it like a record, which is how memory hears.
//!
//! A load learns its tags too late to take their tokens before it begins: see [`log`].

mod log;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use eldest::LruCache;
use eldest::tier::Load;

pub(crate) use log::{Positions, log_removal};

use crate::clock::{self, NEVER, Nanos};
use crate::lease::new_token;
use crate::link::{Command, Link, Name, NoReply, Reply, Script, Trust, TrustTable};
use crate::record::{self, Key};

static OPEN: Script = Script::new(include_str!("tags/open.lua"));

/// A Redis hit takes a second round trip if it has a tag that is not among the latest so many.
const CACHED_TOKENS: u64 = 16_384;

/// The tokens of one value's tags, each after a space.
#[derive(Clone, Default)]
pub(crate) struct Tokens(String);

impl Tokens {
    pub(crate) fn as_str(&self) -> &str {
        &self.0
    }

    fn contains(&self, token: &str) -> bool {
        self.0.split(' ').skip(1).any(|held| held == token)
    }
}

impl<'a> FromIterator<&'a str> for Tokens {
    fn from_iter<I: IntoIterator<Item = &'a str>>(tokens: I) -> Self {
        Self(tokens.into_iter().flat_map(|token| [" ", token]).collect())
    }
}

/// Whether any of a value's tags has been removed.
pub(crate) enum Verdict<T> {
    Current(T),
    /// Or there is reason to doubt.
    Removed,
    /// Redis did not say.
    Unknown,
}

/// For how long a value's tags are known to be current, unless a removal is reported.
pub(crate) struct Validity {
    pub(crate) until: Nanos,
    pub(crate) trusts: Vec<Trust>,
}

/// What was read of a tag or a log.
#[derive(Clone)]
struct Cached<T> {
    value: T,
    until: Nanos,
    trust: Trust,
}

/// What this process knows of the namespace's tags.
pub(crate) struct Tags {
    tokens: LruCache<Key, Cached<Arc<str>>>,
    positions: LruCache<u8, Cached<log::Position>>,
    trust: Arc<TrustTable>,
    token_field: Arc<[String]>,
}

impl Tags {
    pub(crate) fn new(trust: Arc<TrustTable>) -> Self {
        Self {
            tokens: LruCache::new(CACHED_TOKENS),
            positions: LruCache::new(u8::MAX.into()),
            trust,
            token_field: ["token".to_owned()].into(),
        }
    }

    pub(crate) fn invalidate(&self, name: Name<&str>) {
        match name {
            Name::Key(_) => {}
            Name::Tag(tag) => drop(self.tokens.remove(tag)),
            Name::TagLog(log) => drop(self.positions.remove(&log)),
        }
    }

    pub(crate) fn invalidate_all(&self) {
        self.tokens.evict_all();
        self.positions.evict_all();
    }

    fn is_valid<T>(&self, cached: &Cached<T>) -> bool {
        clock::is_before(cached.until.min(self.trust.valid_until(cached.trust)))
    }

    /// Judges values by their tags and the tokens that they were stored with. A later removal of a
    /// tag that it finds current is reported.
    pub(crate) async fn verify(
        &self,
        link: &Link,
        values: &[(&[String], &Tokens)],
    ) -> Vec<Verdict<Validity>> {
        let (mut known, mut unread) = (HashMap::new(), HashSet::new());
        for &(tags, tokens) in values.iter().filter(|(_, tokens)| !tokens.0.is_empty()) {
            for tag in tags.iter().map(String::as_str) {
                // One that differs may be the older of the two, with its report on the way.
                match self.tokens.get_if_present(tag) {
                    Some(cached) if self.is_valid(&cached) && tokens.contains(&cached.value) => {
                        known.insert(tag, Verdict::Current(cached));
                    }
                    _ => _ = unread.insert(tag),
                }
            }
        }
        if !unread.is_empty() {
            let unread = Vec::from_iter(unread);
            let tokens = self.read_tokens(link, &unread).await;
            known.extend(unread.into_iter().zip(tokens));
        }
        let judge = |&(tags, tokens): &(&[String], &Tokens)| {
            let (mut until, mut trusts) = (NEVER, Vec::new());
            for tag in tags {
                match known.get(tag.as_str()) {
                    Some(Verdict::Current(cached)) if tokens.contains(&cached.value) => {
                        until = until.min(cached.until);
                        if !trusts.contains(&cached.trust) {
                            trusts.push(cached.trust);
                        }
                    }
                    Some(Verdict::Unknown) => return Verdict::Unknown,
                    _ => return Verdict::Removed,
                }
            }
            Verdict::Current(Validity { until, trusts })
        };
        values.iter().map(judge).collect()
    }

    async fn read_tokens(&self, link: &Link, tags: &[&str]) -> Vec<Verdict<Cached<Arc<str>>>> {
        let watch = |&tag: &&str| Load::watch(&self.tokens, tag.into());
        let watches = Vec::from_iter(tags.iter().map(watch));
        let read =
            |watch: &Load<Key, _>| Command::read(Name::Tag(watch.key().clone()), &self.token_field);
        let replies = link.query(watches.iter().map(read).collect()).await;
        let keep = |(watch, reply): (Load<_, _>, Result<Reply, _>)| {
            let Ok(reply) = reply else {
                return Verdict::Unknown;
            };
            let until = if reply.is_tracked {
                NEVER
            } else {
                reply.good_until
            };
            let Some(value) = token_in(reply.value) else {
                return Verdict::Removed;
            };
            let trust = reply.trust;
            let cached = Cached {
                value,
                until,
                trust,
            };
            watch.commit_if(cached.clone(), |_| true);
            Verdict::Current(cached)
        };
        watches.into_iter().zip(replies).map(keep).collect()
    }
}

/// The tokens for values that are about to be stored for so long. Tags that have none are given one.
pub(crate) async fn take_tokens(
    link: &Link,
    values: &[(&[String], Duration)],
) -> Vec<Result<Tokens, NoReply>> {
    let mut lives = HashMap::<&str, Duration>::new();
    for &(tags, ttl) in values {
        for tag in tags {
            let life = lives.entry(tag).or_default();
            *life = ttl.max(*life);
        }
    }
    let mut tokens = HashMap::new();
    if !lives.is_empty() {
        let commands = (lives.iter()).map(|(&tag, &life)| open(Name::Tag(tag.into()), life));
        let replies = link.query(commands.collect()).await;
        let replies = replies
            .into_iter()
            .map(|reply| token_in(reply?.value).ok_or(NoReply::Refused));
        tokens.extend(lives.into_keys().zip(replies));
    }
    let token_of = |tag: &String| tokens[tag.as_str()].as_deref().map_err(|&cause| cause);
    Vec::from_iter((values.iter()).map(|(tags, _)| tags.iter().map(token_of).collect()))
}

fn open(name: Name, life: Duration) -> Command {
    Command::run(&OPEN, name, (new_token(), record::millis(life)))
}

fn token_in(reply: redis::Value) -> Option<Arc<str>> {
    let [token] = record::fields(reply).ok()?;
    Some(String::from_utf8_lossy(&token?).into())
}
