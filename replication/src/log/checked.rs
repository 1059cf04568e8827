//! Checking a log at a start, and clearing up after a crash.

use std::path::{Path, PathBuf};
use std::{fs, io};

use super::segment::{self, Index};
use super::state::{self, State};
use crate::consensus::types::{LogId, Vote};
use crate::file::{self, DirectoryId, Framed, at, damaged};

/// A log that has been checked whole, and not yet touched.
pub(crate) struct Checked {
    pub(super) log_dir: PathBuf,
    pub(super) directory: DirectoryId,
    pub vote: Option<Vote>,
    pub purged: Option<LogId>,
    pub last: Option<LogId>,
    pub(super) indexes: Vec<Index>,
    /// Where the last segment's last seal ends.
    sealed: u64,
    is_torn: bool,
    leftovers: Vec<PathBuf>,
}

impl Checked {
    pub fn read(log_dir: &Path, directory: DirectoryId) -> io::Result<Self> {
        let state_file = state::path(log_dir);
        let State { vote, purged, segments } = State::load(&state_file, directory)?;
        let (mut last, mut sealed, mut is_torn) = (None::<LogId>, 0, false);
        let mut indexes = Vec::new();
        for &(header, closed_at) in &segments {
            let path = header.path(log_dir);
            let scan = segment::scan(&path, directory, closed_at)?;
            if scan.index.header != header {
                return Err(damaged(
                    &path,
                    "it is not the segment that was written under this name",
                ));
            }
            if scan.last.is_some() && last.is_some_and(|last| last.index + 1 != scan.index.first) {
                return Err(damaged(&path, "it does not continue the segment before it"));
            }
            (last, sealed, is_torn) = (scan.last.or(last), scan.sealed, scan.is_torn);
            indexes.push(scan.index);
        }

        let newest = segments.last().map_or(0, |(header, _)| header.number);
        let mut leftovers = Vec::new();
        for path in file::list(log_dir)? {
            let extension = path.extension().unwrap_or_default();
            if extension == file::TEMPORARY {
                leftovers.push(path);
            } else if extension == "log" && segments.iter().all(|(h, _)| h.path(log_dir) != path) {
                let (header, has_entries) = segment::peek(&path, directory)?;
                // A segment is listed before anything is written to it.
                if header.number > newest && has_entries {
                    return Err(damaged(
                        &state_file,
                        format!("it is older than {}", path.display()),
                    ));
                }
                leftovers.push(path);
            }
        }
        let (log_dir, last) = (log_dir.to_owned(), last.max(purged));
        Ok(Self { log_dir, directory, vote, purged, last, indexes, sealed, is_torn, leftovers })
    }

    /// The file in which the log ends.
    pub fn last_file(&self) -> PathBuf {
        let segment = self.indexes.last().map(|index| index.header.path(&self.log_dir));
        segment.unwrap_or_else(|| state::path(&self.log_dir))
    }

    /// Removes the files that are not listed, and makes the last whole records durable.
    pub(super) fn clear_up(&self) -> io::Result<()> {
        // The state file that no longer lists these may not yet be durably in place.
        file::sync_directory(&self.log_dir)?;
        for path in &self.leftovers {
            fs::remove_file(path).map_err(at(path))?;
        }
        let Some(Index { header, end, .. }) = self.indexes.last() else { return Ok(()) };
        let path = header.path(&self.log_dir);
        if self.is_torn {
            tracing::warn!("dropping an unfinished write at byte {end} of {}", path.display());
        }
        segment::rewrite(&path, self.sealed..*end)
    }
}
