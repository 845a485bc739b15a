//! The promises, as statements about a recorded history.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use super::data::{self, FIRST_STAGED};
use super::fleet::OBSERVER;
use super::record::{History, Origin, OriginKind, Read, Span, Target, Time, Write};
use super::{MAX_STALENESS, MAX_WAIT};
use crate::support::{SLACK, ms};

/// Redis counts whole milliseconds, and a hit reads a coarse clock.
const ROUNDING: Duration = ms(20);

/// How often each thing happened that a check is about. A run in which one never did proves too little.
pub type Coverage = BTreeMap<&'static str, usize>;

/// Checks the reads of a round, and then forgets them.
pub fn check_round(history: &mut History, coverage: &mut Coverage) -> Result<(), String> {
    for read in &history.reads {
        if let Some(origin) = read.value.map(|id| &mut history.origins[id])
            && origin.member != read.member
        {
            let earliest = origin.stored_by.unwrap_or(Time::MAX).min(read.span.ended);
            origin.stored_by = Some(earliest);
        }
    }
    let checker = Checker::new(history);
    checker.count(coverage);
    let report = checker.report();
    history.reads.clear();
    report.is_empty().then_some(()).ok_or(report)
}

struct Checker<'a> {
    history: &'a History,
    writes: HashMap<Target, Vec<&'a Write>>,
}

impl<'a> Checker<'a> {
    fn new(history: &'a History) -> Self {
        let mut writes = HashMap::<_, Vec<_>>::new();
        for write in &history.writes {
            writes.entry(write.target).or_default().push(write);
        }
        Self { history, writes }
    }

    fn served(&self) -> impl Iterator<Item = (&'a Read, &'a Origin)> {
        let History { reads, origins, .. } = self.history;
        (reads.iter()).filter_map(|read| Some((read, &origins[read.value?])))
    }

    fn report(&self) -> String {
        let history = self.history;
        let in_reads = |find: fn(&Self, &Read, &Origin) -> Option<String>| {
            let describe = |(read, origin)| {
                let cause = find(self, read, origin)?;
                Some(format!("{read:?}\n  of {origin:?}\n  {cause}"))
            };
            Vec::from_iter(self.served().filter_map(describe))
        };
        let slow_reads = history.reads.iter().filter_map(Self::slow_read);
        let bad_writes = (history.writes.iter()).filter_map(|write| self.bad_write(write));
        let breaches = [
            ("a call's result", history.breaches.clone()),
            ("the value's key", in_reads(Self::wrong_key)),
            ("promise 1", in_reads(Self::outdated_read)),
            ("promise 2", in_reads(Self::overtaken_load)),
            ("promise 3", self.double_loads()),
            ("promise 4, lookups", slow_reads.collect()),
            ("promise 4, writes", bad_writes.collect()),
            ("the value's age", in_reads(Self::wrong_age)),
        ];
        let mut report = String::new();
        for (promise, all) in breaches.iter().filter(|(_, all)| !all.is_empty()) {
            report += &format!("\n{promise}: {} breaches, such as\n  {}", all.len(), all[0]);
        }
        if !report.is_empty() {
            let (losses, handovers) = (&history.losses, &history.handovers);
            report += &format!("\nlosses {losses:?}, handovers {handovers:?}");
            report += &format!(", recoveries {:?}", history.recoveries);
        }
        report
    }

    /// The writes that began after the value was taken from its source, and so make it out of date.
    fn overtakers(&self, origin: &Origin) -> impl Iterator<Item = &'a Write> {
        let fixed_at = match origin.kind {
            OriginKind::Load => origin.span.began,
            OriginKind::Put => origin.span.ended,
            OriginKind::UnconfirmedPut => Time::MAX,
        };
        (origin.tags.iter().map(|&tag| Target::Tag(tag)))
            .chain([Target::Key(origin.key), Target::Everything])
            .filter_map(|target| self.writes.get(&target))
            .flat_map(|writes| writes.iter().copied())
            .filter(move |write| fixed_at < write.span.began)
    }

    /// Whether Redis has had the write ever since it returned.
    fn is_firm(&self, write: &Write) -> bool {
        let may_be_lost = |loss: &Span| write.member.is_some() && loss.overlaps(write.span);
        write.is_confirmed && !self.history.losses.iter().any(may_be_lost)
    }

    fn is_in_handover(&self, span: Span) -> bool {
        (self.history.handovers.iter()).any(|handover| handover.overlaps(span))
    }

    /// The moment after which this read may not begin, if it returns what the write removed.
    fn deadline(&self, write: &Write, read: &Read) -> Option<Time> {
        let ended = write.span.ended;
        if write.member == Some(read.member) {
            return Some(ended);
        }
        let in_redis = match self.is_firm(write) {
            true => ended,
            false => *self.history.recoveries.iter().find(|&&time| ended < time)?,
        };
        // The observer keeps no values, but does keep the tags' tokens.
        let asks_redis = read.member == OBSERVER
            && !matches!(write.target, Target::Tag(_))
            && !self.is_in_handover(read.span);
        Some(in_redis + MAX_STALENESS * u32::from(!asks_redis))
    }

    fn wrong_key(&self, read: &Read, origin: &Origin) -> Option<String> {
        (read.key != origin.key).then(|| "which is another key's".to_owned())
    }

    fn outdated_read(&self, read: &Read, origin: &Origin) -> Option<String> {
        self.overtakers(origin).find_map(|write| {
            let late = read.span.began.checked_sub(self.deadline(write, read)?)?;
            Some(format!("{late:?} too late for {write:?}"))
        })
    }

    /// A write that began and ended while the loader ran.
    fn racer(&self, origin: &Origin) -> Option<&'a Write> {
        let races = |write: &&Write| origin.span.contains(write.span) && self.is_firm(write);
        self.overtakers(origin).find(races)
    }

    /// Another member can have a value only from Redis.
    fn overtaken_load(&self, read: &Read, origin: &Origin) -> Option<String> {
        let is_stored = read.member != origin.member && !self.is_in_handover(origin.span);
        let write = is_stored.then(|| self.racer(origin))??;
        Some(format!("stored after {write:?}"))
    }

    fn calm_loads(&self) -> impl Iterator<Item = Vec<&'a Origin>> {
        self.history.calms.iter().map(|calm| {
            let is_in_it = |load: &&Origin| load.key >= FIRST_STAGED && calm.contains(load.span);
            self.history.origins.iter().filter(is_in_it).collect()
        })
    }

    fn double_loads(&self) -> Vec<String> {
        let double = |loads: Vec<&Origin>| {
            let are_rivals = |pair: &&[&Origin]| {
                pair[0].key == pair[1].key
                    && pair[1].span.began < pair[0].span.ended + data::REFRESH_AFTER - ROUNDING
            };
            Some(format!("{:?}", loads.windows(2).find(are_rivals)?))
        };
        self.calm_loads().filter_map(double).collect()
    }

    fn wrong_age(&self, read: &Read, origin: &Origin) -> Option<String> {
        let stored_from = match origin.kind {
            OriginKind::Load => origin.span.ended,
            _ => origin.span.began,
        };
        let most = read.span.ended.saturating_sub(stored_from) + ROUNDING;
        let least = (read.span.began).saturating_sub(origin.stored_by.unwrap_or(Time::MAX));
        let least = least.saturating_sub(ROUNDING);
        let refresh_after = data::refresh_after(read.key).unwrap_or(Duration::MAX);
        let is_wrong = least > data::time_to_live(read.key)
            || match read.is_stale {
                Some(true) => most < refresh_after,
                // A caller may share an answer that was fresh when another read it.
                Some(false) => least.saturating_sub(MAX_STALENESS) > refresh_after,
                None => false,
            };
        is_wrong.then(|| format!("aged from {least:?} to {most:?}"))
    }

    fn slow_read(read: &Read) -> Option<String> {
        (read.span.len() > 2 * MAX_WAIT + MAX_STALENESS + SLACK).then(|| format!("{read:?}"))
    }

    fn bad_write(&self, write: &Write) -> Option<String> {
        let is_silenced = |&(member, silence): &(usize, Span)| {
            write.member == Some(member) && silence.contains(write.span)
        };
        let is_false = write.is_confirmed && self.history.silences.iter().any(is_silenced);
        let is_slow = write.span.len() > MAX_STALENESS + SLACK
            && write.member.is_some()
            && write.target != Target::Everything;
        (is_false || is_slow).then(|| format!("{write:?}"))
    }

    fn count(&self, coverage: &mut Coverage) {
        let History { reads, origins, .. } = self.history;
        let shared = self.served().filter(|(read, it)| read.member != it.member);
        let stale = reads.iter().filter(|read| read.is_stale == Some(true));
        for (what, count) in [
            ("reads", reads.len()),
            ("reads of another's value", shared.count()),
            ("reads of a stale value", stale.count()),
        ] {
            *coverage.entry(what).or_default() += count;
        }
        let races = Vec::from_iter(origins.iter().filter_map(|origin| self.racer(origin)));
        let by_tag = |write: &&&Write| matches!(write.target, Target::Tag(_));
        let tag_races = races.iter().filter(by_tag).count();
        let writes = &self.history.writes;
        let in_doubt = writes.iter().filter(|write| !self.is_firm(write));
        coverage.extend([
            ("loads raced by key", races.len() - tag_races),
            ("loads raced by tag", tag_races),
            ("loads in a calm", self.calm_loads().flatten().count()),
            ("writes", writes.len()),
            ("writes in doubt", in_doubt.count()),
        ]);
    }
}
