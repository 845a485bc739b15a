//! A storage engine's block cache. A block that is pinned stays, even through a scan of the file.

use std::sync::Arc;

use eldest::{LruCache, Pinned};

const BLOCK_LEN: usize = 4096;
const INDEX: u64 = 0;

type Block = Arc<[u8]>;

struct Table {
    blocks: LruCache<u64, Block>,
}

impl Table {
    fn block(&self, number: u64) -> Block {
        // A real table would read its file here.
        let read = || vec![number as u8; BLOCK_LEN].into();
        self.blocks.get_with(number, read)
    }

    /// `None` if the block was evicted as soon as it was read, as when pins fill the cache.
    fn pinned_block(&self, number: u64) -> Option<Pinned<u64, Block>> {
        self.block(number);
        self.blocks.pin(&number)
    }

    fn scan(&self) {
        for number in 1..=100 {
            assert_eq!(self.block(number)[0], number as u8);
        }
    }
}

fn main() {
    let table = Table {
        blocks: LruCache::<u64, Block>::builder(8 * BLOCK_LEN as u64)
            .size_of(|_number, block| block.len() as u64)
            .reject_oversized()
            .build(),
    };

    let index = table.pinned_block(INDEX).expect("nothing else is pinned");
    table.scan();
    assert!(table.blocks.contains_key(&INDEX));
    assert_eq!(index.len(), BLOCK_LEN);
    println!("Pinned, the index survived a scan of 100 blocks through a cache of 8");

    drop(index);
    table.scan();
    assert!(!table.blocks.contains_key(&INDEX));
    println!("Unpinned, it was evicted");

    let pins: Vec<_> = (1..=9).map_while(|n| table.pinned_block(n)).collect();
    assert_eq!(pins.len(), 8);
    println!("Pins count towards the limit: a ninth block found no room");
}
