//! Cuts the bytes from a client into messages.
//!
//! pgwire's decoders are lenient: they replace invalid UTF-8, take any negative length for NULL,
//! and ignore what follows the last field. Each of those could store a value that the client never
//! sent, so a message's layout is checked here before pgwire decodes it.
//!
//! A message whose length is sound but whose body is not fails only its statement, since the next
//! message can still be found. Only an unknown type or an impossible length ends the connection.

use bytes::{Buf, Bytes, BytesMut};
use crescando_storage::{Error, Result, SqlState, decode_utf8};
use memchr::memchr;
use pgwire::messages::{DecodeContext, PgWireFrontendMessage, ProtocolVersion};

/// The longest message, and so the longest statement or set of parameters. `CopyData` is exempt.
pub const MAX_MESSAGE_BYTES: usize = 64 << 20;

/// A type byte and a length, which counts itself but not the type.
const HEADER_BYTES: usize = 5;

/// How much one read may bring: enough for a burst of statements, and more for bulk.
const READ_BYTES: usize = 8 << 10;
const BULK_READ_BYTES: usize = 256 << 10;

/// The most that is read behind a statement while it runs.
const READ_AHEAD_BYTES: usize = 1 << 20;

pub enum Received {
    /// Any message but `CopyData`.
    Message(PgWireFrontendMessage),
    /// As much of a `CopyData` as has arrived. Its boundaries mean nothing, so none is waited for.
    CopyData(Bytes),
    /// A message of type `tag` that was dropped.
    Malformed { tag: u8, error: Error },
}

/// The rest of a message that is not collected whole.
enum Remainder {
    None,
    Streamed(usize),
    Discarded(usize),
}

pub struct Inbox {
    buffer: BytesMut,
    remainder: Remainder,
    /// Whether the last message was `CopyData`, so that much more is likely to follow.
    copying: bool,
    context: DecodeContext,
    reads: u64,
}

impl Inbox {
    pub fn new() -> Self {
        let mut context = DecodeContext::new(ProtocolVersion::PROTOCOL3_0);
        context.awaiting_frontend_ssl = false;
        context.awaiting_frontend_startup = false;
        Self {
            buffer: BytesMut::new(),
            remainder: Remainder::None,
            copying: false,
            context,
            reads: 0,
        }
    }

    /// The buffer to read into, with room in it. It grows with the bytes that arrive, not with the
    /// length that a client announces.
    pub fn buffer(&mut self) -> &mut BytesMut {
        self.reads += 1;
        if self.copying {
            self.buffer.reserve(BULK_READ_BYTES);
        } else if self.buffer.capacity() - self.buffer.len() < READ_BYTES / 2 {
            self.buffer.reserve(READ_BYTES);
        }
        &mut self.buffer
    }

    /// While this stays the same, nothing more has come from the client.
    pub fn reads(&self) -> u64 {
        self.reads
    }

    pub fn may_read_ahead(&self) -> bool {
        self.buffer.len() < READ_AHEAD_BYTES
    }

    /// Only right after a whole message.
    pub fn is_sync_next(&self) -> bool {
        self.buffer.starts_with(b"S\0\0\0\x04")
    }

    /// The next message, or `None` if more must be read. An error is fatal.
    pub fn next(&mut self) -> Result<Option<Received>> {
        loop {
            match self.remainder {
                Remainder::None => {}
                Remainder::Streamed(0) | Remainder::Discarded(0) => {
                    self.remainder = Remainder::None
                }
                _ if self.buffer.is_empty() => return Ok(None),
                Remainder::Streamed(left) => {
                    let piece = self.buffer.split_to(left.min(self.buffer.len()));
                    self.remainder = Remainder::Streamed(left - piece.len());
                    return Ok(Some(Received::CopyData(piece.freeze())));
                }
                Remainder::Discarded(left) => {
                    let dropped = left.min(self.buffer.len());
                    self.buffer.advance(dropped);
                    self.remainder = Remainder::Discarded(left - dropped);
                    continue;
                }
            }

            let Some(&[tag, a, b, c, d]) = self.buffer.first_chunk::<HEADER_BYTES>() else {
                return Ok(None);
            };
            if !b"QPBDECHSXdcf".contains(&tag) {
                return Err(violation(format!("invalid frontend message type {tag}")));
            }
            let body_bytes = match i32::from_be_bytes([a, b, c, d]) {
                length @ 4.. => length as usize - 4,
                _ => return Err(violation("invalid message length")),
            };

            self.copying = tag == b'd';
            if self.copying {
                self.buffer.advance(HEADER_BYTES);
                self.remainder = Remainder::Streamed(body_bytes);
            } else if body_bytes > MAX_MESSAGE_BYTES {
                self.buffer.advance(HEADER_BYTES);
                self.remainder = Remainder::Discarded(body_bytes);
                return Ok(Some(Received::Malformed { tag, error: too_long(body_bytes) }));
            } else if self.buffer.len() < HEADER_BYTES + body_bytes {
                return Ok(None);
            } else {
                return Ok(Some(match self.decode(HEADER_BYTES + body_bytes) {
                    Ok(message) => Received::Message(message),
                    Err(error) => Received::Malformed { tag, error },
                }));
            }
        }
    }

    fn decode(&mut self, frame_bytes: usize) -> Result<PgWireFrontendMessage> {
        let mut frame = self.buffer.split_to(frame_bytes);
        if frame_bytes > BULK_READ_BYTES {
            // Or the connection would keep the memory of its longest message.
            self.buffer = BytesMut::from(&self.buffer[..]);
        }
        Layout(&frame[HEADER_BYTES..]).check(frame[0])?;
        PgWireFrontendMessage::decode(&mut frame, &self.context)
            .map_err(|error| violation(error.to_string()))?
            .ok_or_else(|| Error::internal("a whole message was not decoded"))
    }
}

/// The part of a message's body that is not yet checked.
pub struct Layout<'a>(pub &'a [u8]);

impl<'a> Layout<'a> {
    fn check(mut self, tag: u8) -> Result<()> {
        match tag {
            b'Q' | b'f' => {
                self.string()?;
            }
            b'P' => {
                self.string()?;
                self.string()?;
                self.list(size_of::<u32>())?;
            }
            b'B' => {
                self.string()?;
                self.string()?;
                self.list(size_of::<i16>())?;
                for _ in 0..u16::from_be_bytes(self.array()?) {
                    let length = i32::from_be_bytes(self.array()?);
                    if length != -1 {
                        self.skip(usize::try_from(length).unwrap_or(usize::MAX))?;
                    }
                }
                self.list(size_of::<i16>())?;
            }
            b'D' | b'C' => {
                self.skip(1)?;
                self.string()?;
            }
            b'E' => {
                self.string()?;
                self.skip(size_of::<i32>())?;
            }
            _ => {}
        }
        self.end()
    }

    pub fn string(&mut self) -> Result<&'a str> {
        let length = memchr(0, self.0).ok_or_else(|| violation("invalid string in message"))?;
        let text = decode_utf8(&self.0[..length])?;
        self.0 = &self.0[length + 1..];
        Ok(text)
    }

    pub fn end(self) -> Result<()> {
        if self.0.is_empty() { Ok(()) } else { Err(violation("invalid message format")) }
    }

    fn list(&mut self, item_bytes: usize) -> Result<()> {
        let items = u16::from_be_bytes(self.array()?);
        self.skip(usize::from(items) * item_bytes)
    }

    fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        let (array, rest) = self.0.split_first_chunk().ok_or_else(too_short)?;
        self.0 = rest;
        Ok(*array)
    }

    fn skip(&mut self, bytes: usize) -> Result<()> {
        self.0 = self.0.get(bytes..).ok_or_else(too_short)?;
        Ok(())
    }
}

pub fn violation(message: impl Into<String>) -> Error {
    Error::new(SqlState::PROTOCOL_VIOLATION, message)
}

fn too_short() -> Error {
    violation("insufficient data left in message")
}

fn too_long(body_bytes: usize) -> Error {
    Error::new(
        SqlState::PROGRAM_LIMIT_EXCEEDED,
        format!("message of {body_bytes} bytes exceeds the limit of {MAX_MESSAGE_BYTES} bytes"),
    )
    .with_hint("Load large amounts of data with COPY, or in several statements.")
}
