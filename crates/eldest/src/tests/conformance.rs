//! Replays calls recorded from `androidx.collection.LruCache` 1.2.0.
//!
//! Each row of the data is a call, a call for its first notification to make, and then what Android
//! did: the result, the notifications, the counters and the entries from eldest to newest.

use super::script::{Call, Setup, Subject};
use super::support::Hashing;
use crate::{Cause, Recency};

fn parse(call: &str) -> Option<Call> {
    let words: Vec<&str> = call.split(' ').collect();
    let number = |at: usize| words.get(at).map(|word| word.parse().unwrap());
    Some(match words[0] {
        "get" => Call::Get {
            key: number(1)?,
            create: number(3),
            racing: number(5),
        },
        "put" => Call::Put(number(1)?, number(2)?),
        "remove" => Call::Remove(number(1)?),
        "trim_to_size" => Call::TrimToSize(number(1)?),
        "resize" => Call::Resize(number(1)?),
        "evict_all" => Call::EvictAll,
        "-" | "new" | "display" => return None,
        other => panic!("unknown call {other}"),
    })
}

fn cell(items: impl IntoIterator<Item = impl ToString>) -> String {
    let items: Vec<String> = items.into_iter().map(|item| item.to_string()).collect();
    if items.is_empty() {
        "-".into()
    } else {
        items.join(" ")
    }
}

fn observe(subject: &Subject, call: &str, listener: &str) -> [String; 4] {
    let cache = &subject.cache;
    let (returned, events) =
        parse(call).map_or((None, vec![]), |call| subject.step(&call, parse(listener)));
    let removals = events.into_iter().map(|(cause, key, old, new)| {
        let kind = if cause == Cause::Evicted {
            "evicted"
        } else {
            "removed"
        };
        format!("{kind}:{key}:{old}:{}", cell(new))
    });
    cache.validate();
    [
        if call == "display" {
            cache.to_string()
        } else {
            cell(returned)
        },
        cell(removals),
        cell([
            cache.size(),
            cache.max_size(),
            cache.hit_count(),
            cache.miss_count(),
            cache.create_count(),
            cache.put_count(),
            cache.eviction_count(),
        ]),
        cell(
            cache
                .snapshot()
                .iter()
                .map(|(key, value)| format!("{key}:{value}")),
        ),
    ]
}

fn replay(shards: usize, a_thread_per_call: bool) {
    let mut subject = None;
    let mut rows = 0;
    for row in include_str!("data/lru-cache.tsv").lines().skip(1) {
        let cells: Vec<&str> = row.split('\t').collect();
        if let ["new", max_size, kind] = cells[0].split(' ').collect::<Vec<_>>()[..] {
            subject = Some(Subject::new(&Setup {
                annotated: false,
                max_size: max_size.parse().unwrap(),
                shards,
                hashing: Hashing::Spread,
                max_entries: None,
                recency: Some(Recency::default()),
                sized: kind == "sized",
                reject_oversized: false,
                time_to_live: None,
                time_to_idle: None,
                refresh: None,
            }));
        }
        let observe = || observe(subject.as_ref().unwrap(), cells[0], cells[1]);
        let observed = match a_thread_per_call {
            true => std::thread::scope(|scope| scope.spawn(observe).join().unwrap()),
            false => observe(),
        };
        rows += 1;
        assert_eq!(
            observed,
            cells[2..],
            "line {} at {shards} shards: {row}",
            rows + 1
        );
    }
    assert_eq!(rows, 1968);
}

#[test]
fn every_recorded_row_matches() {
    for shards in [1, 4, 64] {
        replay(shards, false);
    }
}

#[test]
fn every_recorded_row_matches_when_each_call_has_its_own_thread() {
    for shards in [1, 4, 64] {
        replay(shards, true);
    }
}
