//! The command-line options that say how a trace is written.

use std::fmt;

use clap::ValueEnum;
use encoding_rs::Encoding;

use crate::text::quoted;

/// Whatever is not given here is detected.
#[derive(Debug, clap::Args)]
#[group(id = "format")]
#[command(next_help_heading = "Trace format")]
pub struct Options {
    /// What separates columns; `none` makes each whole line a key [default: detected]
    #[arg(long, value_name = "NAME")]
    pub delimiter: Option<Delimiter>,

    /// The column of keys: a number from 1, or a name in the header
    #[arg(long, value_name = "COLUMN", value_parser = column)]
    pub key_column: Option<Column>,

    /// The column of entry sizes: a number from 1, or a name in the header
    #[arg(long, value_name = "COLUMN", value_parser = column)]
    pub size_column: Option<Column>,

    /// The first line names the columns; implied by picking a column by name
    #[arg(long)]
    pub header: bool,

    /// The first line is a request, even if it looks like a header
    #[arg(long, conflicts_with = "header")]
    pub no_header: bool,

    /// Ignore the first N lines, such as a title or comments
    #[arg(long, value_name = "N", default_value_t = 0)]
    pub skip_lines: u64,

    /// The encoding, such as windows-1252 or shift_jis [default: UTF-8 or UTF-16, detected]
    #[arg(long, value_name = "LABEL", value_parser = encoding)]
    pub encoding: Option<&'static Encoding>,
}

impl Options {
    pub(super) fn picks_columns(&self) -> bool {
        self.key_column.is_some() || self.size_column.is_some()
    }

    /// The names that the header must hold.
    pub(super) fn column_names(&self) -> impl Iterator<Item = &str> {
        [&self.key_column, &self.size_column]
            .into_iter()
            .filter_map(|column| match column {
                Some(Column::Name(name)) => Some(name.as_str()),
                _ => None,
            })
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Delimiter {
    #[value(alias = ",")]
    Comma,
    #[value(alias = ";")]
    Semicolon,
    #[value(aliases = ["\t", "\\t"])]
    Tab,
    #[value(alias = "|")]
    Pipe,
    #[value(alias = " ")]
    Space,
    None,
}

impl Delimiter {
    /// Those that are recognised without being named.
    pub(super) const DETECTED: [Self; 3] = [Self::Tab, Self::Semicolon, Self::Comma];

    pub(super) fn byte(self) -> Option<u8> {
        match self {
            Self::Comma => Some(b','),
            Self::Semicolon => Some(b';'),
            Self::Tab => Some(b'\t'),
            Self::Pipe => Some(b'|'),
            Self::Space => Some(b' '),
            Self::None => None,
        }
    }
}

impl fmt::Display for Delimiter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let value = self.to_possible_value().expect("no variant is hidden");
        f.write_str(value.get_name())
    }
}

#[derive(Debug, Clone)]
pub enum Column {
    /// Counted from 0.
    Index(usize),
    Name(String),
}

fn column(text: &str) -> Result<Column, &'static str> {
    let text = text.trim();
    match text.parse::<usize>() {
        Ok(0) => Err("columns are numbered from 1"),
        Ok(number) => Ok(Column::Index(number - 1)),
        Err(_) if text.is_empty() => Err("expected a number or a name"),
        Err(_) => Ok(Column::Name(text.to_owned())),
    }
}

fn encoding(label: &str) -> Result<&'static Encoding, String> {
    Encoding::for_label_no_replacement(label.as_bytes())
        .ok_or_else(|| format!("{} is not a label in the WHATWG standard", quoted(label)))
}
