//! Seeded random calls, compared after each one with a plain list.

use eldest_disk::{DiskLruCache, Editor, Error, Snapshot};
use fastrand::Rng;

use crate::support::*;

#[derive(Default)]
struct Entry {
    key: String,
    /// With the step that committed them.
    values: Option<(usize, [String; 2])>,
    /// The step that opened its edit.
    edit: Option<usize>,
}

/// The reference: entries eldest first.
struct Model {
    entries: Vec<Entry>,
    max_size: u64,
    max_entries: usize,
}

impl Model {
    fn find(&self, key: &str) -> Option<&Entry> {
        self.entries.iter().find(|entry| entry.key == key)
    }

    fn take(&mut self, key: &str) -> Entry {
        let position = self.entries.iter().position(|entry| entry.key == key);
        position.map_or_else(
            || Entry {
                key: key.into(),
                ..Entry::default()
            },
            |at| self.entries.remove(at),
        )
    }

    fn newest(&mut self, key: &str) -> &mut Entry {
        let entry = self.take(key);
        self.entries.push(entry);
        self.entries.last_mut().unwrap()
    }

    fn visible(&self) -> Vec<(String, [String; 2])> {
        self.entries
            .iter()
            .filter_map(|entry| Some((entry.key.clone(), entry.values.clone()?.1)))
            .collect()
    }

    fn size(&self) -> u64 {
        self.visible()
            .iter()
            .flat_map(|(_, values)| values)
            .map(|value| value.len() as u64)
            .sum()
    }

    fn trim(&mut self) {
        while self.size() > self.max_size || self.visible().len() > self.max_entries {
            self.take(&self.visible()[0].0);
        }
    }

    fn abort(&mut self, key: &str) {
        self.newest(key).edit = None;
        self.entries
            .retain(|entry| entry.values.is_some() || entry.edit.is_some());
    }
}

struct OpenEdit {
    editor: Editor,
    step: usize,
    written: [Option<String>; 2],
}

struct Run {
    rng: Rng,
    dir: Dir,
    cache: DiskLruCache,
    model: Model,
    edits: Vec<OpenEdit>,
    snapshots: Vec<(Snapshot, (usize, [String; 2]))>,
}

fn open(dir: &Dir, model: &Model) -> DiskLruCache {
    DiskLruCache::builder(&dir.path, 100, 2, model.max_size)
        .max_entries(model.max_entries)
        .open()
        .unwrap()
}

impl Run {
    fn step(&mut self, step: usize) {
        let key = format!("k{}", self.rng.u8(0..6));
        let is_free = self
            .model
            .find(&key)
            .is_none_or(|entry| entry.edit.is_none());
        match self.rng.u8(0..100) {
            0..28 => self.begin(self.cache.edit(&key).unwrap(), is_free, step),
            28..62 if !self.edits.is_empty() => self.finish(step),
            62..78 => {
                let expected = self.model.find(&key).and_then(|entry| entry.values.clone());
                let snapshot = self.cache.get(&key).unwrap();
                assert_eq!(snapshot.is_some(), expected.is_some());
                if let Some(hit) = snapshot.zip(expected) {
                    self.model.newest(&key);
                    self.snapshots.push(hit);
                }
            }
            78..88 if !self.snapshots.is_empty() => {
                let (mut snapshot, taken) = self
                    .snapshots
                    .swap_remove(self.rng.usize(..self.snapshots.len()));
                assert_eq!(values(&mut snapshot), taken.1);
                let entry = self.model.find(snapshot.key());
                let may_edit =
                    entry.is_some_and(|entry| entry.edit.is_none() && entry.values == Some(taken));
                self.begin(snapshot.edit().unwrap(), may_edit, step);
            }
            88..93 => assert_eq!(
                self.cache.remove(&key).unwrap(),
                is_free && self.model.take(&key).values.is_some()
            ),
            93..95 => {
                self.model.max_size = self.rng.u64(1..120);
                self.cache.resize(self.model.max_size).unwrap();
                self.model.trim();
            }
            95 => {
                self.cache.evict_all().unwrap();
                self.model.entries.clear();
            }
            96..98 => {
                self.cache.close().unwrap();
                let edited = self
                    .model
                    .entries
                    .iter()
                    .filter(|entry| entry.edit.is_some());
                edited
                    .map(|entry| entry.key.clone())
                    .collect::<Vec<_>>()
                    .iter()
                    .for_each(|key| self.model.abort(key));
                self.reopen();
            }
            98.. => {
                self.cache.flush().unwrap();
                self.dir = self.dir.after_kill();
                self.cache.close().unwrap();
                self.model.entries.retain(|entry| entry.edit.is_none());
                self.reopen();
            }
            _ => {}
        }
        assert_eq!(entries(&self.cache), self.model.visible());
        assert_eq!(
            (self.cache.size(), self.cache.len()),
            (self.model.size(), self.model.visible().len())
        );
    }

    fn reopen(&mut self) {
        self.snapshots.clear();
        self.cache = open(&self.dir, &self.model);
        assert!(!self.cache.recovery().is_damaged());
        self.dir.assert_matches(&self.cache);
    }

    fn begin(&mut self, editor: Option<Editor>, is_expected: bool, step: usize) {
        assert_eq!(editor.is_some(), is_expected);
        let Some(mut editor) = editor else { return };
        self.model.newest(editor.key()).edit = Some(step);
        let written = [0, 1].map(|index| {
            let value = (self.rng.u8(0..8) > 0)
                .then(|| format!("{step}.{index}").repeat(self.rng.usize(0..4)));
            value.inspect(|value| editor.set(index, value).unwrap())
        });
        self.edits.push(OpenEdit {
            editor,
            step,
            written,
        });
    }

    fn finish(&mut self, now: usize) {
        let OpenEdit {
            editor,
            step,
            written,
        } = self.edits.swap_remove(self.rng.usize(..self.edits.len()));
        let key = editor.key().to_owned();
        let is_valid = self
            .model
            .find(&key)
            .is_some_and(|entry| entry.edit == Some(step));
        if self.rng.u8(0..6) == 0 {
            editor.abort().unwrap();
            if is_valid {
                self.model.abort(&key);
            }
        } else if !is_valid {
            assert!(!editor.commit().unwrap());
        } else {
            let previous = self.model.take(&key).values.map(|(_, values)| values);
            match [0, 1].map(|index| {
                written[index]
                    .clone()
                    .or(previous.as_ref().map(|old| old[index].clone()))
            }) {
                [Some(first), Some(second)] => {
                    assert!(editor.commit().unwrap());
                    self.model.newest(&key).values = Some((now, [first, second]));
                    self.model.trim();
                }
                _ => assert!(matches!(editor.commit(), Err(Error::Incomplete { .. }))),
            }
        }
    }
}

#[test]
fn random_calls_agree_with_the_model() {
    for seed in 0..60 {
        println!("seed {seed}");
        // Nearly due for compaction, so that it falls among the first calls.
        let dir = Dir::with(&"REMOVE x\n".repeat(1999 - seed as usize), &[]);
        let model = Model {
            entries: Vec::new(),
            max_size: 60,
            max_entries: [3, usize::MAX][seed as usize % 2],
        };
        let (rng, cache) = (Rng::with_seed(seed), open(&dir, &model));
        let mut run = Run {
            rng,
            dir,
            cache,
            model,
            edits: Vec::new(),
            snapshots: Vec::new(),
        };
        (0..400).for_each(|step| run.step(step));
        run.edits.clear();
        run.dir.assert_matches(&run.cache);
    }
}
