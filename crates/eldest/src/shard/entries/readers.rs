//! Where readers announce themselves, so that a writer can wait for them.
//!
//! A reader takes a *seat* for the length of one lookup. Threads start on different seats and move
//! on when they collide, so each soon writes a cache line of its own. There is a fixed number of
//! seats, and a thread holds none between lookups, so threads may come and go as they like.
//!
//! A reader writes its seat and then reads the gate and the marks; a writer writes those and then
//! reads the seats. All of it is sequentially consistent, so at least one of them sees the other.

#![forbid(unsafe_code)]

use std::cell::Cell;
use std::sync::Arc;

use crossbeam_utils::CachePadded;

use crate::shard::Event;
use crate::sync::Ordering::{Acquire, Relaxed, Release, SeqCst};
use crate::sync::{AtomicU64, after_exchange, fence, first_seat, pause, per_thread};

per_thread! {
    /// Which seat this thread tries, in any cache. It has no destructor, so it is never gone.
    static SEAT: Cell<usize> = Cell::new(0);
}

/// How many seats a writer can look at in about the time of one locked lookup.
const SEATS_PER_LOOKUP: usize = 16;

/// Added to a seat's state by each visit, so that a writer can tell one visit from the next.
const VISIT: u64 = 1 << 32;

struct Seat {
    /// The number of visits so far, above the `ticket` of the one under way, or zero if none is.
    state: AtomicU64,
    /// Hits and misses. Only the seat's occupant writes them.
    counts: [AtomicU64; 2],
}

/// Never zero.
#[inline]
fn ticket(shard: usize) -> u32 {
    (shard as u32) << 1 | 1
}

/// The length is a power of two.
#[derive(Clone)]
pub(super) struct Readers(Arc<[CachePadded<Seat>]>);

impl Readers {
    pub(super) fn new(threads: usize) -> Self {
        let new_seat = |_| {
            let [state, counts @ ..] = [0; 3].map(AtomicU64::new);
            CachePadded::new(Seat { state, counts })
        };
        Self((0..threads.next_power_of_two()).map(new_seat).collect())
    }

    /// Announces a visit, unless this thread's seat is taken.
    #[inline]
    pub(super) fn enter(&self, shard: usize) -> Option<Visit<'_>> {
        let number = match SEAT.with(Cell::get) {
            0 => move_on(),
            number => number,
        };
        let seat = self.0.get(number & self.0.len().wrapping_sub(1))?;
        let free = seat.state.load(Relaxed) & !(VISIT - 1);
        let taken = free | u64::from(ticket(shard));
        if (seat.state.compare_exchange(free, taken, SeqCst, Relaxed)).is_err() {
            move_on();
            return None;
        }
        after_exchange();
        let next = free.wrapping_add(VISIT);
        Some(Visit { seat, next })
    }

    /// Waits for the visits to this shard, or to any, that may have missed what the caller has stored.
    pub(super) fn wait_for(&self, shard: Option<usize>) {
        fence(SeqCst);
        for seat in self.0.iter() {
            let state = seat.state.load(Acquire);
            if shard.map_or(state as u32 != 0, |shard| state as u32 == ticket(shard)) {
                let mut tries = 0;
                while seat.state.load(Acquire) == state {
                    pause(&mut tries);
                }
            }
        }
    }

    /// In locked lookups.
    pub(super) fn cost_of_a_look(&self) -> u16 {
        u16::try_from(self.0.len().div_ceil(SEATS_PER_LOOKUP)).unwrap_or(u16::MAX)
    }

    pub(super) fn counted(&self, event: Event) -> u64 {
        let counts = self
            .0
            .iter()
            .filter_map(|seat| seat.counts.get(event as usize));
        counts.map(|count| count.load(Relaxed)).sum()
    }
}

#[cold]
fn move_on() -> usize {
    SEAT.with(|number| {
        number.set(match number.get() {
            0 => first_seat(),
            taken => taken.wrapping_add(1),
        });
        number.get()
    })
}

/// Holds a seat until it is dropped, which a panic does too.
pub(super) struct Visit<'a> {
    seat: &'a Seat,
    next: u64,
}

impl Visit<'_> {
    #[inline]
    pub(super) fn count(&self, event: Event) {
        let count = &self.seat.counts[event as usize];
        count.store(count.load(Relaxed) + 1, Relaxed);
    }
}

impl Drop for Visit<'_> {
    #[inline]
    fn drop(&mut self) {
        self.seat.state.store(self.next, Release);
    }
}
