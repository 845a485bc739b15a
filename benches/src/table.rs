//! Markdown tables that also line up in a terminal, and the figures in them.

use std::fmt;

/// A table whose first column is a label and whose others are figures.
#[derive(Debug)]
pub struct Table(Vec<Vec<String>>);

impl Table {
    /// Starts a table with its headings.
    pub fn new(headings: impl IntoIterator<Item = impl ToString>) -> Self {
        let mut table = Self(Vec::new());
        table.row(headings);
        table
    }

    /// Adds a row, with one cell for each heading.
    pub fn row(&mut self, cells: impl IntoIterator<Item = impl ToString>) {
        self.0
            .push(cells.into_iter().map(|cell| cell.to_string()).collect());
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let width = |column: usize| {
            let cells = self.0.iter().map(|row| row[column].chars().count());
            cells.fold(1, usize::max)
        };
        let widths: Vec<_> = (0..self.0[0].len()).map(width).collect();
        for (index, row) in self.0.iter().enumerate() {
            write!(f, "| {:1$} |", row[0], widths[0])?;
            for (cell, width) in row.iter().zip(&widths).skip(1) {
                write!(f, " {cell:>width$} |")?;
            }
            if index == 0 {
                write!(f, "\n|{}|", "-".repeat(widths[0] + 2))?;
                for width in &widths[1..] {
                    write!(f, "{}:|", "-".repeat(width + 1))?;
                }
            }
            writeln!(f)?;
        }
        Ok(())
    }
}

/// The cell of a measurement that does not apply or was not taken.
pub const ABSENT: &str = "–";

/// About three significant digits.
pub fn figure(value: f64) -> String {
    match value {
        ..10.0 => format!("{value:.2}"),
        ..100.0 => format!("{value:.1}"),
        _ => grouped(value.round() as u64),
    }
}

/// A ratio, as `1.25×`.
pub fn times(ratio: f64) -> String {
    format!("{}×", figure(ratio))
}

/// A fraction, as `12.50%`.
pub fn percent(fraction: f64) -> String {
    format!("{:.2}%", 100.0 * fraction)
}

/// Nanoseconds in the unit that suits them, as `1.50 µs`.
pub fn duration(nanos: f64) -> String {
    match nanos {
        ..1e3 => format!("{nanos:.0} ns"),
        ..1e6 => format!("{} µs", figure(nanos / 1e3)),
        _ => format!("{} ms", figure(nanos / 1e6)),
    }
}

/// A count, as `131,072`.
pub fn grouped(count: u64) -> String {
    match count {
        ..1_000 => count.to_string(),
        _ => format!("{},{:03}", grouped(count / 1_000), count % 1_000),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn columns_line_up() {
        let mut table = Table::new(["cache", "×"]);
        table.row(["a".to_owned(), grouped(1_002_003)]);
        let expected = "| cache |         × |\n|-------|----------:|\n| a     | 1,002,003 |\n";
        assert_eq!(table.to_string(), expected);
    }
}
