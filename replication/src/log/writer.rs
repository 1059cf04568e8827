//! The thread that writes the log, and what it is asked.

use std::io;

use futures::executor::block_on;
use openraft::EntryPayload;
use openraft::storage::IOFlushed;
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};

use super::files::{Files, Growth};
use crate::consensus::types::{LogEntry, LogId, Types, Vote};

pub(super) enum Request {
    Append(Vec<LogEntry>, Vec<IOFlushed<Types>>),
    SaveVote(Vote, oneshot::Sender<()>),
    /// Of the entries at this position and after.
    Truncate(u64, oneshot::Sender<()>),
    Purge(LogId),
    /// For room for this many bytes beside those promised.
    Grow(u64, oneshot::Sender<Growth>),
}

impl Request {
    /// The next request, with all appends that have queued up in a row as one. The request that ends
    /// the row is kept in `held`.
    pub async fn next(
        held: &mut Option<Self>,
        queue: &mut mpsc::UnboundedReceiver<Self>,
    ) -> Option<Self> {
        let mut request = match held.take() {
            Some(request) => request,
            None => queue.recv().await?,
        };
        while let Self::Append(entries, flushed) = &mut request
            && held.is_none()
            && let Ok(next) = queue.try_recv()
        {
            match next {
                Self::Append(more, more_flushed) => {
                    entries.extend(more);
                    flushed.extend(more_flushed);
                }
                other => *held = Some(other),
            }
        }
        Some(request)
    }

    /// Tells Raft that a group is durable. Newest first: Raft keeps a watermark, and so commits the
    /// group as one.
    pub fn report(flushed: Vec<IOFlushed<Types>>) {
        flushed.into_iter().rev().for_each(|flushed| flushed.io_completed(Ok(())));
    }
}

/// The unwritten part of the active segment.
pub(super) struct Room {
    pub free_bytes: u64,
    /// To messages that have been admitted and are not yet written.
    pub promised_bytes: u64,
}

pub(super) fn write(
    mut files: Files,
    room: &Mutex<Room>,
    mut queue: mpsc::UnboundedReceiver<Request>,
) -> io::Result<()> {
    let update = |files: &Files, kept_bytes: u64| {
        let mut room = room.lock();
        room.free_bytes = files.free_bytes();
        room.promised_bytes = room.promised_bytes.saturating_sub(kept_bytes);
    };
    let mut held = None;
    while let Some(request) = block_on(Request::next(&mut held, &mut queue)) {
        match request {
            Request::Append(entries, flushed) => {
                files.append(&entries)?;
                let promised =
                    entries.iter().filter(|entry| matches!(entry.payload, EntryPayload::Normal(_)));
                update(&files, promised.map(super::entry_bytes).sum());
                Request::report(flushed);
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
    }
    Ok(())
}
