//! A recorded history.
//!
//! A call's span begins before it is made and ends after it has returned, and a load's lies inside
//! its loader. So a busy machine can hide a breach of the first three promises, but not invent one.

use std::fmt;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use super::data::{Key, Tag};

/// Since the first that was taken.
pub type Time = Duration;

pub fn now() -> Time {
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    START.elapsed()
}

#[derive(Clone, Copy)]
pub struct Span {
    pub began: Time,
    pub ended: Time,
}

impl Span {
    pub fn since(began: Time) -> Self {
        let ended = now();
        Self { began, ended }
    }

    pub fn len(self) -> Duration {
        self.ended - self.began
    }

    pub fn contains(self, other: Self) -> bool {
        self.began < other.began && other.ended < self.ended
    }

    pub fn overlaps(self, other: Self) -> bool {
        self.began <= other.ended && other.began <= self.ended
    }
}

impl fmt::Debug for Span {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [began, ended] = [self.began, self.ended].map(|time| time.as_secs_f64());
        write!(f, "{began:.4}..{ended:.4} s")
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum OriginKind {
    Load,
    Put,
    /// It has no known end: it may reach Redis after a later write.
    UnconfirmedPut,
}

/// Where a value came from.
#[derive(Debug)]
pub struct Origin {
    pub kind: OriginKind,
    pub member: usize,
    pub span: Span,
    pub key: Key,
    pub tags: Vec<Tag>,
    /// When another member first returned it, by which time Redis had it.
    pub stored_by: Option<Time>,
}

#[derive(Debug)]
pub struct Read {
    #[expect(dead_code, reason = "it is for the report")]
    pub call: &'static str,
    pub member: usize,
    pub span: Span,
    pub key: Key,
    pub value: Option<usize>,
    /// If the call tells.
    pub is_stale: Option<bool>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Target {
    Key(Key),
    Tag(Tag),
    Everything,
}

/// A removal, or a put as the removal of the value before it.
#[derive(Debug)]
pub struct Write {
    /// `None` is another program, which sent `DEL`.
    pub member: Option<usize>,
    pub span: Span,
    pub target: Target,
    /// It returned `Ok`, rather than fail or be dropped.
    pub is_confirmed: bool,
}

#[derive(Default)]
pub struct History {
    pub origins: Vec<Origin>,
    pub writes: Vec<Write>,
    /// Those of this round.
    pub reads: Vec<Read>,
    /// When Redis may have confirmed writes that it then lost.
    pub losses: Vec<Span>,
    /// When two nodes may each have acted as the primary of one slot.
    pub handovers: Vec<Span>,
    /// When a member's traffic was swallowed.
    pub silences: Vec<(usize, Span)>,
    /// When every member had reconnected and owed no removal.
    pub recoveries: Vec<Time>,
    /// When no member met a fault or a long delay, and nothing was written.
    pub calms: Vec<Span>,
    /// Breaches that were plain when they happened.
    pub breaches: Vec<String>,
}
