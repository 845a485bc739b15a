//! What opening or inspecting a directory found amiss.

use std::fmt;

/// One thing amiss in a directory. Its message quotes and escapes keys and file names.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Finding {
    /// Damage: the journal is empty or zero-filled, or its header is cut off or garbled.
    BadHeader,
    /// Damage: a line is not a record, or its key could name a path outside the directory.
    #[non_exhaustive]
    BadLine {
        /// The line's number, from 1.
        line: u64,
    },
    /// Damage: a value of a committed entry is missing, or is not a regular file.
    #[non_exhaustive]
    MissingValue {
        /// The entry's key.
        key: String,
        /// The value's index.
        index: usize,
    },
    /// Damage: a value's file does not have the length in the journal.
    #[non_exhaustive]
    WrongLength {
        /// The entry's key.
        key: String,
        /// The value's index.
        index: usize,
        /// The length in the journal.
        expected: u64,
        /// The length of the file.
        actual: u64,
    },
    /// The journal's last line has no line feed, as after a kill.
    #[non_exhaustive]
    TornLine {
        /// The line's number, from 1.
        line: u64,
    },
    /// An edit was neither committed nor aborted, so its entry cannot be trusted.
    #[non_exhaustive]
    UnfinishedEdit {
        /// The entry's key.
        key: String,
    },
    /// A file is named like the cache's own, but nothing uses it.
    #[non_exhaustive]
    StrayFile {
        /// The file's name.
        name: String,
    },
    /// There is no `journal`, so `journal.bkp` was read.
    BackupJournal,
    /// The journal had another app version or value count, so the cache started empty.
    #[non_exhaustive]
    Mismatch {
        /// The old app version.
        app_version: i32,
        /// The old value count.
        value_count: usize,
    },
    /// Damage: an entry of a tiered cache does not match its checksum, or its header is not its
    /// key's. Only [`verify`](crate::verify) looks for this.
    #[non_exhaustive]
    BadChecksum {
        /// The entry's key in the journal.
        key: String,
    },
    /// Damage: a segment of a packed store has lost its header or a summary, and so all its entries.
    #[non_exhaustive]
    BadSegment {
        /// The file's name.
        name: String,
    },
    /// Damage: a record of a packed store, or its slot in a summary, does not match its checksum.
    /// Only [`verify`](crate::verify) checks the values.
    #[non_exhaustive]
    BadRecord {
        /// The name of the segment's file.
        name: String,
        /// The offset of the record or slot in the file.
        offset: u64,
    },
    /// The last write to a segment of a packed store is cut off, as after a kill.
    #[non_exhaustive]
    TornRecord {
        /// The name of the segment's file.
        name: String,
        /// The offset at which the write starts.
        offset: u64,
    },
}

impl Finding {
    /// Whether this is damage, rather than what an upgrade, a killed process or a running one
    /// ordinarily leaves.
    pub fn is_damage(&self) -> bool {
        matches!(
            self,
            Self::BadHeader
                | Self::BadLine { .. }
                | Self::MissingValue { .. }
                | Self::WrongLength { .. }
                | Self::BadChecksum { .. }
                | Self::BadSegment { .. }
                | Self::BadRecord { .. }
        )
    }

    /// A stable name for the variant, such as `"bad_line"`, for logs and metrics.
    pub fn code(&self) -> &'static str {
        match self {
            Self::BadHeader => "bad_header",
            Self::BadLine { .. } => "bad_line",
            Self::MissingValue { .. } => "missing_value",
            Self::WrongLength { .. } => "wrong_length",
            Self::BadChecksum { .. } => "bad_checksum",
            Self::BadSegment { .. } => "bad_segment",
            Self::BadRecord { .. } => "bad_record",
            Self::TornRecord { .. } => "torn_record",
            Self::TornLine { .. } => "torn_line",
            Self::UnfinishedEdit { .. } => "unfinished_edit",
            Self::StrayFile { .. } => "stray_file",
            Self::BackupJournal => "backup_journal",
            Self::Mismatch { .. } => "mismatch",
        }
    }
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::BadHeader => f.write_str("the journal's header is missing, cut off or garbled"),
            Self::BadLine { line } => write!(f, "line {line} of the journal is not a valid record"),
            Self::MissingValue { key, index } => write!(f, "value {index} of {key:?} is missing"),
            Self::WrongLength {
                key,
                index,
                expected,
                actual,
            } => {
                write!(
                    f,
                    "value {index} of {key:?} has {actual} bytes, but the journal says {expected}"
                )
            }
            Self::BadChecksum { key } => write!(f, "the entry {key:?} does not match its checksum"),
            Self::BadSegment { name } => {
                write!(f, "the header or a summary of {name:?} is damaged")
            }
            Self::BadRecord { name, offset } => {
                write!(f, "a record is damaged at byte {offset} of {name:?}")
            }
            Self::TornRecord { name, offset } => {
                write!(f, "a write is cut off at byte {offset} of {name:?}")
            }
            Self::TornLine { line } => write!(f, "line {line} of the journal is cut off"),
            Self::UnfinishedEdit { key } => write!(f, "an edit of {key:?} is unfinished"),
            Self::StrayFile { name } => write!(f, "the file {name:?} belongs to no entry"),
            Self::BackupJournal => f.write_str("the journal is missing, so its backup was read"),
            Self::Mismatch {
                app_version,
                value_count,
            } => {
                write!(
                    f,
                    "the journal had app version {app_version} and value count {value_count}"
                )
            }
        }
    }
}

/// The findings for one directory, from [`DiskLruCache::recovery`](crate::DiskLruCache::recovery)
/// or [`inspect`](crate::inspect).
#[derive(Clone, Debug, Default)]
pub struct Report {
    findings: Vec<Finding>,
    damage_count: u64,
    other_count: u64,
}

impl Report {
    /// Bounds a report's memory. Damage is counted apart, so that stray files cannot hide it.
    const LISTED: u64 = 1000;

    pub(crate) fn add(&mut self, finding: Finding) {
        let count = if finding.is_damage() {
            &mut self.damage_count
        } else {
            &mut self.other_count
        };
        *count += 1;
        if *count <= Self::LISTED {
            self.findings.push(finding);
        }
    }

    /// The first 1,000 findings of damage and the first 1,000 others. Empty if all is well.
    pub fn findings(&self) -> &[Finding] {
        &self.findings
    }

    /// How many more findings there were.
    pub fn omitted(&self) -> u64 {
        self.damage_count + self.other_count - self.findings.len() as u64
    }

    pub(crate) fn damage_count(&self) -> u64 {
        self.damage_count
    }

    /// Whether any finding [is damage](Finding::is_damage).
    pub fn is_damaged(&self) -> bool {
        self.damage_count > 0
    }
}
