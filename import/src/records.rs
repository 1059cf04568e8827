//! Splits text into records and cells.
//!
//! The `csv` crate always finds some reading: a quote that is never closed swallows the rows below it.
//! This reader refuses that, and remembers which cells were quoted.

use std::io::BufRead;

use anyhow::{Context, Result, bail, ensure};

/// A byte that UTF-8 never has.
pub(crate) const NO_DELIMITER: u8 = 0xFF;

const MAX_RECORD_BYTES: usize = 256 << 20;
const MAX_CELLS: usize = 1 << 16;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Dialect {
    pub delimiter: u8,
    pub quote: Option<u8>,
    /// A quote within quotes follows a backslash, and is not doubled.
    pub has_escapes: bool,
}

#[derive(Clone, Copy)]
pub(crate) struct Cell<'a> {
    pub text: &'a str,
    pub is_quoted: bool,
}

#[derive(Clone, Default)]
pub(crate) struct Record {
    /// Where it starts, from 1.
    pub line: u64,
    text: String,
    /// Where each cell ends in `text`, and whether it was quoted.
    ends: Vec<(usize, bool)>,
}

impl Record {
    pub fn width(&self) -> usize {
        self.ends.len()
    }

    /// An empty cell past the end.
    pub fn cell(&self, index: usize) -> Cell<'_> {
        let Some(&(end, is_quoted)) = self.ends.get(index) else {
            return Cell { text: "", is_quoted: false };
        };
        let start = index.checked_sub(1).map_or(0, |before| self.ends[before].0);
        Cell { text: &self.text[start..end], is_quoted }
    }

    /// The cells' text, trimmed.
    pub fn texts(&self) -> impl DoubleEndedIterator<Item = &str> + ExactSizeIterator {
        (0..self.width()).map(|index| self.cell(index).text.trim())
    }

    /// The cells that are not blank.
    pub fn filled(&self) -> impl Iterator<Item = &str> {
        self.texts().filter(|text| !text.is_empty())
    }

    /// The width without blank cells at the end.
    pub fn reach(&self) -> usize {
        self.texts().rposition(|text| !text.is_empty()).map_or(0, |last| last + 1)
    }
}

pub(crate) struct Records<R> {
    text: R,
    dialect: Dialect,
    line: u64,
    previous: u8,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    /// Only spaces so far, which a quote may still follow.
    Start,
    Bare,
    Quoted,
    Escaped,
    /// Just past a quote within quotes, which either closes them or is doubled.
    Quote,
    Closed,
}

impl<R: BufRead> Records<R> {
    pub fn new(text: R, dialect: Dialect) -> Self {
        Self { text, dialect, line: 1, previous: 0 }
    }

    /// The line that the next record starts on.
    pub fn line(&self) -> u64 {
        self.line
    }

    /// Reads the next record into `record`. False at the end.
    pub fn read(&mut self, record: &mut Record) -> Result<bool> {
        self.read_as(self.dialect, record)
    }

    /// Reads the next line as one cell, whatever quotes it has.
    pub fn read_line(&mut self, record: &mut Record) -> Result<bool> {
        self.read_as(Dialect { delimiter: NO_DELIMITER, quote: None, has_escapes: false }, record)
    }

    fn read_as(&mut self, dialect: Dialect, record: &mut Record) -> Result<bool> {
        let Dialect { delimiter, quote, has_escapes } = dialect;
        let line = self.line;
        let mut bytes = std::mem::take(&mut record.text).into_bytes();
        bytes.clear();
        record.ends.clear();
        let (mut state, mut start, mut is_done) = (State::Start, 0, false);
        while !is_done {
            let chunk = self.text.fill_buf().with_context(|| format!("line {}", self.line))?;
            if chunk.is_empty() {
                ensure!(
                    !matches!(state, State::Quoted | State::Escaped),
                    "line {line}: a quote is never closed. If quotes are ordinary characters, use --no-quotes",
                );
                // DOS ends a file with Ctrl-Z.
                if state == State::Bare && bytes.last() == Some(&0x1A) {
                    bytes.pop();
                }
                if bytes.is_empty() && record.ends.is_empty() && state != State::Quote {
                    return Ok(false);
                }
                record.ends.push((bytes.len(), matches!(state, State::Quote | State::Closed)));
                break;
            }
            let mut taken = 0;
            for &byte in chunk {
                taken += 1;
                let is_second_half = byte == b'\n' && self.previous == b'\r';
                let ends_line = matches!(byte, b'\r' | b'\n') && !is_second_half;
                self.previous = byte;
                self.line += u64::from(ends_line);
                match state {
                    State::Quoted if Some(byte) == quote => state = State::Quote,
                    State::Quoted if byte == b'\\' && has_escapes => state = State::Escaped,
                    State::Quoted => bytes.push(byte),
                    State::Escaped => {
                        if byte != b'\\' && Some(byte) != quote {
                            bytes.push(b'\\');
                        }
                        bytes.push(byte);
                        state = State::Quoted;
                    }
                    State::Quote if Some(byte) == quote => {
                        bytes.push(byte);
                        state = State::Quoted;
                    }
                    _ if is_second_half => {}
                    _ if byte == delimiter || ends_line => {
                        record
                            .ends
                            .push((bytes.len(), matches!(state, State::Quote | State::Closed)));
                        (state, start, is_done) = (State::Start, bytes.len(), ends_line);
                        if is_done {
                            break;
                        }
                    }
                    State::Quote | State::Closed if byte == b' ' => state = State::Closed,
                    State::Quote | State::Closed => bail!(
                        "line {line}: text follows a closing quote. Double a quote within quotes, or if \
                         quotes are ordinary characters, use --no-quotes",
                    ),
                    State::Start if Some(byte) == quote => {
                        bytes.truncate(start);
                        state = State::Quoted;
                    }
                    State::Start if byte == b' ' => bytes.push(byte),
                    State::Start | State::Bare => {
                        bytes.push(byte);
                        state = State::Bare;
                    }
                }
            }
            self.text.consume(taken);
            ensure!(
                bytes.len() <= MAX_RECORD_BYTES && record.ends.len() <= MAX_CELLS,
                "line {line}: the row has more than {} MB or {MAX_CELLS} values. Is a quote never closed?",
                MAX_RECORD_BYTES >> 20,
            );
        }
        record.line = line;
        record.text = String::from_utf8(bytes).with_context(|| format!("line {line}"))?;
        Ok(true)
    }
}
