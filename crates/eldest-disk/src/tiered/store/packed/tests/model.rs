//! Seeded calls beside a reference of what each key may hold. The other tests build on it.

use super::*;

/// A value starts with its version.
fn value(version: u32, len: usize) -> Vec<u8> {
    let mut value = vec![version as u8; len.max(4)];
    value[..4].copy_from_slice(&version.to_le_bytes());
    value
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Setup {
    pub(super) max_size: u64,
    pub(super) max_entries: usize,
    pub(super) keys: usize,
    pub(super) max_len: usize,
    pub(super) hash_mask: u64,
    pub(super) durable: bool,
    /// Whether the keys fit so easily that none may be evicted.
    pub(super) keeps_all: bool,
}

/// Copies and deletes segments all the time, only to be rid of dead records.
pub(super) const ROOMY: Setup = Setup {
    max_size: 128 << 10,
    max_entries: usize::MAX,
    keys: 12,
    max_len: 3000,
    hash_mask: u64::MAX,
    durable: false,
    keeps_all: true,
};

pub(super) const TIGHT: Setup = Setup {
    max_size: 64 << 10,
    keys: 40,
    keeps_all: false,
    ..ROOMY
};

/// Large enough for files to be extended ahead, in both ways.
pub(super) const LARGE: Setup = Setup {
    max_size: 40 * MIB,
    max_len: 40_000,
    ..ROOMY
};

impl Setup {
    pub(super) fn durable(self) -> Self {
        Self {
            durable: true,
            ..self
        }
    }

    pub(super) fn try_open(self, fs: &FakeFs) -> Result<PackedStore> {
        let mut store = PackedStore::open(Options {
            max_entries: self.max_entries,
            durable: self.durable,
            ..options(fs, self.max_size)
        })?;
        store.hash_mask = self.hash_mask;
        Ok(store)
    }

    pub(super) fn open(self, fs: &FakeFs) -> PackedStore {
        self.try_open(fs).unwrap()
    }
}

#[derive(Clone)]
pub(super) struct Model {
    pub(super) setup: Setup,
    rng: fastrand::Rng,
    version: u32,
    /// For each key, all that a read may give. A call that fails adds to it.
    allowed: Vec<Vec<Option<Vec<u8>>>>,
}

impl Model {
    pub(super) fn new(setup: Setup, seed: u64) -> Self {
        Self {
            setup,
            rng: fastrand::Rng::with_seed(seed),
            version: 0,
            allowed: vec![vec![None]; setup.keys],
        }
    }

    /// Makes one call. Returns whether it succeeded.
    pub(super) fn step(&mut self, store: &PackedStore) -> bool {
        // A few keys are used far more than the others, which then grow old.
        let keys = self.rng.usize(1..=self.setup.keys);
        let key = self.rng.usize(..keys);
        let name = &key.to_string();
        match self.rng.u32(..200) {
            0 => {
                let is_ok = store.clear(&At(0)).is_ok();
                (0..self.setup.keys).for_each(|key| self.changed(key, None, is_ok));
                is_ok
            }
            1 => store.sweep().and(store.flush(&At(0))).is_ok(),
            2..20 => {
                let is_ok = store.remove(name, &At(0)).is_ok();
                self.changed(key, None, is_ok);
                is_ok
            }
            20..70 => self.check_key(store, key),
            _ => {
                self.version += 1;
                let value = value(self.version, self.rng.usize(..=self.setup.max_len));
                let is_ok = put_until(store, name, &value, NEVER).is_ok_and(|it| it);
                self.changed(key, Some(value), is_ok);
                // As the tier does.
                if !is_ok && store.remove(name, &At(0)).is_ok() {
                    self.changed(key, None, true);
                }
                is_ok
            }
        }
    }

    /// Removes the keys whose last change failed, as the tier does once the disk works.
    pub(super) fn retry_removals(&mut self, store: &PackedStore) {
        for key in 0..self.setup.keys {
            if self.allowed[key].len() > 1 {
                store.remove(&key.to_string(), &At(0)).unwrap();
                self.changed(key, None, true);
            }
        }
    }

    fn changed(&mut self, key: usize, value: Option<Vec<u8>>, is_ok: bool) {
        match is_ok {
            true => self.allowed[key] = vec![value],
            false => self.allowed[key].extend([value, None]),
        }
    }

    #[track_caller]
    fn check_key(&self, store: &PackedStore, key: usize) -> bool {
        let Ok(found) = store.get(&key.to_string()) else {
            return false;
        };
        let found = found.map(|it| it.value.to_vec());
        let version = |it: &Option<Vec<u8>>| it.as_ref().map(|it| it[..4].to_vec());
        assert!(
            self.allowed[key].contains(&found) || found.is_none() && !self.setup.keeps_all,
            "key {key} has {:?}, and not one of {:?}; {:?}",
            version(&found),
            self.allowed[key].iter().map(version).collect::<Vec<_>>(),
            self.setup,
        );
        true
    }

    /// Returns how many keys could not be read.
    #[track_caller]
    pub(super) fn check(&self, store: &PackedStore) -> usize {
        (0..self.setup.keys)
            .filter(|&key| !self.check_key(store, key))
            .count()
    }

    /// Opens what a crash left, checks it, and checks that removals then hold.
    #[track_caller]
    pub(super) fn check_recovery(&self, fs: &FakeFs) {
        let store = self.setup.open(fs);
        validate(&store, fs);
        self.check(&store);
        (0..self.setup.keys).for_each(|key| store.remove(&key.to_string(), &At(0)).unwrap());
        let next = match self.setup.durable {
            true => fs.after_power_loss(0),
            false => fs.after_kill(),
        };
        assert_eq!(self.setup.open(&next).usage().len, 0);
    }
}

#[test]
fn every_setup_agrees_with_the_reference_across_restarts() {
    let setups = [
        ROOMY,
        TIGHT,
        LARGE,
        ROOMY.durable(),
        TIGHT.durable(),
        Setup {
            max_entries: 7,
            ..TIGHT
        },
        Setup {
            hash_mask: 7,
            ..TIGHT
        },
        Setup {
            max_len: 8 << 10,
            ..TIGHT
        },
        Setup {
            keys: 2000,
            max_len: 10,
            ..TIGHT
        },
    ];
    for (seed, setup) in (0..).zip(setups) {
        let (mut fs, mut model) = (FakeFs::default(), Model::new(setup, seed));
        for life in 0..12 {
            let store = setup.open(&fs);
            assert!(!store.recovery().is_damaged());
            for step in 0..if setup.max_size > MIB { 10 } else { 200 } {
                assert!(model.step(&store));
                assert!(fs.blocks() * BLOCK <= setup.max_size);
                if step % 20 == 0 {
                    validate(&store, &fs);
                }
            }
            assert_eq!(model.check(&store), 0);
            match life % 3 {
                0 => drop(store),
                1 if setup.durable => fs = fs.after_power_loss(life / 3),
                _ => fs = fs.after_kill(),
            }
        }
    }
}

#[test]
fn after_a_loss_of_power_without_syncs_it_opens_and_removals_hold() {
    for seed in 0..100 {
        let (fs, mut model) = (FakeFs::default(), Model::new(TIGHT, seed));
        drop(TIGHT.durable().open(&fs));
        let store = TIGHT.open(&fs);
        (0..60).for_each(|_| assert!(model.step(&store)));
        let fs = fs.after_power_loss(seed);
        let store = TIGHT.open(&fs);
        validate(&store, &fs);
        (0..TIGHT.keys).for_each(|key| store.remove(&key.to_string(), &At(0)).unwrap());
        assert_eq!(TIGHT.open(&fs.after_kill()).usage().len, 0);
    }
}
