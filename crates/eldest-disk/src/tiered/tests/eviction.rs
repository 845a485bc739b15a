//! What the disk tier gives up, and when.

use eldest::Policy;

use super::*;
use crate::files::fake::BLOCK;

const MINUTE: Duration = Duration::from_secs(60);

fn with_disk_entries(env: &TestEnv, entries: usize) -> TieredCache {
    env.open_with(builder(LARGE_SIZE, LARGE_SIZE).max_disk_entries(entries))
}

/// Which of the keys a new process would find.
fn on_disk<'a>(env: &TestEnv, keys: &[&'a str]) -> Vec<&'a str> {
    let cache = env.after_kill();
    keys.iter()
        .copied()
        .filter(|key| cache.get(key).is_some())
        .collect()
}

#[test]
fn keys_that_are_hit_in_memory_stay_on_disk() {
    let hits: [fn(&TieredCache, &str); 3] = [
        |cache, key| drop(cache.get(key).unwrap()),
        |cache, key| drop(cache.get_with(key, || unreachable!())),
        |cache, key| drop(cache.get_all_with([key], |_| -> Vec<_> { unreachable!() })),
    ];
    let hot: Vec<_> = (0..50).map(|number| format!("hot {number}")).collect();
    for (hit, from_disk) in hits.into_iter().zip([false, true, false]) {
        let env = TestEnv::default();
        let mut cache = with_disk_entries(&env, 1000);
        cache.get_all_with(&hot, capitals);
        if from_disk {
            drop(cache);
            cache = with_disk_entries(&env, 1000);
            hot.iter().for_each(|key| hit(&cache, key));
        }
        for number in 0..2000 {
            cache.put(&number.to_string(), "v").unwrap();
            env.fs.take_log();
            hit(&cache, &hot[number % hot.len()]);
            assert_eq!(env.fs.take_log(), []);
        }
        let restarted = env.after_kill();
        assert_eq!(hot.iter().filter_map(|key| restarted.get(key)).count(), 50);
    }
}

#[test]
fn a_hit_in_memory_gives_a_second_chance_and_never_evicts_the_new_entry() {
    let env = TestEnv::default();
    let cache = with_disk_entries(&env, 2);
    cache.get_all_with(["a", "b"], capitals);
    cache.get_all_with(["a", "b"], capitals);
    let keys = ["a", "b", "c", "d"];
    cache.put("c", "v").unwrap();
    assert_eq!(on_disk(&env, &keys), ["b", "c"]);
    cache.put("d", "v").unwrap();
    assert_eq!(on_disk(&env, &keys), ["c", "d"]);
}

#[test]
fn closing_saves_the_hits_in_memory() {
    let env = TestEnv::default();
    let cache = with_disk_entries(&env, 2);
    cache.get_all_with(["a", "b"], capitals);
    cache.get("a");
    drop(cache);
    with_disk_entries(&env, 2).put("c", "v").unwrap();
    assert_eq!(on_disk(&env, &["a", "b", "c"]), ["a", "c"]);
}

#[test]
fn entries_known_to_have_expired_go_first() {
    for is_reopened in [false, true] {
        let env = TestEnv::default();
        let mut cache = with_disk_entries(&env, 4);
        cache.put("eldest", "v").unwrap();
        for key in ["renewed", "brief", "hit"] {
            cache.put_with_ttl(key, "v", MINUTE).unwrap();
        }
        if is_reopened {
            drop(cache);
            env.fs.take_log();
            cache = with_disk_entries(&env, 4);
            let reads = env.fs.take_log().into_iter().filter(|&op| op == Op::Read);
            assert_eq!(
                reads.count(),
                2,
                "only the journal: for its layout, and whole"
            );
        }
        cache.get_all_with(["renewed", "brief", "hit"], capitals);
        cache.put("renewed", "v").unwrap();
        cache.get("hit");
        env.advance(60);
        cache.get_all_with(["a", "b"], capitals);
        let live = ["eldest", "renewed", "a", "b"];
        assert_eq!(on_disk(&env, &live), live);
    }
}

#[test]
fn counting_blocks_limits_the_real_room() {
    let env = TestEnv::default();
    let options = |blocks| builder(LARGE_SIZE, blocks * BLOCK).count_blocks();
    let cache = env.open_with(options(100));
    (0..300).for_each(|number| cache.put(&number.to_string(), vec![0; 200]).unwrap());
    let stats = cache.stats();
    assert_eq!((stats.disk_len, stats.disk_size), (50, 100 * BLOCK));
    let journal = (env.fs.contents()["journal"].len() as u64).div_ceil(BLOCK);
    assert_eq!(env.fs.blocks() - journal, 100);
    // Its bytes would fit, but its blocks do not.
    cache
        .put("large", vec![0; 99 * BLOCK as usize + 1])
        .unwrap();
    assert_eq!(cache.stats().disk_len, 50);
    drop(cache);
    assert_eq!(env.open_with(options(20)).stats().disk_len, 10);
    assert_eq!(env.open().stats().disk_size, 10 * (17 + 3 + 200));
}

#[test]
fn a_full_file_system_evicts_and_takes_the_write() {
    let env = TestEnv::default();
    let cache = env.open_with(builder(LARGE_SIZE, u64::MAX));
    env.fs.set_capacity(Some(200));
    for number in 0..1500 {
        let (key, len) = (
            number.to_string(),
            if number % 100 == 99 { 40_000 } else { 200 },
        );
        cache.put(&key, vec![1; len]).unwrap();
        forget(&cache, &key);
        assert_eq!(cache.get(&key).map(|value| value.len()), Some(len), "{key}");
        assert!(number < 100 || env.fs.blocks() > 50, "it keeps what it can");
    }
    let stats = cache.stats();
    assert!(!stats.is_degraded && stats.disk_errors > 0);
}

#[test]
fn a_value_larger_than_the_file_system_evicts_nothing() {
    let env = TestEnv::default();
    let cache = env.open_with_old_on_disk();
    env.fs.set_capacity(Some(10));
    cache.put("large", vec![1; 11 * BLOCK as usize]).unwrap();
    env.assert_both_tiers(&cache, "k", Some("old"));
}

#[test]
fn under_frecency_a_scan_does_not_flush_memory() {
    for (policy, kept) in [(Policy::Lru, 0..=0), (Policy::Frecency, 50..=100)] {
        // Memory holds 1,000 entries, and the disk none.
        let cache = TestEnv::default().open_with(builder(1000 * 133, 1).policy(policy));
        let key = |number: u32| format!("{number:04}");
        for number in (0..100).chain(0..100).chain(1000..3000) {
            cache.get_with(&key(number), || "v".into());
        }
        let found = (0..100)
            .filter_map(|number| cache.get(&key(number)))
            .count();
        assert!(kept.contains(&found), "{policy:?}: {found}");
    }
}
