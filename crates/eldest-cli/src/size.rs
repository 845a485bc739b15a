//! Reads and writes sizes such as `4096`, `10k` and `64MiB`.

mod parse;

use parse::is_number_char;
pub use parse::{SizeError, parse};

/// Whether the text is a size, or a number, date or time in any spelling.
pub fn is_numeric(text: &str) -> bool {
    let unsigned = text.trim_start_matches(['-', '+', '\u{2212}', '.']);
    unsigned.starts_with(|c: char| c.is_ascii_digit())
        && (unsigned
            .chars()
            .all(|c| is_number_char(c) || ":/TZ".contains(c))
            || parse(unsigned) != Err(SizeError::Malformed))
}

/// A short spelling for a chart: exact if a unit divides the size, else to three digits.
pub fn abbreviated(size: u64) -> String {
    const PREFIXES: [char; 6] = ['k', 'M', 'G', 'T', 'P', 'E'];
    if size < 1000 {
        return size.to_string();
    }
    let power = size.ilog(1024);
    if power > 0 && size.is_multiple_of(1024u64.pow(power)) && !size.is_multiple_of(1000) {
        let prefix = PREFIXES[power as usize - 1].to_ascii_uppercase();
        return format!("{}{prefix}i", size / 1024u64.pow(power));
    }
    if size < 10_000 && !size.is_multiple_of(100) {
        return size.to_string();
    }
    let power = size.ilog(1000);
    let scaled = size as f64 / 1000u64.pow(power) as f64;
    let precision = 10f64.powi(2 - (size.ilog10() % 3) as i32);
    let rounded = (scaled * precision).round() / precision;
    format!("{rounded}{}", PREFIXES[power as usize - 1])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn abbreviations_keep_the_unit_that_was_meant() {
        for (size, text) in [
            (999, "999"),
            (1011, "1011"),
            (1200, "1.2k"),
            (128_000, "128k"),
            (64 << 20, "64Mi"),
            (278_854_232, "279M"),
            (u64::MAX, "18.4E"),
        ] {
            assert_eq!(abbreviated(size), text);
        }
    }
}
