//! Opens a trace and undoes its compression, which is told by content and not by name.

use std::fs::File;
use std::io::{self, BufReader, Cursor, Read};
use std::path::Path;

use anyhow::{Result, bail, ensure};
use flate2::bufread::MultiGzDecoder;
use lzma_rust2::XzReader;

/// `xz -9` needs 65 MiB; a damaged header could ask for 4 GiB.
const XZ_MEMORY_KIB: u32 = 1 << 20;

/// Formats that are refused by name, which is clearer than a complaint about their bytes.
const UNSUPPORTED: [(&[u8], &str); 5] = [
    (b"PK\x03\x04", "a zip archive or workbook"),
    (b"\xd0\xcf\x11\xe0", "an Excel workbook"),
    (b"\x28\xb5\x2f\xfd", "zstd data"),
    (b"\x04\x22\x4d\x18", "lz4 data"),
    (b"BZh91AY&SY", "bzip2 data"),
];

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

/// Both decoders read on past the first stream: `cat a.gz b.gz` is one trace.
pub(super) fn decompressed<'a>(input: impl Read + 'a) -> Result<Box<dyn Read + 'a>> {
    let (start, input) = peek(input, 16)?;
    if let Some((_, format)) = UNSUPPORTED.iter().find(|(m, _)| start.starts_with(m)) {
        bail!("this is {format}; a trace is text or CSV, either plain or in gzip or xz");
    }
    Ok(if start.starts_with(b"\x1f\x8b") {
        let decoder = MultiGzDecoder::new(BufReader::new(input));
        Box::new(Named("gzip", decoder))
    } else if start.starts_with(b"\xfd7zXZ\0") {
        let decoder = XzReader::new_mem_limit(BufReader::new(input), true, XZ_MEMORY_KIB);
        Box::new(Named("xz", decoder))
    } else {
        Box::new(input)
    })
}

/// Adds the format to a decoder's errors, which say little more than "unexpected end of file".
struct Named<R>(&'static str, R);

impl<R: Read> Read for Named<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let Self(format, decoder) = self;
        decoder.read(buffer).map_err(|error| {
            let message = format!("the {format} data is damaged or cut short ({error})");
            io::Error::new(error.kind(), message)
        })
    }
}
