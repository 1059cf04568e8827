//! The binary format of `COPY`: a header, then each row as a count of fields and each field as a
//! length and its bytes, and last a count of -1.

use crescando_planner::Field;
use crescando_storage::{Error, Result, SqlState, Value};

use super::{MAX_COPY_LINE_BYTES, bad_format};

const SIGNATURE: &[u8] = b"PGCOPY\n\xff\r\n\0";

/// The signature, the flags, and the length of what follows them in the header.
const HEADER_BYTES: usize = SIGNATURE.len() + 8;

pub const TRAILER: [u8; 2] = (-1_i16).to_be_bytes();

pub fn write_header(out: &mut Vec<u8>) {
    out.extend_from_slice(SIGNATURE);
    out.extend_from_slice(&[0; HEADER_BYTES - SIGNATURE.len()]);
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Header,
    /// Within an extension of the header, with this many bytes to go.
    Extension(usize),
    Count,
    Fields,
    Ended,
}

/// Reads rows from pieces that may be cut at any byte.
pub struct BinaryReader {
    table: String,
    columns: Vec<Field>,
    buffer: Vec<u8>,
    /// How much of the buffer has been read.
    at: usize,
    stage: Stage,
    is_closed: bool,
    row: Vec<Value>,
    row_bytes: usize,
    number: u64,
}

impl BinaryReader {
    pub fn new(table: &str, columns: &[Field]) -> Self {
        let (table, columns) = (table.to_owned(), columns.to_vec());
        Self {
            table,
            columns,
            buffer: Vec::new(),
            at: 0,
            stage: Stage::Header,
            is_closed: false,
            row: Vec::new(),
            row_bytes: 0,
            number: 0,
        }
    }

    pub fn push(&mut self, piece: &[u8]) {
        self.buffer.drain(..std::mem::take(&mut self.at));
        self.buffer.extend_from_slice(piece);
    }

    pub fn close(&mut self) {
        self.is_closed = true;
    }

    pub fn locate(&self, error: Error) -> Error {
        error.with_context(format!("COPY {}, line {}", self.table, self.number))
    }

    /// The next whole row, if there is one yet. After an error the reader is of no further use.
    pub fn next_row(&mut self) -> Result<Option<&[Value]>> {
        loop {
            if self.stage == Stage::Fields && self.row.len() == self.columns.len() {
                self.stage = Stage::Count;
                return Ok(Some(&self.row));
            }
            let Some(taken) = self.step().map_err(|error| self.locate(error))? else { break };
            self.at += taken;
        }
        // As in PostgreSQL, the trailer may be missing.
        let is_whole =
            matches!(self.stage, Stage::Count | Stage::Ended) && self.at == self.buffer.len();
        if self.is_closed && !is_whole {
            return Err(self.locate(bad_format("unexpected EOF in COPY data")));
        }
        Ok(None)
    }

    /// Reads one item and gives its length, unless it has not arrived whole.
    fn step(&mut self) -> Result<Option<usize>> {
        let rest = &self.buffer[self.at..];
        let number = |at: usize| Some(i32::from_be_bytes(*rest.get(at..)?.first_chunk()?));
        let (taken, stage) = match self.stage {
            Stage::Extension(0) => (0, Stage::Count),
            _ if rest.is_empty() => return Ok(None),
            Stage::Extension(left) => {
                (left.min(rest.len()), Stage::Extension(left.saturating_sub(rest.len())))
            }
            Stage::Header if rest.iter().zip(SIGNATURE).any(|(a, b)| a != b) => {
                return Err(bad_format("COPY file signature not recognized"));
            }
            Stage::Header => match (number(SIGNATURE.len()), number(SIGNATURE.len() + 4)) {
                (Some(0..0x10000), Some(extension @ 0..)) => {
                    (HEADER_BYTES, Stage::Extension(extension as usize))
                }
                (_, None) => return Ok(None),
                _ => return Err(bad_format("invalid COPY file header")),
            },
            Stage::Count => match rest.first_chunk().copied() {
                None => return Ok(None),
                Some(TRAILER) => (2, Stage::Ended),
                Some(count) => {
                    (self.number, self.row_bytes) = (self.number + 1, 0);
                    self.row.clear();
                    let (count, expected) = (i16::from_be_bytes(count), self.columns.len());
                    if usize::try_from(count) != Ok(expected) {
                        return Err(bad_format(format!(
                            "row field count is {count}, expected {expected}"
                        )));
                    }
                    (2, Stage::Fields)
                }
            },
            Stage::Fields => {
                let (value, length) = match number(0) {
                    None => return Ok(None),
                    Some(-1) => (Value::Null, 0),
                    Some(..0) => return Err(bad_format("invalid field size")),
                    Some(length) if self.row_bytes + length as usize > MAX_COPY_LINE_BYTES => {
                        let message =
                            format!("row is longer than the limit of {MAX_COPY_LINE_BYTES} bytes");
                        return Err(Error::new(SqlState::PROGRAM_LIMIT_EXCEEDED, message));
                    }
                    Some(length) => match rest[4..].get(..length as usize) {
                        Some(bytes) => (
                            Value::parse_binary(bytes, self.columns[self.row.len()].ty)?,
                            bytes.len(),
                        ),
                        None => return Ok(None),
                    },
                };
                self.row.push(value);
                self.row_bytes += length;
                (4 + length, Stage::Fields)
            }
            Stage::Ended => return Err(bad_format("received copy data after EOF marker")),
        };
        self.stage = stage;
        Ok(Some(taken))
    }
}
