//! Admission: the leader orders a message only once its log has room for it on disk.
//!
//! So a full disk refuses a write whose outcome is known, and never fails one that is under way.
//! The end of the active segment is a reserve for the messages that free things, without which a
//! full disk would leave locks held and no way to drop a table. Every message that finds no room
//! tries again to make some, so writes resume by themselves.

use std::io;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::ecast::Room;
use crate::log::Log;
use crate::{Error, space};

/// The room in the log that ordinary messages leave.
pub(crate) const RESERVE_BYTES: u64 = 256 << 10;
/// The part of the reserve that is for urgent messages alone.
const URGENT_RESERVE_BYTES: u64 = 64 << 10;

/// What a message may do when the log is short of room.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Priority {
    Ordinary,
    /// It is a step towards freeing something, and may use most of the reserve.
    Freeing,
    /// It may use all of the reserve, and then waits for room. It is never refused or given up.
    Urgent,
}

#[derive(Default)]
pub(crate) struct Admission {
    /// A message for which the log is to grow.
    wanted: Option<Bytes>,
    is_growing: bool,
    /// The length for which the log has just failed to grow.
    refusal: Option<(usize, Error)>,
    is_refusing: bool,
}

impl Admission {
    /// A message that is granted room must be ordered.
    pub fn room(&mut self, log: &Log, message: &Bytes, priority: Priority) -> Room {
        let margin_bytes = match priority {
            Priority::Ordinary => RESERVE_BYTES,
            Priority::Freeing => URGENT_RESERVE_BYTES,
            Priority::Urgent => 0,
        };
        if log.promise(message, margin_bytes) {
            return Room::Granted;
        }
        match &self.refusal {
            Some((length, refusal)) if message.len() >= *length => Room::Refused(refusal.clone()),
            _ => {
                self.wanted.get_or_insert_with(|| message.clone());
                Room::Later
            }
        }
    }

    /// Forgets that the disk was full. Returns the message for which to grow the log now, if any.
    pub fn end_round(&mut self) -> Option<Bytes> {
        self.refusal = None;
        let wanted = self.wanted.take().filter(|_| !self.is_growing);
        self.is_growing |= wanted.is_some();
        wanted
    }

    /// In the next round, the disk is not asked again for what it has refused, or more.
    pub fn handle_growth(&mut self, length: usize, refusal: Option<io::Error>) {
        let was_refusing = std::mem::replace(&mut self.is_refusing, refusal.is_some());
        self.is_growing = false;
        self.refusal = refusal.map(|error| {
            let cause = error.to_string();
            let refusal = match space::is_lacking(&error) {
                true => Error::DiskFull { cause },
                false => Error::NoSegment { cause },
            };
            if !was_refusing {
                tracing::error!("refusing writes: {refusal}");
            }
            (length, refusal)
        });
    }
}
