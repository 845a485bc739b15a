//! What the operating system says of this process and its files.

use std::path::Path;

use crate::subjects::Result;

/// Not a number, except on Linux.
fn proc_field(file: &str, name: &str) -> f64 {
    let text = std::fs::read_to_string(Path::new("/proc/self").join(file)).unwrap_or_default();
    let rest = text.lines().find_map(|line| line.strip_prefix(name));
    let number = rest.and_then(|rest| rest.split_whitespace().next()?.parse().ok());
    number.unwrap_or(f64::NAN)
}

/// Heap and stacks, with all that the allocator wastes.
pub fn resident_bytes() -> f64 {
    1024.0 * proc_field("status", "RssAnon:")
}

/// The bytes of the pages that it has made dirty, which the disk will have to take.
pub fn written_bytes() -> f64 {
    proc_field("io", "write_bytes:")
}

/// The room that a flat directory really takes. Off Unix, the sum of its files' lengths.
pub fn blocks_under(dir: &Path) -> Result<u64> {
    #[cfg(unix)]
    let room = |file: std::fs::Metadata| 512 * std::os::unix::fs::MetadataExt::blocks(&file);
    #[cfg(not(unix))]
    let room = |file: std::fs::Metadata| file.len();
    let files = dir.read_dir()?.map(|file| Ok(room(file?.metadata()?)));
    Ok(room(dir.metadata()?) + files.sum::<Result<u64>>()?)
}
