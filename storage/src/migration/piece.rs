//! An export on the wire.
//!
//! It is a list of *parcels*, each in postcard's encoding: a [`Header`], and then lists of
//! [`Cargo`]. A parcel is cut into pieces, so that no row is too large to be sent. A piece is its
//! part of the parcel, a byte that says what ends with it, and a checksum of its number and of
//! these.

use std::io;

use serde::{Deserialize, Serialize};

use crate::held::Held;
use crate::marks::Marks;
use crate::{Index, Position, Schema, TableId};

/// The most of a parcel that one piece holds.
pub(super) const MAX_PAYLOAD_BYTES: usize = 4 << 20;

#[derive(Serialize, Deserialize)]
pub(super) struct Header {
    pub position: Position,
    pub held: Held,
    pub tables: Vec<(TableId, Schema, Vec<Index>)>,
}

/// The exported rows of one chunk.
#[derive(Serialize, Deserialize)]
pub(super) struct Cargo {
    pub table: TableId,
    /// As in a checkpoint.
    #[serde(with = "crate::rows::byte_string")]
    pub file: Vec<u8>,
    pub marks: Marks,
}

/// What ends with a piece.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Ends {
    Nothing,
    Parcel,
    Export,
}

pub(super) fn seal(number: u64, payload: &[u8], ends: Ends) -> Vec<u8> {
    let mut piece = [payload, &[ends as u8], &[0; 4]].concat();
    let (body, sum) = piece.split_last_chunk_mut().expect("there is room for the checksum");
    *sum = checksum(number, body);
    piece
}

pub(super) fn open(number: u64, piece: &[u8]) -> io::Result<(&[u8], Ends)> {
    let body = piece.split_last_chunk().filter(|(body, sum)| **sum == checksum(number, body));
    let opened = body.and_then(|(body, _)| {
        let (ends, payload) = body.split_last()?;
        Some((payload, *[Ends::Nothing, Ends::Parcel, Ends::Export].get(usize::from(*ends))?))
    });
    opened.ok_or_else(|| invalid(format!("piece {number} of a copy is damaged or out of turn")))
}

pub(super) fn invalid(message: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, message.into())
}

fn checksum(number: u64, body: &[u8]) -> [u8; 4] {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(&number.to_le_bytes());
    hasher.update(body);
    hasher.finalize().to_le_bytes()
}
