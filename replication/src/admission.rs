//! Admission: a message is ordered only once the log has room for it on disk.
//!
//! So a full disk refuses a write whose outcome is known, and never fails one that is under way.
//! The end of the active segment is a reserve for the messages that free things, without which a
//! full disk would leave locks held and no way to drop a table. Every message that finds no room
//! tries again to make some, so writes resume by themselves.

use std::io;

use crate::checkpoint::Backlog;
use crate::log::{Growth, Log};
use crate::{Error, space};

/// The room in the log that ordinary messages leave.
pub(crate) const RESERVE_BYTES: u64 = 256 << 10;
/// The part of the reserve that is for urgent messages alone.
const URGENT_RESERVE_BYTES: u64 = 64 << 10;

/// What a message may do when the log is short of room.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Priority {
    Ordinary,
    /// It is a step towards freeing something, and may use most of the reserve.
    Freeing,
    /// It may use all of the reserve, and then waits for room: it is never refused for lack of it.
    Urgent,
}

pub(crate) struct Admission {
    log: Log,
    backlog: Backlog,
    /// The shortest message for which the log has failed to grow in this round.
    refusal: Option<(usize, Error)>,
    is_refusing: bool,
}

impl Admission {
    pub fn new(log: Log, backlog: Backlog) -> Self {
        Self { log, backlog, refusal: None, is_refusing: false }
    }

    /// Forgets that the disk was full. Within a round, it is not asked again for as much or more.
    pub fn start_round(&mut self) {
        self.refusal = None;
    }

    /// A message that is admitted must be ordered. The outer error is that of a failed log.
    pub async fn admit(
        &mut self,
        message: &[u8],
        priority: Priority,
    ) -> io::Result<Result<(), Error>> {
        let margin_bytes = match priority {
            Priority::Ordinary => RESERVE_BYTES,
            Priority::Freeing => URGENT_RESERVE_BYTES,
            Priority::Urgent => 0,
        };
        while !self.log.promise(message, margin_bytes) {
            if let Some((length, refusal)) = &self.refusal
                && message.len() >= *length
            {
                return Ok(Err(refusal.clone()));
            }
            match self.log.grow(message, RESERVE_BYTES).await? {
                Growth::Grown => self.is_refusing = false,
                Growth::Tight => {
                    self.is_refusing = false;
                    self.backlog.hasten();
                }
                Growth::Refused(error) => self.refuse(message, error),
            }
        }
        Ok(Ok(()))
    }

    fn refuse(&mut self, message: &[u8], error: io::Error) {
        let cause = error.to_string();
        let refusal = match space::is_lacking(&error) {
            true => Error::DiskFull { cause },
            false => Error::NoSegment { cause },
        };
        if !std::mem::replace(&mut self.is_refusing, true) {
            tracing::error!("refusing writes: {refusal}");
        }
        self.backlog.hasten();
        self.refusal = Some((message.len(), refusal));
    }
}
