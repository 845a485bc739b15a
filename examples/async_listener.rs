//! An async listener. `entry_removed` cannot await, so it sends to a task that can.
//!
//! The channel is unbounded because the listener must not block an executor's thread. If the task
//! can fall behind for long, use a bounded one with `try_send`, and decide what to do when it is full.

use std::time::Duration;

use eldest::LruCache;
use tokio::sync::mpsc;

async fn delete_file(path: &str) {
    tokio::time::sleep(Duration::from_millis(1)).await;
    println!("Deleted {path}");
}

#[tokio::main]
async fn main() {
    let (sender, mut removed) = mpsc::unbounded_channel();
    let files = LruCache::<u32, String>::builder(2)
        .entry_removed(move |_cache, removal| {
            // This fails only if the task has ended.
            let _ = sender.send(removal.old_value.clone());
        })
        .build();
    let cleaner = tokio::spawn(async move {
        let mut deleted = Vec::new();
        while let Some(path) = removed.recv().await {
            delete_file(&path).await;
            deleted.push(path);
        }
        deleted
    });

    for id in 1..=3 {
        files.put(id, format!("{id}.part"));
    }

    files.evict_all(); // dropping the cache would notify nobody
    drop(files); // the last handle takes the sender with it, which ends the task
    assert_eq!(cleaner.await.unwrap(), ["1.part", "2.part", "3.part"]);
}
