//! What is fixed when a cache is opened.

use std::path::PathBuf;
use std::sync::Arc;

use crate::files::FileSystem;
use crate::journal::{self, Header};
use crate::recovery::Recognize;

/// The options that never change once a cache is open.
#[derive(Clone)]
pub(crate) struct Config {
    pub(crate) fs: Arc<dyn FileSystem>,
    pub(crate) path: PathBuf,
    pub(crate) header: Header,
    pub(crate) durable: bool,
    pub(crate) reject_mismatch: bool,
    pub(crate) count_blocks: bool,
    /// Whether to keep the entries of a directory that takes the place of the open one.
    pub(crate) adopts_replacement: bool,
    pub(crate) recognize: Option<Recognize>,
}

impl Config {
    pub(crate) fn journal_options(&self) -> journal::Options {
        journal::Options {
            header: self.header,
            durable: self.durable,
        }
    }
}
