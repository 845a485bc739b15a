//! How the store asks an order for a victim. It locks one shard after another, as they direct it.

use std::ops::ControlFlow;

use crate::coordinator::{Coordinator, Slack, When};
use crate::shard::Slot;
use crate::time::Nanos;

/// What an order may know beyond its own shard.
#[derive(Clone, Copy)]
pub(crate) struct Context<'a> {
    pub(crate) coordinator: &'a Coordinator,
    /// The shard's number.
    pub(crate) number: usize,
    pub(crate) slack: Slack,
}

/// A request for one victim.
#[derive(Clone, Copy)]
pub(crate) struct Eviction {
    /// `None` asks only which entry would go, and changes nothing.
    pub(crate) when: Option<When>,
    pub(crate) slack: Slack,
    pub(crate) writer: Option<Writer>,
    pub(crate) now: Nanos,
}

/// The write that needs the room.
#[derive(Clone, Copy)]
pub(crate) struct Writer {
    pub(crate) shard: usize,
    /// Where it stored its entry. Once the shard is unlocked this may come to hold another.
    pub(crate) slot: Option<Slot>,
    /// False if that shard has just been asked for a victim, and had none.
    pub(crate) may_have_victim: bool,
    /// Whether pins leave no room for the entry, unless some of them have expired.
    pub(crate) is_crowded: bool,
}

impl Eviction {
    pub(crate) fn exact(when: When, now: Nanos) -> Self {
        Self {
            when: Some(when),
            ..Self::preview(now)
        }
    }

    pub(crate) fn preview(now: Nanos) -> Self {
        Self {
            when: None,
            slack: Slack::NONE,
            writer: None,
            now,
        }
    }
}

/// How far a search has come.
#[derive(Default)]
pub(crate) struct Trail {
    /// How many shards it has visited.
    pub(crate) step: usize,
    /// How many of its first steps only compare the shards' offers.
    pub(super) tour: usize,
    /// The badness of the worst of those, and its shard.
    pub(super) worst: Option<(u64, usize)>,
}

/// The search ends, with a victim that is no longer counted or with none, or goes to another shard.
pub(crate) type Search = ControlFlow<Option<Slot>, usize>;
