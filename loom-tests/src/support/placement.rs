//! A hasher that puts each of the models' keys in a known shard, however the engine picks shards.

use std::hash::{BuildHasher, DefaultHasher, Hasher};
use std::sync::{Arc, OnceLock};

use eldest::LruCache;

pub(super) const KEYS_BY_SHARD: [[char; 3]; 2] = [['a', 'b', 'c'], ['x', 'y', 'z']];

static HASHER: OnceLock<Seeded> = OnceLock::new();

#[derive(Clone, Copy)]
pub(crate) struct Seeded(u64);

impl BuildHasher for Seeded {
    type Hasher = DefaultHasher;

    fn build_hasher(&self) -> DefaultHasher {
        let mut hasher = DefaultHasher::new();
        hasher.write_u64(self.0);
        hasher
    }
}

/// Finds the seed. It asks real caches, which need runs of their own, so call it outside a model.
pub(super) fn prepare() {
    HASHER.get_or_init(|| {
        let mut candidates = (0..10_000).map(Seeded);
        candidates
            .find(|&hasher| places_every_key(hasher))
            .expect("about one seed in 64 fits")
    });
}

pub(crate) fn hasher() -> Seeded {
    *HASHER.get().expect("`explore` prepares it")
}

fn places_every_key(hasher: Seeded) -> bool {
    let verdict = Arc::new(OnceLock::new());
    let answer = Arc::clone(&verdict);
    let probe = move || {
        let builder = LruCache::<char, super::Value, _>::builder_with_hasher(1, hasher);
        let cache = builder.shards(KEYS_BY_SHARD.len()).build();
        let mut shards = KEYS_BY_SHARD.iter().enumerate();
        shards.all(|(shard, keys)| keys.iter().all(|key| cache.shard_of(key) == shard))
    };
    loom::model(move || {
        let fits = super::explore::spawn(Box::new(probe)).join().unwrap();
        answer.get_or_init(|| fits);
    });
    verdict.get() == Some(&true)
}
