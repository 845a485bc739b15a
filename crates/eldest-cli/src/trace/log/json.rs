//! JSON Lines: an object on each line, of which the user names the key's and the size's fields.

use std::borrow::Cow;
use std::collections::BTreeMap;

use anyhow::{Context, Result};
use serde::Deserialize;
use serde_json::value::RawValue;

use super::grammar::{Grammar, Record, content};
use crate::size;
use crate::text::quoted;
use crate::trace::lines::Line;
use crate::trace::options::Column;

/// Values stay text until they are wanted, which also keeps every digit of a long numeric key.
type Object<'a> = BTreeMap<Text<'a>, &'a RawValue>;

/// A string, which is copied only if it has escapes.
#[derive(Deserialize, PartialEq, Eq, PartialOrd, Ord)]
struct Text<'a>(#[serde(borrow)] Cow<'a, str>);

pub struct JsonLines {
    key: String,
    size: Option<String>,
}

impl JsonLines {
    pub fn new(key: &Column, size: Option<&Column>) -> Self {
        Self {
            key: key.to_string(),
            size: size.map(Column::to_string),
        }
    }

    pub fn is_object(line: &Line) -> bool {
        serde_json::from_str::<Object<'_>>(content(line)).is_ok()
    }
}

impl Grammar for JsonLines {
    fn record<'a>(&self, line: &'a Line) -> Result<Record<'a>> {
        let text = content(line);
        let object: Object<'a> = match serde_json::from_str(text) {
            Ok(object) => object,
            Err(error) if error.is_eof() && text.starts_with('{') => {
                return Ok(Record::Partial("never closes its JSON object"));
            }
            Err(_) => return Ok(Record::Foreign("is not a JSON object")),
        };
        let key = match field(&object, &self.key) {
            Some(value) if value.starts_with(['{', '[']) => {
                return Ok(Record::Junk(
                    "has an object or array as its key; a dot reaches into an object, as in \
                     request.uri",
                ));
            }
            value => value.and_then(scalar),
        };
        let Some(key) = key else {
            return Ok(Record::Other);
        };
        let size = self.size.as_ref().and_then(|path| field(&object, path));
        let size = size.map(size_of).transpose()?.flatten();
        Ok(Record::Request { key, size })
    }

    fn name(&self) -> &'static str {
        "JSON Lines"
    }

    fn describe(&self) -> String {
        let size = match self.size_field() {
            Some(field) => format!("the size in {field}"),
            None => "no sizes".to_owned(),
        };
        let key = quoted(&self.key);
        format!("{}, with the key in field {key} and {size}", self.name())
    }

    fn others(&self) -> String {
        format!("without the field {}", quoted(&self.key))
    }

    fn size_field(&self) -> Option<String> {
        Some(format!("field {}", quoted(self.size.as_ref()?)))
    }
}

/// The JSON text at `path`. A dot may also be part of a name, since some loggers flatten objects.
fn field<'a>(object: &Object<'a>, path: &str) -> Option<&'a str> {
    let named = |name: &str| {
        let (_, &value) = object.iter().find(|(Text(text), _)| text == name)?;
        Some(value.get())
    };
    named(path).or_else(|| {
        path.match_indices('.').find_map(|(dot, _)| {
            let inner = serde_json::from_str(named(&path[..dot])?).ok()?;
            field(&inner, &path[dot + 1..])
        })
    })
}

/// `None` for `null` and for an empty string, which is how nginx logs a missing value.
fn scalar(json: &str) -> Option<Cow<'_, str>> {
    // Besides numbers, half of a surrogate pair is no Rust string, and so keeps its spelling.
    let text = serde_json::from_str(json).map_or(json.into(), |Text(text)| text);
    (json != "null" && !text.is_empty()).then_some(text)
}

/// Servers often log a number as a string, and Apache a missing one as `-`.
fn size_of(json: &str) -> Result<Option<u64>> {
    let Some(text) = scalar(json).filter(|text| text != "-") else {
        return Ok(None);
    };
    // Unlike a spreadsheet's, JSON's `1e3` and `1.000` have one meaning.
    let exact = 0.0..=(1u64 << f64::MANTISSA_DIGITS) as f64;
    let whole = |number: &f64| number.fract() == 0.0 && exact.contains(number);
    size::parse(&text)
        .or_else(|error| {
            json.parse()
                .ok()
                .filter(whole)
                .map(|n| n as u64)
                .ok_or(error)
        })
        .map(Some)
        .with_context(|| format!("{} is not a size", quoted(&text)))
}
