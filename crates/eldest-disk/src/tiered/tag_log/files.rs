//! The two files that hold the log of removed tags.
//!
//! They are copies, written one after the other, and a removal is acknowledged only once it is in
//! both. So whatever happens to one, even a cut between two records, the other has every such removal.

use std::io::{self, ErrorKind, Write};
use std::sync::Arc;

use super::format::{self, Contents, Removal};
use crate::error::{Error, Result};
use crate::files::names::REMOVED_TAGS;
use crate::files::{Access, Directory, File, Found};

const COPIES: [&str; 2] = [REMOVED_TAGS, "removed-tags.bak"];
const TEMP: &str = "removed-tags.tmp";
const BLOCK: u64 = 4096;
/// No cache has room for a longer file, so one is not read into memory.
const MAX_LEN: u64 = 64 << 20;

pub(super) enum OnDisk {
    Nothing,
    /// There was a log, but no copy is sound.
    Lost,
    Log(Contents),
}

pub(super) struct Files {
    max_len: u64,
    is_durable: bool,
    /// Where both copies are up to date, and their length. `None` if they must be replaced.
    written: Option<(Arc<Directory>, u64)>,
}

impl Files {
    /// Also returns what the files hold, and any damage to them.
    pub(super) fn open(
        dir: &Arc<Directory>,
        room: u64,
        is_durable: bool,
    ) -> Result<(Self, OnDisk, Option<Error>)> {
        let mut files = Self {
            // The temporary file is the third.
            max_len: (room / 3 / BLOCK).max(1) * BLOCK,
            is_durable,
            written: None,
        };
        let copies = COPIES.map(|name| read(dir, name));
        if let [Ok(Some((first, _))), Ok(Some((second, _)))] = &copies
            && first == second
        {
            files.written = Some((dir.clone(), first.len() as u64));
            (files.written).take_if(|(_, len)| *len > files.max_len);
        }
        let (mut sound, mut errors) = (Vec::new(), Vec::new());
        for copy in copies {
            match copy {
                Ok(found) => sound.extend(found.map(|(_, contents)| contents)),
                Err(error) => errors.push(error),
            }
        }
        let is_damage = |error: &Error| error.kind() == ErrorKind::InvalidData;
        let found = match sound.into_iter().max_by_key(Contents::latest) {
            Some(contents) => OnDisk::Log(contents),
            None if errors.is_empty() => OnDisk::Nothing,
            None => match errors.iter().position(|error| !is_damage(error)) {
                Some(at) => return Err(errors.swap_remove(at)),
                None => OnDisk::Lost,
            },
        };
        Ok((files, found, errors.pop()))
    }

    /// How many tags to remember. The rest of a file is for appending.
    pub(super) fn capacity(&self) -> usize {
        format::removals_in(self.max_len) * 3 / 4
    }

    pub(super) fn room_to_write(removals: usize) -> u64 {
        3 * format::len_of(removals).next_multiple_of(BLOCK)
    }

    /// `false` if the files must be replaced instead.
    pub(super) fn append(&mut self, dir: &Arc<Directory>, removals: &[Removal]) -> bool {
        let Some((_, len)) = self.written.take().filter(|it| it.0.is_same_as(dir)) else {
            return false;
        };
        let bytes = format::encode(removals, len);
        let new_len = len + bytes.len() as u64;
        // Opened each time, which shows whether someone has deleted or cut it.
        let append = |name| match dir.find(name, Access::Append) {
            Ok(Found::File(file, stat)) => stat.len == len && self.write(&*file, &bytes).is_ok(),
            _ => false,
        };
        let is_appended = new_len <= self.max_len && COPIES.into_iter().all(append);
        self.written = is_appended.then(|| (dir.clone(), new_len));
        is_appended
    }

    pub(super) fn replace(&mut self, dir: &Arc<Directory>, contents: &Contents) -> Result<()> {
        self.written = None;
        let bytes = contents.encode();
        for name in COPIES {
            let replaced = self.replace_one(dir, name, &bytes);
            replaced.inspect_err(|_| drop(dir.remove(TEMP)))?;
        }
        self.written = Some((dir.clone(), bytes.len() as u64));
        Ok(())
    }

    fn replace_one(&self, dir: &Directory, name: &str, bytes: &[u8]) -> Result<()> {
        dir.remove(TEMP)?;
        let file = (dir.create(TEMP)).map_err(|cause| dir.error("create", TEMP, cause))?;
        (self.write(&*file, bytes)).map_err(|cause| dir.error("write", TEMP, cause))?;
        drop(file);
        dir.replace(TEMP, name)?;
        if self.is_durable { dir.sync() } else { Ok(()) }
    }

    fn write(&self, mut file: &dyn File, bytes: &[u8]) -> io::Result<()> {
        file.write_all(bytes)?;
        match self.is_durable && !bytes.is_empty() {
            true => file.sync(),
            false => Ok(()),
        }
    }
}

/// An error of the kind `InvalidData` means that the copy is damaged.
fn read(dir: &Directory, name: &str) -> Result<Option<(Vec<u8>, Contents)>> {
    let damaged = || {
        let cause = io::Error::new(ErrorKind::InvalidData, "it is damaged");
        dir.error("trust", name, cause)
    };
    let (file, len) = match dir.find(name, Access::Read)? {
        Found::File(file, stat) if stat.len <= MAX_LEN => (file, stat.len as usize),
        Found::Nothing => return Ok(None),
        _ => return Err(damaged()),
    };
    let (mut bytes, mut filled) = (vec![0; len], 0);
    while filled < len {
        match file.read_at(&mut bytes[filled..], filled as u64) {
            Ok(0) => return Err(damaged()),
            Ok(count) => filled += count,
            Err(cause) if cause.kind() == ErrorKind::Interrupted => {}
            Err(cause) => return Err(dir.error("read", name, cause)),
        }
    }
    let contents = Contents::parse(&bytes).ok_or_else(damaged)?;
    Ok(Some((bytes, contents)))
}
