//! Writes rows as lines of `COPY` data.
//!
//! A value is written straight into its line and then looked over. Only one that needs escaping or
//! quoting, which few do, is taken out and written again.

use crescando_planner::{CopyOptions, Field};

use super::Dialect;

/// The bytes that the text format escapes, each with what follows its backslash.
const TEXT_ESCAPES: [(u8, u8); 7] = [
    (b'\\', b'\\'),
    (0x08, b'b'),
    (0x0c, b'f'),
    (b'\n', b'n'),
    (b'\r', b'r'),
    (b'\t', b't'),
    (0x0b, b'v'),
];

pub struct LineWriter {
    dialect: Dialect,
    delimiter: u8,
    null: String,
    /// One for each column.
    force_quote: Vec<bool>,
    /// Zero for a byte that stands for itself. In text, any other entry follows a backslash in the
    /// byte's place. In CSV, it puts the value in quotes.
    special: [u8; 256],
    /// A value that was taken out of its line.
    value: Vec<u8>,
}

impl LineWriter {
    pub fn new(options: &CopyOptions) -> Self {
        let dialect = Dialect::of(options);
        let mut special = [0; 256];
        special[usize::from(options.delimiter)] = options.delimiter;
        let others: &[_] = match dialect {
            Dialect::Text => &TEXT_ESCAPES,
            Dialect::Csv { quote, .. } => &[quote, b'\n', b'\r'].map(|byte| (byte, byte)),
        };
        for &(byte, entry) in others {
            special[usize::from(byte)] = entry;
        }
        let (null, force_quote) = (options.null.clone(), options.force_quote.clone());
        Self {
            dialect,
            delimiter: options.delimiter,
            null,
            force_quote,
            special,
            value: Vec::new(),
        }
    }

    /// Appends the line of column names, to which `FORCE_QUOTE` does not apply.
    pub fn header(&mut self, out: &mut Vec<u8>, fields: &[Field]) {
        self.line(out, false, |column, out| {
            out.extend_from_slice(fields[column].name.as_bytes());
            true
        });
    }

    /// Appends a row. `write` appends the text of a column's value, or returns false for NULL.
    pub fn row(&mut self, out: &mut Vec<u8>, write: impl Fn(usize, &mut Vec<u8>) -> bool) {
        self.line(out, true, write);
    }

    fn line(
        &mut self,
        out: &mut Vec<u8>,
        may_force: bool,
        write: impl Fn(usize, &mut Vec<u8>) -> bool,
    ) {
        for column in 0..self.force_quote.len() {
            if column > 0 {
                out.push(self.delimiter);
            }
            let start = out.len();
            if !write(column, out) {
                out.extend_from_slice(self.null.as_bytes());
            } else if (may_force && self.force_quote[column])
                || !self.stands_for_itself(&out[start..])
            {
                self.value.clear();
                self.value.extend_from_slice(&out[start..]);
                out.truncate(start);
                self.write_protected(out);
            }
        }
        out.push(b'\n');
    }

    fn stands_for_itself(&self, value: &[u8]) -> bool {
        let plain = value.iter().fold(0, |seen, &byte| seen | self.special[usize::from(byte)]) == 0;
        match self.dialect {
            Dialect::Text => plain,
            // Unquoted, these would be read as NULL and as the end of the data.
            Dialect::Csv { .. } => {
                plain
                    && value != self.null.as_bytes()
                    && !(self.force_quote.len() == 1 && value == b"\\.")
            }
        }
    }

    fn write_protected(&self, out: &mut Vec<u8>) {
        match self.dialect {
            Dialect::Text => {
                for &byte in &self.value {
                    match self.special[usize::from(byte)] {
                        0 => out.push(byte),
                        escaped => out.extend_from_slice(&[b'\\', escaped]),
                    }
                }
            }
            Dialect::Csv { quote, escape } => {
                out.push(quote);
                for &byte in &self.value {
                    if byte == quote || byte == escape {
                        out.push(escape);
                    }
                    out.push(byte);
                }
                out.push(quote);
            }
        }
    }
}
