//! Disk space: claiming it ahead of need, and the spare file for when there is none.
//!
//! Making room takes room. A checkpoint must write its own files before it may remove the log and
//! the chunks of a dropped table, and a start must begin a segment. So the data directory holds a
//! file with nothing in it but its blocks, and lends them to such work when the disk is full.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;
use rustix::fs::FallocateFlags;
use rustix::io::Errno;

use crate::file::at;

pub(crate) static ZEROS: [u8; 256 << 10] = [0; _];

/// Whether an error is that of a full disk, a quota or a limit on the size of files.
pub(crate) fn is_lacking(error: &io::Error) -> bool {
    use ErrorKind::*;
    matches!(error.kind(), StorageFull | QuotaExceeded | FileTooLarge)
}

/// Gives an empty file `length` zeros, with blocks that a later write will find there.
pub(crate) fn allocate(file: &File, length: u64) -> io::Result<()> {
    let allocate = || rustix::fs::fallocate(file, FallocateFlags::empty(), 0, length);
    match rustix::io::retry_on_intr(allocate) {
        Err(Errno::OPNOTSUPP | Errno::NOSYS) => {
            (0..length).step_by(ZEROS.len()).try_for_each(|offset| {
                file.write_all_at(&ZEROS[..ZEROS.len().min((length - offset) as usize)], offset)
            })
        }
        result => Ok(result?),
    }
}

/// How many bytes this user may still write to the file system of `path`.
pub(crate) fn available(path: &Path) -> io::Result<u64> {
    let status = rustix::fs::statvfs(path)?;
    Ok(status.f_bavail.saturating_mul(status.f_frsize))
}

/// The spare file. It is never read or synced, so it may be missing or hold anything.
pub(crate) struct Spare {
    /// Locked while its blocks are lent.
    path: Mutex<PathBuf>,
    bytes: u64,
}

impl Spare {
    pub fn new(path: PathBuf, bytes: u64) -> Self {
        Self { path: Mutex::new(path), bytes }
    }

    /// Takes the blocks that the file lacks.
    pub fn fill(&self) -> io::Result<()> {
        let path = self.path.lock();
        let fill = || {
            let file = File::options().write(true).create(true).truncate(false).open(&*path)?;
            if file.metadata()?.len() == self.bytes {
                return Ok(());
            }
            file.set_len(0)?;
            allocate(&file, self.bytes).inspect_err(|_| drop(file.set_len(0)))
        };
        fill().map_err(at(&path))
    }

    /// Does `work`, and if it lacks space, does it once more with this file's. Work that fails must
    /// leave nothing behind. The caller fills the file again once it has freed what it can.
    pub fn lend<T>(&self, mut work: impl FnMut() -> io::Result<T>) -> io::Result<T> {
        let lack = match work() {
            Err(error) if is_lacking(&error) => error,
            result => return result,
        };
        let path = self.path.lock();
        match File::options().write(true).truncate(true).open(&*path) {
            Ok(_) => work(),
            Err(_) => Err(lack),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_spare_file_is_emptied_only_for_work_that_lacks_space() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("spare");
        let spare = Spare::new(path.clone(), 8192);
        for (kind, expected) in
            [(ErrorKind::StorageFull, &[8192, 0][..]), (ErrorKind::Other, &[8192])]
        {
            spare.fill().unwrap();
            let mut lengths = Vec::new();
            let result = spare.lend(|| {
                lengths.push(path.metadata()?.len());
                Err::<(), _>(kind.into())
            });
            assert_eq!((result.unwrap_err().kind(), &lengths[..]), (kind, expected));
        }
    }
}
