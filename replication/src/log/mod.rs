//! Raft's log store.
//!
//! An entry stays in memory from its append until it has been committed and handed on, and after
//! that is read from the files, if ever. So memory holds little more than what is in flight. With no
//! files, entries stay in memory until they are purged.
//!
//! All writing is done in order by one thread. It takes every append that has queued up behind the
//! last sync as one group, which is group commit. If a write or a sync fails, what the disk holds is
//! unknown and a second try could falsely succeed: the thread ends, and nothing more is ordered.
//!
//! A full disk is no such failure on the leader, since room for a message is *promised* before it is
//! ordered, out of the blocks that the active segment already has. A follower cannot refuse what is
//! ordered: it begins segments as it needs them, and fails if it cannot.

mod checked;
mod files;
mod segment;
mod simulated;
mod state;
#[cfg(test)]
mod tests;
mod writer;

use std::collections::VecDeque;
use std::fmt::Debug;
use std::io;
use std::ops::{Bound, Range, RangeBounds};
use std::sync::Arc;
use std::thread::Builder;

use futures::{Stream, TryStreamExt, stream};
use openraft::storage::{IOFlushed, RaftLogStorage};
use openraft::{EntryPayload, LogIdOptionExt, LogState, RaftLogReader};
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};

pub(crate) use self::checked::Checked;
pub(crate) use self::files::Growth;
use self::files::{Files, Segments};
pub(crate) use self::simulated::SimulatedLog;
pub(crate) use self::state::create;
use self::writer::{Request, Room};
use crate::consensus::types::{LogEntry, LogId, Types, Vote};
use crate::space::Spare;
use crate::stop::{Stop, Worker};
use crate::store::Mount;

/// How much one read takes, and so one append to a follower, unless a single entry is larger.
const READ_BYTES: u64 = 4 << 20;

/// The most that a message takes in the log.
fn cost(message: &[u8]) -> u64 {
    message.len() as u64 + segment::MAX_OVERHEAD_BYTES
}

/// About what an entry takes, in the log or in memory.
pub(crate) fn entry_bytes(entry: &LogEntry) -> u64 {
    match &entry.payload {
        EntryPayload::Normal(submission) => cost(&submission.message),
        EntryPayload::Blank | EntryPayload::Membership(_) => cost(&[]),
    }
}

#[derive(Default)]
struct Tail {
    vote: Option<Vote>,
    purged: Option<LogId>,
    last: Option<LogId>,
    /// The newest entries, up to `last`.
    entries: VecDeque<LogEntry>,
    bytes: u64,
    truncations: u64,
}

impl Tail {
    fn extend(&mut self, entries: impl IntoIterator<Item = LogEntry>) {
        for entry in entries {
            self.last = Some(entry.log_id);
            self.bytes += entry_bytes(&entry);
            self.entries.push_back(entry);
        }
    }

    fn forget_up_to(&mut self, position: u64, kept_bytes: u64) {
        while self.bytes > kept_bytes
            && let Some(entry) = self.entries.pop_front_if(|entry| entry.log_id.index <= position)
        {
            self.bytes -= entry_bytes(&entry);
        }
    }

    fn first(&self) -> Option<u64> {
        self.entries.front().map(|entry| entry.log_id.index)
    }

    /// The start of `range`, if that is in memory.
    fn read(&self, range: &Range<u64>) -> Option<Vec<LogEntry>> {
        let skip = range.start.checked_sub(self.first()?)?;
        let entries = self.entries.iter().skip(skip as usize).take(range.clone().count());
        let mut bytes = 0;
        let fits = |entry: &&LogEntry| {
            let is_first = bytes == 0;
            bytes += entry_bytes(entry);
            is_first || bytes <= READ_BYTES
        };
        Some(entries.take_while(fits).cloned().collect())
    }
}

struct Disk {
    segments: Arc<Segments>,
    room: Arc<Mutex<Room>>,
    _writer: Worker,
}

/// Dropping the last clone waits for the writes that are queued.
#[derive(Clone, Default)]
pub(crate) struct Log {
    tail: Arc<Mutex<Tail>>,
    /// Bounded by the limits on submissions in flight. It is dropped before `disk`, to end the writer.
    requests: Option<mpsc::UnboundedSender<Request>>,
    disk: Option<Arc<Disk>>,
}

impl Log {
    /// `failure` is signalled if the log can no longer be written.
    pub fn open(
        checked: Checked,
        segment_bytes: u64,
        spare: Arc<Spare>,
        failure: &Stop,
    ) -> io::Result<Self> {
        let Checked { vote, purged, last, .. } = checked;
        let files = Files::open(checked, segment_bytes, spare)?;
        let segments = files.segments.clone();
        let room = Arc::new(Mutex::new(Room { free_bytes: files.free_bytes(), promised_bytes: 0 }));
        let (requests, queue) = mpsc::unbounded_channel();
        let (thread, shared) = (Builder::new().name("log".into()), room.clone());
        let writer = failure.spawn(thread, move || writer::write(files, &shared, queue))?;
        Ok(Self {
            tail: Arc::new(Mutex::new(Tail { vote, purged, last, ..Tail::default() })),
            requests: Some(requests),
            disk: Some(Arc::new(Disk { segments, room, _writer: writer })),
        })
    }

    /// A log whose writer is a task of the current runtime.
    pub fn simulated(mount: Mount) -> Self {
        let SimulatedLog { vote, purged, entries } = mount.log();
        let mut tail = Tail { vote, purged, last: purged, ..Tail::default() };
        tail.extend(entries);
        let (requests, queue) = mpsc::unbounded_channel();
        tokio::spawn(simulated::write(mount, queue));
        Self { tail: Arc::new(Mutex::new(tail)), requests: Some(requests), disk: None }
    }

    /// Sets room aside for a message that is then sure to be appended, if `margin_bytes` are left.
    pub fn promise(&self, message: &[u8], margin_bytes: u64) -> bool {
        let Some(disk) = &self.disk else { return true };
        let mut room = disk.room.lock();
        let promised_bytes = room.promised_bytes + cost(message);
        let fits = promised_bytes + margin_bytes <= room.free_bytes;
        if fits {
            room.promised_bytes = promised_bytes;
        }
        fits
    }

    /// Takes back the room of messages that were lost with a term.
    pub fn forget_promises(&self) {
        if let Some(disk) = &self.disk {
            disk.room.lock().promised_bytes = 0;
        }
    }

    /// Tries to make the room that [`Self::promise`] lacked.
    pub async fn grow(&self, message: &[u8], margin_bytes: u64) -> io::Result<Growth> {
        let growth = self.ask(|done| Request::Grow(cost(message) + margin_bytes, done)).await?;
        Ok(growth.unwrap_or(Growth::Grown))
    }

    /// Frees the oldest entries, up to `position` and as far as the files hold them, until memory
    /// holds no more than `kept_bytes`.
    pub fn release(&self, position: u64, kept_bytes: u64) {
        if let Some(last_durable) = self.disk.as_ref().and_then(|disk| disk.segments.last()) {
            self.tail.lock().forget_up_to(position.min(last_durable), kept_bytes);
        }
    }

    /// Reads at least one entry from the start of `range`, and a few megabytes at most.
    pub async fn read(&self, range: Range<u64>) -> io::Result<Vec<LogEntry>> {
        let (in_memory, first_in_memory) = {
            let tail = self.tail.lock();
            (tail.read(&range), tail.first().unwrap_or(u64::MAX))
        };
        let entries = match (in_memory, &self.disk) {
            (Some(entries), _) => entries,
            (None, Some(disk)) => {
                let (segments, range) =
                    (disk.segments.clone(), range.start..range.end.min(first_in_memory));
                tokio::task::spawn_blocking(move || segments.read(range, READ_BYTES)).await??
            }
            (None, None) => Vec::new(),
        };
        if entries.is_empty() {
            return Err(io::Error::other(format!("log entry {} has been removed", range.start)));
        }
        Ok(entries)
    }

    /// The part of `range` that the log holds.
    fn clamp(&self, range: impl RangeBounds<u64>) -> Range<u64> {
        let start = match range.start_bound() {
            Bound::Included(&start) => start,
            Bound::Excluded(&before) => before.saturating_add(1),
            Bound::Unbounded => 0,
        };
        let end = match range.end_bound() {
            Bound::Included(&last) => last.saturating_add(1),
            Bound::Excluded(&end) => end,
            Bound::Unbounded => u64::MAX,
        };
        let tail = self.tail.lock();
        let first = self.disk.as_ref().and_then(|disk| disk.segments.first()).or(tail.first());
        start.max(tail.purged.next_index()).max(first.unwrap_or(0))..end.min(tail.last.next_index())
    }

    /// Waits for the writer's answer, if there is a writer.
    async fn ask<T>(
        &self,
        request: impl FnOnce(oneshot::Sender<T>) -> Request,
    ) -> io::Result<Option<T>> {
        let Some(requests) = &self.requests else { return Ok(None) };
        let (done, finished) = oneshot::channel();
        requests.send(request(done)).map_err(writer_gone)?;
        finished.await.map(Some).map_err(writer_gone)
    }
}

fn writer_gone<E>(_: E) -> io::Error {
    io::Error::other("the log can no longer be written")
}

impl RaftLogReader<Types> for Log {
    async fn try_get_log_entries<R: RangeBounds<u64> + Clone + Debug + Send>(
        &mut self,
        range: R,
    ) -> io::Result<Vec<LogEntry>> {
        self.entries_stream(range).await.try_collect().await
    }

    /// Reads piece by piece, so that recovery needs little memory however long the log is.
    async fn entries_stream<R: RangeBounds<u64> + Clone + Debug + Send>(
        &mut self,
        range: R,
    ) -> impl Stream<Item = io::Result<LogEntry>> + Send {
        let log = &*self;
        let pieces = stream::try_unfold(log.clamp(range), move |range| async move {
            if range.is_empty() {
                return io::Result::Ok(None);
            }
            let piece = log.read(range.clone()).await?;
            let rest = range.start + piece.len() as u64..range.end;
            Ok(Some((stream::iter(piece.into_iter().map(Ok)), rest)))
        });
        pieces.try_flatten()
    }

    /// Reads for a follower. The task of a leader that has fallen may still ask for entries that are
    /// gone. It gets none, since an error would stop Raft.
    async fn limited_get_log_entries(&mut self, start: u64, end: u64) -> io::Result<Vec<LogEntry>> {
        let (range, truncations) = (self.clamp(start..end), self.tail.lock().truncations);
        if range.is_empty() || range.start != start {
            return Ok(Vec::new());
        }
        self.read(range).await.or_else(|error| {
            let tail = self.tail.lock();
            let is_gone = tail.truncations != truncations || start < tail.purged.next_index();
            if is_gone { Ok(Vec::new()) } else { Err(error) }
        })
    }

    async fn read_vote(&mut self) -> io::Result<Option<Vote>> {
        Ok(self.tail.lock().vote)
    }
}

impl RaftLogStorage<Types> for Log {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> io::Result<LogState<Types>> {
        let tail = self.tail.lock();
        Ok(LogState { last_purged_log_id: tail.purged, last_log_id: tail.last })
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &Vote) -> io::Result<()> {
        self.ask(|done| Request::SaveVote(*vote, done)).await?;
        self.tail.lock().vote = Some(*vote);
        Ok(())
    }

    async fn append<I>(&mut self, entries: I, flushed: IOFlushed<Types>) -> io::Result<()>
    where
        I: IntoIterator<Item = LogEntry> + Send,
    {
        let entries: Vec<LogEntry> = entries.into_iter().collect();
        self.tail.lock().extend(entries.iter().cloned());
        let Some(requests) = &self.requests else {
            flushed.io_completed(Ok(()));
            return Ok(());
        };
        requests.send(Request::Append(entries, vec![flushed])).map_err(writer_gone)
    }

    async fn truncate_after(&mut self, last: Option<LogId>) -> io::Result<()> {
        let end = last.next_index();
        {
            let mut tail = self.tail.lock();
            if end >= tail.last.next_index() {
                return Ok(());
            }
            while let Some(entry) = tail.entries.pop_back_if(|entry| entry.log_id.index >= end) {
                tail.bytes -= entry_bytes(&entry);
            }
            tail.last = last.max(tail.purged);
            tail.truncations += 1;
        }
        self.ask(|done| Request::Truncate(end, done)).await.map(drop)
    }

    /// Does not wait for the files to go, since Raft orders nothing until this returns.
    async fn purge(&mut self, last: LogId) -> io::Result<()> {
        let mut tail = self.tail.lock();
        tail.forget_up_to(last.index, 0);
        tail.purged = Some(last);
        if tail.last.next_index() <= last.index + 1 {
            tail.last = Some(last);
        }
        let Some(requests) = &self.requests else { return Ok(()) };
        requests.send(Request::Purge(last)).map_err(writer_gone)
    }
}
