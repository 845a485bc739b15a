//! The right to load keys for the whole fleet, kept alive while the loader runs.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::oneshot;
use tokio::time::sleep;

use crate::clock;
use crate::config::LeaseTerms;
use crate::link::Link;
use crate::record::Key;

/// Three, so that one may be slow without the lease running out.
const RENEWALS_PER_LEASE: u32 = 3;

/// Ends the token of a lease that a refresher has. Nobody waits for one, since its work may be queued
/// behind the very task that would wait.
const HANDED_OFF: u8 = b'+';

/// One token, for all the keys of one call to a loader.
///
/// A task of its own renews it, so that a loader which hogs its thread does not lose it, and
/// releases it, as after a failure, if this is dropped before [`finish`](Self::finish).
pub(crate) struct Lease {
    token: Arc<str>,
    finished: oneshot::Sender<()>,
}

impl Lease {
    /// Comes before the keys are acquired, which may succeed even if the future is dropped. Renewing
    /// or releasing a key that was not acquired does nothing.
    ///
    /// Renewals stop after `longest`, so that a loader that hangs does not hold its keys for ever.
    pub(crate) fn begin(
        link: &Arc<Link>,
        keys: Vec<Key>,
        LeaseTerms {
            ttl,
            longest,
            pause,
        }: LeaseTerms,
        is_handed_off: bool,
    ) -> Self {
        let mut token = new_token();
        token.extend(is_handed_off.then_some(char::from(HANDED_OFF)));
        let token = Arc::<str>::from(token);
        let (finished, mut outcome) = oneshot::channel();
        let lease = Self {
            token: Arc::clone(&token),
            finished,
        };
        let (runtime, link) = (&link.runtime, Arc::clone(link));
        let last_renewal = clock::after(clock::now(), longest);
        runtime.spawn(async move {
            let records = &link.records;
            let was_dropped = loop {
                tokio::select! {
                    outcome = &mut outcome => break outcome.is_err(),
                    () = sleep(ttl / RENEWALS_PER_LEASE), if clock::is_before(last_renewal) => {}
                }
                let renewals = keys.iter().map(|key| records.renew(key, &token, ttl));
                link.query(renewals.collect()).await;
            };
            if was_dropped {
                let releases = keys.iter().map(|key| records.release(key, &token, pause));
                link.query(releases.collect()).await;
            }
        });
        lease
    }

    pub(crate) fn token(&self) -> &str {
        &self.token
    }

    pub(crate) fn release_in_background(&self, link: &Arc<Link>, keys: Vec<Key>) {
        let release = |key| link.records.release(key, &self.token, Duration::ZERO);
        let (commands, own_link) = (keys.iter().map(release).collect(), Arc::clone(link));
        (link.runtime).spawn(async move { own_link.query(commands).await });
    }

    /// Each key has been stored or released, or was never won.
    pub(crate) fn finish(self) {
        let _ = self.finished.send(());
    }
}

pub(crate) fn is_handed_off(token: &[u8]) -> bool {
    token.last() == Some(&HANDED_OFF)
}

/// Not from `fastrand`, whose seeds two processes can share. Each `RandomState` differs from the
/// last, and starts from the operating system's randomness.
pub(crate) fn new_token() -> String {
    let random = RandomState::new();
    let [high, low] = [0, 1].map(|half| random.hash_one((half, std::process::id())));
    format!("{high:016x}{low:016x}")
}
