//! Raft's log store.
//!
//! An entry stays in memory from its append until it has been delivered, and after that is read from
//! the files, if ever. So memory holds only what is in flight. With no files, entries stay in
//! memory until they are purged.
//!
//! All writing is done in order by one thread. It takes every append that has queued up behind the
//! last sync as one group, which is group commit. If a write or a sync fails, what the disk holds is
//! unknown and a second try could falsely succeed: the thread ends, and nothing more is ordered.
//!
//! A full disk is no such failure, since room for a message is *promised* before it is ordered, out
//! of the blocks that the active segment already has.

mod checked;
mod files;
mod segment;
mod state;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::fmt::Debug;
use std::io;
use std::ops::{Bound, Range, RangeBounds};
use std::sync::{Arc, mpsc};
use std::thread::Builder;

use futures::{Stream, TryStreamExt, stream};
use openraft::storage::{IOFlushed, RaftLogStorage};
use openraft::{EntryPayload, LogIdOptionExt, LogState, RaftLogReader};
use parking_lot::Mutex;
use tokio::sync::oneshot;

pub(crate) use self::checked::Checked;
pub(crate) use self::files::Growth;
use self::files::{Files, Segments};
pub(crate) use self::state::create;
use crate::raft::{Entry, LogId, Types, Vote};
use crate::space::Spare;
use crate::stop::{Stop, Worker};

/// How much of a segment one read takes, unless a single entry is larger.
const READ_BYTES: u64 = 1 << 20;

#[derive(Default)]
struct Tail {
    vote: Option<Vote>,
    purged: Option<LogId>,
    last: Option<LogId>,
    /// The newest entries, up to `last`.
    entries: VecDeque<Entry>,
}

impl Tail {
    fn forget_up_to(&mut self, position: u64) {
        while self.entries.pop_front_if(|entry| entry.log_id.index <= position).is_some() {}
    }
}

enum Request {
    Append(Vec<Entry>, IOFlushed<Types>),
    SaveVote(Vote, oneshot::Sender<()>),
    Truncate(u64, oneshot::Sender<()>),
    Purge(LogId),
    /// For room for this many bytes beside those promised.
    Grow(u64, oneshot::Sender<Growth>),
}

/// The unwritten part of the active segment.
struct Room {
    free_bytes: u64,
    /// To messages that have been admitted and are not yet written.
    promised_bytes: u64,
}

/// The most that a message takes in the log.
fn cost(message: &[u8]) -> u64 {
    message.len() as u64 + segment::MAX_OVERHEAD_BYTES
}

struct Disk {
    segments: Arc<Segments>,
    room: Arc<Mutex<Room>>,
    /// Bounded by the node's limit on submissions in flight. Dropping it ends the thread.
    requests: mpsc::Sender<Request>,
    _writer: Worker,
}

/// Dropping the last clone waits for the writes that are queued.
#[derive(Clone, Default)]
pub(crate) struct Log {
    tail: Arc<Mutex<Tail>>,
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
        let (requests, queue) = mpsc::channel();
        let (thread, shared) = (Builder::new().name("log".into()), room.clone());
        let writer = failure.spawn(thread, move || write(files, &shared, queue))?;
        Ok(Self {
            tail: Arc::new(Mutex::new(Tail { vote, purged, last, entries: VecDeque::new() })),
            disk: Some(Arc::new(Disk { segments, room, requests, _writer: writer })),
        })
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

    /// Tries to make the room that [`Self::promise`] lacked.
    pub async fn grow(&self, message: &[u8], margin_bytes: u64) -> io::Result<Growth> {
        let Some(disk) = &self.disk else { return Ok(Growth::Grown) };
        let (done, finished) = oneshot::channel();
        let request = Request::Grow(cost(message) + margin_bytes, done);
        disk.requests.send(request).map_err(writer_gone)?;
        finished.await.map_err(writer_gone)
    }

    /// Frees the entries up to `position`, as far as the files hold them.
    pub fn release(&self, position: u64) {
        if let Some(last_durable) = self.disk.as_ref().and_then(|disk| disk.segments.last()) {
            self.tail.lock().forget_up_to(position.min(last_durable));
        }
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
        let first_durable = self.disk.as_ref().and_then(|disk| disk.segments.first());
        let first = first_durable.or(tail.entries.front().map(|entry| entry.log_id.index));
        start.max(tail.purged.next_index()).max(first.unwrap_or(0))..end.min(tail.last.next_index())
    }

    /// Reads at least one entry from the start of `range`, which it advances.
    fn read_some(&self, range: &mut Range<u64>) -> io::Result<Vec<Entry>> {
        let tail = self.tail.lock();
        let first_in_memory = tail.entries.front().map_or(u64::MAX, |entry| entry.log_id.index);
        let entries = if let Some(skip) = range.start.checked_sub(first_in_memory) {
            let count = (range.end - range.start) as usize;
            tail.entries.iter().skip(skip as usize).take(count).cloned().collect()
        } else if let Some(disk) = &self.disk {
            drop(tail);
            disk.segments.read(range.start..range.end.min(first_in_memory), READ_BYTES)?
        } else {
            Vec::new()
        };
        if entries.is_empty() {
            return Err(io::Error::other(format!("log entry {} has been removed", range.start)));
        }
        range.start += entries.len() as u64;
        Ok(entries)
    }

    /// Waits until the writer has made a change, if there are files to change.
    async fn change(&self, request: impl FnOnce(oneshot::Sender<()>) -> Request) -> io::Result<()> {
        let Some(disk) = &self.disk else { return Ok(()) };
        let (done, finished) = oneshot::channel();
        disk.requests.send(request(done)).map_err(writer_gone)?;
        finished.await.map_err(writer_gone)
    }
}

fn writer_gone<E>(_: E) -> io::Error {
    io::Error::other("the log can no longer be written")
}

fn write(mut files: Files, room: &Mutex<Room>, queue: mpsc::Receiver<Request>) -> io::Result<()> {
    let update = |files: &Files, kept_bytes: u64| {
        let mut room = room.lock();
        room.free_bytes = files.free_bytes();
        room.promised_bytes = room.promised_bytes.saturating_sub(kept_bytes);
    };
    let mut next = queue.recv().ok();
    while let Some(request) = next.take() {
        match request {
            Request::Append(mut entries, flushed) => {
                let mut callbacks = vec![flushed];
                for request in queue.try_iter() {
                    let Request::Append(more, flushed) = request else {
                        next = Some(request);
                        break;
                    };
                    entries.extend(more);
                    callbacks.push(flushed);
                }
                files.append(&entries)?;
                let promised = |entry: &Entry| match &entry.payload {
                    EntryPayload::Normal(submission) => cost(&submission.message),
                    _ => 0,
                };
                update(&files, entries.iter().map(promised).sum());
                // Newest first: Raft keeps a watermark, and so commits the group as one.
                callbacks.into_iter().rev().for_each(|flushed| flushed.io_completed(Ok(())));
            }
            Request::SaveVote(vote, done) => {
                files.save_vote(vote)?;
                let _ = done.send(());
            }
            Request::Truncate(position, done) => {
                files.truncate(position)?;
                update(&files, 0);
                let _ = done.send(());
            }
            Request::Purge(last) => {
                files.purge(last)?;
                update(&files, 0);
            }
            Request::Grow(bytes, done) => {
                let promised_bytes = room.lock().promised_bytes;
                let growth = match bytes + promised_bytes <= files.free_bytes() {
                    true => Growth::Grown,
                    false => files.grow(bytes, promised_bytes)?,
                };
                update(&files, 0);
                let _ = done.send(growth);
            }
        }
        next = next.or_else(|| queue.recv().ok());
    }
    Ok(())
}

impl RaftLogReader<Types> for Log {
    async fn try_get_log_entries<R: RangeBounds<u64> + Clone + Debug + Send>(
        &mut self,
        range: R,
    ) -> io::Result<Vec<Entry>> {
        self.entries_stream(range).await.try_collect().await
    }

    /// Reads piece by piece, so that recovery needs little memory however long the log is.
    async fn entries_stream<R: RangeBounds<u64> + Clone + Debug + Send>(
        &mut self,
        range: R,
    ) -> impl Stream<Item = io::Result<Entry>> + Send {
        let mut range = self.clamp(range);
        let pieces =
            std::iter::from_fn(move || (!range.is_empty()).then(|| self.read_some(&mut range)));
        stream::iter(pieces).map_ok(|piece| stream::iter(piece.into_iter().map(Ok))).try_flatten()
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
        self.change(|done| Request::SaveVote(*vote, done)).await?;
        self.tail.lock().vote = Some(*vote);
        Ok(())
    }

    async fn append<I>(&mut self, entries: I, flushed: IOFlushed<Types>) -> io::Result<()>
    where
        I: IntoIterator<Item = Entry> + Send,
    {
        let entries: Vec<Entry> = entries.into_iter().collect();
        let mut tail = self.tail.lock();
        tail.last = entries.last().map(|entry| entry.log_id).or(tail.last);
        tail.entries.extend(entries.iter().cloned());
        drop(tail);
        let Some(disk) = &self.disk else {
            flushed.io_completed(Ok(()));
            return Ok(());
        };
        disk.requests.send(Request::Append(entries, flushed)).map_err(writer_gone)
    }

    async fn truncate_after(&mut self, last: Option<LogId>) -> io::Result<()> {
        let end = last.next_index();
        {
            let mut tail = self.tail.lock();
            if end >= tail.last.next_index() {
                return Ok(());
            }
            tail.entries.retain(|entry| entry.log_id.index < end);
            tail.last = last.max(tail.purged);
        }
        self.change(|done| Request::Truncate(end, done)).await
    }

    /// Does not wait for the files to go, since Raft orders nothing until this returns.
    async fn purge(&mut self, last: LogId) -> io::Result<()> {
        let mut tail = self.tail.lock();
        tail.forget_up_to(last.index);
        tail.purged = Some(last);
        if tail.last.next_index() <= last.index + 1 {
            tail.last = Some(last);
        }
        let Some(disk) = &self.disk else { return Ok(()) };
        disk.requests.send(Request::Purge(last)).map_err(writer_gone)
    }
}
