//! The data directory: its lock, its creation, and its checkpoint file.
//!
//! Creation starts by staging the identity file and ends by installing it. So a directory with an
//! identity has had all of its files, and one that lacks any is damaged; a directory with only a
//! staged identity is a first start that was interrupted, and is created again; and any other
//! directory that is not empty is someone else's.

use std::fs::{self, File, TryLockError};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::file::{self, DirectoryId, Framed, IDENTITY, at};
use crate::log;
use crate::raft::Progress;
use crate::space::Spare;

/// The directory's id is in the frame.
#[derive(Serialize, Deserialize)]
struct Identity;

impl Framed for Identity {
    const KIND: &'static [u8; 8] = b"CRESCDIR";
}

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Checkpoint {
    pub progress: Progress,
    /// `None` until the first checkpoint.
    pub manifest: Option<Bytes>,
}

impl Framed for Checkpoint {
    const KIND: &'static [u8; 8] = b"CRESCCKP";
}

pub(crate) struct Directory {
    path: PathBuf,
    pub id: DirectoryId,
    pub spare: Arc<Spare>,
    /// The directory itself is locked, so that refusing it leaves no lock file behind. The system
    /// releases the lock when the process ends, however it ends.
    _lock: File,
}

impl Directory {
    pub fn open(path: &Path, spare_bytes: u64) -> io::Result<Self> {
        let path = std::path::absolute(path).map_err(at(path))?;
        let new = path.ancestors().take_while(|ancestor| !ancestor.exists()).count();
        fs::create_dir_all(&path).map_err(at(&path))?;
        path.ancestors().skip(1).take(new).try_for_each(file::sync_directory)?;

        let lock = File::open(&path).map_err(at(&path))?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => io::Error::new(
                io::ErrorKind::ResourceBusy,
                format!("data directory {} is in use by another process", path.display()),
            ),
            TryLockError::Error(error) => at(&path)(error),
        })?;

        let spare = Arc::new(Spare::new(path.join("spare"), spare_bytes));
        let identity = path.join(IDENTITY);
        let files = file::list(&path)?;
        if files.contains(&identity) {
            let (id, Identity) = Identity::load_any(&identity)?;
            // A process that was killed may have left a rename that a power loss would still undo.
            file::sync_directory(&path)?;
            return Ok(Self { path, id, spare, _lock: lock });
        }
        // The root of a file system is empty in all but this name.
        let is_empty = files.iter().all(|file| file.ends_with("lost+found"));
        if !is_empty && !files.contains(&file::staged(&identity)) {
            return Err(io::Error::new(
                io::ErrorKind::DirectoryNotEmpty,
                format!(
                    "{} is not empty, and is not a Crescando data directory: {} is missing",
                    path.display(),
                    identity.display()
                ),
            ));
        }
        let directory = Self { path, id: DirectoryId(rand::random()), spare, _lock: lock };
        directory.create(&identity)?;
        Ok(directory)
    }

    fn create(&self, identity: &Path) -> io::Result<()> {
        file::stage(identity, &Identity.frame(self.id), 0)?;
        file::sync_directory(&self.path)?;
        for path in [self.log_dir(), self.chunk_dir()] {
            fs::create_dir_all(&path).map_err(at(&path))?;
        }
        log::create(&self.log_dir(), self.id)?;
        Checkpoint::default().store(&self.checkpoint_file(), self.id)?;
        file::install(identity)
    }

    pub fn log_dir(&self) -> PathBuf {
        self.path.join("log")
    }

    pub fn chunk_dir(&self) -> PathBuf {
        self.path.join("chunks")
    }

    pub fn checkpoint_file(&self) -> PathBuf {
        self.path.join("checkpoint")
    }

    pub fn load_checkpoint(&self) -> io::Result<Checkpoint> {
        Checkpoint::load(&self.checkpoint_file(), self.id)
    }

    /// Writes a checkpoint file that is not yet in place.
    pub fn stage_checkpoint(&self, checkpoint: &Checkpoint) -> io::Result<()> {
        file::stage(&self.checkpoint_file(), &checkpoint.frame(self.id), 0).map(drop)
    }

    pub fn install_checkpoint(&self) -> io::Result<()> {
        file::install(&self.checkpoint_file())
    }
}
