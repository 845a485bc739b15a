//! The contract at its plainest: one list, whose `&mut self` is its single lock. Entries vanish the
//! moment that they expire.
//!
//! Frecency's order is its own, so under that policy this takes each victim from what the cache
//! reported, and checks that one was needed and that it was allowed.

use super::script::{Call, Lookup, Setup, digest, encode, is_acted_on, refresh_after_of, tags_of};
use super::support::{Event, sorted};
use crate::{Cause, Op, Recency, Source, Stats};

struct Entry {
    /// What a guard holds: this value's stay in the cache.
    id: u64,
    key: u64,
    value: u64,
    live_until: u64,
    idle_until: u64,
    refresh_at: u64,
    retry_at: u64,
}

pub struct Reference {
    setup: Setup,
    /// Eldest first.
    entries: Vec<Entry>,
    guards: Vec<u64>,
    /// The key of each running load, outermost first, until it is overtaken.
    loads: Vec<Option<u64>>,
    removed_tags: Vec<u64>,
    written: u64,
    now: u64,
    stats: Stats,
    events: Vec<Event>,
    /// What the cache reported in this step and this has yet to, expiries apart. The next is last.
    reported: Vec<Event>,
    listener: Option<Call>,
    has_listener_acted: bool,
}

impl Reference {
    pub fn new(setup: &Setup) -> Self {
        Self {
            setup: setup.clone(),
            entries: Vec::new(),
            guards: Vec::new(),
            loads: Vec::new(),
            removed_tags: Vec::new(),
            written: 0,
            now: 0,
            stats: Stats::default(),
            events: Vec::new(),
            reported: Vec::new(),
            listener: None,
            has_listener_acted: false,
        }
    }

    pub fn snapshot(&self) -> Vec<(u64, u64)> {
        self.entries
            .iter()
            .map(|entry| (entry.key, entry.value))
            .collect()
    }

    pub fn full_stats(&self) -> Stats {
        let (size, len) = (self.size(), self.entries.len() as u64);
        Stats {
            size,
            len,
            max_size: self.setup.max_size,
            ..self.stats
        }
    }

    pub fn has_guards(&self) -> bool {
        !self.guards.is_empty()
    }

    /// Like `Subject::step`, which gave the events `reported`.
    pub fn step(
        &mut self,
        call: &Call,
        listener: Option<Call>,
        reported: &[Event],
    ) -> (Option<u64>, Vec<Event>) {
        (self.listener, self.has_listener_acted) = (listener, false);
        self.reported = reported.iter().rev().copied().collect();
        (self.run(call), std::mem::take(&mut self.events))
    }

    fn run(&mut self, call: &Call) -> Option<u64> {
        match *call {
            Call::Get {
                key,
                create,
                racing,
            } => {
                return self.get(key).or_else(|| {
                    if let Some(racing) = racing {
                        self.run(&Call::Put(key, racing));
                    }
                    let created = create?;
                    self.stats.creates += 1;
                    self.offer(key, created).or(create)
                });
            }
            Call::Read(key) => return self.get(key),
            Call::Put(key, value) => return self.put(key, value, self.setup.time_to_live),
            Call::PutWithTtl(key, value, ttl) => return self.put(key, value, Some(ttl)),
            Call::Remove(key) => return self.remove(key),
            Call::Peek(key) | Call::Compute(key, Op::Keep) => return self.peek(key),
            Call::Iter => return digest(sorted(self.snapshot()).iter().map(|entry| Some(entry.1))),
            Call::PutIfAbsent(key, value) => {
                self.stats.puts += u64::from(self.position(key).is_none());
                return self.offer(key, value);
            }
            Call::PopEldest => return self.remove(self.entries[self.victim(None)?].key),
            Call::Compute(key, Op::Put(value)) => {
                self.run(&Call::Put(key, value));
                return Some(value);
            }
            Call::Compute(key, Op::Remove) => drop(self.remove(key)),
            Call::RemoveIfEqual(key) => {
                self.loads.fill(None);
                self.remove_in_bulk(key);
            }
            Call::RetainKeysBut(key) => {
                if self.loads.contains(&Some(key)) {
                    self.remove_in_bulk(key);
                }
                if self.position(key).is_some() {
                    self.remove_in_bulk(key);
                }
            }
            Call::GetWith(key, value) => {
                let found = self.look_up(&Lookup {
                    key,
                    at_least: None,
                    meanwhile: None,
                    loaded: Ok(Some(value)),
                    is_async: false,
                });
                return found.map(|(value, ..)| value);
            }
            Call::Lookup(ref lookup) => return self.look_up(lookup).map(encode),
            Call::RemoveTagged(tag) => return Some(self.remove_tagged(tag)),
            Call::ExpiresIn(key) => {
                let entry = &self.entries[self.position(key)?];
                let deadline = entry.live_until.min(entry.idle_until);
                return Some(deadline - if deadline == u64::MAX { 0 } else { self.now });
            }
            Call::SetTtl(key, ttl) => {
                let at = self.position(key);
                at.inspect(|&at| self.entries[at].live_until = self.now + ttl);
                self.expire();
                return Some(at.is_some().into());
            }
            Call::Update(key, value) => return self.update(key, value),
            Call::Pin(key) => return self.pin(key),
            Call::Unpin(at) => self.unpin(at.checked_rem(self.guards.len())?),
            Call::Atomically(ref calls) => return digest(calls.iter().map(|call| self.run(call))),
            Call::TrimToSize(size) => self.evict_while(None, |cache| cache.size() > size),
            Call::Resize(size) => {
                self.setup.max_size = size;
                self.trim(self.limit(), None);
            }
            Call::EvictAll => {
                self.loads.fill(None);
                while !self.entries.is_empty() {
                    self.evict(self.victim(None).unwrap_or(0));
                }
            }
            Call::Advance(time) => {
                self.now += time;
                self.expire();
            }
        }
        None
    }

    fn size_of(&self, value: u64) -> u64 {
        if self.setup.sized { value % 100 } else { 1 }
    }

    fn size(&self) -> u64 {
        self.entries
            .iter()
            .map(|entry| self.size_of(entry.value))
            .sum()
    }

    fn limit(&self) -> u64 {
        match self.setup.max_entries {
            Some(most) if most == 0 || !self.setup.sized => most.min(self.setup.max_size),
            _ => self.setup.max_size,
        }
    }

    fn max_len(&self) -> usize {
        match self.limit() {
            0 => 0,
            _ => self.setup.max_entries.unwrap_or(u64::MAX) as usize,
        }
    }

    fn is_pinned(&self, at: usize) -> bool {
        self.guards.contains(&self.entries[at].id)
    }

    /// The size and the number of the pinned entries.
    fn pinned(&self) -> (u64, usize) {
        let pinned = || (0..self.entries.len()).filter(|&at| self.is_pinned(at));
        let size = pinned().map(|at| self.size_of(self.entries[at].value));
        (size.sum(), pinned().count())
    }

    /// Whether a value evicts only itself.
    fn is_rejected(&self, value: u64) -> bool {
        let (size, limit) = (self.size_of(value), self.limit());
        match size > limit {
            _ if limit == 0 => true,
            true => self.setup.reject_oversized,
            false => size > limit.saturating_sub(self.pinned().0),
        }
    }

    fn position(&self, key: u64) -> Option<usize> {
        self.entries.iter().position(|entry| entry.key == key)
    }

    fn peek(&self, key: u64) -> Option<u64> {
        self.position(key).map(|at| self.entries[at].value)
    }

    fn after(&self, time: Option<u64>) -> u64 {
        time.map_or(u64::MAX, |time| self.now + time)
    }

    fn notify(&mut self, event: Event) {
        self.stats.evictions += u64::from(event.0 == Cause::Evicted);
        self.events.push(event);
        self.reported.pop();
        if let Some(call) = (self.listener).take_if(|_| is_acted_on(event.0, self.guards.len())) {
            self.has_listener_acted = true;
            self.run(&call);
        }
    }

    fn touch(&mut self, key: u64) -> Option<u64> {
        let at = self.position(key)?;
        self.entries[at].idle_until = self.after(self.setup.time_to_idle);
        let value = self.entries[at].value;
        if self.setup.recency != Some(Recency::Insertion) {
            self.entries[at..].rotate_left(1);
        }
        Some(value)
    }

    fn get(&mut self, key: u64) -> Option<u64> {
        self.serve(key);
        self.count_lookup(key)
    }

    /// Returns whether the key's value is stale.
    fn serve(&mut self, key: u64) -> bool {
        let is_stale = self.stale(key).is_some();
        self.stats.stale_hits += u64::from(is_stale);
        is_stale
    }

    fn count_lookup(&mut self, key: u64) -> Option<u64> {
        let found = self.touch(key);
        self.stats.hits += u64::from(found.is_some());
        self.stats.misses += u64::from(found.is_none());
        found
    }

    fn overtake(&mut self, key: u64) {
        for load in &mut self.loads {
            load.take_if(|loading| *loading == key);
        }
    }

    fn stale(&self, key: u64) -> Option<usize> {
        (self.position(key)).filter(|&at| self.entries[at].refresh_at <= self.now)
    }

    fn look_up(&mut self, lookup: &Lookup) -> Option<(u64, Source, bool)> {
        let (key, will_do) = (lookup.key, |value: &u64| Some(*value) >= lookup.at_least);
        let hit = self.peek(key).filter(will_do);
        if let Some(value) = hit {
            self.count_lookup(key);
            let is_due = (self.stale(key)).is_some_and(|at| self.entries[at].retry_at <= self.now);
            if !is_due || self.loads.contains(&Some(key)) {
                return Some((value, Source::Cache, self.serve(key)));
            }
        } else {
            self.stats.misses += 1;
            self.overtake(key);
        }

        self.loads.push(Some(key));
        let earlier_removals = self.removed_tags.len();
        if let Some(call) = &lookup.meanwhile {
            self.run(call);
        }
        let is_current = self.loads.pop().flatten().is_some();
        let Ok(Some(value)) = lookup.loaded else {
            self.stats.load_failures += 1;
            if lookup.loaded.is_ok() {
                is_current.then(|| self.remove(key));
                return None;
            }
            if let (true, Some(at), Some((_, Some(pause)))) =
                (is_current, self.stale(key), self.setup.refresh)
            {
                self.entries[at].retry_at = self.now + pause;
            }
            let old = hit.and(self.peek(key)).filter(will_do);
            return old.map(|old| (old, Source::Cache, self.serve(key)));
        };
        self.stats.refreshes += u64::from(hit.is_some());
        self.stats.loads += u64::from(hit.is_none());
        let is_void =
            tags_of(value).any(|tag| self.removed_tags[earlier_removals..].contains(&tag));
        match is_current && !is_void {
            true => drop(self.write(key, value, self.setup.time_to_live)),
            false => self.notify((Cause::Conflict, key, value, self.peek(key))),
        }
        Some((value, Source::Loader, false))
    }

    fn offer(&mut self, key: u64, value: u64) -> Option<u64> {
        let resident = self.touch(key);
        match resident {
            Some(_) => self.notify((Cause::Conflict, key, value, resident)),
            None => drop(self.write(key, value, self.setup.time_to_live)),
        }
        resident
    }

    fn put(&mut self, key: u64, value: u64, ttl: Option<u64>) -> Option<u64> {
        self.stats.puts += 1;
        self.write(key, value, ttl)
    }

    fn write(&mut self, key: u64, value: u64, ttl: Option<u64>) -> Option<u64> {
        self.overtake(key);
        let previous = self.touch(key);
        if let Some(at) = self.position(key).filter(|&at| self.is_pinned(at)) {
            self.entries.remove(at);
        }
        let rejected = self.is_rejected(value);
        self.written += 1;
        let own_refresh = refresh_after_of(value).filter(|_| self.setup.annotated);
        let entry = (!rejected).then_some(Entry {
            id: self.written,
            key,
            value,
            live_until: self.after(ttl),
            idle_until: self.after(self.setup.time_to_idle),
            refresh_at: self.after(
                self.setup
                    .refresh
                    .map(|(age, _)| own_refresh.unwrap_or(age)),
            ),
            retry_at: 0,
        });
        let end = self.entries.len();
        let place = self.position(key).map_or(end..end, |at| at..at + 1);
        self.entries.splice(place, entry);
        self.expire();
        if let Some(old) = previous {
            self.notify((Cause::Replaced, key, old, Some(value)));
        }
        let limit = self.limit();
        if rejected {
            self.notify((Cause::Evicted, key, value, None));
        }
        self.trim(limit, Some(key));
        previous
    }

    fn update(&mut self, key: u64, value: u64) -> Option<u64> {
        self.overtake(key);
        let old = self.touch(key)?;
        let (at, limit) = (self.position(key)?, self.limit());
        self.entries[at].value = value;
        if !self.is_pinned(at) && self.is_rejected(value) {
            self.evict(at);
        }
        self.trim(limit, Some(key));
        Some(old)
    }

    fn pin(&mut self, key: u64) -> Option<u64> {
        if let Some(at) = self.position(key) {
            let was_pinned = self.is_pinned(at);
            self.guards.push(self.entries[at].id);
            let (size, len) = self.pinned();
            if !was_pinned && (size > self.limit() || len > self.max_len()) {
                self.guards.pop();
                self.stats.misses += 1;
                self.evict(at);
                return None;
            }
        }
        self.get(key)
    }

    fn unpin(&mut self, guard: usize) {
        let id = self.guards.remove(guard);
        let at = self.entries.iter().position(|entry| entry.id == id);
        if let Some(at) = at.filter(|&at| !self.is_pinned(at)) {
            self.entries[at..].rotate_left(1);
            self.trim(self.limit(), None);
        }
    }

    fn remove(&mut self, key: u64) -> Option<u64> {
        self.overtake(key);
        let value = self.entries.remove(self.position(key)?).value;
        self.notify((Cause::Removed, key, value, None));
        Some(value)
    }

    fn remove_in_bulk(&mut self, key: u64) {
        self.stats.bulk_removals += u64::from(self.position(key).is_some());
        self.remove(key);
    }

    /// All go at once, and are then reported in whichever order the cache chose.
    fn remove_tagged(&mut self, tag: u64) -> u64 {
        if !self.setup.annotated {
            return 0;
        }
        self.removed_tags.push(tag);
        let has_tag = |entry: &mut Entry| tags_of(entry.value).any(|own| own == tag);
        let mut removed = Vec::from_iter(self.entries.extract_if(.., has_tag));
        let count = removed.len() as u64;
        self.stats.bulk_removals += count;
        removed.iter().for_each(|entry| self.overtake(entry.key));
        while !removed.is_empty() {
            let next = self.reported.last().map(|event| event.1);
            let at = removed.iter().position(|entry| Some(entry.key) == next);
            let entry = removed.remove(at.expect("a tagged entry was not reported"));
            self.notify((Cause::Removed, entry.key, entry.value, None));
        }
        count
    }

    /// The entry of the key `written` goes last.
    fn victim(&self, written: Option<u64>) -> Option<usize> {
        let unpinned = Vec::from_iter((0..self.entries.len()).filter(|&at| !self.is_pinned(at)));
        if self.setup.recency.is_some() || unpinned.len() < 2 {
            return unpinned.first().copied();
        }
        let &(_, key, ..) = self.reported.last().expect("a victim is missing");
        assert!(
            written != Some(key) || self.has_listener_acted,
            "{key} evicted itself"
        );
        let at = self.position(key).filter(|at| unpinned.contains(at));
        Some(at.expect("the victim is pinned or absent"))
    }

    fn evict(&mut self, at: usize) {
        let entry = self.entries.remove(at);
        self.notify((Cause::Evicted, entry.key, entry.value, None));
    }

    fn evict_while(&mut self, written: Option<u64>, is_over: impl Fn(&Self) -> bool) {
        while is_over(self)
            && let Some(at) = self.victim(written)
        {
            self.evict(at);
        }
    }

    fn trim(&mut self, limit: u64, written: Option<u64>) {
        self.evict_while(written, |cache| {
            cache.size() > limit || cache.entries.len() > cache.max_len()
        });
    }

    fn expire(&mut self) {
        let now = self.now;
        for entry in self
            .entries
            .extract_if(.., |entry| entry.live_until.min(entry.idle_until) <= now)
        {
            self.stats.expirations += 1;
            self.events
                .push((Cause::Expired, entry.key, entry.value, None));
        }
    }
}
