//! The log's writer on a simulated disk.

use std::collections::VecDeque;
use std::io;

use rand::RngExt;
use tokio::sync::mpsc;

use super::Growth;
use super::writer::Request;
use crate::consensus::types::{LogEntry, LogId, Vote};
use crate::store::Mount;

/// What is durable of a log.
#[derive(Clone, Default)]
pub(crate) struct SimulatedLog {
    pub(super) vote: Option<Vote>,
    pub(super) purged: Option<LogId>,
    pub(super) entries: VecDeque<LogEntry>,
}

impl SimulatedLog {
    pub fn last(&self) -> Option<LogId> {
        self.entries.back().map(|entry| entry.log_id).or(self.purged)
    }
}

/// Ends with an error at the first write after a crash.
pub(super) async fn write(
    mount: Mount,
    mut queue: mpsc::UnboundedReceiver<Request>,
) -> io::Result<()> {
    let mut next = None;
    while let Some(request) = Request::next(&mut next, &mut queue).await {
        // Any part of a group may outlast a crash during its sync.
        let request = match request {
            Request::Append(mut entries, flushed) => {
                mount.change_log(|log, rng| {
                    log.entries.extend(entries.drain(..rng.random_range(0..=entries.len())));
                })?;
                Request::Append(entries, flushed)
            }
            other => other,
        };
        mount.sync().await;
        mount.change_log(|log, _| match &request {
            Request::Append(entries, _) => log.entries.extend(entries.iter().cloned()),
            Request::SaveVote(vote, _) => log.vote = Some(*vote),
            Request::Truncate(end, _) => log.entries.retain(|entry| entry.log_id.index < *end),
            Request::Purge(last) => {
                log.entries.retain(|entry| entry.log_id.index > last.index);
                log.purged = Some(*last);
            }
            Request::Grow(..) => {}
        })?;
        mount.sync().await;
        match request {
            Request::Append(_, flushed) => Request::report(flushed),
            Request::SaveVote(_, done) | Request::Truncate(_, done) => drop(done.send(())),
            Request::Purge(_) => {}
            Request::Grow(_, done) => drop(done.send(Growth::Grown)),
        }
    }
    Ok(())
}
