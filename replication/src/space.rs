//! Disk space: claiming it ahead of need, and the spare file for when there is none.
//!
//! Making room takes room. A checkpoint must write its own files before it may remove the log and
//! the chunks of a dropped table, and a start must begin a segment. So the data directory holds a
//! file with nothing in it but its blocks, and lends them to such work when the disk is full.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileExt, MetadataExt};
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

/// Gives a file that holds nothing `length` zeros, with blocks that a later write will find there.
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

/// The unit in which a file's status counts its blocks.
const SECTOR_BYTES: u64 = 512;
/// The spare file does not ask for less than this.
const MIN_STEP_BYTES: u64 = 4096;
/// A checkpoint leaves this share of the spare file, so a kill during it cannot prevent the start.
const LOG_SHARE: u64 = 4;

/// Who borrows from the spare file.
#[derive(Clone, Copy)]
pub(crate) enum Borrower {
    /// Also for the small files that go with it.
    Log,
    Checkpoint,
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

    /// Takes the blocks that the file lacks. If it fails for lack of some, it has taken the others.
    pub fn fill(&self) -> io::Result<()> {
        let path = self.path.lock();
        let fill = || {
            let file = File::options().write(true).create(true).truncate(false).open(&*path)?;
            if file.metadata()?.blocks() * SECTOR_BYTES >= self.bytes {
                return Ok(());
            }
            allocate(&file, self.bytes).inspect_err(|_| {
                let steps = std::iter::successors(Some(self.bytes / 2), |step| Some(step / 2));
                for step in steps.take_while(|step| *step >= MIN_STEP_BYTES) {
                    let _ = file
                        .metadata()
                        .and_then(|now| allocate(&file, self.bytes.min(now.len() + step)));
                }
            })
        };
        fill().map_err(at(&path))
    }

    /// Does `work`, and if it lacks space, does it once more with this file's, which it is then told.
    /// Work that fails must leave nothing behind. The caller fills the file again once it has freed
    /// what it can.
    pub fn lend<T>(
        &self,
        borrower: Borrower,
        mut work: impl FnMut(bool) -> io::Result<T>,
    ) -> io::Result<T> {
        let lack = match work(false) {
            Err(error) if is_lacking(&error) => error,
            result => return result,
        };
        let kept_bytes = match borrower {
            Borrower::Log => 0,
            Borrower::Checkpoint => self.bytes / LOG_SHARE,
        };
        let path = self.path.lock();
        let shorten = |file: File| file.set_len(kept_bytes.min(file.metadata()?.len()));
        match File::options().write(true).open(&*path).and_then(shorten) {
            Ok(()) => work(true),
            Err(_) => Err(lack),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_spare_file_is_lent_only_to_work_that_lacks_space_and_whole_only_to_the_log() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("spare");
        let spare = Spare::new(path.clone(), 1 << 20);
        for (borrower, kind, expected) in [
            (Borrower::Log, ErrorKind::StorageFull, &[1 << 20, 0][..]),
            (Borrower::Checkpoint, ErrorKind::StorageFull, &[1 << 20, 1 << 18]),
            (Borrower::Log, ErrorKind::Other, &[1 << 20]),
        ] {
            spare.fill().unwrap();
            let mut lengths = Vec::new();
            let result = spare.lend(borrower, |_| {
                lengths.push(path.metadata()?.len());
                Err::<(), _>(kind.into())
            });
            assert_eq!((result.unwrap_err().kind(), &lengths[..]), (kind, expected));
        }
    }
}
