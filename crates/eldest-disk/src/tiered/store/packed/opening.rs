//! Taking a directory: building the index from its segments at first, or moving to an empty store
//! when the directory that was open has gone.

use std::io::{self, ErrorKind};
use std::sync::Arc;

use super::accounts::Account;
use super::format::{Control, HEADER_LEN, MAX_NUMBER, Queue, Record, State, segment_name};
use super::home::{Home, Layout, create_directory, list_segments, random_seed};
use super::index::{Loader, Location};
use super::log::Log;
use super::migration;
use super::repair::{Repair, delete_segment};
use super::scan::{Contents, End, SMALL_RECORD_LEN, read_segment};
use super::segment::weight;
use super::shared::Shared;
use crate::error::{Error, Result};
use crate::files::{Access, Found};
use crate::recovery::{Finding, Report, Source};
use crate::tiered::store::Options;

/// A file with a higher number is a stranger's, and must not use up the numbers.
const MAX_OWN_NUMBER: u64 = MAX_NUMBER / 2;

impl Log {
    /// Locks the directory and reads its segments. Repairs are left to the caller.
    pub(super) fn open(options: Options) -> Result<(Self, Report)> {
        let dir = create_directory(&options)?;
        let lock = Arc::new(dir.lock()?);
        let (layout, mut report) = (Layout::of(&dir)?, Report::default());
        let numbers = list_segments(&dir)?;
        let app_version = options.app_version;
        let (home, is_new) = match layout {
            Layout::Packed(control) if control.app_version == app_version => {
                let home = Home::resume(dir, lock, control)?;
                home.mark();
                if options.durable {
                    // A process that was killed may have left a removal that shows, but is not synced.
                    home.sync_control()?;
                    home.dir.sync()?;
                }
                (home, false)
            }
            _ => {
                match layout {
                    Layout::Packed(Control { app_version, .. }) => report.add(Finding::Mismatch {
                        app_version,
                        value_count: 1,
                    }),
                    Layout::Damaged => report.add(Finding::BadHeader),
                    Layout::Unfinished if !numbers.is_empty() => report.add(Finding::BadHeader),
                    Layout::Unfinished | Layout::Other => {}
                }
                // The old files then count as cleared, and no new one takes a name of theirs.
                let last = numbers.iter().rfind(|&&number| number < MAX_OWN_NUMBER);
                let control = Control {
                    app_version,
                    seed: random_seed(),
                    floor: last.map_or(0, |number| number + 1),
                };
                (
                    Home::create((dir, lock), layout, control, options.durable)?,
                    true,
                )
            }
        };
        let mut log = Self::new(Arc::new(Shared::new(home.control.seed)), options, home);
        let mut loader = Loader::new();
        for number in numbers {
            match is_new || number < log.home.control.floor {
                true => log.delete_old_file(number),
                false => log.load(number, &mut loader, &mut report)?,
            }
        }
        for location in log.shared.index.load(loader) {
            if let Some(other) = log.shared.index.insert(location) {
                log.resolve(other, location);
            }
        }
        log.choose_segment_len();
        for queue in [Queue::Probation, Queue::Protected] {
            if let Some(id) = log.accounts.newest(queue) {
                log.accounts.open(id);
            }
        }
        Ok((log, report))
    }

    fn delete_old_file(&mut self, number: u64) {
        if delete_segment(&self.home.dir, number, false).is_err() {
            let len = match self.home.dir.find(&segment_name(number), Access::Read) {
                Ok(Found::File(_, stat)) => stat.len,
                _ => 0,
            };
            self.add_leftover(number, len.next_multiple_of(self.accounts.block_size()));
        }
    }

    fn load(&mut self, number: u64, loader: &mut Loader, report: &mut Report) -> Result<()> {
        let segment = self.shared.segment(&self.home.dir, number);
        let (name, mut account) = (
            segment.name(),
            Account::new(segment.clone(), Queue::Probation, 0),
        );
        let read = match self.home.dir.find(&name, Access::Update) {
            // A kill came before its header.
            Ok(Found::File(_, stat)) if stat.len < HEADER_LEN => Err(Finding::StrayFile { name }),
            Ok(Found::File(file, stat)) => {
                account.len = stat.len;
                let file = segment.keep_open(file);
                read_segment(&&*file, self.shared.seed, segment.salt)
                    .map_err(|_| Finding::BadSegment { name })
            }
            Ok(Found::Nothing | Found::Other) => return Ok(()),
            Err(error) if is_shortage(&error) => return Err(error),
            Err(_) => Err(Finding::BadSegment { name }),
        };
        match read {
            Ok(contents) => self.adopt(account, contents, loader, report),
            Err(finding) => {
                report.add(finding);
                // So that a clear covers it.
                if number < MAX_OWN_NUMBER {
                    self.next_number = self.next_number.max(number + 1);
                }
                // It may be readable another time, with records that no removal has reached.
                let id = self.register(account);
                self.repairs.push((id, Repair::Discard));
            }
        }
        Ok(())
    }

    fn adopt(
        &mut self,
        mut account: Account,
        contents: Contents,
        loader: &mut Loader,
        report: &mut Report,
    ) {
        let segment = account.segment.clone();
        report_damage(&segment.name(), &contents, report);
        let live = || contents.records.iter().filter(|it| it.state == State::Live);
        let tail = &contents.records[contents.records.len() - contents.tail_count..];
        account.header = contents.header;
        account.tail = (tail.iter().map(|it| (it.slot, it.state == State::Live))).collect();
        account.tail_cost = tail
            .iter()
            .map(|it| it.slot.len.min(SMALL_RECORD_LEN))
            .sum();
        (account.len, account.extended_len) = (contents.len, contents.file_len);
        account.live_count = live().count() as u64;
        account.live_bytes = live().map(|it| weight(it.slot)).sum();
        account.summaries = contents.summaries;
        self.next_number = (self.next_number).max(segment.number.max(account.header.turn) + 1);
        let id = self.register(account);

        if contents.file_len > contents.len {
            self.repairs.push((id, Repair::Truncate));
        }
        if contents.header.len > contents.len {
            let header = self.accounts.update(id, Account::renew_header);
            self.repairs.push((id, Repair::Write(0, header)));
        }
        for found in &contents.records {
            match found.state {
                State::Live => loader.push(Location::new(id, found.slot, found.number)),
                State::Dead => {}
                State::Damaged => {
                    let mark = found.slot.mark(segment.salt, false).to_vec();
                    self.repairs
                        .push((id, Repair::Write(found.mark_offset, mark)));
                }
            }
        }
        let _ = self.sync_now(id);
    }

    /// Leaves at most one of two live records with one hash. A kill in the middle of eviction leaves
    /// a record and its copy. Two that differ come only from a loss of power, and both go.
    fn resolve(&mut self, first: Location, second: Location) {
        let both = [first, second];
        let segments = both.map(|it| self.accounts[it.segment].segment.clone());
        let bytes =
            [0, 1].map(|which| segments[which].read(both[which].slot()).unwrap_or_default());
        let parse = |which: usize| {
            Record::parse(
                self.shared.seed,
                segments[which].salt,
                both[which].slot(),
                &bytes[which],
            )
        };
        let kept = match (parse(0), parse(1)) {
            (Some(one), Some(other)) => (one == other).then_some(first),
            (one, other) => one.map(|_| first).or(other.map(|_| second)),
        };
        match kept {
            Some(kept) => self.shared.index.insert(kept),
            None => self.shared.index.remove(first.slot().hash),
        };
        for (location, segment) in both.into_iter().zip(segments) {
            if Some(location) != kept {
                let mark = location.slot().mark(segment.salt, false).to_vec();
                let repair = Repair::Write(self.mark_offset(&location), mark);
                self.repairs.push((location.segment, repair));
                self.count_dead(&location);
            }
        }
    }

    /// Moves to whatever is at the store's path now that its control file is not, and empties it:
    /// it may be a copy from before a removal. On an error the old directory stays in use.
    pub(super) fn reopen(&mut self) -> Result<()> {
        let dir = create_directory(&self.options)?;
        let lock = match dir.is_same_as(&self.home.dir) {
            true => self.home.lock.clone(),
            false => Arc::new(dir.lock()?),
        };
        let layout = Layout::of(&dir)?;
        if layout == Layout::Other {
            // Before anything is given up for a place that cannot be used.
            Source::find(&dir)?;
        }
        // The old one is about to hear of no more removals, and may come back.
        self.clear()?;
        let durable = self.options.durable;
        for number in list_segments(&dir)? {
            delete_segment(&dir, number, durable)?;
        }
        let home = Home::create((dir, lock), layout, self.home.control, durable)?;
        // If this fails the old home stays, so the next write starts again.
        migration::discard(&home.dir, durable)?;
        self.home = home;
        (self.leftovers, self.leftover_room) = Default::default();
        self.start_accounts();
        Ok(())
    }
}

/// Whether the system is short of memory or file descriptors, which is no reason to give up a file.
pub(super) fn is_shortage(error: &Error) -> bool {
    // ENFILE and EMFILE, which have no `ErrorKind`; on Windows, ERROR_TOO_MANY_OPEN_FILES.
    let codes: &[i32] = if cfg!(windows) { &[4] } else { &[23, 24] };
    let has_code = |cause: &io::Error| cause.raw_os_error().is_some_and(|it| codes.contains(&it));
    error.kind() == ErrorKind::OutOfMemory
        || matches!(error, Error::Io { cause, .. } if has_code(cause))
}

/// What is amiss in a segment that could be read.
pub(super) fn report_damage(name: &str, contents: &Contents, report: &mut Report) {
    let bad_record = |offset| Finding::BadRecord {
        name: name.to_owned(),
        offset,
    };
    let damaged = contents
        .records
        .iter()
        .filter(|it| it.state == State::Damaged);
    damaged.for_each(|found| report.add(bad_record(found.mark_offset)));
    match contents.end {
        End::Clean => {}
        End::Torn => report.add(Finding::TornRecord {
            name: name.to_owned(),
            offset: contents.len,
        }),
        End::Damaged => report.add(bad_record(contents.len)),
    }
}
