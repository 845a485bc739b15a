//! The crate's error type.

use std::path::PathBuf;
use std::{fmt, io};

use eldest::{ConfigError, TagError};

use crate::bounds::{MAX_KEY_LEN, MAX_VALUE_COUNT};

/// The result of a call on a disk cache.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call failed. The message includes the path and the cause.
///
/// It converts into [`io::Error`], so `?` works in functions that return [`io::Result`].
#[derive(Debug)]
#[non_exhaustive]
pub enum Error {
    /// A key does not match `[a-z0-9_-]{1,120}`.
    #[non_exhaustive]
    InvalidKey {
        /// The key, cut short if it is very long.
        key: String,
    },
    /// A size limit or an entry limit is zero.
    ZeroLimit,
    /// The value count is not between 1 and 1,024.
    #[non_exhaustive]
    InvalidValueCount {
        /// The count that was asked for.
        value_count: usize,
    },
    /// A value's index is not below the value count.
    #[non_exhaustive]
    InvalidIndex {
        /// The index that was asked for.
        index: usize,
        /// The cache's value count.
        value_count: usize,
    },
    /// A new entry was committed without one of its values.
    #[non_exhaustive]
    Incomplete {
        /// The entry's key.
        key: String,
        /// The first value that was not written.
        index: usize,
    },
    /// Another cache, in this process or another, has the directory open.
    #[non_exhaustive]
    Locked {
        /// The directory.
        path: PathBuf,
    },
    /// The journal is some other kind of file. Nothing was changed.
    #[non_exhaustive]
    NotAJournal {
        /// The file.
        path: PathBuf,
    },
    /// The journal has another app version or value count, and
    /// [`Builder::reject_mismatch`](crate::Builder::reject_mismatch) was set. Nothing was changed.
    #[non_exhaustive]
    Mismatch {
        /// The directory.
        path: PathBuf,
        /// The journal's app version.
        app_version: i32,
        /// The journal's value count.
        value_count: usize,
    },
    /// The cache was closed or dropped.
    Closed,
    /// The file system reported an error.
    #[non_exhaustive]
    Io {
        /// What was being done, such as `"rename"`. The wording is for people and may change.
        operation: &'static str,
        /// The file or directory.
        path: PathBuf,
        /// The file system's error.
        cause: io::Error,
    },
    /// A setting of a tiered cache is out of range, or lacks another that it needs.
    #[non_exhaustive]
    InvalidSetting {
        /// Which, and why.
        cause: ConfigError,
    },
    /// A value's tags, or a tag to remove, pass a limit.
    #[non_exhaustive]
    InvalidTags {
        /// Which limit.
        cause: TagError,
    },
    /// `remove_tagged` was called on a cache without `tags_of`. Nothing was removed.
    NoTags,
}

impl Error {
    pub(crate) fn io(operation: &'static str, path: impl Into<PathBuf>, cause: io::Error) -> Self {
        Self::Io {
            operation,
            path: path.into(),
            cause,
        }
    }

    pub(crate) fn invalid_key(key: &str) -> Self {
        Self::InvalidKey {
            key: key.chars().take(2 * MAX_KEY_LEN).collect(),
        }
    }

    pub(crate) fn invalid_tags(cause: TagError) -> Self {
        Self::InvalidTags { cause }
    }

    /// The nearest [`io::ErrorKind`]; for [`Error::Io`], that of its cause.
    pub fn kind(&self) -> io::ErrorKind {
        match self {
            Self::InvalidKey { .. }
            | Self::ZeroLimit
            | Self::InvalidValueCount { .. }
            | Self::InvalidIndex { .. }
            | Self::InvalidSetting { .. }
            | Self::InvalidTags { .. }
            | Self::NoTags
            | Self::Incomplete { .. } => io::ErrorKind::InvalidInput,
            Self::Locked { .. } => io::ErrorKind::ResourceBusy,
            Self::NotAJournal { .. } | Self::Mismatch { .. } => io::ErrorKind::InvalidData,
            Self::Closed => io::ErrorKind::Other,
            Self::Io { cause, .. } => cause.kind(),
        }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::InvalidKey { key } => {
                write!(
                    f,
                    "the key {key:?} does not match [a-z0-9_-]{{1,{MAX_KEY_LEN}}}"
                )
            }
            Self::ZeroLimit => f.write_str("the size and entry limits must be above zero"),
            Self::InvalidValueCount { value_count } => {
                write!(
                    f,
                    "the value count is {value_count}, but must be 1 to {MAX_VALUE_COUNT}"
                )
            }
            Self::InvalidIndex { index, value_count } => {
                write!(
                    f,
                    "there is no value {index}: the value count is {value_count}"
                )
            }
            Self::Incomplete { key, index } => {
                write!(
                    f,
                    "the new entry {key:?} was committed without value {index}"
                )
            }
            Self::Locked { path } => write!(f, "{path:?} is already open in another cache"),
            Self::NotAJournal { path } => write!(f, "{path:?} is not a DiskLruCache journal"),
            Self::Mismatch {
                path,
                app_version,
                value_count,
            } => write!(
                f,
                "{path:?} holds another cache, with app version {app_version} and value count {value_count}"
            ),
            Self::Closed => f.write_str("the cache is closed"),
            Self::InvalidSetting { cause } => cause.fmt(f),
            Self::InvalidTags { cause } => cause.fmt(f),
            Self::NoTags => f.write_str("remove_tagged needs a cache that was opened with tags_of"),
            // Debug quotes the path: a file name from a journal may hold control characters.
            Self::Io {
                operation,
                path,
                cause,
            } => write!(f, "cannot {operation} {path:?}: {cause}"),
        }
    }
}

// No `source`: the cause is in the message already, and reporters would print it twice.
impl std::error::Error for Error {}

impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        Self::new(error.kind(), error)
    }
}
