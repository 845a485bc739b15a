//! Telling the listener of a removal, and dropping what was removed.
//!
//! Either may call the cache and cause further removals. As in Android, those are reported at once,
//! inside that call. But a chain of them can be as long as the cache, so past `MAX_NESTING` they
//! wait in a backlog until the listener that caused them has returned.

use std::collections::VecDeque;
use std::mem::needs_drop;

use super::LruCache;
use crate::context::{self, Activity};
use crate::panics::Panics;
use crate::removal::{Cause, Notice, Removal};
use crate::sync::Mutex;

/// Deeper than a listener nests on purpose, and shallow enough for a small stack.
const MAX_NESTING: usize = 16;

/// For each thread that has reached `MAX_NESTING`, the removals that it has yet to report.
pub(super) struct Backlog<K, V>(Mutex<Vec<Waiting<K, V>>>);

struct Waiting<K, V> {
    thread: u64,
    notices: VecDeque<Notice<K, V>>,
}

impl<K, V> Backlog<K, V> {
    pub(super) fn new() -> Self {
        Self(Mutex::new(Vec::new()))
    }

    /// Returns whether this is the thread's first, in which case the caller must drain them.
    fn push(&self, notice: Notice<K, V>) -> bool {
        let (thread, mut all) = (context::thread(), self.0.lock());
        if let Some(own) = all.iter_mut().find(|waiting| waiting.thread == thread) {
            own.notices.push_back(notice);
            return false;
        }
        let notices = [notice].into();
        all.push(Waiting { thread, notices });
        true
    }

    fn pop(&self) -> Option<Notice<K, V>> {
        let (thread, mut all) = (context::thread(), self.0.lock());
        let own = all.iter().position(|waiting| waiting.thread == thread)?;
        let notice = all[own].notices.pop_front();
        if notice.is_none() {
            all.swap_remove(own);
        }
        notice
    }
}

impl<K, V, S> LruCache<K, V, S> {
    /// Tells the listener of a removal, and drops the entry.
    // Forced: saves 15 instructions a load that evicts.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn dispose(&self, notice: Notice<K, V>, panics: &mut Panics) {
        if self.hooks().entry_removed.is_none() && !needs_drop::<(K, V)>() {
            return;
        }
        if notice.cause == Cause::Expired || context::nesting() >= MAX_NESTING {
            return self.dispose_with_care(notice, panics);
        }
        self.report_and_drop(notice, panics);
    }

    #[inline(never)]
    fn dispose_with_care(&self, notice: Notice<K, V>, panics: &mut Panics) {
        let mut report = |notice: Notice<K, V>| match notice.cause {
            Cause::Expired => Activity::Expiring(self.store().address())
                .run(|| self.report_and_drop(notice, panics)),
            _ => self.report_and_drop(notice, panics),
        };
        if context::nesting() < MAX_NESTING {
            report(notice);
        } else if self.shared.backlog.push(notice) {
            std::iter::from_fn(|| self.shared.backlog.pop()).for_each(report);
        }
    }

    #[inline]
    fn report_and_drop(&self, notice: Notice<K, V>, panics: &mut Panics) {
        context::nested(|| {
            self.tell_listener(&notice, panics);
            panics.discard(notice.new);
            panics.discard(notice.key);
            panics.discard(notice.old);
        });
    }

    /// Tells the listener of a removal whose parts the caller wants back.
    ///
    /// # Errors
    ///
    /// If listeners are nested too deeply for that. The caller must then `dispose` of the notice,
    /// and make do with a clone.
    #[inline]
    pub(super) fn report(
        &self,
        notice: Notice<K, V>,
        panics: &mut Panics,
    ) -> Result<Notice<K, V>, Notice<K, V>> {
        if self.hooks().entry_removed.is_some() {
            if context::nesting() >= MAX_NESTING {
                return Err(notice);
            }
            context::nested(|| self.tell_listener(&notice, panics));
        }
        Ok(notice)
    }

    #[inline]
    fn tell_listener(&self, notice: &Notice<K, V>, panics: &mut Panics) {
        if let Some(listener) = &self.hooks().entry_removed {
            let removal = Removal {
                key: &notice.key,
                old_value: &notice.old,
                new_value: notice.new.as_ref(),
                cause: notice.cause,
            };
            panics.attempt(|| listener(self, removal));
        }
    }
}

impl<K, V: Clone, S> LruCache<K, V, S> {
    /// Reports a key's previous value, and returns it unless it had expired.
    pub(super) fn report_previous(&self, notice: Notice<K, V>, panics: &mut Panics) -> Option<V> {
        if notice.cause == Cause::Expired {
            self.dispose(notice, panics);
            return None;
        }
        match self.report(notice, panics) {
            Ok(notice) => {
                panics.discard(notice.new);
                panics.discard(notice.key);
                Some(notice.old)
            }
            Err(notice) => {
                let previous = panics.attempt(|| notice.old.clone());
                self.dispose(notice, panics);
                previous
            }
        }
    }

    /// Reports a value that lost to another, and returns the other.
    pub(super) fn report_loser(&self, notice: Notice<K, V>, panics: &mut Panics) -> Option<V> {
        match self.report(notice, panics) {
            Ok(notice) => {
                panics.discard(notice.key);
                panics.discard(notice.old);
                notice.new
            }
            Err(notice) => {
                let winner = panics.attempt(|| notice.new.clone());
                self.dispose(notice, panics);
                winner.flatten()
            }
        }
    }
}
