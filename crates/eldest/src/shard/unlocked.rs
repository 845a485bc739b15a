//! Finding a key without the shard's lock, and choosing which entries can be found that way.
//!
//! A plain locked hit exposes its entry, which the order has just marked as used in this epoch.
//! Until the epoch ends, further hits would change nothing, so they need no lock. The high half of an
//! exposed entry's mark says roughly how long it stays fresh, so that they need no timers either.

use equivalent::Equivalent;

use super::entries::{EXPOSED, Sight};
use super::{Shard, Slot};
use crate::time::{Nanos, ROUGH_UNIT};

/// What a reader without the lock can tell of a key.
pub(crate) enum Seen<V> {
    Present(V),
    Absent,
}

impl<V> Seen<V> {
    #[inline]
    pub(crate) fn into_option(self) -> Option<V> {
        match self {
            Self::Present(value) => Some(value),
            Self::Absent => None,
        }
    }
}

impl<K, V> Sight<'_, (K, V)> {
    /// `None` if only the lock's holder can tell. It is no later than `horizon`.
    #[inline]
    pub(crate) fn find<Q>(&self, hash: u32, key: &Q, horizon: Nanos) -> Option<Seen<&V>>
    where
        Q: Equivalent<K> + ?Sized,
    {
        let mut seen = Some(Seen::Absent);
        self.index().find(hash, |slot| {
            seen = match self.exposed(slot) {
                Some((_, (other, _))) if !key.equivalent(other) => return false,
                Some((mark, (_, value))) if horizon / ROUGH_UNIT < mark >> 32 => {
                    Some(Seen::Present(value))
                }
                _ => None,
            };
            true
        });
        seen
    }
}

impl<K, V> Shard<K, V> {
    /// Follows a locked lookup. If that was a hit on `used`, the order has recorded it.
    #[inline]
    pub(crate) fn invite_readers(&mut self, used: Option<Slot>) {
        if self.entries.has_readers() {
            self.expose(used);
        }
    }

    fn expose(&mut self, used: Option<Slot>) {
        if self.entries.invite_readers(&self.index)
            && let Some(slot) = used
        {
            let fresh_until = (self.fresh_until(slot) / ROUGH_UNIT).min(u32::MAX.into());
            let notes = u64::from(self.mark(slot) as u32);
            self.set_mark(slot, fresh_until << 32 | notes | EXPOSED);
        }
    }

    /// Sends lookups of an entry to the lock, so that none finds it once it is no longer counted.
    #[inline]
    pub(crate) fn conceal(&mut self, slot: Slot) {
        self.entries.conceal(slot);
    }

    /// An epoch has begun, that of `mark`, so each entry's next hit must take the lock.
    pub(crate) fn begin_epoch(&mut self, mark: u64) {
        self.entries.renew_pass(mark);
    }

    /// Makes lookups that begin from now on wait for the lock.
    #[inline]
    pub(crate) fn bar_readers(&mut self) {
        self.entries.bar();
    }

    /// The same, and waits for those that have begun, so that none sees what follows half done.
    pub(crate) fn shut_out_readers(&mut self) {
        self.entries.shut();
    }
}
