//! Reads sizes such as `4096`, `10k` and `64MiB`.
//!
//! `eldest` and `eldest-proxy` both compile this file. The proxy's `size.rs` is a symbolic link to
//! it, which `cargo package` turns into a copy, so it may use nothing else from either program.

use std::fmt;

/// Why a text is not a size.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum SizeError {
    Malformed,
    NotPlain,
    TooLarge,
}

impl fmt::Display for SizeError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Malformed => "expected digits and an optional unit, as in 4096, 10k or 64MiB",
            Self::NotPlain => "expected a whole number, with no thousands separator or exponent",
            Self::TooLarge => "the largest size is 18446744073709551615",
        })
    }
}

impl std::error::Error for SizeError {}

/// Parses a number with an optional decimal or binary unit, in either case.
///
/// `parse_size` does the arithmetic, but alone it would read `1 2` as 12, round `1.234` to 1, and
/// accept the `1.23E+06` of a spreadsheet that has dropped digits.
pub fn parse(text: &str) -> Result<u64, SizeError> {
    let text = text.trim();
    let unit_start = text
        .find(|c: char| !c.is_ascii_digit() && c != '.')
        .unwrap_or(text.len());
    let (number, unit) = text.split_at(unit_start);
    let (whole, fraction) = number.split_once('.').unwrap_or((number, "0"));
    if !is_digits(whole) || !is_digits(fraction) {
        return Err(SizeError::Malformed);
    }
    let unit = unit.trim_start_matches(' ');
    match unit.strip_suffix(['b', 'B']).unwrap_or(unit).as_bytes() {
        // Data frames write 100 as `100.0`, but much of Europe writes 100000 as `100.000`.
        [] if fraction.len() == 3 || fraction.bytes().any(|digit| digit != b'0') => {
            Err(SizeError::NotPlain)
        }
        [] => whole.parse().map_err(|_| SizeError::TooLarge),
        [prefix] | [prefix, b'i' | b'I'] if b"kmgtpe".contains(&prefix.to_ascii_lowercase()) => {
            // `parse_size` can wrap round on a number of more than 64 bits.
            whole.parse::<u64>().map_err(|_| SizeError::TooLarge)?;
            parse_size::parse_size(text).map_err(|_| SizeError::TooLarge)
        }
        _ if unit.chars().all(is_number_char) => Err(SizeError::NotPlain),
        _ => Err(SizeError::Malformed),
    }
}

/// Whether some spelling of a number has this character.
pub fn is_number_char(c: char) -> bool {
    c.is_ascii_digit() || ".,'_+-eE\u{a0}\u{202f}".contains(c)
}

fn is_digits(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_exact() {
        for (text, size) in [
            ("0", 0),
            ("10k", 10_000),
            ("10 KB", 10_000),
            ("64MiB", 64 << 20),
            ("1.5ki", 1536),
            ("512B", 512),
            ("100.0", 100),
            ("15EiB", 15 << 60),
            ("9007199254740993", (1 << 53) + 1),
            ("18446744073709551615", u64::MAX),
        ] {
            assert_eq!(parse(text), Ok(size), "{text}");
        }
    }

    #[test]
    fn doubtful_sizes_are_refused() {
        for text in ["", "k", "-1", "12x", "5i", "1..2k"] {
            assert_eq!(parse(text), Err(SizeError::Malformed), "{text}");
        }
        for text in ["1.5", "1.000", "0.5B", "1 2", "1,000", "1e3", "1.2E+06"] {
            assert_eq!(parse(text), Err(SizeError::NotPlain), "{text}");
        }
        for text in ["18446744073709551616", "16EiB", "184467440737095516159k"] {
            assert_eq!(parse(text), Err(SizeError::TooLarge), "{text}");
        }
    }
}
