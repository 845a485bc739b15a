//! The journal: its text, and keeping its file in step with the index.

mod text;
mod writer;

pub(crate) use self::text::{Header, Line, Reader, Record, Start};
pub(crate) use self::writer::{Journal, Options};
