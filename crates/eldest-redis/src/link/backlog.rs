//! The removals that this process has yet to make in Redis, in bounded space.

use std::mem::take;
use std::sync::Arc;

use eldest::tier::PendingRemovals;

use super::name::{Name, Names};
use super::slots::{Slot, SlotSet};

/// When there are too many names to list, their slots are to be emptied instead. So a long outage of
/// one node costs no other node's keys.
#[derive(Default)]
pub(super) struct Removals {
    keys: PendingRemovals,
    tags: PendingRemovals,
    /// Those of `keys` and `tags`.
    listed_slots: SlotSet,
    pub(super) whole_slots: SlotSet,
}

impl Removals {
    pub(super) fn add(&mut self, name: Name, slot: Slot) {
        match name {
            _ if self.whole_slots.contains(slot) => return,
            Name::Key(key) => self.keys.insert(key),
            Name::Tag(tag) => self.tags.insert(tag),
            Name::TagLog(_) => return,
        }
        self.listed_slots.insert(slot);
        if self.keys.is_everything() || self.tags.is_everything() {
            let old = take(self);
            self.whole_slots = old.whole_slots.union(&old.listed_slots);
        }
    }

    pub(super) fn add_slots(&mut self, slots: &SlotSet) {
        let whole_slots = self.whole_slots.union(slots);
        if whole_slots.includes(&self.listed_slots) {
            *self = Self::default();
        }
        self.whole_slots = whole_slots;
    }

    pub(super) fn names(&self) -> impl Iterator<Item = Name> {
        let keys = self.keys.keys().cloned().map(Name::Key);
        keys.chain(self.tags.keys().cloned().map(Name::Tag))
    }

    fn is_empty(&self) -> bool {
        self.listed_slots.is_empty() && self.whole_slots.is_empty()
    }

    fn contains(&self, name: Name<&str>, slot: Slot) -> bool {
        self.whole_slots.contains(slot)
            || self.listed_slots.contains(slot)
                && match name {
                    Name::Key(key) => self.keys.contains(key),
                    Name::Tag(tag) => self.tags.contains(tag),
                    // It lacks the removal of one of its tags.
                    Name::TagLog(log) => self.tags.keys().any(|tag| super::tag_log(tag) == log),
                }
    }
}

#[derive(Default)]
pub(super) struct Backlog {
    pub(super) owed: Removals,
    /// At most one for each primary. Their names are still withheld from lookups.
    under_way: Vec<Arc<Removals>>,
}

impl Backlog {
    pub(super) fn is_empty(&self) -> bool {
        self.owed.is_empty()
    }

    fn parts(&self) -> impl Iterator<Item = &Removals> {
        (self.under_way.iter().map(Arc::as_ref)).chain([&self.owed])
    }

    pub(super) fn contains(&self, name: Name<&str>, slot: Slot) -> bool {
        self.parts().any(|part| part.contains(name, slot))
    }

    /// The number of names, and whether there are whole slots.
    pub(super) fn pending(&self) -> (u64, bool) {
        let names = self.parts().map(|part| part.keys.len() + part.tags.len());
        let has_slots = self.parts().any(|part| !part.whole_slots.is_empty());
        (names.sum::<usize>() as u64, has_slots)
    }

    /// Takes out what is owed to these slots. It must be given to [`finish`](Self::finish).
    pub(super) fn begin(&mut self, slots: &SlotSet, names: &Names) -> Option<Arc<Removals>> {
        if !slots.overlaps(&self.owed.listed_slots) && !slots.overlaps(&self.owed.whole_slots) {
            return None;
        }
        let (all, mut share) = (take(&mut self.owed), Removals::default());
        share.whole_slots = all.whole_slots.intersection(slots);
        self.owed.whole_slots = all.whole_slots.without(slots);
        for name in all.names() {
            match names.slot(name.as_ref()) {
                slot if slots.contains(slot) => share.add(name, slot),
                slot => self.owed.add(name, slot),
            }
        }
        let share = Arc::new(share);
        self.under_way.push(Arc::clone(&share));
        Some(share)
    }

    pub(super) fn finish(&mut self, share: &Arc<Removals>) {
        self.under_way.retain(|other| !Arc::ptr_eq(other, share));
    }

    /// For when Redis turns out to be a cluster: until then, everything was in one slot.
    pub(super) fn rehash(&mut self, names: &Names) {
        let old = take(&mut self.owed);
        if !old.whole_slots.is_empty() {
            self.owed.add_slots(&names.all_slots());
        }
        for name in old.names() {
            let slot = names.slot(name.as_ref());
            self.owed.add(name, slot);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn too_many_names_become_their_slots_and_no_others() {
        let mut backlog = Backlog::default();
        backlog.owed.add(Name::Tag("t".into()), 9);
        assert!(backlog.contains(Name::Tag("t"), 9) && !backlog.contains(Name::Key("t"), 9));
        for number in 0..20_000 {
            (backlog.owed).add(Name::Key(number.to_string().into()), number % 3);
        }
        assert_eq!(backlog.pending(), (0, true));
        assert!(backlog.owed.whole_slots.iter().eq([0, 1, 2, 9]));
    }

    #[test]
    fn a_name_is_withheld_until_its_last_removal_has_finished() {
        let (mut backlog, names) = (Backlog::default(), Names::new("n"));
        for is_owed_again in [true, false] {
            backlog.owed.add(Name::Key("k".into()), 0);
            let share = backlog.begin(&names.all_slots(), &names).unwrap();
            assert!(backlog.contains(Name::Key("k"), 0));
            if is_owed_again {
                backlog.owed.add(Name::Key("k".into()), 0);
            }
            backlog.finish(&share);
            assert_eq!(backlog.contains(Name::Key("k"), 0), is_owed_again);
        }
    }
}
