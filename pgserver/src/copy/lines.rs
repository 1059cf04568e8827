//! Finds the lines of `COPY` data that arrives in pieces.
//!
//! The search keeps its place between pieces, so each byte is looked at once however long the line
//! and however small the pieces. Where a byte's meaning depends on bytes that have not arrived, the
//! search stops in front of it and waits, which is why the pieces' boundaries cannot matter.
//!
//! The first line end fixes the style (`\n`, `\r\n` or `\r`), and a different one later is an
//! error: it is more likely a value that was not escaped than a line end.

use crescando_storage::{Error, Result, SqlState};
use memchr::{memchr_iter, memchr2, memchr3};

use super::{Dialect, bad_format};

/// The longest line of `COPY` input. It also bounds the memory that an unclosed quote can take.
pub const MAX_COPY_LINE_BYTES: usize = 64 << 20;

#[derive(Clone, Copy, PartialEq, Eq)]
enum LineEnd {
    Lf,
    CrLf,
    Cr,
}

/// What the search made of the byte at its cursor.
enum Step {
    /// So many bytes belong to the line.
    Data(usize),
    /// So many bytes end the line.
    EndOfLine(usize),
    EndOfData,
    /// It depends on bytes that have not arrived.
    Undecided,
}

pub struct Lines {
    dialect: Dialect,
    buffer: Vec<u8>,
    /// Where the current line starts in `buffer`, and how far it has been searched.
    start: usize,
    cursor: usize,
    in_quotes: bool,
    style: Option<LineEnd>,
    /// The length of the line end after `cursor`, once the current line is whole.
    end_bytes: Option<usize>,
    number: u64,
    /// No more pieces will come.
    closed: bool,
    /// The last line has been found. Whatever follows `\.` is ignored.
    ended: bool,
}

impl Lines {
    pub fn new(dialect: Dialect) -> Self {
        Self {
            dialect,
            buffer: Vec::new(),
            start: 0,
            cursor: 0,
            in_quotes: false,
            style: None,
            end_bytes: None,
            number: 1,
            closed: false,
            ended: false,
        }
    }

    pub fn push(&mut self, piece: &[u8]) {
        if !self.ended {
            self.buffer.drain(..self.start);
            self.cursor -= self.start;
            self.start = 0;
            self.buffer.extend_from_slice(piece);
        }
    }

    /// Says that no more pieces will come, which makes a last line whole without a line end.
    pub fn close(&mut self) {
        self.closed = true;
    }

    pub fn ended(&self) -> bool {
        self.ended
    }

    /// The current line, without its line end. It is empty if the data ended without one.
    pub fn line(&self) -> &[u8] {
        &self.buffer[self.start..self.cursor]
    }

    /// The number of the current line. Line ends within quotes count.
    pub fn number(&self) -> u64 {
        self.number
    }

    /// Moves on from a whole line, and returns whether the next one is whole.
    pub fn advance(&mut self) -> Result<bool> {
        if let Some(end_bytes) = self.end_bytes.take() {
            self.cursor += end_bytes;
            self.start = self.cursor;
            self.number += 1;
        }
        while self.end_bytes.is_none() && !self.ended {
            match if self.in_quotes { self.step_in_quotes() } else { self.step()? } {
                Step::Data(bytes) => self.cursor += bytes,
                Step::EndOfLine(bytes) => self.end_bytes = Some(bytes),
                Step::EndOfData => {
                    self.ended = true;
                    self.end_bytes = (self.cursor > self.start).then_some(0);
                }
                Step::Undecided => break,
            }
        }
        self.check_length()?;
        Ok(self.end_bytes.is_some())
    }

    fn check_length(&self) -> Result<()> {
        if self.cursor - self.start <= MAX_COPY_LINE_BYTES {
            return Ok(());
        }
        let message = format!("COPY line exceeds the limit of {MAX_COPY_LINE_BYTES} bytes");
        let error = Error::new(SqlState::PROGRAM_LIMIT_EXCEEDED, message);
        Err(if self.in_quotes {
            error.with_hint("A CSV quote may not have been closed.")
        } else {
            error
        })
    }

    /// Moves the cursor to the next byte that matters, and judges it.
    fn step(&mut self) -> Result<Step> {
        let rest = &self.buffer[self.cursor..];
        let special = match self.dialect {
            Dialect::Text => b'\\',
            Dialect::Csv { quote, .. } => {
                // In CSV, `\.` ends the data only as a whole line.
                if self.cursor == self.start
                    && rest.first() == Some(&b'\\')
                    && let Some(step) = self.end_marker()?
                {
                    return Ok(step);
                }
                quote
            }
        };
        let Some(found) = memchr3(b'\n', b'\r', special, rest) else {
            self.cursor = self.buffer.len();
            return Ok(self.out_of_bytes());
        };
        self.cursor += found;
        match (rest[found], self.dialect) {
            (b'\n', _) => self.line_end(LineEnd::Lf),
            (b'\r', _) if matches!(self.style, Some(LineEnd::Lf | LineEnd::Cr)) => {
                self.line_end(LineEnd::Cr)
            }
            (b'\r', _) => match self.peek(1) {
                None => Ok(Step::Undecided),
                Some(b'\n') => self.line_end(LineEnd::CrLf),
                Some(_) => self.line_end(LineEnd::Cr),
            },
            // A backslash takes the next byte with it, even a line end.
            (_, Dialect::Text) => {
                Ok(self.end_marker()?.unwrap_or(Step::Data(2.min(rest.len() - found))))
            }
            (_, Dialect::Csv { .. }) => {
                self.in_quotes = true;
                Ok(Step::Data(1))
            }
        }
    }

    fn step_in_quotes(&mut self) -> Step {
        let Dialect::Csv { quote, escape } = self.dialect else {
            unreachable!("only CSV has quotes")
        };
        let rest = &self.buffer[self.cursor..];
        let found = memchr2(quote, escape, rest);
        let passed = &rest[..found.unwrap_or(rest.len())];
        let counted = if self.style == Some(LineEnd::Lf) { b'\n' } else { b'\r' };
        self.number += memchr_iter(counted, passed).count() as u64;
        self.cursor += passed.len();
        match found {
            None => self.out_of_bytes(),
            // A doubled quote closes and reopens, which comes to the same as escaping.
            Some(found) if rest[found] == quote => {
                self.in_quotes = false;
                Step::Data(1)
            }
            Some(found) => match rest.get(found + 1) {
                None if !self.closed => Step::Undecided,
                Some(&next) if next == quote || next == escape => Step::Data(2),
                _ => Step::Data(1),
            },
        }
    }

    fn out_of_bytes(&self) -> Step {
        if self.closed { Step::EndOfData } else { Step::Undecided }
    }

    /// The byte so far past the cursor: `None` if it may yet arrive, and zero if it never will.
    fn peek(&self, ahead: usize) -> Option<u8> {
        self.buffer.get(self.cursor + ahead).copied().or(self.closed.then_some(0))
    }

    fn line_end(&mut self, found: LineEnd) -> Result<Step> {
        if *self.style.get_or_insert(found) == found {
            return Ok(Step::EndOfLine(if found == LineEnd::CrLf { 2 } else { 1 }));
        }
        let (name, escaped) =
            if found == LineEnd::Lf { ("newline", "\\n") } else { ("carriage return", "\\r") };
        Err(match self.dialect {
            Dialect::Text => bad_format(format!("literal {name} found in data"))
                .with_hint(format!("Use \"{escaped}\" to represent {name}.")),
            Dialect::Csv { .. } => bad_format(format!("unquoted {name} found in data"))
                .with_hint(format!("Use quoted CSV field to represent {name}.")),
        })
    }

    /// Judges the backslash at the cursor. Returns `None` if it does not begin the end marker.
    fn end_marker(&self) -> Result<Option<Step>> {
        const CORRUPT: &str = "end-of-copy marker corrupt";
        const OTHER_STYLE: &str = "end-of-copy marker does not match previous newline style";
        // What is a damaged marker in text is data in CSV.
        let damaged = |message| {
            if self.dialect == Dialect::Text { Err(bad_format(message)) } else { Ok(None) }
        };
        let undecided = Ok(Some(Step::Undecided));

        match self.peek(1) {
            None => return undecided,
            Some(b'.') => {}
            Some(_) => return Ok(None),
        }
        let mut ahead = 2;
        if self.style == Some(LineEnd::CrLf) {
            match self.peek(ahead) {
                None => return undecided,
                Some(b'\r') => ahead += 1,
                Some(b'\n') => return damaged(OTHER_STYLE),
                Some(_) => return damaged(CORRUPT),
            }
        }
        match (self.peek(ahead), self.style) {
            (None, _) => undecided,
            (Some(b'\n'), Some(LineEnd::Cr)) | (Some(b'\r'), Some(LineEnd::Lf | LineEnd::CrLf)) => {
                Err(bad_format(OTHER_STYLE))
            }
            (Some(b'\n' | b'\r'), _) => Ok(Some(Step::EndOfData)),
            (Some(_), _) => damaged(CORRUPT),
        }
    }
}
