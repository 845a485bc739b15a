//! Reads access traces: one request a line, as a key and then optionally a size.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::{BufRead, BufReader, ErrorKind, Read};
use std::path::Path;
use std::sync::Arc;

use flate2::bufread::MultiGzDecoder;
use lzma_rust2::XzReader;

use crate::Result;

const MAX_LINE_BYTES: usize = 65_536;
const MANIFEST: &str = "expected.tsv";
const BYTE_ORDER_MARK: &str = "\u{feff}";

/// A trace in memory, with its keys numbered in order of first appearance.
#[derive(Clone, Debug)]
pub struct Trace {
    /// The file's name, with anything that Markdown or a terminal would act on replaced.
    pub name: String,
    /// Each request's key. Never empty.
    pub keys: Arc<[u32]>,
    /// Each request's size, unless all are 1.
    pub sizes: Option<Arc<[u32]>>,
    /// How many keys differ, at most. Every key is below this.
    pub distinct_keys: usize,
    /// The cache sizes at which to compare hit ratios.
    pub max_sizes: Vec<u64>,
    /// How many requests at the start only warm the cache.
    pub uncounted: usize,
}

/// Reads a trace file, or every trace that a directory's `expected.tsv` lists.
pub fn load(path: &Path) -> Result<Vec<Trace>> {
    if !path.is_dir() {
        return Ok(vec![Trace::read(path)?]);
    }
    let manifest = path.join(MANIFEST);
    let listed = fs::read_to_string(&manifest)
        .map_err(Into::into)
        .and_then(|text| parse_manifest(&text))
        .map_err(|error| format!("{manifest:?}: {error}"))?;
    let read = |(file, max_sizes): (String, _)| {
        let trace = Trace::read(&path.join(file))?;
        Ok(Trace { max_sizes, ..trace })
    };
    listed.into_iter().map(read).collect()
}

/// Each trace's file name and sizes, in the order listed.
fn parse_manifest(text: &str) -> Result<Vec<(String, Vec<u64>)>> {
    let lines = (1..).zip(text.trim_start_matches(BYTE_ORDER_MARK).lines());
    let mut rows = lines
        .filter(|(_, line)| !line.trim().is_empty())
        .map(|(number, line)| (number, line.split('\t').map(str::trim).collect::<Vec<_>>()));
    let (_, headings) = rows.next().unwrap_or_default();
    let column = |name| {
        let found = headings.iter().position(|&heading| heading == name);
        found.ok_or_else(|| format!("no column is headed {name}"))
    };
    let (trace_column, size_column) = (column("trace")?, column("max_size")?);

    let mut traces: Vec<(String, Vec<u64>)> = Vec::new();
    for (number, cells) in rows {
        let size = cells.get(size_column).and_then(|cell| cell.parse().ok());
        let (Some(&file), Some(size @ 1..)) = (cells.get(trace_column), size) else {
            return Err(format!("line {number}: expected a trace and a max_size above 0").into());
        };
        match traces.iter_mut().find(|(name, _)| name == file) {
            Some((_, sizes)) => sizes.push(size),
            None => traces.push((file.to_owned(), vec![size])),
        }
    }
    if traces.is_empty() {
        return Err("it lists no trace".into());
    }
    Ok(traces)
}

impl Trace {
    /// A trace without sizes, whose keys are small numbers.
    pub fn generated(name: &str, keys: Arc<[u32]>, max_sizes: &[u64]) -> Self {
        Self {
            name: name.to_owned(),
            distinct_keys: keys.iter().max().map_or(0, |&key| key as usize + 1),
            keys,
            sizes: None,
            max_sizes: max_sizes.to_vec(),
            uncounted: 0,
        }
    }

    /// Reads one file: plain, gzip or xz.
    pub fn read(path: &Path) -> Result<Self> {
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        File::open(path)
            .map_err(Into::into)
            .and_then(|file| Self::parse(&name, decompressed(BufReader::new(file))?))
            .map_err(|error| format!("{path:?}: {error}").into())
    }

    fn parse(name: &str, mut input: impl BufRead) -> Result<Self> {
        let mut ids = HashMap::<Vec<u8>, u32, ahash::RandomState>::default();
        let (mut keys, mut sizes) = (Vec::new(), Vec::new());
        let mut size_of_everything = 0;
        let mut line = Vec::new();
        for number in 1_u64.. {
            line.clear();
            let mut limited = input.by_ref().take(MAX_LINE_BYTES as u64 + 1);
            match limited.read_until(b'\n', &mut line) {
                Ok(0) => break,
                Ok(_) => {}
                Err(error) if error.kind() == ErrorKind::UnexpectedEof => {
                    return Err("the compressed file is cut short".into());
                }
                Err(error) => return Err(error.into()),
            }
            let request = parse_line(&line).map_err(|error| format!("line {number}: {error}"))?;
            let Some((key, size)) = request else { continue };
            if keys.len() == u32::MAX as usize {
                return Err(format!("more than {} requests", u32::MAX).into());
            }
            let id = ids.get(key).copied().unwrap_or_else(|| {
                let id = ids.len() as u32;
                ids.insert(key.to_vec(), id);
                size_of_everything += u64::from(size);
                id
            });
            keys.push(id);
            sizes.push(size);
        }
        if keys.is_empty() {
            return Err("it has no requests".into());
        }
        let is_plain = |c: char| c.is_alphanumeric() || "-_. ".contains(c);
        Ok(Self {
            name: name.replace(|c| !is_plain(c), "?"),
            keys: keys.into(),
            sizes: sizes.iter().any(|&size| size != 1).then(|| sizes.into()),
            distinct_keys: ids.len(),
            max_sizes: [100, 10, 3]
                .map(|part| (size_of_everything / part).max(1))
                .into(),
            uncounted: 0,
        })
    }
}

/// A line's key and size, or nothing if it is blank.
fn parse_line(line: &[u8]) -> Result<Option<(&[u8], u32)>> {
    if line.len() > MAX_LINE_BYTES {
        return Err(format!("longer than {MAX_LINE_BYTES} bytes").into());
    }
    if line.contains(&0) {
        return Err("a zero byte; is the file UTF-16, or not text?".into());
    }
    let line = line
        .strip_prefix(BYTE_ORDER_MARK.as_bytes())
        .unwrap_or(line);
    if line.trim_ascii().contains(&b'\r') {
        return Err("a carriage return inside a line; lines must end with LF or CRLF".into());
    }
    let mut fields = line
        .split(u8::is_ascii_whitespace)
        .filter(|field| !field.is_empty());
    match (fields.next(), fields.next(), fields.next()) {
        (None, ..) => Ok(None),
        (Some(key), None, _) => Ok(Some((key, 1))),
        (Some(key), Some(size), None) => match String::from_utf8_lossy(size).parse() {
            Ok(size) => Ok(Some((key, size))),
            Err(_) => Err(format!("the size is not a number from 0 to {}", u32::MAX).into()),
        },
        _ => Err("more fields than a key and a size".into()),
    }
}

/// Tells the format by its first bytes, whatever the file is called.
fn decompressed(mut input: impl BufRead + 'static) -> Result<Box<dyn BufRead>> {
    Ok(match input.fill_buf()? {
        [0x1f, 0x8b, ..] => Box::new(BufReader::new(MultiGzDecoder::new(input))),
        [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => {
            Box::new(BufReader::new(XzReader::new(input, true)))
        }
        _ => Box::new(input),
    })
}

#[cfg(test)]
mod tests {
    use std::io::{Cursor, Write};

    use flate2::Compression;
    use flate2::write::GzEncoder;

    use super::*;

    #[test]
    fn keys_are_numbered_however_the_file_was_saved() {
        let text = "\u{feff}a\r\n\r\nb 7\n a\t2";
        let mut gzip = GzEncoder::new(Vec::new(), Compression::fast());
        gzip.write_all(text.as_bytes()).unwrap();
        for bytes in [text.into(), gzip.finish().unwrap()] {
            let trace =
                Trace::parse("a|<b>.txt", decompressed(Cursor::new(bytes)).unwrap()).unwrap();
            assert_eq!(*trace.keys, [0, 1, 0]);
            assert_eq!(*trace.sizes.unwrap(), [1, 7, 2]);
            assert_eq!(trace.name, "a??b?.txt");
        }
    }

    #[test]
    fn a_bad_trace_is_refused_with_the_cause() {
        let long = "k".repeat(MAX_LINE_BYTES + 1);
        for (text, cause) in [
            ("a\nb c\n", "line 2: the size"),
            ("a 1 2\n", "line 1: more fields"),
            ("a\0\n\0", "UTF-16"),
            ("1\r2\r", "carriage return"),
            (&long, "line 1: longer"),
            ("\n", "no requests"),
        ] {
            let error = Trace::parse("t", text.as_bytes()).unwrap_err().to_string();
            assert!(error.contains(cause), "{error}");
        }
    }

    #[test]
    fn a_truncated_archive_is_refused() {
        for start in [&b"\x1f\x8b\x08"[..], b"\xfd7zXZ\0"] {
            let error = Trace::parse("t", decompressed(start).unwrap()).unwrap_err();
            assert!(error.to_string().contains("cut short"), "{error}");
        }
    }

    #[test]
    fn a_manifest_is_read_by_its_headings() {
        let listed = parse_manifest("max_size\ttrace\r\n5\ta\r\n6\tb\r\n7\ta\r\n").unwrap();
        assert_eq!(listed, [("a".into(), vec![5, 7]), ("b".into(), vec![6])]);
        for bad in [
            "",
            "trace\tmax_size\n",
            "trace\tmax_size\na\t0\n",
            "trace\na\n",
        ] {
            assert!(parse_manifest(bad).is_err(), "{bad:?}");
        }
    }
}
