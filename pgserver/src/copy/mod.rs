//! `COPY` in and out, as text, CSV and `binary`.
//!
//! On the way in, `lines` finds the lines in pieces of any size, `fields` splits each, and `reader`
//! makes typed rows of them; none of the three does I/O. The rows go to the planner, which writes
//! them in bounded pieces while the next are parsed, all in one transaction. So the first bad
//! row fails the whole `COPY`, and memory does not grow with the input. On the way out, `writer`
//! escapes what the row encoder writes.
//!
//! Left out: encodings other than UTF-8.

mod binary;
mod fields;
mod lines;
mod reader;
mod writer;

use crescando_planner::{CopyFormat, CopyHeader, CopyIn, CopyOptions, RowStream, Tag};
use crescando_storage::{Error, Result, SqlState, Value, Zone};
use pgwire::messages::PgWireFrontendMessage as Frontend;
use pgwire::messages::copy::{CopyDone, CopyInResponse, CopyOutResponse};

pub use binary::{BinaryReader, write_header};
pub use lines::MAX_COPY_LINE_BYTES;
pub use reader::CopyReader;
pub use writer::LineWriter;

use crate::cursor::Cursor;
use crate::encoder::RowForm;
use crate::inbox::{Received, violation};
use crate::wire::{Failure, Wire};

/// How much input is parsed before other connections get a turn: under a millisecond's worth.
const TURN_BYTES: usize = 64 << 10;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Dialect {
    Text,
    Csv { quote: u8, escape: u8 },
}

impl Dialect {
    fn of(options: &CopyOptions) -> Self {
        match options.format {
            CopyFormat::Text | CopyFormat::Binary => Self::Text,
            CopyFormat::Csv => Self::Csv { quote: options.quote, escape: options.escape },
        }
    }
}

enum Reader {
    Lines(Box<CopyReader>),
    Binary(BinaryReader),
}

impl Reader {
    /// `None` says that there is no more data.
    fn push(&mut self, piece: Option<&[u8]>) {
        match (self, piece) {
            (Self::Lines(reader), Some(piece)) => reader.push(piece),
            (Self::Lines(reader), None) => reader.close(),
            (Self::Binary(reader), Some(piece)) => reader.push(piece),
            (Self::Binary(reader), None) => reader.close(),
        }
    }

    fn next_row(&mut self) -> Result<Option<&[Value]>> {
        match self {
            Self::Lines(reader) => reader.next_row(),
            Self::Binary(reader) => reader.next_row(),
        }
    }

    /// `is_about_row` is for an error about the row that was taken last.
    fn locate(&self, error: Error, is_about_row: bool) -> Error {
        match self {
            Self::Lines(reader) if is_about_row => reader.locate_row(error),
            Self::Lines(reader) => reader.locate(error),
            Self::Binary(reader) => reader.locate(error),
        }
    }
}

fn bad_format(message: impl Into<String>) -> Error {
    Error::new(SqlState::BAD_COPY_FILE_FORMAT, message)
}

/// Runs `COPY FROM STDIN`. An error returns at once, and the connection drops the data that follows.
pub async fn receive(wire: &mut Wire, mut sink: Box<CopyIn>, zone: &Zone) -> Result<Tag, Failure> {
    let (columns, is_binary) = (sink.columns().len(), sink.options().format == CopyFormat::Binary);
    wire.outbox.push(CopyInResponse::new(
        is_binary.into(),
        columns as i16,
        vec![is_binary.into(); columns],
    ))?;
    wire.flush().await?;

    let mut reader = match is_binary {
        true => Reader::Binary(BinaryReader::new(sink.table_name(), sink.columns())),
        false => Reader::Lines(Box::new(CopyReader::new(
            sink.table_name(),
            sink.columns(),
            sink.options(),
            zone.clone(),
        ))),
    };
    let mut turn_bytes = 0;
    loop {
        match wire.receive().await? {
            Received::CopyData(data) => {
                for piece in data.chunks(TURN_BYTES) {
                    wire.check()?;
                    reader.push(Some(piece));
                    load(&mut reader, &mut sink, wire).await?;
                    turn_bytes += piece.len();
                    if turn_bytes >= TURN_BYTES {
                        turn_bytes = 0;
                        tokio::task::yield_now().await;
                    }
                }
            }
            Received::Message(Frontend::CopyDone(_)) => {
                reader.push(None);
                load(&mut reader, &mut sink, wire).await?;
                return Ok(wire.race(sink.finish()).await??);
            }
            Received::Message(Frontend::CopyFail(fail)) => {
                let error = Error::new(
                    SqlState::QUERY_CANCELED,
                    format!("COPY from stdin failed: {}", fail.message),
                );
                return Err(reader.locate(error, false).into());
            }
            // A driver sends these behind every `Execute`, not knowing that it starts a COPY.
            Received::Message(Frontend::Flush(_) | Frontend::Sync(_)) => {}
            Received::Malformed { tag: b'c' | b'f', error } => {
                return Err(reader.locate(error, false).into());
            }
            // The client awaits an answer to this message that will never come.
            Received::Message(_) | Received::Malformed { .. } => {
                return Err(Failure::Fatal(
                    reader.locate(violation("unexpected message during COPY from stdin"), false),
                ));
            }
        }
    }
}

/// Hands on the rows that are whole so far.
async fn load(reader: &mut Reader, sink: &mut CopyIn, wire: &mut Wire) -> Result<(), Failure> {
    while let Some(row) = reader.next_row()? {
        sink.push(row).map_err(|error| reader.locate(error, true))?;
        if sink.is_full() {
            wire.race(sink.flush()).await??;
        }
    }
    Ok(())
}

/// Runs `COPY TO STDOUT`. Each row is a message of its own, which drivers rely on.
pub async fn send(
    wire: &mut Wire,
    stream: RowStream,
    options: &CopyOptions,
    is_committed: bool,
    zone: &Zone,
) -> Result<Tag, Failure> {
    let (fields, is_binary) = (stream.fields(), options.format == CopyFormat::Binary);
    let formats = vec![is_binary.into(); fields.len()];
    wire.outbox.push(CopyOutResponse::new(is_binary.into(), fields.len() as i16, formats))?;
    let mut writer = Box::new(LineWriter::new(options));
    if options.header != CopyHeader::Absent {
        wire.outbox.push_row(b'd', |out| writer.header(out, fields))?;
    }
    let form = if is_binary {
        RowForm::BinaryCopyData { has_header: false }
    } else {
        RowForm::CopyData(writer)
    };
    let tag = Cursor::new(stream, form, is_committed).send_all(wire, zone).await?;
    if is_binary {
        wire.outbox.push_row(b'd', |out| {
            if tag.rows == 0 {
                write_header(out);
            }
            out.extend_from_slice(&binary::TRAILER);
        })?;
    }
    wire.outbox.push(CopyDone::new())?;
    Ok(tag)
}
