//! The log's files as they are written: appends, and the beginning and removal of segments.
//!
//! A segment is never reopened for writing. Recovery closes it after its last whole record, which
//! is how a torn tail is dropped.

use std::fs::{self, File};
use std::io;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::Mutex;

use super::checked::Checked;
use super::segment::{self, Active, Header, Index, SEAL_BYTES};
use super::state::{NextSegment, Staged, State};
use crate::consensus::types::{LogEntry, LogId, Vote};
use crate::file::{DirectoryId, at};
use crate::space::{self, Borrower, Spare};

/// The least room with which a node starts: enough for an election and a few small messages.
const MIN_START_BYTES: u64 = 4000;
/// The room that a start on a full disk takes from the spare file: enough to drop tables.
const BORROWED_START_BYTES: u64 = 128 << 10;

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
    pub fn read(&self, positions: Range<u64>, max_bytes: u64) -> io::Result<Vec<LogEntry>> {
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

    /// The segments for which `end` gives an offset, as closed there.
    fn listing(&self, end: impl Fn(&Index) -> Option<u64>) -> Vec<(Header, Option<u64>)> {
        self.indexes
            .lock()
            .iter()
            .filter_map(|index| Some((index.header, Some(end(index)?))))
            .collect()
    }

    /// Brings the indexes and the files into line with a state that has been installed.
    fn follow(&self, Staged { state, segment }: &Staged) -> io::Result<()> {
        let listed = |index: &Index| state.segments.iter().find(|(own, _)| *own == index.header);
        let mut indexes = self.indexes.lock();
        let unlisted: Vec<_> = indexes.extract_if(.., |index| listed(index).is_none()).collect();
        let mut closed = None;
        if let Some(Active { header, end, .. }) = *segment {
            if let Some(last) = indexes.last_mut() {
                last.end = listed(last).and_then(|(_, end)| *end).expect("it has been closed");
                last.offsets.retain(|offset| *offset < last.end);
                closed = Some((last.header.path(&self.log_dir), last.end));
            }
            indexes.push(Index { header, first: 0, offsets: Vec::new(), end });
        }
        drop(indexes);
        if let Some((path, end)) = closed {
            let file = File::options().write(true).open(&path);
            file.and_then(|file| file.set_len(end)).map_err(at(&path))?;
        }
        unlisted.iter().try_for_each(|index| {
            let path = index.header.path(&self.log_dir);
            fs::remove_file(&path).map_err(at(&path))
        })
    }
}

/// What became of an attempt to give the log more room.
pub(crate) enum Growth {
    Grown,
    /// It has grown, but the disk has less left than the log takes, which a checkpoint may need.
    Tight,
    /// The log is as it was, and may be used.
    Refused(io::Error),
}

/// The one writer of the log's files. After an error it must not be used again.
pub(super) struct Files {
    pub segments: Arc<Segments>,
    directory: DirectoryId,
    segment_bytes: u64,
    spare: Arc<Spare>,
    vote: Option<Vote>,
    /// It may be ahead of the state file. Every change drops the segments that it covers.
    purged: Option<LogId>,
    active: Active,
    /// The buffer in which a group is encoded.
    group: Vec<u8>,
}

impl Files {
    /// Clears up after a crash, and begins a new segment.
    pub fn open(checked: Checked, segment_bytes: u64, spare: Arc<Spare>) -> io::Result<Self> {
        checked.clear_up()?;
        let Checked { log_dir, directory, vote, purged, indexes, .. } = checked;
        let number = indexes.last().map_or(1, |index| index.header.number + 1);
        let segments = Arc::new(Segments { log_dir, indexes: Mutex::new(indexes) });
        let state = State { vote, purged, segments: segments.listing(|index| Some(index.end)) };
        let stage = |is_lent| {
            let (needed_bytes, wanted_bytes) = match is_lent {
                false => (BORROWED_START_BYTES.min(segment_bytes / 2), segment_bytes),
                true => (MIN_START_BYTES, BORROWED_START_BYTES),
            };
            let next = NextSegment { number, needed_bytes, wanted_bytes };
            state.stage(&segments.log_dir, directory, Some(next))
        };
        // If it stays short, the log does not grow, and says why.
        let _ = spare.fill();
        let staged = spare.lend(Borrower::Log, stage)?;
        staged.install(&segments.log_dir)?;
        segments.follow(&staged)?;
        let (active, group) = (staged.segment.expect("one was asked for"), Vec::new());
        Ok(Self { segments, directory, segment_bytes, spare, vote, purged, active, group })
    }

    /// What can be appended with no need for more space.
    pub fn free_bytes(&self) -> u64 {
        self.active.free_bytes()
    }

    /// Makes the entries durable with one sync. If room was not made for them, a lack of it is an
    /// error like any other.
    pub fn append(&mut self, entries: &[LogEntry]) -> io::Result<()> {
        let mut starts = Vec::with_capacity(entries.len());
        for entry in entries {
            starts.push(self.group.len() as u64);
            segment::encode(entry, &mut self.group);
        }
        let bytes = (self.group.len() + SEAL_BYTES) as u64;
        // A snapshot has taken the log past its end, and the purge could not remove the segments.
        let follows_gap = (self.segments.last().zip(entries.first()))
            .is_some_and(|(last, first)| last + 1 != first.log_id.index);
        if bytes > self.free_bytes() || follows_gap {
            self.install(self.stage(Some(self.next(bytes)))?)?;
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

    /// Begins a segment with room for `bytes` beside what is promised, unless that would take the
    /// spare file's space.
    pub fn grow(&mut self, bytes: u64, promised_bytes: u64) -> io::Result<Growth> {
        let mut next = self.next(bytes + promised_bytes);
        // A burst that is larger than a segment would otherwise begin one for each further message.
        next.wanted_bytes = next.wanted_bytes.max(next.needed_bytes + promised_bytes);
        match self.spare.fill().and_then(|()| self.stage(Some(next))) {
            Ok(staged) => self.install(staged)?,
            Err(error) => return Ok(Growth::Refused(error)),
        }
        let log_bytes = self.segments.indexes.lock().iter().map(|index| index.end).sum();
        let is_tight = space::available(&self.segments.log_dir).is_ok_and(|left| left < log_bytes);
        Ok(if is_tight { Growth::Tight } else { Growth::Grown })
    }

    pub fn save_vote(&mut self, vote: Vote) -> io::Result<()> {
        self.vote = Some(vote);
        self.install(self.spare.lend(Borrower::Log, |_| self.stage(None))?)?;
        let _ = self.spare.fill();
        Ok(())
    }

    /// Removes the entries at `position` and after.
    pub fn truncate(&mut self, position: u64) -> io::Result<()> {
        let end = |index: &Index| {
            (index.first < position && self.is_needed(index)).then(|| index.offset(position))
        };
        let state = self.state(self.segments.listing(end));
        // Only a follower truncates, and it has promised nothing.
        let stage = |_| state.stage(&self.segments.log_dir, self.directory, Some(self.next(0)));
        self.install(self.spare.lend(Borrower::Log, stage)?)?;
        let _ = self.spare.fill();
        Ok(())
    }

    /// Removes the segments that hold nothing after `last`. If even the spare file's space is too
    /// little for that, they go with the next change.
    pub fn purge(&mut self, last: LogId) -> io::Result<()> {
        self.purged = Some(last);
        let is_all = !self.segments.indexes.lock().iter().any(|index| self.is_needed(index));
        // The room that the active segment has left may have been promised.
        let next = is_all.then(|| self.next(self.free_bytes()));
        match self.spare.lend(Borrower::Log, |_| self.stage(next).or_else(|_| self.stage(None))) {
            Ok(staged) => self.install(staged)?,
            Err(error) => tracing::warn!("could not shorten the log: {error}"),
        }
        let _ = self.spare.fill();
        Ok(())
    }

    fn is_needed(&self, index: &Index) -> bool {
        let is_purged = |last: u64| self.purged.is_some_and(|purged| last <= purged.index);
        index.positions().next_back().is_some_and(|last| !is_purged(last))
    }

    fn next(&self, needed_bytes: u64) -> NextSegment {
        let number = self.active.header.number + 1;
        NextSegment { number, needed_bytes, wanted_bytes: self.segment_bytes }
    }

    fn state(&self, segments: Vec<(Header, Option<u64>)>) -> State {
        State { vote: self.vote, purged: self.purged, segments }
    }

    /// Stages the log as it is but for the segments that are not needed, with `next` as the active one.
    fn stage(&self, next: Option<NextSegment>) -> io::Result<Staged> {
        let stays_active = |index: &Index| next.is_none() && index.header == self.active.header;
        let end =
            |index: &Index| (self.is_needed(index) && !stays_active(index)).then_some(index.end);
        let mut state = self.state(self.segments.listing(end));
        state.segments.extend(next.is_none().then_some((self.active.header, None)));
        state.stage(&self.segments.log_dir, self.directory, next)
    }

    fn install(&mut self, staged: Staged) -> io::Result<()> {
        if staged.segment.is_some() {
            self.active.sync()?;
        }
        staged.install(&self.segments.log_dir)?;
        self.segments.follow(&staged)?;
        if let Some(segment) = staged.segment {
            self.active = segment;
        }
        Ok(())
    }
}
