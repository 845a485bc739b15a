//! The removals that this process has yet to make in Redis, in bounded space.

use std::collections::HashSet;
use std::mem::take;

use super::Name;

const MAX_KEYS: usize = 16_384;
const MAX_KEY_BYTES: usize = 1 << 20;

/// What a write changes.
#[derive(Clone)]
pub(super) enum Scope {
    Key(Name),
    Everything,
}

/// A set of keys that turns into "every key" when it outgrows its limits.
#[derive(Default)]
struct Keys {
    listed: HashSet<Name>,
    bytes: usize,
    is_everything: bool,
}

impl Keys {
    fn add(&mut self, scope: Scope) {
        if let Scope::Key(key) = scope
            && !self.is_everything
        {
            let len = match &key {
                Name::Key(text) | Name::Tag(text) => text.len(),
                Name::TagLog(_) => 0,
            };
            self.bytes += if self.listed.insert(key) { len } else { 0 };
            if self.listed.len() <= MAX_KEYS && self.bytes <= MAX_KEY_BYTES {
                return;
            }
        }
        *self = Self::default();
        self.is_everything = true;
    }

    fn into_scopes(self) -> impl Iterator<Item = Scope> {
        let everything = self.is_everything.then_some(Scope::Everything);
        self.listed.into_iter().map(Scope::Key).chain(everything)
    }
}

#[derive(Default)]
pub(super) struct Backlog {
    /// Writes that Redis did not confirm.
    failed: Keys,
    /// Under Sentinel, the writes since the last heartbeat and in the period before. A primary goes
    /// on confirming writes for a while after it has been replaced.
    recent: [Keys; 2],
}

impl Backlog {
    pub(super) fn add_failed(&mut self, scope: Scope) {
        self.failed.add(scope);
    }

    pub(super) fn take_failed(&mut self) -> Vec<Scope> {
        take(&mut self.failed).into_scopes().collect()
    }

    pub(super) fn pending(&self) -> (u64, bool) {
        (self.failed.listed.len() as u64, self.failed.is_everything)
    }

    pub(super) fn add_recent(&mut self, scope: Scope) {
        self.recent[0].add(scope);
    }

    pub(super) fn primary_confirmed(&mut self) {
        self.recent[1] = take(&mut self.recent[0]);
    }

    pub(super) fn primary_replaced(&mut self) {
        for scope in take(&mut self.recent)
            .into_iter()
            .flat_map(Keys::into_scopes)
        {
            self.add_failed(scope);
        }
    }
}
