//! Many threads on a few keys.

use std::thread;

use crate::support::*;

#[test]
fn racing_calls_never_mix_commits_or_lose_track_of_files() {
    let dir = Dir::new();
    let cache = dir.open_with(100);
    let work = |seed| {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut hits = 0;
        for _ in 0..4000 {
            let key = format!("k{}", rng.u8(0..6));
            match rng.u8(0..100) {
                0..40 => {
                    let Some(mut editor) = cache.edit(&key).unwrap() else {
                        continue;
                    };
                    let value = format!("{key}:{:08x}", rng.u32(..));
                    (0..2).for_each(|index| editor.set(index, &value).unwrap());
                    editor.commit().unwrap();
                    assert!(cache.size() <= 100);
                }
                40..45 => drop(cache.remove(&key).unwrap()),
                45 => cache.evict_all().unwrap(),
                _ => {
                    let Some([first, second]) = get(&cache, &key) else {
                        continue;
                    };
                    assert!(
                        first == second && first.starts_with(&key),
                        "{key}: {first} and {second}"
                    );
                    hits += 1;
                }
            }
        }
        assert!(hits > 0);
    };
    thread::scope(|scope| (0..6).for_each(|seed| drop(scope.spawn(move || work(seed)))));
    dir.assert_matches(&cache);
    cache.flush().unwrap();
    assert_eq!(entries(&dir.after_kill().open()), entries(&cache));
}

#[test]
fn edits_through_snapshots_lose_no_update_and_reads_never_miss() {
    let dir = Dir::new();
    let cache = dir.open();
    put(&cache, "counter", "0", "0");
    let increment = || loop {
        let mut snapshot = cache
            .get("counter")
            .unwrap()
            .expect("an update never hides its entry");
        let next = values(&mut snapshot)[0].parse::<u32>().unwrap() + 1;
        let Some(mut editor) = snapshot.edit().unwrap() else {
            thread::yield_now();
            continue;
        };
        (0..2).for_each(|index| editor.set(index, next.to_string()).unwrap());
        break assert!(editor.commit().unwrap());
    };
    thread::scope(|scope| {
        (0..4).for_each(|_| drop(scope.spawn(|| (0..250).for_each(|_| increment()))))
    });
    assert_entry(&cache, "counter", "1000", "1000");
}
