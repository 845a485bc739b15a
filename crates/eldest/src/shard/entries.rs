//! A shard's keys and values by slot, and the *gallery* from which threads read some of them
//! without the shard's lock. All of the engine's `unsafe` is here, and no use of this module's
//! interface can be unsound.
//!
//! Each entry has a *mark*, a word for the order's notes. An entry is *exposed* while certain bits
//! of its mark equal the shard's *pass*. A reader announces itself, takes the pass from the shard's
//! *gate*, and may then look at exposed entries. Three invariants keep that sound:
//!
//! 1. A cell's item is initialised exactly while its mark is not zero.
//! 2. An item is changed or taken only while it is not exposed, and an entry stops being exposed
//!    only through `change_mark` or `renew_pass`, which wait for the readers that may have seen it.
//! 3. A window's `view` is changed only while its shard's gate is `Gate::Shut`.

#![allow(unsafe_code)]

mod readers;

use std::mem::{MaybeUninit, needs_drop};
use std::ptr::NonNull;
use std::sync::Arc;

use super::counters::Event;
use super::cpu::prefetch;
use super::index::Index;
use super::queue::Slot;
use crate::sync::Ordering::{Relaxed, Release, SeqCst};
use crate::sync::{AtomicU64, UnsafeCell, load_own};
use readers::{Readers, Visit};

/// The bit of a mark that exposes its entry, if the mark's other `PASS_BITS` are current too.
pub(super) const EXPOSED: u64 = 1 << 1;

/// That bit and the order's epoch, so that a new epoch conceals every entry at once.
const PASS_BITS: u64 = 0xffff_ff00 | EXPOSED;

/// No mark's `PASS_BITS` equal this.
const NO_PASS: u32 = 1;

struct Cell<T> {
    mark: AtomicU64,
    item: UnsafeCell<MaybeUninit<T>>,
}

impl<T> Cell<T> {
    fn new(mark: u64, item: MaybeUninit<T>) -> Self {
        let (mark, item) = (AtomicU64::new(mark), UnsafeCell::new(item));
        Self { mark, item }
    }

    /// For the writer. Panics if the cell is free.
    #[inline]
    fn occupied_mark(&self) -> u64 {
        let mark = load_own(&self.mark);
        assert!(
            mark != 0,
            "the queues and the index name only occupied slots"
        );
        mark
    }
}

impl<T> Drop for Cell<T> {
    fn drop(&mut self) {
        if needs_drop::<T>() && load_own(&self.mark) != 0 {
            // SAFETY: it is initialised (1), and nothing else refers to a cell being dropped.
            (self.item).with_mut(|item| unsafe { (*item).assume_init_drop() });
        }
    }
}

/// What readers see of one shard. It is written seldom, so every core keeps its copy.
#[repr(align(64))]
struct Window<T> {
    /// The pass, while the gate is open. Otherwise `NO_PASS`.
    gate: AtomicU64,
    view: UnsafeCell<Option<View<T>>>,
}

struct View<T> {
    index: Index,
    cells: Arc<[Cell<T>]>,
}

// SAFETY: a window may be the last owner of its items, so they must be `Send`. It shares them only
// through `Gallery::visit`, which asks for `Sync`. Its `view` is guarded by (3).
unsafe impl<T: Send> Send for Window<T> {}
// SAFETY: as above.
unsafe impl<T: Send> Sync for Window<T> {}

/// The readers' side of all of a cache's shards.
pub(crate) struct Gallery<T> {
    windows: Arc<[Window<T>]>,
    readers: Readers,
}

impl<T> Gallery<T> {
    /// A gallery for about `threads` readers at a time, and the one writer of each of its windows.
    pub(crate) fn new(shards: usize, threads: usize) -> (Self, Vec<Entries<T>>) {
        let new_window = |_| Window {
            gate: AtomicU64::new(NO_PASS.into()),
            view: UnsafeCell::new(None),
        };
        let gallery = Self {
            windows: (0..shards).map(new_window).collect(),
            readers: Readers::new(threads),
        };
        let new_writer = |shard| {
            let mut entries = Entries::new();
            entries.keeper.post = Some(Box::new(Post {
                windows: Arc::clone(&gallery.windows),
                readers: gallery.readers.clone(),
                shard,
            }));
            entries
        };
        let writers = (0..shards).map(new_writer).collect();
        (gallery, writers)
    }

    /// Enters a shard, unless its gate is not open or this thread's seat is taken.
    #[inline]
    pub(crate) fn visit(&self, shard: usize) -> Option<Sight<'_, T>>
    where
        T: Sync,
    {
        let window = self.windows.get(shard)?;
        let visit = self.readers.enter(shard)?;
        let pass = window.gate.load(SeqCst);
        if pass == u64::from(NO_PASS) {
            return None;
        }
        // SAFETY: the gate was open after this visit was announced, so it is not `Shut` again before
        // the visit ends, and until then the view stays as it is (3). The pointer is used no longer.
        let view = window
            .view
            .with(|view| unsafe { &*view }.as_ref().map(NonNull::from))?;
        Some(Sight { view, pass, visit })
    }

    /// Waits for the visits that are under way, to any shard.
    pub(crate) fn wait_for_visits(&self) {
        self.readers.wait_for(None);
    }

    /// The hits or misses that visits have counted.
    pub(crate) fn counted(&self, event: Event) -> u64 {
        self.readers.counted(event)
    }
}

/// One shard, for the length of a visit.
pub(crate) struct Sight<'a, T> {
    /// Not a reference, which would have to stay valid until the end of the call that drops this.
    view: NonNull<View<T>>,
    pass: u64,
    visit: Visit<'a>,
}

impl<T> Sight<'_, T> {
    #[inline]
    fn view(&self) -> &View<T> {
        // SAFETY: see `Gallery::visit`. The visit lasts as long as `self`.
        unsafe { self.view.as_ref() }
    }

    /// The writer may be changing it, so it may name slots that are free.
    #[inline]
    pub(super) fn index(&self) -> &Index {
        &self.view().index
    }

    /// An entry's mark and item, if it is exposed.
    #[inline]
    pub(super) fn exposed(&self, slot: Slot) -> Option<(u64, &T)> {
        let cell = self.view().cells.get(slot as usize)?;
        let mark = cell.mark.load(SeqCst);
        if mark & PASS_BITS != self.pass {
            return None;
        }
        // SAFETY: it was exposed after the visit was announced, so it is initialised (1), and stays
        // untouched until the visit ends (2), which is when `self` is dropped.
        let item = (cell.item).with(|item| unsafe { (*item).assume_init_ref() });
        Some((mark, item))
    }

    #[inline]
    pub(crate) fn count(&self, event: Event) {
        self.visit.count(event);
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Gate {
    Open,
    /// No reader gets in, but some may still be inside.
    Barred,
    /// No reader is inside.
    Shut,
}

/// A writer's hold on its window. There is one for each window.
struct Post<T> {
    windows: Arc<[Window<T>]>,
    readers: Readers,
    shard: usize,
}

impl<T> Post<T> {
    fn window(&self) -> &Window<T> {
        &self.windows[self.shard]
    }
}

/// The writer's side of one shard. What a hit reads comes first: see the layout of `Shard`.
#[repr(C)]
pub(crate) struct Entries<T> {
    cells: Arc<[Cell<T>]>,
    keeper: Keeper<T>,
}

/// Lets readers in, and keeps them out.
#[repr(C)]
struct Keeper<T> {
    /// It changes only while the gate is `Shut`.
    pass: u32,
    /// How many more locked lookups must pay for the last look at the readers, before any entry is
    /// exposed again. That bounds what writes spend on looks, however many readers there are.
    debt: u16,
    gate: Gate,
    /// `None` if the cache has no gallery. The gate then stays `Shut`.
    post: Option<Box<Post<T>>>,
}

// SAFETY: this owns its items. The only other way to them is its window.
unsafe impl<T: Send> Send for Entries<T> {}
// SAFETY: `&self` gives out only `&T`, and writes nothing.
unsafe impl<T: Send + Sync> Sync for Entries<T> {}

impl<T> Entries<T> {
    /// Entries that only the holder of the lock can see.
    pub(crate) fn new() -> Self {
        Self {
            cells: Arc::default(),
            keeper: Keeper {
                pass: NO_PASS,
                debt: 0,
                gate: Gate::Shut,
                post: None,
            },
        }
    }

    /// Zero for a free slot.
    #[inline]
    pub(super) fn mark(&self, slot: Slot) -> u64 {
        load_own(&self.cells[slot as usize].mark)
    }

    #[inline]
    fn run<const N: usize>(&self, first: Slot) -> Option<&[Cell<T>; N]> {
        self.cells.get(first as usize..)?.first_chunk()
    }

    #[inline]
    pub(super) fn marks<const N: usize>(&self, first: Slot) -> Option<[u64; N]> {
        let cells = self.run::<N>(first)?;
        Some(std::array::from_fn(|at| load_own(&cells[at].mark)))
    }

    #[inline]
    pub(super) fn prefetch_marks<const N: usize>(&self, first: Slot) {
        if let Some(cells) = self.run::<N>(first) {
            let per_line = (64 / size_of::<Cell<T>>()).max(1);
            (cells.iter().step_by(per_line)).for_each(|cell| prefetch(Some(&cell.mark)));
        }
    }

    #[inline]
    pub(super) fn get(&self, slot: Slot) -> &T {
        let cell = &self.cells[slot as usize];
        cell.occupied_mark();
        // SAFETY: it is initialised (1), and changing it takes `&mut self`.
        (cell.item).with(|item| unsafe { (*item).assume_init_ref() })
    }

    #[inline]
    pub(super) fn get_mut(&mut self, slot: Slot) -> &mut T {
        self.conceal(slot);
        // SAFETY: it is initialised (1), and no reader has it or can get it (2).
        (self.cells[slot as usize].item).with_mut(|item| unsafe { (*item).assume_init_mut() })
    }

    #[inline]
    pub(super) fn put(&mut self, slot: Slot, item: T) {
        let cell = &self.cells[slot as usize];
        assert!(load_own(&cell.mark) == 0, "only a free slot is handed out");
        // SAFETY: a free slot is not exposed, so nothing refers to its item.
        (cell.item).with_mut(|place| unsafe { place.write(MaybeUninit::new(item)) });
        cell.mark.store(1, Relaxed);
    }

    #[inline]
    pub(super) fn take(&mut self, slot: Slot) -> T {
        let cell = &self.cells[slot as usize];
        self.keeper.change_mark(cell, 0);
        // SAFETY: it was initialised, and the mark now says that it is not (1). No reader has it (2).
        (cell.item).with_mut(|item| unsafe { (*item).assume_init_read() })
    }

    /// `mark` must not be zero.
    // Forced: stays inline among many callers. docs/architecture.md gives the gain.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn set_mark(&mut self, slot: Slot, mark: u64) {
        (self.keeper).change_mark(&self.cells[slot as usize], mark.max(1));
    }

    /// After this the slot is occupied, and no reader has its item or can get it.
    #[inline]
    pub(super) fn conceal(&mut self, slot: Slot) {
        let cell = &self.cells[slot as usize];
        let mark = cell.occupied_mark();
        if self.keeper.exposes(mark) {
            self.keeper.change_mark(cell, (mark & !EXPOSED).max(1));
        }
    }

    #[inline]
    pub(super) fn prefetch(&self, slot: Slot) {
        prefetch(self.cells.get(slot as usize));
    }

    /// Moves the entries, in order, to the first of `capacity` slots.
    pub(super) fn repack(&mut self, capacity: usize) {
        self.keeper.shut();
        if let Some(post) = &self.keeper.post {
            // SAFETY: the gate is shut (3).
            (post.window().view).with_mut(|view| unsafe { *view = None });
        }
        let old = std::mem::take(&mut self.cells);
        let mut occupied = old.iter().filter(|cell| load_own(&cell.mark) != 0);
        let next_cell = |_| match occupied.next() {
            Some(cell) => {
                let mark = load_own(&cell.mark);
                cell.mark.store(0, Relaxed);
                // SAFETY: no reader is inside. The item goes with its mark (1).
                Cell::new(mark, cell.item.with_mut(|item| unsafe { item.read() }))
            }
            None => Cell::new(0, MaybeUninit::uninit()),
        };
        self.cells = (0..capacity).map(next_cell).collect();
    }

    #[inline]
    pub(super) fn has_readers(&self) -> bool {
        self.keeper.post.is_some()
    }

    /// Counts a locked lookup against the debt. If none is left, opens the gate and returns true.
    #[inline]
    pub(super) fn invite_readers(&mut self, index: &Index) -> bool {
        let keeper = &mut self.keeper;
        if keeper.debt != 0 {
            keeper.debt -= 1;
        }
        if keeper.debt == 0 && keeper.gate != Gate::Open {
            keeper.open(index, &self.cells);
        }
        keeper.debt == 0
    }

    /// Conceals every entry. From now on only one whose mark has the epoch of `mark` is exposed.
    pub(super) fn renew_pass(&mut self, mark: u64) {
        if self.has_readers() {
            self.keeper.shut();
            self.keeper.pass = ((mark | EXPOSED) & PASS_BITS) as u32;
        }
    }

    /// Sends new readers to the lock, until the next invitation.
    pub(super) fn bar(&mut self) {
        self.keeper.bar();
    }

    /// The same, and waits for those that are inside.
    #[inline]
    pub(super) fn shut(&mut self) {
        self.keeper.shut();
    }
}

impl<T> Keeper<T> {
    #[inline]
    fn exposes(&self, mark: u64) -> bool {
        mark & PASS_BITS == u64::from(self.pass)
    }

    /// The cell must be one of this shard's. Panics if it is free.
    #[inline]
    fn change_mark(&mut self, cell: &Cell<T>, mark: u64) {
        let old = cell.occupied_mark();
        // `Release`, because this may expose the item.
        cell.mark.store(mark, Release);
        if self.exposes(old) && !self.exposes(mark) {
            self.outwait_readers();
        }
    }

    #[cold]
    fn open(&mut self, index: &Index, cells: &Arc<[Cell<T>]>) {
        let Some(post) = &self.post else { return };
        if self.pass == NO_PASS {
            self.pass = EXPOSED as u32;
        }
        if self.gate == Gate::Shut {
            let new_view = || View {
                index: index.clone(),
                cells: Arc::clone(cells),
            };
            post.window().view.with_mut(|view| {
                // SAFETY: the gate is shut (3).
                unsafe { &mut *view }.get_or_insert_with(new_view);
            });
        }
        post.window().gate.store(self.pass.into(), Release);
        self.gate = Gate::Open;
    }

    fn bar(&mut self) {
        if self.gate == Gate::Open
            && let Some(post) = &self.post
        {
            post.window().gate.store(NO_PASS.into(), Relaxed);
            self.gate = Gate::Barred;
        }
    }

    #[inline]
    fn shut(&mut self) {
        if self.gate != Gate::Shut {
            self.bar();
            self.outwait_readers();
        }
    }

    /// Returns once every reader that is inside has seen what this writer has stored.
    #[cold]
    fn outwait_readers(&mut self) {
        if self.debt != 0 {
            // Looks are coming faster than lookups pay for them. With the gate shut they are free.
            self.bar();
        }
        if self.gate != Gate::Shut
            && let Some(post) = &self.post
        {
            post.readers.wait_for(Some(post.shard));
            self.debt = post.readers.cost_of_a_look();
            if self.gate == Gate::Barred {
                self.gate = Gate::Shut;
            }
        }
    }
}
