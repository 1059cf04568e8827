//! Splits one line of `COPY` data into fields.
//!
//! Most fields hold no escape and no quote, and are only a range of the line. The others are
//! decoded into one buffer that serves line after line, so no field allocates.

use std::ops::Range;

use crescando_storage::{Result, decode_utf8};
use memchr::memchr2;

use super::{Dialect, bad_format};

enum Field {
    Null,
    InLine(Range<usize>),
    Decoded(Range<usize>),
}

pub struct Fields {
    dialect: Dialect,
    delimiter: u8,
    null: String,
    /// Fields past this many are counted but not kept, so a line of delimiters takes no memory.
    wanted: usize,
    count: usize,
    fields: Vec<Field>,
    decoded: String,
    /// One field's bytes, which escapes may have made something other than text.
    unescaped: Vec<u8>,
}

impl Fields {
    /// The delimiter, and the dialect's quote and escape, must be ASCII.
    pub fn new(dialect: Dialect, delimiter: u8, null: String, wanted: usize) -> Self {
        let fields = Vec::with_capacity(wanted);
        Self {
            dialect,
            delimiter,
            null,
            wanted,
            count: 0,
            fields,
            decoded: String::new(),
            unescaped: Vec::new(),
        }
    }

    /// Splits `line` and returns how many fields it has.
    pub fn split(&mut self, line: &str) -> Result<usize> {
        self.count = 0;
        self.fields.clear();
        self.decoded.clear();
        if self.wanted == 0 && line.is_empty() {
            return Ok(0);
        }
        let bytes = line.as_bytes();
        let special = match self.dialect {
            Dialect::Text => b'\\',
            Dialect::Csv { quote, .. } => quote,
        };
        let mut start = 0;
        while start <= bytes.len() {
            let stop = find_either(bytes, start, self.delimiter, special);
            let (field, end) = match self.dialect {
                _ if bytes.get(stop) != Some(&special) => (
                    if self.is_null(&bytes[start..stop]) {
                        Field::Null
                    } else {
                        Field::InLine(start..stop)
                    },
                    stop,
                ),
                Dialect::Text => self.escaped(bytes, start)?,
                Dialect::Csv { quote, escape } => self.quoted(line, start, quote, escape)?,
            };
            if self.count < self.wanted {
                self.fields.push(field);
            }
            self.count += 1;
            start = end + 1;
        }
        Ok(self.count)
    }

    /// The wanted fields of the `line` that was last split, with `None` for NULL.
    pub fn iter<'a>(&'a self, line: &'a str) -> impl Iterator<Item = Option<&'a str>> {
        self.fields.iter().map(move |field| match field {
            Field::Null => None,
            Field::InLine(range) => Some(&line[range.clone()]),
            Field::Decoded(range) => Some(&self.decoded[range.clone()]),
        })
    }

    /// Compared in place: for so few bytes a call to `memcmp` costs more than the comparison.
    fn is_null(&self, raw: &[u8]) -> bool {
        raw.len() == self.null.len() && raw.iter().zip(self.null.as_bytes()).all(|(a, b)| a == b)
    }

    /// Reads a field of the text format that holds a backslash, and returns it with its end.
    fn escaped(&mut self, line: &[u8], start: usize) -> Result<(Field, usize)> {
        self.unescaped.clear();
        let mut at = start;
        let (raw_end, end) = loop {
            let stop = find_either(line, at, self.delimiter, b'\\');
            self.unescaped.extend_from_slice(&line[at..stop]);
            match &line[stop..] {
                // A backslash that ends the data escapes nothing and is dropped.
                [b'\\'] => break (stop, line.len()),
                [b'\\', escape @ ..] => {
                    let (byte, length) = unescape(escape);
                    self.unescaped.push(byte);
                    at = stop + 1 + length;
                }
                _ => break (stop, stop),
            }
        };
        // The null string is matched as written, so `\\N` is the text `\N`.
        if self.is_null(&line[start..raw_end]) {
            return Ok((Field::Null, end));
        }
        let from = self.decoded.len();
        self.decoded.push_str(decode_utf8(&self.unescaped)?);
        Ok((Field::Decoded(from..self.decoded.len()), end))
    }

    /// Reads a CSV field that holds a quote, and returns it with its end. Quotes may open and close
    /// anywhere in a field, and a field with quotes is never NULL.
    fn quoted(
        &mut self,
        line: &str,
        start: usize,
        quote: u8,
        escape: u8,
    ) -> Result<(Field, usize)> {
        let bytes = line.as_bytes();
        let from = self.decoded.len();
        let mut at = start;
        loop {
            let stop = find_either(bytes, at, self.delimiter, quote);
            self.decoded.push_str(&line[at..stop]);
            if bytes.get(stop) != Some(&quote) {
                return Ok((Field::Decoded(from..self.decoded.len()), stop));
            }
            at = stop + 1;
            loop {
                let stop = find_either(bytes, at, quote, escape);
                self.decoded.push_str(&line[at..stop]);
                at = stop + 1;
                match bytes[stop..] {
                    [] => return Err(bad_format("unterminated CSV quoted field")),
                    [first, next, ..] if first == escape && (next == quote || next == escape) => {
                        self.decoded.push(char::from(next));
                        at += 1;
                    }
                    [first, ..] if first == quote => break,
                    _ => self.decoded.push(char::from(escape)),
                }
            }
        }
    }
}

/// The byte that the bytes after a backslash stand for, and how many of them it takes.
fn unescape(escape: &[u8]) -> (u8, usize) {
    let number = |digits: &[u8], radix: u32, most: usize| {
        let digits = digits.iter().take(most).map_while(|&digit| char::from(digit).to_digit(radix));
        let (value, length) =
            digits.fold((0, 0), |(value, length), digit| (value * radix + digit, length + 1));
        (value as u8, length)
    };
    match escape[0] {
        b'0'..=b'7' => number(escape, 8, 3),
        b'x' => match number(&escape[1..], 16, 2) {
            (_, 0) => (b'x', 1),
            (byte, length) => (byte, length + 1),
        },
        b'b' => (0x08, 1),
        b'f' => (0x0c, 1),
        b'n' => (b'\n', 1),
        b'r' => (b'\r', 1),
        b't' => (b'\t', 1),
        b'v' => (0x0b, 1),
        other => (other, 1),
    }
}

/// The place of the first `a` or `b` at or after `from`, or else the length.
///
/// Most fields are shorter than a call to `memchr` is worth, so the first eight bytes are searched
/// as one word, without a branch for each.
#[inline]
fn find_either(bytes: &[u8], from: usize, a: u8, b: u8) -> usize {
    const ONES: u64 = u64::from_ne_bytes([0x01; 8]);
    const HIGH_BITS: u64 = u64::from_ne_bytes([0x80; 8]);
    let rest = &bytes[from..];
    if let Some(word) = rest.first_chunk() {
        // Subtracting one sets the high bit of a zero byte. A borrow can mark bytes above the first
        // zero too, but only the lowest mark is used.
        let marks = |byte: u8| {
            let differences = u64::from_le_bytes(*word) ^ (ONES * u64::from(byte));
            differences.wrapping_sub(ONES) & !differences & HIGH_BITS
        };
        let found = marks(a) | marks(b);
        if found != 0 {
            return from + found.trailing_zeros() as usize / 8;
        }
    }
    from + memchr2(a, b, rest).unwrap_or(rest.len())
}
