//! Compression, encodings, line ends and the line limit.

use std::io::{self, Write};

use bzip2::write::BzEncoder;
use flate2::write::GzEncoder;
use lzma_rust2::{XzOptions, XzWriter};
use rand_xoshiro::Xoshiro256PlusPlus;
use rand_xoshiro::rand_core::{Rng, SeedableRng};
use ruzstd::encoding::{CompressionLevel, compress_to_vec};

use super::logs::SAMPLES;
use super::{read, reads, records, refuses, spelled};
use crate::trace::lines::MAX_LINE_BYTES;

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn xz(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = XzWriter::new(Vec::new(), XzOptions::with_preset(0)).unwrap();
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn zstd(bytes: &[u8]) -> Vec<u8> {
    compress_to_vec(bytes, CompressionLevel::Fastest)
}

fn bzip2(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = BzEncoder::new(Vec::new(), bzip2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

type Compress = fn(&[u8]) -> Vec<u8>;

pub const COMPRESSORS: [(&str, Compress); 4] =
    [("gzip", gzip), ("xz", xz), ("zstd", zstd), ("bzip2", bzip2)];

pub fn utf16(text: &str, order: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(order).collect()
}

#[test]
fn joined_compressed_streams_are_one_trace() {
    for (_, compress) in COMPRESSORS {
        reads(
            [compress(b""), compress(b"a\nb\n"), compress(b"c\n")].concat(),
            "",
            "a|b|c",
        );
    }
}

#[test]
fn compressed_data_cut_anywhere_is_refused() {
    for (format, compress) in COMPRESSORS {
        let (start, first) = (format!("the {format}"), compress(b"a\nb\n"));
        let whole = first.repeat(2);
        for length in (10..whole.len()).filter(|&length| length != first.len()) {
            let cause = format!("cut short, at or before byte {length} ");
            refuses(&whole[..length], "", &start, &cause);
        }
    }
}

#[test]
fn damaged_compressed_data_is_never_misread() {
    for (format, compress) in COMPRESSORS {
        let whole = compress(b"alpha\nbeta\n");
        for place in 10..whole.len() {
            let mut damaged = whole.clone();
            damaged[place] ^= 4;
            if let Ok(trace) = read(&damaged[..], "") {
                assert_eq!(spelled(&trace), "alpha|beta", "{format} {place}");
            }
        }
    }
}

#[test]
fn zstds_skippable_frames_are_skipped() {
    let skippable = b"\x50\x2a\x4d\x18\x02\0\0\0xy";
    let frame = &zstd(b"a\n")[..];
    reads([skippable, frame, skippable, frame].concat(), "", "a|a");
    refuses(
        [frame, &skippable[..9]].concat(),
        "",
        "the zstd",
        "cut short",
    );
}

#[test]
fn a_key_may_start_as_bzip2_does() {
    reads("BZh9\nBZh91AY\n", "", "BZh9|BZh91AY");
}

#[test]
fn a_bad_byte_at_a_blocks_end_is_kept_and_blamed_on_its_line() {
    for padding in 65_529..65_536 {
        let blank = "\n".repeat(padding);
        let log = [
            blank.as_bytes(),
            b"0,\xf0\x9f\x94,1,1,1,get,0\n0,b,1,1,1,get,0\n",
        ]
        .concat();
        let trace = read(&log[..], "").unwrap();
        assert_eq!(spelled(&trace), "%F0%9F%94=2|b=2");
        let place = format!("1 line, first on line {};", padding + 1);
        assert!(trace.warnings.concat().contains(&place));
    }
}

#[test]
fn other_formats_are_refused_by_name() {
    refuses(b"PK\x03\x04rest", "", "this is", "workbook");
    refuses(b"\x04\x22\x4d\x18rest", "", "this is", "lz4");
    refuses(b"\xff\xfe\0\0a\0\0\0", "", "this is", "UTF-32");
    refuses(b"a\nb\0c\n", "", "line 2", "NUL");
}

#[test]
fn unicode_is_read_with_or_without_a_mark() {
    for text in ["café 2\r\n鍵🔑 3\r\n", "\u{feff}café 2\r\n鍵🔑 3"] {
        reads(text, "", "café=2|鍵🔑=3");
        for order in [u16::to_le_bytes, u16::to_be_bytes] {
            reads(utf16(text, order), "", "café=2|鍵🔑=3");
            reads(gzip(&utf16(text, order)), "", "café=2|鍵🔑=3");
        }
    }
}

#[test]
fn a_code_page_must_be_named() {
    let text = b"tea\n\ncaf\xe9\n";
    refuses(text, "", "line 3", "--encoding");
    reads(text, "--encoding windows-1252", "tea|café");
}

#[test]
fn a_cut_character_is_refused() {
    refuses(b"a\nb\xc3", "", "line 2", "not valid UTF-8");
    refuses(b"\xff\xfea\0\n\0b", "", "line 2", "not valid UTF-16LE");
}

#[test]
fn leftovers_of_joined_and_dos_files_are_dropped() {
    reads("\u{feff}a\n\u{feff}a\n\x1a", "", "a|a");
}

#[test]
fn every_line_end_counts_once() {
    reads("a\r\nb\rc\n\n \t\r\nd", "", "a|b|c|d");
    refuses("a 1\r\nb 1\rc 1\n\n \t\r\nd -1", "", "line 6", "'-1'");
}

#[test]
fn line_ends_and_characters_may_straddle_blocks() {
    // Seven bytes a line, so that over seven blocks a block ends after each of them.
    let text = "é 10\r\n".repeat(70_000);
    let trace = read(text.as_bytes(), "").unwrap();
    assert_eq!((trace.requests(), trace.distinct_keys), (70_000, 1));
    refuses(text + "é x", "", "line 70001", "'x' is not a size");
}

#[test]
fn the_line_limit_is_exact() {
    let longest = "k".repeat(MAX_LINE_BYTES);
    reads(format!("a\n{longest}\r\n"), "", &format!("a|{longest}"));
    refuses(format!("a\n{longest}k\n"), "", "line 2", "65536 bytes");
}

#[test]
fn an_endless_line_is_refused() {
    let message = read(io::repeat(b'k'), "").unwrap_err();
    assert!(message.starts_with("line 1: longer"), "{message}");
}

#[test]
fn an_empty_trace_is_refused() {
    for text in ["", "\n \n", "\u{feff}", ",,\n,,\n", "key,size\n"] {
        refuses(text, "", "the trace has no requests", "");
    }
}

#[test]
fn scrambled_input_never_panics() {
    const PIECES: [&str; 16] = [
        "a", "é", "key", "size", "1", "2k", ".", " ", ",", ";", "\t", "\"", "\n", "\n", "\r",
        "\u{feff}",
    ];
    const FLAGS: [&str; 6] = [
        "",
        "--header",
        "--key-column 2",
        "--size-column size",
        "--delimiter none",
        "--delimiter space --key-column 1",
    ];
    let mut random = Xoshiro256PlusPlus::seed_from_u64(3);
    let mut below = |bound: usize| random.next_u32() as usize % bound;
    let mut accepted = 0;
    for _ in 0..3000 {
        let text: String = (0..below(16))
            .map(|_| PIECES[below(PIECES.len())])
            .collect();
        if let Ok(trace) = read(text.as_bytes(), FLAGS[below(FLAGS.len())]) {
            assert!(
                (1..=trace.requests()).contains(&trace.distinct_keys),
                "{text:?}"
            );
            accepted += 1;
        }
    }
    assert!(accepted > 300, "only {accepted} inputs got past the checks");
}

#[test]
fn damaged_logs_never_panic() {
    let mut random = Xoshiro256PlusPlus::seed_from_u64(5);
    let mut below = |bound: usize| random.next_u32() as usize % bound;
    let logs = SAMPLES.map(|(text, flags, _)| (text.as_bytes().to_vec(), flags));
    for (whole, flags) in logs
        .into_iter()
        .chain([(records::sample(), "--format oracle-general")])
    {
        let mut accepted = 0;
        for _ in 0..500 {
            let mut bytes = whole.clone();
            for _ in 0..3 {
                let (from, to) = (below(whole.len()), below(bytes.len()));
                bytes[to] = whole[from];
            }
            bytes.drain(..below(2) * below(24));
            if let Ok(trace) = read(&bytes[..], flags) {
                assert!((1..=trace.requests()).contains(&trace.distinct_keys));
                accepted += 1;
            }
        }
        assert!(accepted > 50, "only {accepted} inputs got past the checks");
    }
}
