//! Workloads: which keys are asked for, and of which type.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use rand::rngs::SmallRng;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use rand_distr::Zipf;
use rayon::prelude::*;

use crate::contender::{Config, Contender};
use crate::crew::{BATCH, Feed};
use crate::entries::Strings;
use crate::options::one_of;
use crate::subject::Subject;

/// The usual capacity. A power of two, so that peers which round up hold no more than the rest.
pub const USUAL_CAPACITY: usize = 131_072;

/// A stream is this many times the capacity, so that no cache remembers its start at its end.
const STREAM_CAPACITIES: usize = 32;

/// Which keys are asked for.
#[derive(Clone, Debug, PartialEq)]
pub enum Pattern {
    /// Zipf 0.99 over half the capacity.
    Hits,
    /// Zipf 0.99 over ten times the capacity.
    Mixed,
    /// Uniform over ten times the capacity.
    Churn,
    /// Zipf 0.99 over 1.6 times the capacity, of which about 95% hits.
    Server,
    /// One key, in a half-full cache.
    HotKey,
    /// The keys of a real trace, over and over.
    Trace(Arc<[u32]>),
}

/// The types of the entries.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Keys {
    /// `u64 → u64`, counted.
    Numbers,
    /// `String` keys and `Arc<[u8]>` values, bounded by bytes.
    Strings,
}

/// What is stored, and how it is asked for.
#[derive(Clone, Debug, PartialEq)]
pub struct Workload(pub Keys, pub Pattern);

impl Pattern {
    /// The three patterns that the targets are set for.
    pub const MAIN: [Self; 3] = [Self::Hits, Self::Mixed, Self::Churn];

    fn key_count(&self, capacity: usize) -> usize {
        match self {
            Self::Hits | Self::HotKey => capacity.div_ceil(2),
            Self::Mixed | Self::Churn => 10 * capacity,
            Self::Server => 8 * capacity / 5,
            Self::Trace(ids) => ids.iter().max().map_or(0, |&id| id as usize + 1),
        }
    }

    /// Generates at least `length` requests, the same on every call, in whole batches.
    pub fn stream(&self, capacity: usize, length: usize) -> Arc<[u32]> {
        let keys = self.key_count(capacity) as u32;
        let zipf = Zipf::new(f64::from(keys), 0.99).expect("there is at least one key");
        let generate = |draw: &(dyn Fn(&mut SmallRng) -> u32 + Sync)| {
            let mut ids = vec![0; length.next_multiple_of(BATCH)];
            ids.par_chunks_mut(BATCH)
                .enumerate()
                .for_each(|(seed, batch)| {
                    let mut rng = SmallRng::seed_from_u64(seed as u64);
                    batch.fill_with(|| draw(&mut rng));
                });
            ids.into()
        };
        match self {
            Self::Hits | Self::Mixed | Self::Server => {
                generate(&|rng| (rng.sample(zipf) as u32).min(keys) - 1)
            }
            Self::Churn => generate(&|rng| rng.random_range(0..keys)),
            Self::HotKey => generate(&|_| 0),
            Self::Trace(ids) => Arc::clone(ids),
        }
    }

    /// How many requests bring an empty cache to its steady state.
    fn warm_up_requests(&self, capacity: usize) -> usize {
        match self {
            Self::Hits | Self::HotKey => capacity,
            // Four capacities of these fill the cache. A table that also remembers evicted keys
            // still grows at six, and that pause must not be timed.
            Self::Mixed => 10 * capacity,
            // Likewise for a table that grows once its tombstones have piled up.
            Self::Churn => 6 * capacity,
            // So few of these miss that it takes a dozen capacities to fill the cache.
            Self::Server => 20 * capacity,
            Self::Trace(ids) => ids.len().min(20 * capacity),
        }
    }
}

impl Workload {
    /// Whether `contender` can hold this workload's entries.
    pub fn suits(&self, contender: Contender) -> bool {
        self.0 == Keys::Numbers || contender.kind.can_weigh()
    }

    /// Generates every key that caches of this capacity will be asked for.
    pub fn prepare(&self, capacity: usize) -> Prepared {
        let Self(keys, pattern) = self;
        // A short stream would also be one that the branch predictor learns.
        let length = (STREAM_CAPACITIES * capacity).max((256 * capacity).min(1 << 20));
        Prepared {
            workload: self.clone(),
            capacity,
            stream: pattern.stream(capacity, length),
            strings: (*keys == Keys::Strings).then(|| Strings::new(pattern.key_count(capacity))),
        }
    }
}

/// A workload with its keys generated, shared by all contenders.
#[derive(Debug)]
pub struct Prepared {
    workload: Workload,
    capacity: usize,
    stream: Arc<[u32]>,
    strings: Option<Strings>,
}

impl Prepared {
    /// Builds the contender's cache and brings it to its steady state, on the calling thread.
    pub fn warm(&self, contender: Contender) -> Feed {
        let pattern = &self.workload.1;
        let subject = self.build(contender);
        if matches!(pattern, Pattern::Hits | Pattern::HotKey) {
            // Shuffled, or the hottest entries would be neighbours in memory.
            let mut every_key: Vec<_> = (0..pattern.key_count(self.capacity) as u32).collect();
            every_key.shuffle(&mut SmallRng::seed_from_u64(0));
            subject.serve(&every_key);
        }
        let feed = Feed::new(subject, Arc::clone(&self.stream));
        for _ in 0..pattern.warm_up_requests(self.capacity).div_ceil(BATCH) {
            feed.subject().serve(feed.next_batch());
        }
        feed.subject().cache().settle();
        feed
    }

    /// Warms each contender's cache, several at a time.
    pub fn warm_all(&self, contenders: &[Contender]) -> Vec<Feed> {
        let contenders = contenders.par_iter().with_max_len(1);
        contenders.map(|&contender| self.warm(contender)).collect()
    }

    fn build(&self, contender: Contender) -> Box<dyn Subject> {
        let mut config = Config::new(self.capacity);
        if let Some(strings) = &self.strings {
            config.max_size = Some(self.capacity as u64 * Strings::MEAN_SIZE);
            return contender.build_weighing(&config, strings.clone());
        }
        contender.build(&config)
    }
}

impl fmt::Display for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Hits => "hits",
            Self::Mixed => "mixed",
            Self::Churn => "churn",
            Self::Server => "server",
            Self::HotKey => "hot-key",
            Self::Trace(_) => "trace",
        })
    }
}

impl fmt::Display for Keys {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Numbers => "u64",
            Self::Strings => "string",
        })
    }
}

impl fmt::Display for Workload {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            Keys::Numbers => write!(f, "{}", self.1),
            Keys::Strings => write!(f, "strings-{}", self.1),
        }
    }
}

impl FromStr for Pattern {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        one_of(
            text,
            &[
                Self::Hits,
                Self::Mixed,
                Self::Churn,
                Self::Server,
                Self::HotKey,
            ],
        )
    }
}

impl FromStr for Keys {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        one_of(&text.to_lowercase(), &[Self::Numbers, Self::Strings])
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::contender::Kind;
    use crate::crew::{Crew, Limit};

    #[test]
    fn an_lru_hits_as_often_as_each_pattern_says_even_when_the_stream_wraps() {
        for (name, expected) in [
            ("hits", 1.0..=1.0),
            ("hot-key", 1.0..=1.0),
            ("mixed", 0.60..=0.72),
            ("churn", 0.09..=0.11),
        ] {
            let workload = Workload(Keys::Numbers, name.parse().unwrap());
            let feed = workload.prepare(500).warm(Kind::MutexLru.plain());
            let ratio = Crew::new(4).run(&feed, Limit::Batches(40)).hit_ratio();
            assert!(expected.contains(&ratio), "{name}: {ratio}");
        }
    }
}
