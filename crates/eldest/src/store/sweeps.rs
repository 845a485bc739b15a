//! The `evict_all`, `trim_to_size` and `resize` calls in progress.
//!
//! On its own thread such a call must match Android, which chases whatever its listeners put. It
//! must also end while other threads keep putting. So while it runs, it is told of every put.

use super::Place;
use crate::context;
use crate::sync::{AtomicUsize, Mutex, Ordering::Relaxed, unique_number};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    EvictAll,
    Trim,
    Resize,
}

struct Record {
    id: u64,
    thread: u64,
    kind: Kind,
    /// For `EvictAll`, where its listeners put.
    own_puts: Vec<Place>,
    others_have_put: bool,
}

pub(crate) struct Sweeps {
    /// The length of `records`, which spares puts the lock. `Relaxed`: a sweep's own thread sees it
    /// at once, and other threads no later than when they next lock a shard that the sweep visited.
    running: AtomicUsize,
    records: Mutex<Vec<Record>>,
}

impl Sweeps {
    pub(crate) fn new() -> Self {
        Self {
            running: AtomicUsize::new(0),
            records: Mutex::new(Vec::new()),
        }
    }

    pub(crate) fn begin(&self, kind: Kind) -> Sweep<'_> {
        let id = unique_number();
        let mut records = self.records.lock();
        records.push(Record {
            id,
            thread: context::thread(),
            kind,
            own_puts: Vec::new(),
            others_have_put: false,
        });
        self.running.store(records.len(), Relaxed);
        Sweep { sweeps: self, id }
    }

    #[inline]
    pub(crate) fn note_put(&self, place: Place) {
        if self.running.load(Relaxed) != 0 {
            self.tell_of_put(place);
        }
    }

    #[cold]
    fn tell_of_put(&self, place: Place) {
        let thread = context::thread();
        for record in self.records.lock().iter_mut() {
            if record.thread != thread {
                record.others_have_put = true;
            } else if record.kind == Kind::EvictAll {
                record.own_puts.push(place);
            }
        }
    }

    pub(crate) fn another_thread_is_resizing(&self) -> bool {
        let is_resize = |other: &Record| other.kind == Kind::Resize;
        self.running.load(Relaxed) != 0
            && (self.records.lock().iter())
                .any(|other| is_resize(other) && other.thread != context::thread())
    }
}

/// One call's place in `Sweeps`, until it is dropped.
pub(crate) struct Sweep<'a> {
    sweeps: &'a Sweeps,
    id: u64,
}

impl Sweep<'_> {
    fn with_record<R>(&self, read: impl FnOnce(&mut Record) -> R) -> R {
        let mut records = self.sweeps.records.lock();
        let record = records.iter_mut().find(|record| record.id == self.id);
        read(record.expect("a record lasts as long as its sweep"))
    }

    pub(crate) fn others_have_put(&self) -> bool {
        self.with_record(|record| record.others_have_put)
    }

    pub(crate) fn take_own_puts(&self) -> Vec<Place> {
        self.with_record(|record| std::mem::take(&mut record.own_puts))
    }
}

impl Drop for Sweep<'_> {
    fn drop(&mut self) {
        let mut records = self.sweeps.records.lock();
        records.retain(|record| record.id != self.id);
        self.sweeps.running.store(records.len(), Relaxed);
    }
}
