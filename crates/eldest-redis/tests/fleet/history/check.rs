//! A recorded history, and the promises as statements about it.
//!
//! The parent takes every time: before it asks for a call and after it hears the result, and inside
//! a load. So a busy machine can hide a breach of the first two promises, but cannot invent one.

use std::time::Instant;

use serde::{Deserialize, Serialize};

use super::{MAX_STALENESS, MAX_WAIT};
use crate::support::SLACK;

#[derive(Debug)]
pub struct Call {
    process: usize,
    began: Instant,
    ended: Instant,
}

impl Call {
    pub fn since(began: Instant, process: usize) -> Self {
        let ended = Instant::now();
        Self {
            process,
            began,
            ended,
        }
    }

    fn spans(&self, other: &Self) -> bool {
        self.began < other.began && other.ended < self.ended
    }
}

/// Every value says where it came from.
#[derive(Debug, Serialize, Deserialize)]
pub enum Origin {
    Load(usize),
    Put { key: usize, version: usize },
}

#[derive(Debug)]
pub struct Read {
    pub call: Call,
    pub key: usize,
    pub origin: Origin,
}

#[derive(Debug)]
pub struct Load {
    pub call: Call,
    pub key: usize,
    pub version: usize,
}

#[derive(Debug)]
pub struct Write {
    pub call: Call,
    pub key: usize,
    pub version: usize,
    pub is_confirmed: bool,
}

#[derive(Default)]
pub struct History {
    pub reads: Vec<Read>,
    pub loads: Vec<Load>,
    pub writes: Vec<Write>,
    /// When a process's traffic was swallowed.
    pub silences: Vec<Call>,
}

impl History {
    pub fn check(&self, seed: u64) {
        let in_reads = |find: fn(&Self, &Read) -> Option<String>| {
            Vec::from_iter(self.reads.iter().filter_map(|read| find(self, read)))
        };
        let bad_writes = self.writes.iter().filter_map(|write| self.bad_write(write));
        let breaches = [
            ("promise 1", in_reads(Self::stale_read)),
            ("promise 2", in_reads(Self::overtaken_load)),
            ("promise 4, lookups", in_reads(Self::slow_read)),
            ("promise 4, writes", bad_writes.collect()),
        ];
        let mut report = String::new();
        for (promise, all) in breaches.iter().filter(|(_, all)| !all.is_empty()) {
            report += &format!("\n{promise}: {} breaches, such as {}", all.len(), all[0]);
        }
        assert!(
            report.is_empty(),
            "seed {seed}, {} reads:{report}",
            self.reads.len()
        );

        assert!(
            self.loads.iter().any(|load| self.overtaker(load).is_some()),
            "no load raced a write"
        );
        assert!(
            self.reads
                .iter()
                .any(|read| self.load_elsewhere(read).is_some()),
            "no load was shared"
        );
        assert!(
            self.writes.iter().any(|write| !write.is_confirmed),
            "no write met a fault"
        );
    }

    fn confirmed_writes(&self, key: usize) -> impl Iterator<Item = &Write> {
        (self.writes.iter()).filter(move |write| write.key == key && write.is_confirmed)
    }

    fn stale_read(&self, read: &Read) -> Option<String> {
        let (key, version) = match read.origin {
            Origin::Load(index) => (self.loads[index].key, self.loads[index].version),
            Origin::Put { key, version } => (key, version),
        };
        assert_eq!(key, read.key, "another key's value");
        // A put that returned an error has no known end: it may reach Redis after a later write.
        let is_confirmed = self
            .confirmed_writes(key)
            .any(|write| write.version == version);
        if matches!(read.origin, Origin::Put { .. }) && !is_confirmed {
            return None;
        }
        let write = self.confirmed_writes(key).find(|write| {
            let grace = MAX_STALENESS * u32::from(write.call.process != read.call.process);
            write.version > version && write.call.ended + grace < read.call.began
        })?;
        let delay = read.call.began - write.call.ended;
        Some(format!(
            "version {version} of key {key}, read {delay:?} after version {}",
            write.version
        ))
    }

    fn overtaker(&self, load: &Load) -> Option<&Write> {
        self.confirmed_writes(load.key)
            .find(|write| load.call.spans(&write.call))
    }

    /// The load whose value this read got from another process, which must have stored it.
    fn load_elsewhere(&self, read: &Read) -> Option<&Load> {
        let Origin::Load(index) = read.origin else {
            return None;
        };
        Some(&self.loads[index]).filter(|load| load.call.process != read.call.process)
    }

    fn overtaken_load(&self, read: &Read) -> Option<String> {
        let load = self.load_elsewhere(read)?;
        let (old, new) = (load.version, self.overtaker(load)?.version);
        Some(format!(
            "version {old} of key {}, stored after version {new}",
            load.key
        ))
    }

    fn slow_read(&self, read: &Read) -> Option<String> {
        let took = read.call.ended - read.call.began;
        (took > MAX_WAIT + MAX_STALENESS + SLACK).then(|| format!("a lookup of {took:?}"))
    }

    fn bad_write(&self, write: &Write) -> Option<String> {
        let is_silenced =
            |silence: &Call| silence.process == write.call.process && silence.spans(&write.call);
        let is_false = write.is_confirmed && self.silences.iter().any(is_silenced);
        let is_slow = write.call.ended - write.call.began > MAX_STALENESS + SLACK;
        (is_false || is_slow).then(|| format!("{write:?}"))
    }
}
