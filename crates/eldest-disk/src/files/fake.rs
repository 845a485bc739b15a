//! A one-directory file system in memory, which can fail, stall, fill up, be moved away, and
//! forget what was not synced.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::path::Path;
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, Weak};

use parking_lot::{Mutex, MutexGuard};

use super::names::JOURNAL;
use super::traits::{Access, Dir, DirLock, File, FileId, FileSystem, Space, Stat};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Op {
    Mkdir,
    Open,
    OpenToAppend,
    Create,
    Lock,
    List,
    Stat,
    Read,
    Write,
    Truncate,
    Sync,
    Rename,
    Remove,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Fault {
    /// An I/O error, with no effect.
    Io,
    /// A refusal, with no effect.
    Denied,
    /// Stops only what needs room. A write stores half of its bytes, and the next one fails.
    DiskFull,
    /// A write stores half of its bytes and says so. Not an error.
    ShortWrite,
    /// A write stores half of its bytes but reports an I/O error.
    TornWrite,
    /// A write stores all of its bytes but reports an I/O error.
    UnconfirmedWrite,
    /// Stops whatever changes the disk, and opening a file in order to.
    ReadOnly,
    /// The system is short of memory. No effect.
    Shortage,
}

pub(crate) const BLOCK: u64 = 4096;
const SECTOR: usize = 512;

/// Chooses the fault, if any, for an operation on a name.
type Plan = Box<dyn FnMut(Op, &str) -> Option<Fault> + Send>;

/// Clones share one disk.
#[derive(Clone, Default)]
pub(crate) struct FakeFs(Arc<Mutex<Disk>>);

#[derive(Default)]
struct Disk {
    files: Vec<Inode>,
    names: BTreeMap<String, usize>,
    synced_names: BTreeMap<String, usize>,
    unsynced_changes: Vec<Change>,
    is_locked: bool,
    log: Vec<Op>,
    plan: Option<Plan>,
    stall_point: Option<StallPoint>,
    /// In blocks.
    capacity: Option<u64>,
    /// What has this directory's path while it is away.
    replacement: Option<Replacement>,
    /// The directory that this one stands in for.
    original: Weak<Mutex<Disk>>,
}

enum Replacement {
    File,
    Directory(FakeFs),
}

#[derive(Default)]
struct Inode {
    /// The latest, which faults are chosen by.
    name: String,
    bytes: Vec<u8>,
    synced_len: usize,
    /// The offsets and old bytes of unsynced overwrites and truncations, a sector each, oldest first.
    overwritten: Vec<(usize, Vec<u8>)>,
    is_full: bool,
}

impl Inode {
    /// Notes the bytes that are about to be lost.
    fn remember(&mut self, mut start: usize, end: usize) {
        while start < end.min(self.bytes.len()) {
            let next = (start + 1)
                .next_multiple_of(SECTOR)
                .min(end)
                .min(self.bytes.len());
            self.overwritten
                .push((start, self.bytes[start..next].to_vec()));
            start = next;
        }
    }
}

fn write_into(bytes: &mut Vec<u8>, offset: usize, new: &[u8]) {
    bytes.resize(bytes.len().max(offset + new.len()), 0);
    bytes[offset..][..new.len()].copy_from_slice(new);
}

/// A creation, a deletion, or both at once, which is a rename.
struct Change {
    unlink: Option<String>,
    link: Option<(String, usize)>,
}

impl Change {
    fn apply(&self, names: &mut BTreeMap<String, usize>) {
        self.unlink.as_ref().map(|name| names.remove(name));
        names.extend(self.link.clone());
    }
}

struct StallPoint {
    op: Op,
    prefix: &'static str,
    arrived: Sender<()>,
    released: Receiver<()>,
}

/// An operation held up by [`FakeFs::stall`]. Dropping this lets it go on.
pub(crate) struct Stall {
    arrived: Receiver<()>,
    _release: Sender<()>,
}

impl Stall {
    pub(crate) fn wait_until_reached(&self) {
        self.arrived
            .recv_timeout(std::time::Duration::from_secs(60))
            .expect("the operation was never reached");
    }
}

impl FakeFs {
    pub(crate) fn inject(&self, plan: impl FnMut(Op, &str) -> Option<Fault> + Send + 'static) {
        self.0.lock().plan = Some(Box::new(plan));
    }

    pub(crate) fn heal(&self) {
        let mut disk = self.0.lock();
        disk.plan = None;
        disk.files.iter_mut().for_each(|file| file.is_full = false);
    }

    /// Refuses writes that would take more than this many blocks in all.
    pub(crate) fn set_capacity(&self, blocks: Option<u64>) {
        self.0.lock().capacity = blocks;
    }

    pub(crate) fn blocks(&self) -> u64 {
        self.0.lock().blocks()
    }

    /// Renames the directory, and leaves an empty one at its path.
    pub(crate) fn move_away(&self) {
        let original = Arc::downgrade(&self.0);
        let empty = Self(Arc::new(Mutex::new(Disk {
            original,
            ..Disk::default()
        })));
        self.0.lock().replacement = Some(Replacement::Directory(empty));
    }

    /// Renames the directory, and leaves a file at its path.
    pub(crate) fn block_path(&self) {
        self.0.lock().replacement = Some(Replacement::File);
    }

    pub(crate) fn move_back(&self) {
        self.0.lock().replacement = None;
    }

    fn at_path(&self) -> io::Result<Self> {
        let original = self.0.lock().original.upgrade();
        let original = original.map_or_else(|| self.clone(), Self);
        match &original.0.lock().replacement {
            None => Ok(original.clone()),
            Some(Replacement::File) => Err(ErrorKind::NotADirectory.into()),
            Some(Replacement::Directory(other)) => Ok(other.clone()),
        }
    }

    fn file_id(&self, inode: usize) -> FileId {
        FileId(Arc::as_ptr(&self.0).addr() as u64, inode as u64)
    }

    /// Changes a file behind the cache's back.
    pub(crate) fn damage(&self, name: &str, change: impl FnOnce(&mut Vec<u8>)) {
        let mut disk = self.0.lock();
        let inode = disk.inode(name).unwrap();
        let file = &mut disk.files[inode];
        change(&mut file.bytes);
        file.synced_len = file.synced_len.min(file.bytes.len());
        file.overwritten.clear();
    }

    /// Deletes a file behind the cache's back.
    pub(crate) fn lose(&self, name: &str) {
        self.0.lock().change(Some(name), None);
    }

    /// Holds up the next `op` on a name that starts with `prefix`.
    pub(crate) fn stall(&self, op: Op, prefix: &'static str) -> Stall {
        let ((arrive, arrived), (release, released)) = (mpsc::channel(), mpsc::channel());
        self.0.lock().stall_point = Some(StallPoint {
            op,
            prefix,
            arrived: arrive,
            released,
        });
        Stall {
            arrived,
            _release: release,
        }
    }

    /// The operations since the last call.
    pub(crate) fn take_log(&self) -> Vec<Op> {
        std::mem::take(&mut self.0.lock().log)
    }

    pub(crate) fn contents(&self) -> BTreeMap<String, Vec<u8>> {
        let disk = self.0.lock();
        disk.names
            .iter()
            .map(|(name, &inode)| (name.clone(), disk.files[inode].bytes.clone()))
            .collect()
    }

    /// A copy of the disk as the death of the process would leave it.
    pub(crate) fn after_kill(&self) -> Self {
        Self::with_contents(self.contents())
    }

    /// A copy of the disk as power loss might leave it. Any subset of the directory's unsynced
    /// changes survives, and of the overwritten sectors. Bytes that were appended are kept, cut short
    /// or partly zeroed. Seed 0 keeps none.
    pub(crate) fn after_power_loss(&self, seed: u64) -> Self {
        let disk = self.0.lock();
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut names = disk.synced_names.clone();
        disk.unsynced_changes
            .iter()
            .filter(|_| seed != 0 && rng.bool())
            .for_each(|change| change.apply(&mut names));
        Self::with_contents(names.into_iter().map(|(name, inode)| {
            let Inode {
                bytes,
                synced_len,
                overwritten,
                ..
            } = &disk.files[inode];
            let mut bytes = bytes.clone();
            let undone = overwritten.iter().rev().filter(|_| seed == 0 || rng.bool());
            undone.for_each(|(offset, old)| write_into(&mut bytes, *offset, old));
            let start = rng.usize(*synced_len..=bytes.len());
            let end = rng.usize(start..=bytes.len());
            match rng.u8(0..3) {
                _ if seed == 0 => bytes.truncate(*synced_len),
                0 => bytes.truncate(start),
                1 => bytes[start..end].fill(0),
                _ => {}
            }
            (name, bytes)
        }))
    }

    pub(crate) fn with_contents(contents: impl IntoIterator<Item = (String, Vec<u8>)>) -> Self {
        let mut disk = Disk::default();
        for (name, bytes) in contents {
            disk.names.insert(name.clone(), disk.files.len());
            disk.files.push(Inode {
                name,
                synced_len: bytes.len(),
                bytes,
                ..Inode::default()
            });
        }
        disk.synced_names = disk.names.clone();
        Self(Arc::new(Mutex::new(disk)))
    }

    /// Logs an operation and applies the stall and the plan. A write's fault is left to the caller.
    fn begin(&self, op: Op, name: &str) -> io::Result<(MutexGuard<'_, Disk>, Option<Fault>)> {
        let stall_point =
            self.0.lock().stall_point.take_if(|stall_point| {
                stall_point.op == op && name.starts_with(stall_point.prefix)
            });
        if let Some(stall_point) = stall_point {
            let _ = stall_point.arrived.send(());
            let _ = stall_point.released.recv();
        }
        let mut disk = self.0.lock();
        disk.log.push(op);
        match (disk.plan.as_mut().and_then(|plan| plan(op, name)), op) {
            (Some(Fault::Io), _) => Err(io::Error::other("injected I/O error")),
            (Some(Fault::Shortage), _) => Err(ErrorKind::OutOfMemory.into()),
            (Some(Fault::Denied), _) => Err(ErrorKind::PermissionDenied.into()),
            (Some(Fault::DiskFull), Op::Create | Op::Sync | Op::Rename) => {
                Err(ErrorKind::StorageFull.into())
            }
            (Some(Fault::ReadOnly), _)
                if !matches!(op, Op::Open | Op::Stat | Op::Read | Op::List) =>
            {
                Err(ErrorKind::ReadOnlyFilesystem.into())
            }
            (fault, _) => Ok((disk, fault)),
        }
    }

    fn disk(&self, op: Op, name: &str) -> io::Result<MutexGuard<'_, Disk>> {
        self.begin(op, name).map(|(disk, _)| disk)
    }
}

impl Disk {
    fn blocks(&self) -> u64 {
        let blocks = |&inode: &usize| (self.files[inode].bytes.len() as u64).div_ceil(BLOCK);
        self.names.values().map(blocks).sum()
    }

    fn has_room(&self, inode: usize, added: usize) -> bool {
        let len = self.files[inode].bytes.len() as u64;
        let added = (len + added as u64).div_ceil(BLOCK) - len.div_ceil(BLOCK);
        added == 0
            || self
                .capacity
                .is_none_or(|capacity| self.blocks() + added <= capacity)
    }

    fn inode(&self, name: &str) -> io::Result<usize> {
        self.names
            .get(name)
            .copied()
            .ok_or(ErrorKind::NotFound.into())
    }

    fn change(&mut self, unlink: Option<&str>, link: Option<(&str, usize)>) {
        if let Some((name, inode)) = link {
            self.files[inode].name = name.into();
        }
        let change = Change {
            unlink: unlink.map(Into::into),
            link: link.map(|(name, inode)| (name.into(), inode)),
        };
        change.apply(&mut self.names);
        self.unsynced_changes.push(change);
    }
}

impl FileSystem for FakeFs {
    fn open_dir(&self, _: &Path) -> io::Result<Box<dyn Dir>> {
        drop(self.disk(Op::Open, ".")?);
        Ok(Box::new(self.at_path()?))
    }

    fn create_dir(&self, _: &Path, _: bool) -> io::Result<()> {
        drop(self.disk(Op::Mkdir, ".")?);
        self.at_path().map(drop)
    }
}

struct FakeLock(FakeFs);

impl Drop for FakeLock {
    fn drop(&mut self) {
        self.0.0.lock().is_locked = false;
    }
}

impl Dir for FakeFs {
    fn try_lock(&self) -> io::Result<Option<DirLock>> {
        let was_locked = std::mem::replace(&mut self.disk(Op::Lock, ".")?.is_locked, true);
        Ok((!was_locked).then(|| Box::new(FakeLock(self.clone())) as _))
    }

    fn open(&self, name: &str, access: Access) -> io::Result<Box<dyn File>> {
        let inode = if matches!(access, Access::Create | Access::CreateToUpdate) {
            let mut disk = self.disk(Op::Create, name)?;
            if disk.names.contains_key(name) {
                return Err(ErrorKind::AlreadyExists.into());
            }
            let inode = disk.files.len();
            disk.files.push(Inode::default());
            disk.change(None, Some((name, inode)));
            inode
        } else if access == Access::Append {
            self.disk(Op::OpenToAppend, name)?.inode(name)?
        } else {
            let (disk, fault) = self.begin(Op::Open, name)?;
            if fault == Some(Fault::ReadOnly) && access != Access::Read {
                return Err(ErrorKind::ReadOnlyFilesystem.into());
            }
            disk.inode(name)?
        };
        Ok(Box::new(FakeFile {
            fs: self.clone(),
            inode,
        }))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let mut disk = self.disk(Op::Rename, from)?;
        let inode = disk.inode(from)?;
        disk.change(Some(from), Some((to, inode)));
        Ok(())
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        let mut disk = self.disk(Op::Remove, name)?;
        disk.inode(name)?;
        disk.change(Some(name), None);
        Ok(())
    }

    fn list(&self, visit: &mut dyn FnMut(&str)) -> io::Result<()> {
        self.disk(Op::List, ".")?
            .names
            .keys()
            .for_each(|name| visit(name));
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        let mut disk = self.disk(Op::Sync, ".")?;
        disk.synced_names = disk.names.clone();
        disk.unsynced_changes.clear();
        Ok(())
    }

    fn id(&self) -> FileId {
        self.file_id(usize::MAX)
    }

    fn space(&self) -> Option<Space> {
        let disk = self.0.lock();
        let free = disk
            .capacity
            .map(|capacity| capacity.saturating_sub(disk.blocks()));
        Some(Space {
            block_size: BLOCK,
            available: free.map(|blocks| blocks * BLOCK),
        })
    }

    fn journal_id(&self) -> io::Result<FileId> {
        let dir = self.at_path()?;
        let inode = dir.disk(Op::Stat, JOURNAL)?.inode(JOURNAL)?;
        Ok(dir.file_id(inode))
    }
}

struct FakeFile {
    fs: FakeFs,
    inode: usize,
}

impl FakeFile {
    fn name(&self) -> String {
        self.fs.0.lock().files[self.inode].name.clone()
    }

    /// At the end, unless there is an offset.
    fn write_to(&self, bytes: &[u8], offset: Option<usize>) -> io::Result<usize> {
        let (mut disk, fault) = self.fs.begin(Op::Write, &self.name())?;
        let len = disk.files[self.inode].bytes.len();
        let offset = offset.unwrap_or(len);
        let has_room = disk.has_room(self.inode, (offset + bytes.len()).saturating_sub(len));
        let file = &mut disk.files[self.inode];
        if std::mem::take(&mut file.is_full) || !has_room {
            return Err(ErrorKind::StorageFull.into());
        }
        let stored = match fault {
            Some(Fault::UnconfirmedWrite) | None => bytes.len(),
            Some(_) => bytes.len().div_ceil(2),
        };
        file.remember(offset, offset + stored);
        write_into(&mut file.bytes, offset, &bytes[..stored]);
        file.is_full = fault == Some(Fault::DiskFull) && stored < bytes.len();
        match fault {
            Some(Fault::TornWrite | Fault::UnconfirmedWrite) => {
                Err(io::Error::other("injected I/O error"))
            }
            _ => Ok(stored),
        }
    }
}

impl File for FakeFile {
    fn stat(&self) -> io::Result<Stat> {
        let len = self.fs.disk(Op::Stat, &self.name())?.files[self.inode]
            .bytes
            .len() as u64;
        Ok(Stat {
            len,
            is_file: true,
            id: self.fs.file_id(self.inode),
        })
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        let disk = self.fs.disk(Op::Read, &self.name())?;
        let mut rest = disk.files[self.inode]
            .bytes
            .get(offset as usize..)
            .unwrap_or_default();
        io::Read::read(&mut rest, buffer)
    }

    fn write(&self, bytes: &[u8]) -> io::Result<usize> {
        self.write_to(bytes, None)
    }

    fn write_at(&self, parts: &[io::IoSlice<'_>], offset: u64) -> io::Result<usize> {
        let parts: Vec<_> = parts.iter().map(|part| &**part).collect();
        self.write_to(&parts.concat(), Some(offset as usize))
    }

    fn allocate(&self, offset: u64, len: u64) {
        let mut disk = self.fs.0.lock();
        let added = ((offset + len) as usize).saturating_sub(disk.files[self.inode].bytes.len());
        if disk.has_room(self.inode, added) {
            write_into(
                &mut disk.files[self.inode].bytes,
                (offset + len) as usize,
                &[],
            );
        }
    }

    fn set_len(&self, len: u64) -> io::Result<()> {
        let mut disk = self.fs.disk(Op::Truncate, &self.name())?;
        let file = &mut disk.files[self.inode];
        file.remember(len as usize, usize::MAX);
        file.bytes.resize(len as usize, 0);
        file.synced_len = file.synced_len.min(len as usize);
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        let mut disk = self.fs.disk(Op::Sync, &self.name())?;
        let file = &mut disk.files[self.inode];
        file.synced_len = file.bytes.len();
        file.overwritten.clear();
        Ok(())
    }
}
