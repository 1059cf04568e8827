//! The log's files: its segments, and the state file that lists them.
//!
//! The state file is the truth about which segments exist and where each closed one ends, so a
//! segment that is missing, shortened or swapped is noticed, the last one too. Every change other
//! than an append is made the same way: create the new segment if one is needed, replace the state
//! file, then remove what it no longer lists. A crash leaves the old log or the new one, and at
//! worst a file that is not listed.
//!
//! A segment is never reopened for writing. Recovery closes it after its last whole record, which
//! is how a torn tail is dropped.

use std::fs::{self, File};
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::segment::{self, Active, Header, Index};
use crate::file::{self, DirectoryId, Framed, at, damaged};
use crate::raft::{Entry, LogId, Vote};

const STATE: &str = "state";

#[derive(Default, Serialize, Deserialize)]
struct State {
    vote: Option<Vote>,
    purged: Option<LogId>,
    /// Oldest first, each but the last with the offset at which it was closed.
    segments: Vec<(Header, Option<u64>)>,
}

impl Framed for State {
    const KIND: &'static [u8; 8] = b"CRESCSTA";
}

/// Writes an empty log into an existing directory.
pub(crate) fn create(log_dir: &Path, directory: DirectoryId) -> io::Result<()> {
    State::default().store(&log_dir.join(STATE), directory)
}

/// A log that has been checked whole, and not yet touched.
pub(crate) struct Checked {
    log_dir: PathBuf,
    directory: DirectoryId,
    pub vote: Option<Vote>,
    pub purged: Option<LogId>,
    pub last: Option<LogId>,
    indexes: Vec<Index>,
    /// Where the last segment's last seal ends.
    sealed: u64,
    is_torn: bool,
    leftovers: Vec<PathBuf>,
}

impl Checked {
    pub fn read(log_dir: &Path, directory: DirectoryId) -> io::Result<Self> {
        let state_file = log_dir.join(STATE);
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
        segment.unwrap_or_else(|| self.log_dir.join(STATE))
    }

    /// Clears up after a crash, and starts a new segment.
    pub(super) fn open(self, segment_bytes: u64) -> io::Result<Files> {
        // The state file that no longer lists these may not yet be durably in place.
        file::sync_directory(&self.log_dir)?;
        for path in &self.leftovers {
            fs::remove_file(path).map_err(at(path))?;
        }
        let mut number = 1;
        if let Some(Index { header, end, .. }) = self.indexes.last() {
            let path = header.path(&self.log_dir);
            if self.is_torn {
                tracing::warn!("dropping an unfinished write at byte {end} of {}", path.display());
            }
            segment::rewrite(&path, self.sealed..*end)?;
            number += header.number;
        }
        let Self { log_dir, directory, vote, purged, indexes, .. } = self;
        let active = Active::create(&log_dir, directory, number, segment_bytes, 0)?;
        let segments = Arc::new(Segments { log_dir, indexes: Mutex::new(indexes) });
        let group = Vec::new();
        let files = Files { segments, directory, segment_bytes, vote, purged, active, group };
        files.list_active()?;
        Ok(files)
    }
}

/// The durable entries, as any thread may read them.
pub(super) struct Segments {
    log_dir: PathBuf,
    indexes: Mutex<Vec<Index>>,
}

impl Segments {
    pub fn first(&self) -> Option<u64> {
        self.indexes.lock().iter().find_map(|index| index.positions().next())
    }

    pub fn last(&self) -> Option<u64> {
        self.indexes.lock().iter().rev().find_map(|index| index.positions().next_back())
    }

    /// Reads entries from the start of `positions`: at least one, and about `max_bytes` at most.
    /// Returns none if the first has been removed.
    pub fn read(&self, positions: Range<u64>, max_bytes: u64) -> io::Result<Vec<Entry>> {
        let indexes = self.indexes.lock();
        let holds_start = |index: &&Index| index.positions().contains(&positions.start);
        let Some(index) = indexes.iter().find(holds_start) else { return Ok(Vec::new()) };
        let limit = index.offset(positions.start) + max_bytes;
        let offsets: Vec<u64> = (positions.start..positions.end.min(index.positions().end))
            .map(|position| index.offset(position))
            .take_while(|&offset| offset <= limit)
            .collect();
        let end = index.offset(positions.start + offsets.len() as u64);
        // Opened under the lock, the file stays readable even if it is removed next.
        let path = index.header.path(&self.log_dir);
        let file = File::open(&path).map_err(at(&path))?;
        drop(indexes);
        segment::read(&path, &file, &offsets, end)
    }
}

/// The one writer of the log's files. After an error it must not be used again.
pub(super) struct Files {
    pub segments: Arc<Segments>,
    directory: DirectoryId,
    segment_bytes: u64,
    vote: Option<Vote>,
    purged: Option<LogId>,
    active: Active,
    /// The buffer in which a group is encoded.
    group: Vec<u8>,
}

impl Files {
    /// Makes the entries durable with one sync.
    pub fn append(&mut self, entries: &[Entry]) -> io::Result<()> {
        let mut starts = Vec::with_capacity(entries.len());
        for entry in entries {
            starts.push(self.group.len() as u64);
            segment::encode(entry, &mut self.group);
        }
        if !self.active.has_room(self.group.len()) {
            self.start_segment()?;
            self.list_active()?;
        }
        let base = self.active.end;
        self.active.append(&self.group)?;
        self.group.clear();
        self.group.shrink_to(self.segment_bytes as usize);

        let mut indexes = self.segments.indexes.lock();
        let index = indexes.last_mut().expect("the active segment is listed");
        for (entry, start) in entries.iter().zip(starts) {
            index.push(entry.log_id.index, base + start);
        }
        index.end = self.active.end;
        Ok(())
    }

    pub fn save_vote(&mut self, vote: Vote) -> io::Result<()> {
        self.vote = Some(vote);
        self.store_state()
    }

    /// Removes the entries at `position` and after.
    pub fn truncate(&mut self, position: u64) -> io::Result<()> {
        self.start_segment()?;
        let removed = self.unlist(|index| index.first >= position);
        if let Some(index) = self.segments.indexes.lock().last_mut() {
            index.end = index.offset(position);
            index.offsets.truncate((position - index.first) as usize);
        }
        self.list_active()?;
        self.remove(removed)
    }

    /// Removes the segments that hold nothing after `last`.
    pub fn purge(&mut self, last: LogId) -> io::Result<()> {
        self.purged = Some(last);
        let is_covered = |index: &Index| index.positions().end <= last.index + 1;
        let is_all = self.segments.indexes.lock().iter().all(is_covered);
        let active = self.active.header;
        let removed = self.unlist(|index| is_all || index.header != active && is_covered(index));
        if is_all {
            self.start_segment()?;
            self.list_active()?;
        } else {
            self.store_state()?;
        }
        self.remove(removed)
    }

    /// Creates the next segment, with room for the group in the buffer.
    fn start_segment(&mut self) -> io::Result<()> {
        self.active.sync()?;
        let (log_dir, number) = (&self.segments.log_dir, self.active.header.number + 1);
        self.active =
            Active::create(log_dir, self.directory, number, self.segment_bytes, self.group.len())?;
        Ok(())
    }

    /// Lists a new active segment, which closes the one before it.
    fn list_active(&self) -> io::Result<()> {
        let Active { header, end, .. } = self.active;
        let mut indexes = self.segments.indexes.lock();
        let closed = indexes.last().map(|index| (index.header, index.end));
        indexes.push(Index { header, first: 0, offsets: Vec::new(), end });
        drop(indexes);
        self.store_state()?;
        let Some((header, end)) = closed else { return Ok(()) };
        let path = header.path(&self.segments.log_dir);
        File::options()
            .write(true)
            .open(&path)
            .and_then(|file| file.set_len(end))
            .map_err(at(&path))
    }

    /// Takes segments out of the list: those that match, and closed ones with no entries.
    fn unlist(&self, matches: impl Fn(&Index) -> bool) -> Vec<Index> {
        let is_idle =
            |index: &Index| index.offsets.is_empty() && index.header != self.active.header;
        let mut indexes = self.segments.indexes.lock();
        indexes.extract_if(.., |index| matches(index) || is_idle(index)).collect()
    }

    fn remove(&self, unlisted: Vec<Index>) -> io::Result<()> {
        unlisted.iter().try_for_each(|index| {
            let path = index.header.path(&self.segments.log_dir);
            fs::remove_file(&path).map_err(at(&path))
        })
    }

    fn store_state(&self) -> io::Result<()> {
        let listing = |index: &Index| {
            (index.header, (index.header != self.active.header).then_some(index.end))
        };
        let segments = self.segments.indexes.lock().iter().map(listing).collect();
        let state = State { vote: self.vote, purged: self.purged, segments };
        state.store(&self.segments.log_dir.join(STATE), self.directory)
    }
}
