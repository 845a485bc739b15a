//! One loading call's request for one key, as steps that never block. The blocking, async and bulk
//! calls differ only in how they read, wait and run the loader in between.

use std::sync::Arc;

use bytes::Bytes;
use eldest::tier::{self, Begin, Caller, Outcome, Wait};
use eldest::{Found, Source};

use super::defer::Deferred;
use super::item::Item;
use super::loading::{Loading, Served};
use super::pending::KeyToken;
use super::tiers::{Load, Promoted, Tiers};

/// What every kind of loader returns, at its most general.
pub(super) type Loaded<T, E> = Result<Option<T>, E>;
pub(super) type Answer<T, E> = Result<Option<Found<T>>, Arc<E>>;

/// The type of the predicate that a request does not have.
pub(super) type NoPredicate<T> = fn(&T) -> bool;

/// What the caller is to do next.
pub(super) enum Step<E> {
    Done(Answer<Item, E>),
    /// Promote the key, as the leader of its load if there is one here, and call `after_read`.
    Read(Option<Load>),
    /// Then call `after_wait`.
    Wait(Wait),
    /// Run the loader, and call `end`.
    Run(Loading),
}

pub(super) struct Request<'a, P, E> {
    tiers: &'a Arc<Tiers>,
    pub(super) key: Arc<str>,
    in_memory: tier::Request<'a, Arc<str>, Item, eldest::RandomState, P>,
    has_predicate: bool,
    has_read: bool,
    /// A value from disk that the predicate did not want.
    rejected: Option<Item>,
    /// The error of a load that this waited for, while it looks on disk for an old value.
    error: Option<Arc<E>>,
    /// Kept until the request has no load in flight, so that a destructor may load its key.
    pub(super) evicted: Deferred,
}

impl Tiers {
    /// Answers a loading call from memory, if that takes no load. It allocates nothing.
    pub(super) fn without_loading(
        &self,
        key: &str,
        reload_if: Option<&mut impl FnMut(&Bytes) -> bool>,
    ) -> Option<Found<Bytes>> {
        let refreshes = self.rules.refresh_after.is_set();
        if reload_if.is_none() {
            match tier::get_fresh(&self.memory, key) {
                Some(item) => return Some(tier::found(self.hit(key, item), Source::Cache, false)),
                None if !refreshes => return None,
                None => {}
            }
        }
        let item = self.memory.peek(key)?;
        let is_stale = self.is_stale(&item);
        // Memory, which has not found it fresh, is right if the wall clock has been set back.
        let is_due = (is_stale || reload_if.is_none())
            && self.refresher.is_none()
            && !self.refreshes.is_taken(key, &item);
        if is_due || reload_if.is_some_and(|rejects| rejects(item.value.as_bytes())) {
            return None;
        }
        // For the hit. The answer is the value that was judged, which may not be the one there now.
        self.in_memory(key)?;
        Some(tier::found(
            item.value.into_bytes(),
            Source::Cache,
            is_stale,
        ))
    }
}

impl<'a, P: FnMut(&Item) -> bool, E: Send + Sync + 'static> Request<'a, P, E> {
    pub(super) fn new(
        tiers: &'a Arc<Tiers>,
        key: Arc<str>,
        is_optional: bool,
        reload_if: Option<P>,
    ) -> Self {
        Self {
            tiers,
            has_predicate: reload_if.is_some(),
            in_memory: tier::Request::new(&tiers.memory, key.clone(), is_optional, reload_if),
            key,
            has_read: false,
            rejected: None,
            error: None,
            evicted: Deferred::default(),
        }
    }

    /// Whether the key's load is to replace a value that may be on disk, and so need not be waited for.
    fn should_read_first(&self) -> bool {
        !self.has_read
            && self.tiers.refreshes.is_running(&self.key)
            && !self.tiers.memory.contains_key(&self.key)
    }

    pub(super) fn begin(&mut self, caller: &Caller) -> Step<E> {
        let tiers = self.tiers;
        // To begin would void a refresh that has been handed off.
        if self.should_read_first() {
            return Step::Read(None);
        }
        let load = match self.in_memory.begin(caller) {
            Begin::Hit(found) => {
                tiers.disk.store.record_hit(&self.key, found.value.hit());
                return Step::Done(Ok(Some(found)));
            }
            Begin::Wait(_) if self.should_read_first() => return Step::Read(None),
            Begin::Wait(wait) => return Step::Wait(wait),
            Begin::Lead(load) => load,
        };
        if let Some(old) = load.old_value().cloned() {
            tiers.disk.store.record_hit(&self.key, old.hit());
            return match tiers.join_refresh(load, &old) {
                Some(loading) => Step::Run(loading),
                None => Step::Done(Ok(Some(tiers.found_outside_memory(old)))),
            };
        }
        let in_memory = || self.has_predicate.then(|| tiers.memory.peek(&self.key))?;
        let in_memory = in_memory().filter(|item| self.in_memory.rejects(item));
        match in_memory.or(self.rejected.take()) {
            Some(rejected) => Step::Run(tiers.begin_reload(load, &rejected)),
            None => Step::Read(Some(load)),
        }
    }

    pub(super) fn after_read(
        &mut self,
        lead: Option<Load>,
        mut promoted: Promoted,
        caller: &Caller,
    ) -> Step<E> {
        let tiers = self.tiers;
        self.has_read = true;
        self.evicted.append(&mut promoted.evicted);
        // This may run long after the read, when others have joined who must not get its value.
        let item = promoted.item.take().filter(|it| tiers.disk.is_live(it));
        if let Some(load) = lead {
            match &item {
                // Memory has the value already.
                Some(item) => _ = load.commit_if(item.as_from_disk(), |_| false),
                None => return Step::Run(tiers.begin_miss(load)),
            }
        }
        let (wanted, rejected) = match item {
            Some(item) if self.in_memory.rejects(&item) => (None, Some(item)),
            item => (item, None),
        };
        match (wanted, self.error.take()) {
            (Some(item), Some(_)) => Step::Done(Ok(Some(tiers.found_outside_memory(item)))),
            (None, Some(error)) => Step::Done(Err(error)),
            (Some(item), None) => match tiers.serve((&self.key, item), &promoted, Some(caller)) {
                Served::Found(found) => Step::Done(Ok(Some(found))),
                Served::Refresh(loading) => Step::Run(loading),
            },
            (None, None) => {
                self.rejected = rejected;
                self.begin(caller)
            }
        }
    }

    /// `None` means that the request must begin again. No step that this returns has a load in flight.
    pub(super) fn after_wait(&mut self, outcome: Outcome) -> Option<Step<E>> {
        self.rejected = None;
        // Bad tags may be any, and this may have joined the load after the removal of one.
        let may_be_removed = |item: &Item| {
            item.has_bad_tags() && item.meta().last_removal != self.tiers.last_removal()
        };
        Some(match self.in_memory.accept(outcome)? {
            Ok(Some(found)) if may_be_removed(&found.value) => return None,
            Ok(Some(found)) if found.value.is_from_disk() => {
                Step::Done(Ok(Some(self.tiers.found_outside_memory(found.value))))
            }
            // It may have been a refresh of a value that memory had just lost.
            Err(error) if self.tiers.rules.refresh_after.is_set() => {
                self.error = Some(error);
                Step::Read(None)
            }
            answer => Step::Done(answer),
        })
    }

    /// The caller must have the token written.
    pub(super) fn end(
        &mut self,
        loading: Loading,
        loaded: Loaded<Item, Arc<E>>,
    ) -> (Answer<Item, E>, Option<KeyToken>) {
        match loaded {
            Ok(item) => {
                let token = self.tiers.commit(loading, item.clone());
                let found = item.map(|item| tier::found(item, Source::Loader, false));
                (Ok(found), token)
            }
            Err(error) => {
                let old = self.tiers.fail(loading, error.clone());
                let old = old.filter(|old| !self.in_memory.rejects(&old.value));
                (old.map(Some).ok_or(error), None)
            }
        }
    }
}

pub(super) fn into_bytes<E>(answer: Answer<Item, E>) -> Answer<Bytes, E> {
    let convert =
        |it: Found<Item>| tier::found(it.value.value.into_bytes(), it.source, it.is_stale);
    answer.map(|found| found.map(convert))
}
