//! One locked directory with its index and journal: loading it, and the changes that keep the two
//! in step. Once it is loaded, nothing here touches a value's file.

use std::collections::HashSet;
use std::io::ErrorKind;
use std::sync::Arc;

use hashlink::LinkedHashSet;

use super::config::Config;
use crate::error::{Error, Result};
use crate::files::names::{EditId, JOURNAL, JOURNAL_BACKUP};
use crate::files::{DirLock, Directory};
use crate::index::{Committed, Index, Key, Limits};
use crate::journal::{Journal, Record};
use crate::recovery::{Finding, Purpose, Report, Source, Survey};

pub(crate) struct Catalog {
    pub(crate) dir: Arc<Directory>,
    pub(crate) index: Index,
    pub(crate) journal: Journal,
    /// Keys whose value files a thread is renaming or deleting, outside the cache's lock. Only
    /// that thread removes its key. If a claimed key is committed, the claim is its committer's.
    pub(crate) claimed: HashSet<Key>,
    /// Removed keys whose files could not be deleted.
    pub(crate) undeleted: LinkedHashSet<Key>,
    _lock: DirLock,
}

impl Catalog {
    /// Locks the directory and recovers what it holds. The result is within `limits`.
    pub(crate) fn load(config: &Config, limits: Limits) -> Result<(Self, Report)> {
        let created = config.fs.create_dir(&config.path, config.durable);
        created.map_err(|cause| Error::io("create the directory", &config.path, cause))?;
        let dir = Arc::new(Directory::open(&*config.fs, &config.path)?);
        let lock = dir.lock()?;

        let source = Source::find(&dir)?;
        let header = source.as_ref().and_then(|source| source.header);
        let from_backup = source
            .as_ref()
            .is_some_and(|source| source.name == JOURNAL_BACKUP);
        let mismatch = header.filter(|&header| header != config.header);
        let purpose = match mismatch {
            Some(found) if config.reject_mismatch => {
                let (app_version, value_count) = (found.app_version, found.value_count);
                return Err(Error::Mismatch {
                    path: config.path.clone(),
                    app_version,
                    value_count,
                });
            }
            Some(_) => Purpose::Discard,
            None => Purpose::Open(limits),
        };
        let Survey {
            replay,
            garbage,
            mut report,
            ..
        } = Survey::new(&dir, source, config.header.value_count, purpose)?;
        if let Some(found) = mismatch {
            report.add(Finding::Mismatch {
                app_version: found.app_version,
                value_count: found.value_count,
            });
        }

        // Deleting comes first because it makes room. A file that stays is never served, and the
        // next open tries again.
        for name in &garbage {
            let _ = dir.remove(name);
        }
        if from_backup {
            dir.rename(JOURNAL_BACKUP, JOURNAL)?;
        }
        let journal = match header == Some(config.header) {
            true => Journal::resume(
                &dir,
                config.journal_options(),
                replay.records,
                replay.needs_rewrite,
            )?,
            false => Journal::create(&dir, config.journal_options())?,
        };
        let (claimed, undeleted) = Default::default();
        let mut catalog = Self {
            dir,
            index: replay.index,
            journal,
            claimed,
            undeleted,
            _lock: lock,
        };
        for key in catalog.index.victims(limits) {
            catalog.unlist(&key);
            if catalog
                .dir
                .remove_values(&key, config.header.value_count)
                .is_err()
            {
                catalog.undeleted.insert(key);
            }
        }
        // On a full disk the entries are still readable, and the first edit reports the error.
        let _ = catalog.journal.compact_or_write(&catalog.index);
        if config.durable {
            catalog.dir.sync()?;
        }
        Ok((catalog, report))
    }

    /// Deletes the files of a cache that is not open, the journal last.
    pub(crate) fn destroy(config: &Config) -> Result<()> {
        let dir = match Directory::open(&*config.fs, &config.path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
            opened => Arc::new(opened?),
        };
        let _lock = dir.lock()?;
        let survey = Survey::new(
            &dir,
            Source::find(&dir)?,
            config.header.value_count,
            Purpose::Discard,
        )?;
        let names = survey
            .garbage
            .iter()
            .map(String::as_str)
            .chain([JOURNAL_BACKUP, JOURNAL]);
        names
            .map(|name| dir.remove(name))
            .fold(Ok(()), Result::and)?;
        if config.durable { dir.sync() } else { Ok(()) }
    }

    /// Opens an edit of a key that has none, with its DIRTY in the file.
    pub(crate) fn begin_edit(&mut self, key: &str) -> Result<(Key, EditId)> {
        self.journal.maintain(&self.index)?;
        let edit = EditId::next();
        let key = self.index.begin_edit(key, edit).clone();
        self.journal.record(&Record::Dirty(&key));
        self.journal
            .write(&self.index)
            .inspect_err(|_| self.abort_edit(&key))?;
        Ok((key, edit))
    }

    /// Ends the key's edit, keeping its previous values if it has any.
    pub(crate) fn abort_edit(&mut self, key: &str) {
        match self.index.committed(key) {
            Some((_, previous)) => self.commit(key, previous.clone()),
            None => drop(self.unlist(key)),
        }
    }

    pub(crate) fn commit(&mut self, key: &str, committed: Committed) {
        self.journal.record(&Record::Clean(key, &committed.lengths));
        self.index.commit(key, committed);
    }

    /// Takes an entry out of the index and the journal, which invalidates its edit. Returns the
    /// key if it has value files.
    pub(crate) fn unlist(&mut self, key: &str) -> Option<Key> {
        let (key, entry) = self.index.remove(key)?;
        self.journal.record(&Record::Remove(&key));
        entry.committed.map(|_| key)
    }

    /// Claims a removed key whose files are still to be deleted. They are not if it has been
    /// committed since, or if another thread has its claim: that one replaces or deletes them.
    pub(crate) fn claim_for_deletion(&mut self, key: &Key) -> bool {
        self.index.committed(key).is_none() && self.claimed.insert(key.clone())
    }

    /// Evicts entries until `limits` hold, and writes the journal. Returns the keys to delete.
    /// If the journal cannot be written, nothing is evicted.
    pub(crate) fn trim_and_write(&mut self, limits: Limits) -> Result<Vec<Key>> {
        // Once this has passed, the records below are appended, not rebuilt from the index.
        self.journal.repair(&self.index)?;
        let victims = self.index.victims(limits);
        for key in &victims {
            self.journal.record(&Record::Remove(key));
        }
        self.journal.append()?;
        for key in &victims {
            self.index.remove(key);
        }
        Ok(victims)
    }

    /// Up to `count` keys whose deletion failed before, to try again.
    pub(crate) fn take_undeleted(&mut self, count: usize) -> Vec<Key> {
        std::iter::from_fn(|| self.undeleted.pop_front())
            .take(count)
            .collect()
    }
}
