//! Opens a trace.

use std::fs::File;
use std::io::{self, Cursor, Read};
use std::path::Path;

use anyhow::{Result, ensure};

/// The raw bytes of a trace.
pub struct Source {
    pub bytes: Box<dyn Read>,
    /// Known for a regular file only.
    pub length: Option<u64>,
}

impl Source {
    pub fn file(path: &Path) -> Result<Self> {
        let file = File::open(path)?;
        let metadata = file.metadata()?;
        ensure!(!metadata.is_dir(), "this is a directory, not a trace");
        Ok(Self {
            bytes: Box::new(file),
            length: metadata.is_file().then_some(metadata.len()),
        })
    }

    pub fn stdin() -> Self {
        Self {
            bytes: Box::new(io::stdin()),
            length: None,
        }
    }
}

/// Returns up to `length` leading bytes, and a reader that still yields the whole input.
pub(super) fn peek<R: Read>(mut input: R, length: u64) -> io::Result<(Vec<u8>, impl Read)> {
    let mut start = Vec::new();
    input.by_ref().take(length).read_to_end(&mut start)?;
    Ok((start.clone(), Cursor::new(start).chain(input)))
}
