//! Collects the messages for a client, so that many leave in one write.

use std::sync::Arc;

use bytes::BytesMut;
use crescando_planner::{Field, Notice, Severity, Tag};
use crescando_storage::{Error, Result, SqlState};
use pgwire::messages::Message;
use pgwire::messages::data::{FieldDescription, NoData, RowDescription};
use pgwire::messages::response::{CommandComplete, ErrorResponse, NoticeResponse};

use crate::encoder::{Format, Formats};

/// The outbox is sent once it holds this much, so it holds at most one row more.
const FULL_BYTES: usize = 64 << 10;

/// The longest row of a result, which is also PostgreSQL's limit.
const MAX_ROW_BYTES: usize = 1 << 30;

#[derive(Default)]
pub struct Outbox {
    bytes: Vec<u8>,
    /// How many of `bytes` are whole messages. More are left only by a row that failed midway.
    whole: usize,
    /// pgwire encodes into a `BytesMut`, and values into a `Vec`.
    scratch: BytesMut,
}

impl Outbox {
    pub fn bytes(&self) -> &[u8] {
        &self.bytes[..self.whole]
    }

    pub fn is_full(&self) -> bool {
        self.whole >= FULL_BYTES
    }

    pub fn clear(&mut self) {
        self.whole = 0;
        self.bytes.clear();
        self.bytes.shrink_to(2 * FULL_BYTES);
    }

    /// Adds a message. It fails, adding nothing, if the message is longer than clients accept.
    pub fn push(&mut self, message: impl Message) -> Result<()> {
        self.scratch.clear();
        message
            .encode(&mut self.scratch)
            .map_err(|error| Error::new(SqlState::PROGRAM_LIMIT_EXCEEDED, error.to_string()))?;
        self.bytes.truncate(self.whole);
        self.bytes.extend_from_slice(&self.scratch);
        self.whole = self.bytes.len();
        if self.scratch.capacity() > FULL_BYTES {
            self.scratch = BytesMut::new();
        }
        Ok(())
    }

    /// Adds a message of type `tag` whose body `write` appends in place. Rows go this way, as
    /// pgwire would allocate and copy each.
    #[inline]
    pub fn push_row(&mut self, tag: u8, write: impl FnOnce(&mut Vec<u8>)) -> Result<()> {
        self.bytes.truncate(self.whole);
        self.bytes.extend_from_slice(&[tag, 0, 0, 0, 0]);
        write(&mut self.bytes);
        let length = self.bytes.len() - self.whole - 1;
        if length > MAX_ROW_BYTES {
            let message =
                format!("result row of {length} bytes exceeds the limit of {MAX_ROW_BYTES} bytes");
            return Err(Error::new(SqlState::PROGRAM_LIMIT_EXCEEDED, message));
        }
        self.bytes[self.whole + 1..][..4].copy_from_slice(&(length as u32).to_be_bytes());
        self.whole = self.bytes.len();
        Ok(())
    }

    /// Adds `RowDescription`, or `NoData` for a statement that returns no rows.
    pub fn describe(&mut self, fields: Option<&Arc<[Field]>>, formats: &Formats) -> Result<()> {
        let Some(fields) = fields else { return self.push(NoData::new()) };
        let described = fields.iter().enumerate().map(|(column, Field { name, ty, origin })| {
            let binary = formats.get(column) == Format::Binary;
            FieldDescription::new(
                name.to_string(),
                origin.map_or(0, |it| it.relation.0.cast_signed()),
                origin.map_or(0, |it| it.number as i16),
                ty.oid(),
                ty.length(),
                ty.modifier(),
                binary.into(),
            )
        });
        self.push(RowDescription::new(described.collect()))
    }

    pub fn complete(&mut self, tag: Tag) -> Result<()> {
        self.push(CommandComplete::new(tag.to_string()))
    }

    pub fn notice(&mut self, notice: &Notice) -> Result<()> {
        let severity = match notice.severity {
            Severity::Notice => "NOTICE",
            Severity::Warning => "WARNING",
        };
        self.push(NoticeResponse::new(report(severity, &notice.report)))
    }

    pub fn error(&mut self, error: &Error) -> Result<()> {
        self.push(ErrorResponse::new(report("ERROR", error)))
    }

    /// Adds the error that says why the connection ends.
    pub fn fatal(&mut self, error: &Error) -> Result<()> {
        self.push(ErrorResponse::new(report("FATAL", error)))
    }
}

fn report(severity: &str, error: &Error) -> Vec<(u8, String)> {
    let position = error.position.map(|position| position.to_string());
    let fields = [
        (b'S', Some(severity)),
        (b'V', Some(severity)),
        (b'C', Some(error.state.code())),
        (b'M', Some(&error.message)),
        (b'D', error.detail.as_deref()),
        (b'H', error.hint.as_deref()),
        (b'P', position.as_deref()),
        (b'W', error.context.as_deref()),
        (b't', error.table.as_deref()),
        (b'c', error.column.as_deref()),
        (b'n', error.constraint.as_deref()),
    ];
    // A zero byte would end its field early, and the client would misread the rest.
    fields.into_iter().filter_map(|(code, text)| Some((code, text?.replace('\0', "\\0")))).collect()
}
