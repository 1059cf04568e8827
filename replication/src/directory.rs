//! The data directory: its lock, its creation, and the files that are replaced whole.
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
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::consensus::types::{LogId, Snapshot};
use crate::file::{self, DirectoryId, Framed, IDENTITY, at, damaged};
use crate::log::{self, Checked};
use crate::space::{Borrower, Spare};
use crate::store::Checkpoint;
use crate::{Cut, Position};

/// The directory's id is in the frame.
#[derive(Serialize, Deserialize)]
struct Identity;

impl Framed for Identity {
    const KIND: &'static [u8; 8] = b"CRESCDIR";
}

// Each of these files is there from the first start, and holds `None` until it is first saved.
impl Framed for Option<Checkpoint> {
    const KIND: &'static [u8; 8] = b"CRESCCKP";
}

impl Framed for Option<Snapshot> {
    const KIND: &'static [u8; 8] = b"CRESCRTG";
}

#[derive(Serialize, Deserialize)]
struct Roster(Option<Bytes>);

impl Framed for Roster {
    const KIND: &'static [u8; 8] = b"CRESCRST";
}

/// All that a node saves beside its log.
#[derive(Clone, Default)]
pub(crate) struct Contents {
    pub checkpoint: Option<Checkpoint>,
    pub roster: Option<Bytes>,
    pub snapshot: Option<Snapshot>,
}

pub(crate) struct Directory {
    path: PathBuf,
    pub id: DirectoryId,
    pub spare: Arc<Spare>,
    /// The position of the checkpoint that is being saved or has last failed.
    last_tried: Mutex<Option<Position>>,
    /// The last entry that the saved snapshot covers. It is locked during a save.
    covered: Mutex<Option<LogId>>,
    saving_roster: Mutex<()>,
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
                format!("data directory {} is in use by another process: stop that, or choose another directory", path.display()),
            ),
            TryLockError::Error(error) => at(&path)(error),
        })?;

        let spare = Arc::new(Spare::new(path.join("spare"), spare_bytes));
        let identity = path.join(IDENTITY);
        let files = file::list(&path)?;
        let directory = |id| Self {
            path: path.clone(),
            id,
            spare,
            last_tried: Mutex::default(),
            covered: Mutex::default(),
            saving_roster: Mutex::default(),
            _lock: lock,
        };
        if files.contains(&identity) {
            let (id, Identity) = Identity::load_any(&identity)?;
            // A process that was killed may have left a rename that a power loss would still undo.
            file::sync_directory(&path)?;
            return Ok(directory(id));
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
        let directory = directory(DirectoryId(rand::random()));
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
        None::<Checkpoint>.store(&self.checkpoint_file(), self.id)?;
        None::<Snapshot>.store(&self.snapshot_file(), self.id)?;
        Roster(None).store(&self.roster_file(), self.id)?;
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

    fn snapshot_file(&self) -> PathBuf {
        self.path.join("routing")
    }

    fn roster_file(&self) -> PathBuf {
        self.path.join("roster")
    }

    /// Reads and checks every file but the chunks.
    pub fn load(&self) -> io::Result<(Contents, Checked)> {
        let checkpoint = Framed::load(&self.checkpoint_file(), self.id)?;
        let Roster(roster) = Roster::load(&self.roster_file(), self.id)?;
        let snapshot: Option<Snapshot> = Framed::load(&self.snapshot_file(), self.id)?;
        let log = Checked::read(&self.log_dir(), self.id)?;
        let covered = snapshot.as_ref().and_then(|snapshot| snapshot.progress.last());
        if covered < log.purged {
            return Err(damaged(&self.snapshot_file(), "it is older than the start of the log"));
        }
        // A node stands for election only once it has logged that it is a router.
        let has_stood = log.vote.is_some_and(|vote| vote.leader_id.voted_for == self.id.0);
        if has_stood && log.last.max(covered).is_none() {
            return Err(damaged(&log.last_file(), "the log has lost its first entry"));
        }
        self.chunk_dir().read_dir().map_err(at(&self.chunk_dir()))?;
        *self.covered.lock() = covered;
        Ok((Contents { checkpoint, roster, snapshot }, log))
    }

    /// Goes in an order that is safe to interrupt anywhere: new chunks, then the checkpoint file, and
    /// only then the removal of old chunks.
    pub fn save_checkpoint(
        &self,
        cut: impl Cut,
        position: Position,
        replica: Bytes,
    ) -> io::Result<()> {
        let (chunk_dir, path) = (self.chunk_dir(), self.checkpoint_file());
        let stage = |manifest: Vec<u8>| {
            let (replica, manifest) = (replica.clone(), manifest.into());
            let checkpoint = Some(Checkpoint { position, replica, manifest });
            file::stage(&path, &checkpoint.frame(self.id), 0).map(drop)
        };
        // Space that is lent may be lost to another process, so not again for what has just failed.
        let mut last_tried = self.last_tried.lock();
        let staged = match last_tried.replace(position) == Some(position) {
            false => self.spare.lend(Borrower::Checkpoint, |_| cut.write(&chunk_dir, stage)),
            true => cut.write(&chunk_dir, stage),
        };
        let saved = staged.and_then(|()| file::install(&path));
        if saved.is_ok() {
            *last_tried = None;
            if let Err(error) = cut.remove_unused(&chunk_dir) {
                // The checkpoint stands, and the next one tries again.
                tracing::warn!("could not remove unused chunks: {error}");
            }
        }
        let _ = self.spare.fill();
        saved
    }

    pub fn save_roster(&self, roster: Bytes) -> io::Result<()> {
        let _one_at_a_time = self.saving_roster.lock();
        self.replace(&self.roster_file(), &Roster(Some(roster)))
    }

    /// A router's own snapshot and its leader's may race, and the newer one must stay.
    pub fn save_snapshot(&self, snapshot: Snapshot) -> io::Result<()> {
        let (mut covered, last) = (self.covered.lock(), snapshot.progress.last());
        if last > *covered {
            self.replace(&self.snapshot_file(), &Some(snapshot))?;
            *covered = last;
        }
        Ok(())
    }

    /// Replaces a small file, on a full disk too.
    fn replace(&self, path: &Path, body: &impl Framed) -> io::Result<()> {
        let frame = body.frame(self.id);
        let staged = self.spare.lend(Borrower::Log, |_| file::stage(path, &frame, 0));
        let replaced = staged.and_then(|_| file::install(path));
        let _ = self.spare.fill();
        replaced
    }
}
