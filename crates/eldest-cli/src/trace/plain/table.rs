//! Reads a trace with columns: chooses those of the key and size, and holds every row to them.

use anyhow::{Context, Result, bail, ensure};

use super::fields::Fields;
use super::header::{Row, names_a_size};
use crate::size;
use crate::text::{counted, quoted};
use crate::trace::lines::{Line, Lines};
use crate::trace::options::{Column, Delimiter, Options};
use crate::trace::requests::Request;

const PICK_COLUMNS: &str = "pick columns with --key-column and --size-column, or pass \
                            --delimiter none if each whole line is a key";

pub struct Table {
    fields: Fields,
    header: Option<Row>,
    key: usize,
    size: Option<usize>,
    /// A row with more columns has an unquoted delimiter, which may have shifted the key.
    width: usize,
}

impl Table {
    /// `header` and `body` are not both empty.
    pub fn new(
        delimiter: Delimiter,
        header: Option<&Row>,
        body: &[Row],
        options: &Options,
    ) -> Result<Self> {
        let first = header.unwrap_or_else(|| &body[0]);
        let (key, size) = choose_columns(header, body, options)
            .with_context(|| format!("line {}", first.number))?;
        Ok(Self {
            fields: Fields::new(delimiter),
            header: header.cloned(),
            key,
            size,
            width: first.cells.len().max(key.max(size.unwrap_or(0)) + 1),
        })
    }

    /// Returns `None` for a row of empty cells, and for the header of a second, appended file.
    pub fn request(
        &mut self,
        line: &mut Line,
        lines: &mut Lines<'_>,
    ) -> Result<Option<Request<'_>>> {
        self.fields.split_row(line, |next| lines.read(next))?;
        let fields = &self.fields;
        let key = fields.get(self.key);
        if key.is_empty() && fields.iter().all(str::is_empty) {
            return Ok(None);
        }
        if let Some(header) = &self.header
            && key == header.cell(self.key)
            && fields.iter().eq(&header.cells)
        {
            ensure!(
                fields.len() > 1,
                "repeats the header; remove it, or pass --skip-lines instead if it is a key"
            );
            return Ok(None);
        }
        self.check_width()?;
        ensure!(!key.is_empty(), "column {} has no key", self.key + 1);

        let size = self.size.map(|column| fields.get(column));
        let size = size.filter(|text| !text.is_empty()).map(|text| {
            size::parse(text)
                .with_context(|| format!("{} is not a size{}", quoted(text), self.advice(line)))
        });
        Ok(Some(Request {
            key,
            size: size.transpose()?,
        }))
    }

    pub fn size_column(&self) -> Option<String> {
        let column = self.size?;
        Some(match &self.header {
            Some(header) => format!("column {} ({})", column + 1, quoted(header.cell(column))),
            None => format!("column {}", column + 1),
        })
    }

    pub fn describe(&self) -> String {
        let delimiter = self.fields.delimiter();
        if delimiter == Delimiter::None {
            return "one key on each line".to_owned();
        }
        let size = match self.size {
            Some(column) => format!("the size in column {}", column + 1),
            None => "no sizes".to_owned(),
        };
        let key = self.key + 1;
        format!("{delimiter}-separated, with the key in column {key} and {size}")
    }

    fn check_width(&self) -> Result<()> {
        let fields = &self.fields;
        let found = fields.len();
        let too_many = (self.width..found).any(|column| !fields.get(column).is_empty());
        let only_size_is_missing = self.width == 2 && self.size == Some(1);
        // Some writers drop empty cells from the end of a row. Spaces cannot mark an empty cell
        // anywhere, so there a short row may have shifted.
        let needed = match fields.delimiter() {
            Delimiter::Space => self.width,
            _ => self.key.max(self.size.unwrap_or(0)) + 1,
        };
        ensure!(
            !too_many && (found >= needed || only_size_is_missing),
            "has {} where {} expected; quote any value that holds a {}, or pass --delimiter",
            counted(found as u64, "column"),
            match self.width {
                1 => "1 was".to_owned(),
                width => format!("{width} were"),
            },
            fields.delimiter()
        );
        Ok(())
    }

    /// A bad size on the first line more likely means that the layout is wrong.
    fn advice(&self, line: &Line) -> String {
        if line.number == 1 && self.header.is_none() {
            format!(" (pass --header if this is a header, {PICK_COLUMNS})")
        } else {
            String::new()
        }
    }
}

/// Returns the columns of the key and of the size.
fn choose_columns(
    header: Option<&Row>,
    body: &[Row],
    options: &Options,
) -> Result<(usize, Option<usize>)> {
    let rows = || header.into_iter().chain(body);
    let widest = rows().map(|row| row.cells.len()).max().unwrap_or(0);
    let resolve = |column: &Option<Column>| {
        let column = column.as_ref();
        column.map(|c| position(c, header, widest)).transpose()
    };
    let size = resolve(&options.size_column)?;
    if let Some(key) = resolve(&options.key_column)? {
        ensure!(Some(key) != size, "the key and size columns are the same");
        return Ok((key, size));
    }

    // Spreadsheets export empty columns beside the data. One odd row adds no column either: it is
    // reported under its own number when it is read.
    let first = rows().next().context("the trace has no requests")?;
    let is_filled = |&column: &usize| rows().any(|row| !row.cell(column).is_empty());
    let others: Vec<usize> = (0..first.cells.len().max(2))
        .filter(|&column| Some(column) != size)
        .filter(is_filled)
        .collect();
    let named = |name| header.and_then(|header| only(header.columns_named(name)));
    let is_size = |&column: &usize| header.is_none_or(|header| names_a_size(header.cell(column)));

    match (named("key"), &others[..]) {
        (Some(key), _) if Some(key) != size => {
            let sizes: Vec<usize> = others.iter().copied().filter(is_size).collect();
            let size = size.or(named("size")).or(only(sizes));
            ensure!(
                size.is_some() || others.len() == 1,
                "cannot tell whether a column of {} holds sizes; pass --key-column key, with \
                 --size-column if one does",
                first.shown()
            );
            Ok((key, size))
        }
        (_, &[key]) => Ok((key, size)),
        (_, &[key, second]) if size.is_none() && is_size(&second) => Ok((key, Some(second))),
        _ => bail!(
            "cannot tell which columns of {} to read; {PICK_COLUMNS}",
            first.shown()
        ),
    }
}

fn position(column: &Column, header: Option<&Row>, widest: usize) -> Result<usize> {
    match column {
        Column::Index(index) => {
            ensure!(
                *index < widest,
                "there is no column {}, only {}",
                index + 1,
                counted(widest as u64, "column")
            );
            Ok(*index)
        }
        Column::Name(name) => {
            let header = header.context("there is no header")?;
            match header.columns_named(name)[..] {
                [index] => Ok(index),
                [] => bail!("no column of {} is named {}", header.shown(), quoted(name)),
                _ => bail!("several columns are named {}; pick by number", quoted(name)),
            }
        }
    }
}

fn only(columns: Vec<usize>) -> Option<usize> {
    (columns.len() == 1).then(|| columns[0])
}
