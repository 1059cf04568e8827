//! Where a node keeps what outlives it: in a data directory, nowhere, or on a simulated disk.
//!
//! There are four things, each replaced atomically or appended to on its own: the engine's
//! checkpoint, the roster by which the node finds its cluster again, and on a router the log and the
//! snapshot that stands for the log's start. What they must say of each other is for the node to
//! keep, by the order in which it saves them.

mod simulated;

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use openraft::LogIdOptionExt;
use serde::{Deserialize, Serialize};

pub(crate) use self::simulated::Mount;
pub use self::simulated::SimulatedDisk;
use crate::admission::RESERVE_BYTES;
use crate::consensus::types::Snapshot;
use crate::directory::{Contents, Directory};
use crate::file::damaged;
use crate::log::{Checked, Log};
use crate::stop::Stop;
use crate::{Cut, NodeId, Position};

const MIN_SEGMENT_BYTES: u64 = 16 << 10;
const MAX_SEGMENT_BYTES: u64 = 16 << 20;
const MIN_SPARE_BYTES: u64 = 1 << 20;

/// A data directory stays locked until the last clone is dropped.
#[derive(Clone)]
pub(crate) struct Store(Medium);

#[derive(Clone)]
enum Medium {
    Directory(Arc<Directory>),
    Nowhere,
    Simulated(Mount),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Checkpoint {
    pub position: Position,
    /// The node's own state at that position.
    pub replica: Bytes,
    /// The engine's.
    pub manifest: Bytes,
}

/// What a store held at the start.
pub(crate) struct Restored {
    pub id: NodeId,
    pub checkpoint: Option<Checkpoint>,
    pub roster: Option<Bytes>,
    pub log: UnopenedLog,
}

/// A log and its snapshot, checked whole and not yet touched.
pub(crate) struct UnopenedLog {
    snapshot: Option<Snapshot>,
    source: Source,
}

enum Source {
    Directory { directory: Arc<Directory>, log: Box<Checked>, segment_bytes: u64 },
    Nowhere,
    Simulated(Mount),
}

impl UnopenedLog {
    /// Whether the node has never had an entry.
    pub fn is_empty(&self) -> bool {
        self.snapshot.is_none()
            && match &self.source {
                Source::Directory { log, .. } => log.last.is_none(),
                Source::Nowhere => true,
                Source::Simulated(mount) => mount.log().last().is_none(),
            }
    }

    /// Checks that an engine can go on from its checkpoint, which is 0 if there is none, by this log
    /// alone. Only files can be mixed up.
    pub fn check_reaches(&self, checkpoint: Position) -> io::Result<()> {
        let Source::Directory { directory, log, .. } = &self.source else { return Ok(()) };
        if checkpoint < self.snapshot.as_ref().map_or(0, |snapshot| snapshot.progress.position()) {
            let file = directory.checkpoint_file();
            return Err(damaged(&file, "it is older than the start of the log"));
        }
        if checkpoint > log.last.index().unwrap_or(0) {
            return Err(damaged(&log.last_file(), "the log ends before the checkpoint"));
        }
        Ok(())
    }

    /// `failure` is signalled if the log can no longer be written.
    pub fn open(self, failure: &Stop) -> io::Result<(Log, Option<Snapshot>)> {
        let log = match self.source {
            Source::Directory { directory, log, segment_bytes } => {
                Log::open(*log, segment_bytes + RESERVE_BYTES, directory.spare.clone(), failure)?
            }
            Source::Nowhere => Log::default(),
            Source::Simulated(mount) => Log::simulated(mount),
        };
        Ok((log, self.snapshot))
    }
}

impl Store {
    /// Makes the directory if there is none. Otherwise it checks every file but the engine's own, and
    /// modifies nothing.
    pub fn open(
        data_dir: Option<&Path>,
        checkpoint_log_bytes: u64,
    ) -> io::Result<(Self, Restored)> {
        let Some(path) = data_dir else {
            let restored = restored(NodeId(rand::random()), Contents::default(), Source::Nowhere);
            return Ok((Self(Medium::Nowhere), restored));
        };
        let segment_bytes = (checkpoint_log_bytes / 2).clamp(MIN_SEGMENT_BYTES, MAX_SEGMENT_BYTES);
        let directory = Arc::new(Directory::open(path, (segment_bytes / 2).max(MIN_SPARE_BYTES))?);
        let (contents, log) = directory.load()?;
        let source =
            Source::Directory { directory: directory.clone(), log: Box::new(log), segment_bytes };
        let restored = restored(NodeId(directory.id.0), contents, source);
        Ok((Self(Medium::Directory(directory)), restored))
    }

    /// Crashes the disk's last run, if that has not been done.
    pub fn simulated(disk: &SimulatedDisk) -> (Self, Restored) {
        let (id, contents, mount) = disk.mount();
        let restored = restored(id, contents, Source::Simulated(mount.clone()));
        (Self(Medium::Simulated(mount)), restored)
    }

    /// Empty if there is no directory.
    pub fn chunk_dir(&self) -> PathBuf {
        self.path(Directory::chunk_dir)
    }

    /// Empty if there is no directory.
    pub fn checkpoint_file(&self) -> PathBuf {
        self.path(Directory::checkpoint_file)
    }

    fn path(&self, path: impl FnOnce(&Directory) -> PathBuf) -> PathBuf {
        match &self.0 {
            Medium::Directory(directory) => path(directory),
            Medium::Nowhere | Medium::Simulated(_) => PathBuf::new(),
        }
    }

    /// Durably replaces the checkpoint. After an error or a crash there is the old one or the new.
    /// There must be one call at a time.
    pub async fn save_checkpoint(
        &self,
        cut: impl Cut,
        position: Position,
        replica: Bytes,
    ) -> io::Result<()> {
        match self.0.clone() {
            Medium::Directory(directory) => {
                self.blocking(move || directory.save_checkpoint(cut, position, replica)).await?
            }
            // A cut may hold the last reference to much memory.
            Medium::Nowhere => self.blocking(move || drop(cut)).await,
            Medium::Simulated(mount) => {
                let mut checkpoint = None;
                cut.write(Path::new(""), |manifest| {
                    checkpoint = Some(Checkpoint { position, replica, manifest: manifest.into() });
                    Ok(())
                })?;
                mount.replace(|contents| contents.checkpoint = checkpoint).await
            }
        }
    }

    /// Durably replaces the roster.
    pub async fn save_roster(&self, roster: Bytes) -> io::Result<()> {
        match self.0.clone() {
            Medium::Directory(directory) => {
                self.blocking(move || directory.save_roster(roster)).await?
            }
            Medium::Nowhere => Ok(()),
            Medium::Simulated(mount) => mount.replace(|all| all.roster = Some(roster)).await,
        }
    }

    /// Durably replaces an older snapshot.
    pub async fn save_snapshot(&self, snapshot: Snapshot) -> io::Result<()> {
        match self.0.clone() {
            Medium::Directory(directory) => {
                self.blocking(move || directory.save_snapshot(snapshot)).await?
            }
            Medium::Nowhere => Ok(()),
            Medium::Simulated(mount) => {
                mount.replace(|contents| snapshot.supersede(&mut contents.snapshot)).await
            }
        }
    }

    /// Does work that may block on another thread, or in a simulation here, after a delay.
    pub async fn blocking<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> io::Result<T> {
        let Medium::Simulated(mount) = &self.0 else {
            return Ok(tokio::task::spawn_blocking(work).await?);
        };
        mount.sync().await;
        Ok(work())
    }

    /// In a simulation, now and then takes as long as a busy thread might.
    pub async fn pause(&self) {
        if let Medium::Simulated(mount) = &self.0 {
            mount.pause().await;
        }
    }
}

fn restored(id: NodeId, contents: Contents, source: Source) -> Restored {
    let Contents { checkpoint, roster, snapshot } = contents;
    Restored { id, checkpoint, roster, log: UnopenedLog { snapshot, source } }
}
