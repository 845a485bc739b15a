//! What the async calls of `TieredCache` cost in memory.

use std::hint::black_box;
use std::pin::pin;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use bytes::Bytes;
use eldest::Policy;
use eldest_disk::{TieredBuilder, TieredCache};

use crate::support::Dir;

/// A future of a little over `N` bytes.
async fn padded<const N: usize, T>(output: fn() -> T) -> T {
    let padding = [0_u8; N];
    std::future::ready(()).await;
    black_box(&padding);
    output()
}

fn assert_small<const N: usize>(cache: &TieredCache) {
    let one = || padded::<N, _>(Bytes::new);
    let try_one = || padded::<N, _>(|| Ok::<_, String>(Bytes::new()));
    let many = |_| padded::<N, _>(Vec::new);
    let try_many = |_| padded::<N, _>(|| Ok::<_, String>(Vec::new()));
    let captured = [0_u8; N];
    let capturing = move |_| std::future::ready(Vec::with_capacity(black_box(captured).len()));
    let sizes = [
        size_of_val(&cache.get_with_async("k", one())),
        size_of_val(&cache.try_get_with_async("k", try_one())),
        size_of_val(&cache.lookup("k").or_load_async(one())),
        size_of_val(&(cache.lookup("k").reload_if(|_| true)).or_try_load_async(try_one())),
        size_of_val(&cache.get_all_with_async(["k"], many)),
        size_of_val(&cache.get_all_with_async(["k"], capturing)),
        size_of_val(&cache.try_get_all_with_async(["k"], try_many)),
    ];
    assert!(
        sizes.iter().all(|&size| size <= 2 * N + 512),
        "{N}: {sizes:?}"
    );
}

#[test]
fn a_future_is_at_most_twice_its_loader_and_512_bytes() {
    let dir = Dir::new();
    let cache = TieredCache::open(&dir.path, 1000, 1000).unwrap();
    assert_small::<0>(&cache);
    assert_small::<1024>(&cache);
    assert_small::<65_536>(&cache);
    let without_loaders = [
        size_of_val(&cache.get_async("k")),
        size_of_val(&cache.put_async("k", Bytes::new())),
        size_of_val(&cache.put_with_ttl_async("k", Bytes::new(), Duration::MAX)),
        size_of_val(&cache.remove_async("k")),
        size_of_val(&cache.remove_tagged_async("tag")),
        size_of_val(&cache.evict_all_async()),
        size_of_val(&cache.flush_async()),
    ];
    assert!(
        without_loaders.iter().all(|&size| size <= 512),
        "{without_loaders:?}"
    );
}

fn at_once<T>(future: impl Future<Output = T>) -> T {
    match pin!(future).poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(output) => output,
        Poll::Pending => panic!("a hit in memory waited"),
    }
}

#[test]
fn a_hit_in_memory_allocates_nothing() {
    const HOUR: Duration = Duration::from_secs(3600);
    let features: [fn(TieredBuilder) -> TieredBuilder; 4] = [
        |options| options,
        |options| options.packed(),
        |options| options.refresh_after(HOUR).tags_of(|_, _| ["tag"]),
        // Every value is stale, and its refresh has failed.
        |options| {
            options
                .refresh_after(Duration::ZERO)
                .refresh_retry_after(HOUR)
        },
    ];
    for features in features {
        assert_hits_allocate_nothing(Policy::Lru, features);
        assert_hits_allocate_nothing(Policy::Frecency, features);
    }
}

fn assert_hits_allocate_nothing(policy: Policy, features: fn(TieredBuilder) -> TieredBuilder) {
    let dir = Dir::new();
    let options = || features(TieredCache::builder(&dir.path, 1000, 1 << 20).policy(policy));
    let open = || options().open().unwrap();
    open().put("read", b"v".to_vec()).unwrap();
    let cache = open();
    cache.get("read").unwrap();
    cache.put("put", b"v".to_vec()).unwrap();
    for key in ["read", "put"] {
        cache.try_get_with(key, || Err(())).unwrap();
    }
    let counted = allocation_counter::measure(|| {
        for key in ["read", "put"].into_iter().cycle().take(1000) {
            let failing = padded::<1024, _>(|| Err(()));
            let found = [
                cache.get(key).unwrap(),
                cache.get_with(key, Bytes::new),
                at_once(cache.get_async(key)).unwrap(),
                at_once(cache.get_with_async(key, padded::<1024, _>(Bytes::new))),
                at_once(cache.try_get_with_async(key, failing)).unwrap(),
                (cache
                    .lookup(key)
                    .reload_if(Bytes::is_empty)
                    .or_load(Bytes::new))
                .value,
                at_once(
                    cache
                        .lookup(key)
                        .or_load_async(padded::<1024, _>(Bytes::new)),
                )
                .value,
            ];
            assert_eq!(found, ["v"; 7]);
        }
    });
    assert_eq!(counted.count_total, 0, "{policy:?}");
}

#[test]
fn futures_and_refreshes_can_be_sent_and_shared() {
    fn check(_: impl Send + Sync) {}
    let dir = Dir::new();
    let cache = TieredCache::open(&dir.path, 1000, 1000).unwrap();
    let one = || async { Ok::<_, String>(Some(Bytes::new())) };
    check(async { cache.get_async("k").await });
    check(async { cache.get_with_async("k", async { Bytes::new() }).await });
    check(async { cache.get_all_with_async(["k"], |_| async { [] }).await });
    check(async { cache.remove_tagged_async("tag").await });
    check(async {
        let lookup = cache.lookup("k").reload_if(|old| old.is_empty());
        lookup.or_try_load_optional_async(one()).await
    });
    let _ = |refresh: eldest_disk::Refresh| check(async { refresh.complete_async("v").await });
}
