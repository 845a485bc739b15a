//! Taking turns with a key's disk entry. Only threads that may block take them.
//!
//! A turn belongs to a key's hash, so two keys may, very rarely, wait for each other.

use std::sync::Arc;

use parking_lot::MutexGuard;

use super::{Change, KeyToken, PendingWrites, Shard, State};

#[derive(Default)]
pub(super) struct Turns {
    /// No longer than the number of threads.
    taken: Vec<Turn>,
    /// Nobody may begin to write.
    is_clearing: bool,
    waiting: usize,
}

#[derive(Clone, Copy, PartialEq)]
enum Turn {
    /// Held by a `get` over its read, so that the gets behind it find the value in memory.
    Read(u64),
    /// Held over every change of the entry, from before the holder learns what the change is.
    Write(u64),
}

impl Turns {
    fn is_free(&self, turn: Turn) -> bool {
        !(self.taken.contains(&turn) || self.is_clearing && matches!(turn, Turn::Write(_)))
    }

    fn has_writers(&self) -> bool {
        self.taken.iter().any(|it| matches!(it, Turn::Write(_)))
    }

    #[cfg(test)]
    pub(super) fn count(&self) -> usize {
        self.taken.len() + self.waiting
    }
}

impl Shard {
    fn wait_for(&self, turn: Turn) -> MutexGuard<'_, State> {
        let mut state = self.state.lock();
        self.wait_until(&mut state, |turns| turns.is_free(turn));
        state
    }

    fn wait_until(&self, state: &mut MutexGuard<'_, State>, is_over: impl Fn(&Turns) -> bool) {
        while !is_over(&state.turns) {
            state.turns.waiting += 1;
            self.turn_ended.wait(state);
            state.turns.waiting -= 1;
        }
    }

    fn begin(&self, state: &mut State, turn: Turn) -> TurnGuard<'_> {
        state.turns.taken.push(turn);
        TurnGuard { shard: self, turn }
    }

    fn end(&self, mut state: MutexGuard<'_, State>, turn: Turn) {
        state.turns.taken.retain(|&taken| taken != turn);
        if state.turns.waiting > 0 {
            self.turn_ended.notify_all();
        }
    }
}

pub(in crate::tiered) struct TurnGuard<'a> {
    shard: &'a Shard,
    turn: Turn,
}

impl Drop for TurnGuard<'_> {
    fn drop(&mut self) {
        self.shard.end(self.shard.state.lock(), self.turn);
    }
}

/// What became of a key's old disk entry.
pub(in crate::tiered) enum Applied {
    /// It is gone, whether or not a new one took its place.
    Replaced,
    /// It may survive.
    Failed,
    /// A loaded value was left out, and there was no old entry.
    Skipped,
}

/// A turn to write, with what to write.
pub(in crate::tiered) struct Writing<'a> {
    turn: TurnGuard<'a>,
    token: &'a KeyToken,
    pub(in crate::tiered) change: Arc<Change>,
}

impl KeyToken {
    /// Waits for the key's turn. `None` if its entry is up to date by then.
    pub(in crate::tiered) fn begin_writing(&self) -> Option<Writing<'_>> {
        let turn = Turn::Write(self.hash);
        let mut state = self.shard.wait_for(turn);
        let key_state = state.of(self);
        let is_owed = || key_state.has_failed || self.shard.owed.has_key(&self.key);
        let retry = || is_owed().then(|| Change::removal(true));
        Some(Writing {
            change: key_state.change.clone().or_else(retry)?,
            turn: self.shard.begin(&mut state, turn),
            token: self,
        })
    }
}

impl Writing<'_> {
    pub(in crate::tiered) fn end(self, outcome: Applied) {
        // Ended here, under the same hold of the lock.
        let guard = std::mem::ManuallyDrop::new(self.turn);
        let (shard, key) = (guard.shard, &self.token.key);
        let mut state = shard.state.lock();
        let key_state = state.of(self.token);
        (key_state.change).take_if(|latest| Arc::ptr_eq(latest, &self.change));
        match outcome {
            Applied::Replaced => {
                key_state.has_failed = false;
                shard.owed.remove(key);
            }
            Applied::Failed => {
                key_state.has_failed = true;
                shard.owed.insert(key.clone());
            }
            Applied::Skipped => {}
        }
        shard.end(state, guard.turn);
    }
}

impl PendingWrites {
    pub(in crate::tiered) fn begin_reading(&self, key: &str) -> TurnGuard<'_> {
        let (shard, hash) = self.route(key);
        shard.begin(&mut shard.wait_for(Turn::Read(hash)), Turn::Read(hash))
    }

    /// The key's turn to write, if that is free.
    pub(in crate::tiered) fn try_begin_writing(&self, key: &str) -> Option<TurnGuard<'_>> {
        let (shard, hash) = self.route(key);
        let (mut state, turn) = (shard.state.lock(), Turn::Write(hash));
        (state.turns.is_free(turn)).then(|| shard.begin(&mut state, turn))
    }

    /// Waits for the writers, and keeps others from beginning. The caller has no turn to write.
    pub(in crate::tiered) fn exclude_writers(&self) -> NoWriters<'_> {
        let _clearing = self.clearing.lock();
        for shard in &self.shards {
            shard.state.lock().turns.is_clearing = true;
        }
        for shard in &self.shards {
            shard.wait_until(&mut shard.state.lock(), |turns| !turns.has_writers());
        }
        NoWriters {
            pending: self,
            _clearing,
        }
    }

    #[cfg(test)]
    pub(in crate::tiered) fn is_clear_waiting(&self) -> bool {
        let is_waiting = |turns: &Turns| turns.is_clearing && turns.waiting > 0;
        self.shards
            .iter()
            .any(|it| is_waiting(&it.state.lock().turns))
    }
}

pub(in crate::tiered) struct NoWriters<'a> {
    pending: &'a PendingWrites,
    _clearing: MutexGuard<'a, ()>,
}

impl Drop for NoWriters<'_> {
    fn drop(&mut self) {
        for shard in &self.pending.shards {
            shard.state.lock().turns.is_clearing = false;
            shard.turn_ended.notify_all();
        }
    }
}
