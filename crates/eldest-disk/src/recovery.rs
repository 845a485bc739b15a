//! Reading a directory as it was left: which entries can be trusted, and what is amiss. It changes
//! nothing, so opening and inspecting share it.

mod findings;
mod inspect;
mod journal_reader;
mod ownership;
mod scan;

pub use self::findings::{Finding, Report};
pub(crate) use self::inspect::inspect_journal;
pub use self::inspect::{EntryInfo, Inspection};
pub(crate) use self::journal_reader::Source;
pub(crate) use self::ownership::Recognize;
pub(crate) use self::scan::{Purpose, Scan};
