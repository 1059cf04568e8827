//! The log's state file, and the one way in which the log changes other than by an append.
//!
//! The state file is the truth about which segments exist and where each closed one ends, so a
//! segment that is missing, shortened or swapped is noticed, the last one too. A change has two
//! steps. *Staging* writes the new state file, and a new segment if one is needed, under temporary
//! names. That is all that needs space, and if it fails the log is as it was. *Installing* renames
//! them. A crash leaves the old log or the new one, and at worst a file that is not listed.

use std::io;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::segment::{Active, Header, MAX_HEADER_BYTES};
use crate::consensus::types::{LogId, Vote};
use crate::file::{self, DirectoryId, Framed};
use crate::space;

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct State {
    pub vote: Option<Vote>,
    pub purged: Option<LogId>,
    /// Oldest first, each but the last with the offset at which it was closed.
    pub segments: Vec<(Header, Option<u64>)>,
}

impl Framed for State {
    const KIND: &'static [u8; 8] = b"CRESCSTA";
}

pub(super) fn path(log_dir: &Path) -> PathBuf {
    log_dir.join("state")
}

/// Writes an empty log into an existing directory.
pub(crate) fn create(log_dir: &Path, directory: DirectoryId) -> io::Result<()> {
    State::default().store(&path(log_dir), directory)
}

/// A segment to begin. If the disk lacks `wanted_bytes`, less will do, down to `needed_bytes`.
#[derive(Clone, Copy)]
pub(super) struct NextSegment {
    pub number: u64,
    pub needed_bytes: u64,
    pub wanted_bytes: u64,
}

pub(super) struct Staged {
    pub state: State,
    pub segment: Option<Active>,
}

impl State {
    /// With `next`, all of this state's segments must be closed.
    pub fn stage(
        &self,
        log_dir: &Path,
        directory: DirectoryId,
        next: Option<NextSegment>,
    ) -> io::Result<Staged> {
        let stage = |state: State, segment| {
            file::stage(&path(log_dir), &state.frame(directory), 0)?;
            Ok(Staged { state, segment })
        };
        let Some(NextSegment { number, needed_bytes, wanted_bytes }) = next else {
            return stage(self.clone(), None);
        };
        let least = needed_bytes + MAX_HEADER_BYTES;
        let mut capacity = wanted_bytes.max(least);
        loop {
            let (header, mut state) =
                (Header { number, salt: rand::random(), capacity }, self.clone());
            state.segments.push((header, None));
            let staged = Active::stage(log_dir, directory, header).and_then(|segment| {
                stage(state, Some(segment)).inspect_err(|_| file::unstage(&header.path(log_dir)))
            });
            match staged {
                Err(error) if space::is_lacking(&error) && capacity > least => {
                    capacity = least.max(capacity / 2)
                }
                staged => return staged,
            }
        }
    }
}

impl Staged {
    /// After an error it is unknown which log the disk holds.
    pub fn install(&self, log_dir: &Path) -> io::Result<()> {
        if let Some(segment) = &self.segment {
            file::install(&segment.header.path(log_dir))?;
        }
        file::install(&path(log_dir))
    }
}
